"""The inner loop of a pull-back: corner values for each cell, whose interpolant lies above the later barrier.

Positions are in nodes of the source array. Shapes are passed as tuples, so that loops over axes are unrolled, and
indices are unsigned, which spares numba's test for a negative one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import uint64 as u
from numpy.typing import NDArray

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, Floats, Ints

from .lanes import WIDTH, larger, store, zeros

SLACK = 2.0**-20
"""Added to each excess, as a share of itself and of the largest value read. It covers the differences' float32."""
OVERSHOOT = 0.5
"""How far a corner may rise above the largest value read. With much less, a sharp front moves a cell a step."""
RAMP = 0.25
"""Of the excess: the range of a cell's mean over which it passes from sloped to flat."""

# Rows of `Work.rows`. Of the slopes of an output: the largest, and the kinks' weight for it and for the others.
RADIUS, START, SHARE, HALF_WIDTH, STEEPEST, MAIN, OTHERS = range(7)


class Images(NamedTuple):
    """A piece's node ``cells[0] + t`` goes to within ``gap`` of ``origin + slope · t``."""

    cells: Ints  # [piece, dir, x]
    origin: Floats  # [piece, y]
    slope: Floats  # [piece, y, x]
    gap: Floats  # [piece, y]


class Later(NamedTuple):
    """The later barrier, flattened, and for each of its cells the differences, filled in on first use.

    They are: for each axis the concave kink on the lower face, and the slope; and for each pair of axes the mixed
    difference, falling and rising. ``peaks`` has the largest value: 0 until it is filled in, and −1 for 0.
    """

    values: Floats
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    limits: Floats  # [dir, y]: an image that passes them leaves the window
    differences: NDArray[np.float32]
    peaks: Floats


class Work(NamedTuple):
    shape: tuple[int, ...]  # nodes
    strides: tuple[int, ...]
    values: Floats  # the result
    covered: NDArray[np.uint8]  # at a cell's first node
    at_nodes: Floats  # the later barrier at the images of one piece's nodes
    offsets: Ints  # the cells around one image
    lowest: Ints  # for each of those, a bit for each axis on which it is the first
    masks: NDArray[np.float32]  # for each such set of bits, 0 for the kinks that lie below the image, and else 1
    place: Ints  # [x]
    rows: Floats  # [row, y]: see the rows' names
    corners: Floats
    weights: Floats  # of each difference, in the excess
    most: NDArray[np.float32]


