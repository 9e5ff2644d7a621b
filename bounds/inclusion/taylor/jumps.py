"""The outcomes that a discontinuity may have in a region, and a Taylor model that covers them. Rounding only adds some.

A comparison or an argmax has its arguments' differences as further arguments: see `plan`.
"""

from __future__ import annotations

import math

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.lanes import Vector, Vectors, absolute, filled, maximum, minimum, vectors, where
from nnsbf.models.arrays import EPS, Floats, Ints
from nnsbf.models.graph.choices import JUMP_CODES

from .rows import (
    FLOOR,
    HIGH,
    KNOWN,
    LOW,
    REMAINDER,
    SIZE,
    STATE,
    TERMS,
    UNDEFINED,
    add_multiple,
    set_constant,
    set_facts,
)

GREATER, GREATER_EQUAL, QUOTIENT, ROUND, ARGMAX, SELECT = JUMP_CODES.values()
_WHOLE = 2.0**48  # floor division is exact for quotients below this


@compiled
def outcomes(rows: Floats, code: int, arguments: Ints, listed: Floats) -> tuple[float, float, float]:
    """The least, the greatest and their number, which is NaN if the jump may be undefined.

    ``rows`` are those of one lane. The outcomes are ``listed`` as far as they fit.
    A selection's are those of its index.
    """
    if code == ARGMAX:
        return _winners(rows, arguments, listed)
    a = rows[arguments[0]]
    if code in (ROUND, SELECT):
        least, most = np.rint(a[LOW]), np.rint(a[HIGH])
    elif code == QUOTIENT:
        c, d = rows[arguments[1], LOW], rows[arguments[1], HIGH]
        if c <= 0 <= d:
            return math.nan, math.nan, math.nan
        corners = a[LOW] // c, a[LOW] // d, a[HIGH] // c, a[HIGH] // d
        least, most = min(corners), max(corners)
    else:
        b, difference = rows[arguments[1]], rows[arguments[2]]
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
                difference = rows[arguments[scores + max(i, j) * (max(i, j) - 1) // 2 + min(i, j)]]
                beaten |= difference[LOW] > 0 if j > i else difference[HIGH] < 0
        if not beaten:
            if count < listed.size:
                listed[count] = i
            least, most, count = min(least, float(i)), float(i), count + 1
    return least, most, float(count) if count else math.nan


@compiled
def enclose(
    y: Vectors, rows: Floats, code: int, arguments: Ints, gains: Vectors, least: Vector, most: Vector, rounding: float
) -> Vector:
    """For the outcomes from ``least`` to ``most``; returns y's state. A whole number stays near what was rounded."""
    for i in range(arguments.size):
        gains[i] = filled(0)
    offset, miss, state = -0.5 if code == QUOTIENT else 0.0, 0.0 if code == SELECT else 0.5, filled(KNOWN)
    if code == SELECT:
        first, last, least, most = least, most, filled(math.inf), filled(-math.inf)
        state = where((first >= 0) & (last < arguments.size - 1), KNOWN, UNDEFINED)
        for option in range(arguments.size - 1):
            z, open_ = vectors(rows[arguments[option + 1]]), (first <= option) & (last >= option)
            joined = minimum(least, z[LOW]), maximum(most, z[HIGH]), maximum(state, z[STATE])
            least, most, state = where(open_, joined, (least, most, state))
            gains[option + 1] = where(open_ & (first == last), 1, 0)
    elif code == ROUND:
        gains[0] = where(most - least > 1, 1, 0)
    elif code == QUOTIENT:
        divisor = vectors(rows[arguments[1]])
        plain = (
            (divisor[LOW] == divisor[HIGH]) & (absolute(divisor[LOW]) > FLOOR) & (absolute(divisor[LOW]) < 1 / FLOOR)
        )
        gains[0] = where(plain & (most - least > 1), 1 / divisor[LOW], 0)
    size, inherited, gain = filled(miss), filled(0), filled(0)
    set_constant(y, filled(offset))
    for i in range(arguments.size):
        z, steepness = vectors(rows[arguments[i]]), absolute(gains[i])
        add_multiple(y, gains[i], z)
        size, inherited, gain = size + steepness * z[SIZE], inherited + steepness * z[REMAINDER], gain + steepness
    flat = (least + most) / 2, maximum(-least, most), (most - least) / 2
    y[TERMS], size, local = where(gain == 0, flat, (y[TERMS], size, miss))
    set_facts(y, least, most, size, where((gain == 0) & (least == most), 0, local + rounding * size + FLOOR), inherited)
    return state
