"""The masses that stage 2 multiplies, for any independent laws on the axes.

An upper bound is of a closed interval, and a lower bound of an open one, so both hold whichever cell a state on a
face is counted in. As the mean moves, an interval is a window that slides over the law. Its mass is extreme only at
the ends of its way, or at the law's `_stops`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nnsbf.models.arrays import EPS, TINY, Floats
from nnsbf.models.noise.laws import Discrete, Law
from nnsbf.models.noise.noise import Noise
from nnsbf.models.noise.normal import Enclosure

_SLACK = 32 * EPS  # of a window's ends: a few roundings, and room for those of a checker
_HEADROOM = 1e-12  # of a tail, so that a checker's own enclosure lies within ours
_PAD = 16 * _SLACK  # of a band, so that no slack carries mass out of it


@dataclass(frozen=True, eq=False)
class LawAxes:
    """What `GaussianAxes` is for plain noise."""

    laws: tuple[Law, ...]
    mean: Floats

    @classmethod
    def of(cls, noise: Noise) -> LawAxes:
        return cls(noise.laws, noise.mean)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([law.support for law in self.laws]).all())

    def reach(self, tail: float, size: Floats) -> tuple[Floats, Floats]:
        """For each axis, a range that the noise leaves with at most this mass, from states of at most this size."""
        ends = np.array([law.reach(tail / 2) for law in self.laws]).T
        pad = _PAD * (size + np.abs(ends).max(axis=0) + np.abs(self.mean))
        return ends[0] + self.mean - pad, ends[1] + self.mean + pad

    def mass_range(self, axis: int, edges: Floats, least: Floats, most: Floats) -> Enclosure:
        """``P(edges[j] ≤ y + w ≤ edges[j + 1])`` for each j along the last axis, over all y in ``[least, most]``."""
        lower, upper = np.ones(()), np.zeros(())
        for start, stop in self._windows(axis, edges[..., :-1], edges[..., 1:], least, most):
            inner = np.maximum(start.above[0] - stop.above[1], stop.below[0] - start.below[1])
            outer = np.minimum(start.above[1] - stop.above[0], stop.below[1] - start.below[0])
            lower, upper = np.minimum(lower, inner), np.maximum(upper, outer)
        return np.fmax(lower * (1 - 2 * EPS), 0.0), np.fmin(upper * (1 + 2 * EPS), 1.0)

    def escape_range(self, axis: int, low: ArrayLike, high: ArrayLike, least: Floats, most: Floats) -> Enclosure:
        """``P(y + w is outside [low, high])`` over all y in ``[least, most]``. Past the support it is exactly 0."""
        lower, upper = np.ones(()), np.zeros(())
        for start, stop in self._windows(axis, np.asarray(low), np.asarray(high), least, most):
            lower = np.minimum(lower, start.below[0] + stop.above[0])
            upper = np.maximum(upper, start.below[1] + stop.above[1])
        return np.fmax(lower * (1 - 2 * EPS), 0.0), np.fmin(upper * (1 + 2 * EPS), 1.0)

    def _windows(
        self, axis: int, low: Floats, high: Floats, least: Floats, most: Floats
    ) -> Iterator[tuple[_Cut, _Cut]]:
        law, mean, width = self.laws[axis], self.mean[axis], high - low
        first, last = low - np.nextafter(most + mean, np.inf), low - np.nextafter(least + mean, -np.inf)
        for start in (first, last):
            yield _window(law, start, width)
        for stop in _stops(law, first, last, width):
            yield _window(law, np.clip(stop, first, last), width)


@dataclass(frozen=True, eq=False)
class _Cut:
    """The masses on each side of a point that is only known to within a slack. Upper bounds include the point."""

    below: Enclosure
    above: Enclosure


def _window(law: Law, start: Floats, width: Floats) -> tuple[_Cut, _Cut]:
    mirror, slack = law.mirrored(), _SLACK * (np.abs(start) + width) + TINY
    left, right = (_Cut(_tail(mirror, -end, slack), _tail(law, end, slack)) for end in (start, start + width))
    return left, right


def _tail(law: Law, z: Floats, slack: Floats) -> Enclosure:
    """Bounds on the law's tail at any point within ``slack`` of z; 0 and 1 if the slack is not finite."""
    known = np.isfinite(slack)
    lower, upper = law.tail(z + slack)[0] * (1 - _HEADROOM), law.tail(z - slack)[1] * (1 + _HEADROOM)
    return np.where(known, lower, 0.0), np.where(known, upper, 1.0)


def _stops(law: Law, first: Floats, last: Floats, width: Floats) -> Iterator[Floats]:
    """The starts in ``[first, last]``, beside those two, at which a window's mass may be extreme.

    A closed window loses no mass by sliding right until its start meets an atom, and an open one gains none by
    sliding left. Every other law has a density that falls with the distance from its centre within its support, so
    the mass has one peak. That holds for whether a window meets an adversary's interval, too.
    """
    if not isinstance(law, Discrete):
        low, high = law.support
        yield np.minimum(np.maximum(law.centre - width / 2, low), high - width)
        return
    values = np.unique(law.atoms[0])
    begin, end = np.searchsorted(values, first, "left"), np.searchsorted(values, last, "right")
    for step in range(int((end - begin).max(initial=0))):
        yield values[np.minimum(begin + step, values.size - 1)]
