"""Value iteration as an engine of `auto`: how much work each refinement gets, and what is learnt from it."""

from __future__ import annotations

import dataclasses
import math
from functools import cached_property

import numpy as np

from nnsbf.bounds.inclusion.operators import Compose, operators_of
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Ints
from nnsbf.synthesis.barriers.plan import MOST_AXES, MOST_INPUTS
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.barriers.values import ValueBarrier
from nnsbf.synthesis.engine.losses import Loss, Needs
from nnsbf.synthesis.engine.refining import Brief

from .errors import Errors, estimate_errors
from .geometry import Geometry, compositions
from .layout import Layout, cell_work, pilot_work
from .levels import first_levels, halvings, with_halvings
from .losses import losses_of
from .memory import errors_from_arrays, errors_to_arrays
from .pilots import Pilots, bold_pilots
from .settings import SETTINGS
from .solving import LONG, Prepared, value_iteration
from .stage_one import StageOne

_FIRST_WORK = 1e8  # nanoseconds
_SECONDS_TO_STORE = 6e-8  # one value of a barrier
_MEMORY_SHARE = 0.55  # for a plan and its barrier; the libraries and stage 1 take up to the rest
_GROWING = 0.15  # of the iteration's seconds: the pilots and domains, in so far as they grow with it
_SLOWEST = 2.5e-9  # seconds for a unit of work, on one thread
_HIGH = 0.5  # a bound from here on says little of where it is lost


