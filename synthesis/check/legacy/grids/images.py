"""Compares each cell's value with the largest interpolated height over the box around its image.

Along one axis the maximum is at an end of the box or at a node between. The axes are taken in order.
Shapes are tuples, so that loops over the axes unroll, and `uint64` spares an index the test for a negative one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.models.arrays import Floats, Ints

from .axis import ROUNDING
from .simd import LANES, line_maxima

_EPS, _TINY = 2.0**-52, 1e-305  # as in `enclosures`: cached machine code follows only this folder's files


class Pieces(NamedTuple):
    """A grid, cut at the edges of the affine bounds, so that each piece lies in one cell and in one region."""

    shape: tuple[int, ...]
    edges: Floats  # [axis, edge]
    cells: Ints  # [axis, interval]: their sum over the axes is the piece's cell
    places: Ints  # [axis, interval]: their sum is its place in `owner`
    owner: NDArray[Any]
    A: Floats
    b: Floats

    @classmethod
    def of(cls, grid: Grid, inclusion: Inclusion) -> Pieces:
        regions = inclusion.partition.grid
        edges = [np.union1d(a, np.clip(b, a[0], a[-1])) for a, b in zip(grid.edges, regions.edges, strict=True)]

        def positions(coarse: Grid) -> Ints:
            axes = zip(coarse.edges, edges, _strides(coarse.shape), strict=True)
            return _table([(np.searchsorted(own, cut[:-1], "right") - 1) * stride for own, cut, stride in axes])

        A, b = (np.ascontiguousarray(array, np.float64) for array in (inclusion.A, inclusion.b))
        shape = tuple(axis.size - 1 for axis in edges)
        return cls(shape, _table(edges), positions(grid), positions(regions), inclusion.partition.owner.ravel(), A, b)


class Surface(NamedTuple):
    """The multilinear interpolant of heights at nodes."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    nodes: Floats  # [axis, node]
    inverses: Floats  # [axis, interval]: of the widths
    heights: Floats  # in one row, with `LANES` more

    @classmethod
    def of(cls, nodes: Sequence[Floats], heights: Floats) -> Surface:
        shape = tuple(axis.size for axis in nodes)
        assert heights.shape == (math.prod(shape) + LANES,)
        return cls(shape, _strides(shape), _table(nodes), _table([1 / np.diff(axis) for axis in nodes]), heights)


class Miss(NamedTuple):
    """A cell whose value is below what is ``needed`` on the ``box[y, end]`` around one piece's image."""

    cell: int
    box: Floats
    needed: float


class _Work(NamedTuple):
    piece: Ints  # [axis]: its index
    bases: Floats  # [y, end]: the image without the last axis's term
    box: Floats  # [y, end]
    around: Ints  # [y, end]: the interval between nodes that holds that end
    shares: Floats  # [y, 4]: of the two nodes around each end
    listed: Ints  # [y]: the spans that `offsets` is for
    offsets: Ints  # of the box's nodes on the axes between the first and the last
    peaks: Floats
    row: Floats

    @classmethod
    def of(cls, surface: Surface) -> _Work:
        dim, lines = len(surface.shape), math.prod(surface.shape[1:-1])
        index, around, listed, offsets = (np.zeros(shape, np.int64) for shape in (dim, (dim, 2), dim, lines))
        bases, box, shares = np.empty((dim, 2)), np.empty((dim, 2)), np.empty((dim, 4))
        peaks, row = np.empty(lines * LANES), np.empty(surface.shape[-1] + LANES)
        return cls(index, bases, box, around, shares, listed, offsets, peaks, row)


