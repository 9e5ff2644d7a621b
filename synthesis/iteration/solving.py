"""Value iteration on a plan: step after step, until the horizon or until more steps would not help."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.operators import Operator
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.limits import MAX_HORIZON
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.plan import Layer, Phase, Plan
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.barriers.values import ValueBarrier

from .bellman import ABSOLUTE_SLACK, RELATIVE_SLACK, Bellman, stored
from .composition import Models
from .sets import Sets, without_rim

_CLOSE = 1.02  # a drift that is carried to the horizon may cost this much beside going on step by step
_PROGRESS, _PATIENCE = 0.99, 16  # a run has stalled if this many steps, or a third of all, left more than this share
_LOOK_EVERY = 8  # steps between two computations of the drift
_SETTLED = 50  # a horizon this many times the steps taken loses 2% if only the last layer is kept
_LAST_STEPS = 2  # with time left for fewer, a run makes for its end
SECONDS_TO_STORE = 6e-8  # one value of a barrier

LONG = 1000
"""A longer horizon is not run through. At a front, interpolation magnifies the rise of the low values beside it, and
with it the drift. So after some steps those are raised to a share of what the horizon will add, and from then on
those beside higher ones get so much slack that they need not rise."""
_WARM_UP, _RAISED, _SLACK, _STEEPEST = 48, 0.05, 6.0, 30


class Prepared(NamedTuple):
    """A plan with its stage 1 and the sets of each phase. Once it has run, it has each step's ``seconds`` and its
    ``layers``, both from the last step back."""

    plan: Plan
    models: Mapping[tuple[int, int], Models]
    sets: list[Sets]
    seconds: list[float]
    layers: tuple[Layer, ...] = ()

    def then(self, later: Prepared, time: int) -> Prepared:
        """Its own steps before this time, and the other's from then on, with the record of those."""
        phases: list[Phase] = []
        models: dict[tuple[int, int], Models] = {}
        sets, steps = [], []
        for source, taken in ((self, self.plan.steps[:time]), (later, later.plan.steps[time:])):
            for old, members in itertools.groupby(taken, lambda step: step.phase):
                steps += [step._replace(phase=len(phases)) for step in members]
                models |= {(len(phases), place): own for (phase, place), own in source.models.items() if phase == old}
                phases.append(source.plan.phases[old])
                sets.append(source.sets[old])
        parts = min(self.plan.start_parts, later.plan.start_parts)
        plan = dataclasses.replace(self.plan, start_parts=parts, phases=tuple(phases), steps=tuple(steps))
        done = len(steps) - 1 - time
        return Prepared(plan, models, sets, later.seconds[:done], later.layers[:done])


