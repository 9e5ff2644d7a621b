"""How a multilinear function bends in a cell, and how far its kinks lift it above a chord. Lengths are in cells."""

from __future__ import annotations

import numpy as np
from numba import uint64 as u
from numpy.typing import NDArray

from nnsbf.bounds.runtime.inlining import Axes, Local, inlined
from nnsbf.models.arrays import Floats


@inlined
def offset(strides: Local, corner: int, axes: Axes) -> int:
    total = 0
    for axis in range(len(axes)):
        total += (corner >> axis & 1) * strides[axis]
    return total


@inlined
def differentiate(values: Floats, strides: tuple[int, ...], cell: int, row: NDArray[np.float32]) -> float:
    """Fills in the cell's row of differences, and returns its largest value. Kinks are those of its lower faces."""
    outputs, slot, peak = len(strides), 0, 0.0
    for y in range(outputs):
        kink = fall = rise = 0.0
        for corner in range(1 << outputs):
            if not corner >> y & 1:
                node = cell + offset(strides, corner, strides)
                below, here, above = values[u(node - strides[y])], values[u(node)], values[u(node + strides[y])]
                kink, peak = max(kink, (here - below) + (here - above)), max(peak, here, above)
                fall, rise = max(fall, here - above), max(rise, above - here)
        row[slot], row[slot + 1], row[slot + 2] = kink, fall, rise
        slot += 3
        for z in range(y + 1, outputs):
            least = most = 0.0
            for corner in range(1 << outputs):
                if not corner & (1 << y | 1 << z):
                    node = cell + offset(strides, corner, strides)
                    across = values[u(node)] + values[u(node + strides[y] + strides[z])]
                    mixed = across - (values[u(node + strides[y])] + values[u(node + strides[z])])
                    least, most = min(least, mixed), max(most, mixed)
            row[slot], row[slot + 1] = -least, most
            slot += 2
    for spare in range(slot, len(row)):
        row[spare] = 0.0
    return peak


@inlined
def anywhere(length: float) -> float:
    """The weight of the kinks along a line of this length."""
    return length / 4 if length < 1 else (length * length + 1) / 8


@inlined
def between(length: float, low: float, high: float) -> float:
    """The same within a short range: a node at the depth d in it is within d of an end of the line."""
    total, node = 0.0, np.floor(low) + 1
    if not 0 < high - low < 3:
        return anywhere(length)
    for _ in range(3):
        depth, node = min(node - low, high - node, length / 2), node + 1
        total += max(depth, 0.0) * (1 - depth / length)
    return min(total, anywhere(length))
