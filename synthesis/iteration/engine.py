"""Value iteration as an engine of `auto`: how much work each refinement gets, and what is learnt from it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from nnsbf.bounds.inclusion.operators import Compose, operators_of
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats
from nnsbf.synthesis.barriers.plan import MOST_AXES, MOST_INPUTS
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.barriers.values import ValueBarrier
from nnsbf.synthesis.engine.losses import Loss, Needs
from nnsbf.synthesis.engine.refining import Brief

from .errors import Errors, estimate_errors
from .geometry import Geometry, compositions
from .layout import Layout, cell_work, pilot_work
from .levels import best_prefix, first_levels, fit, halvings, with_halvings
from .losses import losses_of
from .memory import errors_from_arrays, errors_to_arrays
from .pilots import bold_pilots, strays
from .settings import SETTINGS
from .solving import LONG, SECONDS_TO_STORE, Prepared, value_iteration
from .stage_one import StageOne

_FIRST_WORK, _MOST_FIRST_WORK = 1e8, 1.6e9  # nanoseconds
_FREE_WORK = 1e7  # pilots may always take this much, since too few leave gaps in a domain
_SECONDS_FOR_A_PASS = 4e-4  # of one operator over any window, however small
_MEMORY_SHARE = 0.55  # for a plan and its barrier; the libraries and stage 1 take up to the rest
_GROWING = 0.12  # of the iteration's seconds: the pilots and domains, in so far as they grow with it
_EFFICIENT, _SAVING = 1e10, 0.15  # a smaller refinement is slower for its work, by this power of their ratio
_HIGH = 0.9  # a bound from here on says little of where it is lost
_WORTH = 1.25  # a refinement must be so much larger than what it replaces


class IterationEngine:
    name = "value iteration"

    def __init__(self, brief: Brief) -> None:
        self._brief, self._best = brief, 1.0
        self._layout: Layout | None = None
        self._errors: Errors | None = None
        self._coarser: Prepared | None = None
        self.losses: tuple[Loss, ...] = ()
        self._costs = np.zeros(0)  # the work of each group of steps, as it stands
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
        return StageOne(self._geometry, self._brief.request, self._power)

    @property
    def _power(self) -> int:
        """A high root makes normal tails nearly linear. But it lets a value near 1 spread, and it magnifies a drift."""
        spec, laws = self._brief.spec, self._brief.system.noise.sources
        if (not spec.forever and spec.steps > LONG) or all(math.isfinite(sum(law.support)) for law in laws):
            return 2
        return 8 >> sum(self._brief.floor > risk for risk in SETTINGS.common_risks)

    @property
    def _rare(self) -> float:
        """The mass that one step may give away. A given grid has no later refinement that could give away less."""
        spec, share = self._brief.spec, min(self._best * SETTINGS.given_away, SETTINGS.most_given_away)
        share *= self._brief.request.grid is None
        return max(self._brief.negligible, share) / (SETTINGS.pilot_steps if spec.forever else spec.steps)

    def _repeats(self) -> int:
        return self._sweeps if self._geometry.stationary else 1

    def _work_of(self, layout: Layout) -> float:
        return float(layout.work().sum()) * self._repeats()

    def next_seconds(self, available: float) -> float:
        self._available = max(available, self._available if math.isfinite(self._available) else 0.0)
        if self._layout is None:
            return 0.3 + self._seconds_for(10)
        if self._brief.request.grid is not None:
            return math.inf

        def seconds(work: float) -> float:
            bounding = min(self._stage_one.seconds_for(work), SETTINGS.stage_one_time * available)
            return self._overhead + self._rate * work + bounding

        last = max(float(self._costs.sum()) * self._repeats(), _FIRST_WORK)
        least = _WORTH * (max(float(self._costs[:2].sum()), _FIRST_WORK) if self._keeps_last_steps else last)
        sizes = np.geomspace(least, 100 * last, 200).tolist()
        filling = max((work for work in sizes if seconds(work) <= (1 - SETTINGS.reserve) * available), default=least)
        self._work = min(SETTINGS.growth * last, filling / SETTINGS.leap)
        self._is_last = self._work < 2 * last
        self._work = filling if self._is_last else self._work
        return seconds(self._work)

    @property
    def _keeps_last_steps(self) -> bool:
        """Whether a refinement may run only the first steps again."""
        return self._coarser is not None and not self._geometry.stationary and self._best < _HIGH

    def advance(self, execution: Execution, bar: float) -> BarrierResult:
        began, geometry, spec = CLOCK.now(), self._geometry, self._brief.spec
        layout = self._next_layout(execution)
        work, steps, laid_out = self._work_of(layout), layout.steps(), CLOCK.now()
        seconds = execution.seconds_left - self._rate * work / (1 - SETTINGS.reserve)
        seconds = max(seconds, min(self._stage_one.seconds_for(work), SETTINGS.stage_one_time * execution.seconds_left))
        prepared = self._stage_one.prepare(layout, steps, self._errors, self._rare, work, seconds, execution)
        if layout.groups < geometry.groups and self._coarser is not None:
            prepared = prepared.then(self._coarser, min(len(steps.steps), len(self._coarser.plan.steps)) - 1)
        bounded, goal = CLOCK.now(), self._brief.goal if self._brief.request.grid is None else 0.0
        aims, kept = (0.0, self._brief.goal) if self._brief.partly else (goal, 1.0), len(prepared.seconds)
        result, solved = value_iteration(geometry.operators, spec, prepared, self._coarser, execution, *aims)
        barrier, iterated, taken = result.barrier, CLOCK.now(), len(solved.seconds) - kept
        assert isinstance(barrier, ValueBarrier)
        if layout.stationary and (result.risk_bound < _HIGH or taken > self._sweeps):
            self._sweeps = taken
        elif spec.forever and not spec.target:  # the longer its zeros last, the nearer it is to a proof
            self._sweeps = 4 * taken
        self._costs = np.append(layout.work()[: layout.groups], self._costs[layout.groups :])
        self._layout, self._coarser, self._best = layout, solved, min(self._best, result.risk_bound)
        if execution.seconds_left > 0:
            errors = estimate_errors(geometry, barrier, self._pilot_count(min(work, 1e10)) // 2)
            self._errors, self.losses = losses_of(geometry, solved, errors, self._stage_one.stuck)
            if self._errors.edge_share is not None:
                change = self._errors.edge_share - self._edge_share
                self._edge_share += change / 2 if change > 0 else change * SETTINGS.forgetting * (self._best < _HIGH)
            self._stage_one.learn(self.losses)
        fixed = min(_SECONDS_FOR_A_PASS * len(geometry.operators) * taken, (iterated - bounded) / 2)
        growing = iterated - bounded - fixed
        self._overhead = fixed + max(CLOCK.now() - iterated + laid_out - began - _GROWING * growing, 0.0)
        done = max(float(layout.work().sum()) * (taken if layout.stationary else 1), 1.0)
        self._rate = (growing * (1 + _GROWING) + SECONDS_TO_STORE * barrier.size * (not kept)) / done
        self._rate *= min(done / _EFFICIENT, 1.0) ** _SAVING
        unbounded = self._stage_one.unbounded
        note = f"The dynamics have no finite bound in {unbounded:,} region{'s' * (unbounded > 1)}, treated as unsafe."
        return dataclasses.replace(result, notes=(note,)) if unbounded else result

    @property
    def needs(self) -> Needs | None:
        """Of a next refinement of the usual size."""
        if self._layout is None or self._brief.request.grid is not None:
            return None
        work = SETTINGS.growth * max(float(self._costs.sum()) * self._repeats(), _FIRST_WORK)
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
            self._layout = self._layouts(levels, geometry.groups)(levels, None)
            self._costs = self._layout.work()
            self._stage_one.resume(state["stage_one"].tolist())

    def _layouts(self, typical: Floats, groups: int) -> Callable[[Floats, Layout | None], Layout]:
        """Makes the layouts of any levels, from pilots that suit the ``typical`` ones."""
        geometry, spec, errors = self._geometry, self._brief.spec, self._errors
        spacings = list(map(geometry.blur, typical))
        blur = [spacings[geometry.group(time)] for time in range(geometry.most_steps)]
        push = float(np.interp(self._edge_share, [0, 1], SETTINGS.pushes))
        count, others = self._pilot_count(self._work), []
        worst = errors.pilots.states[0] if errors is not None and errors.pilots.states else None
        bold = bold_pilots(geometry.operators, geometry.pilot_spec, count, self._rare, blur, push, worst)
        if errors is not None and self._best < _HIGH:
            others = [errors.pilots, strays(geometry.operators, spec, errors.leavers, blur)]
        return lambda levels, like: Layout(geometry, spec, levels, bold, others, self._edge_share, groups, like)

    def _pilot_count(self, work: float) -> int:
        each = pilot_work(self._geometry.operators) * max(self._geometry.steps, 1)
        return int(np.clip(max(SETTINGS.pilot_share * work, _FREE_WORK) / each, *SETTINGS.pilots))

    def _next_layout(self, execution: Execution) -> Layout:
        first = self._layout is None
        layout = self._first_layout(execution) if self._layout is None else self._finer(self._layout.levels, execution)
        room = execution.memory * (1 if first else _MEMORY_SHARE)
        execution.require_memory(layout.bytes(1 if first else self._sweeps), "the next refinement", room=room)
        return layout

    def _first_layout(self, execution: Execution) -> Layout:
        """Coarser than usual where that would take long."""
        geometry, levels = self._geometry, first_levels(self._geometry)
        laid_out = self._layouts(levels, geometry.groups)
        layout = laid_out(levels, None)
        while self._work_of(layout) > _MOST_FIRST_WORK and levels.any() and geometry.cells_across(levels[0]) > 4:
            execution.check_time()
            layout = laid_out(levels := np.maximum(levels - 1, 0), None)
        return layout

    def _finer(self, base: Floats, execution: Execution) -> Layout:
        """With as many of the most useful halvings as the work and the memory allow."""
        geometry, costs = self._geometry, self._costs * self._repeats()
        estimates = self._errors, SETTINGS.doubts[self._best >= _HIGH]
        groups = best_prefix(geometry, base, costs, *estimates, self._work) if self._keeps_last_steps else len(costs)
        order = halvings(geometry, base, costs[:groups], *estimates, 4 * self._work)
        laid_out = self._layouts(with_halvings(base, order, sum(own.work <= self._work for own in order)), groups)
        tried: list[Layout] = []

        def share(count: float) -> float:
            """Of the work or the memory."""
            execution.check_time()
            tried[:] = [laid_out(with_halvings(base, order, count), next(iter(tried), None))]
            room = _MEMORY_SHARE * execution.memory
            return max(self._work_of(tried[0]) / self._work, tried[0].bytes(self._sweeps) / room, 1e-9)

        fit(order, float(costs[:groups].sum()), self._work, self._is_last and geometry.stationary, share)
        return tried[0]
