"""The values that a jump can take on a cell, and one enclosure of them all. Rounding only adds values."""

from __future__ import annotations

import math

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, TINY, Floats, Ints
from nnsbf.models.graph.choices import JUMP_CODES

from .affine import Scratch, affine
from .forms import ARGUMENT_ERROR, ARGUMENT_SIZE, HIGH, LOW, Forms
from .walk import add_to_argument, new_symbol, tighten

GREATER, GREATER_EQUAL, QUOTIENT, ROUND, ARGMAX, SELECT = JUMP_CODES.values()

_WHOLE = 2.0**48  # floor division is exact for quotients below this


@compiled
def outcomes(
    forms: Forms,
    scratch: Scratch,
    code: int,
    arguments: Ints,
    iterations: int,
    listed: Floats,
    work: tuple[Ints, Floats],
) -> tuple[float, float, float]:
    """The least, the greatest and the count, which is NaN if the jump may be undefined; a selection's are its index's.

    They are ``listed`` if they fit. ``work`` is for `_difference`.
    """
    if code == ARGMAX:
        return _winners(forms, scratch, arguments, iterations, listed, work)
    tighten(forms, arguments[0], iterations)
    low, high = forms.facts[LOW, arguments[0]], forms.facts[HIGH, arguments[0]]
    if code in (ROUND, SELECT):
        least, most = _nearest(low), _nearest(high)
    elif code == QUOTIENT:
        tighten(forms, arguments[1], iterations)
        c, d = forms.facts[LOW, arguments[1]], forms.facts[HIGH, arguments[1]]
        if c <= 0 <= d:
            return math.nan, math.nan, math.nan
        least, most = min(low // c, low // d, high // c, high // d), max(low // c, low // d, high // c, high // d)
    else:
        below, above = _difference(forms, scratch, arguments[0], arguments[1], iterations, work)
        strict = code == GREATER
        least = 1.0 if below > 0 or (below == 0 and not strict) else 0.0
        most = 0.0 if above < 0 or (above == 0 and strict) else 1.0
    reach = max(abs(least), abs(most))
    if not reach < _WHOLE:
        return least - 8 * EPS * reach - 1, most + 8 * EPS * reach + 1, math.inf
    for i in range(min(int(most - least) + 1, listed.size)):
        listed[i] = least + i
    return least, most, most - least + 1


@compiled
def _nearest(x: float) -> float:
    return float(round(x)) if abs(x) < _WHOLE else x


@compiled
def _difference(
    forms: Forms, scratch: Scratch, a: int, b: int, iterations: int, work: tuple[Ints, Floats]
) -> tuple[float, float]:
    """A range whose ends have signs that bound the sign of ``a − b``. The forms' last value is its work space."""
    facts, spare = forms.facts, forms.facts.shape[1] - 1
    low, high = facts[LOW, a] - facts[HIGH, b], facts[HIGH, a] - facts[LOW, b]  # rounding keeps these signs
    if a == b:
        return 0.0, 0.0
    if low > 0 or high < 0:
        return low, high
    pair, weights = work
    pair[0], pair[1] = a, b
    weights[0], weights[1], weights[2], weights[3], weights[4], weights[5] = 0.0, 1.0, -1.0, 0.0, 1.0, 1.0
    affine(forms, scratch, pair, weights, weights[3:], spare, 1)
    if not math.isfinite(facts[HIGH, spare] - facts[LOW, spare]):
        return low, high
    if facts[LOW, spare] <= 0 <= facts[HIGH, spare]:
        tighten(forms, spare, iterations)
    return max(low, facts[LOW, spare]), min(high, facts[HIGH, spare])


@compiled
def _winners(
    forms: Forms, scratch: Scratch, scores: Ints, iterations: int, listed: Floats, work: tuple[Ints, Floats]
) -> tuple[float, float, float]:
    """The places whose score no other exceeds on the whole cell. Equal scores keep both."""
    least, most, count = math.inf, -math.inf, 0
    for i in range(scores.size):
        beaten = False
        for j in range(scores.size):
            if _difference(forms, scratch, scores[j], scores[i], iterations, work)[0] > 0:
                beaten = True
                break
        if not beaten:
            if count < listed.size:
                listed[count] = i
            least, most, count = min(least, float(i)), float(i), count + 1
    return least, most, float(count) if count else math.nan


@compiled
def _is_tame(low: float, high: float) -> bool:
    """Whether a divisor is a constant whose inverse neither overflows nor underflows."""
    return low == high and TINY < abs(low) < 1 / TINY


@compiled
def enclose(forms: Forms, code: int, arguments: Ints, value: int, symbol: int, least: float, most: float) -> None:
    """One symbol for all outcomes from ``least`` to ``most``. A whole number stays near what was rounded."""
    facts = forms.facts
    forms.argument_depth[symbol] = 0
    forms.terms[symbol, ARGUMENT_ERROR] = forms.terms[symbol, ARGUMENT_SIZE] = 0.0
    if code == SELECT:
        first, last, least, most = int(least), int(most), math.inf, -math.inf
        for option in arguments[first + 1 : last + 2]:
            least, most = min(least, facts[LOW, option]), max(most, facts[HIGH, option])
    lines = (0.0, least, 0.0, most, least, most)
    if code == ROUND:
        add_to_argument(forms, symbol, arguments[0], 1.0)
        lines = (1.0, -0.5, 1.0, 0.5, least, most)
    elif code == QUOTIENT and _is_tame(facts[LOW, arguments[1]], facts[HIGH, arguments[1]]):
        add_to_argument(forms, symbol, arguments[0], 1 / facts[LOW, arguments[1]])
        margin = 8 * EPS * (max(-least, most) + 2) + TINY
        lines = (1.0, -1 - margin, 1.0, margin, least, most)
    new_symbol(forms, value, symbol, lines, math.nan)
