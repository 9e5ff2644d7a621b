"""One pass forward over a graph for the polynomials, and passes backward for their remainders (Lemma 4)."""

from __future__ import annotations

from typing import NamedTuple

from nnsbf.bounds.inclusion.crown.curves import AT_LEAST, LEAKY
from nnsbf.bounds.runtime.inlining import compiled, inlined
from nnsbf.bounds.runtime.lanes import LANES, Vector, absolute, anywhere, filled, in_lane, maximum, vectors, where
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.graph.graph import AFFINE, PRODUCT

from . import dense
from .jumps import SELECT, enclose, outcomes
from .plan import CODE, DENSE, MAGNITUDES, MATRIX, START, STOP, TRANSPOSED, Plan
from .rows import (
    FLOOR,
    HIGH,
    KNOWN,
    LOCAL,
    LOW,
    REMAINDER,
    SENSITIVITY,
    SIZE,
    STATE,
    UNDEFINED,
    Space,
    add_scores,
    settle,
)
from .rules import curve, kink, product, weighted_sum

_WORTH_A_PASS = 0.213  # an argument's remainder is narrowed by a backward pass if it is this share of its range


class Work(NamedTuple):
    """The work space of one thread. The last axis of each array is the lane."""

    rows: Floats  # [value, column]
    gains: Floats  # beside the plan's sources: the factor of each one's error
    fixed: Floats  # [value]: the outcome of a jump in the present branch, or NaN
    scores: Floats  # [t], then what the errors of the networks' outputs amount to
    spare: Floats
    chosen: Ints  # [place]: how many values are to be narrowed, and then which
    packed: dense.Packed


@inlined
def forward(plan: Plan, work: Work, space: Space, room: Vector) -> None:
    """The rows of all nodes.

    A jump that is not fixed, and has from 2 to ``room`` outcomes, *waits*, and so does every value that needs it.
    """
    rows = work.rows
    for place in range(len(plan.nodes)):
        node = plan.nodes[place]
        code, start, stop = node[CODE], node[START], node[STOP]
        if code == DENSE:
            read, biases = plan.sources[plan.firsts[start] : plan.firsts[stop]], plan.parameters[start:stop]
            matrix, magnitudes = plan.matrices[node[MATRIX] :], plan.matrices[node[MAGNITUDES] :]
            dense.forward(rows, start, biases, read, matrix, magnitudes, work.packed, space.rounding)
            for value in range(start, stop):
                settle(vectors(rows[value]), vectors(rows[value])[STATE], space)
            continue
        if code != AFFINE:
            _narrow(plan, work, space, place)
        for value in range(start, stop):
            y, p, state = vectors(rows[value]), plan.parameters[value], filled(KNOWN)
            sources = plan.sources[plan.firsts[value] : plan.firsts[value + 1]]
            gains = vectors(work.gains[plan.firsts[value]])
            for i in range(1 if code == SELECT else sources.size):
                state = maximum(state, vectors(rows[sources[i]])[STATE])
            if code == AFFINE:
                weighted_sum(y, p, gains, rows, sources, space.rounding)
            elif code == PRODUCT:
                gains[0], gains[1] = product(y, vectors(rows[sources[0]]), vectors(rows[sources[1]]), space)
            elif code in (LEAKY, AT_LEAST):
                corner, left = (0.0, p) if code == LEAKY else (p, 0.0)
                gains[0] = kink(y, vectors(rows[sources[0]]), corner, left, space)
            elif code > AT_LEAST:
                gains[0] = curve(y, vectors(rows[sources[0]]), code, p, space, work.spare)
            else:
                least, most, count = _outcomes(rows, code, sources, work.fixed[value], work.spare)
                known = enclose(y, rows, code, sources, gains, least, most, space.rounding)
                known = where(count >= 1, where((count > 1) & (count <= room), value, known), UNDEFINED)
                state = where(state == KNOWN, known, state)
            settle(y, state, space)


@compiled
def _outcomes(rows: Floats, code: int, arguments: Ints, fixed: Floats, spare: Floats) -> tuple[Vector, Vector, Vector]:
    for lane in range(LANES):
        found = fixed[lane], fixed[lane], 1.0
        if fixed[lane] != fixed[lane]:
            found = outcomes(rows[:, :, lane], code, arguments, fixed[:0])
        spare[0, lane], spare[1, lane], spare[2, lane] = found
    return vectors(spare)[0], vectors(spare)[1], vectors(spare)[2]


