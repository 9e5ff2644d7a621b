"""One pass forward over a graph for the polynomials, and passes backward for their remainders (Lemma 4)."""

from __future__ import annotations

import math
from typing import NamedTuple

from nnsbf.bounds.inclusion.crown.curves import AT_LEAST, LEAKY, defined
from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.bounds.runtime.simd import Pointer, load, pointer, splat, store, total
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.graph.graph import AFFINE, PRODUCT

from . import dense
from .jumps import SELECT, enclose, outcomes
from .parabolas import evaluate, place_nodes
from .plan import CODE, DENSE, MATRIX, START, STOP, TRANSPOSED, Plan
from .rows import (
    CEILING,
    FLOOR,
    HIGH,
    KNOWN,
    LOCAL,
    LOW,
    REMAINDER,
    SENSITIVITIES,
    SIZE,
    STATE,
    UNDEFINED,
    add_scores,
    measure,
    set_range,
)
from .rules import curve, kink, product, weighted_sum

_WORTH_A_PASS = 0.0713  # an argument's remainder is narrowed by a backward pass if it is this share of its range


class Work(NamedTuple):
    """The work space of one thread."""

    rows: Floats  # [value, column]
    gains: Floats  # beside the plan's sources: the factor of each one's error
    fixed: Floats  # [value]: the outcome of a jump in the present branch, or NaN
    packed: dense.Packed
    nodes: Floats  # of interpolation: four for each value of a layer
    parts: Floats  # [value of a layer, 3]: what `measure` found of its argument
    spare: Floats
    chosen: Ints
    dim: int


@compiled
def forward(plan: Plan, work: Work, first: int, room: int) -> None:
    """The rows of the nodes from ``first`` on.

    A jump that is not fixed, and has from 2 to ``room`` outcomes, *waits*, and so does every value that needs it.
    """
    rows, dim, rounding = work.rows, work.dim, plan.rounding
    for place in range(first, len(plan.nodes)):
        node = pointer(plan.nodes, place)
        code, start, stop = node[CODE], node[START], node[STOP]
        if code == DENSE:
            read, matrix = plan.sources[plan.firsts[start] : plan.firsts[stop]], plan.matrices[node[MATRIX] :]
            dense.forward(rows, start, plan.parameters[start:stop], read, matrix, work.packed, rounding)
        elif code != AFFINE:
            _narrow(plan, work, place)
            if code > AT_LEAST:
                _evaluate_nodes(plan, work, code, start, stop)
        for value in range(start, stop):
            y, reads, p = pointer(rows, value), pointer(plan.firsts, value), pointer(plan.parameters, value)[0]
            sources, gains, count = pointer(plan.sources, reads[0]), pointer(work.gains, reads[0]), reads[1] - reads[0]
            state = y[STATE] if code == DENSE else KNOWN
            for i in range(0 if code == DENSE else 1 if code == SELECT else count):
                state = max(state, pointer(rows, sources[i])[STATE])
            if code == DENSE or state != KNOWN:
                pass
            elif code in (LEAKY, AT_LEAST):
                corner, left = (0.0, p) if code == LEAKY else (p, 0.0)
                gains[0] = kink(y, pointer(rows, sources[0]), corner, left, dim, rounding)
            elif code == AFFINE:
                weighted_sum(y, p, gains, rows, sources, count, rounding)
            elif code == PRODUCT:
                gains[0], gains[1] = product(y, pointer(rows, sources[0]), pointer(rows, sources[1]), dim, rounding)
            elif code < PRODUCT:
                state = _jump(rows, code, plan.sources[reads[0] : reads[1]], gains, value, work, room, rounding)
            else:
                z, kept = pointer(rows, sources[0]), pointer(work.parts, value - start)
                known, parts = pointer(work.nodes, 4 * (value - start)), (kept[0], kept[1], kept[2])
                if defined(code, p, z[LOW], z[HIGH]):
                    gains[0] = curve(y, z, code, p, known, parts, dim, rounding, work.spare)
                else:
                    state = UNDEFINED
            settle(y, state)


@inlined
def settle(y: Pointer, state: float) -> None:
    """A value that is not known is taken for 0, so that it spoils no other."""
    if state == KNOWN and not y[SIZE] + (y[HIGH] - y[LOW]) < CEILING:
        state = UNDEFINED
    if state != KNOWN:
        set_range(y, 0.0, 0.0, 0.0)
    y[STATE] = state


