"""The forms of an affine node's results, from the forms of its sources."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.vectors import add_rows
from nnsbf.models.arrays import EPS, TINY, Floats, Ints

from .forms import CENTRE, COLUMN, DEPTH, ERROR, HIGH, LOW, RADIUS, REACH, SIZE, SYMBOL, Forms


class Scratch(NamedTuple):
    """Work space, as wide as the widest node."""

    chosen: Ints  # [2, width]: the sources that are not zero, and those of them that are no symbol
    factors: Floats  # [4, width]
    sums: Floats  # [6, width]

    @classmethod
    def allocate(cls, width: int) -> Scratch:
        return cls(np.zeros((2, width), np.int64), np.zeros((4, width)), np.zeros((6, width)))


@compiled
def affine(
    forms: Forms, scratch: Scratch, sources: Ints, weights: Floats, magnitudes: Floats, start: int, size: int
) -> None:
    """``weights`` is the bias, then a row for each source; ``magnitudes`` is its absolute value."""
    coefficients, facts, layout = forms.coefficients, forms.facts, forms.layout
    live, dense, factors = scratch.chosen[0], scratch.chosen[1], scratch.factors
    rounding = (sources.size + 16) * EPS  # also allows each weight an error of a few units in its last place
    lives = denses = dense_depth = 0
    depth = forms.first_symbol
    for i in range(sources.size):
        source = sources[i]
        if layout[COLUMN, source] < 0:
            continue
        low, high = facts[LOW, source], facts[HIGH, source]
        live[lives] = i + 1
        factors[0, lives] = (low + high) / 2
        factors[1, lives] = (high - low) / 2 + rounding * max(-low, high) + TINY
        factors[2, lives] = facts[ERROR, source] + rounding * facts[SIZE, source] + TINY
        lives += 1
        depth = max(depth, layout[DEPTH, source])
        if layout[SYMBOL, source] < 0:
            dense[denses] = i + 1
            denses += 1
            dense_depth = max(dense_depth, layout[DEPTH, source])

    for term in range(depth):
        total = coefficients[term, start : start + size]
        for k in range(size):
            total[k] = weights[k] if term == 0 else 0.0
        if term < dense_depth:
            for i in range(denses):
                source = sources[dense[i] - 1]
                factors[3, i] = coefficients[term, layout[COLUMN, source]] if term < layout[DEPTH, source] else 0.0
            add_rows(total, weights, dense, factors[3], denses)
    for i in range(lives):
        symbol = layout[SYMBOL, sources[live[i] - 1]]
        if symbol >= 0:
            total, row = coefficients[symbol, start : start + size], weights[live[i] * size :]
            for k in range(size):
                total[k] += row[k]

    middle, radius, error = scratch.sums[0, :size], scratch.sums[1, :size], scratch.sums[2, :size]
    for k in range(size):
        middle[k] = weights[k]
        radius[k] = error[k] = rounding * magnitudes[k] + TINY
    add_rows(middle, weights, live, factors[0], lives)
    add_rows(radius, magnitudes, live, factors[1], lives)
    add_rows(error, magnitudes, live, factors[2], lives)
    _record(forms, scratch, start, size, depth)
    for k in range(size):
        if -1e-6 * facts[HIGH, start + k] < facts[LOW, start + k] < 0 and _never_negative(
            facts, sources, weights, k, size
        ):
            facts[LOW, start + k] = 0.0


@compiled
def _record(forms: Forms, scratch: Scratch, start: int, size: int, depth: int) -> None:
    """Each result's range: the tighter of interval arithmetic and of its form over the terms' ranges."""
    sums = scratch.sums
    middle, radius, error, centre, spread, reach = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    for k in range(size):
        centre[k] = spread[k] = reach[k] = 0.0
    for term in range(depth):
        row = forms.coefficients[term, start : start + size]
        a, b, c = forms.terms[term, CENTRE], forms.terms[term, RADIUS], forms.terms[term, REACH]
        for k in range(size):
            centre[k] += a * row[k]
            spread[k] += b * abs(row[k])
            reach[k] += c * abs(row[k]) + TINY * c
    low, high = forms.facts[LOW, start:], forms.facts[HIGH, start:]
    errors, sizes = forms.facts[ERROR, start:], forms.facts[SIZE, start:]
    for k in range(size):
        errors[k] = error[k] * (1 + 1e-9) + TINY * reach[k]
        sizes[k] = (reach[k] + errors[k]) * (1 + 1e-9)
        by_form = spread[k] + errors[k] + (depth + 4) * EPS * sizes[k]
        by_interval = radius[k] * (1 + 1e-9) + EPS * abs(middle[k])
        low[k] = max(centre[k] - by_form, middle[k] - by_interval)
        high[k] = min(centre[k] + by_form, middle[k] + by_interval)
    for k in range(size):
        forms.layout[COLUMN, start + k], forms.layout[DEPTH, start + k] = start + k, depth
        forms.layout[SYMBOL, start + k] = -1
        if not sizes[k] + radius[k] + abs(middle[k]) < np.inf:
            low[k], high[k] = -np.inf, np.inf


@compiled
def _never_negative(facts: Floats, sources: Ints, weights: Floats, k: int, size: int) -> bool:
    """Whether no summand of result k is negative, so that a root may be taken in spite of the margins."""
    for i in range(sources.size):
        weight = weights[(i + 1) * size + k]
        if (weight > 0 and facts[LOW, sources[i]] < 0) or (weight < 0 and facts[HIGH, sources[i]] > 0):
            return False
    return weights[k] >= 0