@inlined
def _narrow(plan: Plan, work: Work, space: Space, place: int) -> None:
    """Narrow the remainders of a node's arguments by backward passes, where that is likely to matter."""
    code, start, stop = plan.nodes[place, CODE], plan.nodes[place, START], plan.nodes[place, STOP]
    sources, chosen, passes = plan.sources[plan.firsts[start] : plan.firsts[stop]], work.chosen, 0
    for lane in range(LANES):
        chosen[0, lane] = 0
    for i in range(sources.size):
        if plan.loose[sources[i]]:
            z = vectors(work.rows[sources[i]])
            wanted = z[REMAINDER] > _WORTH_A_PASS * (z[HIGH] - z[LOW]) + 1e-9 * z[SIZE] + 1e9 * FLOOR
            if code in (LEAKY, AT_LEAST):
                corner = plan.parameters[start + i] if code == AT_LEAST else 0.0
                wanted &= (z[LOW] < corner) & (z[HIGH] > corner)
            for lane in range(LANES if anywhere(wanted) else 0):
                chosen[chosen[0, lane] + 1, lane] = sources[i]
                chosen[0, lane] += int(in_lane(where(wanted, 1, 0), lane))
                passes = max(passes, chosen[0, lane])
    for turn in range(1, passes + 1):
        for lane in range(LANES):
            chosen[turn, lane] = chosen[turn, lane] if turn <= chosen[0, lane] else -1
        backward(plan, work, space, chosen[turn], place)
    for source in sources[: sources.size if passes else 0]:
        settle(vectors(work.rows[source]), vectors(work.rows[source])[STATE], space)


@compiled
def backward(plan: Plan, work: Work, space: Space, values: Ints, before: int) -> None:
    """Narrow the remainder of one value in each lane, or of none for −1, to Σ |sensitivity| · local error.

    The sum is over the nodes ``before`` a place. If those are all, it is also shared out among the inputs' scores.
    """
    rows, sums = work.rows, filled(0)
    for lane in range(LANES):
        rows[values[lane], SENSITIVITY, lane] = values[lane] >= 0
    for place in range(before - 1, -1, -1):
        node = plan.nodes[place]
        code, start, stop = node[CODE], node[START], node[STOP]
        if code == DENSE:
            read, matrix = plan.sources[plan.firsts[start] : plan.firsts[stop]], plan.matrices[node[TRANSPOSED] :]
            sums += dense.backward(rows, start, stop - start, read, matrix, work.packed)
            continue
        for value in range(start, stop):
            y, first, last = vectors(rows[value]), plan.firsts[value], plan.firsts[value + 1]
            sensitivity, y[SENSITIVITY] = y[SENSITIVITY], filled(0)
            counts = (y[LOCAL] > 0) & ~(sensitivity == 0)  # without a local error, the value is an exact constant
            if anywhere(counts):
                amount = where(counts, absolute(sensitivity) * y[LOCAL], 0)
                sums += amount
                for entry in range(first, last):
                    z = vectors(rows[plan.sources[entry]])
                    z[SENSITIVITY] += where(counts, vectors(work.gains)[entry] * sensitivity, 0)
                    if before == len(plan.nodes) and code != AFFINE:
                        add_scores(
                            vectors(work.scores), where(y[LOCAL] > 1e-11 * y[SIZE], amount / (last - first), 0), z
                        )
    for value in range(plan.inputs):
        y = vectors(rows[value])
        amount, y[SENSITIVITY] = absolute(y[SENSITIVITY]) * y[LOCAL], filled(0)
        sums += amount
        if before == len(plan.nodes) and value >= space.dim:
            vectors(work.scores)[space.dim] += amount
    for lane in range(LANES):
        remainder = in_lane(sums, lane) * (1 + 1e-9) + FLOOR
        if values[lane] >= 0 and remainder < rows[values[lane], REMAINDER, lane]:
            rows[values[lane], REMAINDER, lane] = remainder
