"""Taylor models of each branch of a graph. At each point of a region, those of the branch that it takes hold.

Only when an output waits for a jump is an outcome fixed, and the walk resumed from that jump. So what comes before a
jump is bounded once, and a jump in an option that is not taken splits nothing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.bounds.runtime.simd import pointer
from nnsbf.models.arrays import Floats, Ints

from .dense import BLOCK, Packed
from .jumps import SELECT, outcomes
from .parabolas import PARTS
from .plan import CODE, START, STOP, Plan
from .rows import (
    AXES,
    END,
    FLOOR,
    HIGH,
    KNOWN,
    LOW,
    REMAINDER,
    STATE,
    TERMS,
    UNDEFINED,
    add_scores,
    end_of,
    extend,
    length,
    measure,
    set_facts,
)
from .walk import Work, backward, forward, settle

MAX_BRANCHES = 32
"""Of one region. A jump that would pass it is enclosed in the hull of its outcomes."""
# For each jump that is fixed: its value and node, its outcomes so far and in all, and the branches that each may have.
_JUMP, _PLACE, _TAKEN, _OUTCOMES, _ROOM = range(5)


class Branches(NamedTuple):
    """Branching scores: ``scores[branch, t]`` is each axis's share of the remainder, ``parting`` of the branching."""

    region: Ints
    coefficients: Floats
    remainder: Floats
    scores: Floats
    parting: Floats

    def chosen(self, which: Ints | slice) -> Branches:
        return Branches._make(part[which] for part in self)

    @classmethod
    def unbounded(cls, region: Ints, outputs: int, dim: int) -> Branches:
        terms, count = (dim + 1) * (dim + 2) // 2, region.size
        return cls(
            region, np.zeros((count, outputs, terms)), np.full((count, outputs), np.inf), *np.zeros((2, count, dim))
        )


def bound_branches(plan: Plan, inputs: Floats, boxes: Floats) -> Branches:
    """In the order of the regions. Input x is ``inputs[region, x] · (1, t)``, but for one rounding of each coefficient.

    The models hold at those t ∈ [−1, 1]ᵈ for which the inputs lie in ``boxes[region, dir, x]``.
    """
    count, dim = inputs.shape[:2]
    work, stack = _allocated(plan, dim), (np.zeros((MAX_BRANCHES, 5), np.int64), np.zeros((MAX_BRANCHES, MAX_BRANCHES)))
    inputs, boxes, done = np.array(inputs, np.float64, order="C"), np.array(boxes, np.float64, order="C"), 0
    parts: list[Branches] = []
    while not parts or done < count:
        found = Branches.unbounded(np.zeros(count - done + 2 * MAX_BRANCHES, np.int64), plan.outputs.size, dim)
        done, filled = _bound_regions(plan, work, *stack, inputs, boxes, done, found)
        parts.append(found.chosen(slice(filled)))
    return Branches(*map(np.concatenate, zip(*parts, strict=True)))


