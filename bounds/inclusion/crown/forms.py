"""Affine forms: how the walk represents each value of the graph on one cell.

A form has a coefficient for each *term*: the constant 1, each input's offset from the cell's centre, and one
symbol for each nonlinear value met so far. A stable neuron is linear on the cell and adds no symbol. In real
arithmetic, for every point of the cell,

    |value − Σ coefficient · term| ≤ error,    Σ |coefficient · term| + error ≤ size,    low ≤ value ≤ high.

A symbol lies between two lines of its *argument*, which is a form over earlier terms. Replacing the symbols by
those lines, last to first, is CROWN's back-substitution, without the stable neurons.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, TINY, Floats, Ints

# Rows of `Forms.facts`, for each value.
LOW, HIGH, ERROR, SIZE = range(4)
# Rows of `Forms.layout`: the column with its coefficients (−1 for zero), how many it has, its symbol (or −1).
COLUMN, DEPTH, SYMBOL = range(3)
# Columns of `Forms.terms`. LEFT is the slope before a convex kink at 0, where the lower slope is free, else NaN.
CENTRE, RADIUS, REACH, S0, C0, S1, C1, ARGUMENT_ERROR, ARGUMENT_SIZE, LEFT = range(10)

LANES = 64
"""Values that are bounded together: enough for long vector loops, and few enough to stay in the cache."""


class Forms(NamedTuple):
    coefficients: Floats  # [term, value]
    facts: Floats  # [fact, value]
    layout: Ints  # [row, value]
    terms: Floats  # [term, column]
    arguments: Floats  # [symbol, term]
    argument_depth: Ints  # [symbol]
    rows: Floats  # [4, term]: the row being bounded, the best one, its lower slopes, and a point
    first_symbol: int
    block: Floats  # [term, lane]: the rows of several values that are bounded together, then three rows of work space

    @classmethod
    def allocate(cls, inputs: int, terms: int, values: int) -> Forms:
        return cls(
            np.empty((terms, values + 8)),
            np.empty((4, values)),
            np.empty((3, values), np.int64),
            np.empty((terms, 10)),
            np.empty((terms, terms)),
            np.empty(terms, np.int64),
            np.empty((4, terms)),
            inputs + 1,
            np.empty((terms + 3, LANES)),
        )


@compiled
def underflow(forms: Forms, depth: int) -> float:
    """What a form can lose when its coefficients underflow: little for each, but the terms may be huge."""
    reach = 0.0
    for term in range(depth):
        reach += forms.terms[term, REACH]
    return TINY * max(reach, 1.0)


@compiled
def upper_line(forms: Forms, value: int, sign: float, iterations: int, lean: float) -> float:
    """Leave in ``rows[1]`` a constant and input slopes that bound ``sign · value``; return their maximum.

    With ``iterations``, the free slopes are tuned to lower the line at a point: the cell's centre for
    ``lean`` 0, its worst corner for 1.
    """
    first, terms = forms.first_symbol, forms.terms
    row, best, slopes = forms.rows[0], forms.rows[1], forms.rows[2]
    depth = forms.layout[DEPTH, value]
    for symbol in range(first, depth):
        slopes[symbol] = terms[symbol, S0]
    record = top = np.inf
    for iteration in range(iterations + 1):
        _substitute(forms, value, sign)
        spread = 0.0
        for term in range(1, first):
            spread += abs(row[term]) * terms[term, RADIUS]
        if iteration == 0 or row[0] + lean * spread < record:
            record = row[0] + lean * spread
            top = row[0] + spread + (first + 2) * EPS * (abs(row[0]) + spread) + TINY
            for term in range(first):
                best[term] = row[term]
        if iteration == iterations or not _tune(forms, depth, lean, 0.5 * 0.8**iteration):
            break
    return top


@compiled
def _substitute(forms: Forms, value: int, sign: float) -> None:
    """Back-substitute into ``rows[0]``. A symbol's entry keeps the weight that it had when it was replaced."""
    terms, row, slopes = forms.terms, forms.rows[0], forms.rows[2]
    column, depth = forms.layout[COLUMN, value], forms.layout[DEPTH, value]
    for term in range(max(depth, forms.first_symbol)):
        row[term] = sign * forms.coefficients[term, column] if term < depth else 0.0
    error, size = forms.facts[ERROR, value], forms.facts[SIZE, value]
    for symbol in range(depth - 1, forms.first_symbol - 1, -1):
        weight = row[symbol]
        if weight == 0:
            continue
        factor = weight * (terms[symbol, S1] if weight > 0 else slopes[symbol])
        offset = weight * (terms[symbol, C1] if weight > 0 else terms[symbol, C0])
        argument = forms.arguments[symbol]
        for term in range(forms.argument_depth[symbol]):
            row[term] += factor * argument[term]
        row[0] += offset
        error += abs(factor) * terms[symbol, ARGUMENT_ERROR] + TINY * terms[symbol, ARGUMENT_SIZE]
        size += abs(factor) * terms[symbol, ARGUMENT_SIZE] + abs(offset)
    row[0] += (error + (2 * depth + 8) * EPS * size) * (1 + 1e-9) + underflow(forms, depth)


@compiled
def _tune(forms: Forms, depth: int, lean: float, step: float) -> bool:
    """Move each free lower slope one step against its gradient; say whether any moved."""
    terms, row, slopes, point = forms.terms, forms.rows[0], forms.rows[2], forms.rows[3]
    point[0] = 1.0
    for term in range(1, forms.first_symbol):
        point[term] = lean * np.sign(row[term]) * terms[term, RADIUS]
    moved = False
    for symbol in range(forms.first_symbol, depth):
        z = 0.0
        for term in range(forms.argument_depth[symbol]):
            z += forms.arguments[symbol, term] * point[term]
        if row[symbol] > 0:
            point[symbol] = terms[symbol, S1] * z + terms[symbol, C1]
            continue
        point[symbol] = slopes[symbol] * z + terms[symbol, C0]
        left = terms[symbol, LEFT]
        if row[symbol] < 0 and left < 1 and abs(z) > 0:
            tuned = min(max(slopes[symbol] + np.sign(z) * step * (1 - left), left), 1.0)
            moved |= tuned != slopes[symbol]
            slopes[symbol] = tuned
    return moved
