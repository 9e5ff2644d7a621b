"""Two lines around an elementwise function on an interval.

`relax` returns ``(s₀, c₀, s₁, c₁, least, most)`` such that, in real arithmetic and for all z in the interval,
``s₀ z + c₀ ≤ f(z) ≤ s₁ z + c₁`` and ``least ≤ f(z) ≤ most``. Where f is undefined or overflows, some of the
six are not finite.
"""

import math

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, TINY, Floats

from .curves import AT_LEAST, GELU, INF, LEAKY, POWER, SIGMOID, SILU, TANH, curvature, defined, extent, slope, value

SAMPLES = 32
"""Where a function bends both ways, its lines come from the hull of this many steps."""
_ERROR = 64 * EPS

Relaxation = tuple[float, float, float, float, float, float]


@compiled
def relax(code: int, p: float, low: float, high: float, samples: Floats) -> Relaxation:
    """``samples`` is work space for ``SAMPLES + 1`` numbers."""
    if not (math.isfinite(low) and math.isfinite(high) and defined(code, p, low, high)):
        return 0.0, -INF, 0.0, INF, -INF, INF
    if code == LEAKY:
        return _kink(0.0, p, low, high)
    if code == AT_LEAST:
        return _kink(p, 0.0, low, high)
    if code == POWER and p == 0:
        return 0.0, 1.0, 0.0, 1.0, 1.0, 1.0
    if code == POWER and p == 1:
        return 1.0, 0.0, 1.0, 0.0, low, high
    return _smooth(code, p, low, high, samples)


@compiled
def _kink(corner: float, left: float, low: float, high: float) -> Relaxation:
    """``z`` right of the corner, and the line of slope ``left`` before it. The corner or ``left`` is 0."""
    if low >= corner:
        return 1.0, 0.0, 1.0, 0.0, low, high
    at_low = corner + left * low
    at_high = high if high > corner else corner + left * high
    least, most = min(at_low, at_high), max(at_low, at_high)
    if left != 0:
        least, most = least - EPS * abs(least) - TINY, most + EPS * abs(most) + TINY
    if high <= corner:
        return left, corner, left, corner, least, most
    chord = (at_high - at_low) / (high - low)
    margin = _ERROR * (max(-least, most) + abs(chord) * max(-low, high)) + TINY
    # The piece that covers more of the interval. A tie must not hang on rounding, or machines would differ.
    piece, offset = (1.0, 0.0) if high - corner > (corner - low) * (1 + 1e-9) else (left, corner)
    if left > 1:
        return chord, at_low - chord * low - margin, piece, offset, least, most
    return piece, offset, chord, at_low - chord * low + margin, min(least, corner), most


@compiled
def _smooth(code: int, p: float, low: float, high: float, samples: Floats) -> Relaxation:
    at_low, at_high = value(code, p, low), value(code, p, high)
    least, most = extent(code, p, low, high, at_low, at_high)
    reach = max(-low, high)
    # Values are accurate relative to their size. These functions' slopes are so only relative to 1.
    floor = 1.0 if code in (TANH, SIGMOID, SILU, GELU) else 0.0
    slack = _ERROR * floor * (high - low + (reach if code in (SILU, GELU) else 0.0)) + TINY
    lowest, highest = least - _ERROR * abs(least) - slack, most + _ERROR * abs(most) + slack
    if code == POWER and (low >= 0 or p % 2 == 0):
        lowest = max(lowest, 0.0)
    bend = curvature(code, p, low, high, at_low, at_high)[0]
    if not high - low > 1e-11 * reach + 1e-150:
        return 0.0, lowest, 0.0, highest, lowest, highest
    middle = low / 2 + high / 2
    if bend == 0:
        for i in range(SAMPLES + 1):
            samples[i] = value(code, p, _sample(low, high, i))
        s0, c0 = _hull_line(code, p, samples, low, high, -1.0)
        s1, c1 = _hull_line(code, p, samples, low, high, 1.0)
    else:
        at_middle = value(code, p, middle)
        tangent, chord = slope(code, p, middle, at_middle), (at_high - at_low) / (high - low)
        s0, c0, s1, c1 = tangent, at_middle - tangent * middle, chord, at_low - chord * low
        if bend < 0:
            s0, c0, s1, c1 = s1, c1, s0, c0
    # A slope may underflow where the values do not, as that of 1 / z does from 1e154 on.
    margin = _ERROR * (max(-least, most) + (abs(s0) + abs(s1)) * reach) + TINY * reach + slack
    c0, c1 = c0 - margin, c1 + margin
    # A constant is better over a huge interval. Written so that a NaN, too, gives way to it.
    if not s0 * middle + c0 >= lowest - 1e-6 * (highest - lowest):
        s0, c0 = 0.0, lowest
    if not s1 * middle + c1 <= highest + 1e-6 * (highest - lowest):
        s1, c1 = 0.0, highest
    return s0, c0, s1, c1, lowest, highest


@compiled
def _sample(low: float, high: float, i: int) -> float:
    return high if i == SAMPLES else low + (high - low) * (i / SAMPLES)


@compiled
def _hull_line(code: int, p: float, samples: Floats, low: float, high: float, side: float) -> tuple[float, float]:
    """The edge of the samples' upper hull (``side`` 1) or lower hull (−1) that passes over the middle.

    It is moved out by as much as the function can bulge past its chord between two samples.
    """
    left, rise = 0, 0.0
    while left < SAMPLES // 2:
        right, rise = left + 1, -INF
        for i in range(left + 1, SAMPLES + 1):
            candidate = side * (samples[i] - samples[left]) / (i - left)
            if candidate >= rise:
                right, rise = i, candidate
        left = right
    line = side * rise * SAMPLES / (high - low)
    offset = -INF
    for i in range(SAMPLES):
        a, b = _sample(low, high, i), _sample(low, high, i + 1)
        bend, steepest = curvature(code, p, a, b, samples[i], samples[i + 1])
        bulge = 0.0 if bend == side else steepest * (b - a) ** 2 / 8 * 1.01
        outermost = max(side * (samples[i] - line * a), side * (samples[i + 1] - line * b)) + bulge
        if not math.isfinite(outermost):
            return 0.0, math.nan
        offset = max(offset, outermost)
    return line, side * offset
