"""Checks a barrier that is multilinear in each cell: its layout, stage 1, each step, and the claims."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from fractions import Fraction
from typing import TypeGuard

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.inclusion.moves import Add, Draw, Move, moves_of
from nnsbf.bounds.inclusion.pieces import Map, bound_pieces
from nnsbf.bounds.inclusion.ranges import output_ranges
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.errors import InputError
from nnsbf.models.noise.laws import Discrete
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.multilinear import NodeBarrier
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.check.failure import CheckFailed
from nnsbf.synthesis.check.samples import require_chain

from .layout import require_layout, span_of
from .pullback import PullBack
from .risks import require_risks
from .samples import require_pieces
from .sets import Initial, Sets
from .smoothing import Average, Worst
from .step import Operator, Step
from .tiles import nodes_in
from .weights import Spread

WORK, FIX = "checking the certificate", "use a machine with more"
_NODE_BYTES = 28  # two layers, the values before and after a move, and a few masks


@np.errstate(all="ignore")
def check(
    result: BarrierResult, system: System, spec: Specification, method: str, execution: Execution
) -> tuple[str, ...]:
    """Sentences on what was checked. Raises `CheckFailed` if a claim does not follow."""
    try:
        barrier = NodeBarrier.from_arrays(result.barrier.to_arrays(), spec)
    except InputError as error:
        raise CheckFailed(str(error)) from None
    moves, states = moves_of(system, precautions=False), barrier.lattices[0]
    require_layout(barrier, moves, system)
    execution.require_memory(_step_bytes(barrier), WORK, FIX)
    sets = Sets.of(spec, states, span_of(barrier, 0))
    require_risks(result, barrier, _starts(barrier, sets))

    samples = require_chain(moves, system, states.points(sets.span))
    operators: list[Operator] = []
    regions = iter(barrier.regions)
    for number, move in enumerate(moves):
        if isinstance(move, Map):
            pull_back, count, unbranched = _bounded(barrier, number, move, next(regions), method, execution)
            if unbranched and number and _draws_a_density(draw := moves[number - 1]):
                pull_back = dataclasses.replace(pull_back, drawn=_spread(barrier, number - 1, draw)[1])
                operators[-1] = None
            operators.append(pull_back)
            samples += count
        else:
            operators.append(_noise(barrier, number, move, execution))
    _require_steps(barrier, operators, sets, execution)
    return _sentences(barrier, moves, method, samples)


def _step_bytes(barrier: NodeBarrier) -> float:
    return _NODE_BYTES * max(nodes_in(window) for own in barrier.windows for window in own)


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
) -> tuple[PullBack, int, bool]:
    """Stage 1 again, the number of samples that guard it, and whether each region has one piece."""
    before, after = barrier.lattices[number], barrier.lattices[(number + 1) % len(barrier.lattices)]
    execution.require_memory(100.0 * len(regions) * (before.dim + 2) * after.dim, WORK, FIX)
    boxes, ranges = before.boxes(regions), output_ranges(function)
    pieces = bound_pieces(function, boxes, method, dataclasses.replace(execution, store=None))
    extent = np.abs(after.points(span_of(barrier, number + 1))).max(axis=0)
    samples = require_pieces(function, boxes, pieces, ranges, extent)
    unbranched = bool((np.bincount(pieces.region, minlength=len(regions)) == 1).all())
    return PullBack.of(pieces, regions, ranges, before, after), samples, unbranched


def _spread(barrier: NodeBarrier, number: int, move: Add | Draw) -> tuple[int, Spread]:
    """With its axis."""
    lattice = barrier.lattices[(number + 1) % len(barrier.lattices)]
    axis, scale, shift = (move.axis, move.scale, move.shift) if isinstance(move, Add) else (lattice.dim - 1, 1.0, 0.0)
    low, high, count = (Fraction(float(part[axis])) for part in (lattice.low, lattice.high, lattice.counts))
    return axis, Spread(move.law, scale, shift, (high - low) / count)


def _noise(barrier: NodeBarrier, number: int, move: Add | Draw, execution: Execution) -> Operator:
    (axis, spread), between = _spread(barrier, number, move), isinstance(move, Add)
    if not move.law.random:
        return Worst(axis, between, spread.band())
    rows = np.array([own[number][:, axis] if between else (0, 0) for own in barrier.windows])
    distances = np.array([own[number + 1][:, axis] for own in barrier.windows]) - rows[:, ::-1]
    return Average.of(spread, axis, between, (int(distances.min()), int(distances.max())), execution)


def _require_steps(barrier: NodeBarrier, operators: list[Operator], sets: Sets, execution: Execution) -> None:
    """Each layer from the one before, and then the growth of the last."""
    layers, count, held = barrier.layers, len(barrier.layers), _step_bytes(barrier)
    numbers = range(barrier.settled, count + (barrier.growth is not None))
    for number in numbers:
        if number == numbers[0] or len(barrier.windows) > 1:
            step = Step.of(operators, barrier.windows_of(number), sets)
            execution.require_memory(held + execution.threads * step.task_bytes, WORK, FIX)
        later, own = layers[number - 1] if number else sets.last(step.windows[-1]), min(number, count - 1)
        growth = barrier.growth if barrier.growth is not None and number == count else (0.0, 0.0)
        if (miss := step.miss(later, layers[own], growth, execution.map)) is not None:
            condition = "growth" if number == count else "expectation"
            raise CheckFailed(
                f"the {condition} condition fails {_place(barrier, own, miss.node)}: "
                f"the barrier allows {miss.allowed:.9g}, but a step needs {miss.needed:.9g}"
            )
        execution.report("Checking the barrier", number - numbers[0] + 1, len(numbers))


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


def _draws_a_density(move: Move) -> TypeGuard[Draw]:
    return isinstance(move, Draw) and move.law.random and not isinstance(move.law, Discrete)
