"""Taylor models of each branch of a graph. At each point of a region, those of the branch that it takes hold.

Only when an output waits for a jump is the walk repeated, once for each of its outcomes. So a jump in an option that is
not taken splits nothing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime import lanes
from nnsbf.bounds.runtime.inlining import compiled, inlined
from nnsbf.bounds.runtime.lanes import LANES, absolute, filled, in_lane, maximum, vectors
from nnsbf.models.arrays import Floats, Ints

from .dense import BLOCK, Packed
from .jumps import SELECT, outcomes
from .parabolas import WORK
from .plan import CODE, START, STOP, Plan
from .rows import (
    AXES,
    END,
    FLOOR,
    HIGH,
    KNOWN,
    LINEAR,
    LOCAL,
    LOW,
    REMAINDER,
    STATE,
    TERMS,
    UNDEFINED,
    Space,
    axes,
    end,
    set_facts,
    settle,
)
from .walk import Work, backward, forward

MAX_BRANCHES = 32
"""Of one region. A jump that would pass it is enclosed in the hull of its outcomes."""


class Branches(NamedTuple):
    """Branching scores: ``scores[branch, t]`` is each axis's share of the remainder, ``parting`` of the branching.

    The last score is the share of the inputs after the first d.
    """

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
        scores, parting = np.zeros((count, dim + 1)), np.zeros((count, dim))
        return cls(region, np.zeros((count, outputs, terms)), np.full((count, outputs), np.inf), scores, parting)


class _Paths(NamedTuple):
    """For each walk: the jumps that are fixed and their outcomes, and how many branches may come of it."""

    jumps: Ints  # [walk, depth]
    outcomes: Floats  # [walk, depth]
    room: Ints


class _Forks(NamedTuple):
    """For each walk: the jump that it waits for, and its outcomes. With no ways to go on, the walk gave a branch."""

    jump: Ints
    ways: Ints
    outcomes: Floats  # [walk, outcome]


def bound_branches(plan: Plan, dim: int, inputs: Floats, boxes: Floats) -> Branches:
    """``inputs[region, x]`` has the first coefficients of input x, each but for one rounding, and then its remainder.

    The models hold at those t ∈ [−1, 1]ᵈ for which the inputs lie in ``boxes[region, dir, x]``.
    """
    count, work, space = len(inputs), _allocated(plan, dim), Space(dim, plan.rounding)
    inputs, boxes = np.array(inputs, np.float64, order="C"), np.array(boxes, np.float64, order="C")
    found, parts = Branches.unbounded(np.arange(count), plan.outputs.size, dim), list[Branches]()
    paths = _Paths(np.empty((count, 0), np.int64), np.empty((count, 0)), np.full(count, MAX_BRANCHES))
    while True:
        jump, ways = np.zeros((2, found.region.size), np.int64)
        forks = _Forks(jump, ways, np.empty((jump.size, MAX_BRANCHES)))
        _walk_all(plan, work, space, inputs, boxes, paths, found, forks)
        if not forks.ways.any():
            return Branches(*map(np.concatenate, zip(*parts, found, strict=True)))
        parts.append(found.chosen(np.flatnonzero(forks.ways == 0)))
        parent, turn = np.nonzero(np.arange(MAX_BRANCHES) < forks.ways[:, None])
        paths = _Paths(
            np.column_stack([paths.jumps[parent], forks.jump[parent]]),
            np.column_stack([paths.outcomes[parent], forks.outcomes[parent, turn]]),
            paths.room[parent] // forks.ways[parent],
        )
        parting = found.parting[parent] / forks.ways[parent, None]
        found = Branches.unbounded(found.region[parent], plan.outputs.size, dim)._replace(parting=parting)


def _allocated(plan: Plan, dim: int) -> Work:
    columns, values = TERMS + (dim + 1) * (dim + 2) // 2 | 1, plan.parameters.size  # odd, to spread over the cache
    reads = plan.firsts[plan.nodes[:, STOP]] - plan.firsts[plan.nodes[:, START]]
    widest = 1 + int(max(reads.max(initial=0), (plan.nodes[:, STOP] - plan.nodes[:, START]).max(initial=0)))
    rows, entries = (lanes.rows(a * b).reshape(a, b, LANES) for a, b in ((values, columns), (columns, widest)))
    packed = Packed(entries, np.empty((columns, widest), np.int64), np.zeros(columns, np.int64), lanes.rows(BLOCK))
    gains, fixed = lanes.rows(plan.weights.size + 1), np.full((values, LANES), np.nan)
    gains[:-1] = plan.weights[:, None]
    chosen = np.empty((widest + 1, LANES), np.int64)
    return Work(rows, gains, fixed, lanes.rows(dim + 1), lanes.rows(WORK), chosen, packed)


@compiled
def _walk_all(
    plan: Plan, work: Work, space: Space, inputs: Floats, boxes: Floats, paths: _Paths, found: Branches, forks: _Forks
) -> None:
    """The last walk also fills the lanes that are left over."""
    count = found.region.size
    for first in range(0, count, LANES):
        for lane in range(LANES):
            walk = min(first + lane, count - 1)
            _load(work.rows[:, :, lane], inputs[found.region[walk]], boxes[found.region[walk]])
            work.spare[0, lane] = paths.room[walk]
            for depth in range(paths.jumps.shape[1]):
                work.fixed[paths.jumps[walk, depth], lane] = paths.outcomes[walk, depth]
        _start(plan, work, space, inputs.shape[2] - 1)
        forward(plan, work, space, vectors(work.spare)[0])
        state = filled(KNOWN)
        for output in plan.outputs:
            for lane in range(LANES):
                work.chosen[0, lane] = output
            backward(plan, work, space, work.chosen[0], len(plan.nodes))
            y = vectors(work.rows[output])
            settle(y, y[STATE], space)
            state = maximum(state, y[STATE])
        for lane in range(LANES):
            walk = min(first + lane, count - 1)
            for jump in paths.jumps[walk]:
                work.fixed[jump, lane] = math.nan
            if first + lane < count and in_lane(state, lane) == KNOWN:
                _conclude(plan, work, lane, found, walk)
            elif first + lane < count and in_lane(state, lane) < UNDEFINED:
                _fork(plan, work.rows, lane, int(in_lane(state, lane)), found.parting[walk], forks, walk)


@inlined
def _load(rows: Floats, inputs: Floats, box: Floats) -> None:
    for x in range(len(inputs)):
        rows[x, LOW], rows[x, HIGH], rows[x, LOCAL] = box[0, x], box[1, x], inputs[x, -1]
        for term in range(inputs.shape[1] - 1):
            rows[x, TERMS + term] = inputs[x, term]


@inlined
def _start(plan: Plan, work: Work, space: Space, terms: int) -> None:
    for t in range(space.dim + 1):
        vectors(work.scores)[t] = filled(0)
    for x in range(plan.inputs):
        y, size, count, stop = vectors(work.rows[x]), filled(0), 0, 1
        for term in range(terms):
            size += absolute(y[TERMS + term])
        for i in range(1, space.dim + 1):
            if lanes.anywhere(y[TERMS + i] != 0):
                count, stop = i, i + 1
        for i in range(1, space.dim + 1):
            last = 1 + space.dim + i * (i + 1) // 2
            for term in range(last - i, min(last, terms)):
                if lanes.anywhere(y[TERMS + term] != 0):
                    count, stop = max(count, i), last
        if stop > 1 + space.dim:
            stop = 1 + space.dim + count * (count + 1) // 2
        for term in range(terms, stop):
            y[TERMS + term] = filled(0)
        y[END], y[AXES] = filled(TERMS + stop), filled(count)
        set_facts(y, y[LOW], y[HIGH], size, space.rounding * size + y[LOCAL] + FLOOR, filled(0))
        settle(y, filled(KNOWN), space)


@inlined
def _fork(plan: Plan, rows: Floats, lane: int, jump: int, parting: Floats, forks: _Forks, walk: int) -> None:
    place = 0
    while plan.nodes[place, STOP] <= jump:
        place += 1
    code, arguments = plan.nodes[place, CODE], plan.sources[plan.firsts[jump] : plan.firsts[jump + 1]]
    count = outcomes(rows[:, :, lane], code, arguments, forks.outcomes[walk])[2]
    forks.jump[walk], forks.ways[walk] = jump, int(count) if count >= 1 else 0
    for argument in arguments[: 1 if code == SELECT else arguments.size]:
        for i in range(axes(vectors(rows[argument]))):
            parting[i] += abs(rows[argument, TERMS + 1 + i, lane]) / (rows[argument, LINEAR, lane] + FLOOR)


@inlined
def _conclude(plan: Plan, work: Work, lane: int, found: Branches, walk: int) -> None:
    """An output's range alone may say more than its polynomial: a constant has no remainder at all."""
    for t in range(len(work.scores)):
        found.scores[walk, t] = work.scores[t, lane]
    for k in range(plan.outputs.size):
        y, coefficients = work.rows[plan.outputs[k], :, lane], found.coefficients[walk, k]
        radius = 0.0 if y[LOW] == y[HIGH] else (y[HIGH] - y[LOW]) / 2 + plan.rounding * max(-y[LOW], y[HIGH]) + FLOOR
        if radius <= 0.937 * y[REMAINDER]:
            coefficients[0], found.remainder[walk, k] = (y[LOW] + y[HIGH]) / 2, radius
        else:
            found.remainder[walk, k] = y[REMAINDER] * (1 + 1e-9)
            for term in range(end(vectors(work.rows[plan.outputs[k]])) - TERMS):
                coefficients[term] = y[TERMS + term]
