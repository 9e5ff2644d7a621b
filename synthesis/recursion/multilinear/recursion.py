"""The backward recursion on a layout: layer after layer, until the horizon or until more would not help."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nnsbf.bounds.partition.lattice import part_of, shape_of
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.limits import MAX_HORIZON
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.cell_risks import cell_risks
from nnsbf.synthesis.barriers.multilinear import NodeBarrier
from nnsbf.synthesis.barriers.result import BarrierResult

from .course import Course, risks_by_horizon
from .sets import Marks, Start
from .step import Layout, Seal, Sealed
from .tiles import TILE_NODES, Task, Tile, tiling

_SETTLED = 50  # a horizon this many times the steps taken loses 2% if only the last layer is kept


def solve(
    layout: Layout, spec: Specification, execution: Execution, goal: float = 0.0, bar: float = 1.0
) -> tuple[BarrierResult, int]:
    """The result, and the steps taken. It may stop once it proves the risk ``goal``, or cannot get below ``bar``."""
    course, alike = Course(spec), len(layout.windows) == 1
    steps = MAX_HORIZON if spec.forever else spec.steps
    for _ in _layers(layout, course, steps, execution):
        execution.report(f"Barrier on {course.layers[-1].size:,} nodes", len(course.layers), steps)
        if alike and course.is_over(goal, bar):
            break
    return _result(layout, course), len(course.starts)


def _layers(layout: Layout, course: Course, steps: int, execution: Execution) -> Iterator[None]:
    spec, lattice, alike = course.spec, layout.lattices[0], len(layout.windows) == 1
    carries = alike and not spec.goal.ends_early
    marks = Marks.of(spec, lattice, layout.span(0))
    tiles: list[Tile] = [marks.last(tile) for tile in tiling(layout.windows[0][-1])]
    stored = 0
    for number in range(steps):
        if not (alike and number):
            windows = layout.windows[number]
            *stages, final = layout.tasks(windows)
            seals = [Seal(marks, tile, carries and not spec.goal.key) for tile in tiling(windows[0])]
            start, passing = Start(spec, lattice, windows[0]), working_memory(windows, execution)
        stored += 4 * math.prod(shape_of(windows[0]))
        execution.require_memory(stored + passing, f"a barrier of {stored // 4:,} values")
        before = tiles if carries and number else [None] * len(seals)
        alphas = [0.0, min(course.growths[-1][1], 0.5)] if course.growths and not spec.forever else [0.0]
        for tasks in stages:
            tiles = list(execution.map(lambda task, given=tiles: _run(task, given), tasks))  # type: ignore[misc]

        def seal(index: int, given: list[Tile] = tiles) -> Sealed:
            return seals[index](_run(final[index], given), before[index], alphas)  # noqa: B023

        sealed = list(execution.map(seal, range(len(seals))))
        tiles, layer = [own.values for own in sealed], np.empty(shape_of(windows[0]), np.float32)
        for own, values in zip(seals, tiles, strict=True):
            layer[part_of(own.tile, windows[0])] = values
        if carries and number:
            betas = np.max([own.growth for own in sealed], axis=0).tolist()
            options = [(alpha, max(beta * (1 + 1e-9), alpha)) for alpha, beta in zip(alphas, betas, strict=True)]
            course.growths.append(min(options, key=lambda growth: (course.carry(number - 1, growth), growth[0])))
            course.carried.append(course.carry(number - 1, course.growths[-1]))
        course.layers.append(layer)
        course.starts.append(start(layer))
        course.totals.append(sum(own.total for own in sealed))
        course.least = min(own.least for own in sealed)
        yield


def _run(task: Task, tiles: list[Tile]) -> Any:
    return task(*(tiles[index] for index in task.reads))


def working_memory(windows: Any, execution: Execution) -> float:
    """Bytes: two stages' values, and each thread's differences."""
    nodes = max(math.prod(shape_of(window)) for window in windows)
    return 16.0 * nodes + 200.0 * execution.threads * min(nodes, TILE_NODES)


def _result(layout: Layout, course: Course) -> BarrierResult:
    spec, starts = course.spec, np.array(course.starts)
    first, count, growth = 0, len(starts), None
    if spec.goal.ends_early:
        count = int(starts.argmin()) + 1
    elif course.carried and (spec.forever or count < spec.steps):
        count = int(np.argmin(course.carried[::-1]))
        count = len(course.carried) - count
        growth = course.growths[count - 1]
        if not spec.goal.key and (spec.forever or spec.steps >= _SETTLED * count):
            first = count - 1
    settled = growth is not None and first == count - 1 and not spec.goal.key
    values, filled = np.empty(sum(layer.size for layer in course.layers[first:count]), np.float32), 0
    del course.layers[count:], course.layers[:first]
    while course.layers:  # one at a time, so that memory does not double
        layer = course.layers.pop(0)
        values[filled : filled + layer.size], filled = layer.ravel(), filled + layer.size
    regions = tuple(regions for _, (regions, _) in sorted(layout.bounds.items()))
    barrier = NodeBarrier(spec, layout.lattices, regions, layout.windows, values, growth, settled)
    risks = risks_by_horizon(spec, starts[first:count], growth, settled)
    return BarrierResult("auto", barrier, risks, cell_risk=cell_risks(barrier), forever=spec.forever)
