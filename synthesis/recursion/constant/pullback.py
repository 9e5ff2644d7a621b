"""A barrier on cells from a bound on the next step: ``B(cell) ≥ ĝ(y)`` for every y in the cell's image.

ĝ is the multilinear interpolant of values at nodes, and 1 beyond them. Along one axis its maximum over an
interval is at an end or at a node inside. Taking those maxima axis by axis, in order, bounds it over a box.

Shapes are passed as tuples, so that loops over axes are unrolled, and indices are unsigned, which spares numba's
test for a negative one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import EPS, TINY, Floats, Ints

from .lanes import WIDTH, larger, load, mix, store
from .nodes import largest_image

_HEADROOM = 1 + 2.0**-20
"""Covers the interpolation's rounding and the conversion to float32, with room for a checker's own rounding."""
_TASK_CELLS, _BATCH = 1 << 16, 128
_MANY_READS = 32  # for each pair of corners: an image with more nodes is worth a look at its corners first


class _Cells(NamedTuple):
    """A grid whose cells each lie in one region of an inclusion. Axes are padded to one length."""

    shape: tuple[int, ...]
    edges: Floats  # [axis, edge]
    places: Ints  # [axis, interval]: their sum over the axes is a position in `owner`
    owner: NDArray[np.int32]
    A: Floats
    b: Floats


class _Nodes(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    edges: Floats  # [axis, node]
    inverse: Floats  # [axis, interval]: 1 / width
    most: float  # nodes around one image; a cell with more is given up


class _Batch(NamedTuple):
    """The images of some cells, and work space."""

    ends: Floats  # [y, dir, cell]
    corners: Ints  # [cell]: the position in the values of the first node around the image
    spans: Ints  # [y, cell]: intervals from there to the last node
    reads: Floats  # [cell]: nodes around the image; infinite if it leaves them
    weights: Floats  # [y, cell, 4]: of the two nodes around each end
    counters: Ints  # [axis]
    partial: Floats  # [y, 4]: the two bounds without the last axis, and their slopes along it
    offsets: Ints
    peaks: Floats
    row: Floats

    @classmethod
    def allocate(cls, nodes: tuple[int, ...]) -> _Batch:
        dim, lines = len(nodes), math.prod(nodes[1:-1])
        return cls(
            np.empty((dim, 2, _BATCH)),
            np.empty(_BATCH, np.int64),
            np.empty((dim, _BATCH), np.int64),
            np.empty(_BATCH),
            np.empty((dim, _BATCH, 4)),
            np.empty(dim, np.int64),
            np.empty((dim, 4)),
            np.empty(lines, np.int64),
            np.empty(WIDTH * lines),
            np.empty(nodes[-1] + WIDTH),
        )


def _padded(rows: Sequence[NDArray[Any]]) -> NDArray[Any]:
    length = max(row.size for row in rows)
    return np.array([np.pad(row, (0, length - row.size), mode="edge") for row in rows])


def _strides(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(np.cumprod([1, *shape[:0:-1]])[::-1].tolist())


class PullBack:
    """From values at the nodes to the barrier on the grid, rounded up and at most 1."""

    def __init__(self, inclusion: Inclusion, grid: Grid, nodes: Grid) -> None:
        partition, shape = inclusion.partition, tuple(edges.size for edges in nodes.edges)
        pieces = grid.cut_by(partition.grid)
        places = [at * by for at, by in zip(partition.positions(pieces), _strides(partition.grid.shape), strict=True)]
        A, b = np.ascontiguousarray(inclusion.A), np.ascontiguousarray(inclusion.b)
        self._grid, self._pieces = grid, pieces
        self._cells = _Cells(pieces.shape, _padded(pieces.edges), _padded(places), partition.owner.ravel(), A, b)
        inverse = _padded([1 / np.diff(edges) for edges in nodes.edges])
        self._nodes = _Nodes(
            shape, _strides(shape), _padded(nodes.edges), inverse, largest_image(inclusion, pieces, nodes)
        )

    def __call__(self, values: Floats, execution: Execution) -> NDArray[np.float32]:
        flat = np.append(values, np.zeros(WIDTH))  # room to load lanes from the last value
        result = np.empty(self._pieces.size, np.float32)

        def task(first: int) -> None:
            batch = _Batch.allocate(values.shape)
            _pull_back(self._cells, self._nodes, flat, batch, first, result[first : first + _TASK_CELLS])

        execution.each(task, range(0, result.size, _TASK_CELLS))
        barrier = result.reshape(self._pieces.shape)
        for d, (edges, finer) in enumerate(zip(self._grid.edges, self._pieces.edges, strict=True)):
            if finer.size > edges.size:
                barrier = np.maximum.reduceat(barrier, np.searchsorted(finer, edges[:-1]), axis=d)
        return barrier


@compiled
def _pull_back(
    cells: _Cells, nodes: _Nodes, values: Floats, batch: _Batch, first: int, result: NDArray[np.float32]
) -> None:
    for done in range(0, result.size, _BATCH):
        count = min(_BATCH, result.size - done)
        _find_images(cells, first + done, count, batch)
        _find_nodes(nodes, count, batch)
        _find_maxima(nodes, values, batch, result[done : done + count])


@compiled
def _find_images(cells: _Cells, first: int, count: int, batch: _Batch) -> None:
    """Line by line along the last axis; the other axes' terms are added up once for each region."""
    shape, edges, index, partial = cells.shape, cells.edges, batch.counters, batch.partial
    dim, last, done = len(shape), len(shape) - 1, 0
    while done < count:
        rest, place, region = first + done, 0, -1
        for d in range(last, -1, -1):
            rest, index[d] = rest // shape[d], rest % shape[d]
            place += cells.places[d, index[d]] if d < last else 0
        for j in range(index[last], min(shape[last], index[last] + count - done)):
            owner = cells.owner[uint64(place + cells.places[last, uint64(j)])]
            if owner != region:
                region = owner
                _start_line(shape, edges, cells.A[region], cells.b[region], index, partial)
            x0, x1 = edges[last, uint64(j)], edges[last, uint64(j + 1)]
            for y in range(dim):
                batch.ends[y, 0, uint64(done)] = partial[y, 0] + min(partial[y, 2] * x0, partial[y, 2] * x1)
                batch.ends[y, 1, uint64(done)] = partial[y, 1] + max(partial[y, 3] * x0, partial[y, 3] * x1)
            done += 1


