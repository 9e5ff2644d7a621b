"""Where the steps are checked. Given the stored layers they are independent, and only a few are held at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.partition.lattice import shape_of
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.bounds.runtime.pool import Handle, Pool
from nnsbf.bounds.storage.lazy import PART, LazyArray
from nnsbf.synthesis.barriers.multilinear import NodeBarrier, Values

from .sets import Sets
from .step import Layer, Miss, Operator, Step
from .tiles import nodes_in

WORK, FIX = "checking the certificate", "use a machine with more"
_NODE_BYTES = 28  # two layers, the values before and after a move, and a few masks
_WHOLE_STEPS = 1 << 20  # nodes up to which this machine's threads take a step each. Past that they share its tiles.


class _Condition(NamedTuple):
    step: Step
    later: Values
    layer: Values
    growth: tuple[float, float]


def largest_window(barrier: NodeBarrier) -> float:
    return max(nodes_in(window) for own in barrier.windows for window in own)


def misses(
    barrier: NodeBarrier, operators: list[Operator], sets: Sets, numbers: range, execution: Execution
) -> Generator[Miss | None, None, None]:
    """For each numbered step. A cluster's threads take a step each, if that fits in their memory."""
    largest, layers = largest_window(barrier), barrier.layers

    def conditions(steps: int, tasks: int, room: float) -> Iterator[_Condition]:
        for number in numbers:
            if number == numbers[0] or len(barrier.windows) > 1:
                step = Step.of(operators, barrier.windows_of(number), sets)
                execution.require_memory(steps * _NODE_BYTES * largest + tasks * step.task_bytes, WORK, FIX, room=room)
            later = layers[number - 1] if number else sets.last(step.windows[-1])
            growth = barrier.growth if barrier.growth is not None and number == len(layers) else (0.0, 0.0)
            yield _Condition(step, later, layers[min(number, len(layers) - 1)], growth)

    with execution.pool() as pool:
        room = execution.pooled_memory
        fits = pool.threads * _NODE_BYTES * largest < room
        if fits if pool.remote else largest <= _WHOLE_STEPS and len(numbers) >= pool.threads:
            yield from _in_pool(conditions(pool.threads, pool.threads, room), pool)
            return
    for step, later, layer, growth in conditions(1, execution.threads, execution.memory):
        yield step.miss(np.asarray(later), np.asarray(layer), growth, execution.map)


def _in_pool(conditions: Iterator[_Condition], pool: Pool) -> Iterator[Miss | None]:
    """A step's plan, and a layer, are sent only once though the next condition has them too."""
    waiting: deque[Handle] = deque()
    last, plan, parts = None, None, list[Handle]()
    for own in conditions:
        plan = plan if last is not None and own.step is last.step else pool.put(own.step)
        later = parts if last is not None and own.later is last.layer else _sent(own.later, pool)
        last, parts = own, later if own.layer is own.later else _sent(own.layer, pool)
        waiting.append(pool.submit(_check_step, plan, own.growth, len(later), *later, *parts))
        if len(waiting) > pool.threads:
            yield pool.result(waiting.popleft())
    while waiting:
        yield pool.result(waiting.popleft())


def _sent(layer: Values, pool: Pool) -> list[Handle]:
    parts = layer.parts() if isinstance(layer, LazyArray) else np.array_split(layer.ravel(), -(-layer.size // PART))
    return [pool.put(part) for part in parts]


@np.errstate(all="ignore")
def _check_step(step: Step, growth: tuple[float, float], count: int, *parts: Layer) -> Miss | None:
    """The first ``count`` parts are those of the later layer."""
    later = np.concatenate(parts[:count]).reshape(shape_of(step.windows[-1]))
    return step.miss(later, np.concatenate(parts[count:]).reshape(shape_of(step.windows[0])), growth)
