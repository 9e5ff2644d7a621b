"""Evenly spaced nodes without end, and boxes of them.

A *window* ``[dir, x]`` holds the numbers of the first and the last node on each axis. Cell i lies between the nodes
i and i + 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nnsbf.models.arrays import EPS, TINY, Floats, Ints


@dataclass(frozen=True, eq=False)
class Lattice:
    """In real arithmetic, node i of an axis is at ``low + i (high − low) / counts``, for every whole number i."""

    low: Floats
    high: Floats
    counts: Floats

    @property
    def dim(self) -> int:
        return self.low.size

    @property
    def spacing(self) -> Floats:
        return (self.high - self.low) / self.counts

    def position(self, axis: int, value: float) -> Fraction | float:
        """Exactly, in nodes; an infinity stays as it is."""
        if math.isinf(value):
            return value
        low, high, count = (Fraction(float(part[axis])) for part in (self.low, self.high, self.counts))
        return (Fraction(float(value)) - low) * count / (high - low)

    def points(self, nodes: Ints | Floats) -> Floats:
        """``[..., x]``, to within rounding."""
        return np.asarray(self.low + nodes / self.counts * (self.high - self.low))

    def boxes(self, windows: Ints) -> Floats:
        """``[..., dir, x]``, rounded outward; exactly at ``low`` and ``high``, where a function's domain may end."""
        points = self.points(windows)
        points = points + [[-1.0], [1.0]] * (4 * EPS * (np.abs(points) + np.abs(self.low)) + TINY)
        return np.where(windows == 0, self.low, np.where(windows == self.counts, self.high, points))


def shape_of(window: Ints) -> tuple[int, ...]:
    """The window's number of nodes on each axis."""
    return tuple((window[1] - window[0] + 1).tolist())


def part_of(window: Ints, whole: Ints) -> tuple[slice, ...]:
    """Where a window's nodes are in an array on a larger one."""
    return tuple(map(slice, (window[0] - whole[0]).tolist(), (window[1] - whole[0] + 1).tolist()))


def halves(windows: Ints, axes: Ints) -> Ints:
    """Cuts each window in two along its axis. Returns all the lower halves, then all the upper halves."""
    lower, upper, each = windows.copy(), windows.copy(), np.arange(len(windows))
    lower[each, 1, axes] = upper[each, 0, axes] = windows[each, :, axes].sum(axis=1) // 2
    return np.concatenate([lower, upper])


def grown_by(windows: Ints, below: int, above: int) -> Ints:
    """The windows with ``below`` more nodes at the low end of each axis, and ``above`` more at the high end."""
    return windows + np.array([[-below], [above]], dtype=np.int64)
