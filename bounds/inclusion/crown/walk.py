"""The walk over the graph, cell by cell. It guarantees the inequality of `nnsbf.bounds.inclusion.inclusion`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, TINY, Floats, Ints
from nnsbf.models.graph.graph import AFFINE, PRODUCT, Affine, Graph

from .affine import Scratch, affine
from .curves import LEAKY
from .forms import (
    ARGUMENT_ERROR,
    ARGUMENT_SIZE,
    C0,
    C1,
    CENTRE,
    COLUMN,
    DEPTH,
    ERROR,
    HIGH,
    LEFT,
    LOW,
    RADIUS,
    REACH,
    S0,
    S1,
    SIZE,
    SYMBOL,
    Forms,
    underflow,
    upper_line,
)
from .relaxations import SAMPLES, Relaxation, relax
from .together import tighten_together


class Tape(NamedTuple):
    """A graph's stored arrays."""

    nodes: Ints
    sources: Ints
    weights: Floats
    magnitudes: Floats
    outputs: Ints


def count_terms(graph: Graph) -> int:
    return 1 + graph.inputs + sum(node.size for node in graph.nodes if not isinstance(node, Affine))


def work_space_bytes(graph: Graph) -> int:
    return 8 * count_terms(graph) * (count_terms(graph) + int(graph.starts[-1]))


def bound_cells(graph: Graph, regions: Floats, iterations: int = 0, lean: float = 0.0) -> tuple[Floats, Floats]:
    """``A[cell, dir, y, x]`` and ``b[cell, dir, y]``. See `upper_line` for the last two arguments."""
    if graph.has_jumps:
        raise AssertionError("a graph with jumps is bounded branch by branch")
    arrays = graph.to_arrays()
    weights = arrays["weights"]
    tape = Tape(arrays["nodes"], arrays["sources"], weights, np.abs(weights), np.array(graph.outputs))
    forms = Forms.allocate(graph.inputs, count_terms(graph), int(graph.starts[-1]))
    scratch = Scratch.allocate(max(SAMPLES + 1, int(tape.nodes[:, 1:].max(initial=0))))
    A = np.zeros((len(regions), 2, graph.outputs.size, graph.inputs))
    b = np.full(A.shape[:3], np.nan)
    _bound_cells(tape, forms, scratch, np.array(regions, order="C"), iterations, float(lean), A, b)
    return mark_unbounded(A, b)


def mark_unbounded(A: Floats, b: Floats) -> tuple[Floats, Floats]:
    """In place: a cell with a number that is not finite gets no slopes, and infinite offsets."""
    unbounded = ~(np.isfinite(b).all(axis=(1, 2)) & np.isfinite(A).all(axis=(1, 2, 3)))
    A[unbounded], b[unbounded] = 0.0, [[-np.inf], [np.inf]]
    return A, b


@compiled
def _bound_cells(
    tape: Tape, forms: Forms, scratch: Scratch, regions: Floats, iterations: int, lean: float, A: Floats, b: Floats
) -> None:
    for cell in range(len(regions)):
        start_cell(forms, regions[cell])
        if _walk(tape, forms, scratch, iterations):
            write_lines(forms, tape.outputs, iterations, lean, A[cell], b[cell])


@compiled
def write_lines(forms: Forms, outputs: Ints, iterations: int, lean: float, A: Floats, b: Floats) -> None:
    """Fills ``A[dir, y, x]`` and ``b[dir, y]`` for one cell."""
    line, inputs = forms.rows[1], forms.first_symbol - 1
    for y in range(outputs.size):
        for side in range(2):
            sign = 2.0 * side - 1
            upper_line(forms, outputs[y], sign, iterations, lean)
            constant, size = line[0], abs(line[0])
            for x in range(inputs):
                shift = line[x + 1] * forms.coefficients[0, x]
                constant, size = constant - shift, size + abs(shift)
                A[side, y, x] = sign * line[x + 1]
            b[side, y] = sign * (constant + (inputs + 2) * EPS * size + TINY)


