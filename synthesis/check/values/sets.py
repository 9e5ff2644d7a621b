"""What the property asks of node values. A mask of cells marks each at its lowest node."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.cell_sets import CellSet
from nnsbf.bounds.partition.lattice import Lattice, part_of, shape_of
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification


def largest_corner(nodes: NDArray[Any]) -> NDArray[Any]:
    """The largest of the node values at each cell's corners. The result is shorter by one on each axis."""
    for axis in range(nodes.ndim):
        lines = np.moveaxis(nodes, axis, 0)
        nodes = np.moveaxis(np.maximum(lines[:-1], lines[1:]), 0, axis)
    return nodes


def as_mask(cells: Bools) -> Bools:
    """Pads an array with an entry for each cell to the shape of the nodes."""
    return np.pad(cells, [(0, 1)] * cells.ndim)


def without_rim(mask: Bools) -> Bools:
    """Undoes `as_mask`: drops the last node of each axis, which is the lowest node of no cell."""
    return mask[(slice(-1),) * mask.ndim]


def nodes_of(mask: Bools) -> Bools:
    """The nodes that are a corner of some marked cell."""
    return largest_corner(np.pad(without_rim(mask), 1))


class Sets:
    """The safe set, the obstacles and the goal's sets, as cells of a lattice within the window ``span``."""

    def __init__(self, spec: Specification, lattice: Lattice, span: Ints) -> None:
        self._spec = spec
        self._safe, self._obstacles, self._goal = (
            [CellSet(box, lattice, span) for box in boxes] for boxes in ([spec.safe], spec.obstacles, spec.goal.sets)
        )

    def unsafe(self, window: Ints) -> Bools:
        """The nodes that have a weight at some state that may be unsafe."""
        nodes = nodes_of(~_cells_in(self._safe, window))
        for obstacle in self._obstacles:
            obstacle.mark_nodes(window, nodes)
        return nodes

    def arrived(self, window: Ints) -> Bools:
        """The cells in which every safe state ends the run as a success."""
        return _cells_in(self._goal if self._spec.goal.ends_early else [], window)

    def last(self, window: Ints) -> Floats:
        """Node values that bound the risk with no step to go."""
        missed = nodes_of(~_cells_in(self._goal, window)) if self._spec.goal.key else False
        return (self.unsafe(window) | missed).astype(np.float64)


def _cells_in(sets: Sequence[CellSet], window: Ints) -> Bools:
    """The mask of the cells that lie wholly in one of the sets."""
    mask = np.zeros(shape_of(window), bool)
    for cell_set in sets:
        cell_set.mark_cells(window, mask)
    return mask


def worst_start(spec: Specification, lattice: Lattice, window: Ints, nodes: NDArray[Any]) -> float:
    """At least the largest value of the nodes' interpolant on the initial set; 1 if that leaves the window."""
    worst = 0.0
    for box in spec.initial:
        if (around := _around(box, lattice, window)) is None:
            return 1.0
        block = largest = nodes[part_of(around, window)]
        for axis in range(spec.dim):
            largest = _largest_along(largest, axis, box, lattice)
        peak = float(largest.max())
        if box.constraints is not None:
            CellSet(box, lattice, window).mark_nodes(around, beside := np.zeros(block.shape, bool))
            peak = min(peak, float(block[beside].max(initial=0.0)))
        worst = max(worst, peak)
    return worst


