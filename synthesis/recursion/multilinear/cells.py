"""The inner loop of a pull-back: corner values for each cell, whose interpolant lies above the later barrier.

A line of cells is taken in passes, so that all but the reading of differences runs in vector loops.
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
from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.models.arrays import EPS, Floats, Ints

from .differences import Later, any_kinks, corner_of, differentiate, kinks_within, lanes_for, strides_of
from .lanes import WIDTH, larger, store, zeros

SLACK = 2.0**-20
"""Added to each excess, as a share of itself and of the largest value read. It covers the differences' float32."""
LAST_SLACK = 2.0**-18
"""For the move that gives the stored values. Kinks can rise where values fall, so a checker's slightly lower values
may need more, by a share of the largest value read, which a headroom on small values beside it would not cover."""
OVERSHOOT = 0.5
"""How far a corner may rise above the largest value read. With much less, a sharp front moves a cell a step."""
RAMP = 0.25
"""Of the excess: the range of a cell's mean over which it passes from sloped to flat."""

# Rows of `Work.rows`. An output's kinks weigh MAIN along its steepest line, and OTHERS along the rest.
RADIUS, START, STEP, SHARE, HALF_WIDTH, STEEPEST, MAIN, OTHERS = range(8)
# Rows of `Work.line`, which goes on with each output's weight of kinks.
LEVEL, EXCESS, SLOPED, KINKS = range(4)
_BITS = 10  # for the cells that an image spans on one axis, in a number that stands for its shape
_LEFT = -1  # the shape of an image that may leave the window


class Images(NamedTuple):
    """A piece's node ``cells[0] + t`` goes to within ``gap`` of ``origin + slope · t``."""

    cells: Ints  # [piece, dir, x]
    origin: Floats  # [piece, y]
    slope: Floats  # [piece, y, x]
    gap: Floats  # [piece, y]


class Work(NamedTuple):
    shape: tuple[int, ...]  # nodes
    strides: tuple[int, ...]
    values: Floats  # the result
    covered: NDArray[np.uint8]  # at a cell's first node
    at_nodes: Floats  # the later barrier at the images of one piece's nodes
    place: Ints  # [x]
    rows: Floats  # [row, y]
    line: Floats  # [row, cell]
    boxes: Ints  # [2, cell]: the first later cell around each image, and the image's shape
    offsets: Ints  # [2, read]: from there to each cell around it, and to that cell's mask
    masks: NDArray[np.float32]  # for each set of axes, 0 for their kinks: a first cell's lie below the image
    corners: Floats
    weights: Floats  # of each difference, in the excess
    most: NDArray[np.float32]
    slack: float


@compiled
def pull_back(images: Images, later: Later, work: Work) -> None:
    """``images.cells`` count from the first node of ``work``, and lie in it."""
    inputs, outputs, last = len(work.shape), len(later.shape), len(work.shape) - 1
    index, start, listed = work.place, work.rows[START], _LEFT
    for piece in range(len(images.cells)):
        low, high, slope = images.cells[piece, 0], images.cells[piece, 1], images.slope[piece]
        count = high[last] - low[last]
        distinct = count if _weigh(slope, images.gap[piece], later, work) else 1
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
                    _place_line(later, work, distinct)
                    listed = _survey_line(later, work, distinct, listed)
                    _mix_line(work, at, distinct, count)
                else:
                    _read_line(later, work, at, distinct + 1, count + 1)
                index[last] = high[last] + 1
                for x in range(last, 0, -1):
                    if index[x] > high[x] - cells:
                        index[x], index[x - 1] = low[x], index[x - 1] + 1


