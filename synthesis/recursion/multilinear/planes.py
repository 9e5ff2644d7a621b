"""A plane that lies above the later barrier on the box around an image. At a front it is far closer than kinks tell.

The lattice cuts the box into parts, on each of which the barrier less a plane is multilinear. So that is largest at
one of the parts' *vertices*.
"""

from __future__ import annotations

import numpy as np
from numba import uint64 as u

from nnsbf.bounds.runtime.inlining import MOST_AXES, Local, inlined, local
from nnsbf.models.arrays import Floats

from .differences import Later
from .footprints import Footprint, advance


@inlined
def plane_above(image: Footprint, later: Later, values: Floats, slopes: Local) -> float:
    """Returns its value at the centre, and fills in its slopes, which are the mean slopes of the box's edges."""
    dim, counts = len(later.shape), local(np.int64, MOST_AXES)
    for y in range(dim):
        slopes[y], counts[y] = 0.0, image.final[y] - image.first[y] + 2
    _read_vertices(image, later, counts, values)
    for corner in range(1 << dim):
        at = 0
        for y in range(dim):
            at = at * counts[y] + (corner >> y & 1) * (counts[y] - 1)
        for y in range(dim):
            slopes[y] += values[u(at)] if corner >> y & 1 else -values[u(at)]
    for y in range(dim):
        radius, size = image.half_width[y] + image.gap[y], 1
        for z in range(y + 1, dim):
            size *= counts[z]
        slope = slopes[y] = slopes[y] / (radius * (1 << dim))
        for at in range(size):
            most = max(values[u(at)] + slope * radius, values[u(at + (counts[y] - 1) * size)] - slope * radius)
            node = 1
            while node < counts[y] - 1:
                most = max(most, values[u(at + node * size)] - slope * (image.first[y] + node - image.centre[y]))
                node += 1
            values[u(at)] = most
    return float(values[0])


@inlined
def _read_vertices(image: Footprint, later: Later, counts: Local, values: Floats) -> None:
    """In C order. Past the ends of the array the barrier is flat, as it is in the cells there."""
    dim, last, size = len(later.shape), len(later.shape) - 1, 0
    index, ends = local(np.int64, MOST_AXES), local(np.int64, MOST_AXES)
    below, above = local(np.float64, MOST_AXES), local(np.float64, MOST_AXES)
    for y in range(dim):
        radius, index[y], ends[y] = image.half_width[y] + image.gap[y], image.first[y], image.final[y] + 1
        below[y] = min(max(image.centre[y] - radius - image.first[y], 0.0), 1.0)
        above[y] = min(max(image.centre[y] + radius - image.final[y], 0.0), 1.0)
    nodes, inner, more = later.values, counts[last] - 2, True
    while more:
        at = image.first[last]
        for y in range(last):
            at += index[y] * later.strides[y]
        values[u(size)] = (1 - below[last]) * nodes[u(at)] + below[last] * nodes[u(at + 1)]
        for node in range(1, inner + 1):
            values[u(size + node)] = nodes[u(at + node)]
        at, size = at + inner, size + inner + 2
        values[u(size - 1)] = (1 - above[last]) * nodes[u(at)] + above[last] * nodes[u(at + 1)]
        more = advance(index, image.first, ends, later.shape[1:])
    step = counts[last]
    for y in range(last - 1, -1, -1):
        across, at, left = step * (counts[y] - 1), 0, step
        while at < size:
            low = (1 - below[y]) * values[u(at)] + below[y] * values[u(at + step)]
            values[u(at + across)] = (1 - above[y]) * values[u(at + across - step)] + above[y] * values[u(at + across)]
            values[u(at)] = low
            at, left = (at + 1, left - 1) if left > 1 else (at + 1 + across, step)
        step += across
