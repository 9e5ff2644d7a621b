"""Checks a barrier that is multilinear in each cell: its layout, stage 1, each step, and the claims."""

from __future__ import annotations

import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.inclusion.moves import Add, Draw, Move, moves_of
from nnsbf.bounds.inclusion.pieces import Map, bound_pieces
from nnsbf.bounds.inclusion.ranges import output_ranges
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.errors import InputError
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.multilinear import NodeBarrier
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.check.failure import CheckFailed

from .layout import require_layout, span_of
from .pullback import PullBack
from .risks import require_risks
from .samples import require_chain, require_pieces
from .sets import Initial, Sets
from .smoothing import Average, Worst
from .step import Miss, Operator, Step
from .tiles import nodes_in
from .weights import Spread

_WORK, _FIX = "checking the certificate", "use a machine with more"
_NODE_BYTES = 20  # the values before and after a move, and a few masks
_WHOLE_STEPS = 1 << 20  # nodes up to which a job is a whole step. Past that it is one tile of one move.


@np.errstate(all="ignore")
def check(
    result: BarrierResult, system: System, spec: Specification, method: str, execution: Execution
) -> tuple[str, ...]:
    """Sentences on what was checked. Raises `CheckFailed` if a claim does not follow."""
    try:
        barrier = NodeBarrier.from_arrays(result.barrier.to_arrays(), spec)
    except InputError as error:
        raise CheckFailed(str(error)) from None
    moves, states = moves_of(system), barrier.lattices[0]
    require_layout(barrier, moves, system)
    execution.require_memory(_NODE_BYTES * _largest(barrier), _WORK, _FIX)
    sets = Sets.of(spec, states, span_of(barrier, 0))
    require_risks(result, barrier, _starts(barrier, sets))

    samples = require_chain(moves, system, states.points(sets.span))
    operators: list[Operator] = []
    regions = iter(barrier.regions)
    for number, move in enumerate(moves):
        if isinstance(move, Map):
            pull_back, count = _bounded(barrier, number, move, next(regions), method, execution)
            operators.append(pull_back)
            samples += count
        else:
            operators.append(_noise(barrier, number, move, execution))
    _require_steps(barrier, operators, sets, execution)
    return _sentences(barrier, moves, method, samples)


def _largest(barrier: NodeBarrier) -> float:
    return max(nodes_in(window) for own in barrier.windows for window in own)


def _starts(barrier: NodeBarrier, sets: Sets) -> Floats:
    """Each layer's largest value on the initial set, once it is known to be at least 1 at unsafe states."""
    starts = []
    for number, layer in enumerate(barrier.layers):
        if number < len(barrier.windows):
            window = barrier.windows[number][0]
            unsafe, initial = sets.unsafe(window), Initial(barrier.spec, barrier.lattices[0], window)
        if (low := unsafe & (layer < 1)).any():
            node = np.unravel_index(low.argmax(), low.shape)
            place = _place(barrier, number, window[0] + node)
            raise CheckFailed(f"the barrier is {layer[node]:.9g} {place}, beside unsafe states: it must be at least 1")
        starts.append(initial(layer))
    return np.array(starts)


def _bounded(
    barrier: NodeBarrier, number: int, function: Map, regions: Ints, method: str, execution: Execution
) -> tuple[PullBack, int]:
    """Stage 1 again, and the number of samples that guard it."""
    before, after = barrier.lattices[number], barrier.lattices[(number + 1) % len(barrier.lattices)]
    execution.require_memory(100.0 * len(regions) * (before.dim + 2) * after.dim, _WORK, _FIX)
    boxes, ranges = before.boxes(regions), output_ranges(function)
    pieces = bound_pieces(function, boxes, method, dataclasses.replace(execution, store=None))
    extent = np.abs(after.points(span_of(barrier, number + 1))).max(axis=0)
    samples = require_pieces(function, boxes, pieces, ranges, extent)
    return PullBack.of(pieces, regions, ranges, before, after), samples