@compiled
def _start_line(shape: tuple[int, ...], edges: Floats, A: Floats, b: Floats, index: Ints, partial: Floats) -> None:
    dim, last = len(shape), len(shape) - 1
    reach = max(-edges[last, 0], edges[last, shape[last]])
    for y in range(dim):
        for side in range(2):
            total = b[side, y]
            size = abs(total) + abs(A[side, y, last]) * reach
            for d in range(last):
                at_low = A[side, y, d] * edges[d, uint64(index[d])]
                at_high = A[side, y, d] * edges[d, uint64(index[d] + 1)]
                total += max(at_low, at_high) if side else min(at_low, at_high)
                size += max(abs(at_low), abs(at_high))
            partial[y, side] = total + (2 * side - 1) * (8 * (dim + 2) * EPS * size + TINY)
            partial[y, 2 + side] = A[side, y, last]


@compiled
def _find_nodes(nodes: _Nodes, count: int, batch: _Batch) -> None:
    """Each search starts where the last cell's ended."""
    one = uint64(1)
    batch.corners[:], batch.reads[:] = 0, 1.0
    for y in range(len(nodes.shape)):
        edges, inverse, stride = nodes.edges[y], nodes.inverse[y], nodes.strides[y]
        lows, highs, spans, weights = batch.ends[y, 0], batch.ends[y, 1], batch.spans[y], batch.weights[y]
        start, stop, i = edges[0], edges[nodes.shape[y] - 1], uint64(0)
        for cell in range(uint64(count)):
            low, high = lows[cell], highs[cell]
            if not start <= low <= high <= stop:
                batch.reads[cell] = np.inf
                continue
            while edges[i] > low:
                i -= one
            while edges[i + one] < low:
                i += one
            k = i
            while edges[k + one] < high:
                k += one
            spans[cell] = k - i + one
            batch.corners[cell] += np.int64(i) * stride
            batch.reads[cell] *= spans[cell] + 1
            weights[cell, 0], weights[cell, 1] = (edges[i + one] - low) * inverse[i], (low - edges[i]) * inverse[i]
            weights[cell, 2], weights[cell, 3] = (edges[k + one] - high) * inverse[k], (high - edges[k]) * inverse[k]


