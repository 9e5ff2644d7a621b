"""Checks one barrier for each step, each on its own grid and 1 off it: ``B_k(x) ≥ E[B_{k+1}(f(x) + w)]``."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.constant import GridBarrier

from .enclosures import batches, image_box
from .failure import CheckFailed
from .smoothing import MAX_SUBSTEPS, ROUNDING, Axis, smooth

_ENTRIES = 1 << 18
_NEAR_MISS, _CLOSER_VALUES = 1.0001, 1 << 25


def check_grids(barrier: GridBarrier, std: Floats, inclusion: Inclusion, execution: Execution) -> Floats:
    """Confirms every step, and returns the largest value of each ``B_k`` on the initial set."""
    spec, grids = barrier.spec, barrier.grids
    _require_layout(barrier, inclusion, execution)
    later = np.zeros(grids[-1].shape, np.float32)
    for obstacle in spec.obstacles:
        later[_overlapping(grids[-1], obstacle)] = 1
    for step, values in enumerate(barrier.layers):
        _require_values(step, grids[step], values, spec)
    bounds = [np.ascontiguousarray(np.moveaxis(array, 0, -1)) for array in (inclusion.A, inclusion.b)]
    for step in reversed(range(spec.steps)):
        nodes, values = barrier.nodes[step], barrier.layers[step]
        evidence = zip(grids[step + 1].edges, nodes.edges, barrier.substeps[step], std.tolist(), strict=True)
        axes = [Axis(*axis, barrier.tail) for axis in evidence]
        expectation = _Expectation(later, axes, nodes, smooth(later, axes, execution))
        pieces = _Pieces(grids[step], inclusion)
        check = partial(_check_pieces, step, pieces, values, bounds, expectation)
        execution.each(check, range(0, math.prod(pieces.shape), pieces.chunk))
        execution.report("Checking the barrier", spec.steps - step, spec.steps)
        later = values
    return np.array([_on_initial(grid, values, spec) for grid, values in zip(grids, barrier.layers, strict=False)])


def _require_layout(barrier: GridBarrier, inclusion: Inclusion, execution: Execution) -> None:
    for step, grid in enumerate(barrier.grids):
        for name, box in (("safe set", barrier.spec.safe), ("affine bounds", inclusion.partition.box)):
            if not box.encloses(grid.box):
                raise CheckFailed(f"the grid of step {step} covers {grid.box}, which reaches beyond the {name}")
    counts = np.concatenate([axis for step in barrier.substeps for axis in step])
    if not (0 < barrier.tail < 1 and counts.min() >= 0 and counts.max() <= MAX_SUBSTEPS):
        raise CheckFailed(f"the barrier needs a tail between 0 and 1, and from 0 to {MAX_SUBSTEPS} sub-steps")
    for later, nodes in zip(barrier.grids[1:], barrier.nodes, strict=True):
        passing = np.maximum(later.shape, np.add(nodes.shape, 1)).prod(dtype=float)
        execution.require_memory(16 * passing, "checking the certificate", "use a machine with more")


def _require_values(step: int, grid: Grid, values: NDArray[Any], spec: Specification) -> None:
    """They lie in [0, 1], and are 1 where an obstacle reaches inside a cell. Faces have probability 0 after a step."""
    valid = (values >= 0) & (values <= 1)
    for obstacle in spec.obstacles:
        block = _overlapping(grid, obstacle)
        valid[block] &= values[block] == 1
    if not valid.all():
        cell = int(valid.argmin())
        raise CheckFailed(
            f"the barrier is {values.flat[cell]:.9g} {_name(step, grid, cell)}: "
            "it must be from 0 to 1, and 1 on an obstacle"
        )


class _Pieces:
    """A grid, cut at the edges of the affine bounds, so that each piece lies in one cell and in one region."""

    def __init__(self, grid: Grid, inclusion: Inclusion) -> None:
        pairs = list(zip(grid.edges, inclusion.partition.grid.edges, strict=True))
        self.grid, self.owner = grid, inclusion.partition.owner
        self.edges = [np.union1d(own, np.clip(cuts, own[0], own[-1])) for own, cuts in pairs]
        self.shape = [axis.size - 1 for axis in self.edges]
        self.chunk = min(1 << 17, (1 << 22) // grid.dim**2)  # large, so that many images have one shape
        self.cells, self.regions = (
            [np.searchsorted(pair[k], axis[:-1], "right") - 1 for pair, axis in zip(pairs, self.edges, strict=True)]
            for k in (0, 1)
        )


class _Expectation(NamedTuple):
    """The next step's barrier, and the heights at the nodes that bound its expectation."""

    values: NDArray[Any]
    axes: list[Axis]
    nodes: Grid
    heights: Floats

    def closer(self, least: Floats, most: Floats) -> float:
        """A second bound on one box, with a node at every sub-step.

        A line above samples can magnify their last digits, so ours may lie above the engine's. This needs no line.
        """
        axes = [axis.around(low, high) for axis, low, high in zip(self.axes, least, most, strict=True)]
        if math.prod(max(axis.edges.size, axis.nodes.size) for axis in axes) > _CLOSER_VALUES + 4 * self.values.size:
            return math.inf
        nodes, heights = Grid(tuple(axis.nodes for axis in axes)), smooth(self.values, axes, Execution(1))
        return float(_box_maxima(nodes, heights, least[:, None], most[:, None])[0])


