"""The hot loop: for each cell and piece, corner values whose interpolant lies above the later barrier at the image.

Three sets of values do so: the later barrier at the corners' affine images, shifted within the gap, plus the excess; a
plane above the box around the image, plus its slopes times the gap; and the level, which is the largest value there
or 1. So does any mixture. How it is chosen is no part of the proof.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64 as u

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.inlining import MOST_AXES, Local, inlined, local
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.synthesis.check.enclosures import EPS

from .bends import anywhere, offset
from .reading import CORNERS, ROW, Reach, Source, choose_shifts, excess_over, following, largest, plane, stays, value_at

_SLACK = 2.0**-20  # of the excess and of the largest value: it covers all rounding here, and the differences' float32
_LEANING, _ROUGH, _OVERSHOOT, _RAMP = 0.01, 0.03, 2.0, 0.25  # the format's rule for the mixture
_SHORT = 0.45  # the format's too: with the gap, how far the image may move along a run of a draw's cells
_CLEAR = 1e-9  # a range of shares this wide leaves room for rounding
_SLOPES = MOST_AXES**2


class Branches(NamedTuple):
    """In nodes: on a piece's ``cells``, one branch takes the point t to within ``gap`` of ``origin + slope · t``.

    numba tells named tuples apart by their names and fields, so each call would be slow if the engine had the same.
    """

    cells: Ints  # [piece, dir, x]
    origin: Floats  # [piece, y]
    slope: Floats  # [piece, y, x]
    gap: Floats  # [piece, y], and infinite for a piece that bounds nothing


class Tile(NamedTuple):
    """Flattened arrays on its nodes. A cell goes by its first node.

    With ``masses`` for the two ends of each cell on the last axis, ``needed`` has instead, for each line along that
    axis, the weighted sum for each corner on the other axes.
    """

    strides: tuple[int, ...]
    first: tuple[int, ...]
    wanted: Bools  # the cells that need a bound
    ceiling: Floats  # the stored values, or none
    masses: Floats
    covered: Bools
    needed: Floats
    pulled: Floats  # work space for the nodes of one piece


@compiled
def lift(images: Branches, source: Source, tile: Tile) -> None:
    """Raises ``tile.needed`` for each piece. The pieces' cells lie in the tile."""
    inputs, outputs, last = len(tile.strides), len(source.shape), len(tile.strides) - 1
    reach = Reach(
        local(np.float64, MOST_AXES),
        local(np.float64, MOST_AXES),
        local(np.float64, MOST_AXES),
        local(np.float64, MOST_AXES),
        local(np.float64, MOST_AXES),
        local(np.float64, MOST_AXES),
        local(np.float64, MOST_AXES),
        local(np.float64, ROW),
        local(np.int64, MOST_AXES),
        local(np.int64, MOST_AXES),
    )
    index, counts, steps = local(np.int64, MOST_AXES), local(np.int64, MOST_AXES), local(np.int64, MOST_AXES)
    origin, slope, corners = local(np.float64, MOST_AXES), local(np.float64, _SLOPES), local(np.float64, CORNERS)
    for piece in range(len(images.cells)):
        low, high = images.cells[piece, 0], images.cells[piece, 1]
        run, nodes = _run(images, piece, high[last] - low[last], tile), 1
        _weigh(images, piece, run, slope, reach, tile, source)
        for y in range(outputs):
            origin[y] = images.origin[piece, y]
            for x in range(inputs):
                origin[y] += images.slope[piece, y, x] * low[x]
        for x in range(last, -1, -1):
            index[x], counts[x], steps[x] = 0, (high[x] - low[x]) // (run if x == last else 1) + 1, nodes
            nodes *= counts[x]
        for node in range(nodes):
            _centre(origin, slope, index, 0.0, reach, tile, source)
            tile.pulled[u(node)] = value_at(source, reach.centres)
            following(index, counts, tile.strides)
        for x in range(inputs):
            counts[x] -= 1
        more = True
        while more:
            cell, node = index[last] * (run - 1), 0
            for x in range(inputs):
                cell, node = cell + (low[x] + index[x] - tile.first[x]) * tile.strides[x], node + index[x] * steps[x]
            if run > 1 or tile.wanted[u(cell)]:
                for corner in range(1 << inputs):
                    corners[corner] = tile.pulled[u(node + offset(steps, corner, tile.strides))]
                _centre(origin, slope, index, 0.5, reach, tile, source)
                _mix(source, tile, cell, slope, reach, corners)
                _keep(tile, cell, run, low[last] + index[last] * run - tile.first[last], corners)
            more = following(index, counts, tile.strides)


