"""The outcomes that a discontinuity may have in a region, and a Taylor model that covers them. Rounding only adds some.

A comparison or an argmax has its arguments' differences as further arguments: see `plan`.
"""

from __future__ import annotations

import math

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.simd import Pointer, pointer
from nnsbf.models.arrays import EPS, Floats, Ints
from nnsbf.models.graph.choices import JUMP_CODES

from .rows import FLOOR, HIGH, KNOWN, LOW, REMAINDER, SIZE, STATE, TERMS, UNDEFINED, set_facts, set_multiple, set_range

GREATER, GREATER_EQUAL, QUOTIENT, ROUND, ARGMAX, SELECT = JUMP_CODES.values()
_WHOLE = 2.0**48  # floor division is exact for quotients below this


@compiled
def outcomes(rows: Floats, code: int, arguments: Ints, listed: Floats) -> tuple[float, float, float]:
    """The least, the greatest and their number, which is NaN if the jump may be undefined.

    They are ``listed`` as far as they fit. A selection's are those of its index.
    """
    if code == ARGMAX:
        return _winners(rows, arguments, listed)
    a = pointer(rows, arguments[0])
    if code in (ROUND, SELECT):
        least, most = np.rint(a[LOW]), np.rint(a[HIGH])
    elif code == QUOTIENT:
        c, d = rows[arguments[1], LOW], rows[arguments[1], HIGH]
        if c <= 0 <= d:
            return math.nan, math.nan, math.nan
        corners = a[LOW] // c, a[LOW] // d, a[HIGH] // c, a[HIGH] // d
        least, most = min(corners), max(corners)
    else:
        b, difference = pointer(rows, arguments[1]), pointer(rows, arguments[2])
        below, above = (
            max(a[LOW] - b[HIGH], difference[LOW]),
            min(a[HIGH] - b[LOW], difference[HIGH]),
        )  # signs are exact
        least = 1.0 if below > 0 or (below == 0 and code == GREATER_EQUAL) else 0.0
        most = 0.0 if above < 0 or (above == 0 and code == GREATER) else 1.0
    reach = max(-least, most)
    if not reach < _WHOLE:
        return least - 8 * EPS * reach - 1, most + 8 * EPS * reach + 1, math.inf
    for i in range(min(int(most - least) + 1, listed.size)):
        listed[i] = least + i
    return least, most, most - least + 1


@compiled
def _winners(rows: Floats, arguments: Ints, listed: Floats) -> tuple[float, float, float]:
    """The places whose score no other exceeds on the whole region. Equal scores keep both."""
    scores, least, most, count = int(math.sqrt(2 * arguments.size)), math.inf, -math.inf, 0
    for i in range(scores):
        beaten = False
        for j in range(scores):
            if j != i:
                difference = pointer(rows, arguments[scores + max(i, j) * (max(i, j) - 1) // 2 + min(i, j)])
                beaten |= difference[LOW] > 0 if j > i else difference[HIGH] < 0
        if not beaten:
            if count < listed.size:
                listed[count] = i
            least, most, count = min(least, float(i)), float(i), count + 1
    return least, most, float(count) if count else math.nan


@compiled
def enclose(
    y: Pointer, rows: Floats, code: int, arguments: Ints, gains: Pointer, least: float, most: float, rounding: float
) -> float:
    """For the outcomes from ``least`` to ``most``; returns y's state. A whole number stays near what was rounded."""
    for i in range(arguments.size):
        gains[i] = 0.0
    followed, gain, offset, miss, state = 0, 0.0, 0.0, 0.5, KNOWN
    if code == SELECT:
        if not 0 <= least <= most < arguments.size - 1:
            return UNDEFINED
        followed, last, gain, miss = int(least) + 1, int(most) + 1, 1.0 if least == most else 0.0, 0.0
        least, most = math.inf, -math.inf
        for option in range(followed, last + 1):
            z = pointer(rows, arguments[option])
            least, most, state = min(least, z[LOW]), max(most, z[HIGH]), max(state, z[STATE])
    elif code == ROUND and most - least > 1:
        gain = 1.0
    elif code == QUOTIENT and most - least > 1:
        divisor = pointer(rows, arguments[1])
        if divisor[LOW] == divisor[HIGH] and FLOOR < abs(divisor[LOW]) < 1 / FLOOR:
            gain, offset = 1 / divisor[LOW], -0.5
    if not gain:
        set_range(y, least, most, rounding)
        return state
    z, gains[followed] = pointer(rows, arguments[followed]), gain
    set_multiple(y, gain, z, TERMS + 4)
    y[TERMS] += offset
    size = abs(gain) * z[SIZE] + miss
    set_facts(y, least, most, size, miss + rounding * size + FLOOR, abs(gain) * z[REMAINDER])
    return state
