"""The second-order recursion as an engine of `auto`. A level halves cells, widens windows, or sharpens stage 1."""

from __future__ import annotations

import dataclasses
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.moves import Move, moves_of
from nnsbf.bounds.inclusion.pieces import Map, Pieces, bound_pieces
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.partition.lattice import Lattice, shape_of
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats
from nnsbf.synthesis.barriers.multilinear import MOST_AXES, NodeBarrier, Windows
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.engine.features import features_of
from nnsbf.synthesis.engine.refining import Brief

from . import recursion
from .cloud import sample_cloud
from .ellipsoids import Ellipsoid
from .planner import Planner
from .regions import WIDE_GAP, Regions, cost_of
from .step import Layout
from .work import cell_work, work_of

_STAGE_ONE, _MOST_STAGE_ONE = 0.25, 3.0  # its work at a level, beside the recursion's
_LEAST_STAGE_ONE = 0.6  # of the recursion's time: if a level fits only with less for stage 1, a coarser one is better
_DOUBT = {True: 0.15, False: 0.7}  # of what a barrier says about the axes' errors, by whether it proves anything
_FIRST_REGIONS = 5e7  # nanoseconds of stage 1 that any level may take
_GIVEN_REGIONS = 1 << 17  # for a grid that was given
_TYPICAL_STEPS = 30  # for a horizon that may end early, until a level has shown how many it takes
_STALLED = 0.75  # finer cells leave more than this share of the bound: something else must be limiting it
_FAR = 2.0  # times the simulated risk, from which on a bound that stalls is suspect
_NEARLY = 0.1  # of the bound. If extrapolation leaves less to gain, halving one axis may be enough.
_HIGH = 0.5  # a bound above this stalls because it cannot pass 1
_WIDER, _WIDER_GAIN = 1.4, 0.9  # how windows grow, and what that must leave of the bound at most, to be kept
_SECONDS_TO_STORE = 3e-8  # one value of the barrier
_FIRST_SECONDS, _FIRST_ON_AXIS = 0.3, 13  # the first level has about this many nodes on an axis, at least
_FIRST_RATE = 2.5e-8  # seconds for each corner of each of those cells, at each step
_CELLS_PER_PIECE = 3  # that take as long as it does to start on one
_MOST_HALVINGS = 5  # from one level to the next: the time of a longer leap is too hard to foresee
_MEMORY_SHARE = 0.65  # for barriers. Of 2 GB, the libraries, stage 1 and the threads' work space take up to the rest.
_SPARE = 1.15  # times a level's expected seconds must fit, since one that is cut short gives nothing
_FILLING = 1.3  # times as long as a cell took at a level with a high bound, where many were 1 and so were quick
STAKES = {True: 0.6, False: 0.75}
"""Of the time, for a level that halves more than once, by whether the last bound was high. Its seconds are hard to
foresee, and if it is cut short, only a much coarser level's bound is left."""
_DETOUR = 1.5  # times a level's seconds must be spare, on the way to the finest: its own bound is worth less


class _Level(NamedTuple):
    """``effort`` is the work of stage 1, and ``work`` that of the recursion, both in about nanoseconds."""

    lattices: tuple[Lattice, ...]
    windows: tuple[Windows, ...]
    visited: tuple[Ellipsoid | None, ...]
    widening: float
    effort: float
    work: float
    nodes: float  # of the average layer
    steps: int

    @property
    def values(self) -> float:
        return self.nodes * self.steps

    @property
    def usual_effort(self) -> float:
        """What it takes though the gaps are narrow where most paths go."""
        return min(max(_STAGE_ONE * self.work, _FIRST_REGIONS), self.effort)