@inlined
def _run(images: Branches, piece: int, cells: int, tile: Tile) -> int:
    """So many cells on the last axis count as one: a divisor of ``cells``. Without masses they must share an image."""
    last, still, longest = len(tile.strides) - 1, True, np.inf
    for y in range(images.gap.shape[1]):
        if images.slope[piece, y, last] != 0:
            still, longest = False, min(longest, (_SHORT + images.gap[piece, y]) / abs(images.slope[piece, y, last]))
    if still or not len(tile.masses):
        return cells if still and not len(tile.ceiling) else 1
    run = cells & -cells
    while run > max(longest, 1.0):
        run //= 2
    return run


@inlined
def _weigh(images: Branches, piece: int, run: int, slope: Local, reach: Reach, tile: Tile, source: Source) -> None:
    inputs, outputs, weights, slot = len(tile.strides), len(source.shape), reach.weights, 0
    for y in range(outputs):
        for x in range(inputs):
            slope[y * inputs + x] = images.slope[piece, y, x] * (run if x == inputs - 1 else 1)
    for y in range(outputs):
        width = longest = others = 0.0
        for x in range(inputs):
            length = abs(slope[y * inputs + x])
            width, longest, others = width + length, max(longest, length), others + anywhere(min(longest, length))
        reach.halves[y], reach.radii[y] = width / 2, width / 2 + images.gap[piece, y]
        reach.longest[y], reach.others[y] = longest, others
        reach.gaps[y], slot = images.gap[piece, y], slot + 3
        for z in range(y + 1, outputs):
            weights[slot] = weights[slot + 1] = 0.0
            for x in range(inputs):
                product = slope[y * inputs + x] * slope[z * inputs + x] / 4
                weights[slot], weights[slot + 1] = (
                    weights[slot] + max(product, 0.0),
                    weights[slot + 1] - min(product, 0.0),
                )
            slot += 2


@inlined
def _centre(origin: Local, slope: Local, index: Local, shift: float, reach: Reach, tile: Tile, source: Source) -> None:
    for y in range(len(source.shape)):
        position = origin[y]
        for x in range(len(tile.strides)):
            position += slope[y * len(tile.strides) + x] * (index[x] + shift)
        reach.centres[y] = position


@inlined
def _mix(source: Source, tile: Tile, cell: int, slope: Local, reach: Reach, corners: Local) -> None:
    """``corners`` has the later barrier at their affine images, and gets their values."""
    count, least, total, level, sloped = 1 << len(tile.strides), np.inf, 0.0, 1.0, 0.0
    for corner in range(count):
        least, total = min(least, corners[corner]), total + corners[corner]
    if least < 1 and reach.radii[0] < np.inf and stays(source, reach):
        most = local(np.float32, ROW)
        peak = largest(source, reach, most)
        if choose_shifts(source, reach, most, _LEANING * total / count):
            least = _shifted(source, tile, slope, reach, corners)
        excess = excess_over(source, reach, most)
        level, margin, mean = min(peak, 1.0), _SLACK * (excess + peak), excess
        if least + margin < level:
            for corner in range(count):
                mean, corners[corner] = mean + corners[corner] / count, corners[corner] + (excess + margin)
            sloped, fits = _fitting(tile, cell, corners, level) if len(tile.ceiling) else (0.0, False)
            if not fits and excess > _ROUGH * mean:
                _with_plane(source, slope, reach, corners, tile, mean, excess, margin)
                sloped = _fitting(tile, cell, corners, level)[0] if len(tile.ceiling) else 0.0
            if not len(tile.ceiling):
                sloped = _by_rule(tile, corners, level, excess, margin)
    # The margin covers the rounding of the sloped values' share, and the factor that of the rest.
    sloped = min(sloped, 1.0) if sloped > 0 else 0.0
    for corner in range(count):
        corners[corner] = sloped * corners[corner] + (1 - sloped) * level * (1 + 8 * EPS) if sloped else level


