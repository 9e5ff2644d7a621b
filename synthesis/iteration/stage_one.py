"""From a layout to a plan: the weights of the noise, and as much of stage 1 as its error is worth."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from nnsbf.bounds.inclusion.operators import Compose
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints
from nnsbf.synthesis.barriers.plan import Discretisation, Plan
from nnsbf.synthesis.barriers.stencil import Stencil
from nnsbf.synthesis.engine.losses import Cause, Loss
from nnsbf.synthesis.engine.request import Request

from .errors import Errors
from .geometry import Geometry
from .known import KnownBounds
from .layout import Layout, Steps, graph_work
from .regions import Demand, Forest
from .settings import SETTINGS
from .solving import Prepared
from .weights import quadrature_of, stencil_of

_POINTS, _BOOKKEEPING = 4, 3e4  # a region takes about as long as this many points, and this much work besides
_SHARED_NETWORKS = 0.25  # of their work, since regions that differ only in their draws share them
_LEAST_WORK, _GIVEN_WORK = 1e9, 8e9  # nanoseconds that any refinement may take, and one on a given grid
_MOST_MARKS = 30_000  # pilots of each kind that steer the regions
_MEMORY_SHARE = 0.4
_SECONDS_TO_SORT = 1e-5  # a region into its tree
_EFFICIENT, _SAVING = 5e9, 0.35  # less work is slower for its size, by this power of their ratio
_REUSED = 0.7
_BATCH_SECONDS = 1.0


class StageOne:
    """``regions``, ``unbounded`` and ``stuck``, as of a `Forest`, are about the last plan."""

    def __init__(self, geometry: Geometry, request: Request, power: int) -> None:
        self._geometry, self._request, self._power, self._share = geometry, request, power, SETTINGS.first_stage_one
        self.known = [KnownBounds(own, (1,) * len(own.choices), request.stages) for own in geometry.maps]
        self._used, self._seconds_each = 1.0, 1e-9 * self._region_work(0)
        self.regions, self.unbounded, self.stuck = 0, 0, np.zeros(geometry.widths.size)

    def learn(self, losses: Sequence[Loss]) -> None:
        """Stage 1 and the iteration should share the work as they share the error, which moves against the work."""
        own, cells = (
            sum(loss.share for loss in losses if loss.cause is cause) for cause in (Cause.BOUNDS, Cause.CELLS)
        )
        if own or cells:
            self._share = float(np.clip(np.sqrt(self._share * own / max(cells, 1e-9)), *SETTINGS.stage_one))

    def seconds_for(self, work: float) -> float:
        """About its time in a refinement with this much work. Most regions that are known will be asked for again."""
        regions = max(self._share * work, _LEAST_WORK) / self._region_work(0) * self._used
        return max(regions - _REUSED * self.regions, 0.0) * self._seconds_each + regions * _SECONDS_TO_SORT

    def _region_work(self, number: int) -> float:
        own = self._geometry.maps[number]
        shared = _SHARED_NETWORKS * graph_work(own.loop.networks) if own.loop else 0.0
        each = graph_work(own.loop.plant if own.loop else own.function) + shared
        return _BOOKKEEPING + _POINTS * each * self.known[number].cuts

    def prepare(
        self,
        layout: Layout,
        steps: Steps,
        errors: Errors | None,
        rare: float,
        work: float,
        seconds: float,
        execution: Execution,
    ) -> Prepared:
        """Within about these ``seconds``."""
        began, geometry, phases = CLOCK.now(), self._geometry, range(len(layout.lattices))
        power = self._power
        quiet, counts = dataclasses.replace(execution, progress=None, store=None), np.zeros(2, np.int64)
        budget = _GIVEN_WORK if geometry.given else max(self._share * work, _LEAST_WORK)
        entries: list[dict[int, Discretisation | Stencil]] = [_stencils(layout, phase, rare, power) for phase in phases]
        models, places = {}, [place for place, own in enumerate(geometry.operators) if isinstance(own, Compose)]
        self.regions, self.unbounded = 0, 0
        for number in reversed(range(len(places))):  # the later maps are small
            known, own = self.known[number], geometry.maps[number]
            demands = [
                _demand(layout, phase, number, steps.blocks[phase][number], errors, rare, power) for phase in phases
            ]
            counts -= known.computed, known.reused
            forest = Forest(demands, known, quiet)
            most = budget / self._region_work(number) / (5 if number else 1)
            fitting = _MEMORY_SHARE * execution.memory / known.bytes_each
            while True:
                left = min(seconds - (CLOCK.now() - began), max(_BATCH_SECONDS, execution.seconds_left / 8))
                affordable = left / known.seconds_each if not geometry.given else most
                if not forest.split(int(min(min(most, fitting) - forest.size, affordable)) // 2):
                    break
            if not number:  # small remainders may leave much of the budget unused
                self.stuck = forest.stuck()
                self._used = min(2 * forest.size / most, 1.0)
                self._seconds_each = (
                    known.seconds_each * min(forest.size * self._region_work(0) / _EFFICIENT, 1.0) ** _SAVING
                )
            for phase, demand in zip(phases, demands, strict=True):
                tree, models[phase, places[number]] = forest.finished(phase)
                entries[phase][places[number]] = Discretisation(demand.lattice, demand.draws, known.parts, tree)
            self.regions += forest.size
            self.unbounded += forest.unbounded
            counts += known.computed, known.reused
            known.keep()
            if (parts := forest.better_parts()) != known.parts:
                self.known[number] = KnownBounds(own, parts, self._request.stages)
        if self._request.stages is not None:
            self._request.stages.add_refinement(CLOCK.now() - began, *counts.tolist())
        ordered = tuple(tuple(own[place] for place in sorted(own)) for own in entries)
        scheme = power, SETTINGS.overshoot, SETTINGS.most_reads, min(own.start_parts for own in steps.sets)
        plan = Plan(*scheme, geometry.rotations, ordered, steps.steps)
        return Prepared(plan, models, steps.sets, [])

    def state(self) -> Floats:
        parts = (count for known in self.known for count in known.parts)
        return np.array([self._share, self._used, self._seconds_each, *parts])

    def resume(self, state: list[float]) -> None:
        self._share, self._used, self._seconds_each, *counts = state
        parts = [tuple(int(counts.pop(0)) for _ in known.parts) for known in self.known]
        self.known = [
            known if own == known.parts else KnownBounds(known.operator, own, self._request.stages)
            for known, own in zip(self.known, parts, strict=True)
        ]


def _stencils(layout: Layout, phase: int, rare: float, power: int) -> dict[int, Discretisation | Stencil]:
    """By the place of each convolution among the operators."""
    stencils: dict[int, Discretisation | Stencil] = {}
    number = 0
    for place, add in enumerate(layout.geometry.operators):
        if isinstance(add, Compose):
            number = (number + 1) % len(layout.geometry.maps)
            continue
        widest = max(int(np.ptp(cells[number].window[:, add.axis])) for cells in layout.cells)
        spacing = layout.lattices[phase][number][0].spacing[add.axis]
        stencils[place] = stencil_of(add, float(spacing), widest, rare, power)
    return stencils


def _demand(
    layout: Layout, phase: int, number: int, blocks: Ints, errors: Errors | None, rare: float, power: int
) -> Demand:
    lattices, own = [lattice for lattice, _ in layout.lattices[phase]], layout.geometry.maps[number]
    laws = zip(own.draws, layout.draws[phase][number], strict=True)
    draws = tuple(quadrature_of(law, count, rare, power) for law, count in laws)
    points, visits = [np.empty((0, own.dim + len(draws)))], [np.empty(0)]
    kinds = [(layout.pilots, SETTINGS.bold_visits * np.array(layout.pilots.masses))]
    for pilots, weights in kinds + ([] if errors is None else [(errors.pilots, errors.weights)]):
        for time, (inputs, weight) in enumerate(zip(pilots.inputs, weights, strict=False)):
            if layout.phase(time) == phase and layout.geometry.group(time) < layout.groups:
                points.append(inputs[number][:: len(inputs[number]) * len(pilots.inputs) // _MOST_MARKS + 1])
                visits.append(np.full(len(points[-1]), weight / len(points[-1])))
    read = lattices[(number + 1) % len(lattices)]
    slopes = np.ones(read.dim)
    if errors is not None and errors.slopes.any():
        typical = errors.weights @ errors.slopes / errors.weights.sum()
        typical = typical + SETTINGS.doubts[0] * typical.mean()
        slopes = typical if number == len(lattices) - 1 else slopes * typical.mean()
    return Demand(lattices[number], draws, blocks, np.concatenate(points), np.concatenate(visits), read.spacing, slopes)
