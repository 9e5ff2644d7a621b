"""What every synthesis method returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.models.arrays import Arrays, Floats
from nnsbf.models.errors import InputError
from nnsbf.models.properties.specification import FOREVER, Horizon, Specification


class Barrier(Protocol):
    """A function of the state and the time, with the evidence that a certificate stores for it."""

    kind: ClassVar[str]

    @property
    def cells(self) -> int:
        """The number of cells that it rests on; the largest, where the steps differ."""

    def __call__(self, points: ArrayLike, step: int = 0) -> Floats:
        """The values ``[...]`` at the states ``points[..., x]`` at time ``step``.

        Except for a stationary barrier, each is at least the risk of the steps that remain from that state.
        """

    def cell_risks(self) -> NDArray[np.floating] | None:
        """The bound on the risk from each cell at time 0; None for a stationary barrier, which needs its β for that."""

    def to_arrays(self) -> Arrays: ...


def query(spec: Specification, points: ArrayLike, step: int) -> Floats:
    """The points of a call of a barrier, as an array. Raises `InputError` if they or the step do not fit ``spec``."""
    given = np.asarray(points, dtype=np.float64)
    if given.shape[-1:] != (spec.dim,):
        raise InputError(f"points have shape {given.shape}: the last axis must have {spec.dim} entries")
    if not 0 <= step < (math.inf if spec.forever else spec.steps):
        raise InputError(f"step is {step}: give one from 0 {'on' if spec.forever else f'to {spec.steps - 1}'}")
    return given


@dataclass(frozen=True, eq=False)
class BarrierResult:
    """A barrier and what it proves. Every number is recomputed from the barrier and rounded outward.

    A stationary barrier has ``eta`` and ``beta``, and proves the risk ``eta + horizon · beta``. A barrier for
    each step has neither. ``risk_by_horizon[m]`` bounds the risk over m steps, and ``cell_risk`` the risk from
    each cell; if that is not given, it is what the barrier implies. ``inclusion`` is set where the method made its own
    affine bounds. If ``forever``, the last entry of ``risk_by_horizon`` is for the unbounded horizon.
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

    def __post_init__(self) -> None:
        if self.cell_risk is None:
            object.__setattr__(self, "cell_risk", self.barrier.cell_risks())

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


def require_safety(safety: float | None) -> None:
    """Refuses a requirement that is no probability."""
    if safety is not None and not (isinstance(safety, Real) and 0 <= safety <= 1):
        raise InputError(f"--require is {safety}: give a safety probability from 0 to 1, such as 0.99")


def proves(risk: float, safety: float) -> bool:
    """Whether a risk bound implies a safety probability, read as the decimal that the user wrote."""
    return Fraction(risk) + Fraction(repr(float(safety))) <= 1


def stationary_risk(eta: ArrayLike, beta: float, steps: ArrayLike) -> Floats:
    """``min(1, eta + steps · beta)``, rounded up; 1 where it is NaN."""
    total = np.nextafter(np.asarray(eta) + np.nextafter(np.asarray(steps) * beta, np.inf), np.inf)
    return np.where(total < 1, total, 1.0)