@inlined
def _shifted(source: Source, tile: Tile, slope: Local, reach: Reach, corners: Local) -> float:
    """Reads the corners again, with the shifts. Returns the least value."""
    inputs, point, least = len(tile.strides), local(np.float64, MOST_AXES), np.inf
    for corner in range(1 << inputs):
        for y in range(len(source.shape)):
            away = reach.shifts[y]
            for x in range(inputs):
                away += ((corner >> x & 1) - 0.5) * slope[y * inputs + x]
            point[y] = reach.centres[y] + away
        corners[corner] = value_at(source, point)
        least = min(least, corners[corner])
    return least


@inlined
def _with_plane(
    source: Source, slope: Local, reach: Reach, corners: Local, tile: Tile, mean: float, excess: float, margin: float
) -> None:
    outputs, slopes, rises = len(source.shape), local(np.float64, MOST_AXES), local(np.float64, MOST_AXES)
    inputs, middle = len(tile.strides), plane(source, reach, slopes)
    for y in range(outputs):
        middle += abs(slopes[y]) * reach.gaps[y]
    share = min((mean - middle) / (_RAMP * excess), 1.0) * min(excess / (_ROUGH * mean) - 1, 1.0)
    if share > 0:
        for x in range(inputs):
            rises[x] = 0.0
            for y in range(outputs):
                rises[x] += slopes[y] * slope[y * inputs + x]
        for corner in range(1 << inputs):
            value = middle + margin
            for x in range(inputs):
                value += ((corner >> x & 1) - 0.5) * rises[x]
            corners[corner] = share * value + (1 - share) * corners[corner]


@inlined
def _fitting(tile: Tile, cell: int, corners: Local, level: float) -> tuple[float, bool]:
    """A share of the sloped values that keeps every corner under the ceiling, and whether it surely does."""
    sloped = flat = True
    for corner in range(1 << len(tile.strides)):
        ceiling = tile.ceiling[u(cell + offset(tile.strides, corner, tile.strides))]
        sloped, flat = sloped & (corners[corner] <= ceiling), flat & (level <= ceiling)
    if sloped or flat:
        return 1.0 if sloped else 0.0, True
    least, most = 0.0, 1.0
    for corner in range(1 << len(tile.strides)):
        rise = corners[corner] - level
        room = tile.ceiling[u(cell + offset(tile.strides, corner, tile.strides))] - level
        if rise > 0:
            most = min(most, room / rise)
        elif rise < 0:
            least = max(least, room / rise)
        elif room < 0:
            least = 1.0
    return (least + most) / 2, most - least > _CLEAR


@inlined
def _by_rule(tile: Tile, corners: Local, level: float, excess: float, margin: float) -> float:
    """As sloped as can be while one corner is below the level, and none is far above it."""
    least, most, allowed = np.inf, 0.0, _OVERSHOOT * level
    for corner in range(1 << len(tile.strides)):
        least, most = min(least, corners[corner]), max(most, corners[corner])
    return min((level - least) / (_RAMP * (excess + margin)), allowed / max(most - margin - level, allowed))


@inlined
def _keep(tile: Tile, first: int, run: int, along: int, corners: Local) -> None:
    """For a run of cells that starts at the place ``along`` on the last axis."""
    inputs, half, lower, upper, k = len(tile.strides), 1 << len(tile.strides) - 1, 0.0, 0.0, 0
    while k < run:
        tile.covered[u(first + k)] = True
        if len(tile.masses):
            for end in range(2):  # each end of a cell is a mixture of the run's two ends
                mass = tile.masses[u(along + k), end]
                lower, upper = lower + mass * (run - k - end), upper + mass * (k + end)
        else:
            for corner in range(1 << inputs):
                node = u(first + k + offset(tile.strides, corner, tile.strides))
                tile.needed[node] = max(tile.needed[node], corners[corner])
        k += 1
    if len(tile.masses):
        line = u(first) // u(len(tile.masses) + 1) * u(half)
        lower, upper = lower / run, upper / run
        for corner in range(half):
            tile.needed[line + u(corner)] += lower * corners[corner] + upper * corners[half + corner]
