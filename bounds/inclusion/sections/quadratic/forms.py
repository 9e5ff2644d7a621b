"""Second-order forms: how the walk represents each value of the graph on one region.

A form has a coefficient for each *term*: 1, each tⱼ, each product tᵢ tⱼ, and one symbol for each nonlinear value met
so far. Every term lies in [−1, 1]. For each point of the region there are values of the symbols with

    |value − Σ coefficient · term| ≤ error,    Σ |coefficient| + error ≤ size,    low ≤ value ≤ high.

The products get their rows when the first is needed, so the layers of a ReLU network before that do not carry them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, Floats, Ints

from .region import FLOOR, HALF, REACH, SLACK, WORK, Region, linear_top

LOW, HIGH, ERROR, SIZE = range(4)
COLUMN, DEPTH = range(2)  # of a value: where its coefficients are, and how many; a depth of 0 is the number 0
USED, SQUARES = range(2)  # the number of terms so far, and the first product's, or 0
_NARROW = 8  # an affine node with fewer results is summed source by source


class Forms(NamedTuple):
    coefficients: Floats  # [term, value]
    facts: Floats  # [fact, value]
    layout: Ints  # [row, value]
    counts: Ints
    shares: Floats  # [term, u]: how much of a symbol's size is due to each axis
    chosen: Ints  # [2, width]; this and the rest is work space
    factors: Floats  # [4, width]
    sums: Floats  # [4, width]

    @classmethod
    def allocate(cls, dim: int, terms: int, values: int, width: int) -> Forms:
        return cls(
            np.empty((terms, values | 8)),
            np.empty((4, values)),
            np.empty((2, values), np.int64),
            np.zeros(2, np.int64),
            np.empty((terms, dim)),
            np.empty((2, width), np.int64),
            np.empty((4, width)),
            np.empty((4, width)),
        )


@compiled
def _add_rows(total: Floats, weights: Floats, chosen: Ints, factors: Floats, count: int) -> None:
    """``total += Σ factors[i] · weights[chosen[i]]``, for rows of the length of ``total``."""
    size, whole = total.size, count - count % 4
    for i in range(0, whole, 4):
        a, b, c, d = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        first, second = weights[chosen[i] * size :], weights[chosen[i + 1] * size :]
        third, fourth = weights[chosen[i + 2] * size :], weights[chosen[i + 3] * size :]
        for k in range(size):
            total[k] += (a * first[k] + b * second[k]) + (c * third[k] + d * fourth[k])
    for i in range(whole, count):
        a, first = factors[i], weights[chosen[i] * size :]
        for k in range(size):
            total[k] += a * first[k]


@compiled
def affine(forms: Forms, sources: Ints, weights: Floats, magnitudes: Floats, start: int, size: int) -> None:
    """``weights`` is the bias, then a row for each source; ``magnitudes`` is its absolute value."""
    coefficients, facts, layout, factors = forms.coefficients, forms.facts, forms.layout, forms.factors
    live, rounding, lives, depth = forms.chosen[0], (sources.size + 16) * EPS, 0, 1
    for i in range(sources.size):
        source = sources[i]
        if layout[DEPTH, source]:
            low, high = facts[LOW, source], facts[HIGH, source]
            live[lives], factors[0, lives] = i + 1, (low + high) / 2
            factors[1, lives] = (high - low) / 2 + rounding * max(-low, high)
            factors[2, lives] = facts[ERROR, source] + rounding * facts[SIZE, source]
            lives, depth = lives + 1, max(depth, layout[DEPTH, source])
    middle, radius, error, spread = forms.sums[0, :size], forms.sums[1, :size], forms.sums[2, :size], forms.sums[3]
    for k in range(size):
        middle[k], spread[k] = weights[k], 0.0
        radius[k] = error[k] = rounding * magnitudes[k] + FLOOR
    _add_rows(middle, weights, live, factors[0], lives)
    _add_rows(radius, magnitudes, live, factors[1], lives)
    _add_rows(error, magnitudes, live, factors[2], lives)
    if size < _NARROW:
        _by_source(forms, sources, weights, start, size, lives, depth)
    else:
        _by_term(forms, sources, weights, start, size, lives, depth)
    constants, growth = coefficients[0, start:], 1 + (depth + sources.size + 8) * EPS
    lows, highs, errors, sizes = facts[LOW, start:], facts[HIGH, start:], facts[ERROR, start:], facts[SIZE, start:]
    for k in range(size):
        errors[k] = error[k] * growth
        by_form = (spread[k] + errors[k]) * growth + 2 * EPS * abs(constants[k])
        by_interval = radius[k] * growth + EPS * abs(middle[k])
        sizes[k] = by_form + abs(constants[k]) + 0.0 * by_interval  # NaN, if either has overflowed
        lows[k] = max(constants[k] - by_form, middle[k] - by_interval)
        highs[k] = min(constants[k] + by_form, middle[k] + by_interval)
    for k in range(size):
        layout[COLUMN, start + k], layout[DEPTH, start + k] = start + k, depth


@compiled
def _by_source(forms: Forms, sources: Ints, weights: Floats, start: int, size: int, lives: int, depth: int) -> None:
    coefficients, layout, live = forms.coefficients, forms.layout, forms.chosen[0]
    for k in range(size):
        result = np.uint64(start + k)
        coefficients[0, result] = weights[k]
        for term in range(1, depth):
            coefficients[np.uint64(term), result] = 0.0
        for i in range(lives):
            source, weight = sources[live[i] - 1], weights[live[i] * size + k]
            if weight != 0:
                column = np.uint64(layout[COLUMN, source])
                for term in range(layout[DEPTH, source]):
                    coefficients[np.uint64(term), result] += weight * coefficients[np.uint64(term), column]
        spread = 0.0
        for term in range(1, depth):
            spread += abs(coefficients[np.uint64(term), result])
        forms.sums[3, k] = spread


@compiled
def _by_term(forms: Forms, sources: Ints, weights: Floats, start: int, size: int, lives: int, depth: int) -> None:
    coefficients, layout, live, picked = forms.coefficients, forms.layout, forms.chosen[0], forms.chosen[1]
    factors, spread = forms.factors[3], forms.sums[3]
    for term in range(depth):
        total, row, count = coefficients[term, start : start + size], coefficients[term], 0
        for k in range(size):
            total[k] = weights[k] if term == 0 else 0.0
        for i in range(lives):
            source = np.uint64(sources[live[i] - 1])
            if term < layout[DEPTH, source]:
                picked[count], factors[count] = live[i], row[np.uint64(layout[COLUMN, source])]
                count += factors[count] != 0
        _add_rows(total, weights, picked, factors, count)
        if term:
            for k in range(size):
                spread[k] += abs(total[k])


@compiled
def measure(forms: Forms, region: Region, value: int) -> tuple[float, float, float]:
    """Narrow a value's range. It is ``centre + linear part + rest``; returns the centre and bounds on both sizes."""
    coefficients, facts, slopes = forms.coefficients, forms.facts, region.vectors[WORK]
    column, depth, dim = forms.layout[COLUMN, value], forms.layout[DEPTH, value], slopes.size
    for j in range(dim):
        slopes[j] = coefficients[j + 1, column] if j + 1 < depth else 0.0
    up, down = linear_top(region, slopes, 1.0), linear_top(region, slopes, -1.0)
    below, above, symbols = curved_range(forms, region, value)
    centre = (coefficients[0, column] if depth else 0.0) + (below + above) / 2
    rest = (above - below) / 2 + symbols
    facts[LOW, value] = max(facts[LOW, value], centre - rest - down)
    facts[HIGH, value] = min(facts[HIGH, value], centre + rest + up)
    return centre, max(up, down), rest


