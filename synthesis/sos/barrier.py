"""A polynomial barrier, with the evidence that docs/sos.md describes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from nnsbf.models.arrays import Arrays, Floats
from nnsbf.models.errors import InputError
from nnsbf.models.properties.specification import Specification

from . import basis
from .conditions import Kind
from .dynamics import change_basis

_EVIDENCE = ("margin", "conditions", "factors", "levels")


@dataclass(frozen=True, eq=False)
class PolynomialBarrier:
    """``Σ coefficients[α] · T_α(u)``, where u is the state scaled so that ``domain[dir, x]`` is ``[−1, 1]ⁿ``."""

    kind: ClassVar[str] = "polynomial"
    domain: Floats
    degree: int
    coefficients: Floats
    evidence: Arrays

    @property
    def dim(self) -> int:
        return self.domain.shape[1]

    @property
    def cells(self) -> int:
        return int(np.count_nonzero(self.evidence["conditions"][:, 0] == Kind.STEP))

    def __call__(self, points: ArrayLike, step: int = 0) -> Floats:
        """The same at every step."""
        given = np.asarray(points, dtype=np.float64)
        if given.shape[-1:] != (self.dim,):
            raise InputError(f"points have shape {given.shape}: the last axis must have {self.dim} entries")
        low, high = self.domain
        scaled = (((given - low) - (high - given)) / (high - low)).reshape(-1, self.dim)
        result, batch = np.empty(len(scaled)), max(1, 500_000 // self.coefficients.size)
        for start in range(0, len(scaled), batch):
            result[start : start + batch] = basis.values(scaled[start : start + batch], self.degree) @ self.coefficients
        return result.reshape(given.shape[:-1])

    def cell_risks(self) -> None:
        return None

    def format(self, states: Sequence[str] | None = None) -> str:
        """In powers of the states, as in ``0.5 - 2.0*x + 3.0*x**2*v``. Each coefficient is rounded once."""
        names = [f"x{axis + 1}" for axis in range(self.dim)] if states is None else list(states)
        if len(names) != self.dim:
            raise InputError(f"there are {len(names)} names but {self.dim} states: give one for each")
        ends = [(Fraction(low), Fraction(high)) for low, high in self.domain.T.tolist()]
        tables = [basis.powers(self.degree, 2 / (high - low), (low + high) / (low - high)) for low, high in ends]
        alphas = list(map(tuple, basis.exponents(self.dim, self.degree).tolist()))
        powers = change_basis(dict(zip(alphas, map(Fraction, self.coefficients.tolist()), strict=True)), tables)
        text = ""
        for alpha in filter(powers.__contains__, alphas):
            factors = [name if k == 1 else f"{name}**{k}" for name, k in zip(names, alpha, strict=True) if k]
            size = float(basis.rounded(abs(powers[alpha])))
            text += (" - " if powers[alpha] < 0 else " + ") + "*".join([repr(size), *factors])
        return "-" + text[3:] if text.startswith(" - ") else text[3:] or "0"

    def to_arrays(self) -> Arrays:
        degree = np.array(self.degree, dtype=np.int64)
        return {"domain": self.domain, "degree": degree, "coefficients": self.coefficients, **self.evidence}

    @classmethod
    def from_arrays(cls, arrays: Arrays, spec: Specification) -> PolynomialBarrier:
        damaged = InputError("the stored polynomial barrier is damaged: make the certificate again")
        if not {"domain", "degree", "coefficients", *_EVIDENCE} <= arrays.keys():
            raise damaged
        degree, table = arrays["degree"], arrays["conditions"]
        if degree.shape or degree.dtype.kind not in "iu" or table.shape[1:] != (4,):
            raise damaged
        shapes = arrays["domain"].shape, arrays["coefficients"].shape
        if degree < 0 or shapes != ((2, spec.dim), (basis.count(spec.dim, int(degree)),)):
            raise damaged
        return cls(arrays["domain"], int(degree), arrays["coefficients"], {name: arrays[name] for name in _EVIDENCE})
