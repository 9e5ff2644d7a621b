"""Monte Carlo estimates of the risk. They steer the search and can contradict a proof, but never enter one."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.runtime.execution import Execution, single_threaded_blas
from nnsbf.models.arrays import Floats
from nnsbf.models.errors import SoundnessError
from nnsbf.models.properties.specification import Specification

CONFIDENCE = 0.99
UNSAFE = 1 / 1.05
"""From this estimate on, the trivial bound is within 5% of the risk, and there is nothing to prove."""

_BATCH = 8192
_WORK = 1.5e10  # multiply-adds for an estimate of the default size


@dataclass(frozen=True, repr=False)
class SimulatedRisk:
    """``failures`` of ``runs`` trajectories from ``start`` became unsafe, as ``trajectory`` did.

    ``low`` and ``high`` are the exact (Clopper–Pearson) 99% interval for the risk from that start.
    """

    start: tuple[float, ...]
    runs: int
    failures: int
    low: float
    high: float
    trajectory: tuple[tuple[float | None, ...], ...] = ()

    @property
    def estimate(self) -> float:
        return self.failures / self.runs

    def exceeds(self, risk: float) -> bool:
        """Whether the true risk is above this one, beyond any doubt from sampling."""
        return self.estimate > risk and _interval(self.failures, self.runs, 1e-9)[0] > risk

    def to_json(self) -> dict[str, Any]:
        fields = dataclasses.asdict(self)
        return {"estimate": self.estimate, "from": list(fields.pop("start")), **fields}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> SimulatedRisk:
        counts = int(stored["runs"]), int(stored["failures"]), float(stored["low"]), float(stored["high"])
        return cls(tuple(stored["from"]), *counts, tuple(map(tuple, stored["trajectory"])))

    def __repr__(self) -> str:
        return (
            f"{self.estimate:.3g} ({self.failures:,} of {self.runs:,} runs from {format_point(self.start)}; "
            f"{CONFIDENCE:.0%} interval {self.low:.3g} to {self.high:.3g})"
        )


def format_point(point: tuple[float | None, ...]) -> str:
    return "(" + ", ".join("undefined" if value is None else f"{value:.6g}" for value in point) + ")"


def _interval(failures: int, runs: int, doubt: float) -> tuple[float, float]:
    from scipy.special import betaincinv

    low = betaincinv(failures, runs - failures + 1, doubt / 2) if failures else 0.0
    return float(low), float(betaincinv(failures + 1, runs - failures, 1 - doubt / 2)) if failures < runs else 1.0


def mean_map(system: System) -> Callable[[Floats], Floats]:
    """f itself, or the midpoint of stored bounds."""
    return system.dynamics.midpoint if isinstance(system.dynamics, Inclusion) else system.dynamics


def evaluation_cost(system: System) -> int:
    """Of one step of one trajectory, roughly, in multiply-adds."""
    if isinstance(system.dynamics, Inclusion):
        return 1500 * system.dim
    return max(mode.graph.cost for mode in system.dynamics.modes) + 400 * system.dim


def initial_points(spec: Specification, count: int, rng: np.random.Generator) -> Floats:
    """``[count, x]``: corners of the initial boxes and points inside them, by turns."""
    corners = np.array([box.corners for box in spec.initial])[rng.integers(len(spec.initial), size=count)]
    shares = rng.random((count, spec.dim))
    shares[::2] = shares[::2].round()
    return np.clip(corners[:, 0] + shares * (corners[:, 1] - corners[:, 0]), corners[:, 0], corners[:, 1])


def sample_paths(
    system: System, spec: Specification, starts: Floats, rng: np.random.Generator, spread: Floats | float = 1.0
) -> Floats:
    """``[time, path, x]``, with the noise scaled by ``spread``; NaN after a path's first unsafe state."""
    paths = np.full((spec.steps + 1, *starts.shape), np.nan)
    paths[0] = starts
    for time in range(spec.steps):
        noise, alive = spread * system.noise.draw(rng, len(starts)), spec.is_safe(paths[time])
        paths[time + 1, alive] = system.step(paths[time, alive], noise[alive])
    return paths


