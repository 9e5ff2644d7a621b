"""The weights with which value iteration takes expectations. A certificate stores them, and its checker tests them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import Floats, Ints

PARTS = 4
"""A convolution reads the value function at this many points in each cell (Lemma 6)."""


class Stencil(NamedTuple):
    """The weights of Lemma 6: a convolution along one axis, with noise s that is measured in cells.

    ``weights[j]`` is at least the hat mass of the point ``s = (first + j) / PARTS``. The *band* runs from the first of
    those points to the last, and ``rest`` is at least the mass off it.

    ``leaving[side]`` is γ for the low or the high end of a window, at each distance from ``−reach`` to ``reach`` cells
    inside that end. The checker confirms it at ``samples`` points in each cell. The result's window is wider by
    ``pads`` cells on each side.
    """

    first: int
    weights: Floats
    rest: float
    leaving: Floats
    samples: int
    pads: tuple[int, int]

    @property
    def reach(self) -> int:
        return self.leaving.shape[1] // 2

    def past_end(self, side: int, distances: Ints) -> Floats:
        return self.leaving[side, np.clip(distances, -self.reach, self.reach) + self.reach]


class Quadrature(NamedTuple):
    """The weights of Lemma 5, for one draw whose range is cut into the rising cells ``ends[cell, dir]``.

    Each cell is cut into ``samples`` parts. With t the share of the way through the cell, and q the power,
    ``weights[cell, n]`` is at least the sum over the parts' ends of hat mass × ``C(q, n) tⁿ (1 − t)^(q − n)``.
    ``outside`` is at least the mass in no cell.
    """

    ends: Floats
    weights: Floats
    outside: float
    samples: int
