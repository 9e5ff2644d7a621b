"""Second-order forms: how the walk represents each value of the graph on one region.

A form has a coefficient for each *term*: 1, each tⱼ, each product tᵢ tⱼ, and one symbol for each nonlinear value met
so far. Every term lies in [−1, 1]. For each point of the region there are values of the symbols with

    |value − Σ coefficient · term| ≤ error,    Σ |coefficient| + error ≤ size,    low ≤ value ≤ high.

The products get their places when the first is needed, so the layers of a ReLU network before that do not carry them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.vectors import add, add_rows, length
from nnsbf.models.arrays import EPS, Floats, Ints

from .region import FLOOR, INVERSE, REACH, SLACK, Region, linear_top

LOW, HIGH, ERROR, SIZE = range(4)
PLACE, DEPTH = range(2)  # of a value's coefficients: where they start, and how many; with none, it is the number 0
FILLED, USED, SQUARES = range(3)  # the numbers of coefficients and of terms so far; the first product's term, or 0
_NARROW = 8  # an affine node with fewer results is summed source by source


class Forms(NamedTuple):
    coefficients: Floats
    facts: Floats  # [fact, value]
    layout: Ints  # [row, value]
    counts: Ints
    shares: Floats  # [term, u]: how much of a symbol's size is due to each axis
    chosen: Ints  # [4, width], work space
    work: Floats  # [8, width]

    @classmethod
    def allocate(cls, dim: int, terms: int, values: int, width: int) -> Forms:
        return cls(
            np.empty(terms * (values + 1)),
            np.empty((4, values)),
            np.empty((2, values), np.int64),
            np.zeros(3, np.int64),
            np.empty((terms, dim)),
            np.empty((4, width), np.int64),
            np.empty((8, width)),
        )


@compiled
def affine(forms: Forms, sources: Ints, weights: Floats, magnitudes: Floats, start: int, size: int) -> None:
    """``weights`` is the bias, then a row for each source; ``magnitudes`` is its absolute value."""
    facts, layout, work, live = forms.facts, forms.layout, forms.work, forms.chosen[0]
    rounding, lives, depth = (sources.size + 16) * EPS, int(np.int64(0)), 1  # a literal 0 would compile callees twice
    for i in range(sources.size):
        source = np.uint64(sources[i])
        low, high, at = facts[LOW, source], facts[HIGH, source], np.uint64(lives)
        live[at], forms.chosen[1, at], forms.chosen[2, at] = i + 1, layout[PLACE, source], layout[DEPTH, source]
        work[0, at], work[1, at] = (low + high) / 2, (high - low) / 2 + rounding * max(-low, high)
        work[2, at] = facts[ERROR, source] + rounding * facts[SIZE, source]
        lives, depth = lives + (layout[DEPTH, source] > 0), max(depth, layout[DEPTH, source])
    middle, radius, error, spread = work[3, :size], work[4, :size], work[5, :size], work[6, :size]
    for k in range(size):
        middle[k], spread[k] = weights[k], 0.0
        radius[k] = error[k] = rounding * magnitudes[k] + FLOOR
    add_rows(middle, weights, live, work[0], lives)
    add_rows(radius, magnitudes, live, work[1], lives)
    add_rows(error, magnitudes, live, work[2], lives)

    filled, places, depths = forms.counts[FILLED], forms.chosen[1], forms.chosen[2]
    forms.counts[FILLED] += size * depth
    pool, results = forms.coefficients, forms.coefficients[filled:]
    if size < _NARROW:
        for k in range(size):
            row = results[k * depth : (k + 1) * depth]
            for term in range(depth):
                row[term] = 0.0
            row[0] = weights[k]
            for i in range(lives):
                weight = weights[live[i] * size + k]
                if weight != 0:
                    add(row, weight, pool[places[i] : places[i] + depths[i]])
            spread[k] = length(row[1:])
    else:
        total, picked, factors = work[7, :size], forms.chosen[3], work[0]
        for term in range(depth):
            count, constant_term = int(np.int64(0)), 1.0 if term == 0 else 0.0
            for i in range(lives):
                factor = pool[np.uint64(places[i] + term)] if term < depths[i] else 0.0
                picked[np.uint64(count)], factors[np.uint64(count)] = live[i], factor
                count += factor != 0
            for k in range(size):
                total[k] = constant_term * weights[k]
            add_rows(total, weights, picked, factors, count)
            for k in range(size):
                results[np.uint64(k * depth + term)] = total[k]
                spread[k] += (1 - constant_term) * abs(total[k])

    growth = 1 + (depth + sources.size + 8) * EPS
    for k in range(size):
        value, constant = np.uint64(start + k), results[np.uint64(k * depth)]
        by_form = (spread[k] + error[k] * growth) * growth + 2 * EPS * abs(constant)
        by_interval = radius[k] * growth + EPS * abs(middle[k])
        facts[LOW, value] = max(constant - by_form, middle[k] - by_interval)
        facts[HIGH, value] = min(constant + by_form, middle[k] + by_interval)
        facts[ERROR, value] = error[k] * growth
        facts[SIZE, value] = by_form + abs(constant) + 0.0 * by_interval  # NaN, if either has overflowed
        layout[PLACE, value], layout[DEPTH, value] = filled + k * depth, depth


@compiled
def measure(forms: Forms, region: Region, value: int) -> tuple[float, float, float]:
    """Narrow a value's range. It is ``centre + linear part + rest``; returns the centre and bounds on both sizes."""
    facts, place, depth = forms.facts, forms.layout[PLACE, value], forms.layout[DEPTH, value]
    row, up, down = forms.coefficients[place : place + depth], 0.0, 0.0
    if depth > 1:
        slopes = row[1 : 1 + forms.shares.shape[1]]
        up, down = linear_top(region, slopes, 1.0), linear_top(region, slopes, -1.0)
    below, above, symbols = curved_range(row, forms.counts[SQUARES], region, facts[ERROR, value], facts[SIZE, value])
    centre, rest = (row[0] if depth else 0.0) + (below + above) / 2, (above - below) / 2 + symbols
    facts[LOW, value] = max(facts[LOW, value], centre - rest - down)
    facts[HIGH, value] = min(facts[HIGH, value], centre + rest + up)
    return centre, max(up, down), rest