class MultilinearEngine:
    name = "multilinear"

    def __init__(self, brief: Brief) -> None:
        self._brief, self._moves = brief, moves_of(brief.system)
        self._steps = _TYPICAL_STEPS if brief.spec.forever else min(brief.spec.steps, _TYPICAL_STEPS)
        self._regions: dict[int, Regions] = {}
        self._done: list[tuple[_Level, float]] = []
        self._errors: Floats = np.zeros(brief.spec.dim)
        self._next: _Level | None = None
        self._best = 1.0, 0  # the bound, and the values of its barrier
        self._may_widen = self._may_sharpen = True
        self._rates = 1e-9, 1e-9  # seconds for each unit of effort and of work

    @staticmethod
    def refusal(brief: Brief) -> str:
        grid, safe = brief.request.grid, brief.spec.safe
        if grid is not None and not features_of(brief.system.noise, brief.spec):
            even = zip(grid.edges, Grid.uniform(safe, grid.shape).edges, strict=True)
            if any(np.abs(own - other).max() > 1e-6 * np.diff(other).min() for own, other in even):
                return "an uneven grid"
        axes = _most_axes(moves_of(brief.system))
        return f"more than {MOST_AXES} states and disturbances that need an axis" if axes > MOST_AXES else ""

    @cached_property
    def _planner(self) -> Planner:
        spec, negligible = self._brief.spec, self._brief.negligible
        return Planner(self._moves, spec, sample_cloud(self._moves, spec, negligible), negligible)

    def _level(self, lattices: tuple[Lattice, ...], widening: float) -> _Level:
        windows = self._planner.windows(lattices, widening, whole=self._brief.request.grid is not None)
        steps = self._steps if len(windows) == 1 else len(windows)
        visited = self._planner.visited(lattices[0], len(windows), widening)
        work = work_of(self._moves, windows, visited) * steps
        gap = sum(regions.typical_gap for regions in self._regions.values())
        share = float(np.clip(_STAGE_ONE * gap / WIDE_GAP, _STAGE_ONE, _MOST_STAGE_ONE))
        nodes = np.mean([math.prod(shape_of(own[0])) for own in windows])
        return _Level(
            lattices, windows, visited, widening, max(share * work, _FIRST_REGIONS), work, float(nodes), steps
        )

    def _recursion_work(self, level: _Level, new_effort: float) -> float:
        """With that of each piece. Halving a region bounds two, and adds one."""
        pieces = sum(len(regions.pieces.region) * cell_work(regions.function) for regions in self._regions.values())
        dearest = max((regions.function for regions in self._regions.values()), key=cost_of)
        pieces += new_effort / (2 * cost_of(dearest)) * cell_work(dearest)
        return level.work + _CELLS_PER_PIECE * pieces * level.steps

    @property
    def _spent(self) -> float:
        """All the effort of stage 1 so far. At a small level, most of it is for trials."""
        return sum(regions.calls * cost_of(regions.function) for regions in self._regions.values())

    def _seconds(self, level: _Level) -> float:
        effort = level.effort if self._may_sharpen else 0.0
        slowing = _FILLING if self._done[-1][1] >= _HIGH else 1.0
        seconds = self._rates[0] * effort + slowing * self._rates[1] * self._recursion_work(level, effort)
        return _SPARE * seconds + _SECONDS_TO_STORE * level.values

    def _fits(self, level: _Level, available: float) -> bool:
        return self._seconds(level) <= available and self._bytes(level) < self._room

    def _bytes(self, level: _Level) -> float:
        """With the best barrier so far, which stays in memory meanwhile."""
        return 4 * (level.values + self._best[1]) + 16 * _largest(level)

    @property
    def _room(self) -> float:
        execution = dataclasses.replace(self._brief.request.execution, memory_limit=self._brief.memory)
        return _MEMORY_SHARE * execution.pooled_memory

    def _trimmed(self, level: _Level, available: float) -> _Level:
        """With less for stage 1, if that makes it fit."""
        whole, fixed = self._seconds(level), self._seconds(level._replace(effort=0.0))
        if not (1 + _LEAST_STAGE_ONE) * fixed < available < whole:
            return level
        return level._replace(effort=0.99 * level.effort * (available - fixed) / (whole - fixed))

    def next_seconds(self, available: float) -> float:
        if not self._done:
            axes = _most_axes(self._moves)
            return _FIRST_SECONDS + _FIRST_RATE * (2 * _FIRST_ON_AXIS) ** axes * self._steps
        options = [] if self._brief.request.grid is not None else self._options(available)
        self._next = next((level for level in options if self._fits(level, available)), None)
        if self._next is None and options and self._may_sharpen:
            # What is left goes to stage 1, if that would be much more than it has had.
            last = min(reversed(self._done), key=lambda done: done[1])[0]
            fixed = self._seconds(last._replace(effort=0.0))
            spare = last.effort * (available - fixed) / (self._seconds(last) - fixed)
            if spare > last.effort and last.lattices[0] is self._done[-1][0].lattices[0] and self._fits(last, math.inf):
                self._next = last._replace(effort=0.99 * min(spare, 4 * last.effort))
        self._next = self._next or (options[-1] if options else None)
        return math.inf if self._next is None else self._seconds(self._next)

    def _options(self, available: float) -> list[_Level]:
        """The best first, and the cheapest last."""
        (last, risk), choices = self._done[-1], [2, 1]
        if len(self._done) > 1 and (growth := last.nodes / self._done[-2][0].nodes) > 1:
            gain = self._done[-2][1] - risk
            choices = [1] if 0 < gain <= _NEARLY * risk * (growth ** (2 / self._brief.spec.dim) - 1) else choices
        if self._may_widen and len(self._done) > 1:
            earlier, before = self._done[-2]
            if last.widening > earlier.widening and risk > _WIDER_GAIN * before:
                self._may_widen, self._done[-1] = False, (last := earlier, risk)
            elif last.widening > earlier.widening or max(_FAR * self._brief.floor, _STALLED * before) < risk < _HIGH:
                wider = self._level(last.lattices, last.widening * _WIDER)
                if wider.work > last.work * 1.02:
                    return [wider]

        def halved(times: int) -> _Level | None:
            lattices = self._planner.finer(last.lattices, self._errors, _DOUBT[risk < 1], times)
            if lattices is None:
                return None
            level = self._trimmed(self._level(lattices, last.widening), available if times == 1 else stake)
            return level if times == 1 or self._fits(level, stake) else None

        stake = available * STAKES[risk >= _HIGH]
        usual = [level for level in map(halved, choices) if level is not None]
        if len(usual) < 2 or self._seconds(usual[0]) < available / 2**_MOST_HALVINGS:
            return usual
        # Time is short. A level is skipped if the finest one that fits now would no longer fit after it.
        finest = next(filter(None, map(halved, range(_MOST_HALVINGS, 2, -1))), None)
        if finest is None:
            return usual
        left = [stake - _DETOUR * self._seconds(level) for level in usual]
        return [
            *(own for own, rest in zip(usual, left, strict=True) if self._fits(self._trimmed(finest, rest), rest)),
            finest,
        ]

    def advance(self, execution: Execution, bar: float) -> BarrierResult:
        brief, grid = self._brief, self._brief.request.grid
        given = None if grid is None else grid.shape
        level = self._next or self._level(self._planner.lattices(self._planner.first_lattice(given)), 1.0)
        execution.require_memory(16 * _largest(level), "a step of the recursion", room=execution.pooled_memory)
        if self._done:
            execution.require_memory(self._bytes(level), "the next level", room=self._room)
        began, before = CLOCK.now(), self._spent
        effort = self._bound(level, execution)
        bounded = CLOCK.now()
        bounds = {number: (regions.windows, regions.pieces) for number, regions in self._regions.items()}
        layout = Layout(self._moves, level.lattices, level.windows, bounds, level.visited)
        result, steps = recursion.solve(layout, brief.spec, execution, 0.0 if grid else brief.goal, bar)
        assert isinstance(result.barrier, NodeBarrier)
        self._may_sharpen = effort > level.usual_effort / 2
        taken = level._replace(work=level.work * steps / level.steps, steps=steps)
        self._rates = (
            (bounded - began) / (self._spent - before) if self._may_sharpen else self._rates[0],
            (CLOCK.now() - bounded) / self._recursion_work(taken, 0.0),
        )
        self._steps = steps if result.risk_bound < _HIGH else max(steps, self._steps)
        self._errors, self._next = self._planner.errors(result.barrier), None
        self._done.append((level, result.risk_bound))
        self._best = min(self._best, (result.risk_bound, result.barrier.values.size))
        unbounded = sum(regions.unbounded for regions in self._regions.values())
        note = f"The dynamics have no finite bound in {unbounded:,} region{'s' * (unbounded > 1)}, treated as unsafe."
        return dataclasses.replace(result, notes=(note,)) if unbounded else result

    def _bound(self, level: _Level, execution: Execution) -> float:
        """Stage 1 for the level. Returns the effort that it took."""
        request, effort = self._brief.request, 0.0
        quiet = dataclasses.replace(execution, progress=None, store=None)

        def bound(function: Map, boxes: Floats) -> Pieces:
            propagate = request.stages.pieces if request.stages else bound_pieces
            return propagate(function, boxes, self._brief.propagator, quiet)

        maps = {number: move for number, move in enumerate(self._moves) if isinstance(move, Map)}
        for number, move in sorted(maps.items(), key=lambda item: cost_of(item[1])):
            lattice, regions = level.lattices[number], self._regions.get(number)
            if regions is None:
                regions = self._regions[number] = Regions(move, lattice, self._planner.cloud.points(number), bound)
            regions.move_to(lattice)
            regions.cover(self._planner.span(number, level.windows))
            share = (level.effort - effort) / (1 if cost_of(move) == max(map(cost_of, maps.values())) else 3)
            budget = _GIVEN_REGIONS if request.grid is not None else int(share / cost_of(move))
            usual = budget if request.grid is not None else int(budget * level.usual_effort / level.effort)
            effort += cost_of(move) * regions.refine(level.lattices[(number + 1) % len(self._moves)], budget, usual)
        return effort


def _most_axes(moves: tuple[Move, ...]) -> int:
    return max(max(move.inputs, move.outputs) for move in moves if isinstance(move, Map))


def _largest(level: _Level) -> int:
    return max(math.prod(shape_of(window)) for own in level.windows for window in own)
