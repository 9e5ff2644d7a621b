"""Load a network from a file or a Python object. onnx and torch are each imported only for their own models."""

from __future__ import annotations

import importlib.util
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from nnsbf.models.errors import InputError, require_type
from nnsbf.models.networks.network import Network

from .leftovers import LEFT_OUT, is_none
from .model_files import check_model_file, model_format, split_python_source

_POLICIES = ("archive", "agent")


def load_model(
    source: Any,
    *,
    output: str | None = None,
    weights: str | Path | None = None,
    inputs: int | None = None,
    allow_pickle: bool = False,
    normalization: Any = None,
    frames: int = 1,
    deterministic: bool = True,
) -> Network:
    """The graph that maps one sample, as a flat vector, to a flat vector.

    ``source`` is an ``.onnx``, ``.onnx.gz``, ``.pt2``, TorchScript or ``.nnet`` file, ``net.py:Name`` with a state
    dict in ``weights``, a torch module, or Stable-Baselines3's ``.zip`` file, agent or policy. Several inputs are
    concatenated in order, and so are several outputs unless ``output`` names one. ``inputs`` is the expected number
    of input values; it settles shapes that the model leaves open, and a model that fixes another number keeps its
    own. ``allow_pickle`` admits torch files that can run code when read. ``normalization`` is the VecNormalize under
    which a Stable-Baselines3 policy was trained, as a file or an object; or the checkpoint whose statistics go with
    ``net.py:Name``; or "none", which declines whatever the files hold beside the network.

    ``frames`` is the number of observations that a policy takes side by side, oldest first. With ``deterministic``
    off, a Stable-Baselines3 policy samples its action: the graph's last inputs are then its random numbers, whose laws
    are in the graph's ``draws``.

    The graph keeps the names of the model's tensors, and the model itself, with which a run compares it.
    """
    require_type(deterministic, bool, "deterministic", "true or false")
    if isinstance(frames, bool) or not isinstance(frames, Integral) or frames < 1:
        raise InputError(f"frames is {frames!r}: give a whole number of at least 1")
    lowered = _open(source, weights, allow_pickle, normalization, int(frames), deterministic).lower(output, inputs)
    if is_none(normalization):
        lowered = replace(lowered, assumptions=tuple(a for a in lowered.assumptions if not a.endswith(LEFT_OUT)))
    return Network.from_lowered(lowered)


def describe_model(
    source: Any,
    *,
    output: str | None = None,
    weights: str | Path | None = None,
    inputs: int | None = None,
    allow_pickle: bool = False,
) -> dict[str, Any]:
    """Plain facts: ``format``, ``inputs`` and ``outputs`` (each a name and a shape), ``operators``, ``parameters``.

    Then ``input_size`` and ``output_size`` of one sample or, for a model that can be read but not verified, the
    reason in ``problem``. A Stable-Baselines3 policy also has ``policy``: its algorithm, spaces and training.
    A recurrent model has ``memory``: how many of its inputs are its hidden state.
    """
    # A normalisation changes none of these facts.
    model = _open(source, weights, allow_pickle, "none")
    try:
        lowered = model.lower(output, inputs)
    except InputError as error:
        return {**model.describe(), "problem": str(error)}
    sizes = {"input_size": lowered.graph.inputs, "output_size": int(lowered.graph.outputs.size)}
    return {**model.describe(), **sizes, **({"memory": len(lowered.memory)} if lowered.memory else {})}


def is_self_contained(path: str | Path) -> bool:
    """Whether the graph depends on no other file than this one and its normalisation."""
    kind = _format(path)
    if kind != "onnx":
        return kind in ("archive", "nnet")
    from .onnx.reading import has_external_data

    return not has_external_data(Path(path))


def runtimes_at_hand() -> list[str]:
    """The optional libraries without which a comparison with the original may turn out otherwise."""
    return [name for name in ("onnxruntime", "stable_baselines3", "sb3_contrib") if importlib.util.find_spec(name)]


def _format(source: Any) -> str:
    if isinstance(source, str | Path):
        return "python" if split_python_source(source) else model_format(check_model_file(source))
    from .policies.objects import is_agent

    return "agent" if is_agent(source) else "python"


def _open(
    source: Any,
    weights: str | Path | None,
    allow_pickle: bool,
    normalization: Any,
    frames: int | None = None,
    deterministic: bool = True,
) -> Any:
    kind = _format(source)
    name = source if isinstance(source, str | Path) else f"the {type(source).__name__}"
    if weights is not None and kind in ("onnx", "nnet", "archive", "agent"):
        raise InputError(f"{name} holds its own weights: leave out `weights`, which goes with net.py:Name")
    if kind in _POLICIES:
        from .policies.model import PolicyModel

        return PolicyModel(Path(source) if kind == "archive" else source, normalization, frames, deterministic)
    if not deterministic:
        raise InputError(
            f"{name} is not a Stable-Baselines3 policy, so it does not say how it samples: leave out `deterministic`, "
            "and write the sample in the equations, such as mean + exp(log_std)*z with z under `disturbances`"
        )
    if normalization is not None and not is_none(normalization) and weights is None:
        raise InputError(
            f"{name} is not a Stable-Baselines3 policy: leave out `normalization`, and write it in the model's inputs"
        )
    if kind == "nnet":
        from .nnet import NnetModel

        return NnetModel(Path(source))
    if kind == "onnx":
        from .onnx.model import OnnxModel

        return OnnxModel(Path(source))
    if importlib.util.find_spec("torch") is None:
        raise InputError(f"{source} needs torch: install the extra nnsbf[torch], or export the model to ONNX")
    from .torch.reading import read_model

    return read_model(source, weights, allow_pickle, normalization)
