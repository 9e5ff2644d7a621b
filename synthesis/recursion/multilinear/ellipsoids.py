"""The part of a window that paths visit. With several states that is a small share, and the rest is given up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.bounds.partition.lattice import shape_of
from nnsbf.models.arrays import Bools, Floats, Ints

_TRIALS = 512  # points, to tell what share of a window is inside


class Ellipsoid(NamedTuple):
    """In nodes: the points t with ``|rows · (t − centre)| ≤ 1``."""

    centre: Floats
    rows: Floats

    @classmethod
    def around(cls, positions: Floats, blur: float, pad: float, widening: float) -> Ellipsoid:
        """It holds the positions. Each half axis r then becomes ``widening · (√(r² + blur) + pad)``."""
        centre = positions.mean(axis=0)
        variances, axes = np.linalg.eigh(np.cov(positions.T, bias=True) + np.eye(centre.size))
        radius = np.square((positions - centre) @ axes / np.sqrt(variances)).sum(axis=1).max()
        return cls(centre, (axes / (widening * (np.sqrt(radius * variances + blur) + pad))).T)

    def holds(self, window: Ints) -> Bools:
        """Whether it holds the middle of the cell that starts at each node of the window."""
        ranges = (np.arange(low, high + 1) + 0.5 - own for (low, high), own in zip(window.T, self.centre, strict=True))
        offsets, total = np.ix_(*ranges), np.zeros(shape_of(window))
        for row in self.rows:
            total += np.square(sum(weight * offset for weight, offset in zip(row, offsets, strict=True)))
        return total <= 1

    def share_of(self, window: Ints) -> float:
        points = np.random.default_rng(0).uniform(window[0], window[1], (_TRIALS, window.shape[1]))
        return float((np.square((points - self.centre) @ self.rows.T).sum(axis=1) <= 1).mean())
