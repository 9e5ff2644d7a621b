"""Drives the tube engine, and makes problems for it."""

import math

import numpy as np
from exact import ball, random_law
from systems import random_network

from nnsbf.bounds import Execution, System
from nnsbf.models import Box, Noise, Specification, from_equations
from nnsbf.synthesis.check.tube.verdict import check
from nnsbf.synthesis.engine.refining import Brief
from nnsbf.synthesis.engine.request import Request
from nnsbf.synthesis.tube.engine import TubeEngine

ONE = Execution(threads=1)


def engine_for(system, spec, goal=1e-3):
    return TubeEngine(Brief(Request(system, spec, ONE), system, goal, 0.0, 2e9))


def solved(system, spec, levels=3, goal=1e-3, execution=ONE):
    """The result of the last level, which the checker has confirmed."""
    engine = engine_for(system, spec, goal)
    for _ in range(levels):
        if engine.next_seconds(math.inf) < math.inf:
            result = engine.advance(execution, 1.0)
    check(result, system, spec, "crown", ONE)
    return result


def cube(half, dim, centre=0.0):
    return Box(np.zeros(dim) + centre - half, np.zeros(dim) + centre + half)


def network_problem(seed):
    """Three to five states. The safe set ends a few standard deviations past where the runs go."""
    dim, horizon = 3 + seed % 3, 6
    dynamics = random_network(seed, dim, function=("leaky", "tanh", "sigmoid", "silu")[seed % 4], gain=0.3)
    path = [np.zeros(dim)]
    for _ in range(horizon):
        path.append(dynamics(path[-1]))
    safe = Box(np.min(path, axis=0) - 0.075, np.max(path, axis=0) + 0.075)
    return System(dynamics, Noise(std=0.02)), Specification(safe, cube(0.02, dim), horizon=horizon)


def disturbed_problem(seed, kind, goal="safe"):
    """Curved dynamics with a disturbance, added noise of the same kind, and round sets."""
    rng = np.random.default_rng(seed)
    added, normal, inner = (random_law(name, rng).scaled(0.15) for name in (kind, "normal", kind))
    dynamics = from_equations(
        ["0.6*x + 0.2*sin(y) + (1 + 0.3*y)*(d - c)", "0.5*y + 0.2*x^2 + 0.3*(d - c)"],
        states=["x", "y"],
        parameters={"c": inner.centre},
        disturbances=["d"],
    )
    noise = Noise(laws=[added, normal], mean=[-added.centre, -normal.centre], disturbances={"d": inner})
    goals = {} if goal == "safe" else {goal: ball([0.0, 0.0], 0.6)}
    safe = Box([-1, -0.05], [1, np.inf])
    return System(dynamics, noise), Specification(safe, ball([0.7, 0.3], 0.05), ball([0.3, 0.7], 0.25), 6, **goals)


def simulated_curve(system, spec, start, runs=20_000):
    """The share of runs that fail, for each horizon."""
    rng, states = np.random.default_rng(1), np.tile(start, (runs, 1))
    safe, arrived, curve = np.ones(runs, dtype=bool), np.zeros(runs, dtype=bool), []
    for _ in range(spec.steps + 1):
        safe &= spec.is_safe(states) | arrived
        arrived |= safe & spec.goal.arrived(states)
        curve.append(1 - (arrived | (safe & spec.goal.accepts_last(states))).mean())
        states = system.step(states, system.noise.draw(rng, runs))
    return np.array(curve)


def require_above_simulation(result, system, spec, runs=20_000):
    """Returns the highest simulated risk."""
    starts = [corner for box in spec.initial for corner in (*box.corners, box.corners.mean(axis=0))]
    starts = [start for start in starts if any(box.contains(start) for box in spec.initial)]
    seen = np.max([simulated_curve(system, spec, start, runs) for start in starts], axis=0)
    assert (result.risk_by_horizon >= seen - 4 * np.sqrt(seen * (1 - seen) / runs)).all()
    return seen[-1]
