"""Derives the enclosure of an exact flow again, from the stored ODE and the certificate's own sets."""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.inclusion.flow.remainder import error_bounds
from nnsbf.bounds.inclusion.flow.step import step_graph
from nnsbf.models.arrays import Floats, digest
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError
from nnsbf.models.graph.flow import Enclosure, Flow, depending
from nnsbf.models.noise.laws import Error
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification

from .failure import CheckFailed

_SAMPLES, _TIMES = 256, 65
_SOLVER_ERROR = 1e-8  # of the domain's size, far above the solver's tolerance


def require_enclosure(dynamics: Dynamics, noise: Noise, spec: Specification) -> str:
    """Of the stored enclosure, only the choices are taken over: the domain, and the numbers of substeps and pieces."""
    flow = dynamics.flow
    assert flow is not None
    assert flow.enclosure is not None
    stored, laws = flow.enclosure, list(noise.disturbances.values())
    shape = flow.dim, flow.hold.inputs + flow.dim, flow.hold.outputs.size - flow.held
    if shape != (spec.visible_dim, spec.dim + len(laws), spec.hidden) or len(laws) < flow.dim:
        raise CheckFailed("the stored ODE does not have the problem's states and disturbances")
    remainder, slack = error_bounds(flow, stored.domain, stored.substeps, stored.pieces)
    random = np.array([False] * spec.dim + [bool(law.random and law.spread) for law in laws[: -flow.dim]])
    drawn = depending(flow.hold, random)[flow.hold.outputs[: flow.held]].any()
    for state, (law, radius) in enumerate(zip(laws[-flow.dim :], remainder, strict=True), 1):
        if not (isinstance(law, Error) and law.low <= -radius and radius <= law.high and (law.hindsight or not drawn)):
            raise CheckFailed(f"the flow's remainder in state {state} is bounded only by {radius:.3g}, but is {law}")
    if not (slack <= stored.slack).all():
        raise CheckFailed("between samples, the flow may be farther from its control points than is stored")
    try:
        step = step_graph(flow, stored, spec.visible)
    except InputError as error:
        raise CheckFailed(str(error)) from None
    [mode, *others] = dynamics.modes
    if others or mode.where is not None or digest(mode.graph.to_arrays()) != digest(step.to_arrays()):
        raise CheckFailed("the stored map is not the enclosure of the stored ODE for these sets")
    _require_samples(dynamics, flow, stored, noise, spec)
    return "the enclosure of the flow, and the sets between samples, derived again from the ODE"


def _require_samples(dynamics: Dynamics, flow: Flow, stored: Enclosure, noise: Noise, spec: Specification) -> None:
    """Compares the step with scipy's ODE solver. That proves nothing, but can catch a fault in shared code."""
    from scipy.integrate import solve_ivp

    rng, dim = np.random.default_rng(0), flow.dim
    states = rng.uniform(spec.initial[0].low, spec.initial[0].high, (_SAMPLES, spec.dim))
    states[::2, :dim] = rng.uniform(stored.domain[0, :dim], stored.domain[1, :dim], (_SAMPLES // 2, dim))
    draws = noise.draw(rng, _SAMPLES)[:, : len(noise.disturbances) - dim]
    points = np.hstack([states, draws, np.zeros((_SAMPLES, dim))])
    points = points[spec.is_safe(states) & np.isfinite(dynamics(points)).all(axis=1)]
    if not len(points):
        return
    held, size = flow.hold(points[:, :-dim])[:, : flow.held], np.abs(stored.domain[:, :dim]).max(axis=0)

    def rates(_time: float, flat: Floats) -> Floats:
        return flow.field(np.hstack([flat.reshape(-1, dim), held])).ravel()

    times, tolerance = np.linspace(0, flow.period, _TIMES), np.tile(1e-13 * size, len(points))
    solution = solve_ivp(rates, times[[0, -1]], points[:, :dim].ravel(), "DOP853", times, rtol=1e-12, atol=tolerance)
    paths = solution.y.T.reshape(-1, len(points), dim)
    missed = np.abs(paths[-1] - dynamics(points)[:, :dim]) > stored.remainder + _SOLVER_ERROR * size
    if (wrong := missed.any(axis=1) | ~spec.visible.is_safe(paths).all(axis=0)).any():
        raise CheckFailed(f"the flow leaves its enclosure from the state {points[wrong.argmax(), :dim].tolist()}")