@inlined
def _weigh(slope: Floats, gap: Floats, later: Later, work: Work) -> bool:
    """Returns whether the image moves along a line. Behind a saturated control, it does not."""
    outputs, weights, rows = len(later.shape), work.weights, work.rows
    pair, moves = 2 * outputs, False
    for y in range(outputs):
        half = steepest = others = 0.0
        for x in range(len(work.shape)):
            a = abs(slope[y, x])
            half, steepest, others = half + a / 2, max(steepest, a), others + any_kinks(min(steepest, a))
        rows[RADIUS, y], rows[HALF_WIDTH, y], rows[STEEPEST, y] = half + gap[y], half, steepest
        rows[MAIN, y], rows[OTHERS, y], weights[outputs + y] = any_kinks(steepest), others, gap[y]
        rows[STEP, y] = slope[y, len(work.shape) - 1]
        moves |= rows[STEP, y] != 0
        for z in range(y + 1, outputs):
            alike = opposed = 0.0
            for x in range(len(work.shape)):
                product = slope[y, x] * slope[z, x] / 4
                alike, opposed = alike + max(product, 0.0), opposed + max(-product, 0.0)
            weights[pair], weights[pair + 1] = alike, opposed
            pair += 2
    return moves


@inlined
def _read_line(later: Later, work: Work, at: int, distinct: int, count: int) -> None:
    outputs, shares, corners, found = len(later.shape), work.rows[SHARE], work.corners, work.at_nodes[at:]
    for k in range(u(distinct)):
        first = 0
        for y in range(outputs):
            position = min(max(work.rows[START, y] + work.rows[STEP, y] * k, 1.0), later.shape[y] - 1.0)
            node = min(int(position), later.shape[y] - 2)
            first, shares[y] = first + node * later.strides[y], position - node
        t = shares[outputs - 1]
        for corner in range(1 << outputs - 1):
            place = u(first + corner_of(later.strides, corner))
            corners[corner] = (1 - t) * later.values[place] + t * later.values[place + u(1)]
        for y in range(outputs - 2, -1, -1):
            t = shares[y]
            for corner in range(1 << y):
                corners[corner] = (1 - t) * corners[corner] + t * corners[corner + (1 << y)]
        found[k] = corners[0]
    for k in range(u(distinct), u(count)):
        found[k] = corners[0]


@inlined
def _place_line(later: Later, work: Work, count: int) -> None:
    firsts, shapes, rows = work.boxes[0], work.boxes[1], work.rows
    for k in range(count):
        firsts[k] = shapes[k] = 0
    for y in range(len(later.shape)):
        start, step, radius, end = rows[START, y], rows[STEP, y], rows[RADIUS, y], later.shape[y] - 2.0
        least, most, stride, kinks = later.limits[0, y], later.limits[1, y], later.strides[y], work.line[KINKS + y]
        for k in range(count):
            low, high = start + step * np.int32(k) - radius, start + step * np.int32(k) + radius
            first, final = np.int32(min(max(low, 1.0), end)), np.int32(min(max(high, 1.0), end))
            firsts[k] += first * stride
            inside = (least <= low) & (high <= most) & (final - first < 1 << _BITS)
            shapes[k] |= (final - first) << _BITS * y if inside else _LEFT
        half, steepest, main, others = rows[HALF_WIDTH, y], rows[STEEPEST, y], rows[MAIN, y], rows[OTHERS, y]
        if 1e-100 < half < 1.5:
            for k in range(count):
                centre = start + step * np.int32(k)
                kinks[k] = min(main, kinks_within(steepest, centre - half, centre + half)) + others
        else:
            for k in range(count):
                kinks[k] = main + others


@inlined
def _list_cells(later: Later, work: Work, shape: int, lanes: int) -> None:
    offsets, masks, reads = work.offsets[0], work.offsets[1], 1
    offsets[1] = masks[1] = 0
    for y in range(len(later.shape) - 1, -1, -1):
        more = reads * (shape >> _BITS * y & (1 << _BITS) - 1)
        for read in range(1, more + 1):
            offsets[reads + read], masks[reads + read] = offsets[read] + later.strides[y], masks[read]
        for read in range(1, reads + 1):
            masks[read] += lanes << y
        reads += more
    offsets[0] = reads


