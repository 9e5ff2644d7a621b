"""Monte Carlo estimates of the risk. They steer the search and can contradict a proof, but never enter one."""

from __future__ import annotations

import dataclasses
from functools import partial

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.runtime.execution import Execution, single_threaded_blas
from nnsbf.models.arrays import Floats
from nnsbf.models.properties.specification import Specification

from .adversaries import Adversary
from .evaluation import for_simulation
from .gauge import Gauge
from .paths import evaluation_cost as evaluation_cost
from .paths import initial_points as initial_points
from .paths import mean_map as mean_map
from .paths import sample_paths as sample_paths
from .risk import CONFIDENCE as CONFIDENCE
from .risk import UNSAFE as UNSAFE
from .risk import SimulatedRisk as SimulatedRisk
from .risk import Trajectory, interval
from .risk import format_point as format_point
from .risk import require_agreement as require_agreement
from .runs import Runs
from .splitting import rare_risk
from .starts import telling_steps, worst_case

_WORK = 2e10  # multiply-adds for an estimate of the default size
_FEWEST_RUNS, _MOST_RUNS = 256, 200_000
_STEPS = 1000  # of a run: each costs the interpreter's time too, however few runs there are
_STRETCH = 5  # times as many are taken where that reaches the horizon, and so decides every run
_SEARCH_SHARE, _ROUND_SHARE = 0.75, 10  # each round of the search for a start takes a tenth of this share of the work
_BATCH, _SMALLEST_BATCH = 8192, 512
_KEPT_VALUES = 1 << 22  # of a batch's states, from which a failed run's path is read
_COUNTABLE = 10  # failures, below which a count says little more than "rare"


class Simulator:
    """Finds the worst start that it can, then samples from it afresh, so the search does not bias the estimate.

    ``effort`` multiplies the work, which at 1 is a second or two. Results do not depend on the number of threads.
    """

    def __init__(
        self, system: System, spec: Specification, seed: int, execution: Execution, effort: float = 1.0
    ) -> None:
        self._seed, self._work = seed, _WORK * effort
        self._execution = dataclasses.replace(execution, deadline=None)
        system = for_simulation(system)
        steps = round(_STEPS * max(effort, 1.0))
        if not spec.forever and spec.steps <= steps * (_STRETCH if self._fits(system, spec.steps) else 1):
            steps = spec.steps
        with single_threaded_blas():
            self._runs = Runs(system, spec, steps, Gauge.of(system, spec), Adversary())
            if (unsafe := spec.unsafe_start()) is not None:
                self._start = unsafe[1]
            else:
                search = dataclasses.replace(self._runs, steps=telling_steps(self._runs))
                search, self._start = worst_case(
                    search, seed, self._affordable(search, None, _SEARCH_SHARE) // _ROUND_SHARE
                )
                self._runs = dataclasses.replace(search, steps=steps)
            self.default_runs = self._affordable(self._runs, self._start)
        fitting = _KEPT_VALUES // (steps * spec.dim)
        self._batch = max(min(self.default_runs // 4, _BATCH, fitting), min(_SMALLEST_BATCH, fitting), 1)
        self._done = self._failures = self._undecided = 0
        self._trajectory: Trajectory = ()

    def _fits(self, system: System, steps: int) -> bool:
        return evaluation_cost(system) * steps * _FEWEST_RUNS <= self._work

    def _affordable(self, runs: Runs, start: Floats | None, share: float = 1.0) -> int:
        """Runs that end at a target are as long as a few trials show."""
        duration = float(runs.steps)
        if runs.spec.goal.ends_early:
            starts = (
                initial_points(runs.spec, 32, np.random.default_rng(0)) if start is None else np.tile(start, (32, 1))
            )
            duration = 1 + runs.play(starts, runs.fresh_draws((self._seed, 5), len(starts))).durations.mean()
        return int(np.clip(share * self._work / (runs.cost * duration), _FEWEST_RUNS, _MOST_RUNS))

    def estimate(self, runs: int, execution: Execution | None = None) -> SimulatedRisk:
        """From ``runs`` trajectories, counting those of earlier calls."""
        batch = self._batch if self._runs.is_random else max(runs, 1)
        sizes = {first: min(batch, runs - first) for first in range(self._done, runs, batch)}
        jobs = [partial(self._runs.count, self._start, (self._seed, 0, first), size) for first, size in sizes.items()]
        execution = execution or self._execution
        for size, (failures, undecided, path) in zip(sizes.values(), execution.spread(jobs), strict=True):
            self._done += size
            self._failures += failures
            self._undecided += undecided
            self._trajectory = self._trajectory or path
            execution.report("Simulating", self._done, runs)
        contested = not all(law.random for law in self._runs.system.noise.sources)
        return SimulatedRisk(
            start=tuple(self._start.tolist()),
            runs=self._done,
            failures=self._failures,
            low=interval(self._failures, self._done)[0],
            high=interval(self._failures + self._undecided, self._done)[1],
            trajectory=self._trajectory,
            steps=self._runs.steps,
            undecided=self._undecided,
            adversary=self._runs.adversary.words if contested else "",
        )

    def refined(self, simulated: SimulatedRisk) -> SimulatedRisk:
        """With an estimate by importance sampling, where failures are too rare to count and that finds them."""
        if simulated.failures >= _COUNTABLE or simulated.undecided or not self._runs.is_random:
            return simulated
        found = rare_risk(self._runs, self._start, self._seed, self._work, self._execution)
        if found is None:
            return simulated
        estimate, low, high = found
        if high - low > simulated.high - simulated.low or high < simulated.low:  # the count knows better
            return simulated
        return dataclasses.replace(simulated, rare=estimate, low=low, high=high)
