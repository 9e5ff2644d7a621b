"""Values that are known without a margin. Whole numbers stay whole, and clipping stays exactly on its limit."""

from __future__ import annotations

import math

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import Floats, Ints

from .forms import COLUMN, DEPTH, ERROR, HIGH, LOW, SIZE, SYMBOL, Forms

# Products of multiples of 1/256 below 2¹⁴ have 44 bits, so a sum of them below 2³⁶ is exact.
_UNIT, _LARGEST, _LARGEST_SUM = 256.0, 2.0**14, 2.0**36


@compiled
def set_constant(forms: Forms, value: int, constant: float) -> None:
    facts, layout = forms.facts, forms.layout
    forms.coefficients[0, value] = facts[LOW, value] = facts[HIGH, value] = constant
    facts[ERROR, value], facts[SIZE, value] = 0.0, abs(constant)
    layout[COLUMN, value], layout[DEPTH, value], layout[SYMBOL, value] = (value if constant else -1), 1, -1
    if not constant:
        layout[DEPTH, value] = 0


@compiled
def set_same(forms: Forms, value: int, source: int) -> None:
    for fact in range(4):
        forms.facts[fact, value] = forms.facts[fact, source]
    for row in range(3):
        forms.layout[row, value] = forms.layout[row, source]


@compiled
def _is_short(number: float) -> bool:
    return abs(number) < _LARGEST and (number * _UNIT) % 1.0 == 0


@compiled
def is_short_constant(forms: Forms, value: int) -> bool:
    return bool(forms.facts[LOW, value] == forms.facts[HIGH, value] and _is_short(forms.facts[LOW, value]))


@compiled
def sharpen(forms: Forms, sources: Ints, weights: Floats, value: int, k: int, size: int) -> None:
    """Take the margin off result k of an affine node, if it is a constant, an exact sum or a change of sign."""
    facts, bias = forms.facts, weights[k]
    total, exact, used = bias, _is_short(bias), 0
    factor = at_low = at_high = 0.0
    for i in range(sources.size):
        weight, source = weights[(i + 1) * size + k], sources[i]
        if weight != 0:
            factor, at_low, at_high = weight, weight * facts[LOW, source], weight * facts[HIGH, source]
            used += 1
            total += at_low
            if not (is_short_constant(forms, source) and _is_short(weight) and abs(total) < _LARGEST_SUM):
                exact = False
            if used > 1 and not exact:
                return
    if exact or used == 0:
        set_constant(forms, value, total)
    elif bias == 0 and abs(factor) == 1 and math.isfinite(facts[HIGH, value] - facts[LOW, value]):
        facts[LOW, value], facts[HIGH, value] = min(at_low, at_high), max(at_low, at_high)
