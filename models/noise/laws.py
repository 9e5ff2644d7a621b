"""The laws of one number. A new law needs a class here, an entry in `LAWS`, and one in integrals.py and in the checker.

A law means the real-valued distribution of its float64 parameters. `tail` and `excess` enclose the exact values,
keep their relative accuracy far to the right, and are exactly 0 past the support. `mirrored` serves the left.
"""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from nnsbf.models.arrays import Floats, finite_array
from nnsbf.models.errors import InputError

if TYPE_CHECKING:
    from .normal import Enclosure

LARGEST = 1e100
"""No parameter is larger, and no spread but 0 is below its inverse, so that squares neither overflow nor vanish."""
MAX_VALUES = 10_000
_SUM_TOLERANCE = 1e-9  # probabilities that were rounded to ten digits still sum to 1
_LEAST_KEPT = 1e-9  # of the normal law, by a truncation; below it the normalisation loses its digits


class Law(ABC):
    kind: ClassVar[str]
    """Its key in a problem file and in a certificate."""
    random: ClassVar[bool] = True
    """False where an adversary picks the value."""
    has_atoms: ClassVar[bool] = False

    @property
    @abstractmethod
    def centre(self) -> float:
        """The point that `scaled` keeps in place."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]: ...

    @property
    @abstractmethod
    def spread(self) -> float:
        """About the standard deviation. It steers searches, and enters no proof."""

    @abstractmethod
    def scaled(self, factor: float) -> Law:
        """With the spread about the centre multiplied, and the parameters rounded to float64."""

    @abstractmethod
    def mirrored(self) -> Law:
        """Exactly the law of ``−w``."""

    @property
    def _integrals(self) -> Any:
        from .integrals import integrals_of

        return integrals_of(self)

    def tail(self, z: Floats) -> Enclosure:
        """At most ``P(w > z)``, and at least ``P(w ≥ z)``."""
        return self._integrals.tail(z)

    def excess(self, z: Floats) -> Enclosure:
        """``E[max(w − z, 0)]``."""
        return self._integrals.excess(z)

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Floats: ...

    def moments(self, degree: int) -> list[Fraction] | None:
        """Exactly ``E[w⁰] … E[w^degree]``, where they are rational."""
        return integrals.moments(degree) if hasattr(integrals := self._integrals, "moments") else None

    def reach(self, mass: float) -> tuple[float, float]:
        """A range that leaves out about this mass on each side, at most."""
        return self.support

    @property
    def parameters(self) -> Floats:
        """Its stored form, from which `from_parameters` builds it again."""
        return np.hstack([getattr(self, field.name) for field in _fields(self)])

    @classmethod
    def from_parameters(cls, parameters: Floats) -> Law:
        return cls(*parameters.tolist())

    def __post_init__(self) -> None:
        for field in _fields(self):
            values = finite_array(getattr(self, field.name), f"{self.kind}'s {field.name}", 1)
            if np.abs(values).max() > LARGEST or (values.size > 1 and field.type == "float"):
                raise InputError(f"{self.kind}'s {field.name} is not one number within ±1e100: give one")
            stored = values.item() + 0.0 if field.type == "float" else tuple((values + 0.0).tolist())
            object.__setattr__(self, field.name, stored)
        self._validate()

    @abstractmethod
    def _validate(self) -> None: ...

    def __str__(self) -> str:
        parts = (f"{field.name} {_text(getattr(self, field.name))}" for field in _fields(self))
        return f"{self.kind.replace('_', ' ')} ({', '.join(parts)})"


def _fields(law: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(law)


def _text(value: float | tuple[float, ...]) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return f"[{', '.join([*map(_text, value[:8]), *['…'] * (len(value) > 8)])}]"


def _require_spread(law: Law, name: str, value: float) -> None:
    if value and not value >= 1 / LARGEST:
        raise InputError(f"{law.kind}'s {name} is {value:g}: give 0, or a positive number from 1e-100 on")


def point(value: float) -> Law:
    """No noise at all. The methods of a law without spread are never called: `simplest` replaces it by this."""
    return Discrete((value,), (1.0,))


def simplest(law: Law) -> Law:
    return law if law.spread else point(law.centre)


@dataclass(frozen=True)
class Normal(Law):
    kind: ClassVar[str] = "normal"
    std: float
    mean: float = 0.0

    def _validate(self) -> None:
        _require_spread(self, "std", self.std)

    @property
    def centre(self) -> float:
        return self.mean

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def spread(self) -> float:
        return self.std

    def scaled(self, factor: float) -> Law:
        return Normal(self.std * factor, self.mean)

    def mirrored(self) -> Law:
        return Normal(self.std, -self.mean)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.standard_normal(count) * self.std + self.mean

    def reach(self, mass: float) -> tuple[float, float]:
        radius = -self.std * NormalDist().inv_cdf(mass)
        return self.mean - radius, self.mean + radius


@dataclass(frozen=True)
class Laplace(Law):
    kind: ClassVar[str] = "laplace"
    scale: float

    def _validate(self) -> None:
        _require_spread(self, "scale", self.scale)

    @property
    def centre(self) -> float:
        return 0.0

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def spread(self) -> float:
        return math.sqrt(2) * self.scale

    def scaled(self, factor: float) -> Law:
        return Laplace(self.scale * factor)

    def mirrored(self) -> Law:
        return self

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.laplace(0.0, self.scale, count)

    def reach(self, mass: float) -> tuple[float, float]:
        radius = -self.scale * math.log(2 * mass)
        return -radius, radius


@dataclass(frozen=True)
class _Ranged(Law):
    low: float
    high: float

    def _validate(self) -> None:
        if self.low > self.high:
            raise InputError(f"the range [{self.low:g}, {self.high:g}] of {self.kind} is reversed: swap its ends")
        _require_spread(self, "width", self.high - self.low)

    @property
    def centre(self) -> float:
        return self.low / 2 + self.high / 2

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def scaled(self, factor: float) -> Law:
        radius = (self.high - self.low) / 2 * factor
        return self if factor == 1 else type(self)(self.centre - radius, self.centre + radius)

    def mirrored(self) -> Law:
        return type(self)(-self.high, -self.low)

    def __str__(self) -> str:
        return f"{self.kind} on [{self.low:.10g}, {self.high:.10g}]"


class Uniform(_Ranged):
    kind: ClassVar[str] = "uniform"

    @property
    def spread(self) -> float:
        return (self.high - self.low) / math.sqrt(12)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.uniform(self.low, self.high, count)


class Triangular(_Ranged):
    """Symmetric."""

    kind: ClassVar[str] = "triangular"

    @property
    def spread(self) -> float:
        return (self.high - self.low) / math.sqrt(24)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.low + (self.high - self.low) / 2 * (rng.random(count) + rng.random(count))


class Interval(_Ranged):
    """Any value in the range, picked by an adversary who knows the past but not this step's draws.

    `tail` and `excess` hold for every choice, and `sample` draws the two ends.
    """

    kind: ClassVar[str] = "interval"
    random: ClassVar[bool] = False
    has_atoms: ClassVar[bool] = True

    @property
    def spread(self) -> float:
        return (self.high - self.low) / 2

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return np.where(rng.random(count) < 0.5, self.low, self.high)

    @property
    def candidates(self) -> tuple[float, ...]:
        """The values that a simulated adversary tries."""
        return self.support


@dataclass(frozen=True)
class WholeInterval(Interval):
    """An interval whose value is then rounded, to number a choice. It is stored and proved as any other."""

    @property
    def candidates(self) -> tuple[float, ...]:
        return tuple(np.arange(self.low, self.high + 1).tolist())

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.choice(self.candidates, count)


@dataclass(frozen=True)
class Error(Interval):
    """The range of a numerical error, which nnsbf bounds itself. A simulation leaves it out, as it is only a bound.

    ``hindsight`` is 1 if the error depends on this step's draws: its adversary then knows those too.
    """

    kind: ClassVar[str] = "error"
    hindsight: float = 0.0

    def scaled(self, factor: float) -> Law:
        return self

    def mirrored(self) -> Law:
        return Error(-self.high, -self.low, self.hindsight)

    def __str__(self) -> str:
        return f"an error of at most {max(-self.low, self.high):.3g}"


@dataclass(frozen=True)
class TruncatedNormal(Law):
    """A normal law of mean 0, given that it lies in ``[low, high]``. Its centre is 0."""

    kind: ClassVar[str] = "truncated_normal"
    std: float
    low: float
    high: float

    def _validate(self) -> None:
        _require_spread(self, "std", self.std)
        if self.low > self.high:
            raise InputError(f"the range [{self.low:g}, {self.high:g}] of {self.kind} is reversed: swap its ends")
        if not (self._kept[0] > _LEAST_KEPT if self.std else self.low <= 0 <= self.high):
            raise InputError(
                f"the range [{self.low:g}, {self.high:g}] holds almost none of a normal law of mean 0 and std "
                f"{self.std:g}: widen it, or add the mean in the equations"
            )

    @property
    def _kept(self) -> Enclosure:
        from . import normal

        return normal.mass(np.array(self.low / self.std), np.array(self.high / self.std))

    @property
    def centre(self) -> float:
        return 0.0

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def spread(self) -> float:
        return min(self.std, (self.high - self.low) / math.sqrt(12))

    def scaled(self, factor: float) -> Law:
        return TruncatedNormal(self.std * factor, self.low * factor, self.high * factor)

    def mirrored(self) -> Law:
        return TruncatedNormal(self.std, -self.high, -self.low)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        from scipy.special import ndtr, ndtri

        if self.low > 0:
            return -self.mirrored().sample(rng, count)
        shares = rng.uniform(ndtr(self.low / self.std), ndtr(self.high / self.std), count)
        return np.asarray(np.clip(ndtri(shares) * self.std, self.low, self.high))


@dataclass(frozen=True)
class Discrete(Law):
    """The probabilities are read in proportion to their exact sum. The centre is the mean."""

    kind: ClassVar[str] = "discrete"
    has_atoms: ClassVar[bool] = True
    values: Sequence[float]
    probabilities: Sequence[float]

    def _validate(self) -> None:
        if not len(self.values) == len(self.probabilities) <= MAX_VALUES:
            raise InputError(
                f"discrete has {len(self.values):,} values and {len(self.probabilities):,} probabilities: "
                f"give one probability for each value, and at most {MAX_VALUES:,}"
            )
        if min(self.probabilities) < 0:
            raise InputError(f"discrete has the probability {min(self.probabilities):g}: give none below 0")
        if abs((total := math.fsum(self.probabilities)) - 1) > _SUM_TOLERANCE:
            rounded = "; fractions such as 1/3 are exact" if abs(total - 1) < 0.02 else ""
            raise InputError(f"the probabilities of discrete sum to {total:.10g}: make them sum to 1{rounded}")

    @property
    def atoms(self) -> tuple[Floats, Floats]:
        """The values that can occur, rising, and their probabilities to within 2 EPS."""
        values, weights = np.array(self.values), np.array(self.probabilities) / math.fsum(self.probabilities)
        order = np.argsort(values[weights > 0], kind="stable")
        return values[weights > 0][order], weights[weights > 0][order]

    @property
    def centre(self) -> float:
        values, weights = self.atoms
        return float(np.clip(math.fsum(values * weights), *self.support))

    @property
    def support(self) -> tuple[float, float]:
        return float(self.atoms[0][0]), float(self.atoms[0][-1])

    @property
    def spread(self) -> float:
        values, weights = self.atoms
        return math.hypot(*(np.sqrt(weights) * (values - self.centre))) or float(values[-1] - values[0])

    def scaled(self, factor: float) -> Law:
        moved = self.centre + (np.array(self.values) - self.centre) * factor
        return self if factor == 1 else Discrete(moved.tolist(), self.probabilities)

    def mirrored(self) -> Law:
        return Discrete([-value for value in self.values], self.probabilities)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        values, weights = self.atoms
        return values[np.searchsorted(np.cumsum(weights[:-1]), rng.random(count), "right")]

    @classmethod
    def from_parameters(cls, parameters: Floats) -> Law:
        return cls(*parameters.reshape(2, -1).tolist())

    def __str__(self) -> str:
        return super().__str__() if self.spread else f"always {self.centre:.10g}"


LAWS: dict[str, type[Law]] = {
    law.kind: law for law in (Normal, Uniform, Triangular, TruncatedNormal, Laplace, Discrete, Interval, Error)
}
"""A law's position is its code in stored files: only append."""
