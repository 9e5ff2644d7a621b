"""The form of each nonlinear value, from the forms of its arguments."""

from __future__ import annotations

import math

import numpy as np

from nnsbf.bounds.inclusion.crown.curves import (
    AT_LEAST,
    ATAN,
    COS,
    ERF,
    EXP,
    GELU,
    LEAKY,
    LOG,
    POWER,
    SIGMOID,
    SILU,
    SIN,
    SOFTPLUS,
    TAN,
    TANH,
    defined,
    extent,
    value,
)
from nnsbf.bounds.inclusion.crown.relaxations import relax
from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, Floats, Ints

from .forms import DEPTH, HIGH, LOW, PLACE, Forms, combine, constant, copy, measure
from .region import FLOOR, Region

_NODE = 0.8660254037844386  # Chebyshev's outer nodes, for which interpolation misses by at most max |f‴| h³ / 24
_ERROR = 256 * EPS  # of library functions, and of the few operations on their values
_POOR = 0.0437  # a parabola that misses by this share of the function's rise is compared with CROWN's lines
_WORTH = 0.713  # products are kept if they leave a symbol of less than this share of what a line would


@compiled
def product(forms: Forms, region: Region, a: int, b: int, result: int) -> None:
    """With centres p and q, ``a b = q a + p b − p q + (a − p)(b − q)``."""
    (p, a_linear, a_rest), (q, b_linear, b_rest) = measure(forms, region, a), measure(forms, region, b)
    a0, a1, b0, b1 = forms.facts[LOW, a], forms.facts[HIGH, a], forms.facts[LOW, b], forms.facts[HIGH, b]
    least, most = min(a0 * b0, a0 * b1, a1 * b0, a1 * b1), max(a0 * b0, a0 * b1, a1 * b0, a1 * b1)
    radius, bend = a_linear * b_rest + a_rest * (b_linear + b_rest), 1.0
    if radius > _WORTH * (a1 - a0) * (b1 - b0) / 4:
        p, q, bend = a0 / 2 + a1 / 2, b0 / 2 + b1 / 2, 0.0
        radius = max(a1 - p, p - a0) * max(b1 - q, q - b0)
    ends = least - EPS * abs(least) - FLOOR, most + EPS * abs(most) + FLOOR
    combine(forms, result, (a, b), (q, p, bend, -p * q), radius, ends)


@compiled
def kinks(forms: Forms, region: Region, code: int, parameters: Floats, sources: Ints, start: int) -> None:
    """Most neurons are plainly on or off, and are dealt with here, without a call."""
    facts, layout = forms.facts, forms.layout
    for k in range(sources.size):
        source, result, p = np.uint64(sources[k]), np.uint64(start + k), parameters[k]
        on = facts[LOW, source] >= 0
        if code == LEAKY and (on or (p == 0 and facts[HIGH, source] <= 0)):
            for fact in range(4):
                facts[fact, result] = facts[fact, source] * on
            layout[PLACE, result], layout[DEPTH, result] = layout[PLACE, source], layout[DEPTH, source] * on
        else:
            _kink(forms, region, p if code == AT_LEAST else 0.0, p if code == LEAKY else 0.0, sources[k], start + k)


@compiled
def _kink(forms: Forms, region: Region, corner: float, left: float, source: int, result: int) -> None:
    """``z`` right of the corner, and the line of slope ``left`` before it. The corner or ``left`` is 0."""
    facts = forms.facts
    if facts[LOW, source] < corner < facts[HIGH, source]:
        measure(forms, region, source)
    low, high = facts[LOW, source], facts[HIGH, source]
    if low >= corner:
        copy(forms, source, result)
        return
    if high <= corner and left == 0:
        constant(forms, result, corner)
        return
    at_low, at_high = corner + left * low, high if high > corner else corner + left * high
    slope, gap, least, most = left, 0.0, min(at_low, at_high), max(at_low, at_high)
    if high > corner:
        slope, least, most = (at_high - at_low) / (high - low), min(least, corner), max(most, corner)
        gap = (at_low + slope * (corner - low) - corner) / 2
    margin = _ERROR * (max(-least, most) + abs(slope) * max(-low, high)) + FLOOR
    ends = least - (margin if left else 0.0), most + margin
    combine(forms, result, (source, source), (slope, 0.0, 0.0, at_low - slope * low - gap), abs(gap) + margin, ends)