def lanes_for(dim: int) -> int:
    return -(-dim * (dim + 1) // WIDTH) * WIDTH


@compiled
def pull_back(images: Images, later: Later, work: Work) -> None:
    """``images.cells`` count from the first node of ``work``, and lie in it."""
    inputs, outputs, last = len(work.shape), len(later.shape), len(work.shape) - 1
    index, start = work.place, work.rows[START]
    for piece in range(len(images.cells)):
        low, high, slope = images.cells[piece, 0], images.cells[piece, 1], images.slope[piece]
        _weigh(slope, images.gap[piece], later, work)
        for cells in range(2):  # the nodes, then the cells between them
            for x in range(inputs):
                index[x] = low[x]
            while index[0] <= high[0] - cells:
                at = low[last]
                for y in range(outputs):
                    start[y] = images.origin[piece, y]
                    for x in range(inputs):
                        start[y] += slope[y, x] * (index[x] - low[x] + cells / 2)
                for x in range(last):
                    at += index[x] * work.strides[x]
                if cells:
                    _lift_line(later, work, slope, at, high[last] - low[last])
                else:
                    _read_line(later, work, slope, at, high[last] - low[last] + 1)
                index[last] = high[last] + 1
                for x in range(last, 0, -1):
                    if index[x] > high[x] - cells:
                        index[x], index[x - 1] = low[x], index[x - 1] + 1


@compiled
def _weigh(slope: Floats, gap: Floats, later: Later, work: Work) -> None:
    outputs, weights, rows = len(later.shape), work.weights, work.rows
    pair = 2 * outputs
    for y in range(outputs):
        half = steepest = others = 0.0
        for x in range(len(work.shape)):
            a = abs(slope[y, x])
            half, steepest, others = half + a / 2, max(steepest, a), others + _any_kinks(min(steepest, a))
        rows[RADIUS, y], rows[HALF_WIDTH, y], rows[STEEPEST, y] = half + gap[y], half, steepest
        rows[MAIN, y], rows[OTHERS, y], weights[outputs + y] = _any_kinks(steepest), others, gap[y]
        for z in range(y + 1, outputs):
            alike = opposed = 0.0
            for x in range(len(work.shape)):
                product = slope[y, x] * slope[z, x] / 4
                alike, opposed = alike + max(product, 0.0), opposed + max(-product, 0.0)
            weights[pair], weights[pair + 1] = alike, opposed
            pair += 2


@compiled
def _any_kinks(a: float) -> float:
    """How far a line that is a long can be above its chord, for a unit kink at every node, wherever it lies."""
    return a / 4 if a < 1 else (a * a + 1) / 8


@compiled
def _kinks(work: Work, y: int, centre: float) -> float:
    """The same for all of a cell's lines. A short one can pass only its image's outer nodes, near its own ends."""
    a, low, high = work.rows[STEEPEST, y], centre - work.rows[HALF_WIDTH, y], centre + work.rows[HALF_WIDTH, y]
    main = work.rows[MAIN, y]
    if 0 < high - low < 3:
        total = 0.0
        for node in range(3):
            depth = min(max(min(math.floor(low) + node + 1 - low, high - math.floor(low) - node - 1), 0.0), a / 2)
            total += depth * (a - depth)
        main = min(main, total / a)
    return main + work.rows[OTHERS, y]


@compiled
def _corner(strides: tuple[int, ...], corner: int) -> int:
    offset = 0
    for axis in range(len(strides)):
        offset += (corner >> axis & 1) * strides[axis]
    return offset


@compiled
def _read_line(later: Later, work: Work, slope: Floats, at: int, count: int) -> None:
    outputs, last, shares, corners = len(later.shape), len(work.shape) - 1, work.rows[SHARE], work.corners
    for k in range(count):
        first = 0
        for y in range(outputs):
            position = min(max(work.rows[START, y] + slope[y, last] * k, 1.0), later.shape[y] - 1.0)
            node = min(int(position), later.shape[y] - 2)
            first, shares[y] = first + node * later.strides[y], position - node
        half, t = 1 << outputs - 1, shares[outputs - 1]
        for corner in range(half):
            place = u(first + _corner(later.strides, corner))
            corners[corner] = (1 - t) * later.values[place] + t * later.values[place + u(1)]
        for y in range(outputs - 2, -1, -1):
            t = shares[y]
            for corner in range(1 << y):
                corners[corner] = (1 - t) * corners[corner] + t * corners[corner + (1 << y)]
        work.at_nodes[u(at + k)] = corners[0]


@compiled
def _lift_line(later: Later, work: Work, slope: Floats, at: int, count: int) -> None:
    outputs, last, offsets, most = len(later.shape), len(work.shape) - 1, work.offsets, work.most
    lowest = work.lowest
    used, corners = outputs * (outputs + 1), 1 << len(work.shape)
    lanes = -(-used // WIDTH) * WIDTH
    for k in range(count):
        work.covered[u(at + k)] = 1
        inside, reads, offsets[0], lowest[0] = True, 1, 0, 0
        for y in range(outputs - 1, -1, -1):
            centre = work.rows[START, y] + slope[y, last] * k
            low, high, end = centre - work.rows[RADIUS, y], centre + work.rows[RADIUS, y], later.shape[y] - 2.0
            inside &= (later.limits[0, y] <= low) & (high <= later.limits[1, y])
            first, final = int(min(max(low, 1.0), end)), int(min(max(high, 1.0), end))
            for read in range(u(reads)):
                offsets[read] += first * later.strides[y]
            for read in range(u(reads * (final - first))):
                offsets[u(reads) + read], lowest[u(reads) + read] = offsets[read] + later.strides[y], lowest[read]
            for read in range(u(reads)):
                lowest[read] += lanes << y
            work.weights[y] = _kinks(work, y, centre)
            reads *= final - first + 1
        if not inside:
            _flatten(work, at + k, 1.0)
            continue
        top = 0.0
        for read in range(u(reads)):
            if not later.peaks[u(offsets[read])]:
                _differentiate(later, offsets[read], lanes)
            top = max(top, later.peaks[u(offsets[read])])
        if not top:
            continue
        for lane in range(0, lanes, WIDTH):
            peak = zeros()
            for read in range(u(reads)):
                peak = larger(peak, later.differences, offsets[read] * lanes + lane, work.masks, lowest[read] + lane)
            store(most, lane, peak)
        excess, level = 0.0, min(top, 1.0)
        for slot in range(used):
            excess += work.weights[slot] * most[slot]
        excess += SLACK * (excess + top)
        total = highest = 0.0
        for corner in range(corners):
            value = work.at_nodes[u(at + k + _corner(work.strides, corner))]
            total, highest = total + value, max(highest, value)
        room, over = level - total / corners - excess, highest + excess - level
        if not room > 0:
            _flatten(work, at + k, level)
            continue
        sloped = 1.0
        if room < RAMP * excess or over > OVERSHOOT * level:
            sloped = min(room / (RAMP * excess), OVERSHOOT * level / max(over, OVERSHOOT * level))
        rest = (sloped * excess + (1 - sloped) * level) * (1 + 8 * EPS)
        for corner in range(corners):
            place = u(at + k + _corner(work.strides, corner))
            work.values[place] = max(work.values[place], sloped * work.at_nodes[place] + rest)


@compiled
def _flatten(work: Work, cell: int, level: float) -> None:
    for corner in range(1 << len(work.shape)):
        place = u(cell + _corner(work.strides, corner))
        work.values[place] = max(work.values[place], level)


@compiled
def _differentiate(later: Later, cell: int, lanes: int) -> None:
    outputs, values, strides, found = len(later.shape), later.values, later.strides, later.differences[cell * lanes :]
    pair, peak = 2 * outputs, 0.0
    for corner in range(1 << outputs):
        peak = max(peak, values[u(cell + _corner(strides, corner))])
    for slot in range(lanes):
        found[slot] = 0.0
    later.peaks[u(cell)] = peak if peak else -1.0
    if not peak:  # a barrier is never negative, so it has no concave kink at 0
        return
    for y in range(outputs):
        kink = steepest = 0.0
        for corner in range(1 << outputs):
            if not corner >> y & 1:
                place = cell + _corner(strides, corner)
                rise = values[u(place + strides[y])] - values[u(place)]
                kink, steepest = (
                    max(kink, values[u(place)] - values[u(place - strides[y])] - rise),
                    max(steepest, abs(rise)),
                )
        found[y], found[outputs + y] = kink, steepest
        for z in range(y + 1, outputs):
            falling = rising = 0.0
            for corner in range(1 << outputs):
                if not (corner >> y | corner >> z) & 1:
                    place = cell + _corner(strides, corner)
                    far = values[u(place + strides[y] + strides[z])] - values[u(place + strides[z])]
                    mixed = far - (values[u(place + strides[y])] - values[u(place)])
                    falling, rising = max(falling, -mixed), max(rising, mixed)
            found[pair], found[pair + 1] = falling, rising
            pair += 2


@compiled
def give_up_uncovered(work: Work, cells: Ints) -> None:
    """``cells`` numbers the first node of each cell that no piece covers."""
    for cell in cells:
        _flatten(work, cell, 1.0)


def new_work(shape: tuple[int, ...], outputs: int, reads: int) -> Work:
    nodes, lanes = math.prod(shape), lanes_for(outputs)
    return Work(
        shape,
        strides_of(shape),
        np.zeros(nodes),
        np.zeros(nodes, np.uint8),
        np.empty(nodes),
        np.empty(reads, np.int64),
        np.empty(reads, np.int64),
        (1 - (np.arange(1 << outputs)[:, None] >> np.arange(lanes) & 1)).astype(np.float32).ravel(),
        np.empty(len(shape), np.int64),
        np.empty((OTHERS + 1, outputs)),
        np.empty(1 << outputs),
        np.zeros(lanes),
        np.empty(lanes, np.float32),
    )


def strides_of(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
