"""Monte Carlo estimates of the risk. They steer the search and can contradict a proof, but never enter one."""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution, single_threaded_blas
from nnsbf.models.arrays import Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import TimeLimitError
from nnsbf.models.properties.sets import stack_boxes
from nnsbf.models.properties.specification import Specification

from .adversaries import Adversary
from .evaluation import for_simulation
from .failures import failing_runs
from .gauge import Gauge
from .paths import evaluation_cost as evaluation_cost
from .paths import initial_points as initial_points
from .paths import sample_paths as sample_paths
from .risk import CONFIDENCE as CONFIDENCE
from .risk import UNSAFE as UNSAFE
from .risk import SimulatedRisk as SimulatedRisk
from .risk import Trajectory, interval
from .risk import format_point as format_point
from .risk import require_agreement as require_agreement
from .runs import Runs
from .sequential import UNDECIDED, SequentialTest, confidence_sequence, verdict_on
from .splitting import rare_risk
from .starts import telling_steps, worst_cases

Found = TypeVar("Found")

_WORK = 2e10  # multiply-adds for an estimate of the default size
_FEWEST_RUNS, _MOST_RUNS = 256, 200_000
_STEPS = 1000  # of a run: each costs the interpreter's time too, however few runs there are
_STRETCH = 5  # times as many are taken where that reaches the horizon, and so decides every run
_SEARCH_SHARE, _ROUND_SHARE = 0.75, 10  # each round of the search for a start takes a tenth of this share of the work
_BATCH, _SMALLEST_BATCH = 8192, 512
_BATCH_WORK, _EFFICIENT_BATCH = 5e9, 32  # a batch that is cut short is lost, so dear runs come in smaller ones
_LEAST_SECONDS = 2.0  # for simulation, however short the time limit is
_START_TIME_SHARE = 0.6  # of the simulation's time, at most, for the search for a start
_KEPT_VALUES = 1 << 22  # of a batch's states, from which a failed run's path is read
_LOOK_GROWTH = 1.5  # of the runs, from one look of a sequential test to the next
_MOST_TESTED = 10**12  # runs; only a system without noise gets so far
_TRIES = 4  # times the default number of runs, in a search for failures
_TRIED_STARTS, _RUNS_EACH = 64, 8  # in the search for a safe start
_COUNTABLE = 10  # failures, below which a count says little more than "rare"


