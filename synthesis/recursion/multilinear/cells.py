"""The inner loop of a pull-back: corner values for each cell, whose interpolant lies above the later barrier.

Three sets of values do so: the barrier at the corners' images, shifted within the gap, plus an excess; a plane; and a
level. Any mixture does too, and the one that is taken changes gradually with the barrier, so that a checker's own
rounding hardly moves it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64 as u

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.inlining import MOST_AXES, Axes, Local, inlined, local
from nnsbf.models.arrays import EPS, Bools, Floats

from .differences import MOST_LANES, Later, corner_of
from .footprints import Footprint, advance, excess_of, lean, place, survey, weigh
from .images import Images
from .planes import plane_above

SLACK = 2.0**-20
"""Added to each corner, as a share of the excess and of the largest value read. It covers the differences' float32."""
LAST_SLACK = 2.0**-18
"""For the move that gives the stored values. Kinks can rise where values fall, so a checker's slightly lower values
may need more, by a share of the largest value read, which a headroom on small values beside it would not cover."""
ROUGH = 0.03
"""Of a cell's mean. A smaller excess is not worth the time that a plane takes."""
LEANING = 0.01
"""Of a cell's mean. A gap that costs less is not worth reading the barrier again, at the corners of a shifted image."""
OVERSHOOT = 2.0
"""How far a corner may rise above the level, as a share of it. A front that is kept below 1 moves a cell a step."""
RAMP = 0.25
"""Of the excess: the range over which one set of values gives way to another."""
SHORT = 0.45
"""In cells. Cells of a draw are joined while their images move by less than this plus the gap, which costs little."""
_CORNERS, _SLOPES = 1 << MOST_AXES, MOST_AXES**2


class Work(NamedTuple):
    """A cell goes by its first node, and a node gets the largest value from its cells.

    With ``masses``, the last axis is integrated out instead: each cell of the others gets a row of ``values``, with
    the sums along that axis for its corners. ``covered`` marks the cells that have been bounded, on all axes.
    If there is a mark for each cell in ``wanted``, the others may be left out, on some branches or on all.
    """

    strides: tuple[int, ...]
    masses: Floats  # [cell, dir]: the weights of a cell's two ends
    values: Floats
    wanted: Bools
    covered: Bools
    pulled: Floats  # the later barrier at the images of one piece's nodes, or −1 until one is needed
    vertices: Floats
    slack: float


