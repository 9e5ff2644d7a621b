"""Apply the statistics of the observations that a checkpoint keeps beside its weights, or refuse to leave them out."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Builder
from nnsbf.models.networks.samples import Lowered

from ..leftovers import LEFT_OUT, is_none, listing, other_activation, words
from .weights import Leftovers

_RSL_RL_EPSILON = 1e-2  # that library's EmpiricalNormalization adds it to `_std`
_EPSILON = 1e-8  # Gymnasium's and Stable-Baselines3's wrappers add it to the variance
_STATISTICS = {"mean": "mean", "mu": "mean", "std": "std", "sigma": "std", "var": "var", "variance": "var"}
_OF_OUTPUTS = {"action", "actions", "act", "control", "u", "output", "outputs", "out", "y", "delta", "target", "next"}
_BY_HAND = "write it in the network's inputs or in the equations, and give `normalization: none`"


def account_for(leftovers: Leftovers, path: Path, normalization: Any, lowered: Lowered) -> Lowered:
    """The network of the checkpoint at ``path``, with its leftovers applied, declined or taken on trust."""
    if is_none(normalization):
        return lowered
    others = listing(key.rpartition(".")[0] or key for key in leftovers.others)
    unused = (f"its checkpoint's {others} {LEFT_OUT}",) * bool(others)
    unused += other_activation("its checkpoint", leftovers.activations, lowered.graph)
    lowered = dataclasses.replace(lowered, assumptions=lowered.assumptions + unused)
    found = leftovers.normalisers
    if normalization is None and not found:
        return lowered
    if normalization is None:
        can_apply = f"give `normalization: {path.name}` to apply it; or " * bool(_statistics(found, lowered))
        raise InputError(
            f"{path} holds {listing(found)} beside the weights, which looks like a normalisation, and the network is "
            f"another one without it: {can_apply}{_BY_HAND}, which also says that it plays no part"
        )
    if not (isinstance(normalization, str | Path) and Path(normalization).resolve() == path.resolve()):
        raise InputError(f"normalization is neither the checkpoint {path} nor `none`: {_BY_HAND}")
    if not (statistics := _statistics(found, lowered)):
        raise InputError(f"{path} does not hold just one mean and one spread for each input of the network: {_BY_HAND}")
    return _normalised(lowered, *statistics)


def _statistics(found: Mapping[str, Any], lowered: Lowered) -> tuple[Floats, Floats, str] | None:
    """The mean, the divisor and the formula, if that is all there is, and it is for the first input tensor."""
    size, parts, names = int(np.prod(lowered.shapes[0])), {}, {}
    for key, value in found.items():
        kinds = {_STATISTICS[word] for word in words(key.rpartition(".")[2]) if word in _STATISTICS}
        if len(kinds) != 1 or (kind := kinds.pop()) in parts or words(key) & _OF_OUTPUTS:
            return None
        parts[kind], names[kind] = np.ravel(value.tolist() if hasattr(value, "tolist") else value).astype(float), key
    if "mean" not in parts or len(parts) < 2 or any(part.size != size for part in parts.values()):
        return None
    if names.get("std", "").endswith("._std") and "var" in parts:
        divisor, formula = parts["std"] + _RSL_RL_EPSILON, f"({names['std']} + {_RSL_RL_EPSILON:g})"
    elif "std" in parts:
        divisor, formula = parts["std"], names["std"]
    else:
        divisor, formula = np.sqrt(np.maximum(parts["var"] + _EPSILON, 0)), f"sqrt({names['var']} + {_EPSILON:g})"
    return (parts["mean"], divisor, f"(x − {names['mean']}) / {formula}") if (divisor > 0).all() else None


def _normalised(lowered: Lowered, mean: Floats, divisor: Floats, formula: str) -> Lowered:
    builder, runtime = Builder(lowered.graph.inputs), lowered.runtime
    assert runtime is not None
    given = builder.join([(builder.inputs[: mean.size] - mean) / divisor, builder.inputs[mean.size :]])

    def evaluate(arguments: list[Floats]) -> Any:
        first, *others = arguments
        return runtime.evaluate([((first.ravel() - mean) / divisor).reshape(first.shape), *others])

    return dataclasses.replace(
        lowered,
        graph=builder.finish(builder.inline(lowered.graph, given)),
        runtime=dataclasses.replace(runtime, evaluate=evaluate),
        assumptions=(*lowered.assumptions, f"its checkpoint's statistics are meant as {formula}, with no clipping"),
    )
