"""Back-substitution for many values of one layer at once. The sums are those of `forms.upper_line`, in vector loops."""

from __future__ import annotations

import math

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, TINY, Ints

from .forms import (
    ARGUMENT_ERROR,
    ARGUMENT_SIZE,
    C0,
    C1,
    COLUMN,
    DEPTH,
    ERROR,
    HIGH,
    LANES,
    LOW,
    RADIUS,
    S0,
    S1,
    SIZE,
    Forms,
    underflow,
)

_FEWEST = 8  # values; fewer are quicker one by one


@compiled
def tighten_together(forms: Forms, values: Ints) -> bool:
    """Narrows the ranges of values that lie side by side with equally many terms. False if they do not."""
    depth, half = forms.layout[DEPTH, values[0]], LANES // 2
    for k in range(values.size):
        if forms.layout[COLUMN, values[k]] != values[0] + k or forms.layout[DEPTH, values[k]] != depth:
            return False
    if values.size < _FEWEST or depth <= forms.first_symbol:
        return False
    for first in range(0, values.size, half):
        _tighten(forms, values[first : first + half], depth)
    return True


@compiled
def _tighten(forms: Forms, values: Ints, depth: int) -> None:
    """The first lanes bound the values from above, and the next ones their negatives."""
    block, terms, facts, count = forms.block, forms.terms, forms.facts, values.size
    factor, error, size, lanes = block[depth], block[depth + 1], block[depth + 2], 2 * count
    for term in range(depth):
        row, given = block[term], forms.coefficients[term, forms.layout[COLUMN, values[0]] :]
        for k in range(count):
            row[k], row[count + k] = given[k], -given[k]
    for k in range(count):
        error[k] = error[count + k] = facts[ERROR, values[k]]
        size[k] = size[count + k] = facts[SIZE, values[k]]
    constant = block[0]
    for symbol in range(depth - 1, forms.first_symbol - 1, -1):
        weight, argument = block[symbol], forms.arguments[symbol]
        s0, c0, s1, c1 = terms[symbol, S0], terms[symbol, C0], terms[symbol, S1], terms[symbol, C1]
        argument_error, argument_size = terms[symbol, ARGUMENT_ERROR], terms[symbol, ARGUMENT_SIZE]
        for k in range(lanes):
            factor[k], weight[k] = weight[k] * (s1 if weight[k] > 0 else s0), weight[k] * (c1 if weight[k] > 0 else c0)
        for term in range(forms.argument_depth[symbol]):
            row, coefficient = block[term], argument[term]
            for k in range(lanes):
                row[k] += factor[k] * coefficient
        for k in range(lanes):
            constant[k] += weight[k]
        for k in range(lanes):
            error[k] += abs(factor[k]) * argument_error + TINY * argument_size
        for k in range(lanes):
            size[k] += abs(factor[k]) * argument_size + abs(weight[k])
    lost = underflow(forms, depth)
    for k in range(lanes):
        level, spread = constant[k] + ((error[k] + (2 * depth + 8) * EPS * size[k]) * (1 + 1e-9) + lost), 0.0
        for term in range(1, forms.first_symbol):
            spread += abs(block[term, k]) * terms[term, RADIUS]
        factor[k] = level + spread + (forms.first_symbol + 2) * EPS * (abs(level) + spread) + TINY
    for k in range(count):
        high, low = factor[k], -factor[count + k]
        if math.isfinite(high - low):
            facts[LOW, values[k]], facts[HIGH, values[k]] = (
                max(facts[LOW, values[k]], low),
                min(facts[HIGH, values[k]], high),
            )
