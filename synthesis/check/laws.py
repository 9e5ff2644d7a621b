"""Enclosures of each law's tails and partial means, from its parameters alone.

``z`` is exact, of any shape, and may be infinite; where it is NaN, both ends are. Every enclosure keeps its relative
accuracy far out, and is exactly 0 past the support. For an interval, it holds for every choice of the adversary.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.noise.laws import Discrete, Interval, Laplace, Law, Normal, Triangular, TruncatedNormal, Uniform

from . import enclosures
from .enclosures import EPS, TINY
from .failure import CheckFailed

Enclosure = tuple[Floats, Floats]

_FAR = 40.0  # in σ: the normal density has underflowed by here
_EXPONENT_ROUNDINGS = 800  # rounding x changes exp(−x) by x half-EPS, and x is below 750 until it underflows


def tail(law: Law, z: ArrayLike) -> Enclosure:
    """At most ``P(w > z)``, and at least ``P(w ≥ z)``."""
    return _enclose(law, 1, z, partial_mean=False)


def lower_tail(law: Law, z: ArrayLike) -> Enclosure:
    """At most ``P(w < z)``, and at least ``P(w ≤ z)``."""
    return _enclose(law, -1, z, partial_mean=False)


def excess(law: Law, z: ArrayLike) -> Enclosure:
    """``E[max(w − z, 0)]``."""
    return _enclose(law, 1, z, partial_mean=True)


def shortfall(law: Law, z: ArrayLike) -> Enclosure:
    """``E[max(z − w, 0)]``."""
    return _enclose(law, -1, z, partial_mean=True)


def support(law: Law) -> tuple[float, float]:
    """The least closed range that surely holds w."""
    shape = _shape(law, 1)
    return shape.low, shape.high


def has_atoms(law: Law) -> bool:
    """Whether a single value can have positive probability."""
    return isinstance(_shape(law, 1), _Atoms | _Adversary)


class _Shape(Protocol):
    """The right-hand side of a law. Its methods are given only points up to ``high``, and none that is infinite."""

    @property
    def low(self) -> float: ...

    @property
    def high(self) -> float: ...

    def tail(self, z: Floats) -> Enclosure: ...

    def excess(self, z: Floats) -> Enclosure: ...


def _shape(law: Law, sign: int) -> _Shape:
    """The distribution of ``sign · w``, where w has the law."""
    if isinstance(law, Discrete):
        kept = np.array(law.probabilities) > 0
        values, weights = sign * np.array(law.values)[kept], np.array(law.probabilities)[kept]
        return _Atoms(np.sort(values), weights[np.argsort(values)])
    if isinstance(law, Normal):
        return _Normal(law.std, sign * law.mean) if law.std else _point(sign * law.mean)
    if isinstance(law, Laplace):
        return _Laplace(law.scale) if law.scale else _point(0.0)
    if isinstance(law, Uniform | Triangular | Interval | TruncatedNormal):
        low, high = sorted((sign * law.low, sign * law.high))
        if isinstance(law, TruncatedNormal):
            return _Truncated(low, high, law.std) if law.std else _point(0.0)
        if low == high:
            return _point(low)
        return (_Flat if isinstance(law, Uniform) else _Tent if isinstance(law, Triangular) else _Adversary)(low, high)
    raise CheckFailed(f"the checker does not know the law {law}")


@np.errstate(all="ignore")
def _enclose(law: Law, sign: int, z: ArrayLike, *, partial_mean: bool) -> Enclosure:
    shape, z = _shape(law, sign), sign * np.asarray(z, dtype=np.float64)
    reached = np.minimum(np.where(np.isfinite(z), z, 0.0), shape.high)
    lower, upper = shape.excess(reached) if partial_mean else shape.tail(reached)
    most = np.inf if partial_mean else 1.0
    lower, upper = np.clip(lower, 0.0, min(most, np.finfo(np.float64).max)), np.minimum(upper, most)
    top_counts = isinstance(shape, _Atoms | _Adversary) and not partial_mean
    past = z > shape.high if top_counts else z >= shape.high
    whole = (z == -np.inf) | (not partial_mean and z < shape.low)
    cases: list[Bools] = [np.isnan(z), past, whole]
    return np.select(cases, [np.nan, 0.0, most], lower), np.select(cases, [np.nan, 0.0, most], upper)


def _rounded(value: Floats, roundings: ArrayLike) -> Enclosure:
    """An enclosure of a value that is not negative, and was computed with so many roundings."""
    return value * (1 - np.multiply(roundings, EPS)) - TINY, value * (1 + np.multiply(roundings, EPS)) + TINY


def _scaled(ends: Enclosure, scale: float, offset: Floats) -> Enclosure:
    """``ends · scale + offset``, for an offset that is not negative and has been rounded once."""
    return _rounded(np.maximum(ends[0], 0.0) * scale + offset, 4)[0], _rounded(ends[1] * scale + offset, 4)[1]


def _density(t: Floats) -> Enclosure:
    """Of the standard normal law, at a point that has been rounded twice."""
    square = np.minimum(np.abs(t), _FAR) ** 2
    return _rounded(np.exp(-square / 2) / math.sqrt(2 * math.pi), 2 * square + 16)


@dataclass(frozen=True)
class _Normal:
    std: float
    mean: float
    low: float = -math.inf
    high: float = math.inf

    def tail(self, z: Floats) -> Enclosure:
        value, error = enclosures.tail((z - self.mean) / self.std)
        return value - error, value + error

    def excess(self, z: Floats) -> Enclosure:
        """``σ (φ(t) − t Q(t))`` to the right of the mean. By symmetry, the left has the distance to the mean more."""
        t = np.minimum(np.abs(z - self.mean) / self.std, _FAR)
        (least, most), (value, error) = _density(t), enclosures.tail(t)
        ends = least - t * (value + 2 * error), most - t * (value - 2 * error)
        return _scaled(ends, self.std, np.maximum(self.mean - z, 0.0))


@dataclass(frozen=True)
class _Laplace:
    scale: float
    low: float = -math.inf
    high: float = math.inf

    def tail(self, z: Floats) -> Enclosure:
        beyond = np.exp(-np.abs(z) / self.scale) / 2
        return _rounded(np.where(z >= 0, beyond, 1 - beyond), _EXPONENT_ROUNDINGS)

    def excess(self, z: Floats) -> Enclosure:
        return _scaled(self.tail(np.abs(z)), self.scale, np.maximum(-z, 0.0))


@dataclass(frozen=True)
class _Range:
    low: float
    high: float

    def right(self, z: Floats) -> Floats:
        """The share of the range that lies to the right of z, after three roundings."""
        return (self.high - np.maximum(z, self.low)) / (self.high - self.low)

    def from_shares(self, ends: Enclosure, z: Floats) -> Enclosure:
        """The excess over z, given that over the nearest point of the range, in widths."""
        return _scaled(ends, self.high - self.low, np.maximum(self.low - z, 0.0))


class _Flat(_Range):
    def tail(self, z: Floats) -> Enclosure:
        return _rounded(self.right(z), 4)

    def excess(self, z: Floats) -> Enclosure:
        return self.from_shares(_rounded(self.right(z) ** 2 / 2, 8), z)


class _Tent(_Range):
    """Its density is a ramp from the right end, less twice a ramp from the middle."""

    def tail(self, z: Floats) -> Enclosure:
        share = self.right(z)
        return _rounded(2 * share**2 - 4 * np.maximum(share - 0.5, 0.0) ** 2, 32)

    def excess(self, z: Floats) -> Enclosure:
        share = self.right(z)
        return self.from_shares(_rounded((2 * share**3 - 4 * np.maximum(share - 0.5, 0.0) ** 3) / 3, 32), z)


class _Adversary(_Range):
    def tail(self, z: Floats) -> Enclosure:
        return np.where(z < self.low, 1.0, 0.0), np.ones(z.shape)

    def excess(self, z: Floats) -> Enclosure:
        return _rounded(np.maximum(self.low - z, 0.0), 2)[0], _rounded(self.high - z, 2)[1]


@dataclass(frozen=True)
class _Truncated:
    """Differences of tails cancel over a short range, so the range of the density gives a second enclosure."""

    low: float
    high: float
    std: float

    def _integrals(self, z: Floats) -> tuple[Enclosure, Enclosure]:
        """Of ``φ(s)`` and of ``(s − t) φ(s)``, from ``t = z/σ`` to the right end."""
        t, end, width = z / self.std, np.float64(self.high / self.std), (self.high - z) / self.std
        (left, left_error), (right, right_error) = enclosures.tail(np.abs(t)), enclosures.tail(np.abs(end))
        mass = np.where((t < 0) & (end > 0), 1 - (left + right), np.abs(left - right))
        error = left_error + right_error + 2 * EPS * mass
        lowest = np.maximum(_density(np.maximum(np.abs(t), np.abs(end)))[0], 0.0)
        highest = _density(np.clip(0.0, t, end))[1]
        first, last = _density(t), _density(np.asarray(end))
        slack = np.abs(t) * (error + 4 * EPS * mass) + 4 * EPS * (first[1] + last[1])
        by_tails = (
            (mass - error, mass + error),
            (first[0] - last[1] - t * mass - slack, first[1] - last[0] - t * mass + slack),
        )
        masses, moments = (
            (np.fmax(least, _rounded(lowest * weight, 8)[0]), np.fmin(most, _rounded(highest * weight, 8)[1]))
            for (least, most), weight in zip(by_tails, (width, width * width / 2), strict=True)
        )
        return masses, moments

    def _normalised(self, ends: Enclosure) -> Enclosure:
        least, most = self._integrals(np.asarray(self.low))[0]
        return _rounded(np.maximum(ends[0], 0.0) / most, 2)[0], _rounded(ends[1] / np.maximum(least, 0.0), 2)[1]

    def tail(self, z: Floats) -> Enclosure:
        return self._normalised(self._integrals(np.maximum(z, self.low))[0])

    def excess(self, z: Floats) -> Enclosure:
        within = self._normalised(self._integrals(np.maximum(z, self.low))[1])
        return _scaled(within, self.std, np.maximum(self.low - z, 0.0))


@dataclass(frozen=True, eq=False)
class _Atoms:
    """``values`` rise, and ``weights`` are positive. All sums are of positive terms, from the right."""

    values: Floats
    weights: Floats

    @property
    def low(self) -> float:
        return float(self.values[0])

    @property
    def high(self) -> float:
        return float(self.values[-1])

    @property
    def _onward(self) -> Floats:
        """The mass from each value on, and then 0."""
        sums = np.cumsum(np.append(0.0, self.weights[::-1]))[::-1]
        return np.asarray(sums / sums[0])

    def tail(self, z: Floats) -> Enclosure:
        least, most = _rounded(self._onward, 2 * self.values.size)
        return least[np.searchsorted(self.values, z, "right")], most[np.searchsorted(self.values, z, "left")]

    def excess(self, z: Floats) -> Enclosure:
        """The integral of the tail, which is constant between values."""
        onward, following = self._onward, np.searchsorted(self.values, z, "left")
        strips = np.append(np.diff(self.values) * onward[1:-1], 0.0)
        beyond = np.cumsum(strips[::-1])[::-1]
        value = beyond[following] + (self.values[following] - z) * onward[following]
        least, most = _rounded(value, 3 * self.values.size + 4)
        underflow = TINY * (self.high - z)  # of a mass, before it is multiplied by a length
        return least - underflow, most + underflow


def _point(value: float) -> _Atoms:
    return _Atoms(np.array([value]), np.ones(1))