@np.errstate(all="ignore")
def _check_pieces(
    step: int, pieces: _Pieces, values: NDArray[Any], bounds: list[Floats], later: _Expectation, first: int
) -> None:
    index = np.array(
        np.unravel_index(np.arange(first, min(first + pieces.chunk, math.prod(pieces.shape))), pieces.shape)
    )
    cells = np.ravel_multi_index(_along(pieces.cells, index), values.shape)
    open_ = values.take(cells) < 1  # no expectation is above 1
    index, cells = index[:, open_], cells[open_]
    if not cells.size:
        return
    regions = pieces.owner[_along(pieces.regions, index)] if pieces.owner.size > 1 else [0]
    A, b = (array.take(regions, axis=-1) for array in bounds)
    low, high = (np.array(_along(pieces.edges, index + side)) for side in (0, 1))
    least, most = image_box(A, b, low, high)
    needed = _box_maxima(later.nodes, later.heights, least, most)
    for k in np.flatnonzero(~(needed <= values.take(cells))):
        value = float(values.flat[cells[k]])
        if not (needed[k] < min(_NEAR_MISS * value, 1.0) and later.closer(least[:, k], most[:, k]) <= value):
            raise CheckFailed(
                f"the expectation condition fails {_name(step, pieces.grid, int(cells[k]))}: the barrier is "
                f"{value:.9g}, but its next value may average {np.fmin(needed[k], 1):.9g}"
            )


def _box_maxima(nodes: Grid, heights: Floats, least: Floats, most: Floats) -> Floats:
    """At least the interpolant of the heights on each box ``[y, cell]``; 1 for a box that leaves the nodes.

    Along one axis the maximum is at an end of the box or at a node between. The axes are taken in order.
    """
    result, corners = np.ones(least.shape[1]), nodes.box.corners[..., None]
    inside = np.flatnonzero(((corners[0] <= least) & (least < most) & (most <= corners[1])).all(axis=0))
    first, last = np.empty((2, nodes.dim, inside.size), dtype=np.int64)
    shares = np.empty((nodes.dim, 4, inside.size))  # of the two nodes around each end
    for y, (edges, low, high) in enumerate(zip(nodes.edges, least[:, inside], most[:, inside], strict=True)):
        first[y], last[y] = np.searchsorted(edges, low, "right") - 1, np.searchsorted(edges, high, "left")
        for row, end, node in ((0, low, first[y]), (2, high, last[y] - 1)):
            before, after = edges[node], edges[node + 1]
            shares[y, row], shares[y, row + 1] = (after - end) / (after - before), (end - before) / (after - before)
    origins = np.ravel_multi_index(tuple(first), heights.shape)
    for batch, shape in batches(last - first + 1, _ENTRIES):
        block = heights.take(_offsets(shape, heights.shape) + origins[batch])  # [first axis, …, last axis, cell]
        for weights in shares.take(batch, axis=2):
            ends = np.einsum("k...,k...->...", block[:2], weights[:2])
            np.maximum(ends, np.einsum("k...,k...->...", block[-2:], weights[2:]), out=ends)
            block = np.maximum(ends, block[1:-1].max(axis=0), out=ends) if len(block) > 2 else ends
        result[inside[batch]] = block * ROUNDING
    return result


def _offsets(block: list[int], whole: tuple[int, ...]) -> Ints:
    offsets = np.zeros(1, dtype=np.int64)
    for axis, length in reversed(list(enumerate(block))):
        offsets = np.add.outer(np.arange(length) * math.prod(whole[axis + 1 :]), offsets)
    return offsets


def _along(tables: list[NDArray[Any]], index: Ints) -> tuple[NDArray[Any], ...]:
    return tuple(table[position] for table, position in zip(tables, index, strict=True))


def _overlapping(grid: Grid, box: Box) -> tuple[NDArray[Any], ...]:
    return np.ix_(*((e[:-1] < high) & (e[1:] > low) for e, low, high in zip(grid.edges, *box.corners, strict=True)))


def _on_initial(grid: Grid, values: NDArray[Any], spec: Specification) -> float:
    worst = 0.0
    for box in spec.initial:
        met = ((e[:-1] <= high) & (e[1:] >= low) for e, low, high in zip(grid.edges, *box.corners, strict=True))
        worst = max(worst, float(values[np.ix_(*met)].max()) if grid.box.encloses(box) else 1.0)
    return worst


def _name(step: int, grid: Grid, cell: int) -> str:
    return f"at step {step} on cell {cell + 1}, {Box(*grid.regions(np.array([cell]))[0])}"
