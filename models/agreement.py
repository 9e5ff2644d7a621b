"""Compare a lowered graph with an independent evaluator of the same model."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .arrays import Floats
from .errors import InputError
from .graph import Affine, Graph
from .samples import Lowered

Evaluator = Callable[[list[Floats]], Sequence[Any]]

_SCALES = (0.1, 1.0, 1.0, 5.0)
_SAFETY = 64  # the tolerance, in multiples of the rounding error that is estimated


def confirm(lowered: Lowered, evaluate: Evaluator, roundoff: float, evaluator: str) -> None:
    """Run the model on its own shapes, and refuse a difference that arithmetic with this roundoff cannot explain."""
    graph, (points, expected) = lowered.graph, _observe(lowered, evaluate, evaluator)
    found = graph(points)
    with np.errstate(all="ignore"):
        usable = np.isfinite(found) & np.isfinite(expected)
        rng = np.random.default_rng(1)
        noise = np.max([np.abs(_shaken(graph, roundoff, rng)(points) - found) for _ in range(4)], axis=0)
        excess = np.abs(found - expected) - _SAFETY * (noise + roundoff * (np.abs(expected) + 0.1))
    if not usable.any():
        logging.getLogger("nnsbf").warning(f"the model is undefined at the points for a comparison with {evaluator}")
    wrong = usable & (excess > 0)
    if wrong.any():
        sample, output = np.argwhere(wrong)[0]
        raise InputError(
            f"the imported model gives {found[sample, output]:.8g} for output {output + 1} where {evaluator} gives "
            f"{expected[sample, output]:.8g}, so it cannot be trusted: export it with plain layers and one batch "
            "axis, and report this model"
        )


def _observe(lowered: Lowered, evaluate: Evaluator, evaluator: str) -> tuple[Floats, Floats]:
    """``[sample, x]`` and ``[sample, y]``. Half of the points are positive, for logarithms and roots."""
    rng = np.random.default_rng(0)
    ends = np.cumsum([math.prod(shape) for shape in lowered.shapes])
    points, results = [], []
    for scale in _SCALES:
        for least in (-1.0, 0.0):
            # Values that float32 holds exactly, so that both sides see the same point.
            flat = np.round(rng.uniform(least, 1.0, ends[-1]) * scale * 256 + 0.5) / 256
            parts = [part.reshape(s) for part, s in zip(np.split(flat, ends[:-1]), lowered.shapes, strict=True)]
            with np.errstate(all="ignore"):
                outputs = np.concatenate([np.asarray(y, dtype=np.float64).ravel() for y in evaluate(parts)])
            if outputs.size != lowered.writes.max() + 1:
                raise InputError(
                    f"the imported model has {lowered.writes.max() + 1} outputs where {evaluator} gives "
                    f"{outputs.size}: export it with plain layers and one batch axis, and report this model"
                )
            points.append(flat[lowered.reads])
            results.append(outputs[lowered.writes])
    return np.vstack(points), np.vstack(results)


def _shaken(graph: Graph, roundoff: float, rng: np.random.Generator) -> Graph:
    """The graph with its sums disturbed as much as rounding disturbs them."""

    def shake(node: Affine) -> Affine:
        weight = node.weight * (1 + roundoff * rng.standard_normal(node.weight.shape))
        size = np.abs(node.bias) + np.linalg.norm(node.weight, axis=1)
        return Affine(node.sources, weight, node.bias + roundoff * size * rng.standard_normal(node.size))

    return dataclasses.replace(graph, nodes=tuple(shake(n) if isinstance(n, Affine) else n for n in graph.nodes))