def value_iteration(
    operators: tuple[Operator, ...],
    spec: Specification,
    prepared: Prepared,
    coarser: Prepared | None,
    execution: Execution,
    goal: float = 0.0,
    cap: float = 1.0,
) -> tuple[BarrierResult, Prepared]:
    """The result, and the plan as it was run. A stationary plan may stop once it proves the risk ``goal``.

    If time runs out, a stationary plan ends with what it has, and another takes its first steps from a ``coarser``.
    Risks above the ``cap`` are of no interest, so the starts that have them do not decide when to stop.
    """
    stationary, seconds = prepared.plan.is_stationary, prepared.seconds
    steps = (MAX_HORIZON if spec.forever else spec.steps) if stationary else len(prepared.plan.steps) - 1
    course = _Course(spec, goal, cap)
    label = f"Value iteration on {max(step.domains[0].count for step in prepared.plan.steps):,} cells"
    size = sum(layer.values.size for layer in prepared.layers)
    with dataclasses.replace(execution, client=None).pool() as threads, execution.pool() as cluster:
        pools, plan = (threads, cluster if cluster.remote else threads), prepared.plan
        nodes = prepared.sets[plan.step(steps).phase].last(plan.window(steps)).astype(np.float32)
        for time, layer in zip(reversed(range(steps)), prepared.layers, strict=False):
            nodes = layer.nodes(plan.window(time))  # its risk from the start depends on this plan's `start_parts`
            course.add(layer, prepared.sets[plan.step(time).phase].start_risk(plan.window(time), nodes, plan))
        bellman = Bellman(operators, plan, prepared.models, pools)
        for taken in range(len(course.layers), steps):
            time = steps - 1 - taken
            began, spare = CLOCK.now(), execution.seconds_left - _LAST_STEPS * max(seconds[-3:], default=0.0)
            spare -= SECONDS_TO_STORE * size
            if coarser and not stationary and time < len(coarser.seconds) and spare < sum(coarser.seconds[-time - 1 :]):
                prepared, coarser = coarser.then(prepared, time + 1)._replace(seconds=seconds), None
                plan, bellman = prepared.plan, Bellman(operators, prepared.plan, prepared.models, pools)
            execution.check_time()
            step, later, sets = plan.step(time), nodes, prepared.sets[plan.step(time).phase]
            if not (stationary and taken):
                ones = sets.ones(plan.window(time), step.domains[0].cells())
            needed = bellman(time, later.astype(np.float64))
            nodes = stored(
                _with_slack(needed, ones, _SLACK / spec.steps) if course.is_long and taken > _WARM_UP else needed, ones
            )
            if stationary and taken and not spec.goal.ends_early:
                if not spec.goal.key:
                    np.maximum(nodes, later, out=nodes)
                if course.is_long and taken == _WARM_UP:
                    np.maximum(nodes, np.float32((_RAISED * course.to_come) ** (1 / plan.power)), out=nodes)
                if spec.forever and not course.starts[-1] and np.array_equal(nodes > 0, later > 0):
                    np.maximum(nodes, nodes > 0, out=nodes)  # its zeros will stay, so the other values need not settle
                if spare < 0 or not taken % _LOOK_EVERY:
                    course.drifts[taken] = _drift(later, np.maximum(needed, ones), plan.power)
            course.add(Layer.of(nodes), sets.start_risk(plan.window(time), nodes, plan))
            size += course.layers[-1].values.size
            seconds.append(CLOCK.now() - began)
            execution.require_memory(4.0 * size + 40.0 * nodes.size, f"a barrier of {size:,} values")
            execution.report(label, taken + 1, steps)
            if stationary and ((spare < 0 and taken) or course.is_over()):
                break
    return course.result(plan), prepared._replace(layers=tuple(course.layers))


def _with_slack(needed: Floats, ones: Bools, share: float) -> Floats:
    """Raised by a share of the way to each node's highest neighbour."""
    highest = np.maximum(needed, ones).ravel()
    for stride in np.array(needed.strides) // needed.itemsize:
        highest[:-stride] = np.maximum(highest[:-stride], highest[stride:])
        highest[stride:] = np.maximum(highest[stride:], highest[:-stride])
    return np.asarray(needed + share * np.minimum(highest.reshape(needed.shape) - needed, _STEEPEST * needed))


def _drift(before: NDArray[Any], needed: Floats, power: int) -> float:
    """At least the largest rise of the risk from one layer to the next (Lemma 8)."""
    old, corners = (
        before.ravel().astype(float),
        np.ravel_multi_index(np.indices((2,) * before.ndim), before.shape).reshape(-1, 1),
    )
    rises = np.maximum((needed * (1 + RELATIVE_SLACK / 2) + ABSOLUTE_SLACK / 2 * (needed > 0)).ravel() - old, 0.0)
    rises[(needed.ravel() == 1) & (old >= 1)] = 0.0
    with np.errstate(all="ignore"):
        slopes = power * (old + rises) ** (power - 1)
        slopes = np.where(rises > 1e-3 * old, ((old + rises) ** power - old**power) / rises, slopes)
    least = np.where(old < 1, rises * np.minimum(slopes, power), 0.0).max()
    peaks = [rises.copy(), np.minimum(slopes, power), (old < 1).astype(float)]
    for peak in peaks:
        for stride in np.array(before.strides) // before.itemsize:
            peak[:-stride] = np.maximum(peak[:-stride], peak[stride:])
    crude = peaks[0] * peaks[1] * peaks[2] * without_rim(np.ones(before.shape, bool)).ravel()
    cells = np.flatnonzero(crude > least)
    rise, slope, most = rises[cells + corners], slopes[cells + corners], np.zeros(cells.size)
    for k in range(len(corners)):
        most = np.maximum(most, (rise[k] * slope[k:] + slope[k] * rise[k:]).max(axis=0) / 2)
    return float(np.minimum(most, crude[cells]).max(initial=least)) * (1 + 1e-3)


