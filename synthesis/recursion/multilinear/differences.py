"""How much a multilinear barrier bends in each cell, and what that costs along a line."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import uint64 as u
from numpy.typing import NDArray

from nnsbf.bounds.runtime.inlining import MOST_AXES, Axes, Local, inlined
from nnsbf.models.arrays import Floats

from .lanes import WIDTH


class Later(NamedTuple):
    """The later barrier, flattened, and for each of its cells the differences, filled in on first use.

    They are: for each axis the concave kink on the lower face; for each axis the slope, and for each pair of axes the
    mixed difference, both falling and rising. ``peaks`` has the largest value: 0 until it is filled in, and −1 for 0.
    """

    values: Floats
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    limits: Floats  # [dir, y]: an image that passes them leaves the window
    differences: NDArray[np.float32]
    peaks: Floats
    masks: NDArray[np.float32]  # a row for each set of axes, with 0 for their kinks

    @classmethod
    def of(cls, values: Floats, limits: Floats) -> Later:
        dim, lanes = values.ndim, lanes_for(values.ndim)
        masks = (1 - (np.arange(1 << dim)[:, None] >> np.arange(lanes) & 1)).astype(np.float32).ravel()
        differences, peaks = np.empty(values.size * lanes, np.float32), np.zeros(values.size)
        return cls(values.ravel(), values.shape, strides_of(values.shape), limits, differences, peaks, masks)


def lanes_for(dim: int) -> int:
    return -(-dim * (dim + 2) // WIDTH) * WIDTH


MOST_LANES = lanes_for(MOST_AXES)


@inlined
def corner_of(strides: Local, corner: int, axes: Axes) -> int:
    offset = 0
    for axis in range(len(axes)):
        offset += (corner >> axis & 1) * strides[axis]
    return offset


@inlined
def differentiate(later: Later, cell: int, lanes: int) -> None:
    outputs, values, strides, found = len(later.shape), later.values, later.strides, later.differences[cell * lanes :]
    pair, peak = 3 * outputs, 0.0
    for corner in range(1 << outputs):
        peak = max(peak, values[u(cell + corner_of(strides, corner, strides))])
    for slot in range(lanes):
        found[slot] = 0.0
    later.peaks[u(cell)] = peak if peak else -1.0
    if not peak:  # a barrier is never negative, so it has no concave kink at 0
        return
    for y in range(outputs):
        kink = down = up = 0.0
        for corner in range(1 << outputs):
            if not corner >> y & 1:
                place = cell + corner_of(strides, corner, strides)
                rise = values[u(place + strides[y])] - values[u(place)]
                kink = max(kink, values[u(place)] - values[u(place - strides[y])] - rise)
                down, up = max(down, -rise), max(up, rise)
        found[y], found[outputs + 2 * y], found[outputs + 2 * y + 1] = kink, down, up
        for z in range(y + 1, outputs):
            falling = rising = 0.0
            for corner in range(1 << outputs):
                if not (corner >> y | corner >> z) & 1:
                    place = cell + corner_of(strides, corner, strides)
                    far = values[u(place + strides[y] + strides[z])] - values[u(place + strides[z])]
                    mixed = far - (values[u(place + strides[y])] - values[u(place)])
                    falling, rising = max(falling, -mixed), max(rising, mixed)
            found[pair], found[pair + 1] = falling, rising
            pair += 2


@inlined
def any_kinks(a: float) -> float:
    """How far a line that is a long can be above its chord, for a unit kink at every node, wherever it lies."""
    return a / 4 if a < 1 else (a * a + 1) / 8


@inlined
def kinks_within(a: float, low: float, high: float) -> float:
    """The same in a range under 3 wide, for a above 0. A node at the depth d in it is within d of the line's end."""
    total, node = 0.0, np.floor(low)
    for _ in range(3):
        node += 1
        depth = min(max(min(node - low, high - node), 0.0), a / 2)
        total += depth * (a - depth)
    return total * (1 / a)


def strides_of(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