class Simulator:
    """Finds the worst start that it can, then samples from it afresh, so the search does not bias the estimate.

    ``effort`` multiplies the work, which at 1 is a second or two. All calls together take at most ``share`` of the
    time that ``execution`` has left. If that runs out they give what they have, and set ``cut_short``. Otherwise,
    results do not depend on the clock or on the number of threads. Runs are followed for as many steps as the effort
    allows, or with ``to_horizon`` to the end of a finite horizon.
    """

    def __init__(
        self,
        system: System,
        spec: Specification,
        seed: int,
        execution: Execution,
        effort: float = 1.0,
        share: float = 1 / 3,
        to_horizon: bool = False,
    ) -> None:
        self._seed, self._work, self._execution = seed, _WORK * effort, execution.within(None)
        self._seconds, self.cut_short = max(share * execution.seconds_left, _LEAST_SECONDS), False
        system = for_simulation(system)
        steps = round(_STEPS * max(effort, 1.0))
        self._runs = Runs(system, spec, steps, Gauge(spec, np.ones(spec.dim)), Adversary())
        if not spec.forever and (to_horizon or spec.steps <= steps * (_STRETCH if self._fits(spec.steps) else 1)):
            self._runs = dataclasses.replace(self._runs, steps=spec.steps)
        self._start, self.default_runs = initial_points(spec, 1, np.random.default_rng(0))[0], _FEWEST_RUNS
        self._in_time(self._find_start, _START_TIME_SHARE)
        self._searched = not self.cut_short
        fitting = _KEPT_VALUES // (self._runs.steps * spec.dim)
        affordable = int(_BATCH_WORK / (self._runs.cost * self._runs.steps))
        smallest = min(_SMALLEST_BATCH, fitting, max(affordable, _EFFICIENT_BATCH))
        self._batch = max(min(self.default_runs // 4, _BATCH, fitting, affordable), smallest, 1)
        self._counts = 0, 0, 0  # runs, failures, undecided
        self._trajectory: Trajectory = ()

    def _in_time(self, work: Callable[[], Found], share: float = 1.0) -> Found | None:
        """None if the work is cut short, at this share of the time that simulation has left."""
        began, seconds = CLOCK.now(), share * self._seconds
        try:
            with single_threaded_blas():
                return self._execution.within(seconds).enforce(work, grace=0.0)
        except TimeLimitError:
            self.cut_short = True
            return None
        finally:
            self._seconds -= min(CLOCK.now() - began, seconds)

    def _find_start(self) -> None:
        """Each finding is kept at once, as the time may run out."""
        spec, steps = self._runs.spec, self._runs.steps
        self._runs = dataclasses.replace(self._runs, gauge=Gauge.of(self._runs.system, spec))
        if (unsafe := spec.unsafe_start()) is not None:
            self._start = unsafe[1]
        else:
            search = dataclasses.replace(self._runs, steps=telling_steps(self._runs))
            effort = self._affordable(search, None, _SEARCH_SHARE) // _ROUND_SHARE
            for runs, start in worst_cases(search, self._seed, effort):
                self._runs, self._start = dataclasses.replace(runs, steps=steps), start
        self.default_runs = self._affordable(self._runs, self._start)

    def _fits(self, steps: int) -> bool:
        return self._runs.cost * steps * _FEWEST_RUNS <= self._work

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
        """From ``runs`` trajectories, counting those of earlier calls.

        With an ``execution``, the time is that one's and not the simulation's, and its end raises `TimeLimitError`.
        """
        if execution is None:
            self._in_time(partial(self._count, runs, self._execution))
        else:
            execution.enforce(partial(self._count, runs, execution))
        return self.counted

    def _count(self, runs: int, execution: Execution) -> None:
        batch = self._batch if self._runs.is_random else max(runs, 1)
        firsts = range(self._counts[0], runs, batch)
        jobs = (
            partial(self._runs.count, self._start, (self._seed, 0, first), min(batch, runs - first)) for first in firsts
        )
        for first, (failures, undecided, path) in zip(firsts, execution.spread(jobs), strict=True):
            self._trajectory = self._trajectory or path
            self._counts = min(first + batch, runs), self._counts[1] + failures, self._counts[2] + undecided
            execution.report("Simulating", self._counts[0], runs)

    @property
    def counted(self) -> SimulatedRisk:
        """The estimate from counting the failures of all the runs so far."""
        done, failures, undecided = self._counts
        contested = not all(law.random for law in self._runs.system.noise.sources)
        spec, dynamics, start = self._runs.spec, self._runs.system.dynamics, self._start.tolist()
        visible, hidden = spec.visible_dim, dynamics.hidden if isinstance(dynamics, Dynamics) else ()
        constants = (
            (state.name, value) for state, value in zip(hidden, start[visible:], strict=False) if state.constant
        )
        return SimulatedRisk(
            start=tuple(start[:visible]),
            runs=done,
            failures=failures,
            low=interval(failures, done)[0],
            high=interval(failures + undecided, done)[1],
            trajectory=tuple(point[:visible] for point in self._trajectory),
            steps=self._runs.steps,
            undecided=undecided,
            adversary=self._runs.adversary.words if contested else "",
            hidden_start=tuple(start[visible:]),
            parameters=tuple(constants),
            uniform_start=spec.start == "uniform",
        )

    def refutes_all(self, starts: Floats, risk: float) -> bool:
        """Whether even the start that seems safest of these fails more often than that; False if the time runs out."""

        def from_the_safest() -> bool:
            tried, runs, visible = starts[:_TRIED_STARTS].copy(), self._runs, self._runs.spec.visible_dim
            tried[:, visible:] = self._start[visible:]
            ends = runs.play(np.repeat(tried, _RUNS_EACH, axis=0), runs.fresh_draws((self._seed, 6), _RUNS_EACH))
            failures = ends.failed.reshape(len(tried), -1).sum(axis=1)
            best = tried[failures == failures.min()]
            offsets = (best - best.mean(axis=0)) / np.maximum(np.ptp(tried, axis=0), 1e-300)
            start, count = best[np.square(offsets).sum(axis=1).argmin()], max(self._counts[0], 1)
            batches = [min(self._batch, count - first) for first in range(0, count, self._batch)]
            failed = sum(runs.count(start, (self._seed, 7, k), size)[0] for k, size in enumerate(batches))
            return interval(failed, count)[0] > risk

        return bool(self._in_time(from_the_safest))

    def refined(self, simulated: SimulatedRisk) -> SimulatedRisk:
        """With an estimate by importance sampling, where failures are too rare to count and that finds them."""
        if (
            simulated.failures >= _COUNTABLE
            or simulated.undecided
            or simulated.uniform_start
            or not self._runs.is_random
        ):
            return simulated
        found = self._in_time(partial(rare_risk, self._runs, self._start, self._seed, self._work, self._execution))
        if found is None:
            return simulated
        estimate, low, high = found
        if high - low > simulated.high - simulated.low or high < simulated.low:  # the count knows better
            return simulated
        return dataclasses.replace(simulated, rare=estimate, low=low, high=high)

    def tested(self, safety: float, confidence: float, runs: int | None = None) -> SimulatedRisk:
        """Samples until a safety probability is confirmed or refuted, or else exactly ``runs`` times.

        The end of the time, or Ctrl-C, leaves it to the runs so far.
        """

        def interval_and_verdict() -> tuple[float, float, str]:
            done, failures, undecided = self._counts
            low, high = confidence_sequence(failures, undecided, done, confidence)
            return low, high, verdict_on(safety, low, high)

        def sample() -> str:
            self._count(runs or self._batch, self._execution)
            while runs is None and self._counts[0] < _MOST_TESTED and interval_and_verdict()[2] == UNDECIDED:
                self._count(self._batch * math.ceil(_LOOK_GROWTH * self._counts[0] / self._batch), self._execution)
            return "runs"

        try:
            stop = self._in_time(sample) or "time_limit"
        except KeyboardInterrupt:
            stop = "interrupted"
        counted, (low, high, verdict) = self.counted, interval_and_verdict()
        stop = stop if verdict == UNDECIDED else "decided"
        test = SequentialTest(safety, confidence, verdict, self._coverage(counted), stop)
        return dataclasses.replace(counted, low=low, high=high, test=test)

    def _coverage(self, counted: SimulatedRisk) -> str:
        """Which starts, and which adversary, the counts say anything about."""
        spec = self._runs.spec
        search = "the worst that a search found" if self._searched else "from a search that the time limit cut short"
        if not np.ptp(stack_boxes(spec.initial, spec.dim), axis=(0, 1)).any():
            words = f"runs {counted.origin}, which is the whole initial set"
        elif counted.uniform_start:
            words = f"runs {counted.origin} from the initial set: their average, and not each start"
            words += f". The constants are {search}" * bool(counted.parameters)
        else:
            words = f"runs {counted.origin} alone, {search}. Another start may be worse"
        return words + f". They met {counted.adversary}, and another adversary may do better" * bool(counted.adversary)

    def failures(self, wanted: int) -> list[Floats]:
        """Up to so many failing runs, each ``[time, x]``, with starts as far apart as can be."""
        batches, latest = range(0, _TRIES * self.default_runs, self._batch), deque[list[Floats]]([[]], maxlen=1)
        choices = failing_runs(self._runs, self._start, wanted, batches, self._seed, self._work, self._execution)
        self._in_time(partial(latest.extend, choices))
        return latest[0]
