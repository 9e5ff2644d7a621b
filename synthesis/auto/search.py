"""The search: engines take turns, the best bound is kept, and simulation says when it is good enough."""

from __future__ import annotations

import dataclasses
import logging
import math
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.runtime.blas import single_threaded_blas
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.errors import ClusterError, InputError, ResourceError, TimeLimitError
from nnsbf.models.properties.sets import Box
from nnsbf.synthesis.barriers.constant import trivial_result
from nnsbf.synthesis.barriers.digits import risk_text
from nnsbf.synthesis.barriers.result import BarrierResult, proves
from nnsbf.synthesis.engine.options import SearchOptions
from nnsbf.synthesis.engine.refining import Brief, Engine
from nnsbf.synthesis.engine.request import Proof, Record, Request
from nnsbf.synthesis.simulation.estimates import UNSAFE, SimulatedRisk, Simulator, require_agreement

from .checkpoint import Checkpoint, keep_best, keep_engine, recall_best, resume_engine
from .forever import unbounded_noise
from .scheduler import TUBE, Scheduler, engines_for
from .share import Standing, Starts
from .stops import Stop

DEFAULT_MEMORY = 4e9
_CLOSE = 1.05  # times the simulated risk: a bound below this is final
_LOST = 0.9  # a simulated risk above which the bound from the worst start is of less interest than the other starts'
_TELLING = 128  # runs, which show that a system is unsafe if they all fail
_RESOLVED = 1000  # failures that fix an estimate to about 3%
_SEEN, _NEAR = 50, 1.15  # with these failures, a bound this near the estimate's interval has no gross error
_LARGE = 5e6  # values. Below this, one more level costs too little time and disk to trust an extrapolation instead.
_GRACE = 20.0  # seconds past the method's own time_limit, so that even a short one gives a level.
_SHORTEST = 5.0  # seconds, to which a shorter deadline is stretched for the same reason
_SECONDS_TO_REFINE = 1.5  # about what an estimate of a rare risk takes
_SECONDS_TO_STORE = 5e-8  # one value of a barrier
_MORE_RUNS = 3  # times as many, each time that the estimate is too rough to tell
_MOST_RUNS = 100  # times the usual number
_EFFORT_FOR_REQUIREMENT = 0.25  # of the simulation, which then only has to refute, and not to measure
_WORTH_KEEPING = 1.0  # seconds; a shorter search is cheaper to repeat than to store
_BUG = "this is a bug in nnsbf; please report it"


def search(options: SearchOptions, request: Request, only: str = "") -> Proof:
    """With every engine that takes the problem, or ``only`` the one of that name."""
    with single_threaded_blas():
        found = _Search(options, request, only)
        stop, simulated = found.until_stopped()
    require_agreement(found.best.risk_bound, simulated, _BUG)
    record = Record(stop=stop, levels=found.levels, simulated=simulated.to_json() if simulated.runs else None)
    record |= found.findings
    return Proof(found.best, found.best.inclusion, record | (Record(cut_short=True) if found.cut_short else Record()))


def _require_cover(system: System, safe: Box) -> None:
    """The engines take a piece that meets a cell to show that the dynamics are defined in it."""
    if not isinstance(system.dynamics, Inclusion):
        from nnsbf.bounds.inclusion.propagation import require_tiling

        require_tiling(system.dynamics, safe)
    elif not (box := system.dynamics.partition.box).encloses(safe):
        raise InputError(f"the bounds cover {box}, not all of {safe}: use a smaller safe set")