class Simulator:
    """Finds the worst start that it can, then samples from it afresh, so the search does not bias the estimate."""

    def __init__(self, system: System, spec: Specification, seed: int, execution: Execution) -> None:
        self._system, self._spec, self._seed = system, spec, seed
        self._execution = dataclasses.replace(execution, deadline=None)
        self.default_runs = int(np.clip(_WORK / (evaluation_cost(system) * spec.steps), 256, 200_000))
        unsafe = spec.unsafe_start()
        with single_threaded_blas():
            self._start = self._worst_start() if unsafe is None else unsafe[1]
        self._runs = self._failures = 0
        self._trajectory: tuple[tuple[float | None, ...], ...] = ()

    def estimate(self, runs: int, execution: Execution | None = None) -> SimulatedRisk:
        """From ``runs`` trajectories, counting those of earlier calls."""
        batches = [(first, min(_BATCH, runs - first)) for first in range(self._runs, runs, _BATCH)]
        execution = execution or self._execution
        for batch, failed in zip(batches, execution.map(self._failing, batches), strict=True):
            self._runs, self._failures = self._runs + batch[1], self._failures + failed.size
            if failed.size and not self._trajectory:
                self._trajectory = self._replay(batch, failed[0])
            execution.report("Simulating", self._runs, runs)
        interval = _interval(self._failures, self._runs, 1 - CONFIDENCE)
        return SimulatedRisk(tuple(self._start.tolist()), self._runs, self._failures, *interval, self._trajectory)

    def _states(self, starts: Floats, stream: tuple[int, ...], repeats: int = 1) -> Any:
        """The states at each time. With ``repeats``, that many groups of starts meet the same noise."""
        rng = np.random.default_rng([self._seed, *stream])
        states = starts
        yield states
        for _ in range(self._spec.steps):
            noise = self._system.noise.draw(rng, len(starts) // repeats)
            states = self._system.step(states, noise if repeats == 1 else np.tile(noise, (repeats, 1)))
            yield states

    def _failing(self, batch: tuple[int, int]) -> np.ndarray:
        safe = np.ones(batch[1], dtype=bool)
        for states in self._states(np.tile(self._start, (batch[1], 1)), (0, batch[0])):
            safe &= self._spec.is_safe(states)
            if not safe.any():
                break
        return np.flatnonzero(~safe)

    def _replay(self, batch: tuple[int, int], run: int) -> tuple[tuple[float | None, ...], ...]:
        path = []
        for states in self._states(np.tile(self._start, (batch[1], 1)), (0, batch[0])):
            path.append(tuple(value if np.isfinite(value) else None for value in states[run].tolist()))
            if not self._spec.is_safe(states[run]):
                break
        return tuple(path)

    def _worst_start(self) -> Floats:
        """Rounds of fewer candidates and more runs, with new candidates near the leader."""
        spec, rng = self._spec, np.random.default_rng([self._seed, 1])
        corners = (point for box in spec.initial for point in itertools.product(*box.corners.T))
        candidates = np.unique([*itertools.islice(corners, 256), *initial_points(spec, 96, rng)], axis=0)
        for stage, (keep, nearby) in enumerate([(8, 16), (4, 12), (3, 6), (3, 0), (1, 0)]):
            runs = max(2, self.default_runs // 10 // len(candidates))
            candidates = candidates[np.argsort(-self._danger(candidates, runs, stage), kind="stable")[:keep]]
            box = next(box for box in spec.initial if box.contains(candidates[0]))
            moves = rng.normal(size=(nearby, spec.dim)) * (box.high - box.low) / 8 / 2**stage
            candidates = np.unique([*candidates, *np.clip(candidates[0] + moves, box.low, box.high)], axis=0)
        return np.asarray(candidates[0])

    def _danger(self, candidates: Floats, runs: int, stage: int) -> Floats:
        """The share of failures, softened by how near the other runs came, which ranks rare events too."""
        spec, scale = self._spec, self._system.noise.std
        nearest = np.full(len(candidates) * runs, np.inf)
        with np.errstate(all="ignore"):
            for time, states in enumerate(
                self._states(np.repeat(candidates, runs, axis=0), (2, stage), len(candidates))
            ):
                distance = (np.minimum(states - spec.safe.low, spec.safe.high - states) / scale).min(axis=1)
                for obstacle in spec.obstacles:
                    gap = (np.maximum(obstacle.low - states, states - obstacle.high) / scale).max(axis=1)
                    distance = np.minimum(distance, gap)
                if time:
                    nearest = np.minimum(nearest, np.nan_to_num(distance, nan=0.0).clip(0.0))
        return np.asarray((np.exp(-3 * nearest) + 1e-9 / (1 + nearest)).reshape(-1, runs).mean(axis=1))


def require_agreement(risk_bound: float, simulated: SimulatedRisk | None, suspect: str) -> None:
    if simulated is not None and simulated.exceeds(risk_bound):
        raise SoundnessError(
            f"the simulated risk {simulated} contradicts the computed bound {risk_bound:.3g}, so no certificate "
            f"is given: {suspect}"
        )