def start_cells(spec: Specification, lattice: Lattice, window: Ints, nodes: NDArray[Any], parts: int) -> list[Floats]:
    """Cuts each cell into ``parts`` on each axis along which a start is drawn. Returns the largest value on each such
    part that is wholly in the initial set, and on each that may be partly in it."""
    corners = np.array([box.corners for box in spec.initial])
    hull = Box(corners[:, 0].min(axis=0), corners[:, 1].max(axis=0))
    drawn = (hull.low < hull.high) & (np.arange(spec.dim) < spec.visible_dim)
    alike = (corners[..., ~drawn] == hull.corners[:, ~drawn]).all()
    if (around := _around(hull, lattice, window)) is None or not (alike and drawn.any()):
        return [np.zeros(0), np.array([worst_start(spec, lattice, window, nodes)])]
    size = math.prod(size * parts if is_drawn else size for size, is_drawn in zip(shape_of(around), drawn, strict=True))
    Execution().require_memory(64.0 * size, "the mean over the initial set", "use a machine with more")
    block = nodes[part_of(around, window)].astype(np.float64)
    for axis in np.flatnonzero(~drawn).tolist():
        block = np.repeat(_largest_along(block, axis, hull, lattice), 2, axis)
    for axis in np.flatnonzero(drawn).tolist():
        lines, shares = np.moveaxis(block, axis, -1)[..., None], np.arange(parts) / parts
        between = (lines[..., :-1, :] * (1 - shares) + lines[..., 1:, :] * shares).reshape(*lines.shape[:-2], -1)
        block = np.moveaxis(np.concatenate([between, lines[..., -1, :]], axis=-1), -1, axis)
    # On the other axes, a single cell holds the hull.
    low, high = np.where(drawn, [lattice.low, lattice.high], [hull.low, hull.high + 1e-9 * (1 + np.abs(hull.high))])
    fine, extent = (
        Lattice(low, high, np.where(drawn, lattice.counts * parts, 1)),
        np.where(drawn, around * parts, [[0], [1]]),
    )
    free = np.where(drawn, 0.0, np.inf)
    sets = [CellSet(Box(box.low - free, box.high + free, box.constraints), fine, extent) for box in spec.initial]
    beside = np.zeros(block.shape, bool)
    for cell_set in sets:
        cell_set.mark_nodes(extent, beside)
    inside, values = without_rim(_cells_in(sets, extent)), largest_corner(block) * (1 + 1e-12)
    return [values[inside], values[~inside & ~largest_corner(~beside)]]


def mean_bound(inside: Floats, partly: Floats) -> float:
    """At least the mean over a set of a function from 0 to 1, given its largest value on each of many equal parts.

    The parts ``inside`` the set all count. Of those that may be ``partly`` in it, the ones that raise the mean count.
    """
    sums = inside.sum() + np.cumsum(np.append(0.0, np.sort(partly)[::-1]))
    counts = inside.size + np.arange(sums.size)
    means = sums[counts > 0] / counts[counts > 0]
    return min(float(means.max()) * (1 + 1e-9), 1.0) if means.size else 1.0


def _around(box: Box, lattice: Lattice, window: Ints) -> Ints | None:
    """The least window that holds the box, if the given one does."""
    ends = [
        (math.floor(lattice.position(axis, low)), math.ceil(lattice.position(axis, high)))
        for axis, (low, high) in enumerate(box.corners.T.tolist())
    ]
    held = all(
        first <= low and high <= last for (low, high), (first, last) in zip(ends, window.T.tolist(), strict=True)
    )
    return np.array(ends).T if held else None


def _largest_along(block: NDArray[Any], axis: int, box: Box, lattice: Lattice) -> Floats:
    """The largest value within the box, of each line of ``block`` along the axis.

    That is at a face of the box or at a node between. ``block`` has the node values on the least window around the box.
    """
    lines = np.moveaxis(block.astype(np.float64), axis, 0)
    if len(lines) > 1:
        low, high = (Fraction(lattice.position(axis, face)) for face in (box.low[axis], box.high[axis]))
        first = float(1 - low % 1) * lines[0] + float(low % 1) * lines[1]
        lines[-1] = float(1 - -high % 1) * lines[-1] + float(-high % 1) * lines[-2]
        lines[0] = first
    return np.asarray(np.moveaxis(lines.max(axis=0, keepdims=True), 0, axis) * (1 + 1e-14))