@compiled
def smooth(forms: Forms, region: Region, code: int, p: float, source: int, result: int) -> bool:
    """False where the function may be undefined."""
    centre, linear, rest = measure(forms, region, source)
    low, high = forms.facts[LOW, source], forms.facts[HIGH, source]
    if not (low <= high and defined(code, p, low, high)):
        return False
    middle, reach = low / 2 + high / 2, max(-low, high)
    half = max(high - middle, middle - low) * (1 + 2 * EPS)
    at_low, at_high = value(code, p, low), value(code, p, high)
    least, most = extent(code, p, low, high, at_low, at_high)
    size = max(-least, most) + (reach if code in (SILU, GELU) else 0.0)

    # The parabola f(middle) + slope · y + bend · y² in y = z − middle, through the nodes as they are rounded.
    before, after = middle - _NODE * half, middle + _NODE * half
    at_middle = value(code, p, middle)
    left = (value(code, p, before) - at_middle) / (before - middle)
    right = (value(code, p, after) - at_middle) / (after - middle)
    bend = (right - left) / (after - before)
    slope = right - bend * (after - middle)
    miss = _third(code, p, low, high, at_low, at_high) * half**3 / 24 * 1.001 + _ERROR * size
    if not half > 1e-10 * reach + 1e-100:
        miss = math.inf
    ends = least - _ERROR * size - FLOOR, most + _ERROR * size + FLOOR
    if code == POWER and (low >= 0 or p % 2 == 0):
        ends = max(ends[0], 0.0), ends[1]

    factors = slope, 0.0, 0.0, at_middle - slope * middle + bend * half * half / 2
    radius = miss + abs(bend) * half * half / 2 + _ERROR * abs(slope) * reach
    if not miss <= _POOR * (most - least):
        s0, c0, s1, c1, _, _ = relax(code, p, low, high, forms.work[0])
        s = (s0 + s1) / 2
        bottom, top = c0 + min((s0 - s) * low, (s0 - s) * high), c1 + max((s1 - s) * low, (s1 - s) * high)
        half_width = (top - bottom) / 2 + _ERROR * (abs(c0) + abs(c1) + (abs(s0) + abs(s1)) * reach)
        if not radius <= half_width:
            factors, radius = (s, 0.0, 0.0, (top + bottom) / 2), half_width

    # In w = z − centre, the square w² is that of the linear part, to within [−2 l r, 2 l r + r²].
    shift = centre - middle
    steep = slope + 2 * bend * shift
    curved = miss + abs(bend) * rest * (2 * linear + rest / 2)
    curved += _ERROR * (abs(slope) + abs(bend) * (abs(shift) + half + rest)) * (abs(centre) + reach + rest)
    if curved < _WORTH * radius:
        offset = at_middle + (slope + bend * shift) * shift - steep * centre + bend * rest * rest / 2
        factors, radius = (steep, 0.0, bend, offset), curved
    combine(forms, result, (source, source), factors, radius, ends)
    return True


@compiled
def _third(code: int, p: float, low: float, high: float, at_low: float, at_high: float) -> float:
    """A bound on the size of f‴ on the interval, or infinity."""
    nearest, farthest = max(low, -high, 0.0), max(-low, high)
    if code in (SIGMOID, TANH):  # the logistic function's is q (1 − 6 q), where its slope q falls with |z|
        stretch, gain = (2.0, 16.0) if code == TANH else (1.0, 1.0)
        near, far = math.exp(-stretch * nearest), math.exp(-stretch * farthest)
        most, least = near / (1 + near) ** 2, far / (1 + far) ** 2
        peak = min(max(1 / 12, least), most)
        return gain * (max(peak * (1 - 6 * peak), most * (6 * most - 1)) + _ERROR * most)
    if code in (SIN, COS):
        other = math.cos(low / 2 + high / 2) if code == SIN else math.sin(low / 2 + high / 2)
        return min(1.0, abs(other) + (high - low) / 2 + _ERROR * (1 + farthest))
    if code == POWER:
        return 0.0 if p == 2 else abs(p * (p - 1) * (p - 2)) * (farthest if p >= 3 else nearest) ** (p - 3)
    if code == TAN:
        square = max(at_low * at_low, at_high * at_high)
        return 2 * (1 + square) * (1 + 3 * square)
    if code == EXP:
        return at_high
    if code == LOG:
        return 2 / low**3
    if code == ATAN:
        return min(2.0, 6 / (1 + nearest * nearest) ** 2)
    if code == SOFTPLUS:
        return min(0.0963, math.exp(-nearest))
    if code in (ERF, SILU, GELU):
        return 2.26 if code == ERF else 0.31 if code == SILU else 0.8
    return 0.0 if low >= 0 else math.exp(high) if high <= 0 else math.inf  # ELU
