"""The backward recursion on a layout: layer after layer, until the horizon or until more would not help."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from nnsbf.bounds.partition.lattice import shape_of
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.bounds.runtime.pool import Pool
from nnsbf.bounds.storage import lazy
from nnsbf.models.limits import MAX_HORIZON
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.multilinear import NodeBarrier, Windows
from nnsbf.synthesis.barriers.result import BarrierResult

from .blocks import Blocks, Stage
from .course import Course, risks_by_horizon
from .layers import Layer
from .sets import Marks, Start
from .step import Layout, Seal, Summary, start_tasks
from .tiles import TILE_NODES

_SETTLED = 50  # a horizon this many times the steps taken loses 2% if only the last layer is kept
_LAST_STEPS = 3  # with time left for fewer, steps that are all alike end with what they have proved so far
FEWEST_REMOTE = 1 << 18
"""Nodes in a step's largest window. A smaller step is done here sooner than a cluster's scheduler hands it out."""


def solve(
    layout: Layout, spec: Specification, execution: Execution, goal: float = 0.0, bar: float = 1.0
) -> tuple[BarrierResult, int]:
    """The result, and the steps taken. It may stop once it proves the risk ``goal``, or cannot get below ``bar``."""
    course, alike = Course(spec), len(layout.windows) == 1
    steps = MAX_HORIZON if spec.forever else spec.steps
    nodes = max(math.prod(shape_of(own[0])) for own in layout.windows)
    if max(map(_largest, layout.windows)) < FEWEST_REMOTE:
        execution = dataclasses.replace(execution, client=None)
    with execution.pool() as pool:
        began = CLOCK.now()
        for _ in _layers(layout, course, steps, execution, pool):
            execution.report(f"Barrier on {nodes:,} nodes", len(course.layers), steps)
            late = execution.seconds_left < _LAST_STEPS * (CLOCK.now() - began) / len(course.layers)
            if alike and (late or course.is_over(goal, bar)):
                break
    return _result(layout, course), len(course.starts)


class _Step:
    """The stages of a step, planned once for all the steps with these windows."""

    def __init__(self, layout: Layout, number: int, spec: Specification, marks: Marks, pool: Pool) -> None:
        windows, (filled, tasks) = layout.windows[number], map(list, zip(*layout.tasks(number), strict=True))
        blocks = [Blocks(own, pool, shape_of(marks.window)) for own in (windows[-1], *filled)]
        self._blocks, rising = blocks[-1], not spec.goal.key
        tasks[-1] = [
            task._replace(work=Seal(task.work, marks, tile, rising))
            for task, tile in zip(tasks[-1], self._blocks.tiles, strict=True)
        ]
        *self._moves, self._seal = map(Stage, tasks, blocks, (own.groups for own in blocks[1:]))
        starts = start_tasks(Start(spec, layout.lattices[0], windows[0]), windows[0])
        self._start = Stage(starts, self._blocks)

    def __call__(self, later: Layer, compare: bool, alphas: list[float]) -> tuple[Layer, float, list[Summary]]:
        """The next layer, its largest value on the initial set, and a summary of each tile, in their order."""
        handles, pool = later.handles, self._blocks.pool
        for stage in self._moves:
            handles = stage(handles)
        handles = self._seal.noting(handles, later.handles if compare else None, alphas)
        peaks = self._start(handles)
        summaries = self._blocks.notes(handles)
        start = max((peak for handle in peaks for peak in pool.result(handle).tiles), default=1.0)
        return Layer(self._blocks, handles), start, summaries


def _layers(layout: Layout, course: Course, steps: int, execution: Execution, pool: Pool) -> Iterator[None]:
    spec, alike = course.spec, len(layout.windows) == 1
    carries = alike and not spec.goal.ends_early
    marks, stored, room = Marks.of(spec, layout.lattices[0], layout.span(0)), 0, execution.pooled_memory
    for number in range(steps):
        windows = layout.windows[0 if alike else number]
        if not (alike and number):
            size, passing = math.prod(shape_of(windows[0])), working_memory(windows, pool.threads)
        stored += size
        execution.require_memory(4 * stored + passing, f"a barrier of {stored:,} values", room=room)
        if not (alike and number):
            step = _Step(layout, number, spec, marks, pool)
        if not number:
            last = Blocks(windows[-1], pool, shape_of(marks.window))
            layer = Layer(last, last.made([partial(marks.last, tile) for tile in last.tiles]))
        alphas = [0.0, min(course.growths[-1][1], 0.5)] if course.growths and not spec.forever else [0.0]
        layer, start, summaries = step(layer, carries and number > 0, alphas)
        if carries and number:
            betas = np.max([own.growth for own in summaries], axis=0).tolist()
            options = [(alpha, max(beta * (1 + 1e-9), alpha)) for alpha, beta in zip(alphas, betas, strict=True)]
            course.growths.append(min(options, key=lambda growth: (course.carry(number - 1, growth), growth[0])))
            course.carried.append(course.carry(number - 1, course.growths[-1]))
        course.layers.append(layer)
        course.starts.append(start)
        course.totals.append(sum(own.total for own in summaries))
        course.least = min(own.least for own in summaries)
        yield


def _largest(windows: Windows) -> int:
    return max(math.prod(shape_of(window)) for window in windows)


def working_memory(windows: Windows, threads: int) -> float:
    """Bytes: two stages' values, and each thread's differences."""
    nodes = _largest(windows)
    return 16.0 * nodes + 200.0 * threads * min(nodes, TILE_NODES)


def _result(layout: Layout, course: Course) -> BarrierResult:
    spec, starts = course.spec, np.array(course.starts)
    first, count, growth = 0, len(starts), None
    if spec.goal.ends_early:
        count -= int(starts[::-1].argmin())
    elif course.carried and (spec.forever or count < spec.steps):
        count = int(np.argmin(course.carried[::-1]))
        count = len(course.carried) - count
        growth = course.growths[count - 1]
        if not spec.goal.key and (spec.forever or spec.steps >= _SETTLED * count):
            first = count - 1
    settled = growth is not None and first == count - 1 and not spec.goal.key
    joined = lazy.Joined(course.layers[first:count])
    values = joined if joined.size > lazy.MOST_EAGER else np.asarray(joined)
    regions = tuple(regions for _, (regions, _) in sorted(layout.bounds.items()))
    barrier = NodeBarrier(spec, layout.lattices, regions, layout.windows, values, growth, settled)
    risks = risks_by_horizon(spec, starts[first:count], growth, settled)
    return BarrierResult("auto", barrier, risks, forever=spec.forever)
