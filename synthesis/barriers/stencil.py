"""The weights with which value iteration takes expectations. A certificate stores them, and its checker tests them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import Floats, Ints

PARTS = 4
"""A convolution reads the value function at this many points in each cell (Lemma 6)."""


class Stencil(NamedTuple):
    """A convolution along one axis, for noise s in cells. Its *band* runs from the first weight's point to the last's.

    ``weights[j]`` is at least the mean, over the band, of the hat function at ``s = (first + j) / PARTS``, and ``rest``
    at least the mass off the band. ``leaving[side]`` has a value for each distance from ``−reach`` to ``reach`` cells
    inside the low or the high end of a window. The power of its interpolant is at least the band's mass past that end,
    as ``samples`` points in each cell show. The result's window is wider by ``pads`` cells on each side.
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
    """The cells ``ends[cell, dir]`` of one draw, rising. With t a draw's share of the way through its cell, and q the
    power, ``weights[cell, k]`` is at least the mean of ``C(q, k) tᵏ (1 − t)^(q − k)`` over that cell, as ``samples``
    parts of it show. ``outside`` is at least the mass in no cell."""

    ends: Floats
    weights: Floats
    outside: float
    samples: int
