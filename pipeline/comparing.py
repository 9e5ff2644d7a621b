"""Compare a problem with what it stands for, at the states where the proof uses it.

Each network is compared with its original, and the closed loop with the user's environment and logged transitions.
"""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.runtime import watchdog
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import single_threaded_blas
from nnsbf.models.arrays import Floats, digest
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.networks.agreement import compare
from nnsbf.models.networks.comparison import Comparison
from nnsbf.models.networks.network import NetworkUse
from nnsbf.models.noise.laws import Discrete
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.storage import versions
from nnsbf.synthesis.certificate.certificate import problem_hash
from nnsbf.synthesis.simulation.estimates import initial_points, sample_paths

if TYPE_CHECKING:
    from nnsbf.pipeline.environment.description import Finding

_SPREAD = 2048  # points over the safe set: they miss a fault on 0.5% of it once in a thousand times
_VISITED = 1024  # states of simulated runs, which find a fault that is small in volume but in the way
_LEAST = 64  # points over the box of each mode, however many modes share the total
_LARGE, _TIME_SHARE = 2e5, 0.15  # the cost of a network whose comparison takes seconds, and its share of a time limit
_TRIAL = 256  # states at which even such a network is compared
_STEPS = 256  # of a simulated run, so that a long horizon costs no more than the runtime does
_RUNS = 64  # at least, so that the runs start from many points
_TAIL = 1e-9  # of a disturbance, past which no value is tried: below the risks that are usually asked for
_FAR = 1e6  # times the largest finite face. A run that is farther out has diverged, and may overflow a float32.