@compiled
def curved_range(row: Floats, first: int, region: Region, error: float, size: float) -> tuple[float, float, float]:
    """The least and the most of a form's products, and a bound on its symbols and on all rounding."""
    inverse = region.vectors[INVERSE]
    below = above = norm = symbols = 0.0
    last = inverse.size + 1
    if 0 < first < row.size:
        symbols, last = length(row[last:first]), first
        for i in range(inverse.size):
            mixed = squares = 0.0
            for j in range(i):
                c = row[np.uint64(last + j)]
                mixed, squares = mixed + abs(c), squares + (c * inverse[j] * inverse[i]) ** 2
            c = row[last + i]
            below, above = below - mixed + min(c, 0.0), above + mixed + max(c, 0.0)
            norm, last = norm + squares / 2 + (c * inverse[i] ** 2) ** 2, last + i + 1
        norm = (math.sqrt(norm) + FLOOR) * region.numbers[REACH]
        below, above = max(below, -norm), min(above, norm)
    rounding = SLACK * (above - below) + (row.size + 16) * EPS * size
    return below, above, symbols + length(row[last:]) + error + rounding + FLOOR


@compiled
def combine(
    forms: Forms,
    value: int,
    sources: tuple[int, int],
    factors: tuple[float, float, float, float],
    radius: float,
    ends: tuple[float, float],
) -> None:
    """With sources a and b and factors p, q, r, s: the form of ``p a + q b + r · (a's linear part) · (b's) + s``,
    and a new symbol for what that misses, which is at most ``radius``. ``ends`` is the value's range."""
    pool, facts, layout, counts = forms.coefficients, forms.facts, forms.layout, forms.counts
    dim, (a, b), bend = forms.shares.shape[1], sources, factors[2]
    if min(layout[DEPTH, a], layout[DEPTH, b]) <= dim:
        bend = 0.0
    if bend != 0 and not counts[SQUARES]:
        counts[SQUARES] = counts[USED]
        counts[USED] += dim * (dim + 1) // 2
    symbol, place = counts[USED], counts[FILLED]
    counts[USED], counts[FILLED] = symbol + 1, place + symbol + 1
    row, shares = pool[place : place + symbol + 1], forms.shares[symbol]
    for term in range(symbol):
        row[term] = 0.0
    row[0], size, error, total = factors[3], abs(factors[3]), 0.0, FLOOR
    for j in range(dim):
        shares[j] = 0.0
    for side in range(2):
        source, factor = sources[side], factors[side]
        form = pool[layout[PLACE, source] : layout[PLACE, source] + layout[DEPTH, source]]
        if factor != 0:
            add(row, factor, form)
            size, error = size + abs(factor) * facts[SIZE, source], error + abs(factor) * facts[ERROR, source]
        weight = 1 / (facts[HIGH, source] - facts[LOW, source] + FLOOR)
        for j in range(dim if form.size > dim else 0):
            shares[j], total = shares[j] + abs(form[j + 1]) * weight, total + abs(form[j + 1]) * weight
    if bend != 0:
        left, right, term = pool[layout[PLACE, a] + 1 :], pool[layout[PLACE, b] + 1 :], counts[SQUARES]
        for i in range(dim):
            one, other = bend * left[i], bend * right[i]
            for j in range(i):
                row[np.uint64(term + j)] += one * right[j] + other * left[j]
            row[term + i] += one * right[i]
            term += i + 1
        size += abs(bend) * length(left[:dim]) * length(right[:dim])
    for j in range(dim):
        shares[j] *= 1 / total
    row[symbol] = (radius + error + 16 * EPS * size) * (1 + SLACK) + FLOOR
    facts[LOW, value], facts[HIGH, value], facts[ERROR, value] = ends[0], ends[1], 0.0
    facts[SIZE, value] = (size + row[symbol]) * (1 + SLACK)
    layout[PLACE, value], layout[DEPTH, value] = place, symbol + 1


@compiled
def copy(forms: Forms, source: int, result: int) -> None:
    for fact in range(4):
        forms.facts[fact, result] = forms.facts[fact, source]
    forms.layout[PLACE, result], forms.layout[DEPTH, result] = forms.layout[PLACE, source], forms.layout[DEPTH, source]


@compiled
def constant(forms: Forms, result: int, number: float) -> None:
    facts, place = forms.facts, forms.counts[FILLED]
    facts[LOW, result], facts[HIGH, result], facts[ERROR, result], facts[SIZE, result] = number, number, 0, abs(number)
    forms.coefficients[place], forms.layout[PLACE, result], forms.layout[DEPTH, result] = number, place, number != 0
    forms.counts[FILLED] += 1
