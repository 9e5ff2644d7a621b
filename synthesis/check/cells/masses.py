"""Where the noise on one axis takes a mean that is only known to lie in a range.

Upper bounds are of closed intervals and lower ones of open intervals, so they hold whichever cell a state on a face
is counted in.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.noise.laws import Discrete, Interval, Laplace, Law, Normal, Triangular, TruncatedNormal, Uniform
from nnsbf.models.noise.noise import Noise

from .. import enclosures, laws
from ..enclosures import EPS, TINY
from ..failure import CheckFailed

_NORMAL_REACH, _LAPLACE_REACH = 7.7, 31.9
"""In σ and in scales: each leaves a tail of 7e-15. What lands beyond counts as unsafe, so any choice is sound.

These hold every entry that stage 2 keeps and lie within its band, so our rows are never the looser ones.
"""
_SLACK = 4 * EPS  # a window's end is rounded at most six times, by half of EPS
_PAD = 16 * _SLACK  # keeps the slack of a bounded law inside its band


@dataclass(frozen=True)
class NormalAxis:
    """One axis of plain noise, which is normal with mean 0."""

    std: float

    def reach(self, size: float) -> tuple[float, float]:
        return -_NORMAL_REACH * self.std, _NORMAL_REACH * self.std

    def masses(self, edges: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        lower, upper = enclosures.mass_range(edges, least, most, self.std)
        return lower, np.maximum(upper, TINY)

    def outside(self, low: Floats, high: Floats, least: Floats, most: Floats) -> Floats:
        return np.maximum(*(enclosures.outside(low, high, mean, self.std) for mean in (least, most)))


@dataclass(frozen=True)
class LawAxis:
    """``shift + w``. An upper bound is 0 only where the mass is."""

    law: Law
    shift: float

    def reach(self, size: float) -> tuple[float, float]:
        """``size`` is that of the grid's edges."""
        law, (low, high) = self.law, laws.support(self.law)
        if isinstance(law, Normal) and math.isinf(high):
            low, high = law.mean - _NORMAL_REACH * law.std, law.mean + _NORMAL_REACH * law.std
        elif isinstance(law, Laplace):
            low, high = -_LAPLACE_REACH * law.scale, _LAPLACE_REACH * law.scale
        pad = _PAD * (size + max(-low, high) + abs(self.shift))
        return low + self.shift - pad, high + self.shift + pad

    def masses(self, edges: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        """Bounds on the mass of each interval along the last axis: a difference of tails, on the sharper side."""
        lower, upper, law = np.ones(()), np.zeros(()), self.law
        for a, b, slack in self._windows(edges[..., :-1], edges[..., 1:], least, most):
            from_right = laws.tail(law, a - slack)[1] - laws.tail(law, b + slack)[0]
            from_left = laws.lower_tail(law, b + slack)[1] - laws.lower_tail(law, a - slack)[0]
            upper = np.maximum(upper, np.minimum(from_right, from_left))
            from_right = laws.tail(law, a + slack)[0] - laws.tail(law, b - slack)[1]
            from_left = laws.lower_tail(law, b - slack)[0] - laws.lower_tail(law, a + slack)[1]
            lower = np.minimum(lower, np.maximum(from_right, from_left))
        return np.fmax(lower * (1 - EPS), 0.0), np.fmin(upper * (1 + EPS), 1.0)

    def outside(self, low: Floats, high: Floats, least: Floats, most: Floats) -> Floats:
        """At least the mass outside the open interval."""
        upper = np.zeros(())
        for a, b, slack in self._windows(low, high, least, most):
            upper = np.maximum(upper, laws.lower_tail(self.law, a + slack)[1] + laws.tail(self.law, b - slack)[1])
        return np.asarray(np.fmin(upper * (1 + EPS), 1.0))

    def _windows(
        self, low: Floats, high: Floats, least: Floats, most: Floats
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Ranges ``[a, b]`` of w, each end to within a slack, among which the interval's extreme masses are."""
        leftmost = low - np.nextafter(most + self.shift, np.inf)
        rightmost = low - np.nextafter(least + self.shift, -np.inf)
        for place in self._places(leftmost, rightmost, high - low):
            a = np.minimum(np.maximum(place, leftmost), rightmost)
            yield a, a + (high - low), _SLACK * (np.abs(a) + (high - low)) + TINY

    def _places(self, leftmost: Floats, rightmost: Floats, width: Floats) -> Iterator[Floats]:
        """The mass of ``[a, a + width]`` falls only as a leaves an atom, and that of the open one as a reaches it.

        With a log-concave density, it rises to one peak and then falls. The peak is the window around the mode,
        pushed into the support. Whether a window can hold an adversary's choice behaves in the same way.
        """
        yield from (leftmost, rightmost)
        law, (low, high) = self.law, laws.support(self.law)
        if isinstance(law, Discrete):
            atoms = np.unique(np.array(law.values)[np.array(law.probabilities) > 0])
            index = np.searchsorted(atoms, leftmost)
            while ((index < atoms.size) & ((atom := atoms.take(index, mode="clip")) <= rightmost)).any():
                yield atom
                index = index + 1
        elif isinstance(law, Uniform | Triangular | Interval):
            yield (low + high - width) / 2
        elif isinstance(law, Normal | Laplace | TruncatedNormal):
            mode = law.mean if isinstance(law, Normal) else 0.0
            yield np.maximum(np.minimum(mode - width / 2, high - width), low)
        else:
            raise CheckFailed(f"the checker does not know where the masses of {law} peak")


Axis = NormalAxis | LawAxis


def axes_of(noise: Noise) -> list[Axis]:
    """The noise on each axis. It must be added to each state independently."""
    pairs = zip(noise.laws, noise.mean.tolist(), strict=True)
    return [NormalAxis(law.std) if noise.is_plain and isinstance(law, Normal) else LawAxis(law, m) for law, m in pairs]
