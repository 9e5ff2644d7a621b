"""One step's condition: the moves, last to first, take the later layer to at most this one."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.partition.lattice import part_of, shape_of
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.synthesis.barriers.multilinear import Windows
from nnsbf.synthesis.check.enclosures import EPS

from .masks import nodes_of, on_cells
from .pullback import PullBack, bytes_to_read
from .sets import Sets
from .smoothing import Average, Worst
from .tiles import Task, nodes_in

Operator = PullBack | Average | Worst | None
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
Layer = NDArray[np.float32]

_TILE_BYTES = 64  # for each node of a tile: a few arrays of float64


class Miss(NamedTuple):
    """At a node, the barrier allows less than is needed."""

    node: Ints
    allowed: float
    needed: float


@dataclass(frozen=True, eq=False)
class Step:
    """``windows`` and ``tasks`` go by operator. ``running`` marks the cells that do not lie in the target."""

    windows: Windows
    tasks: list[list[Task]]
    starts_with_map: bool
    running: Bools

    @classmethod
    def of(cls, operators: list[Operator], windows: Windows, sets: Sets) -> Step:
        """A move with no operator is part of the next one's."""
        tasks = [own.tasks(windows[number], windows[number + 1]) for number, own in enumerate(operators) if own]
        between = (windows[0], *(window for own, window in zip(operators, windows[1:], strict=True) if own))
        return cls(between, tasks, isinstance(operators[0], PullBack), sets.running(windows[0]))

    @property
    def task_bytes(self) -> float:
        """What the largest task needs."""
        return max(
            nodes_in(source + np.array([[0], [3]])) * bytes_to_read(source.shape[1]) + nodes_in(tile) * _TILE_BYTES
            for tasks in self.tasks
            for tile, source, _ in tasks
        )

    def miss(self, later: Layer, layer: Layer, growth: tuple[float, float], run: Mapper) -> Miss | None:
        """A node at which ``(1 − α) layer + β`` is too low, if any. ``run`` is given each tile's job."""
        values: NDArray[Any] = later
        for number in range(len(self.tasks) - 1, 0, -1):
            values = self._through(number, values, run)

        def job(task: Task) -> Callable[[], Miss | None]:
            nodes = part_of(task.tile, self.windows[0])
            running = self.running[tuple(slice(own.start, own.stop - 1) for own in nodes)]
            source = values[part_of(task.source, self.windows[1])]
            return partial(_compare, task, source, layer[nodes], growth, running, self.starts_with_map)

        misses = list(run(operator.call, [job(task) for task in self.tasks[0]]))
        return next((miss for miss in misses if miss is not None), None)

    def _through(self, number: int, later: NDArray[Any], run: Mapper) -> Floats:
        tasks, window = self.tasks[number], self.windows[number]
        jobs = [partial(task.work, later[part_of(task.source, self.windows[number + 1])]) for task in tasks]
        if len(jobs) == 1:
            return jobs[0]()
        values = np.zeros(shape_of(window))
        for task, part in zip(tasks, run(operator.call, jobs), strict=True):
            own = values[part_of(task.tile, window)]
            np.maximum(own, part, out=own)
        return values


def _compare(
    task: Task, later: Floats, layer: Layer, growth: tuple[float, float], running: Bools, is_map: bool
) -> Miss | None:
    """No risk is above 1, and none is left in the target, so only the other cells have a condition."""
    (alpha, beta), ceiling = growth, layer.astype(np.float64)
    if beta:
        ceiling = ((1 - alpha) * ceiling + beta) * (1 - 4 * EPS)
    wanted = running & on_cells(ceiling < 1)
    needed = task.work(later, ceiling, wanted) if is_map else task.work(later)
    missed = ~(needed <= ceiling)
    if not (missed.any() and (missed := missed & nodes_of(wanted)).any()):
        return None
    node = np.unravel_index(missed.argmax(), missed.shape)
    return Miss(task.tile[0] + node, float(ceiling[node]), float(needed[node]))
