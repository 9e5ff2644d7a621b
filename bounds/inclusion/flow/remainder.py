"""How far RK4 is from the flow, on a domain: Lemmas 1 to 4 of docs/deployed.md."""

from __future__ import annotations

import numpy as np

from nnsbf.models.arrays import EPS, TINY, Floats
from nnsbf.models.graph.flow import Flow
from nnsbf.models.graph.intervals import ORDER, magnitude, taylor_bounds, value_ranges, weighted

_ALLOWANCE = 2.0**-8  # of the domain's width: the error that is assumed first, and then confirmed
_PICARD_ROUNDS, _INFLATION = 12, 1.1
_ROUNDING = 1 + 1e-9  # covers that of sums and products of positive numbers
_ROOM = 1 + 1e-6  # by which a guess is raised, so that it can be confirmed
_STAGES = ((0.5, 2 / 6), (0.5, 2 / 6), (1.0, 1 / 6))  # RK4's after the first: how far each looks, and its weight


@np.errstate(all="ignore")
def error_bounds(flow: Flow, domain: Floats, substeps: int, pieces: int) -> tuple[Floats, Floats]:
    """The ``remainder`` and the ``slack`` of an `Enclosure`; infinite where they cannot be bounded."""
    dim, h, length = flow.dim, flow.period / substeps, flow.period / pieces
    nothing = np.full(dim, np.inf), np.full(dim, np.inf)
    allowance = _ALLOWANCE * (domain[1, :dim] - domain[0, :dim])
    if not (domain[0] <= domain[1]).all() or (box := _a_priori(flow, domain, allowance, h)) is None:
        return nothing
    field = _Field(flow, box)
    path, jacobian = field.path_coefficients(), field.jacobian()
    local = min(
        (h ** (order + 1) * (path[order] + slope) for order, slope in enumerate(field.rk4_coefficients(h), 1)),
        key=lambda error: np.nan_to_num(error / allowance, nan=np.inf).max(),
    )
    # The coefficients h / 2, h / 3 and h / 6 are rounded to float64, which moves each stage a little.
    moved = 8 * EPS * h * path[0]
    for _ in _STAGES:
        moved = moved + h * weighted(jacobian, moved)
    remainder = _accumulated(local + moved + TINY, h * jacobian, substeps)
    if not (remainder <= allowance).all():
        return nothing
    bend = np.minimum(path[3] * length**4 / 12, path[1] * length**2 * 2 / 3)
    slack = bend + remainder + length / 3 * (weighted(jacobian, remainder) + 4 * EPS * path[0])
    return remainder, slack * _ROUNDING


def _a_priori(flow: Flow, domain: Floats, allowance: Floats, h: float) -> Floats | None:
    """Lemma 1: a box that holds the flow and RK4's stages for a time h, from within the allowance of the domain."""
    dim, outward = flow.dim, np.array([[-1.0], [1.0]])
    near = allowance * _ROUNDING + 4 * EPS * magnitude(*domain[:, :dim])
    box, reach = domain.copy(), np.zeros((2, dim))
    for _ in range(_PICARD_ROUNDS):
        box[:, :dim] = domain[:, :dim] + outward * (near + reach)
        lows, highs = value_ranges(flow.field, box[0, :, None], box[1, :, None])
        speeds = np.maximum(outward * [lows[flow.field.outputs, 0], highs[flow.field.outputs, 0]], 0.0)
        if not (np.isfinite(lows).all() and np.isfinite(highs).all()):
            return None
        if (h * speeds * _ROUNDING <= reach).all():
            return box
        reach = _INFLATION * h * speeds
    return None


class _Field:
    """Bounds on the size of the right side's derivatives in a box."""

    def __init__(self, flow: Flow, box: Floats) -> None:
        self._flow, self._ranges = flow, value_ranges(flow.field, box[0, :, None], box[1, :, None])
        self._speed = magnitude(*self._ranges)[flow.field.outputs, 0]

    def _along(self, curve: Floats) -> Floats:
        """``[k, x]``: coefficients 0 to `ORDER` of the right side, along a curve with coefficients 1 to `ORDER`."""
        given = np.pad(curve, ((0, 0), (0, self._flow.held)))[:, :, None]
        return np.vstack([self._speed, taylor_bounds(self._flow.field, self._ranges, given)[:, :, 0]])

    def jacobian(self) -> Floats:
        """``[y, x]``."""
        return np.array([self._along(np.outer(np.eye(ORDER)[0], unit))[1] for unit in np.eye(self._flow.dim)]).T

    def path_coefficients(self) -> Floats:
        """``[k − 1, x]``: the flow's Taylor coefficients in time, from 1 to `ORDER` + 1. Each round settles one."""
        path = np.zeros((ORDER + 1, self._flow.dim))
        for _ in range(ORDER + 1):
            path = self._along(path[:-1]) / np.arange(1, ORDER + 2)[:, None]
        return path

    def rk4_coefficients(self, h: float) -> Floats:
        """``[k − 1, x]``: those of RK4's mean slope as a function of the step's length, up to h."""
        stage = self._along(np.zeros((ORDER, self._flow.dim)))
        mean = stage / 6
        for reach, weight in _STAGES:
            stage = self._along(reach * (h * stage[1:] + stage[:-1]))
            mean = mean + weight * stage
        return np.asarray(mean[1:])


def _accumulated(local: Floats, growth: Floats, substeps: int) -> Floats:
    """Lemma 3: the error after all substeps. ``growth`` bounds the Jacobian, times a substep's length."""
    error, system = np.zeros_like(local), np.eye(len(local)) - _ROOM * growth
    if not (np.isfinite(local).all() and np.isfinite(growth).all()) or np.abs(np.linalg.eigvals(growth)).max() >= 0.99:
        return np.full_like(local, np.inf)
    for _ in range(substeps):
        start = error + local
        error = np.abs(np.linalg.solve(system, _ROOM * start))
        for _ in start:  # the solver's error may be large beside the small entries
            error = _ROOM * (start + growth @ error)
        if not ((error > 0) & (error > (start + growth @ error) * _ROUNDING)).all():
            return np.full_like(local, np.inf)
    return error
