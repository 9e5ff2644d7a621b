"""What every synthesis method returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.models.arrays import Arrays, Floats
from nnsbf.models.properties.specification import FOREVER, Horizon


class Barrier(Protocol):
    """A function of the state, with the evidence that a certificate stores for it."""

    kind: ClassVar[str]

    @property
    def cells(self) -> int:
        """The number of cells that it rests on; the largest, where the steps differ."""

    def __call__(self, points: ArrayLike) -> Floats:
        """``[..., x] → [...]``."""

    def to_arrays(self) -> Arrays: ...


@dataclass(frozen=True, eq=False)
class BarrierResult:
    """A barrier and what it proves. Every number is recomputed from the barrier and rounded outward.

    A stationary barrier has ``eta`` and ``beta``, and proves the risk ``eta + horizon · beta``. A barrier for
    each step has neither. ``risk_by_horizon[m]`` bounds the risk over m steps, and ``cell_risk`` the risk from
    each cell. ``inclusion`` is set where the method made its own affine bounds. If ``forever``, the last entry of
    ``risk_by_horizon`` is for the unbounded horizon.
    """

    method: str
    barrier: Barrier
    risk_by_horizon: Floats
    eta: float | None = None
    beta: float | None = None
    cell_beta: Floats | None = None
    cell_risk: NDArray[np.floating] | None = None
    inclusion: Inclusion | None = None
    notes: tuple[str, ...] = ()
    seconds: float = 0.0
    forever: bool = False

    @property
    def horizon(self) -> Horizon:
        return FOREVER if self.forever else self.risk_by_horizon.size - 1

    @property
    def risk_bound(self) -> float:
        return float(self.risk_by_horizon[-1])

    @property
    def safety_bound(self) -> float:
        return safety_from_risk(self.risk_bound)

    def __repr__(self) -> str:
        return f"BarrierResult(method={self.method!r}, horizon={self.horizon!r}, risk_bound={self.risk_bound!r})"


def safety_from_risk(risk: float) -> float:
    """``1 − risk``, rounded down."""
    safety = 1.0 - risk
    return safety if Fraction(safety) + Fraction(risk) <= 1 else math.nextafter(safety, 0.0)


def proves(risk: float, safety: float) -> bool:
    """Whether a risk bound implies a safety probability, read as the decimal that the user wrote."""
    return Fraction(risk) + Fraction(repr(float(safety))) <= 1


def stationary_risk(eta: ArrayLike, beta: float, steps: ArrayLike) -> Floats:
    """``min(1, eta + steps · beta)``, rounded up; 1 where it is NaN."""
    total = np.nextafter(np.asarray(eta) + np.nextafter(np.asarray(steps) * beta, np.inf), np.inf)
    return np.where(total < 1, total, 1.0)