def _allocated(plan: Plan, dim: int) -> Work:
    columns, values = TERMS + ((dim + 1) * (dim + 2) // 2 + 3) // 4 * 4, plan.parameters.size
    widest = 1 + int(max(np.diff(plan.firsts).max(), (plan.nodes[:, STOP] - plan.nodes[:, START]).max(initial=0)))
    room = np.zeros(values * columns + 4)
    rows = room[-room.ctypes.data // 8 % 4 :][: values * columns].reshape(values, columns)  # aligned, for speed
    parts = columns // 4
    packed = Packed(
        np.empty((parts, 4 * widest)),
        np.empty((parts, widest), np.int64),
        np.zeros(parts, np.int64),
        np.empty((BLOCK, 4)),
    )
    spaces = np.empty(4 * widest), np.empty((widest, 3)), np.empty(4 * PARTS), np.empty(plan.sources.size + 1, np.int64)
    return Work(rows, plan.weights.copy(), np.full(values, np.nan), packed, *spaces, dim)


@compiled
def _bound_regions(
    plan: Plan, work: Work, stack: Ints, listed: Floats, inputs: Floats, boxes: Floats, region: int, found: Branches
) -> tuple[int, int]:
    """From ``region`` on, while the results have room. Returns the next region, and the number of branches."""
    rows, count = work.rows, 0
    while region < len(inputs) and count + MAX_BRANCHES <= found.region.size:
        _start(rows, inputs[region], boxes[region], plan.rounding)
        level = place = 0
        while place >= 0:
            room, state = stack[level - 1, _ROOM] if level else MAX_BRANCHES, KNOWN
            forward(plan, work, place, room)
            for output in plan.outputs:
                state = max(state, rows[output, STATE])
            if KNOWN < state < UNDEFINED:
                jump, place = int(state), 0
                while plan.nodes[place, STOP] <= jump:
                    place += 1
                code, arguments = plan.nodes[place, CODE], plan.sources[plan.firsts[jump] : plan.firsts[jump + 1]]
                number = outcomes(rows, code, arguments, listed[level])[2]
                if not 1 < number <= room:  # it began to wait when there was more room, or less was known
                    continue
                entry = pointer(stack, level)
                entry[_JUMP], entry[_PLACE], entry[_TAKEN] = jump, place, 0
                entry[_OUTCOMES], entry[_ROOM] = int(number), room // int(number)
                for i in range(1 if code == SELECT else arguments.size):
                    add_scores(pointer(found.parting, count), 1.0, pointer(rows, arguments[i]))
                level += 1
            else:
                if state == KNOWN:
                    _conclude(plan, work, found, count)
                found.region[count] = region
                count += 1
            level, place = _next_branch(stack, listed, work.fixed, level)
        region += 1
    return region, count


@inlined
def _start(rows: Floats, inputs: Floats, box: Floats, rounding: float) -> None:
    for x in range(len(inputs)):
        y, axes = pointer(rows, x), 0
        for t in range(len(inputs)):
            axes = t + 1 if inputs[x, t + 1] else axes
        y[END], y[AXES] = TERMS, axes
        extend(y, end_of(1 + axes))
        for term in range(1 + axes):
            y[TERMS + term] = inputs[x, term]
        set_facts(y, box[0, x], box[1, x], length(y), rounding * length(y) + FLOOR, 0.0)
        settle(y, KNOWN)


@inlined
def _next_branch(stack: Ints, listed: Floats, fixed: Floats, level: int) -> tuple[int, int]:
    """Fix the next outcome of the last jump that has one. Returns the level, and the node to resume from, or −1."""
    place = fixed.size
    while level:
        entry = pointer(stack, level - 1)
        place = min(place, entry[_PLACE])
        if entry[_TAKEN] < entry[_OUTCOMES]:
            fixed[entry[_JUMP]] = listed[level - 1, entry[_TAKEN]]
            entry[_TAKEN] += 1
            return level, place
        fixed[entry[_JUMP]] = math.nan
        level -= 1
    return 0, -1


@inlined
def _conclude(plan: Plan, work: Work, found: Branches, branch: int) -> None:
    """An output's range alone may say more than its polynomial: a constant has no remainder at all."""
    backward(plan, work, plan.outputs, len(plan.nodes), found.scores[branch])
    for k in range(plan.outputs.size):
        y, coefficients = pointer(work.rows, plan.outputs[k]), found.coefficients[branch, k]
        measure(y, work.dim, plan.rounding)
        radius = 0.0 if y[LOW] == y[HIGH] else (y[HIGH] - y[LOW]) / 2 + plan.rounding * max(-y[LOW], y[HIGH]) + FLOOR
        if radius <= 0.937 * y[REMAINDER]:
            coefficients[0], found.remainder[branch, k] = (y[LOW] + y[HIGH]) / 2, radius
        else:
            found.remainder[branch, k] = y[REMAINDER] * (1 + 1e-9)
            for term in range(min(int(y[END]) - TERMS, coefficients.size)):
                coefficients[term] = y[TERMS + term]