@inlined
def _evaluate_nodes(plan: Plan, work: Work, code: int, start: int, stop: int) -> None:
    """A function's values for a whole layer, in runs of one parameter."""
    sources, parameters, done = pointer(plan.sources, plan.firsts[start]), pointer(plan.parameters, start), 0
    for k in range(stop - start):
        z, parts = pointer(work.rows, sources[k]), pointer(work.parts, k)
        parts[0], parts[1], parts[2] = measure(z, work.dim, plan.rounding)
        place_nodes(pointer(work.nodes, 4 * k), z[LOW], z[HIGH])
        if start + k + 1 == stop or parameters[k + 1] != parameters[k]:
            evaluate(code, parameters[k], work.nodes[4 * done : 4 * k + 4])
            done = k + 1


@inlined
def _jump(
    rows: Floats, code: int, arguments: Ints, gains: Pointer, value: int, work: Work, room: int, rounding: float
) -> float:
    least, most, count = work.fixed[value], work.fixed[value], 1.0
    if math.isnan(least):
        for i in range(1 if code == SELECT else arguments.size):
            measure(pointer(rows, arguments[i]), work.dim, rounding)
        least, most, count = outcomes(rows, code, arguments, work.spare)
    if not count >= 1:
        return UNDEFINED
    if 1 < count <= room:
        return float(value)
    return enclose(pointer(rows, value), rows, code, arguments, gains, least, most, rounding)


@inlined
def _narrow(plan: Plan, work: Work, place: int) -> None:
    """Narrow the remainders of a node's arguments by backward passes, where that is likely to matter."""
    node, count = pointer(plan.nodes, place), 0
    code, start, first = node[CODE], node[START], plan.firsts[node[START]]
    for entry in range(first, plan.firsts[node[STOP]]):
        source = pointer(plan.sources, entry)[0]
        if pointer(plan.loose, source)[0]:
            z = pointer(work.rows, source)
            wanted = z[REMAINDER] > _WORTH_A_PASS * (z[HIGH] - z[LOW]) + 1e-9 * z[SIZE] + 1e9 * FLOOR
            if wanted and code in (LEAKY, AT_LEAST):
                wanted = z[LOW] < (plan.parameters[start + entry - first] if code == AT_LEAST else 0.0) < z[HIGH]
            work.chosen[count] = source
            count += wanted
    if count:
        backward(plan, work, work.chosen[:count], place, work.spare[:0])


@compiled
def backward(plan: Plan, work: Work, values: Ints, before: int, scores: Floats) -> None:
    """Narrow the remainders of values, from the nodes ``before`` a place, to Σ |sensitivity| · local error.

    Those sums are also shared out among the ``scores`` of the inputs, if there are any.
    """
    rows = work.rows
    for first in range(0, values.size, 4):
        lanes, sums = min(4, values.size - first), splat(0.0)
        for lane in range(lanes):
            rows[values[first + lane], SENSITIVITIES + lane] = 1.0
        for place in range(before - 1, -1, -1):
            node = pointer(plan.nodes, place)
            code, start, stop = node[CODE], node[START], node[STOP]
            if code == DENSE:
                read, matrix = plan.sources[plan.firsts[start] : plan.firsts[stop]], plan.matrices[node[TRANSPOSED] :]
                sums = sums + dense.backward(rows, start, stop - start, read, matrix, work.packed)
                continue
            for value in range(start, stop):
                y, reads = pointer(rows, value), pointer(plan.firsts, value)
                sensitivities = load(y, SENSITIVITIES)
                store(y, SENSITIVITIES, splat(0.0))
                if y[LOCAL] and total(abs(sensitivities)):  # without a local error, the value is an exact constant
                    amounts = abs(sensitivities) * splat(y[LOCAL])
                    sums, gains, sources = sums + amounts, pointer(work.gains, 0), pointer(plan.sources, 0)
                    for entry in range(reads[0], reads[1]):
                        z = pointer(rows, sources[entry])
                        store(z, SENSITIVITIES, load(z, SENSITIVITIES) + splat(gains[entry]) * sensitivities)
                        if scores.size and code != AFFINE and y[LOCAL] > 1e-11 * y[SIZE]:
                            add_scores(pointer(scores, 0), total(amounts) / (reads[1] - reads[0]), z)
        for value in range(work.dim):
            y = pointer(rows, value)
            sums = sums + abs(load(y, SENSITIVITIES)) * splat(y[LOCAL])
            store(y, SENSITIVITIES, splat(0.0))
        store(pointer(work.spare, 0), 0, sums * splat(1 + 1e-9) + splat(FLOOR))
        for lane in range(lanes):
            y = pointer(rows, values[first + lane])
            if work.spare[lane] < y[REMAINDER]:
                y[REMAINDER] = work.spare[lane]