def _noise(barrier: NodeBarrier, number: int, move: Add | Draw, execution: Execution) -> Operator:
    lattice, between = barrier.lattices[(number + 1) % len(barrier.lattices)], isinstance(move, Add)
    axis, scale, shift = (move.axis, move.scale, move.shift) if isinstance(move, Add) else (lattice.dim - 1, 1.0, 0.0)
    low, high, count = (Fraction(float(part[axis])) for part in (lattice.low, lattice.high, lattice.counts))
    spread = Spread(move.law, scale, shift, (high - low) / count)
    if not move.law.random:
        return Worst(axis, between, spread.band())
    rows = np.array([own[number][:, axis] if between else (0, 0) for own in barrier.windows])
    distances = np.array([own[number + 1][:, axis] for own in barrier.windows]) - rows[:, ::-1]
    return Average.of(spread, axis, between, (int(distances.min()), int(distances.max())), execution)


def _require_steps(barrier: NodeBarrier, operators: list[Operator], sets: Sets, execution: Execution) -> None:
    """Each layer from the one before, and then the growth of the last. Given the stored layers, all are independent."""
    layers, largest = barrier.layers, _largest(barrier)
    numbers = range(barrier.settled, len(layers) + (barrier.growth is not None))
    whole = largest <= _WHOLE_STEPS and len(numbers) >= execution.threads

    def jobs() -> Iterator[Callable[[], Miss | None]]:
        for number in numbers:
            if number == numbers[0] or len(barrier.windows) > 1:
                step = Step.of(operators, barrier.windows_of(number), sets)
                held = _NODE_BYTES * largest * (execution.threads if whole else 1)
                execution.require_memory(held + execution.threads * step.task_bytes, _WORK, _FIX)
            later = layers[number - 1] if number else sets.last(step.windows[-1])
            growth = barrier.growth if barrier.growth is not None and number == len(layers) else (0.0, 0.0)
            layer = layers[min(number, len(layers) - 1)]
            yield partial(step.miss, later, layer, growth, map if whole else execution.map)

    # A miss ends the supply of jobs. Raising it at once would leave the threads to the garbage collector.
    misses: list[tuple[int, Miss]] = []
    supply = itertools.takewhile(lambda _: not misses, jobs())
    outcomes = execution.map(operator.call, supply) if whole else map(operator.call, supply)
    for number, miss in enumerate(outcomes, numbers.start):
        if miss is not None:
            misses.append((number, miss))
        execution.report("Checking the barrier", number - numbers.start + 1, len(numbers))
    if misses:
        number, miss = misses[0]
        condition = "growth" if number == len(layers) else "expectation"
        raise CheckFailed(
            f"the {condition} condition fails {_place(barrier, min(number, len(layers) - 1), miss.node)}: "
            f"the barrier allows {miss.allowed:.9g}, but a step needs {miss.needed:.9g}"
        )


def _place(barrier: NodeBarrier, layer: int, node: Ints) -> str:
    point = ", ".join(f"{value:.10g}" for value in barrier.lattices[0].points(node))
    return f"in layer {layer + 1} at ({point})"


def _sentences(barrier: NodeBarrier, moves: Sequence[Move], method: str, samples: int) -> tuple[str, ...]:
    regions, layers = sum(map(len, barrier.regions)), len(barrier.layers)
    stored = any(isinstance(move, Map) and not move.graphs for move in moves)
    origin = "taken from the stored ones" if stored else f"propagated again by {method}"
    values = f"{barrier.values.size:,} barrier values in {layers:,} layer{'s' * (layers > 1)}"
    sentences = [
        f"the affine bounds on {regions:,} region{'s' * (regions != 1)}, {origin}",
        f"the moves of a step and their bounds agree with the model at {samples:,} samples",
        "the barrier is at least 1 on the unsafe set, and nowhere below 0",
    ]
    if not barrier.settled:
        sentences.append(f"the expectation condition for {values}, with the noise's masses computed again")
    if barrier.growth is not None:
        rise = f"by at most {barrier.growth[1]:.3g}" if barrier.growth[1] else "nowhere"
        sentences.append(f"one more step raises the last layer, of {barrier.layers[-1].size:,} values, {rise}")
    return tuple(sentences)
