"""The tails, partial means and moments of each law, for the engines. The checker has its own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any

import numpy as np

from nnsbf.models.arrays import EPS, TINY, Floats

from . import normal
from .normal import TAIL_ERROR, Enclosure


def integrals_of(law: Any) -> Any:
    """An object with the law's `tail` and `excess`, and its `moments` if they are rational; `Law` defines them."""
    kind = _KINDS[law.kind]
    return kind(*(getattr(law, field.name) for field in fields(kind)))


def _around(value: Floats, relative: float, positive: Any = True) -> Enclosure:
    """Of a value that is not negative, and is exactly 0 unless ``positive``."""
    lower, upper = np.maximum(value * (1 - relative) - TINY, 0.0), value * (1 + relative) + TINY
    return np.where(positive, lower, 0.0), np.where(positive, upper, 0.0)


def _shifted(moments: list[Fraction], shift: Fraction) -> list[Fraction]:
    return [
        sum((math.comb(k, j) * moments[j] * shift ** (k - j) for j in range(k + 1)), Fraction(0))
        for k in range(len(moments))
    ]


@dataclass(frozen=True)
class _Normal:
    std: float
    mean: float

    def tail(self, z: Floats) -> Enclosure:
        return _around(normal.upper_tail((z - self.mean) / self.std), TAIL_ERROR)

    def excess(self, z: Floats) -> Enclosure:
        t = np.minimum((z - self.mean) / self.std, 40.0)
        peak, rest = normal.density(t), t * normal.upper_tail(t)
        error = (8 * np.maximum(t, 0) ** 2 + 128) * EPS * (peak + np.abs(rest)) + TINY
        return np.maximum(peak - rest - error, 0.0) * self.std, (peak - rest + error) * self.std + TINY

    def moments(self, degree: int) -> list[Fraction]:
        std = Fraction(self.std)
        central = [Fraction(0) if k % 2 else std**k * math.prod(range(1, k, 2)) for k in range(degree + 1)]
        return _shifted(central, Fraction(self.mean))


@dataclass(frozen=True)
class _Laplace:
    scale: float

    def tail(self, z: Floats) -> Enclosure:
        smaller = np.exp(-np.abs(z) / self.scale) / 2
        return _around(np.where(z < 0, 1 - smaller, smaller), 1024 * EPS)  # the exponent is under 750

    def excess(self, z: Floats) -> Enclosure:
        lower, upper = _around(np.exp(-np.abs(z) / self.scale) / 2 + np.maximum(-z, 0) / self.scale, 1024 * EPS)
        return lower * self.scale, upper * self.scale + TINY

    def moments(self, degree: int) -> list[Fraction]:
        return [Fraction(0) if k % 2 else Fraction(self.scale) ** k * math.factorial(k) for k in range(degree + 1)]


@dataclass(frozen=True)
class _Ranged:
    low: float
    high: float

    def _shares(self, z: Floats) -> tuple[Floats, Floats]:
        """The shares of the range that lie below z and above it."""
        inside, width = np.clip(z, self.low, self.high), self.high - self.low
        return (inside - self.low) / width, (self.high - inside) / width


class _Uniform(_Ranged):
    def tail(self, z: Floats) -> Enclosure:
        return _around(self._shares(z)[1], 8 * EPS, z < self.high)

    def excess(self, z: Floats) -> Enclosure:
        within = self._shares(z)[1] ** 2 / 2 * (self.high - self.low)
        return _around(within + np.maximum(self.low - z, 0), 16 * EPS, z < self.high)

    def moments(self, degree: int) -> list[Fraction]:
        a, b = Fraction(self.low), Fraction(self.high)
        return [(b ** (k + 1) - a ** (k + 1)) / ((k + 1) * (b - a)) for k in range(degree + 1)]