def _strides(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def _table(rows: Sequence[NDArray[Any]]) -> NDArray[Any]:
    table = np.zeros((len(rows), max(row.size for row in rows)), rows[0].dtype)
    for padded, row in zip(table, rows, strict=True):
        padded[: row.size] = row
    return table


def misses(pieces: Pieces, values: NDArray[Any], surface: Surface, chosen: range) -> Iterator[Miss]:
    """Among the chosen pieces. ``values`` has one entry for each cell."""
    work, piece = _Work.of(surface), chosen.start
    while True:
        piece, cell, needed = _first_miss(pieces, values, surface, work, piece, chosen.stop)
        if cell < 0:
            return
        yield Miss(cell, work.box.copy(), needed)
        piece += 1


def box_maximum(surface: Surface, box: Floats) -> float:
    """At least the interpolant on ``box[y, end]``: the image of one cell under a constant map."""
    dim = len(box)
    zeros, b = np.zeros((dim, 1), np.int64), np.ascontiguousarray(box.T[None])
    cell = Pieces((1,) * dim, np.zeros((dim, 2)), zeros, zeros, np.zeros(1, np.int32), np.zeros((1, 2, dim, dim)), b)
    return next(misses(cell, np.full(1, -1, np.float32), surface, range(1))).needed


@compiled
def _first_miss(
    pieces: Pieces, values: NDArray[Any], surface: Surface, work: _Work, piece: int, stop: int
) -> tuple[int, int, float]:
    """The piece, its cell or −1, and the value needed. Pieces are taken in lines along the last axis."""
    shape, edges, A, index, bases, box = pieces.shape, pieces.edges, pieces.A, work.piece, work.bases, work.box
    dim, last = len(shape), len(shape) - 1
    while piece < stop:
        rest, first_cell, first_place, region = piece, 0, 0, -1
        for x in range(last, -1, -1):
            rest, index[x] = rest // shape[x], rest % shape[x]
        for x in range(last):
            first_cell, first_place = first_cell + pieces.cells[x, index[x]], first_place + pieces.places[x, index[x]]
        for j in range(uint64(index[last]), uint64(min(shape[last], index[last] + stop - piece))):
            cell = first_cell + pieces.cells[last, j]
            value, owner = values[uint64(cell)], pieces.owner[uint64(first_place + pieces.places[last, j])]
            if value < 1:  # no expectation is above 1
                if owner != region:
                    region = owner
                    _start_line(shape, edges, A[uint64(region)], pieces.b[uint64(region)], index, bases)
                low, high = edges[last, j], edges[last, j + uint64(1)]
                for y in range(dim):
                    lower, upper = A[uint64(region), 0, y, last], A[uint64(region), 1, y, last]
                    box[y, 0] = bases[y, 0] + lower * (low if lower > 0 else high)
                    box[y, 1] = bases[y, 1] + upper * (high if upper > 0 else low)
                needed = _maximum(surface, work) * ROUNDING if _locate(surface, work) else 1.0
                if not needed <= value:
                    return piece, cell, needed
            piece += 1
    return piece, -1, 0.0


@inlined
def _start_line(shape: tuple[int, ...], edges: Floats, A: Floats, b: Floats, index: Ints, bases: Floats) -> None:
    """The margin covers the last axis's term too. Bounds that are not finite give a base that is not."""
    dim, last = len(shape), len(shape) - 1
    furthest = max(abs(edges[last, 0]), abs(edges[last, shape[last]]))
    for y in range(dim):
        for end in range(2):
            total, size = b[end, y], abs(b[end, y]) + abs(A[end, y, last]) * furthest
            for x in range(last):
                slope, low, high = A[end, y, x], edges[x, uint64(index[x])], edges[x, uint64(index[x] + 1)]
                term = slope * (high if (slope > 0) == (end == 1) else low)
                total, size = total + term, size + abs(term)
            margin = (dim + 2) * _EPS * size + _TINY
            bases[y, end] = total + margin if end else total - margin


@inlined
def _locate(surface: Surface, work: _Work) -> bool:
    """Whether the box lies within the nodes. Each search starts where the last one ended."""
    nodes, inverses, around, shares, one = surface.nodes, surface.inverses, work.around, work.shares, uint64(1)
    for y in range(len(surface.shape)):
        low, high = work.box[y, 0], work.box[y, 1]
        if not nodes[y, 0] <= low < high <= nodes[y, uint64(surface.shape[y] - 1)]:
            return False
        i, k = uint64(around[y, 0]), uint64(around[y, 1])
        while nodes[y, i] > low:
            i -= one
        while nodes[y, i + one] <= low:
            i += one
        while nodes[y, k] >= high:
            k -= one
        while nodes[y, k + one] < high:
            k += one
        around[y, 0], around[y, 1] = i, k
        shares[y, 0], shares[y, 1] = (nodes[y, i + one] - low) * inverses[y, i], (low - nodes[y, i]) * inverses[y, i]
        shares[y, 2], shares[y, 3] = (nodes[y, k + one] - high) * inverses[y, k], (high - nodes[y, k]) * inverses[y, k]
    return True


@inlined
def _maximum(surface: Surface, work: _Work) -> float:
    """Over the located box, for `LANES` nodes of the last axis at a time. Each axis leaves a smaller block of peaks."""
    last, strides, heights, peaks, row = len(surface.shape) - 1, surface.strides, surface.heights, work.peaks, work.row
    corner, lines, listed = 0, 1, True
    for y in range(last + 1):
        corner += work.around[y, 0] * strides[y]
    for y in range(1, last):
        lines, listed = lines * (_span(work, y) + 1), listed & (work.listed[y] == _span(work, y))
    if not listed:
        _list_offsets(strides, work)
    span = _span(work, last)
    for lane in range(0, span + 1, LANES):
        if last == 0:
            for k in range(LANES):
                row[lane + k] = heights[corner + lane + k]
            continue
        across, shares, left = _span(work, 0), _shares(work, 0), lines
        for line in range(uint64(lines)):
            line_maxima(heights, corner + lane + work.offsets[line], strides[0], across, shares, peaks, line * LANES)
        for y in range(1, last):
            across, shares, left = _span(work, y), _shares(work, y), LANES
            for later in range(y + 1, last):
                left *= _span(work, later) + 1
            for at in range(0, left, LANES):
                line_maxima(peaks, at, left, across, shares, peaks, at)
        for k in range(LANES):
            row[uint64(lane + k)] = peaks[k]
    s = _shares(work, last)
    low, high = s[0] * row[0] + s[1] * row[1], s[2] * row[uint64(span - 1)] + s[3] * row[uint64(span)]
    most = low if low > high else high
    for node in range(uint64(1), uint64(span)):
        most = row[node] if row[node] > most else most
    return float(most)


@inlined
def _list_offsets(strides: tuple[int, ...], work: _Work) -> None:
    lines = 1
    for y in range(len(strides) - 2, 0, -1):
        work.listed[y] = span = _span(work, y)
        for line in range(lines * span):
            work.offsets[uint64(lines + line)] = work.offsets[uint64(line)] + strides[y]
        lines *= span + 1


@inlined
def _span(work: _Work, y: int) -> int:
    """The number of intervals that the box meets."""
    return int(work.around[y, 1] - work.around[y, 0] + 1)


@inlined
def _shares(work: _Work, y: int) -> tuple[float, float, float, float]:
    return work.shares[y, 0], work.shares[y, 1], work.shares[y, 2], work.shares[y, 3]
