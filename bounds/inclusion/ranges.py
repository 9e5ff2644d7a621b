"""What a map can give on any input, without any margin. A clipped output may lie exactly on a face of the safe set."""

from __future__ import annotations

import bisect
import math
from functools import cache

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.graph.graph import Affine, Graph, Jump, Unary

from .pieces import Map

_Range = tuple[float, float]

_ANY: _Range = (-math.inf, math.inf)
_BOUNDED: dict[str, _Range] = {"tanh": (-1, 1), "sigmoid": (0, 1), "sin": (-1, 1), "cos": (-1, 1), "erf": (-1, 1)}
_DEPTH = 32  # clipping lies in the last few nodes


def output_ranges(function: Map, given: Floats | None = None) -> Floats:
    """``[dir, y]``, for any input whose first entries are in the box ``given[dir, x]``; infinite where unknown."""
    ranges = np.array([_ranges(graph, given) for graph in function.graphs] or [[_ANY] * function.outputs], float)
    return np.array([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)])


def _ranges(graph: Graph, given: Floats | None) -> list[tuple[float, float]]:
    @cache
    def of(value: int, depth: int) -> _Range:
        number = bisect.bisect_right(graph.starts, value) - 1
        if given is not None and value < given.shape[1]:
            return float(given[0, value]), float(given[1, value])
        if number < 0 or depth > _DEPTH:
            return _ANY
        node, row = graph.nodes[number], value - graph.starts[number]
        if isinstance(node, Affine):
            # Only a change of sign is followed: any other coefficient may stand for one that was rounded.
            used = np.flatnonzero(node.weight[row])
            if not used.size:
                return (float(node.bias[row]),) * 2
            if node.bias[row] or used.size > 1 or (np.abs(node.weight[row, used]) != 1).any():
                return _ANY
            low, high = of(int(node.sources[used[0]]), depth + 1)
            return (low, high) if node.weight[row].sum() > 0 else (-high, -low)
        if isinstance(node, Unary):
            floor = float(node.parameter[row])
            if node.function == "at_least" or (node.function == "leaky" and not floor):
                low, high = of(int(node.sources[row]), depth + 1)
                return max(low, floor), max(high, floor)
            return _BOUNDED.get(node.function, _ANY)
        if isinstance(node, Jump):
            arguments = node.sources[row :: node.size].tolist()
            if node.function == "select":
                lows, highs = zip(*(of(option, depth + 1) for option in arguments[1:]), strict=True)
                return min(lows), max(highs)
            return {"greater": (0, 1), "greater_equal": (0, 1), "argmax": (0, len(arguments) - 1)}.get(
                node.function, _ANY
            )
        return _ANY

    return [of(value, 0) for value in graph.outputs.tolist()]
