"""The refinement loop. Its levels are fixed by the problem alone; the clock only decides where it stops."""

from __future__ import annotations

import dataclasses
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.inclusion.propagation import bound_regions, compute_bounds
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution, single_threaded_blas
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import ResourceError, TimeLimitError
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.constant import GridBarrier, trivial_result
from nnsbf.synthesis.barriers.digits import risk_text
from nnsbf.synthesis.barriers.result import BarrierResult, proves
from nnsbf.synthesis.engine.options import SearchOptions
from nnsbf.synthesis.engine.request import Proof, Record, Request
from nnsbf.synthesis.recursion.constant import recursion
from nnsbf.synthesis.recursion.constant.planner import Planner
from nnsbf.synthesis.recursion.constant.splitting import base_grid, split_where_wide
from nnsbf.synthesis.simulation.estimates import UNSAFE, SimulatedRisk, Simulator, evaluation_cost, require_agreement

from .stops import Stop

FIRST_CELLS, GROWTH = 4096, 3.0
DEFAULT_MEMORY = 2e9
_CLOSE = 1.05
_SETTLED = 1.03
_RESOLVED = 1000  # failures that fix an estimate to about 3%
_GRACE = 20.0  # seconds past the limit for the first level, without which there is no bound
_SECONDS_TO_STORE = 4e-8  # one value of the barrier


def search(options: SearchOptions, request: Request, only: str = "") -> Proof:
    system, stages, execution = request.system, request.stages, request.execution
    assert isinstance(system, System)
    found = Search(options, system, request.spec, execution, request.propagator, request.require)
    result = found.run(request.grid, stages.propagate if stages else partial(compute_bounds, execution=execution))
    require_agreement(result.risk_bound, found.simulated, "this is a bug in nnsbf; please report it")
    if stages and found.levels and isinstance(system.dynamics, Dynamics):
        stages.add_refinement(found.propagation_seconds, found.refined)
    simulated = found.simulated.to_json() if found.simulated else None
    return Proof(result, result.inclusion, Record(stop=found.stop, levels=found.levels, simulated=simulated))