class _Search:
    def __init__(self, options: SearchOptions, request: Request, only: str) -> None:
        assert isinstance(request.system, System)
        self._options, self._request, self._system, self._only = options, request, request.system, only
        self._started, execution = CLOCK.now(), request.execution
        if request.grid is None or only:
            execution = execution if execution.deadline else execution.within(options.time_limit)
            memory = execution.memory_limit or min(DEFAULT_MEMORY, execution.memory)
            execution = dataclasses.replace(execution, memory_limit=memory)
        self._execution = execution
        self.best = dataclasses.replace(trivial_result(only or "auto", request.spec, ""), notes=())
        self.levels: list[dict[str, Any]] = []
        self.cut_short, self.findings, self._earlier = False, Record(), 0.0
        self._partly = False  # whether the system fails from some starts, but maybe not from all
        self._standings: list[Standing] = []  # after each refinement of value iteration
        self._engines: list[Engine] = []
        self._standing, self._improved = Standing(), False

    def until_stopped(self) -> tuple[Stop, SimulatedRisk]:
        """Ctrl-C and a failed cluster keep the best bound. Without one they raise, so no older result is replaced."""
        try:
            stop = self._run()
            # A search that was cut short has no time left to look for rare failures.
            hurried = self._execution.seconds_left < _SECONDS_TO_REFINE
            simulated = self._simulated if hurried else self._simulator.refined(self._simulated)
            self.cut_short |= hurried or self._simulator.cut_short
            return stop, simulated
        except (KeyboardInterrupt, ClusterError) as error:
            if self.best.risk_bound >= 1 and not self._standing.share:
                raise
            if isinstance(error, KeyboardInterrupt):
                return Stop.INTERRUPTED, self._simulated
            self.best = dataclasses.replace(self.best, notes=(*self.best.notes, f"The search ended early, as {error}."))
            return Stop.CLUSTER, self._simulated

    def _run(self) -> Stop:
        request, given = self._request, self._request.grid is not None and not self._only
        goal = self._options.target_risk if request.require is None else 1 - request.require
        brief = Brief(request, self._system, goal, 0.0, self._execution.memory)
        _require_cover(self._system, request.spec.safe)
        engines, refusals = engines_for(brief, self._only)
        if self._only and not engines:
            raise InputError(f"the method {self._only} does not take {refusals[self._only]}: use --method auto")
        effort = 1.0 if request.require is None else _EFFORT_FOR_REQUIREMENT
        self._simulator = Simulator(self._system, request.spec, 0, self._watched(self._execution), effort)
        self._simulated = self._simulator.estimate(max(self._simulator.default_runs // 4, _TELLING))
        if (hopeless := unbounded_noise(self._system, request.spec)) is not None:
            self.best = dataclasses.replace(self.best, notes=(hopeless[1],))
            return hopeless[0]
        unsafe = self._simulated.low > UNSAFE
        if not given and unsafe and not self._may_hold_in_part():
            return Stop.UNSAFE
        if not engines:
            notes = tuple(f"The {name} engine does not take {reason}." for name, reason in refusals.items())
            self.best = dataclasses.replace(self.best, notes=notes)
            return Stop.NO_ENGINE
        self._simulated = self._simulator.estimate(self._simulator.default_runs)
        brief = dataclasses.replace(brief, floor=self._simulated.low)
        if self._may_hold_in_part() and self._starts is not None:
            brief = dataclasses.replace(brief, goal=self._starts.allowed, floor=0.0, partly=True)
        self._engines = [engine(brief) for engine in engines]
        scheduler = Scheduler(self._engines, brief)
        if given:
            self._record(scheduler.engines[0], self._advance(scheduler.engines[0], self._execution))
            self.cut_short = self._execution.seconds_left < CLOCK.now() - self._started  # it may have left steps out
            return Stop.GIVEN_GRID
        try:
            self._resume(scheduler)
            stop = self._refine(scheduler)
        except TimeLimitError:
            stop = Stop.TIME
        if not self._partly:
            return stop
        self.cut_short = stop in (Stop.TIME, Stop.MEMORY)
        return Stop.UNSAFE if unsafe or request.require is None else Stop.REFUTED

    @cached_property
    def _starts(self) -> Starts | None:
        with suppress(InputError):  # the initial set is too thin to draw from
            return Starts(self._request.spec, self._request.require) if self._request.wants_share else None
        return None

    def _standing_of(self, result: BarrierResult) -> Standing:
        return Standing() if self._starts is None else self._starts.standing(result)

    def _may_hold_in_part(self) -> bool:
        """Whether simulation finds the system at fault from the worst start, and not from the best."""
        require = self._request.require
        at_fault = self._simulated.low > _LOST if require is None else self._simulated.exceeds(1 - require)
        if at_fault and not self._partly and (starts := self._starts) is not None:
            self._partly = not self._simulator.refutes_all(starts.points[:, 0], starts.allowed)
        return self._partly

    def _resume(self, scheduler: Scheduler) -> None:
        """From what an earlier run of this problem has kept, if it was cut short."""
        if (kept := recall_best(self._request)) is not None:
            self.best, self.levels, self._earlier = kept.best, kept.levels, kept.levels[-1]["seconds"]
            self.findings |= Record(losses=kept.losses, resumed=len(kept.levels))
            self._standing = self._standing_of(self.best)
            logging.getLogger("nnsbf").info(f"Going on from the risk {risk_text(self.best.risk_bound)} in the cache.")
        for engine in scheduler.engines:
            self._watched(self._execution).enforce(partial(resume_engine, self._request, engine))
            if kept is not None and self._has_best(engine):
                scheduler.note(engine, self._shortfall(self.best), self.best.barrier.cells, 0.0)
        self._note_needs()

    def _has_best(self, engine: Engine) -> bool:
        return (engine.name == TUBE) == (self.best.barrier.kind == "tube")

    def _shortfall(self, result: BarrierResult) -> float:
        """What the engines compete to lower."""
        return 1 - self._standing_of(result).share if self._partly else result.risk_bound

    def _note_needs(self) -> None:
        """Those of the engine with the best bound, if it can go on."""
        self.findings.pop("next_refinement", None)
        for engine in sorted(self._engines, key=self._has_best):
            if (needs := getattr(engine, "needs", None)) is not None:
                self.findings["next_refinement"] = needs._asdict()

    def _advance(self, engine: Engine, execution: Execution) -> BarrierResult:
        return self._watched(execution).enforce(partial(engine.advance, execution, self.best.risk_bound))

    def _watched(self, execution: Execution) -> Execution:
        """The default memory limit is only for planning. One that the user set is enforced."""
        return dataclasses.replace(execution, memory_limit=self._request.execution.memory_limit)

    def _refine(self, scheduler: Scheduler) -> Stop:
        failure: Exception | None = None
        while (engine := scheduler.next(self._available)) is not None:
            began = CLOCK.now()
            try:
                result = self._advance(engine, self._for_level())
            except (TimeLimitError, ClusterError):
                raise
            except (ResourceError, MemoryError) as error:
                failure = error
                scheduler.retire(engine)
                continue
            scheduler.note(engine, self._shortfall(result), result.barrier.cells, CLOCK.now() - began)
            self._record(engine, result)
            del result
            if (stop := self._reason_to_stop(scheduler)) is not None:
                return stop
            self._keep(engine)
        if failure is not None and not self.levels:
            raise failure
        return Stop.MEMORY if scheduler.wants_memory else Stop.TIME if scheduler.wants_time else Stop.CONVERGED

    @property
    def _values(self) -> int:
        """Of the best barrier so far."""
        return int(getattr(self.best.barrier, "size", 0))

    @property
    def _available(self) -> float:
        """Seconds for the next level. It may not be the best, which then is still to be stored."""
        return self._execution.seconds_left - _SECONDS_TO_STORE * self._values if self.levels else math.inf

    def _for_level(self) -> Execution:
        """The best barrier so far stays in memory meanwhile."""
        execution = dataclasses.replace(self._execution, memory_limit=self._execution.memory - 4 * self._values)
        if self.levels:
            return execution
        if self._request.execution.deadline is None:
            return execution.within(execution.seconds_left + _GRACE)
        return execution.within(max(execution.seconds_left, self._started + _SHORTEST - CLOCK.now()))

    def _record(self, engine: Engine, result: BarrierResult) -> None:
        require_agreement(result.risk_bound, self._simulated, _BUG)
        improves = result.risk_bound < self.best.risk_bound
        if self._partly or min(result.risk_bound, self.best.risk_bound) >= 1:  # one bad corner need not erase the rest
            standing = self._standing_of(result)
            self._standings += [standing] * (engine.name != TUBE)
            improves = standing.beats(self._standing) and (self._partly or standing.share > 0)
            self._standing = standing if improves else self._standing
        if improves or (self._request.grid is not None and not self.levels):
            self.best = dataclasses.replace(result, method=self._only or "auto")
        if improves or (self.best.risk_bound >= 1 and not self._standing.share and hasattr(engine, "losses")):
            self.findings["losses"] = [loss._asdict() for loss in getattr(engine, "losses", ())]
        self._note_needs()
        seconds, best, cells = CLOCK.now() - self._started + self._earlier, self.best.risk_bound, result.barrier.cells
        self.levels.append({"cells": cells, "risk_bound": best, "seconds": seconds, "engine": engine.name})
        self._improved = self._improved or improves
        parts = f"{cells:,} {'piece' if engine.name == TUBE else 'cell'}{'s' * (cells != 1)}"
        level = f"{engine.name}: {risk_text(result.risk_bound)} on {parts}, {seconds:.1f} s"
        so_far = f"about {self._standing.share:.1%} of the starts" if self._partly else f"risk ≤ {risk_text(best)}"
        logging.getLogger("nnsbf").info(f"Best so far: {so_far} ({level})")

    def _keep(self, engine: Engine) -> None:
        """So that a kill loses only the refinement that is under way."""
        if self.levels[-1]["seconds"] < _WORTH_KEEPING:
            return
        keep_engine(self._request, engine)
        if self._improved or self.best.barrier.kind == "trivial":
            keep_best(self._request, Checkpoint(self.best, self.levels, self.findings.get("losses", [])))
            self._improved = False

    def _reason_to_stop(self, scheduler: Scheduler) -> Stop | None:
        risk, require = self.best.risk_bound, self._request.require
        if require is not None and proves(risk, require):
            return Stop.PROVED
        if self._partly:
            settled = len(self._standings) > 1 and self._standings[-1].has_settled_since(self._standings[-2])
            return Stop.REFUTED if settled else None
        if require is None and risk <= self._options.target_risk:
            return Stop.TARGET
        if require is None and self._levels_agree(scheduler):
            return Stop.CONVERGED
        simulated = self._resolve(risk)
        if require is not None:
            return Stop.REFUTED if simulated.exceeds(1 - require) else None
        if simulated.failures >= _RESOLVED:
            return Stop.CLOSE if risk <= _CLOSE * simulated.estimate else None
        # Too rare to measure. A bound that the simulation allows, and that two levels hardly lowered, is final.
        return Stop.CONVERGED if scheduler.has_settled and risk <= simulated.high and not simulated.undecided else None

    def _levels_agree(self, scheduler: Scheduler) -> bool:
        """The simulation may have missed the worst start, so that no bound can come close to it."""
        risk, simulated = self.best.risk_bound, self._simulated
        plausible = simulated.failures >= _SEEN and risk <= _NEAR * simulated.high
        allowed = 1 + (_CLOSE - 1) * math.sqrt(self._values / _LARGE)  # a dearer level must have more to gain
        return self._values >= _LARGE and plausible and risk <= allowed * (risk - scheduler.excess)

    def _resolve(self, risk: float) -> SimulatedRisk:
        """Sample more while the bound may be close to the truth, and the estimate is too rough to tell."""
        affordable = self._simulator.default_runs * min(2 ** len(self.levels), _MOST_RUNS)
        wanted = 1.2 * _RESOLVED / max(risk, 1e-300)
        while self._simulated.runs < wanted <= affordable and risk <= _CLOSE * self._simulated.high < _CLOSE:
            runs = int(min(_MORE_RUNS * self._simulated.runs, wanted + 1))
            self._simulated = self._simulator.estimate(runs, self._watched(self._execution))
        return self._simulated