@inlined
def _survey_line(later: Later, work: Work, count: int, listed: int) -> int:
    """Each cell's level and excess. ``listed`` is the shape whose cells are in ``offsets``, after their number."""
    outputs, offsets, masks, most, line = len(later.shape), work.offsets[0], work.offsets[1], work.most, work.line
    used = outputs * (outputs + 1)
    lanes = -(-used // WIDTH) * WIDTH
    for k in range(u(count)):
        first, shape = work.boxes[0, k], work.boxes[1, k]
        if shape == _LEFT:
            line[LEVEL, k] = line[EXCESS, k] = 1.0
            continue
        if shape != listed:
            _list_cells(later, work, listed := shape, lanes)
        top, reads = 0.0, u(offsets[0] + 1)
        for read in range(u(1), reads):
            cell = first + offsets[read]
            if not later.peaks[u(cell)]:
                differentiate(later, cell, lanes)
            top = max(top, later.peaks[u(cell)])
        for lane in range(0, lanes, WIDTH):
            peak = zeros()
            for read in range(u(1), reads):
                peak = larger(
                    peak, later.differences, (first + offsets[read]) * lanes + lane, work.masks, masks[read] + lane
                )
            store(most, lane, peak)
        excess = 0.0
        for slot in range(used):
            excess += (line[KINKS + slot, k] if slot < outputs else work.weights[slot]) * most[slot]
        line[LEVEL, k], line[EXCESS, k] = min(top, 1.0), excess + work.slack * (excess + top)
    return listed


@inlined
def _mix_line(work: Work, at: int, distinct: int, count: int) -> None:
    """A corner gets ``sloped · p + rest``. The rest takes the excess's place."""
    levels, rests, shares, corners = work.line[LEVEL], work.line[EXCESS], work.line[SLOPED], 1 << len(work.shape)
    found = work.at_nodes[at:]
    for k in range(distinct):
        total = highest = 0.0
        for corner in range(corners):
            value = found[u(k + corner_of(work.strides, corner))]
            total, highest = total + value, max(highest, value)
        level, excess = levels[k], rests[k]
        room, allowed = level - total / corners - excess, OVERSHOOT * level
        sloped = min(room / (RAMP * excess), allowed / max(highest + excess - level, allowed)) if room > 0 else 0.0
        shares[k], rests[k] = sloped, (sloped * excess + (1 - sloped) * level) * (1 + 8 * EPS) if room > 0 else level
    for k in range(distinct, count):
        shares[k], rests[k] = shares[0], rests[0]
    for corner in range(corners):
        values, own = work.values[at + corner_of(work.strides, corner) :], found[corner_of(work.strides, corner) :]
        for k in range(count):
            values[k] = max(values[k], shares[k] * own[k] + rests[k])
    covered = work.covered[at:]
    for k in range(count):
        covered[k] = 1


@compiled
def give_up(work: Work, cells: Ints) -> None:
    for cell in cells:
        for corner in range(1 << len(work.shape)):
            place = u(cell + corner_of(work.strides, corner))
            work.values[place] = max(work.values[place], 1.0)


def new_work(shape: tuple[int, ...], outputs: int, reads: int, slack: float) -> Work:
    nodes, lanes = math.prod(shape), lanes_for(outputs)
    return Work(
        shape=shape,
        strides=strides_of(shape),
        values=np.zeros(nodes),
        covered=np.zeros(nodes, np.uint8),
        at_nodes=np.empty(nodes),
        place=np.empty(len(shape), np.int64),
        rows=np.empty((OTHERS + 1, outputs)),
        line=np.empty((KINKS + outputs, shape[-1])),
        boxes=np.empty((2, shape[-1]), np.int64),
        offsets=np.empty((2, reads + 1), np.int64),
        masks=(1 - (np.arange(1 << outputs)[:, None] >> np.arange(lanes) & 1)).astype(np.float32).ravel(),
        corners=np.empty(1 << outputs),
        weights=np.zeros(lanes),
        most=np.empty(lanes, np.float32),
        slack=slack,
    )
