"""A parabola near an elementwise function on an interval: Lemmas 2 and 3 of docs/stage1.md.

A `Parabola` is ``(constant, slope, bend, miss, least, most)``. For z = midpoint + u · halfwidth in the interval,

    |f(z) − constant − slope · u − bend · u²| ≤ miss    and    least ≤ f(z) ≤ most.

Where f overflows or may be undefined, one of the six is not finite.
"""

from __future__ import annotations

import math

from nnsbf.bounds.inclusion.crown import curves
from nnsbf.bounds.inclusion.crown.curves import (
    ATAN,
    COS,
    ELU,
    ERF,
    EXP,
    GELU,
    LOG,
    POWER,
    SIGMOID,
    SILU,
    SIN,
    TAN,
    TANH,
)
from nnsbf.bounds.runtime.inlining import compiled, inlined
from nnsbf.bounds.runtime.lanes import (
    LANES,
    Mask,
    Vector,
    absolute,
    anywhere,
    filled,
    in_lane,
    maximum,
    minimum,
    vectors,
    where,
)
from nnsbf.models.arrays import EPS, TINY, Floats

Parabola = tuple[Vector, Vector, Vector, Vector, Vector, Vector]
_PARTS = 8  # an interval is cut into so many, where one cubic may miss the function by the share `_POOR` of its range
_POOR = 0.00437
_ERROR = 256 * EPS
_SERIES = tuple(1 / math.factorial(n) for n in range(10, 0, -1))
_FACTS = 7  # that `_sampled` returns
WORK = _FACTS + 4 * _PARTS
"""The vectors of work space that a fit needs."""


@inlined
def around_kink(corner: float, left: float, low: Vector, high: Vector, curved: Mask) -> Parabola:
    """For z right of the corner and a line of slope ``left`` before it, with the corner inside the interval.

    The corner or ``left`` is 0. The result is the best parabola, or if it may not be ``curved`` the best line.
    """
    half = (high - low) / 2
    before, after = (corner - low) / half, (high - corner) / half
    place, long = (before - after) / 2, maximum(before, after)
    short = minimum(minimum(before, after), long / 2)
    # In w = u − place, |w| / 2 − bend · w² − tilt · w lies between 0 and the gap.
    bend = 4 * short / ((2 * short + long) * (2 * short + long))
    parabola = bend, where(after < before, -1, 1) * (0.5 - bend * long), bend * long * long / 4
    bend, tilt, gap = where(curved, parabola, (0.0, (after - before) / 4, before * after / 2))
    scale, at_low = (1 - left) * half, corner + left * low
    rise, margin = (1 + left) / 2 * half + scale * tilt, _ERROR * (1 + abs(left)) * maximum(-low, high) + TINY
    constant = corner - rise * place + scale * (bend * place * place + gap / 2)
    least = minimum(at_low - margin * (1.0 if left > 0 else 0.0), corner)
    most = maximum(at_low + margin * (1.0 if left < 0 else 0.0), high)
    miss = where(_is_wide(low, high, 1), absolute(scale * gap) / 2 + margin, math.inf)
    return _or_constant((constant, rise - 2 * scale * bend * place, scale * bend, miss, least, most))


@inlined
def around_curve(code: int, p: float, low: Vector, high: Vector, curved: Mask, work: Floats) -> Parabola:
    """For a smooth function."""
    constant, slope, bend, miss, least, most, doubt = _interpolated(code, p, low, high, work)
    fit = where(curved, (constant, slope, bend, miss), (constant + bend / 2, slope, 0.0, miss + absolute(bend) / 2))
    poor = ~(doubt <= _POOR * (most - least)) & _is_wide(low, high, 64 * _PARTS) & (least <= most)
    if anywhere(poor):
        fit = where(poor, _by_parts(code, p, where(poor, low, math.nan), high, curved, work), fit)
    return _or_constant((fit[0], fit[1], fit[2], fit[3], least, most))


@inlined
def _is_wide(low: Vector, high: Vector, factor: int) -> Mask:
    """Whether rounding moves the points of the interval by a negligible share of it."""
    return high - low > factor * (1e-10 * maximum(-low, high) + 1e-100)


@inlined
def _tanh(z: Vector) -> Vector:
    """Networks spend their time here, and the library's takes one number at a time."""
    x, e = minimum(20, absolute(z)) * (-1 / 128), filled(0)
    for coefficient in _SERIES:
        e = (e + coefficient) * x
    for _ in range(8):  # from exp(x) − 1 to exp(2 x) − 1, which for x < 0 does not enlarge a relative error
        e *= e + 2
    return where(z < 0, e, -e) / (e + 2)


@inlined
def _sampled(code: int, p: float, low: Vector, high: Vector, work: Floats) -> tuple[Vector, ...]:
    """The function at u = −1, −1/2, 1/2 and 1, its range, and a bound on the size of its fourth derivative."""
    nodes = low, 0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high, high
    if code in (TANH, SIGMOID):  # sigmoid z = (1 + tanh(z / 2)) / 2
        scale, shift, factor = (1.0, 0.0, 1.0) if code == TANH else (0.5, 0.5, 1 / 32)
        a, b, c, d = _tanh(scale * low), _tanh(scale * nodes[1]), _tanh(scale * nodes[2]), _tanh(scale * high)
        y = maximum(maximum(a, -d), 0)
        fourth = factor * minimum(4.09, 8 * (1 + _ERROR - y * y))  # it is 8 y (1 − y²)(2 − 3 y²) at y = tanh z
        a, b, c, d = scale * a + shift, scale * b + shift, scale * c + shift, scale * d + shift
        return a, b, c, d, minimum(a, d), maximum(a, d), fourth
    facts = vectors(work)
    facts[0], facts[1], facts[2], facts[3] = nodes
    facts[4] = facts[5] = facts[6] = filled(math.nan)
    for lane in range(LANES):
        first, last = in_lane(low, lane), in_lane(high, lane)
        if first <= last and curves.defined(code, p, first, last):
            for node in range(4):
                work[node, lane] = curves.value(code, p, work[node, lane])
            least, most = curves.extent(code, p, first, last, work[0, lane], work[3, lane])
            work[4, lane], work[5, lane] = least, most
            work[6, lane] = _fourth_derivative(code, p, first, last, least, most)
    return facts[0], facts[1], facts[2], facts[3], facts[4], facts[5], facts[6]