@compiled
def start_cell(forms: Forms, region: Floats) -> None:
    """The terms 1 and ``x − centre``, and the inputs' forms."""
    terms, facts, layout = forms.terms, forms.facts, forms.layout
    terms[0, CENTRE], terms[0, RADIUS], terms[0, REACH] = 1.0, 0.0, 1.0
    for x in range(region.shape[1]):
        low, high = region[0, x], region[1, x]
        centre = low / 2 + high / 2
        radius = max(high - centre, centre - low) * (1 + 2 * EPS)
        terms[x + 1, CENTRE], terms[x + 1, RADIUS], terms[x + 1, REACH] = 0.0, radius, radius
        for term in range(forms.first_symbol):
            forms.coefficients[term, x] = centre if term == 0 else 1.0 if term == x + 1 else 0.0
        facts[LOW, x], facts[HIGH, x], facts[ERROR, x] = low, high, 0.0
        facts[SIZE, x] = (abs(centre) + radius) * (1 + 2 * EPS)
        layout[COLUMN, x], layout[DEPTH, x], layout[SYMBOL, x] = x, forms.first_symbol, -1


@compiled
def _walk(tape: Tape, forms: Forms, scratch: Scratch, iterations: int) -> bool:
    """The forms of all values; False if one is undefined or not finite somewhere on the cell."""
    start, symbol, read, stored = forms.first_symbol - 1, forms.first_symbol, 0, 0
    for node in range(len(tape.nodes)):
        code, size, count = tape.nodes[node, 0], tape.nodes[node, 1], tape.nodes[node, 2]
        sources, weights = tape.sources[read : read + count], tape.weights[stored:]
        if code == AFFINE:
            affine(forms, scratch, sources, weights, tape.magnitudes[stored:], start, size)
            stored += size * (count + 1)
        elif code == PRODUCT:
            for k in range(size):
                tighten(forms, sources[k], iterations)
                tighten(forms, sources[size + k], iterations)
                product(forms, sources[k], sources[size + k], start + k, symbol + k)
            symbol += size
        else:
            symbol = unary(forms, code, sources, weights, start, symbol, iterations, scratch.sums[0])
            stored += size
        for value in range(start, start + size):
            if not forms.facts[HIGH, value] - forms.facts[LOW, value] + forms.facts[SIZE, value] < math.inf:
                return False
        start, read = start + size, read + count
    return True


@compiled
def tighten(forms: Forms, value: int, iterations: int) -> None:
    """Narrow a value's range by back-substitution, if its form has a symbol."""
    if forms.layout[DEPTH, value] > forms.first_symbol:
        high = upper_line(forms, value, 1.0, iterations, 1.0)
        low = -upper_line(forms, value, -1.0, iterations, 1.0)
        if math.isfinite(high - low):
            forms.facts[LOW, value] = max(forms.facts[LOW, value], low)
            forms.facts[HIGH, value] = min(forms.facts[HIGH, value], high)


@compiled
def unary(
    forms: Forms, code: int, sources: Ints, parameters: Floats, start: int, symbol: int, iterations: int, work: Floats
) -> int:
    """Returns the next free symbol."""
    facts, layout = forms.facts, forms.layout
    tight = code != LEAKY and not iterations and tighten_together(forms, sources)  # most ReLUs need no tightening
    for k in range(sources.size):
        source, value, p = sources[k], start + k, parameters[k]
        if not tight and (code != LEAKY or facts[LOW, source] < 0 < facts[HIGH, source]):
            tighten(forms, source, iterations)
        low, high = facts[LOW, source], facts[HIGH, source]
        if code == LEAKY and (low >= 0 or (p == 0 and high <= 0)):  # a stable neuron: its source, or zero
            on = low >= 0
            for fact in range(4):
                facts[fact, value] = facts[fact, source] if on else 0.0
            layout[COLUMN, value] = layout[COLUMN, source] if on else -1
            layout[DEPTH, value] = layout[DEPTH, source] if on else 0
            layout[SYMBOL, value] = layout[SYMBOL, source] if on else -1
            continue
        lines = relax(code, p, low, high, work)
        if lines[0] == lines[2] and lines[1] == lines[3]:
            _linear(forms, source, value, lines)
            continue
        forms.argument_depth[symbol] = 0
        forms.terms[symbol, ARGUMENT_ERROR] = forms.terms[symbol, ARGUMENT_SIZE] = 0.0
        add_to_argument(forms, symbol, source, 1.0)
        new_symbol(forms, value, symbol, lines, p if code == LEAKY else math.nan)
        symbol += 1
    return symbol


