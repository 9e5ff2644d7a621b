"""How far rounding can move a bound that auto_LiRPA computes in float64.

Each value has a *size*, above the sum of the absolute terms of any bound on it, and an *error*, above the amount by
which the real value can lie outside any computed bound on it.
"""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, TINY, Floats, Ints
from nnsbf.models.graph.functions import CODES
from nnsbf.models.graph.graph import Affine, Graph, Node, Product, Unary

from ..crown.relaxations import SAMPLES, relax

SMOOTH = ("tanh", "sigmoid", "atan")
"""Functions with a slope of at most 1 whose rule in the library is sound, on intervals of at least `WIDTH`."""
WIDTH = 1e-7
_LARGEST = 1e60  # past this a line is given up, before its products can overflow inside the library


def library_rule(node: Unary) -> str | None:
    """The library's rule for a node, or None where it has no sound one and is given our lines."""
    if node.function in SMOOTH:
        return node.function
    if node.function == "leaky" and not node.parameter.any():
        return "relu"
    return "square" if node.function == "power" and (node.parameter == 2).all() else None


@compiled
def _relax_all(code: int, parameter: Floats, low: Floats, high: Floats, samples: Floats, lines: Floats) -> None:
    for cell in range(low.shape[0]):
        for unit in range(low.shape[1]):
            found = relax(code, parameter[unit], low[cell, unit], high[cell, unit], samples)
            for part in range(6):
                lines[part, cell, unit] = found[part]


class Margins:
    """The errors on one batch of cells."""

    def __init__(self, graph: Graph, regions: Floats) -> None:
        self.graph, self.reach = graph, np.abs(regions).max(axis=1)
        # No sum in the library is longer than the widest node plus the number of nodes.
        widest = max(graph.inputs, *(max(node.size, node.sources.size) for node in graph.nodes), 1)
        self.roundoff = 2 * (widest + len(graph.nodes) + 8) * EPS
        self._lines: dict[int, tuple[Floats, Floats]] = {}

    def lines(self, index: int, low: Floats, high: Floats) -> Floats:
        """`relax` for node ``index``, given the library's bounds on its argument. Zeros where there are no lines."""
        node = self.graph.nodes[index]
        assert isinstance(node, Unary)
        error = self._error(index, node.sources)
        lines, samples = np.empty((6, *low.shape)), np.empty(SAMPLES + 1)
        _relax_all(CODES[node.function], node.parameter, low - error, high + error, samples, lines)
        lost = ~(np.abs(lines) < _LARGEST).all(axis=0)
        lines[:, lost] = 0.0
        slope, offset = np.abs(lines[[0, 2]]).max(axis=0), np.abs(lines[[1, 3, 4, 5]]).max(axis=0)
        offset[lost] = np.inf
        known = self._lines.get(index, (slope, offset))
        self._lines[index] = np.maximum(known[0], slope), np.maximum(known[1], offset)
        return lines

    def outputs(self) -> Floats:
        """``[cell, y]``; not finite where an output depends on a function that has no lines."""
        return self._error(len(self.graph.nodes), self.graph.outputs)

    def _error(self, count: int, values: Ints) -> Floats:
        """The error of the library's bounds on values of the first nodes, once it has gathered them."""
        size, error = (part[:, values] for part in self._walk(count))
        return np.asarray(error + self.roundoff * size + TINY)

    def _walk(self, count: int) -> tuple[Floats, Floats]:
        """``[cell, value]`` twice: the sizes and errors of the inputs and the first nodes."""
        size, error = np.zeros((2, len(self.reach), self.graph.starts[count]))
        size[:, : self.graph.inputs] = self.reach
        for index, node in enumerate(self.graph.nodes[:count]):
            span = slice(*self.graph.starts[index : index + 2])
            size[:, span], carried = self._step(index, node, size[:, node.sources], error[:, node.sources])
            error[:, span] = carried + self.roundoff * size[:, span] + TINY
        return size, error

    def _step(self, index: int, node: Node, size: Floats, error: Floats) -> tuple[Floats, Floats]:
        """The library draws its lines on an interval that may be short by the error, which triples that error."""
        if isinstance(node, Affine):
            return _weighted(size, node.weight) + np.abs(node.bias), _weighted(error, node.weight)
        assert isinstance(node, Product | Unary)
        rule = "product" if isinstance(node, Product) else library_rule(node)
        if rule in ("product", "square"):
            sizes, errors = ((x[:, : node.size], x[:, -node.size :]) for x in (size + error, error))
            return 3 * sizes[0] * sizes[1], 3 * (sizes[0] * errors[1] + sizes[1] * errors[0])
        if rule is not None:
            return 2 * size + (0 if rule == "relu" else 2), 3 * error
        # The library skips a function whose lines no bound needs.
        slope, offset = self._lines.get(index, (0.0, 0.0))
        return slope * size + offset, slope * error


def _weighted(amounts: Floats, weight: Floats) -> Floats:
    """``amounts @ |weight|ᵀ``, where a weight of zero stops an infinite amount."""
    lost = ~np.isfinite(amounts)
    total = np.where(lost, 0.0, amounts) @ np.abs(weight).T
    return np.where(lost.astype(np.float64) @ (weight != 0).T > 0, np.inf, total) if lost.any() else total
