"""The first-order recursion as an engine of `auto`: each level has three times the cells."""

from __future__ import annotations

import dataclasses
import math
from functools import partial

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.inclusion.propagation import bound_regions, compute_bounds
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.dynamics import Dynamics
from nnsbf.synthesis.barriers.constant import GridBarrier
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.engine.features import features_of
from nnsbf.synthesis.engine.refining import Brief
from nnsbf.synthesis.simulation.estimates import evaluation_cost

from . import recursion
from .filling import Filling
from .planner import Planner
from .splitting import base_grid, split_where_wide

_FIRST_CELLS, _MOST_FIRST_CELLS = 4096.0, 122_880.0
_FIRST_ON_AXIS = 12.0  # cells; fewer on an axis show the planner nothing
_GROWTH = 3.0  # the levels before the last then take half of its time
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 2.4  # of the time from one level to the next, since some of it is fixed
_SECONDS_FOR_VALUE, _SECONDS_FOR_STEP = 2e-7, 2e-3  # of the first level, before anything has been timed
_CHEAP_STATES, _FOR_STATE = 4, 3.0  # each further state makes a value this many times as slow
_SECONDS_TO_STORE = 8e-8  # one value of the barrier, which one thread compresses
_FILLED = 0.98  # of the time that is left, for a last level. It coarsens its grids if it falls behind.
_LEAST, _MOST = 1.5, 9.0  # times the values of the level before: less gains too little, and more is planned poorly
_WORTH_WAITING = 1.8  # if a last level this much larger fits after the usual one, it gains more from that one's guide
_CROWDED = 2.0
"""If the regions' edges have multiplied the cells by this, a last level splits its regions anew. The first levels
have no guide, so they split axes that turn out to need few cells, and every grid would keep those edges."""
_PLANNING = 3.0  # times what the level before took for its guide and stage 1
_BYTES_FOR_VALUE = 12  # with the work space of a step, and the level before
_GIVEN_NODES = 1 << 17  # on a grid that was given, the expectation is bounded at this many nodes if they are of use
_STAGE_ONE = 80  # multiply-adds of the model for each value and state: stage 1 then takes half a level's time at most
_FEW_CELLS = 50_000  # a smaller level gets the stage 1 of one this large, which is quick
_MORE = 1.2  # a level with less than this many times the last one's values has met the limits on cells
_MOST_STATES = 8  # past this, the first level has under five cells on an axis


