"""A barrier on cells from a bound on the next step: ``B(cell) ≥ ĝ(y)`` for every y in the cell's image.

ĝ is the multilinear interpolant of values at nodes, and 1 beyond them. Along one axis its maximum over an
interval is at an end or at a node inside. Taking those maxima axis by axis, the last first, bounds it over a box.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.compiled import compiled
from nnsbf.bounds.execution import Execution
from nnsbf.bounds.inclusion import Inclusion
from nnsbf.bounds.partition import Grid
from nnsbf.models.arrays import EPS, TINY, Floats, Ints

from .nodes import largest_image

_HEADROOM = 1 + 2.0**-20
"""Covers the interpolation's rounding and the conversion to float32, with room for a checker's own rounding."""
_TASK_CELLS = 1 << 15


class _Cells(NamedTuple):
    """A grid whose cells each lie in one region of an inclusion. Axes are padded to one length."""

    edges: Floats  # [axis, edge]
    places: Ints  # [axis, interval]: their sum over the axes is a position in `owner`
    owner: NDArray[np.int32]
    A: Floats
    b: Floats


class _Nodes(NamedTuple):
    edges: Floats  # [axis, node]
    inverse: Floats  # [axis, interval]: 1 / width
    counts: Ints
    strides: Ints
    values: Floats
    most: float  # nodes around one image; a cell with more is given up


class _Work(NamedTuple):
    place: Ints  # [3, axis]: the cell, and the first and last node around its image
    partial: Floats  # [y, 4]: the two bounds without the last axis, and their slopes along it
    weights: Floats  # [y, 4]: of the two nodes around each end of the image
    offsets: Ints
    peaks: Floats


def _padded(rows: list[NDArray[Any]]) -> NDArray[Any]:
    length = max(row.size for row in rows)
    return np.array([np.pad(row, (0, length - row.size), mode="edge") for row in rows])


def pull_back(
    inclusion: Inclusion, grid: Grid, nodes: Grid, values: Floats, execution: Execution
) -> NDArray[np.float32]:
    """The barrier on the grid, rounded up and at most 1."""
    partition = inclusion.partition
    pieces = grid.cut_by(partition.grid)
    strides = np.cumprod([1, *partition.grid.shape[:0:-1]])[::-1]
    places = [place * stride for place, stride in zip(partition.positions(pieces), strides, strict=True)]
    contiguous = (np.ascontiguousarray(array) for array in (inclusion.A, inclusion.b))
    cells = _Cells(_padded(list(pieces.edges)), _padded(places), partition.owner.ravel(), *contiguous)
    target = _Nodes(
        _padded(list(nodes.edges)),
        _padded([1 / np.diff(edges) for edges in nodes.edges]),
        np.array(values.shape),
        np.cumprod([1, *values.shape[:0:-1]])[::-1].copy(),
        values.ravel(),
        largest_image(inclusion, pieces, nodes),
    )
    result, dim, lines = np.empty(pieces.size, np.float32), grid.dim, values.size // values.shape[-1]

    def task(first: int) -> None:
        work = _Work(
            np.zeros((3, dim), np.int64),
            np.empty((dim, 4)),
            np.empty((dim, 4)),
            np.empty(lines, np.int64),
            np.empty(lines),
        )
        _pull_back(pieces.shape, cells, target, work, first, result[first : first + _TASK_CELLS])

    execution.each(task, range(0, pieces.size, _TASK_CELLS))
    barrier = result.reshape(pieces.shape)
    for d, (edges, finer) in enumerate(zip(grid.edges, pieces.edges, strict=True)):
        if finer.size > edges.size:
            barrier = np.maximum.reduceat(barrier, np.searchsorted(finer, edges[:-1]), axis=d)
    return barrier


@compiled
def _pull_back(
    shape: tuple[int, ...], cells: _Cells, nodes: _Nodes, work: _Work, first: int, result: NDArray[np.float32]
) -> None:
    """The cells from ``first`` on. The shape is a tuple, so that the loops over axes are unrolled."""
    dim, last = len(shape), len(shape) - 1
    index, partial, weights = work.place, work.partial, work.weights
    done = 0
    while done < result.size:
        rest, place = first + done, 0
        for d in range(last, -1, -1):
            rest, index[0, d] = rest // shape[d], rest % shape[d]
            place += cells.places[d, index[0, d]] if d < last else 0
        region, reach = -1, max(-cells.edges[last, 0], cells.edges[last, shape[last]])
        for j in range(index[0, last], min(shape[last], index[0, last] + result.size - done)):
            if cells.owner[place + cells.places[last, j]] != region:
                region = cells.owner[place + cells.places[last, j]]
                _start_line(shape, cells, region, reach, work)
            x0, x1, reads = cells.edges[last, j], cells.edges[last, j + 1], 1.0
            for y in range(dim):
                low = partial[y, 0] + min(partial[y, 2] * x0, partial[y, 2] * x1)
                high = partial[y, 1] + max(partial[y, 3] * x0, partial[y, 3] * x1)
                if not (low >= nodes.edges[y, 0] and high <= nodes.edges[y, nodes.counts[y] - 1] and low <= high):
                    reads = np.inf
                    break
                i = index[1, y]
                while nodes.edges[y, i] > low:
                    i -= 1
                while nodes.edges[y, i + 1] < low:
                    i += 1
                k = i + 1
                while nodes.edges[y, k] < high:
                    k += 1
                index[1, y], index[2, y], reads = i, k, reads * (k - i + 1)
                weights[y, 0] = (nodes.edges[y, i + 1] - low) * nodes.inverse[y, i]
                weights[y, 1] = (low - nodes.edges[y, i]) * nodes.inverse[y, i]
                weights[y, 2] = (nodes.edges[y, k] - high) * nodes.inverse[y, k - 1]
                weights[y, 3] = (high - nodes.edges[y, k - 1]) * nodes.inverse[y, k - 1]
            value = _box_maximum(shape, nodes, work) * _HEADROOM if reads <= nodes.most else 1.0
            result[done] = value if value < 1 else 1.0
            done += 1


@compiled
def _start_line(shape: tuple[int, ...], cells: _Cells, region: int, reach: float, work: _Work) -> None:
    dim, last = len(shape), len(shape) - 1
    for y in range(dim):
        for side in range(2):
            total = cells.b[region, side, y]
            size = abs(total) + abs(cells.A[region, side, y, last]) * reach
            for d in range(last):
                at_low = cells.A[region, side, y, d] * cells.edges[d, work.place[0, d]]
                at_high = cells.A[region, side, y, d] * cells.edges[d, work.place[0, d] + 1]
                total += max(at_low, at_high) if side else min(at_low, at_high)
                size += max(abs(at_low), abs(at_high))
            work.partial[y, side] = total + (2 * side - 1) * (8 * (dim + 2) * EPS * size + TINY)
            work.partial[y, 2 + side] = cells.A[region, side, y, last]


@compiled
def _box_maximum(shape: tuple[int, ...], nodes: _Nodes, work: _Work) -> float:
    last = len(shape) - 1
    index, weights, offsets, peaks, values = work.place, work.weights, work.offsets, work.peaks, nodes.values
    one, lines, corner = np.uint64(1), np.uint64(1), index[1, last]
    offsets[0] = 0
    for d in range(last):  # every line along the last axis; the first axis varies fastest
        corner += index[1, d] * nodes.strides[d]
        filled = lines
        for step in range(1, index[2, d] - index[1, d] + 1):
            shift = step * nodes.strides[d]
            for line in range(lines):
                offsets[filled + line] = offsets[line] + shift
            filled += lines
        lines = filled
    span = np.uint64(index[2, last] - index[1, last])
    a, b, c, e = weights[last, 0], weights[last, 1], weights[last, 2], weights[last, 3]
    for line in range(lines):
        at = np.uint64(corner + offsets[line])
        peak = max(a * values[at] + b * values[at + one], c * values[at + span - one] + e * values[at + span])
        for step in range(one, span):
            peak = max(peak, values[at + step])
        peaks[line] = peak
    for d in range(last - 1, -1, -1):
        span = np.uint64(index[2, d] - index[1, d])
        lines //= span + one
        end = span * lines
        a, b, c, e = weights[d, 0], weights[d, 1], weights[d, 2], weights[d, 3]
        for line in range(lines):
            peak = max(a * peaks[line] + b * peaks[line + lines], c * peaks[line + end - lines] + e * peaks[line + end])
            for step in range(one, span):
                peak = max(peak, peaks[line + step * lines])
            peaks[line] = peak
    return float(peaks[0])
