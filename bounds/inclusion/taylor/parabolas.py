"""A parabola near an elementwise function on an interval: Lemmas 2 and 3 of docs/stage1.md.

A `Parabola` is ``(constant, slope, bend, miss, least, most)``. For z = midpoint + u · halfwidth in the interval,

    |f(z) − constant − slope · u − bend · u²| ≤ miss    and    least ≤ f(z) ≤ most.

Where f overflows, one of the six is not finite. Library functions are trusted to a few units in the last place.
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
from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.bounds.runtime.simd import Pointer, pointer, quad_of, store
from nnsbf.models.arrays import EPS, TINY, Floats

Parabola = tuple[float, float, float, float, float, float]
PARTS = 8
"""An interval is cut into so many, where one cubic may miss the function by the share `_POOR` of its range."""
_POOR = 0.00437
_ERROR = 256 * EPS
_SERIES = tuple(1 / math.factorial(n) for n in range(10, 0, -1))


@inlined
def around_kink(corner: float, left: float, low: float, high: float, curved: bool) -> Parabola:
    """For z right of the corner and a line of slope ``left`` before it, with the corner inside the interval.

    The corner or ``left`` is 0. The result is the best parabola, or if it may not be ``curved`` the best line.
    """
    half = (high - low) / 2
    before, after = (corner - low) / half, (high - corner) / half
    # In w = u − place, |w| / 2 − bend · w² − tilt · w lies between 0 and the gap.
    place, bend, tilt, gap = (before - after) / 2, 0.0, (after - before) / 4, before * after / 2
    if curved:
        long = max(before, after)
        short = min(before, after, long / 2)
        bend = 4 * short / (2 * short + long) ** 2
        tilt, gap = math.copysign(1.0, tilt) * (0.5 - bend * long), bend * long * long / 4
    scale, at_low = (1 - left) * half, corner + left * low
    rise, margin = (1 + left) / 2 * half + scale * tilt, _ERROR * (1 + abs(left)) * max(-low, high) + TINY
    constant = corner - rise * place + scale * (bend * place * place + gap / 2)
    least, most = min(at_low - margin * (left > 0), corner), max(at_low + margin * (left < 0), high)
    miss = abs(scale * gap) / 2 + margin if _is_wide(low, high, 1) else math.inf
    return _or_constant((constant, rise - 2 * scale * bend * place, scale * bend, miss, least, most))


@inlined
def place_nodes(nodes: Pointer, low: float, high: float) -> None:
    """The four points at which a function is interpolated: u = ±1 and ±1/2."""
    store(nodes, 0, quad_of(low, 0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high, high))


@compiled
def evaluate(code: int, p: float, points: Floats) -> None:
    """In place. Networks spend their time on tanh, so it is written in a way that the compiler can vectorise."""
    if code not in (TANH, SIGMOID):
        for i in range(points.size):
            points[i] = curves.value(code, p, points[i])
        return
    scale, shift = (1.0, 0.0) if code == TANH else (0.5, 0.5)
    for i in range(points.size):
        x, e = -min(abs(points[i]) * scale, 20.0) / 128, 0.0
        for coefficient in _SERIES:
            e = (e + coefficient) * x
        for _ in range(8):  # from exp(x) − 1 to exp(2 x) − 1, which for x < 0 does not enlarge a relative error
            e *= e + 2
        points[i] = math.copysign(e / (e + 2), points[i]) * scale + shift


@inlined
def around_curve(code: int, p: float, low: float, high: float, values: Pointer, curved: bool, work: Floats) -> Parabola:
    """For a smooth function that is defined on the interval, and has these ``values`` at its nodes."""
    (constant, slope, bend, miss, least, most), doubt = _interpolated(code, p, low, high, values)
    if not doubt <= _POOR * (most - least) and _is_wide(low, high, 64 * PARTS):
        constant, slope, bend, miss = _by_parts(code, p, low, high, curved, work)
    elif not curved:
        constant, bend, miss = constant + bend / 2, 0.0, miss + abs(bend) / 2
    return _or_constant((constant, slope, bend, miss, least, most))


@inlined
def _is_wide(low: float, high: float, factor: int) -> bool:
    """Whether rounding moves the points of the interval by a negligible share of it."""
    return high - low > factor * (1e-10 * max(-low, high) + 1e-100)


@compiled
def _interpolated(code: int, p: float, low: float, high: float, values: Pointer) -> tuple[Parabola, float]:
    """From the cubic through the nodes, with 3u/4 in place of u³. Also what that cubic may miss."""
    half, reach = (high - low) / 2, max(-low, high)
    least, most = curves.extent(code, p, low, high, values[0], values[3])
    outer, inner = values[3] + values[0], values[2] + values[1]
    outer_rise, inner_rise = values[3] - values[0], values[2] - values[1]
    slope, bend = (outer_rise + inner_rise) * (1 / 3), (outer - inner) * (2 / 3)
    wiggle = abs(outer_rise - 2 * inner_rise) * (1 / 6)
    doubt = _fourth_derivative(code, p, low, high, least, most) * half * half * half * half * (1.001 / 96)
    doubt = doubt if _is_wide(low, high, 1) else math.inf
    floor = TINY + _ERROR * (reach if code in (SILU, GELU) else 1.0 if code == SIGMOID else 0.0)
    margin = _ERROR * (max(-least, most) + (abs(slope) + abs(bend) + wiggle) * (reach / half)) + floor
    least, most = least - _ERROR * abs(least) - floor, most + _ERROR * abs(most) + floor
    if code == POWER and (low >= 0 or p % 2 == 0):
        least = max(least, 0.0)
    return (outer / 2 - bend, slope, bend, wiggle + doubt + margin, least, most), doubt


@inlined
def _or_constant(fit: Parabola) -> Parabola:
    """The middle of the range, if that is about as good. Written so that a NaN, too, gives way to it."""
    _, _, _, miss, least, most = fit
    if miss < 0.4937 * (most - least):
        return fit
    return (least + most) / 2, 0.0, 0.0, (most - least) / 2 + _ERROR * max(-least, most), least, most


@compiled
def _by_parts(
    code: int, p: float, low: float, high: float, curved: bool, work: Floats
) -> tuple[float, float, float, float]:
    """Constant, slope, bend and miss of a least-squares fit, which is compared with a parabola on each part."""
    for i in range(PARTS):
        place_nodes(pointer(work, 4 * i), _edge(low, high, i), _edge(low, high, i + 1))
    evaluate(code, p, work[: 4 * PARTS])
    slope = bend = squares = fourths = size = 0.0
    for i in range(PARTS):
        u, value = (2 * i + 1) / PARTS - 1, (work[4 * i + 1] + work[4 * i + 2]) / 2
        even = u * u - (1 - 1 / PARTS**2) / 3
        slope, squares, bend, fourths = slope + value * u, squares + u * u, bend + value * even, fourths + even * even
    slope, bend, bottom, top = slope / squares, bend / fourths if curved else 0.0, math.inf, -math.inf
    for i in range(PARTS):
        u = (2 * i + 1) / PARTS - 1
        parabola = _interpolated(code, p, _edge(low, high, i), _edge(low, high, i + 1), pointer(work, 4 * i))[0]
        c, b, a, miss, _, _ = _or_constant(parabola)
        size += abs(a) + abs(b) + abs(c) + miss
        # The difference is a parabola in the part's own u. Its extremes are at the ends or at the vertex.
        a, b, c = a - bend / PARTS**2, b - (slope + 2 * bend * u) / PARTS, c - (slope + bend * u) * u
        vertex = c - b / (4 * a) * b if abs(b) < 2 * abs(a) else c
        bottom, top = min(bottom, min(c + a - abs(b), vertex) - miss), max(top, max(c + a + abs(b), vertex) + miss)
    margin = _ERROR * (size + (abs(slope) + abs(bend)) * (max(-low, high) / (high - low)))
    return (top + bottom) / 2, slope, bend, (top - bottom) / 2 + margin


@inlined
def _edge(low: float, high: float, i: int) -> float:
    return high if i == PARTS else low + (high - low) * (i / PARTS)


@inlined
def _fourth_derivative(code: int, p: float, low: float, high: float, least: float, most: float) -> float:
    """A bound on its size, on an interval where the function ranges from ``least`` to ``most``."""
    if code in (TANH, SIGMOID):  # 8 y (1 − y²)(2 − 3 y²) at y = tanh z, and sigmoid z = (1 + tanh(z / 2)) / 2
        y = max(least, -most, 0.0) if code == TANH else max(2 * least - 1, 1 - 2 * most, 0.0)
        return min(4.09, 8 * (1 + _ERROR - y * y)) * (1.0 if code == TANH else 1 / 32)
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
