"""The walk over a graph with jumps: depth first through each cell's branches.

A jump with several outcomes is left *waiting*, and so is every value that needs it. Only when an output waits is an
outcome fixed, and the walk resumed from that jump. So what comes before a jump is bounded once, and a jump in a
branch that is not taken splits nothing. At each point of the cell, the bounds of the branch that it takes hold.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.graph.graph import AFFINE, PRODUCT, Graph

from .affine import Scratch, affine
from .exact import is_short_constant, set_constant, set_same, sharpen
from .forms import HIGH, LOW, SIZE, Forms
from .jumps import SELECT, enclose, outcomes
from .relaxations import SAMPLES
from .schedule import CODE, COUNT, READ, RESULTS, START, STORED, Schedule, schedule_of
from .walk import count_terms, mark_unbounded, product, start_cell, tighten, unary, write_lines

MAX_BRANCHES = 32
"""Of one cell. A jump that would pass it is enclosed in the hull of its outcomes."""

# A value's state is one of these, or the number of the jump that it waits for. The greatest of its sources' is its own.
_KNOWN, _UNDEFINED = -1, 1 << 62
# Rows of `Search.jumps`, for each jump: its node's place in the schedule, and the count of its outcomes.
_PLACE, _OUTCOMES = range(2)
# Rows of `Search.stack`, for each jump that is fixed: the jump, its next outcome, and the branches that each may have.
_JUMP, _NEXT, _ROOM = range(3)


class Search(NamedTuple):
    state: Ints  # [value]
    fixed: Floats  # [value]: the outcome of a jump in this branch, or NaN
    listed: Floats  # [value, outcome]
    jumps: Ints  # [row, value]
    symbols: Ints  # [place]: the first free symbol before each node
    stack: Ints  # [row, level]
    work: tuple[Ints, Floats]


def bound_branches(graph: Graph, regions: Floats, iterations: int = 0) -> tuple[Ints, Floats, Floats]:
    """Each branch's cell, in order, with ``A[branch, dir, y, x]`` and ``b[branch, dir, y]``."""
    plan, values = schedule_of(graph), int(graph.starts[-1])
    forms = Forms.allocate(graph.inputs, count_terms(graph), values + 1)
    scratch = Scratch.allocate(max(SAMPLES + 1, int(plan.nodes[:, RESULTS : COUNT + 1].max(initial=0))))
    search = Search(
        np.full(values, _KNOWN),
        np.full(values, np.nan),
        np.empty((values, MAX_BRANCHES)),
        np.empty((2, values), np.int64),
        np.full(len(plan.nodes) + 1, forms.first_symbol),
        np.empty((3, MAX_BRANCHES), np.int64),
        (np.empty(2, np.int64), np.empty(6)),
    )
    regions, done = np.array(regions, np.float64, order="C"), 0
    parts: list[tuple[Ints, Floats, Floats]] = []
    while not parts or done < len(regions):
        room = 2 * (len(regions) - done + MAX_BRANCHES)
        cells, A = np.empty(room, np.int64), np.zeros((room, 2, graph.outputs.size, graph.inputs))
        b = np.full(A.shape[:3], np.nan)
        done, count = _bound_cells(plan, forms, scratch, search, regions, done, iterations, cells, A, b)
        parts.append((cells[:count], A[:count], b[:count]))
    cells, A, b = map(np.concatenate, zip(*parts, strict=True))
    return cells, *mark_unbounded(A, b)


@compiled
def _bound_cells(
    plan: Schedule,
    forms: Forms,
    scratch: Scratch,
    search: Search,
    regions: Floats,
    cell: int,
    iterations: int,
    cells: Ints,
    A: Floats,
    b: Floats,
) -> tuple[int, int]:
    """Bounds the cells from ``cell`` on, while the results have room. Returns the next cell and the branch count."""
    stack, jumps, count = search.stack, search.jumps, 0
    while cell < len(regions) and count + MAX_BRANCHES <= cells.size:
        start_cell(forms, regions[cell])
        level = place = 0
        while place >= 0:
            room = stack[_ROOM, level - 1] if level else MAX_BRANCHES
            _walk(plan, forms, scratch, search, place, room, iterations)
            state = _state(search, plan.outputs)
            if _KNOWN < state < _UNDEFINED:
                if jumps[_OUTCOMES, state] > room:  # it began to wait when there was more room
                    place = jumps[_PLACE, state]
                    continue
                stack[_JUMP, level], stack[_NEXT, level] = state, 0
                stack[_ROOM, level] = room // jumps[_OUTCOMES, state]
                level += 1
            else:
                if state == _KNOWN:
                    write_lines(forms, plan.outputs, iterations, 0.0, A[count], b[count])
                cells[count] = cell
                count += 1
            level, place = _next_branch(search, level)
        cell += 1
    return cell, count


