"""All the noise of a step: ``x' = f(x, d) + mean + factor · ξ``.

The *sources* are the disturbances d, then ξ. They are independent, and fresh at each step.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from nnsbf.models.arrays import Arrays, Floats, digest, finite_array
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.limits import MAX_DISTURBANCES

from .laws import LARGEST, LAWS, Law, Normal, point, simplest


@dataclass(frozen=True, eq=False, init=False)
class Noise:
    """What is added to the next state, by at most one of the first four arguments and ``mean``; and the laws of
    the named ``disturbances``. One entry stands for every state. ``scale`` multiplies the spread of every law.

    The fields hold the laws as scaled. Without a ``factor``, ``laws`` has one law for each state.
    """

    laws: tuple[Law, ...]
    factor: Floats | None
    mean: Floats
    disturbances: Mapping[str, Law]

    def __init__(
        self,
        *,
        std: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        laws: Law | Sequence[Law] | None = None,
        mean: ArrayLike = 0.0,
        disturbances: Mapping[str, Law] | None = None,
        scale: float = 1.0,
    ) -> None:
        forms = {"std": std, "variance": variance, "covariance": covariance, "laws": laws}
        if len(given := [name for name, value in forms.items() if value is not None]) > 1:
            raise InputError(f"noise has both {given[0]} and {given[1]}: keep one")
        if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 <= scale <= LARGEST:
            raise InputError(f"noise_scale is {scale!r}: give a number of at least 0")
        require_type(disturbances, Mapping | None, "disturbances", "a mapping from names to laws")
        added, factor = _added(std, variance, covariance, laws)
        named = dict(disturbances or {})
        if len(named) > MAX_DISTURBANCES:
            raise InputError(f"there are {len(named):,} disturbances, past the limit of {MAX_DISTURBANCES}: merge some")
        for law in (*added, *named.values()):
            require_type(law, Law, "a law", "one such as Normal(std) or Uniform(low, high)")
        self._fill(
            [law.scaled(float(scale)) for law in added],
            factor,
            finite_array(mean, "noise.mean", 1) + 0.0,
            {str(name): law.scaled(float(scale)) for name, law in named.items()},
        )

    def _fill(self, laws: Sequence[Law], factor: Floats | None, mean: Floats, named: Mapping[str, Law]) -> None:
        object.__setattr__(self, "laws", tuple(map(simplest, laws)))
        object.__setattr__(self, "factor", factor)
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "disturbances", {name: simplest(law) for name, law in named.items()})

    @staticmethod
    def _of(laws: Sequence[Law], factor: Floats | None, mean: Floats, named: Mapping[str, Law]) -> Noise:
        noise = object.__new__(Noise)
        noise._fill(laws, factor, mean, named)
        return noise

    def fitted(
        self, dim: int, names: Sequence[str] = (), hidden: int = 0, fixed: Mapping[str, Law] | None = None
    ) -> Noise:
        """With one entry for each of ``dim`` states, and just the named disturbances, in that order.

        ``hidden`` more states get no noise. The laws in ``fixed`` take the place of any of the same name.
        """
        if hidden and self.dim == dim + hidden and not (self.std[dim:].any() or self.mean[dim:].any()):
            laws, factor = (self.laws[:dim], None) if self.factor is None else (self.laws, self.factor[:dim])
            if all(law == point(0.0) for law in self.laws[len(laws) :]):  # it has been fitted before
                return Noise._of(laws, factor, self.mean[:dim], self.disturbances).fitted(dim, names, hidden, fixed)
        for key, count in ((self._key, self.dim), ("mean", self.mean.size)):
            if count != dim and (count != 1 or key == "covariance"):
                shared = {"covariance": "", "laws": ", or one law"}.get(key, ", or one number")
                raise InputError(
                    f"noise.{key} has {count} entries but the model has {dim} states: give one for each state{shared}"
                )
        known = {**self.disturbances, **(fixed or {})}
        if missing := [name for name in names if name not in known]:
            raise InputError(f"the disturbance {missing[0]} has no law: give it one under disturbances")
        named, mean = {name: known[name] for name in names}, np.pad(np.broadcast_to(self.mean, dim), (0, hidden))
        if self.factor is not None:
            return Noise._of(self.laws, np.pad(self.factor, ((0, hidden), (0, 0))), mean, named)
        return Noise._of(self.laws * (dim // self.dim) + (point(0.0),) * hidden, None, mean, named)

    def with_added(self, names: Sequence[str], factor: Floats) -> Noise:
        """With these disturbances as further sources of what is added, through ``factor[x, name]``."""
        named = {name: law for name, law in self.disturbances.items() if name not in names}
        laws = [*self.laws, *(self.disturbances[name] for name in names)]
        return Noise._of(laws, np.hstack([self.matrix, factor]), self.mean, named)

    def scaled(self, scale: float) -> Noise:
        named = {name: law.scaled(scale) for name, law in self.disturbances.items()}
        return Noise._of([law.scaled(scale) for law in self.laws], self.factor, self.mean, named)

    @property
    def _key(self) -> str:
        return "covariance" if self.factor is not None else "std" if self._is_normal else "laws"

    @property
    def _is_normal(self) -> bool:
        return all(not law.centre and (isinstance(law, Normal) or not law.spread) for law in self.laws)

    @property
    def dim(self) -> int:
        return len(self.laws) if self.factor is None else len(self.factor)

    @property
    def matrix(self) -> Floats:
        """The factor, also where it is the identity."""
        return np.eye(self.dim) if self.factor is None else self.factor

    @property
    def sources(self) -> tuple[Law, ...]:
        return (*self.disturbances.values(), *self.laws)

    @property
    def std(self) -> Floats:
        """About the standard deviation of what is added to each state; exactly, for independent normal laws."""
        spreads = np.array([law.spread for law in self.laws])
        return spreads if self.factor is None else np.asarray(np.linalg.norm(self.factor * spreads, axis=1))

    @property
    def is_plain(self) -> bool:
        """Whether it is only normal noise of mean 0, added to every state independently."""
        simple = self.factor is None and not self.disturbances and not self.mean.any()
        return simple and self._is_normal and all(law.spread for law in self.laws)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """``[count, source]``."""
        return np.array([law.sample(rng, count) for law in self.sources]).T

    def added(self, draws: Floats) -> Floats:
        """``[..., source] → [..., x]``."""
        sources = draws[..., len(self.disturbances) :]
        return (sources if self.factor is None else sources @ self.factor.T) + self.mean

    @property
    def content(self) -> Floats | Arrays:
        """What hashes take in. For plain noise it is σ alone, as in files of format 1."""
        return self.std if self.is_plain else self.to_arrays()

    @property
    def hash(self) -> str:
        return digest(self.content)

    def to_arrays(self) -> Arrays:
        """``noise_laws`` has a row (code, number of parameters) for each source."""
        if self.is_plain:
            return {"noise_std": self.std}
        table = [(list(LAWS).index(law.kind), law.parameters.size) for law in self.sources]
        return {
            "noise_laws": np.array(table, dtype=np.int64),
            "noise_parameters": np.concatenate([law.parameters for law in self.sources]),
            "noise_mean": self.mean,
            **({} if self.factor is None else {"noise_factor": self.factor}),
        }

    @staticmethod
    def from_arrays(arrays: Arrays, names: Sequence[str] = ()) -> Noise | None:
        """``names`` are those of the disturbances."""
        if "noise_laws" not in arrays:
            return GaussianNoise(arrays["noise_std"]) if "noise_std" in arrays else None
        codes, sizes = arrays["noise_laws"].T
        kinds, parameters = dict(enumerate(LAWS.values())), np.split(arrays["noise_parameters"], np.cumsum(sizes))
        laws = [kinds[code].from_parameters(numbers) for code, numbers in zip(codes.tolist(), parameters, strict=False)]
        named, added, mean = dict(zip(names, laws, strict=False)), laws[len(names) :], arrays["noise_mean"]
        factor = arrays.get("noise_factor")
        shape = (len(added),) * 2 if factor is None else factor.shape
        if not added or parameters[-1].size or len(named) != len(names) or shape != (*mean.shape, len(added)):
            raise InputError("the stored noise is damaged: make the file again")
        return Noise._of(added, factor, mean, named)

    def facts(self, hidden: int = 0) -> list[tuple[str, str]]:
        """Rows for a table, without the last ``hidden`` states."""
        rows, shown = [], slice(self.dim - hidden)
        if self.factor is not None:
            covariance = self.factor * [law.spread**2 for law in self.laws] @ self.factor.T
            rows.append(("Noise covariance", "; ".join(map(_numbers, covariance[shown, shown]))))
        elif not self._is_normal:
            rows.append(("Noise", "; ".join(map(str, self.laws[shown]))))
        elif self.std.any() or not self.disturbances:
            rows.append(("Noise σ", _numbers(self.std[shown])))
        if self.mean.any():
            rows.append(("Noise mean", _numbers(self.mean[shown])))
        return [*rows, *(("Disturbance", f"{name}: {law}") for name, law in self.disturbances.items())]


class GaussianNoise(Noise):
    """``w ~ N(0, diag(std²))``, added to the next state."""

    def __init__(self, std: ArrayLike) -> None:
        super().__init__(std=finite_array(std, "noise.std", 1))


def _numbers(values: Floats) -> str:
    return ", ".join(f"{value:.10g}" for value in values)


def _added(
    std: ArrayLike | None, variance: ArrayLike | None, covariance: ArrayLike | None, laws: Law | Sequence[Law] | None
) -> tuple[list[Law], Floats | None]:
    if laws is not None:
        listed = list(laws) if isinstance(laws, Sequence) else [laws]
        if not listed:
            raise InputError("noise.laws is empty: give one law for each state")
        return listed, None
    if covariance is not None:
        from .covariance import factorise

        factor, stds = factorise(covariance)
        if (np.count_nonzero(factor, axis=0) > 1).any():
            return [Normal(value) for value in stds], factor
        std = factor @ stds
    elif variance is not None:
        std = [math.sqrt(value) for value in _spreads(variance, "noise.variance")]
    return ([point(0.0)] if std is None else [Normal(value) for value in _spreads(std, "noise.std")]), None


def _spreads(values: ArrayLike, name: str) -> list[float]:
    array = finite_array(values, name, 1)
    if not ((array == 0) | ((array >= 1 / LARGEST) & (array <= LARGEST))).all():
        raise InputError(f"{name} is {array.tolist()}: every entry must be 0, or positive (from 1e-100 to 1e100)")
    return list(array.tolist())