class ConstantEngine:
    name = "constant"

    def __init__(self, brief: Brief) -> None:
        self._brief, spec = brief, brief.spec
        self._cells = min(max(_FIRST_CELLS, _FIRST_ON_AXIS**spec.dim), _MOST_FIRST_CELLS)
        value = _SECONDS_FOR_VALUE * _FOR_STATE ** max(spec.dim - _CHEAP_STATES, 0)
        self._seconds = [(value * self._cells + _SECONDS_FOR_STEP) * spec.steps]
        self._planner: Planner | None = None
        self._last: tuple[GridBarrier, Inclusion] | None = None
        self._base: Inclusion | None = None
        self._stuck, self._risks = 0, [1.0]
        self._solving = self._seconds_for_value = 0.0  # of the last recursion, and for one value with its storing
        self._most_values = brief.memory / _BYTES_FOR_VALUE
        self._filled = 0.0  # values of the next level, if it is to fill the time

    @staticmethod
    def refusal(brief: Brief) -> str:
        if brief.spec.dim > _MOST_STATES and brief.request.grid is None:
            return f"more than {_MOST_STATES} states"
        return " or ".join(sorted(features_of(brief.system.noise, brief.spec)))

    def next_seconds(self, available: float) -> float:
        if self._last is None:
            return self._seconds[0]
        if self._stuck >= 2 or self._brief.request.grid is not None:
            return math.inf
        growth = self._seconds[-1] / self._seconds[-2] if len(self._seconds) > 2 else 0.0
        size = self._last[0].values.size
        may_finish, self._filled = self._risks[-1] ** 2 <= self._brief.goal * self._risks[-2], 0.0
        planning, each = _PLANNING * (self._seconds[-1] - self._solving), self._seconds_for_value
        fitting = (_FILLED * available - planning) / each
        afterwards = fitting - (_GROWTH * self._seconds[-1] + planning) / each
        late = afterwards < _WORTH_WAITING * _GROWTH * size and not may_finish
        values = min(fitting, self._most_values, _MOST * size)
        if (late or _GROWTH * size > self._most_values) and values > _LEAST * size:  # the last level takes what is left
            self._filled = values
            return planning + values * each
        return self._seconds[-1] * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH) + _GROWTH * _SECONDS_TO_STORE * size

    def advance(self, execution: Execution, bar: float) -> BarrierResult:
        brief, began, before = self._brief, CLOCK.now(), 0
        spec, noise, grid = brief.spec, brief.system.noise, brief.request.grid
        self._base = inclusion = self._base or self._first_bounds(execution)
        if grid is not None:
            result = recursion.solve(inclusion, noise, spec, [grid] * (spec.steps + 1), execution, _GIVEN_NODES)
        else:
            self._planner = planner = self._planner or Planner(brief.system, spec, brief.negligible)
            if self._last is not None:
                planner.learn(*self._last)
                before = self._last[0].values.size
                if not (self._filled and before > _CROWDED * self._cells * spec.steps):
                    inclusion = self._last[1]
                self._cells *= self._filled / before if self._filled else _GROWTH
            inclusion = self._sharpened(inclusion, planner, execution)
            result = self._solve(inclusion, planner, execution)
        assert isinstance(result.barrier, GridBarrier)
        total = result.barrier.values.size
        self._seconds_for_value = self._solving / total + _SECONDS_TO_STORE
        self._stuck = self._stuck + 1 if total < _MORE * before and total < self._cells * spec.steps / 4 else 0
        self._last = result.barrier, inclusion
        self._risks.append(result.risk_bound)
        self._seconds.append(CLOCK.now() - began)
        return result

    def _solve(self, inclusion: Inclusion, planner: Planner, execution: Execution) -> BarrierResult:
        plan, revise = partial(planner.grids, regions=inclusion.partition.grid), None
        if self._filled:
            filling = Filling(plan, self._cells, _SECONDS_TO_STORE, execution)
            fitting = _FILLED * execution.seconds_left / self._seconds_for_value
            grids = filling.grids(max(min(fitting, self._filled), self._filled / _LEAST))
            self._cells, revise = filling.cells, filling.revise
        else:
            grids = plan(self._cells)
        began = CLOCK.now()
        result = recursion.solve(inclusion, self._brief.system.noise, self._brief.spec, grids, execution, revise=revise)
        self._solving = CLOCK.now() - began
        return result

    def _first_bounds(self, execution: Execution) -> Inclusion:
        dynamics, request = self._brief.system.dynamics, self._brief.request
        if isinstance(dynamics, Inclusion):
            return dynamics
        grid = base_grid(dynamics, request.spec.safe, request.grid)
        return (
            request.stages.propagate(dynamics, grid)
            if request.stages
            else compute_bounds(dynamics, grid, execution=execution)
        )

    def _sharpened(self, inclusion: Inclusion, planner: Planner, execution: Execution) -> Inclusion:
        system, request, began = self._brief.system, self._brief.request, CLOCK.now()
        if not isinstance(dynamics := system.dynamics, Dynamics):
            return inclusion
        values = max(self._cells, _FEW_CELLS) * request.spec.steps
        quiet = dataclasses.replace(execution, progress=None, store=None)
        finer = split_where_wide(
            inclusion,
            lambda regions: bound_regions(dynamics, regions, request.propagator, quiet),
            planner.demand(self._cells),
            int(values * _STAGE_ONE * system.dim / evaluation_cost(system)),
        )
        if request.stages is not None:
            request.stages.add_refinement(CLOCK.now() - began, finer is not inclusion)
        return finer
