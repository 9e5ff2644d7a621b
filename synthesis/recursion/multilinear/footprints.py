"""Where a cell's image lies among the later barrier's cells, and how far the barrier bends above a chord there.

Positions are in nodes of the later array. Shapes are passed as tuples, so that loops over axes are unrolled, and
indices are unsigned, which spares numba's test for a negative one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64 as u

from nnsbf.bounds.runtime.inlining import Axes, Local, inlined, local

from .differences import MOST_LANES, Later, any_kinks, differentiate, kinks_within
from .lanes import WIDTH, raise_lanes

_MOST_LEAN = 63 / 64  # of the best shift. What is left of the gap's margin covers the rounding of the positions.


class Footprint(NamedTuple):
    """Each has an entry for each output. All the cells of a piece share them, but for the last four."""

    slope: Local  # [y, x]
    gap: Local
    half_width: Local  # of the affine image
    steepest: Local  # the longest line in it
    others: Local  # what kinks weigh along the other lines
    weights: Local  # of each mixed difference, in the excess
    centre: Local
    shift: Local  # of the affine image, uphill within the gap
    first: Local  # the later cells that meet the box around the image
    final: Local


@inlined
def weigh(image: Footprint, later: Later, axes: Axes) -> None:
    """From the slopes and the gap."""
    inputs, outputs = len(axes), len(later.shape)
    pair = 3 * outputs
    for y in range(outputs):
        half = steepest = others = 0.0
        for x in range(inputs):
            a = abs(image.slope[y * inputs + x])
            half, steepest, others = half + a / 2, max(steepest, a), others + any_kinks(min(steepest, a))
        image.half_width[y], image.steepest[y], image.others[y] = half, steepest, others
        for z in range(y + 1, outputs):
            alike = opposed = 0.0
            for x in range(inputs):
                product = image.slope[y * inputs + x] * image.slope[z * inputs + x] / 4
                alike, opposed = alike + max(product, 0.0), opposed + max(-product, 0.0)
            image.weights[pair], image.weights[pair + 1] = alike, opposed
            pair += 2


@inlined
def place(image: Footprint, later: Later) -> bool:
    """From the centre. Returns whether the image stays in the window."""
    stays = True
    for y in range(len(later.shape)):
        radius, end = image.half_width[y] + image.gap[y], later.shape[y] - 2.0
        low, high = image.centre[y] - radius, image.centre[y] + radius
        image.first[y], image.final[y] = int(min(max(low, 1.0), end)), int(min(max(high, 1.0), end))
        stays &= (later.limits[0, y] <= low) & (high <= later.limits[1, y])
    return stays


@inlined
def survey(image: Footprint, later: Later, most: Local) -> float:
    """The largest value around the image. Fills in the largest of each difference there."""
    outputs, last = len(later.shape), len(later.shape) - 1
    lanes, index, top = -(-outputs * (outputs + 2) // WIDTH) * WIDTH, local(np.int64, MOST_LANES), 0.0
    for lane in range(lanes):
        most[lane] = 0.0
    for y in range(outputs):
        index[y] = image.first[y]
    more = True
    while more:
        line = outer = 0  # a bit for each axis on which a cell's lower face is outside the box
        for y in range(last):
            line, outer = line + index[y] * later.strides[y], outer + ((index[y] == image.first[y]) << y)
        mask = (outer + (1 << last)) * lanes
        for cell in range(line + image.first[last], line + image.final[last] + 1):
            if not later.peaks[u(cell)]:
                differentiate(later, cell, lanes)
            top = max(top, later.peaks[u(cell)])
            for lane in range(0, lanes, WIDTH):
                raise_lanes(most, lane, later.differences, cell * lanes + lane, later.masks, mask + lane)
            mask = outer * lanes
        more = advance(index, image.first, image.final, later.shape[1:])
    return top


@inlined
def lean(image: Footprint, later: Later, most: Local, tolerated: float) -> bool:
    """Shifts the affine image uphill, if the gap would cost more than is ``tolerated``. Returns whether it did.

    The barrier's own slope then pays for the gap, and not the steepest one around, which in a tail is many times that.
    """
    outputs, cost = len(later.shape), 0.0
    for y in range(outputs):
        cost += image.gap[y] * max(most[outputs + 2 * y], most[outputs + 2 * y + 1])
    share = _MOST_LEAN * (0.0 if cost <= tolerated else 1.0 if cost >= 2 * tolerated else cost / tolerated - 1)
    for y in range(outputs):
        down, up = np.float64(most[outputs + 2 * y]), np.float64(most[outputs + 2 * y + 1])
        image.shift[y] = share * image.gap[y] * ((up - down) / (up + down + 1e-300)) if share else 0.0
    return share > 0


@inlined
def excess_of(image: Footprint, later: Later, most: Local) -> float:
    """Of the barrier at the image, over the interpolant of its values at the shifted corners."""
    outputs, excess = len(later.shape), 0.0
    for y in range(outputs):
        gap, shift = image.gap[y], image.shift[y]
        excess += max((gap + shift) * most[outputs + 2 * y], (gap - shift) * most[outputs + 2 * y + 1])
        if most[y]:
            centre, half, steepest = image.centre[y] + shift, image.half_width[y], image.steepest[y]
            main = any_kinks(steepest)
            if 1e-100 < half < 1.5:
                main = min(main, kinks_within(steepest, centre - half, centre + half))
            excess += (main + image.others[y]) * most[y]
    for slot in range(3 * outputs, outputs * (outputs + 2)):
        excess += image.weights[slot] * most[slot]
    return excess


@inlined
def advance(index: Local, first: Local, final: Local, axes: Axes) -> bool:
    """To the next index on as many of the first axes, in C order. Returns whether there is one."""
    for axis in range(len(axes) - 1, -1, -1):
        if index[axis] < final[axis]:
            index[axis] += 1
            return True
        index[axis] = first[axis]
    return False