@compiled
def curved_range(forms: Forms, region: Region, value: int) -> tuple[float, float, float]:
    """The least and the most of a form's products, and a bound on its symbols and on all rounding."""
    coefficients, half = forms.coefficients, region.vectors[HALF]
    column, depth, first = forms.layout[COLUMN, value], forms.layout[DEPTH, value], forms.counts[SQUARES]
    below = above = norm = symbols = 0.0
    last = first
    if 0 < first < depth:
        for i in range(half.size):
            for j in range(i + 1):
                c = coefficients[last, column]
                below -= max(-c, 0.0) if i == j else abs(c)
                above += max(c, 0.0) if i == j else abs(c)
                norm += (c / (half[i] * half[j])) ** 2 * (1.0 if i == j else 0.5)
                last += 1
        norm = (math.sqrt(norm) + FLOOR) * region.numbers[REACH]
        below, above = max(below, -norm), min(above, norm)
    for term in range(half.size + 1, min(first, depth)):
        symbols += abs(coefficients[term, column])
    for term in range(max(last, half.size + 1), depth):
        symbols += abs(coefficients[term, column])
    rounding = SLACK * (above - below) + (depth + 16) * EPS * forms.facts[SIZE, value]
    return below, above, symbols + forms.facts[ERROR, value] + rounding + FLOOR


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
    coefficients, facts, layout, counts = forms.coefficients, forms.facts, forms.layout, forms.counts
    dim, (a, b), bend = forms.shares.shape[1], sources, factors[2]
    if min(layout[DEPTH, a], layout[DEPTH, b]) <= dim:
        bend = 0.0
    if bend != 0 and not counts[SQUARES]:
        counts[SQUARES] = counts[USED]
        counts[USED] += dim * (dim + 1) // 2
    symbol, result = counts[USED], np.uint64(value)
    counts[USED] += 1
    for term in range(symbol):
        coefficients[np.uint64(term), result] = 0.0
    coefficients[0, result], size, error, total = factors[3], abs(factors[3]), 0.0, FLOOR
    shares = forms.shares[symbol]
    for j in range(dim):
        shares[j] = 0.0
    for side in range(2):
        source, factor = sources[side], factors[side]
        column, depth = np.uint64(layout[COLUMN, source]), layout[DEPTH, source]
        if factor != 0:
            for term in range(depth):
                coefficients[np.uint64(term), result] += factor * coefficients[np.uint64(term), column]
            size, error = size + abs(factor) * facts[SIZE, source], error + abs(factor) * facts[ERROR, source]
        for j in range(dim if depth > dim else 0):
            share = abs(coefficients[j + 1, column]) / (facts[HIGH, source] - facts[LOW, source] + FLOOR)
            shares[j], total = shares[j] + share, total + share
    if bend != 0:
        left, right, term = layout[COLUMN, a], layout[COLUMN, b], counts[SQUARES]
        for i in range(1, dim + 1):
            for j in range(1, i + 1):
                one = bend * coefficients[i, left] * coefficients[j, right]
                other = bend * coefficients[j, left] * coefficients[i, right] if j < i else 0.0
                coefficients[term, result] += one + other
                size, term = size + abs(one) + abs(other), term + 1
    for j in range(dim):
        shares[j] /= total
    coefficients[symbol, result] = (radius + error + 16 * EPS * size) * (1 + SLACK) + FLOOR
    facts[LOW, value], facts[HIGH, value], facts[ERROR, value] = ends[0], ends[1], 0.0
    facts[SIZE, value] = (size + coefficients[symbol, result]) * (1 + SLACK)
    layout[COLUMN, value], layout[DEPTH, value] = value, symbol + 1