class _Triangular(_Ranged):
    def tail(self, z: Floats) -> Enclosure:
        below, above = self._shares(z)
        return _around(np.where(above < below, 2 * above**2, 1 - 2 * below**2), 16 * EPS, z < self.high)

    def excess(self, z: Floats) -> Enclosure:
        below, above = self._shares(z)
        within = np.where(above < below, 2 * above**3 / 3, 0.5 - below + 2 * below**3 / 3) * (self.high - self.low)
        return _around(within + np.maximum(self.low - z, 0), 64 * EPS, z < self.high)

    def moments(self, degree: int) -> list[Fraction]:
        a, b = Fraction(self.low), Fraction(self.high)
        return [
            4 * (a ** (k + 2) - 2 * ((a + b) / 2) ** (k + 2) + b ** (k + 2)) / ((k + 1) * (k + 2) * (b - a) ** 2)
            for k in range(degree + 1)
        ]


class _Interval(_Ranged):
    """The enclosures hold for every choice of the adversary."""

    def tail(self, z: Floats) -> Enclosure:
        return np.asarray(z < self.low, dtype=np.float64), np.asarray(z <= self.high, dtype=np.float64)

    def excess(self, z: Floats) -> Enclosure:
        return np.maximum(self.low - z, 0) * (1 - 2 * EPS), np.maximum(self.high - z, 0) * (1 + 2 * EPS)


@dataclass(frozen=True)
class _TruncatedNormal:
    std: float
    low: float
    high: float
    _kept: Enclosure

    def tail(self, z: Floats) -> Enclosure:
        least, most = normal.mass(np.clip(z, self.low, self.high) / self.std, np.array(self.high / self.std))
        lower, upper = least / self._kept[1] * (1 - 2 * EPS), most / self._kept[0] * (1 + 2 * EPS)
        return np.where(z < self.high, lower, 0.0), np.where(z < self.high, np.minimum(upper, 1.0), 0.0)

    def excess(self, z: Floats) -> Enclosure:
        t, end = np.clip(z, self.low, self.high) / self.std, np.array(self.high / self.std)
        least, most = normal.mass(t, end)
        first, last = normal.density(t), normal.density(end)
        value = first - last - t * (least + most) / 2
        error = TAIL_ERROR * (first + last) + np.abs(t) * (most - least + 8 * EPS * most) + TINY
        before = np.maximum(self.low - z, 0)
        lower = (np.maximum(value - error, 0) / self._kept[1] * self.std + before) * (1 - 8 * EPS)
        upper = ((value + error) / self._kept[0] * self.std + before) * (1 + 8 * EPS) + TINY
        return np.where(z < self.high, lower, 0.0), np.where(z < self.high, upper, 0.0)


@dataclass(frozen=True)
class _Discrete:
    values: Sequence[float]
    probabilities: Sequence[float]
    atoms: tuple[Floats, Floats]

    def _from_the_right(self) -> tuple[Floats, Floats, float]:
        """The values, the mass from each one on (then 0), and the relative error of sums over them."""
        values, weights = self.atoms
        return values, np.append(np.cumsum(weights[::-1])[::-1], 0.0), 2 * (values.size + 8) * EPS

    def tail(self, z: Floats) -> Enclosure:
        values, onward, error = self._from_the_right()
        lower, upper = onward[np.searchsorted(values, z, "right")], onward[np.searchsorted(values, z, "left")]
        return _around(lower, error)[0], _around(upper, error, upper > 0)[1]

    def excess(self, z: Floats) -> Enclosure:
        values, onward, error = self._from_the_right()
        at_values = np.append(np.cumsum((np.diff(values) * onward[1:-1])[::-1])[::-1], 0.0)
        above = np.minimum(np.searchsorted(values, z, "right"), values.size - 1)
        return _around(at_values[above] + (values[above] - z) * onward[above], error, z < values[-1])

    def moments(self, degree: int) -> list[Fraction]:
        pairs = [(Fraction(v), Fraction(p)) for v, p in zip(self.values, self.probabilities, strict=True)]
        total = sum(p for _, p in pairs)
        return [sum((p * v**k for v, p in pairs), Fraction(0)) / total for k in range(degree + 1)]


_KINDS: dict[str, Any] = {
    "normal": _Normal,
    "laplace": _Laplace,
    "uniform": _Uniform,
    "triangular": _Triangular,
    "interval": _Interval,
    "error": _Interval,
    "truncated_normal": _TruncatedNormal,
    "discrete": _Discrete,
}