@compiled
def _linear(forms: Forms, source: int, value: int, lines: Relaxation) -> None:
    """A function that is one line on its argument's range."""
    coefficients, facts, layout = forms.coefficients, forms.facts, forms.layout
    slope, offset, _, _, least, most = lines
    depth = layout[DEPTH, source] if slope != 0 else 0
    coefficients[0, value] = 0.0
    for term in range(depth):
        coefficients[term, value] = slope * coefficients[term, layout[COLUMN, source]]
    coefficients[0, value] += offset
    size, lost = abs(slope) * facts[SIZE, source] + abs(offset), underflow(forms, depth)
    facts[LOW, value], facts[HIGH, value], facts[SIZE, value] = least, most, size * (1 + 1e-9) + 2 * lost
    facts[ERROR, value] = abs(slope) * facts[ERROR, source] + 8 * EPS * size + lost
    layout[COLUMN, value], layout[DEPTH, value], layout[SYMBOL, value] = value, max(depth, 1), -1


@compiled
def product(forms: Forms, left: int, right: int, value: int, symbol: int) -> None:
    """With centres p and q, ``a b = q a + p b − p q + (a − p)(b − q)``, and the last summand is small."""
    a0, a1, b0, b1 = forms.facts[LOW, left], forms.facts[HIGH, left], forms.facts[LOW, right], forms.facts[HIGH, right]
    p, q = a0 / 2 + a1 / 2, b0 / 2 + b1 / 2
    rest = max(a1 - p, p - a0) * max(b1 - q, q - b0)
    rest += 8 * EPS * (rest + abs(p * q)) + TINY
    least, most = min(a0 * b0, a0 * b1, a1 * b0, a1 * b1), max(a0 * b0, a0 * b1, a1 * b0, a1 * b1)
    least -= 0.0 if (a0 >= 0 and b0 >= 0 and least == 0) else EPS * abs(least) + TINY
    forms.argument_depth[symbol] = 0
    forms.terms[symbol, ARGUMENT_ERROR] = forms.terms[symbol, ARGUMENT_SIZE] = 0.0
    add_to_argument(forms, symbol, left, q)
    add_to_argument(forms, symbol, right, p)
    lines = (1.0, -p * q - rest, 1.0, -p * q + rest, least, most + EPS * abs(most) + TINY)
    new_symbol(forms, value, symbol, lines, math.nan)


@compiled
def add_to_argument(forms: Forms, symbol: int, source: int, factor: float) -> None:
    argument, column, depth = forms.arguments[symbol], forms.layout[COLUMN, source], forms.layout[DEPTH, source]
    filled = forms.argument_depth[symbol]
    for term in range(depth):
        argument[term] = (argument[term] if term < filled else 0.0) + factor * forms.coefficients[term, column]
    forms.argument_depth[symbol] = max(filled, depth)
    size, lost = abs(factor) * forms.facts[SIZE, source], underflow(forms, depth)
    forms.terms[symbol, ARGUMENT_ERROR] += abs(factor) * forms.facts[ERROR, source] + 4 * EPS * size + lost
    forms.terms[symbol, ARGUMENT_SIZE] += size * (1 + 1e-9) + 2 * lost


@compiled
def new_symbol(forms: Forms, value: int, symbol: int, lines: Relaxation, left: float) -> None:
    term, facts, layout = forms.terms[symbol], forms.facts, forms.layout
    term[S0], term[C0], term[S1], term[C1], least, most = lines
    term[LEFT], term[REACH] = left, max(-least, most)
    term[CENTRE], term[RADIUS] = least / 2 + most / 2, most / 2 - least / 2 + 2 * EPS * term[REACH]
    for earlier in range(symbol):
        forms.coefficients[earlier, value] = 0.0
    forms.coefficients[symbol, value] = 1.0
    facts[LOW, value], facts[HIGH, value], facts[ERROR, value], facts[SIZE, value] = least, most, 0.0, term[REACH]
    layout[COLUMN, value], layout[DEPTH, value], layout[SYMBOL, value] = value, symbol + 1, symbol
    if not math.isfinite(term[S0] + term[C0] + term[S1] + term[C1]):
        facts[SIZE, value] = math.inf
