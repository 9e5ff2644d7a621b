"""Load a network from a file or a torch module. onnx and torch are each imported only for their own models."""

from __future__ import annotations

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nnsbf.models.errors import InputError
from nnsbf.models.networks.network import Network

from .model_files import check_model_file, model_format, split_python_source

if TYPE_CHECKING:
    import torch


def load_model(
    source: str | Path | torch.nn.Module,
    *,
    output: str | None = None,
    weights: str | Path | None = None,
    inputs: int | None = None,
    allow_pickle: bool = False,
) -> Network:
    """The graph that maps one sample, as a flat vector, to a flat vector.

    ``source`` is an ``.onnx``, ``.onnx.gz``, ``.pt2`` or TorchScript file, ``net.py:Name`` with a state dict in
    ``weights``, or a module. Several inputs are concatenated in order, and so are several outputs unless ``output``
    names one. ``inputs`` is the expected number of input values; it settles shapes that the model leaves open, and
    a model that fixes another number keeps its own. ``allow_pickle`` admits files that can run code when read.

    The graph keeps the names of the model's tensors, and the model itself, with which a run compares it.
    """
    return Network.from_lowered(_open(source, weights, allow_pickle).lower(output, inputs))


def describe_model(
    source: str | Path | torch.nn.Module,
    *,
    output: str | None = None,
    weights: str | Path | None = None,
    inputs: int | None = None,
    allow_pickle: bool = False,
) -> dict[str, Any]:
    """Plain facts: ``format``, ``inputs`` and ``outputs`` (each a name and a shape), ``operators``, ``parameters``.

    Then ``input_size`` and ``output_size`` of one sample or, for a model that can be read but not verified, the
    reason in ``problem``.
    """
    model = _open(source, weights, allow_pickle)
    try:
        graph = model.lower(output, inputs).graph
    except InputError as error:
        return {**model.describe(), "problem": str(error)}
    return {**model.describe(), "input_size": graph.inputs, "output_size": int(graph.outputs.size)}


def is_self_contained(path: str | Path) -> bool:
    """Whether the graph depends on this file's bytes alone: ONNX without external data."""
    if split_python_source(path) or model_format(check_model_file(path)) != "onnx":
        return False
    from .onnx.reading import has_external_data

    return not has_external_data(Path(path))


def _open(source: Any, weights: str | Path | None, allow_pickle: bool) -> Any:
    is_file = isinstance(source, str | Path) and not split_python_source(source)
    if is_file and model_format(check_model_file(source)) == "onnx":
        if weights is not None:
            raise InputError(f"{source} holds its own weights: leave out `weights`, which goes with net.py:Name")
        from .onnx.model import OnnxModel

        return OnnxModel(Path(source))
    if importlib.util.find_spec("torch") is None:
        raise InputError(f"{source} needs torch: install the extra nnsbf[torch], or export the model to ONNX")
    from .torch.reading import read_model

    return read_model(source, weights, allow_pickle)