@compiled
def _find_maxima(nodes: _Nodes, values: Floats, batch: _Batch, result: NDArray[np.float32]) -> None:
    """Lanes run along the last axis. The first axis is taken at ``offsets`` into the values, and the rest in place."""
    last, strides = len(nodes.shape) - 1, nodes.strides
    spans, weights, offsets, peaks, row = batch.spans, batch.weights, batch.offsets, batch.peaks, batch.row
    listed, lines = batch.counters, 1  # the spans that the offsets are for, and their number
    listed[:], offsets[0] = 0, 0
    for cell in range(uint64(result.size)):
        if batch.reads[cell] > nodes.most or (
            batch.reads[cell] > _MANY_READS << last and _corner_is_lost(strides, values, batch, cell)
        ):
            result[cell] = 1.0
            continue
        changed = False
        for d in range(1, last):
            changed |= listed[d] != spans[d, cell]
        if changed:
            lines = 1
            for d in range(last - 1, 0, -1):
                listed[d] = spans[d, cell]
                for line in range(lines * listed[d]):
                    offsets[uint64(lines + line)] = offsets[uint64(line)] + strides[d]
                lines *= listed[d] + 1
        for lane in range(0, spans[last, cell] + 1, WIDTH):
            corner = batch.corners[cell] + lane
            if last:
                rule = strides[0], spans[0, cell], _four(weights[0, cell])
                for line in range(lines):
                    store(peaks, WIDTH * line, _peak(values, corner + offsets[uint64(line)], *rule))
            for d in range(1, last):
                left = WIDTH
                for e in range(d + 1, last):
                    left *= spans[e, cell] + 1
                rule = left, spans[d, cell], _four(weights[d, cell])
                for at in range(0, left, WIDTH):
                    store(peaks, at, _peak(peaks, at, *rule))
            store(row, lane, load(peaks, 0) if last else load(values, corner))
        span, w = uint64(spans[last, cell]), weights[last, cell]
        peak = max(w[0] * row[0] + w[1] * row[1], w[2] * row[span - uint64(1)] + w[3] * row[span])
        for step in range(uint64(1), span):
            peak = max(peak, row[step])
        peak *= _HEADROOM
        result[cell] = peak if peak < 1 else 1.0


@compiled
def _corner_is_lost(strides: tuple[int, ...], values: Floats, batch: _Batch, cell: int) -> bool:
    """Whether a corner of the nodes inside the image is at 1. Most wide images have one, and need no more reads."""
    for corner in range(1 << len(strides)):
        at = batch.corners[cell]
        for d in range(len(strides)):
            if batch.spans[d, cell] < 2:
                return False
            at += strides[d] * (batch.spans[d, cell] - 1 if corner >> d & 1 else 1)
        if values[uint64(at)] >= 1:
            return True
    return False


@compiled
def _four(weights: Floats) -> tuple[float, ...]:
    """As a tuple they stay in registers."""
    return weights[0], weights[1], weights[2], weights[3]


@compiled
def _peak(values: Floats, at: int, stride: int, span: int, weights: tuple[float, ...]) -> Any:
    """For each lane, the interpolant's maximum along one axis."""
    second, end = load(values, at + stride), at + span * stride
    peak = larger(
        mix(weights[0], load(values, at), weights[1], second),
        mix(weights[2], load(values, end - stride), weights[3], load(values, end)),
    )
    if span > 1:
        peak = larger(peak, second)
        at += 2 * stride
        while at != end:
            peak, at = larger(peak, load(values, at)), at + stride
    return peak