@compiled
def _interpolated(code: int, p: float, low: Vector, high: Vector, work: Floats) -> tuple[Vector, ...]:
    """A parabola from the cubic through the nodes, with 3u/4 in place of u³. Then what that cubic may miss."""
    half, reach = (high - low) / 2, maximum(-low, high)
    a, b, c, d, least, most, fourth = _sampled(code, p, low, high, work)
    slope, bend = ((d - a) + (c - b)) * (1 / 3), ((d + a) - (c + b)) * (2 / 3)
    wiggle = absolute((d - a) - 2 * (c - b)) * (1 / 6)
    doubt = where(_is_wide(low, high, 1), fourth * half * half * half * half * (1.001 / 96), math.inf)
    floor = TINY + _ERROR * (reach if code in (SILU, GELU) else filled(1.0 if code == SIGMOID else 0.0))
    margin = _ERROR * (maximum(-least, most) + (absolute(slope) + absolute(bend) + wiggle) * (reach / half)) + floor
    least, most = least - _ERROR * absolute(least) - floor, most + _ERROR * absolute(most) + floor
    if code == POWER:
        least = where((low >= 0) | (p % 2 == 0), maximum(0, least), least)
    return (d + a) / 2 - bend, slope, bend, wiggle + doubt + margin, least, most, doubt


@inlined
def _or_constant(fit: Parabola) -> Parabola:
    """The middle of the range, if that is about as good. Written so that a NaN, too, gives way to it."""
    _, _, _, miss, least, most = fit
    flat = (least + most) / 2, 0.0, 0.0, (most - least) / 2 + _ERROR * maximum(-least, most), least, most
    result: Parabola = where(miss < 0.4937 * (most - least), fit, flat)
    return result


@compiled
def _by_parts(code: int, p: float, low: Vector, high: Vector, curved: Mask, work: Floats) -> tuple[Vector, ...]:
    """Constant, slope, bend and miss of a least-squares fit, which is compared with a parabola on each part."""
    slope = bend = size = filled(0)
    squares = fourths = 0.0
    for i in range(_PARTS):
        part, fit = (
            vectors(work[_FACTS + 4 * i]),
            _interpolated(code, p, _edge(low, high, i), _edge(low, high, i + 1), work),
        )
        part[0], part[1], part[2], part[3], _, _ = _or_constant(fit[:6])
        u, value = (2 * i + 1) / _PARTS - 1, fit[0] + fit[2] / 4
        even = u * u - (1 - 1 / _PARTS**2) / 3
        slope, squares, bend, fourths = slope + value * u, squares + u * u, bend + value * even, fourths + even * even
    slope, bend, bottom, top = slope / squares, where(curved, bend / fourths, 0), filled(math.inf), filled(-math.inf)
    for i in range(_PARTS):
        part, u = vectors(work[_FACTS + 4 * i]), (2 * i + 1) / _PARTS - 1
        c, b, a, miss = part[0], part[1], part[2], part[3]
        size += absolute(a) + absolute(b) + absolute(c) + miss
        # The difference is a parabola in the part's own u. Its extremes are at the ends or at the vertex.
        a, b, c = a - bend / _PARTS**2, b - (slope + 2 * bend * u) / _PARTS, c - (slope + bend * u) * u
        vertex = where(absolute(b) < 2 * absolute(a), c - b / (4 * a) * b, c)
        bottom = minimum(bottom, minimum(c + a - absolute(b), vertex) - miss)
        top = maximum(top, maximum(c + a + absolute(b), vertex) + miss)
    margin = _ERROR * (size + (absolute(slope) + absolute(bend)) * (maximum(-low, high) / (high - low)))
    return (top + bottom) / 2, slope, bend, (top - bottom) / 2 + margin


@inlined
def _edge(low: Vector, high: Vector, i: int) -> Vector:
    return high if i == _PARTS else low + (high - low) * (i / _PARTS)


@compiled
def _fourth_derivative(code: int, p: float, low: float, high: float, least: float, most: float) -> float:
    """A bound on its size, on an interval where the function ranges from ``least`` to ``most``."""
    size, nearest = max(-least, most), max(low, -high, 0.0)
    if code in (SIN, COS, EXP):
        return size + TINY
    if code == POWER:
        factor = abs(p * (p - 1) * (p - 2) * (p - 3))
        return factor * ((max(-low, high) if p >= 4 else nearest) ** (p - 4) + TINY) if factor else 0.0
    if code == LOG:
        return 6 / low**4 + TINY
    if code == TAN:
        return 8 * size * (1 + size * size) * (2 + 3 * size * size)
    if code == ATAN:
        return min(4.67, 24 / (1 + nearest * nearest) ** 2 + TINY)
    if code == ELU:  # it has none at 0. There f″ lies in [0, 1], so the cubic misses by at most halfwidth² / 3.
        return 0.0 if low >= 0 else math.exp(high) + TINY if high <= 0 else 128 / (high - low) ** 2
    peak, tail = (4.41, 7.0) if code == ERF else (1.6, 3.0) if code == GELU else (0.5, 1.0)  # or SiLU, or softplus
    return min(peak, tail * math.exp(-nearest / 2) + TINY)