@compiled
def pull_back(images: Images, later: Later, work: Work) -> None:
    """``images.cells`` count from the first node of ``work``, and lie in it."""
    inputs, last = len(work.strides), len(work.strides) - 1
    image = Footprint(
        local(np.float64, _SLOPES),
        local(np.float64, MOST_AXES),
        local(np.float64, MOST_AXES),
        local(np.float64, MOST_AXES),
        local(np.float64, MOST_AXES),
        local(np.float64, MOST_LANES),
        local(np.float64, MOST_AXES),
        local(np.float64, MOST_AXES),
        local(np.int64, MOST_AXES),
        local(np.int64, MOST_AXES),
    )
    index, zeros, final = local(np.int64, MOST_AXES), local(np.int64, MOST_AXES), local(np.int64, MOST_AXES)
    strides, own = local(np.int64, MOST_AXES), local(np.float64, _CORNERS)
    for piece in range(len(images.cells)):
        low, high, size, first = images.cells[piece, 0, last], images.cells[piece, 1, last], 1, 0
        run = _run_length(images, piece, high - low, len(work.masses) > 0)
        for x in range(last, -1, -1):
            index[x], zeros[x], strides[x] = 0, 0, size
            final[x] = ((high - low) // run if x == last else images.cells[piece, 1, x] - images.cells[piece, 0, x]) - 1
            size, first = size * (final[x] + 2), first + images.cells[piece, 0, x] * work.strides[x]
        begun, more = False, True
        while more:
            at, cell = 0, first
            for x in range(inputs):
                at, cell = at + index[x] * strides[x], cell + index[x] * work.strides[x]
            if run > 1 or not len(work.wanted) or work.wanted[u(cell)]:
                if not begun:
                    begun = True
                    _begin(images, piece, run, size, image, later, work)
                _locate(images, piece, image, index, later, work.strides)
                _read_corners(image, later, work, at, strides, own)
                _bound_cell(image, later, work, own)
                if len(work.masses):
                    _add(work, cell, low + index[last] * run, run, own)
                else:
                    _raise(work, cell, cell + run, own)
            more = advance(index, zeros, final, work.strides)


@inlined
def _begin(images: Images, piece: int, run: int, nodes: int, image: Footprint, later: Later, work: Work) -> None:
    inputs = len(work.strides)
    for y in range(len(later.shape)):
        for x in range(inputs):
            image.slope[y * inputs + x] = images.slope[piece, y, x] * (run if x == inputs - 1 else 1)
        image.gap[y] = images.gap[piece, y]
    weigh(image, later, work.strides)
    for at in range(nodes):
        work.pulled[u(at)] = -1.0


@inlined
def _read_corners(image: Footprint, later: Later, work: Work, at: int, strides: Local, own: Local) -> None:
    """The later barrier at the corners' affine images. Neighbouring cells share them."""
    for corner in range(1 << len(work.strides)):
        node = u(at + corner_of(strides, corner, work.strides))
        if work.pulled[node] < 0:
            work.pulled[node] = _at_corner(image, later, corner, False, work.strides)
        own[corner] = work.pulled[node]


@inlined
def _at_corner(image: Footprint, later: Later, corner: int, shifted: bool, axes: Axes) -> float:
    point = local(np.float64, MOST_AXES)
    for y in range(len(later.shape)):
        position = image.centre[y] + image.shift[y] if shifted else image.centre[y]
        for x in range(len(axes)):
            position += image.slope[y * len(axes) + x] * ((corner >> x & 1) - 0.5)
        point[y] = position
    return _interpolate(later, point)


@inlined
def _run_length(images: Images, piece: int, count: int, drawn: bool) -> int:
    """Cells along the last axis that are taken as one. Behind a saturated control, a whole line has one image."""
    pace, run, moves = 0.0, 1, False
    for y in range(images.gap.shape[1]):
        slope = abs(images.slope[piece, y, images.slope.shape[2] - 1])
        pace, moves = max(pace, slope / (SHORT + images.gap[piece, y])), moves | (slope != 0)
    while drawn and not count & run and 2 * run * pace <= 1:
        run *= 2
    return run if moves else count


@inlined
def _locate(images: Images, piece: int, image: Footprint, index: Local, later: Later, axes: Axes) -> None:
    for y in range(len(later.shape)):
        position = images.origin[piece, y]
        for x in range(len(axes)):
            position += image.slope[y * len(axes) + x] * (index[x] + 0.5)
        image.centre[y] = position


@inlined
def _interpolate(later: Later, point: Local) -> float:
    outputs, shares, corners, first = len(later.shape), local(np.float64, MOST_AXES), local(np.float64, _CORNERS), 0
    for y in range(outputs):
        position = min(max(point[y], 1.0), later.shape[y] - 1.0)
        node = min(int(position), later.shape[y] - 2)
        first, shares[y] = first + node * later.strides[y], position - node
    for corner in range(1 << outputs):
        corners[corner] = later.values[u(first + corner_of(later.strides, corner, later.shape))]
    for y in range(outputs - 1, -1, -1):
        for corner in range(1 << y):
            corners[corner] = (1 - shares[y]) * corners[corner] + shares[y] * corners[corner + (1 << y)]
    return float(corners[0])


@inlined
def _bound_cell(image: Footprint, later: Later, work: Work, own: Local) -> None:
    """``own`` has the barrier at the corners' affine images, and gets the corners' values."""
    corners, lowest, total = 1 << len(work.strides), np.inf, 0.0
    for corner in range(corners):
        lowest, total = min(lowest, own[corner]), total + own[corner]
    level, sloped, margin = 1.0, 0.0, 0.0
    if lowest < 1 and image.gap[0] < np.inf and place(image, later):
        most = local(np.float32, MOST_LANES)
        top = survey(image, later, most)
        if lean(image, later, most, LEANING * total / corners):
            lowest, total = np.inf, 0.0
            for corner in range(corners):
                own[corner] = _at_corner(image, later, corner, True, work.strides)
                lowest, total = min(lowest, own[corner]), total + own[corner]
        excess = excess_of(image, later, most)
        level, margin, mean = min(top, 1.0), work.slack * (excess + top), total / corners + excess
        if lowest + margin < level:
            for corner in range(corners):
                own[corner] += excess
            if excess > ROUGH * mean:
                _mix_plane(image, later, work, own, excess, mean)
            lowest, highest = np.inf, 0.0
            for corner in range(corners):
                lowest, highest = min(lowest, own[corner]), max(highest, own[corner])
            room, allowed, ramp = level - lowest - margin, OVERSHOOT * level, RAMP * (excess + margin)
            if room >= ramp and highest - level <= allowed:
                sloped = 1.0
            elif room > 0:
                sloped = min(room / ramp, allowed / max(highest - level, allowed))
    rest = (sloped * margin + (1 - sloped) * level) * (1 + 8 * EPS) if sloped else level
    for corner in range(corners):
        own[corner] = sloped * own[corner] + rest


@inlined
def _mix_plane(image: Footprint, later: Later, work: Work, own: Local, excess: float, mean: float) -> None:
    """Where its mean is lower."""
    inputs, slopes, plane = len(work.strides), local(np.float64, MOST_AXES), local(np.float64, _CORNERS)
    middle = plane_above(image, later, work.vertices, slopes)
    for y in range(len(later.shape)):
        middle += abs(slopes[y]) * image.gap[y]
    if middle < mean:
        share, plane[0] = min((mean - middle) / (RAMP * excess), 1.0) * min(excess / (ROUGH * mean) - 1, 1.0), middle
        for x in range(inputs):
            rise = 0.0
            for y in range(len(later.shape)):
                rise += slopes[y] * image.slope[y * inputs + x] / 2
            for corner in range(1 << x):
                plane[corner], plane[corner + (1 << x)] = plane[corner] - rise, plane[corner] + rise
        for corner in range(1 << inputs):
            own[corner] = share * plane[corner] + (1 - share) * own[corner]


@inlined
def _raise(work: Work, cell: int, stop: int, own: Local) -> None:
    while cell < stop:
        for corner in range(1 << len(work.strides)):
            node = u(cell + corner_of(work.strides, corner, work.strides))
            work.values[node] = max(work.values[node], own[corner])
        work.covered[u(cell)] = True
        cell += 1


@inlined
def _add(work: Work, cell: int, first: int, run: int, own: Local) -> None:
    corners, lower, upper, step = 1 << len(work.strides) - 1, 0.0, 0.0, 0
    while step < run:
        before, after = work.masses[u(first + step), 0], work.masses[u(first + step), 1]
        lower, upper = (
            lower + before * (run - step) + after * (run - step - 1),
            upper + before * step + after * (step + 1),
        )
        work.covered[u(cell * len(work.masses) + first + step)] = True
        step += 1
    share = 1 / run
    for corner in range(corners):
        work.values[u(cell * corners + corner)] += (lower * own[corner] + upper * own[corners + corner]) * share