def compare_networks(problem: Problem) -> tuple[Comparison, ...]:
    """Raises `SoundnessError` for a mismatch. A comparison is made once for each network and problem."""
    dynamics, noise, spec = problem.dynamics, problem.noise, problem.spec
    if not isinstance(dynamics, Dynamics) or not dynamics.networks:
        return ()
    assert noise is not None
    system = System(dynamics, noise)
    about, visited, found = problem_hash(dynamics, noise, spec), None, []
    for number, use in enumerate(dynamics.networks):
        key = digest("comparison", versions.COMPARISON, use.network.original.identity, about, number, use.wiring)
        if (comparison := _recall(use, key)) is None:
            with single_threaded_blas():
                visited = _visited(system, spec) if visited is None else visited
                states = _states(spec, use.where, visited, max(_LEAST, _SPREAD // len(dynamics.modes)))
                if not len(states):  # the proof does not use this mode
                    continue
                given = (use, states, _disturbances(use, noise, len(states)), *_scales(system, spec, states))
                comparison, is_whole = _compared_in_time(*given)
            if comparison.deviation and _rounding_is_covered(dynamics, use):
                comparison = dataclasses.replace(comparison, deviation=0.0)
            _remember(use, key, comparison, is_whole)
        found.append(comparison)
    return _merged(found)


def compare_plant(problem: Problem) -> dict[str, Finding]:
    """The findings on its ``environment`` and ``transitions``. Raises `SoundnessError` for a mismatch."""
    findings, noise = {}, problem.unscaled_noise or problem.noise or Noise()
    if problem.environment is None and problem.transitions is None:
        return {}
    from nnsbf.pipeline.environment.typed import TypedLoop

    system = TypedLoop(problem, noise).system
    with single_threaded_blas():
        if problem.environment is not None:
            findings["environment"] = _compare_environment(problem, system)
        if problem.transitions is not None:
            from nnsbf.pipeline.environment.transitions import compare_transitions

            findings["transitions"] = compare_transitions(problem, noise)
    claimed, compared = System(system.dynamics, problem.noise or noise).noise.sources, system.noise.sources
    ratios = [ours.spread / theirs.spread for ours, theirs in zip(claimed, compared, strict=True) if theirs.spread]
    if (scale := max(ratios, key=lambda ratio: abs(ratio - 1), default=1.0)) != 1:
        for key, finding in findings.items():
            remark = f"claim is for {scale:.4g} times the noise that was compared with the {key}"
            notes, doubts = ([], [f"the {remark}"]) if scale < 1 else ([f"The {remark}."], [])
            findings[key] = {**finding, "notes": finding["notes"] + notes, "doubts": finding["doubts"] + doubts}
    return findings


def _compare_environment(problem: Problem, system: System) -> Finding:
    """One that is named is compared once for each problem. An object may have changed, so it is compared each time."""
    from nnsbf.pipeline.environment.comparison import compare_environment
    from nnsbf.pipeline.environment.description import Environment

    given, spec = problem.environment, problem.spec
    environment = given if isinstance(given, Environment) else Environment(given)
    wiring = [(use.feed.to_arrays(), use.wiring) for use in getattr(system.dynamics, "networks", ())]
    key = digest(problem_hash(system.dynamics, system.noise, spec), wiring, repr(environment.arguments))
    if key not in environment.findings or not isinstance(environment.make, str | Path):
        states = _states(spec, None, _visited(system, spec), _SPREAD)
        environment.findings[key] = compare_environment(problem, system.noise, environment, states)
    return environment.findings[key]


def _rounding_is_covered(dynamics: Dynamics, use: NetworkUse) -> bool:
    """Whether the network's ``precision`` is as coarse as the arithmetic that its file asks for."""
    runtime = use.network.original.open().runtime
    return runtime is not None and any(
        rounding.graph.exact is use.network
        and use.wiring.endswith(rounding.graph.precision)
        and np.finfo(rounding.graph.precision).eps >= max(runtime.roundoff, runtime.skipped)
        for rounding in dynamics.roundings
    )


def _compared_in_time(
    use: NetworkUse, states: Floats, disturbances: Floats, std: Floats, widths: Floats
) -> tuple[Comparison, bool]:
    """Under a time limit, a large network is compared at as many states as fit. Also whether that is all of them."""
    count = len(states)
    if use.network.cost > _LARGE and (seconds := _TIME_SHARE * watchdog.seconds_left()) < math.inf:
        compare(use, states[:2], disturbances[:2], std, widths)  # the runtime's start is not to be timed
        began = CLOCK.now()
        trial = compare(use, states[:_TRIAL], disturbances[:_TRIAL], std, widths)
        count = int(_TRIAL * seconds / max(CLOCK.now() - began, 1e-3))
        if count <= _TRIAL:
            return trial, len(states) <= _TRIAL
    return compare(use, states[:count], disturbances[:count], std, widths), count >= len(states)


def _recall(use: NetworkUse, key: str) -> Comparison | None:
    original = use.network.original
    if key not in original.findings and original.store and (kept := original.store.load_arrays("comparison", key)):
        original.findings[key] = kept["json"].item()
    return Comparison.from_json(json.loads(original.findings[key])) if key in original.findings else None


def _remember(use: NetworkUse, key: str, comparison: Comparison, is_whole: bool) -> None:
    original = use.network.original
    original.findings[key] = json.dumps(dataclasses.asdict(comparison))
    if original.store and is_whole:
        original.store.save_arrays("comparison", key, {"json": np.array(original.findings[key])})


def _visited(system: System, spec: Specification) -> Floats:
    rng, steps = np.random.default_rng(0), _STEPS if spec.forever else min(spec.steps, _STEPS)
    starts = initial_points(spec, max(_RUNS, _VISITED // steps), rng)
    states = sample_paths(system, spec, starts, rng, steps=steps).reshape(-1, spec.dim)
    faces = np.abs([box.corners for box in (spec.safe, *spec.initial)])
    near = (np.abs(states) <= _FAR * (1 + faces[np.isfinite(faces)].max())).all(axis=1)
    return rng.permutation(np.unique(states[near & spec.is_running(states)], axis=0))[:_VISITED]


def _states(spec: Specification, where: Box | None, visited: Floats, count: int) -> Floats:
    """States in ``where`` that a run can leave, shuffled, so that a comparison cut short has seen each kind."""
    rng, box = np.random.default_rng(1), where or spec.safe
    low, high = np.maximum(box.low, spec.safe.low), np.minimum(box.high, spec.safe.high)
    if (low >= high).any():
        return visited[:0]
    # Where a face is infinite, the points reach beyond the runs by as much as those spread.
    seen = np.vstack([visited, *(start.corners for start in spec.initial)]).clip(low, high)
    reach = np.where(np.ptp(seen, axis=0) > 0, np.ptp(seen, axis=0), 1.0)
    low = np.where(np.isfinite(low), low, seen.min(axis=0) - reach)
    high = np.where(np.isfinite(high), high, seen.max(axis=0) + reach)
    shares = rng.random((count, spec.dim))
    shares[::4] = rng.uniform(-0.5, 1.5, shares[::4].shape)  # on faces and corners, where the inputs are extreme
    states = np.vstack([np.clip(low + shares * (high - low), low, high), visited[box.contains(visited)]])
    return rng.permutation(np.unique(states[spec.is_running(states)], axis=0))


def _disturbances(use: NetworkUse, noise: Noise, count: int) -> Floats:
    """``[point, disturbance]``: draws and, by turns, values from all of a law's range. Unused ones are 0."""
    rng, values = np.random.default_rng(2), np.zeros((count, len(use.disturbances)))
    for column, name in zip(values.T, use.disturbances, strict=True):
        if (law := noise.disturbances.get(name)) is not None:
            column[:] = law.sample(rng, count)
            if not isinstance(law, Discrete):
                column[::2] = rng.uniform(*law.reach(_TAIL), column[::2].size)
    return values


def _scales(system: System, spec: Specification, states: Floats) -> tuple[Floats, Floats]:
    """For each state: about the σ of its next value, and the width of the safe set as far as it was sampled."""
    noise, rng, widths = system.noise, np.random.default_rng(3), spec.safe.high - spec.safe.low
    spread = np.zeros(spec.dim)
    if count := len(noise.disturbances):
        assert isinstance(system.dynamics, Dynamics)
        first, second = (system.dynamics(np.hstack([states, noise.draw(rng, len(states))[:, :count]])) for _ in "12")
        with np.errstate(invalid="ignore"):  # for a normal law, the median distance of two draws is 0.95 σ
            spread = np.median(np.nan_to_num(np.abs(first - second), posinf=0.0), axis=0)
    return np.hypot(noise.std, spread), np.where(np.isfinite(widths), widths, np.ptp(states, axis=0))


def _merged(comparisons: Sequence[Comparison]) -> tuple[Comparison, ...]:
    """One for all the modes that differ only in their numbers."""
    groups: dict[Comparison, list[Comparison]] = {}
    for comparison in comparisons:
        groups.setdefault(dataclasses.replace(comparison, points=0, deviation=0.0), []).append(comparison)
    return tuple(
        dataclasses.replace(shared, points=sum(c.points for c in group), deviation=max(c.deviation for c in group))
        for shared, group in groups.items()
    )
