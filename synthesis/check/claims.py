"""Compares every number that a certificate states with what its barrier proves."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnsbf.models.arrays import Floats
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.result import BarrierResult

from .failure import CheckFailed


def require_trivial(result: BarrierResult) -> None:
    _require("risk_bound", result.risk_bound, 1.0)
    _require("eta", result.eta or 0.0, 1.0)
    _require("beta", result.beta or 0.0, 0.0)
    _require("risk_by_horizon", result.risk_by_horizon, np.ones(result.risk_by_horizon.size))


def require_stationary(result: BarrierResult, spec: Specification, levels: tuple[float, float], cells: Any) -> None:
    """``B(x_k) + (N − k) β`` is a supermartingale until the first unsafe state, so the risk is at most ``η + N β``.

    ``levels`` is the η and β that were proved, and ``cells`` the barrier's value on each cell, if it has cells.
    """
    assert result.eta is not None
    assert result.beta is not None
    _require("eta", result.eta, levels[0])
    _require("beta", result.beta, levels[1])
    _require_risks(result, spec, _total(result.eta, result.beta, np.arange(spec.steps + 1)))
    if result.cell_risk is not None:
        _require("cell_risk", result.cell_risk, _total(cells, result.beta, spec.steps))


def require_stepwise(result: BarrierResult, spec: Specification, initial: Floats, first: Any) -> None:
    """``initial[k]`` is the largest ``B_k`` on the initial set, for k up to N, and ``first`` is ``B_0`` on each cell.

    The system does not change with time, so ``B_k`` bounds the risk over ``N − k`` steps. A run that is safe for
    longer is safe, and one that reaches a target in time does so with more time. Neither holds for a final set.
    """
    proved = initial[::-1]
    if spec.target:
        proved = np.minimum.accumulate(proved)
        proved = np.append(proved, proved[-1]) if spec.forever else proved
    elif spec.forever:  # each B_k bounds the risk of never reaching cells that are safe for ever
        proved = np.full(result.risk_by_horizon.size, proved.min())
    elif not spec.final:
        proved = np.minimum.accumulate(initial[:-1])[::-1]
        proved = np.append(initial.min() if spec.has_constraints else 0.0, proved)
    if proved.shape != result.risk_by_horizon.shape:
        raise CheckFailed("risk_by_horizon does not have an entry for each of the barrier's steps")
    _require_risks(result, spec, proved)
    if result.cell_risk is not None:
        _require("cell_risk", result.cell_risk, first)


def _require_risks(result: BarrierResult, spec: Specification, proved: Floats) -> None:
    """Where there are constraints, ``proved`` has to cover an unsafe start."""
    obstacles = [other for other in spec.obstacles if other.constraints is None]
    for box in (box for box in spec.initial if box.constraints is None):
        touched = any((box.low <= other.high).all() and (box.high >= other.low).all() for other in obstacles)
        if (touched or not spec.safe.encloses(box)) and result.risk_by_horizon.min() < 1:
            raise CheckFailed(f"the initial box {box} has unsafe states, so the risk is 1")
    _require("risk_bound", result.risk_bound, proved[-1])
    _require("risk_by_horizon", result.risk_by_horizon, proved)


def _total(start: ArrayLike, beta: float, steps: ArrayLike) -> Floats:
    growth = np.nextafter(np.multiply(steps, beta), np.inf)
    return np.minimum(np.nextafter(np.add(start, growth), np.inf), 1.0)


def _require(name: str, claimed: ArrayLike, proved: ArrayLike) -> None:
    if not (holds := np.greater_equal(claimed, proved)).all():
        entry = int(holds.argmin())
        stated, least = (float(np.ravel(numbers)[entry]) for numbers in (claimed, proved))
        raise CheckFailed(f"{name}{f'[{entry}]' if holds.ndim else ''} is {stated!r}, but the barrier proves {least!r}")
