"""The cells near a cloud of points."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.models.arrays import Bools, Floats, Ints

from .sets import without_rim
from .settings import SETTINGS

_MOST_BINS = 1 << 22
_MOST_RADIUS = 24  # of the margin, in bins


class Neighbourhood:
    """Square bins of cells: those that hold a point, those in line between two such, and a margin around them.

    Bins are so large that most points share theirs and many bins hold several, so that few holes remain. ``limits`` is
    the widest window allowed. The ``margin`` has a number of cells for each axis.
    """

    def __init__(self, points: Floats, lattice: Lattice, limits: Ints, margin: Floats) -> None:
        places = np.floor((points[np.isfinite(points).all(axis=1)] - lattice.low) / lattice.spacing)
        places = places.clip(limits[0], limits[1] - 1).astype(np.int64) if len(places) else limits[:1].clip(0)
        self.size, ends = 2, np.stack([places.min(axis=0), places.max(axis=0)])
        while True:
            first, last = ends // self.size
            radii = margin / self.size
            if (last - first + 1 + 2 * radii).prod() <= _MOST_BINS and radii.max() <= _MOST_RADIUS:
                bins = np.zeros(last - first + 1, bool)
                numbers = np.ravel_multi_index(tuple((places // self.size - first).T), bins.shape)
                held, counts = np.unique(numbers, return_counts=True)
                bins.ravel()[held] = True
                shared = held.size <= len(places) / 2 and (counts == 1).mean() <= SETTINGS.lonely_bins
                if shared or held.size <= 1 << lattice.dim:
                    break
            self.size *= 2
        for axis in range(lattice.dim):
            lines = np.moveaxis(bins, axis, 0)
            after, before = lines.copy(), lines.copy()
            for _ in range(SETTINGS.widest_hole):
                after[1:] |= after[:-1]
                before[:-1] |= before[1:]
            lines[:] = after & before
        radii = np.maximum(margin / self.size, 1.0) + 0.25
        rounds = np.floor(radii).astype(np.int64)
        self._first, self._bins = first - rounds, _dilated(np.pad(bins, np.c_[rounds, rounds]), radii)
        self.window = (np.stack([self._first, self._first + self._bins.shape]) * self.size).clip(*limits)

    def fill(self) -> None:
        """Takes in all cells of its window. This comes before any other use."""
        self._bins[...] = True

    @cached_property
    def count(self) -> float:
        """Its number of cells."""
        total = self._bins.astype(np.float32)
        for axis, first in enumerate(self._first):
            edges = ((first + np.arange(len(total) + 1)) * self.size).clip(*self.window[:, axis])
            total = np.tensordot(np.diff(edges).astype(np.float32), total, 1)
        return float(total)

    def cells(self) -> Bools:
        """As a mask on its window."""
        cells = self._bins
        for axis in reversed(range(cells.ndim)):
            own = np.arange(self.window[0, axis], self.window[1, axis] + 1) // self.size - self._first[axis]
            cells = cells.take(np.minimum(own, cells.shape[axis] - 1), axis)
        return without_rim(np.ascontiguousarray(cells))


def _dilated(bins: Bools, radii: Floats) -> Bools:
    """By an ellipsoid. The squared distance to the nearest bin is found one axis after another, in hundredths."""
    squares = np.where(bins, np.uint8(0), np.uint8(101)).ravel()
    for stride, radius in zip(bins.strides, radii.tolist(), strict=True):
        before = squares.copy()
        for step in range(1, int(radius) + 1):
            shift, farther = step * stride, before + np.uint8(100 * (step / radius) ** 2)
            np.minimum(squares[shift:], farther[:-shift], out=squares[shift:])
            np.minimum(squares[:-shift], farther[shift:], out=squares[:-shift])
    return (squares <= 100).reshape(bins.shape)


def blocks_of(window: Ints, cells: Bools, size: int) -> Ints:
    """``[block, x]``: the numbers of the square blocks of this size that hold a marked cell."""
    for axis, (first, last) in enumerate(window.T.tolist()):
        cuts = np.arange(first // size * size, last + 1, size).clip(first) - first
        cells = np.logical_or.reduceat(cells, cuts, axis)
    return np.asarray(np.argwhere(cells) + window[0] // size)