class IterationEngine:
    name = "value iteration"

    def __init__(self, brief: Brief) -> None:
        self._brief, self._best = brief, 1.0
        self._layout: Layout | None = None
        self._errors: Errors | None = None
        self._coarser: Prepared | None = None
        self.losses: tuple[Loss, ...] = ()
        self._work, self._is_last, self._available = _FIRST_WORK, False, math.inf
        self._rate, self._overhead = 1e-9, 0.0  # seconds for a unit of work, and for the rest of a refinement
        self._edge_share = 0.0 if brief.floor > SETTINGS.most_given_away else 0.7
        self._sweeps = LONG // 5 if brief.spec.forever or brief.spec.steps > LONG else brief.spec.steps

    @staticmethod
    def refusal(brief: Brief) -> str:
        for own in compositions(operators_of(brief.system)):
            if max(own.dim, own.function.outputs) > MOST_AXES or own.dim + len(own.draws) > MOST_INPUTS:
                return f"more than {MOST_AXES} states, or {MOST_INPUTS} with the disturbances that are not just added"
        return ""

    @property
    def resolves(self) -> bool:
        """Whether the time buys enough cells on each axis to expect a bound near the true risk."""
        return self._seconds_for(SETTINGS.resolving_cells) / self._brief.request.execution.threads < self._available

    def _seconds_for(self, across: int) -> float:
        """A guess for so many cells on each axis, before any refinement."""
        work = sum(across**own.dim * cell_work(own, [4] * len(own.draws)) for own in self._maps)
        return 1e-9 * work * self._sweeps

    @cached_property
    def _maps(self) -> list[Compose]:
        return compositions(operators_of(self._brief.system))

    @cached_property
    def _geometry(self) -> Geometry:
        return Geometry(self._brief.system, self._brief.spec, self._brief.request.grid, self._rare)

    @cached_property
    def _stage_one(self) -> StageOne:
        return StageOne(self._geometry, self._brief.request)

    @property
    def _rare(self) -> float:
        """The mass that one step may give away."""
        spec, share = self._brief.spec, min(self._best * SETTINGS.given_away, SETTINGS.most_given_away)
        return max(self._brief.negligible, share) / (SETTINGS.pilot_steps if spec.forever else spec.steps)

    def _work_of(self, layout: Layout) -> float:
        return float(layout.work().sum()) * (self._sweeps if layout.stationary else 1)

    def next_seconds(self, available: float) -> float:
        self._available = max(available, self._available if math.isfinite(self._available) else 0.0)
        if self._layout is None:
            return 0.3 + self._seconds_for(10)
        if self._brief.request.grid is not None:
            return math.inf
        last, stage_one = self._work_of(self._layout), self._stage_one

        def seconds(work: float) -> float:
            bounding = min(stage_one.seconds_for(work), SETTINGS.stage_one_time * available)
            return self._overhead + self._rate * work + bounding

        self._work = SETTINGS.growth * max(last, _FIRST_WORK)
        self._is_last = available < SETTINGS.leap * seconds(self._work)
        if self._is_last:
            sizes = last * np.geomspace(1.8 if self._layout.stationary else 1.25, 64, 100)
            fitting = [work for work in sizes.tolist() if seconds(work) <= (1 - SETTINGS.reserve) * available]
            self._work = max(fitting, default=float(sizes[0]))
        return seconds(self._work)

    def advance(self, execution: Execution, bar: float) -> BarrierResult:
        began, geometry, spec = CLOCK.now(), self._geometry, self._brief.spec
        layout = self._next_layout(execution)
        work, steps, laid_out = self._work_of(layout), layout.steps(), CLOCK.now()
        seconds = execution.seconds_left - self._rate * work / (1 - SETTINGS.reserve)
        seconds = max(seconds, min(self._stage_one.seconds_for(work), SETTINGS.stage_one_time * execution.seconds_left))
        prepared = self._stage_one.prepare(
            layout, steps, self._errors, self._rare, work, seconds, self._is_last, execution
        )
        bounded, goal = CLOCK.now(), self._brief.goal if self._brief.request.grid is None else 0.0
        aims = (0.0, self._brief.goal) if self._brief.partly else (goal, 1.0)
        result, solved = value_iteration(geometry.operators, spec, prepared, self._coarser, execution, *aims)
        barrier, iterated = result.barrier, CLOCK.now()
        assert isinstance(barrier, ValueBarrier)
        if layout.stationary and (result.risk_bound < _HIGH or len(solved.seconds) > self._sweeps):
            self._sweeps = len(solved.seconds)
        elif spec.forever and not spec.target:  # the longer its zeros last, the nearer it is to a proof
            self._sweeps = 4 * len(solved.seconds)
        self._layout, self._coarser, self._best = layout, solved, min(self._best, result.risk_bound)
        if execution.seconds_left > 0:
            self._errors = estimate_errors(geometry, barrier, self._pilot_count(min(work, 1e10)) // 2)
            self.losses = losses_of(geometry, solved, self._errors)
            if self._errors.edge_share is not None:
                self._edge_share = (self._edge_share + self._errors.edge_share) / 2
            self._stage_one.learn(self._errors, result.risk_bound >= _HIGH)
        self._overhead = max(CLOCK.now() - iterated + laid_out - began - _GROWING * (iterated - bounded), 0.0)
        rate = (iterated - bounded + _SECONDS_TO_STORE * barrier.size) / max(sum(solved.work), 1)
        if result.risk_bound >= _HIGH or sum(solved.work) < _FIRST_WORK:  # wide images or small jobs made it slow
            rate = min(rate, self._stage_one.slowness, _SLOWEST / execution.threads)
        self._rate = rate * (1 + _GROWING)
        unbounded = self._stage_one.unbounded
        note = f"The dynamics have no finite bound in {unbounded:,} region{'s' * (unbounded > 1)}, treated as unsafe."
        return dataclasses.replace(result, notes=(note,)) if unbounded else result

    @property
    def needs(self) -> Needs | None:
        """Of a next refinement of the usual size."""
        if self._layout is None or self._brief.request.grid is not None:
            return None
        work = SETTINGS.growth * max(self._work_of(self._layout), _FIRST_WORK)
        size = SETTINGS.growth * self._layout.bytes(self._sweeps) / _MEMORY_SHARE
        return Needs(self._overhead + self._rate * work + self._stage_one.seconds_for(work), size / 1e9)

    def state(self) -> Arrays:
        assert self._layout is not None
        numbers = np.array([self._best, self._work, self._rate, self._overhead, self._edge_share, self._sweeps])
        arrays = {"numbers": numbers, "levels": self._layout.levels, "spacing": self._geometry.base.spacing}
        return {**arrays, "stage_one": self._stage_one.state(), **errors_to_arrays(self._errors)}

    def resume(self, state: Arrays) -> None:
        geometry, levels = self._geometry, state["levels"]
        if levels.shape == first_levels(geometry).shape and np.allclose(
            state["spacing"], geometry.base.spacing, 0.3, 0
        ):
            self._best, self._work, self._rate, self._overhead, self._edge_share, sweeps = state["numbers"].tolist()
            self._sweeps, self._errors = int(sweeps), errors_from_arrays(state)
            self._layout = Layout(geometry, self._brief.spec, levels, self._pilots(levels), self._guided, self._edge_share)
            self._stage_one.resume(state["stage_one"].tolist())

    def _pilots(self, levels: Ints) -> Pilots:
        geometry = self._geometry
        spacings = list(map(geometry.blur, levels))
        blur = [spacings[geometry.group(time)] for time in range(geometry.most_steps)]
        push = float(np.interp(self._edge_share, [0, 1], SETTINGS.pushes))
        return bold_pilots(geometry.operators, self._brief.spec, self._pilot_count(self._work), self._rare, blur, push)

    @property
    def _guided(self) -> Pilots | None:
        """Those of a bound near 1 show nothing that the next domain should hold."""
        return self._errors.pilots if self._errors is not None and self._best < _HIGH else None

    def _pilot_count(self, work: float) -> int:
        each = pilot_work(self._geometry.operators) * max(self._geometry.steps, 1)
        return int(np.clip(SETTINGS.pilot_share * work / each, *SETTINGS.pilots))

    def _next_layout(self, execution: Execution) -> Layout:
        """With as many of the most useful halvings as the work and the memory allow."""
        geometry, last, spec = self._geometry, self._layout, self._brief.spec
        base, order = first_levels(geometry), []
        if last is not None:
            doubt, costs = SETTINGS.doubts[self._best >= _HIGH], last.work() * (self._sweeps if last.stationary else 1)
            base, order = last.levels, halvings(geometry, last.levels, costs, self._errors, doubt, 2 * self._work)
        count = max(sum(cost <= self._work for _, cost in order), min(len(order), 1))
        pilots = self._pilots(with_halvings(base, order[:count]))

        def laid_out(count: int, like: Layout | None = None) -> tuple[Layout, float]:
            """With the share that it takes of the work or the memory."""
            execution.check_time()
            layout = Layout(geometry, spec, with_halvings(base, order[:count]), pilots, self._guided, self._edge_share, like)
            room = _MEMORY_SHARE * execution.memory
            return layout, max(self._work_of(layout) / self._work, layout.bytes(self._sweeps) / room)

        layout, share = laid_out(count)
        if order:  # the costs were guesses, so scale them by what this layout takes
            for _ in range(3):
                fitting = max(sum(cost * share <= order[count - 1][1] for _, cost in order), 1)
                if fitting == count or 0.85 < share < 1.05:
                    break
                count, (layout, share) = fitting, laid_out(fitting, layout)
            while share > 1.1 and count > 1:
                count, (layout, share) = count - 1, laid_out(count - 1, layout)
        room = execution.memory * (_MEMORY_SHARE if order else 1)
        execution.require_memory(layout.bytes(self._sweeps if order else 1), "the next refinement", room=room)
        return layout