@dataclasses.dataclass
class _Course:
    """The layers so far, by their steps to go less one, with the risk from the start and the drifts by steps to go."""

    spec: Specification
    goal: float = 0.0
    cap: float = 1.0
    layers: list[Layer] = dataclasses.field(default_factory=list)
    risks: list[float] = dataclasses.field(default_factory=list)
    starts: list[float] = dataclasses.field(default_factory=list)  # the risks, cut at the cap
    totals: list[float] = dataclasses.field(default_factory=list)
    drifts: dict[int, float] = dataclasses.field(default_factory=dict)

    def add(self, layer: Layer, start: float) -> None:
        self.layers.append(layer)
        self.risks.append(min(start * (1 + 1e-9), 1.0))
        self.starts.append(min(self.risks[-1], self.cap))
        self.totals.append(float(self.layers[-1].values.sum(dtype=np.float64)) - self.layers[-1].values.size)

    @property
    def is_long(self) -> bool:
        return not self.spec.forever and not self.spec.goal.ends_early and self.spec.steps > LONG

    @property
    def to_come(self) -> float:
        """What the remaining steps add to the risk if they are like the last, and at least a little."""
        rise = max(self.starts[-1] - self.starts[-2], 0.0) * (self.spec.steps - len(self.starts))
        return min(max(rise, self.goal * self.is_long, 1e-30), 1.0)

    def _carried(self, count: int) -> float:
        """The risk that the drift of the layer with so many steps to go proves."""
        left = math.inf if self.spec.forever else self.spec.steps - count
        return min(self.starts[count - 1] + (self.drifts[count] and left * self.drifts[count]), 1.0)

    def is_over(self) -> bool:
        spec, count, start = self.spec, len(self.layers), self.starts[-1]
        back = max(_PATIENCE, count // 3)
        if spec.goal.ends_early:
            stalled = count > back and start >= _PROGRESS * self.starts[-back]
            return start <= self.goal or (stalled and self.totals[-1] >= self.totals[-back] * (1 + 1e-4))
        if not spec.goal.key and start >= 1:
            return True
        if spec.forever and self.layers[-1].values.all():  # only zeros stay as they are for ever
            return True
        if count - 1 not in self.drifts:
            return False
        best = min(map(self._carried, self.drifts))
        if not (spec.forever or self.is_long):
            return best <= max(self.goal, _CLOSE * (start + self.to_come) * (start + self.to_come < 1))
        earlier = min((drift for own, drift in self.drifts.items() if own < count - back), default=math.inf)
        stalled = count > 3 * _WARM_UP and min(self.drifts.values()) >= _PROGRESS * earlier
        if self.is_long:
            stalled |= count > LONG / 2 or (count > 2 * _WARM_UP and start + self.to_come >= 1)
        return best <= max(self.goal, _CLOSE * start) or (stalled and (self.is_long or count > LONG))

    def result(self, plan: Plan) -> BarrierResult:
        spec, count, drift = self.spec, len(self.layers), None
        if spec.goal.ends_early and plan.is_stationary:
            count -= int(np.argmin(self.starts[::-1]))
        elif self.drifts and (spec.forever or count < spec.steps):
            count = min(reversed(self.drifts), key=self._carried)
            drift = self.drifts[count] if self.drifts[count] < 1 else None
        settled = drift is not None and not spec.goal.key and (spec.forever or spec.steps >= _SETTLED * count)
        kept = slice(count - 1 if settled else 0, count)
        barrier = ValueBarrier(spec, plan, tuple(self.layers[kept][::-1]), drift, settled)
        risks = _risks_by_horizon(spec, self.risks[kept] if settled else [1.0, *self.risks[kept]], drift)
        return BarrierResult("auto", barrier, risks, forever=spec.forever)


def _risks_by_horizon(spec: Specification, known: list[float], drift: float | None) -> Floats:
    """From the ``known`` risks of the horizons from 0 on. For ever, the last entry is the claim."""
    more = np.arange(1, 2 if spec.forever else spec.steps + 2 - len(known))
    if drift is None or (spec.forever and drift):
        risks = np.append(known, np.ones(more.size))
    else:
        risks = np.append(known, np.minimum((known[-1] + more * drift) * (1 + 1e-9), 1.0))
    if spec.goal.ends_early:
        return np.minimum.accumulate(risks)
    if not spec.goal.key:
        risks = np.minimum.accumulate(risks[::-1])[::-1].copy()
        risks[0] = risks[0] >= 1 if spec.start == "worst" else risks[0]
    return risks