@compiled
def _next_branch(search: Search, level: int) -> tuple[int, int]:
    """Fix the next outcome of the last jump that has one. Returns the level, and the place to resume from, or −1."""
    stack, place = search.stack, search.symbols.size
    while level:
        jump, outcome = stack[_JUMP, level - 1], stack[_NEXT, level - 1]
        place = min(place, search.jumps[_PLACE, jump])
        if outcome < search.jumps[_OUTCOMES, jump]:
            search.fixed[jump], stack[_NEXT, level - 1] = search.listed[jump, outcome], outcome + 1
            return level, place
        search.fixed[jump] = math.nan
        level -= 1
    return 0, -1


@compiled
def _state(search: Search, sources: Ints) -> int:
    state = _KNOWN
    for source in sources:
        state = max(state, search.state[source])
    return state


@compiled
def _walk(
    plan: Schedule, forms: Forms, scratch: Scratch, search: Search, first: int, room: int, iterations: int
) -> None:
    symbol = search.symbols[first]
    for place in range(first, len(plan.nodes)):
        node, search.symbols[place] = plan.nodes[place], symbol
        code, size, start = node[CODE], node[RESULTS], node[START]
        sources, weights = plan.sources[node[READ] : node[READ] + node[COUNT]], plan.weights[node[STORED] :]
        if code == AFFINE:
            _affine(forms, scratch, search, sources, weights, plan.magnitudes[node[STORED] :], start, size)
            continue
        for k in range(size):
            value, arguments, free = start + k, sources[k::size], symbol
            state = _state(search, arguments[:1] if code == SELECT else arguments)
            if code < PRODUCT and (state == _KNOWN or not math.isnan(search.fixed[value])):
                search.jumps[_PLACE, value] = place
                state, free = _jump(forms, scratch, search, code, arguments, value, symbol, room, iterations)
            elif state == _KNOWN and code == PRODUCT:
                free = _product(forms, arguments[0], arguments[1], value, symbol, iterations)
            elif state == _KNOWN:
                free = unary(forms, code, sources[k : k + 1], weights[k:], value, symbol, iterations, scratch.sums[0])
            if _settle(forms, search, value, state):
                symbol = free


@compiled
def _settle(forms: Forms, search: Search, value: int, state: int) -> bool:
    """Record the state, and say whether the value is known. If not, its form is 0, so that it spoils no other."""
    if state == _KNOWN and not forms.facts[HIGH, value] - forms.facts[LOW, value] + forms.facts[SIZE, value] < math.inf:
        state = _UNDEFINED
    search.state[value] = state
    if state != _KNOWN:
        set_constant(forms, value, 0.0)
    return state == _KNOWN


@compiled
def _affine(
    forms: Forms,
    scratch: Scratch,
    search: Search,
    sources: Ints,
    weights: Floats,
    magnitudes: Floats,
    start: int,
    size: int,
) -> None:
    states = search.state[start : start + size]
    states[:] = _KNOWN
    for i in range(sources.size):
        state = search.state[sources[i]]
        if state != _KNOWN:
            for k in range(size):
                if weights[(i + 1) * size + k] != 0:
                    states[k] = max(states[k], state)
    for k in range(size):
        if states[k] == _KNOWN:
            affine(forms, scratch, sources, weights, magnitudes, start, size)
            break
    for k in range(size):
        if states[k] == _KNOWN:
            sharpen(forms, sources, weights, start + k, k, size)
        _settle(forms, search, start + k, states[k])


@compiled
def _product(forms: Forms, left: int, right: int, value: int, symbol: int, iterations: int) -> int:
    if is_short_constant(forms, left) and is_short_constant(forms, right):
        set_constant(forms, value, forms.facts[LOW, left] * forms.facts[LOW, right])
        return symbol
    tighten(forms, left, iterations)
    tighten(forms, right, iterations)
    product(forms, left, right, value, symbol)
    return symbol + 1


@compiled
def _jump(
    forms: Forms,
    scratch: Scratch,
    search: Search,
    code: int,
    arguments: Ints,
    value: int,
    symbol: int,
    room: int,
    iterations: int,
) -> tuple[int, int]:
    """The value's state, and the next free symbol."""
    least, most, count = search.fixed[value], search.fixed[value], 1.0
    if math.isnan(least):
        least, most, count = outcomes(forms, scratch, code, arguments, iterations, search.listed[value], search.work)
    if not count >= 1:
        return _UNDEFINED, symbol
    if 1 < count <= room:
        search.jumps[_OUTCOMES, value] = int(count)
        return value, symbol
    if code == SELECT:
        if not 0 <= least <= most < arguments.size - 1:
            return _UNDEFINED, symbol
        state = _state(search, arguments[int(least) + 1 : int(most) + 2])
        if state != _KNOWN:
            return state, symbol
    if count > 1:
        enclose(forms, code, arguments, value, symbol, least, most)
        return _KNOWN, symbol + 1
    if code == SELECT:
        set_same(forms, value, arguments[int(least) + 1])
    else:
        set_constant(forms, value, least)
    return _KNOWN, symbol