@dataclass(eq=False)
class Search:
    """After `run`, the last five fields say how it went."""

    options: SearchOptions
    system: System
    spec: Specification
    execution: Execution
    propagator: str = "crown"
    require: float | None = None
    stop: Stop = Stop.GIVEN_GRID
    simulated: SimulatedRisk | None = None
    levels: list[dict[str, float]] = field(default_factory=list)
    propagation_seconds: float = 0.0
    refined: bool = False

    def run(self, grid: Grid | None, stage_one: Callable[[Dynamics, Grid], Inclusion]) -> BarrierResult:
        """The best result on the given grid, or on grids of our choice. ``stage_one`` may come from a cache."""
        with single_threaded_blas():
            return self._run(grid, stage_one)

    def _run(self, grid: Grid | None, stage_one: Callable[[Dynamics, Grid], Inclusion]) -> BarrierResult:
        self._started = time.monotonic()
        self._limit = self.execution if self.execution.deadline else self.execution.within(self.options.time_limit)
        self._best = trivial_result("auto", self.spec, "No barrier was found.")
        self._simulator = Simulator(self.system, self.spec, 0, self.execution)
        self.simulated = self._simulator.estimate(self._simulator.default_runs // 4)
        if grid is None and self.simulated.low > UNSAFE:
            self.stop = Stop.UNSAFE
            return dataclasses.replace(self._best, notes=())
        self.simulated = self._simulator.estimate(self._simulator.default_runs)
        inclusion = self.system.dynamics
        if isinstance(inclusion, Dynamics):
            inclusion = stage_one(inclusion, base_grid(inclusion, self.spec.safe, grid))
        if grid is not None:
            grids = [grid] * (self.spec.steps + 1)
            return recursion.solve(inclusion, self.system.noise, self.spec, grids, self.execution, 1 << 17)
        try:
            self.stop = self._refine(inclusion)
        except KeyboardInterrupt:
            self.stop = Stop.INTERRUPTED
        except TimeLimitError:
            self.stop = Stop.TIME
        except (ResourceError, MemoryError):
            if not self.levels:
                raise
            self.stop = Stop.MEMORY
        return self._best

    def _refine(self, inclusion: Inclusion) -> Stop:
        assert self.simulated is not None
        memory = self.execution.memory_limit or min(DEFAULT_MEMORY, self.execution.memory)
        execution = dataclasses.replace(self.execution.within(self._limit.seconds_left + _GRACE), memory_limit=memory)
        goal = min(self.options.target_risk, 1.0 if self.require is None else 1 - self.require)
        planner = Planner(self.system, self.spec, max(goal / 30, self.simulated.low / 3000, 1e-24))
        cells, total, stuck = min(max(FIRST_CELLS, 12.0**self.spec.dim), 30.0 * FIRST_CELLS), 0, 0
        seconds = math.inf
        while True:
            began = CLOCK.now()
            inclusion = self._sharpen(inclusion, planner, cells, execution)
            grids = planner.grids(cells, inclusion.partition.grid)
            if self.levels:  # leave time to write the certificate
                storing = _SECONDS_TO_STORE * sum(grid.size for grid in grids[:-1])
                execution = execution.within(self._limit.seconds_left - storing)
            result = recursion.solve(inclusion, self.system.noise, self.spec, grids, execution)
            self._record(result)
            seconds, before = CLOCK.now() - began, seconds
            execution = execution.within(self._limit.seconds_left)
            if (stop := self._reason_to_stop(execution)) is not None:
                return stop
            assert isinstance(result.barrier, GridBarrier)
            previous, total = total, result.barrier.values.size
            stuck = stuck + 1 if total < 1.2 * previous and total < cells * self.spec.steps / 4 else 0
            if stuck >= 2:
                return Stop.CONVERGED
            expected = seconds * min(max(seconds / before, 1.5), 0.8 * GROWTH)  # some of a level's cost is fixed
            if expected + GROWTH * _SECONDS_TO_STORE * total > execution.seconds_left and seconds > 1:
                return Stop.TIME
            planner.learn(result.barrier, inclusion)
            cells *= GROWTH
            execution = dataclasses.replace(execution, memory_limit=memory - 4 * total)

    def _sharpen(self, inclusion: Inclusion, planner: Planner, cells: float, execution: Execution) -> Inclusion:
        """Spends about half of the level's time on stage 1, at most."""
        dynamics, began = self.system.dynamics, time.monotonic()
        if not isinstance(dynamics, Dynamics):
            return inclusion
        budget = int(max(cells, 50_000) * self.spec.steps * 80 * self.spec.dim / evaluation_cost(self.system))
        demand = planner.demand(cells)
        quiet = dataclasses.replace(execution, progress=None, store=None)
        finer = split_where_wide(
            inclusion,
            lambda regions: bound_regions(dynamics, regions, self.propagator, quiet),
            demand,
            budget,
        )
        self.propagation_seconds += time.monotonic() - began
        self.refined |= finer is not inclusion
        return finer

    def _record(self, result: BarrierResult) -> None:
        require_agreement(result.risk_bound, self.simulated, "this is a bug in nnsbf; please report it")
        if result.risk_bound <= self._best.risk_bound and (result.risk_bound < 1 or not self.levels):
            self._best = result
        seconds, best = time.monotonic() - self._started, self._best.risk_bound
        self.levels.append({"cells": result.barrier.cells, "risk_bound": best, "seconds": seconds})
        logging.getLogger("nnsbf").info(
            f"Best so far: risk ≤ {risk_text(best)} ({result.barrier.cells:,} cells, {seconds:.1f} s)"
        )

    def _reason_to_stop(self, execution: Execution) -> Stop | None:
        risk = self._best.risk_bound
        if self.require is not None and proves(risk, self.require):
            return Stop.PROVED
        if self.require is None and risk <= self.options.target_risk:
            return Stop.TARGET
        simulated = self._resolve(risk, execution)
        if self.require is not None:
            return Stop.REFUTED if simulated.exceeds(1 - self.require) else None
        if simulated.failures >= _RESOLVED:
            return Stop.CLOSE if risk <= _CLOSE * simulated.estimate else None
        # Too rare to measure. A bound that the simulation allows, and that two levels hardly lowered, is final.
        last = [level["risk_bound"] for level in self.levels[-3:]]
        settled = len(last) == 3 and last[0] > last[1] > last[2] > last[0] / _SETTLED
        return Stop.CONVERGED if settled and risk <= simulated.high else None

    def _resolve(self, risk: float, execution: Execution) -> SimulatedRisk:
        """Sample more while the bound may be close to the truth, and the estimate is too rough to tell."""
        assert self.simulated is not None
        affordable = self._simulator.default_runs * min(2 ** len(self.levels), 100)
        wanted = 1.2 * _RESOLVED / risk
        while self.simulated.runs < wanted <= affordable and risk <= _CLOSE * self.simulated.high:
            self.simulated = self._simulator.estimate(int(min(3 * self.simulated.runs, wanted + 1)), execution)
        return self.simulated
