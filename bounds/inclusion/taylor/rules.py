"""The Taylor model of a sum, a product or a function, from those of its arguments: Lemma 1 of docs/stage1.md.

Each rule fills the row y. The *gains* that it returns are the factors of its arguments' errors in y's error.
"""

from __future__ import annotations

from nnsbf.bounds.runtime.inlining import compiled, inlined
from nnsbf.bounds.runtime.lanes import (
    Mask,
    Vector,
    Vectors,
    absolute,
    anywhere,
    filled,
    floor,
    maximum,
    minimum,
    vectors,
    where,
)
from nnsbf.models.arrays import EPS, TINY, Floats, Ints

from .parabolas import Parabola, around_curve, around_kink
from .rows import (
    CENTRE,
    FLOOR,
    HIGH,
    LINEAR,
    LOW,
    REMAINDER,
    REST,
    SIZE,
    Space,
    add_half_product,
    add_multiple,
    set_constant,
    set_facts,
)

Expansion = tuple[Vector, Vector, Vector, Vector, Vector, Vector, Vector]
"""A function of z is a constant, plus a gain times z, plus a factor times the square of z's linear part.
Those three, then its least and greatest values, its size and its local error."""
_WORTH = 0.713  # products are kept if they leave less than this share of the error that leaving them out would
_MOST_EXACT = 256  # so many products of short numbers have an exact sum


@inlined
def _is_short(number: Vector) -> Mask:
    """A multiple of 1/256 below 2¹⁴. No coefficient that was rounded is: see `factoring`."""
    return (absolute(number) < 2.0**14) & (number * 256 == floor(number * 256))


@inlined
def _widened(low: Vector, high: Vector, exact: Mask) -> tuple[Vector, Vector]:
    """By one rounding."""
    below, above = low - 2 * EPS * absolute(low) - TINY, high + 2 * EPS * absolute(high) + TINY
    return where(exact, low, below), where(exact, high, above)


@compiled
def weighted_sum(y: Vectors, bias: float, weights: Vectors, rows: Floats, sources: Ints, rounding: float) -> None:
    """An end of the range takes no margin where it is exact, so whole numbers, limits and signs stay as they are."""
    low = high = filled(bias)
    size = low_size = high_size = absolute(bias)
    low_exact = high_exact = _is_short(low) & (sources.size < _MOST_EXACT)
    inherited, exact = filled(0), (size >= 0) & (sources.size == 0)
    set_constant(y, low)
    for i in range(sources.size):
        z, weight = vectors(rows[sources[i]]), weights[i]
        add_multiple(y, weight, z)
        first, last = where(weight > 0, (z[LOW], z[HIGH]), (z[HIGH], z[LOW]))
        low, low_size = low + weight * first, low_size + absolute(weight * first)
        high, high_size = high + weight * last, high_size + absolute(weight * last)
        low_exact &= (first == 0) | (_is_short(first) & _is_short(weight))
        high_exact &= (last == 0) | (_is_short(last) & _is_short(weight))
        size, inherited = size + absolute(weight) * z[SIZE], inherited + absolute(weight) * z[REMAINDER]
        exact = (absolute(weight) == 1) & (sources.size == 1 and bias == 0)
    low -= where(exact | low_exact, 0, rounding * low_size + TINY)
    high += where(exact | high_exact, 0, rounding * high_size + TINY)
    set_facts(y, low, high, size, rounding * size + FLOOR, inherited)


@compiled
def product(y: Vectors, a: Vectors, b: Vectors, space: Space) -> tuple[Vector, Vector]:
    """With centres p and q, ``a b = q a + p b − p q + (a − p)(b − q)``."""
    a0, a1, b0, b1 = a[LOW], a[HIGH], b[LOW], b[HIGH]
    miss, flat = a[LINEAR] * b[REST] + a[REST] * (b[LINEAR] + b[REST]), (a1 - a0) * (b1 - b0) / 4
    curved = (a[CENTRE], b[CENTRE], miss, 1.0)
    p, q, miss, bend = where(miss < _WORTH * flat, curved, ((a0 + a1) / 2, (b0 + b1) / 2, flat, 0.0))
    set_constant(y, -p * q)
    for factor, one, other in ((q, a, b), (p, b, a)):
        add_multiple(y, factor, one)
        add_half_product(y, bend, one, other, space.dim)
    low, high = _widened(
        minimum(minimum(a0 * b0, a0 * b1), minimum(a1 * b0, a1 * b1)),
        maximum(maximum(a0 * b0, a0 * b1), maximum(a1 * b0, a1 * b1)),
        _is_short(a0) & _is_short(a1) & _is_short(b0) & _is_short(b1),
    )
    low = where(minimum(a0, b0) >= 0, maximum(0, low), low)
    size = (absolute(p) + a[SIZE]) * (absolute(q) + b[SIZE])
    inherited = absolute(q) * a[REMAINDER] + absolute(p) * b[REMAINDER]
    set_facts(y, low, high, size, miss + space.rounding * size + FLOOR, inherited)
    return q, p


@compiled
def kink(y: Vectors, z: Vectors, corner: float, left: float, space: Space) -> Vector:
    """z right of the corner, and a line of slope ``left`` before it. One of those two is 0."""
    gain, zero = where(z[LOW] >= corner, 1, left), filled(0)
    first, last, size = gain * z[LOW], gain * z[HIGH], absolute(gain) * z[SIZE]
    low, high = _widened(minimum(first, last), maximum(first, last), absolute(gain) == 1)
    line = (zero, gain, zero, low, high, size, space.rounding * size + FLOOR)
    expansion = where(gain == 0, (corner, 0.0, 0.0, corner, corner, abs(corner), 0.0), line)
    across = (z[LOW] < corner) & (z[HIGH] > corner)
    if anywhere(across):
        fit = around_kink(corner, left, z[LOW], z[HIGH], _keeps_square(z))
        expansion = where(across, _expanded(z, fit, space.rounding), expansion)
    return _apply(y, z, expansion, space.dim)


@compiled
def curve(y: Vectors, z: Vectors, code: int, p: float, space: Space, work: Floats) -> Vector:
    """A smooth function. Where it may be undefined, y's size is not finite."""
    fit = around_curve(code, p, z[LOW], z[HIGH], _keeps_square(z), work)
    return _apply(y, z, _expanded(z, fit, space.rounding), space.dim)


@inlined
def _truncated(z: Vectors) -> Vector:
    """(z − centre)² is the square of the linear part, plus rest² / 2, to within this."""
    return z[REST] * (2 * z[LINEAR] + z[REST] / 2)


@inlined
def _keeps_square(z: Vectors) -> Mask:
    return _truncated(z) < _WORTH / 8 * (z[HIGH] - z[LOW]) * (z[HIGH] - z[LOW])


@inlined
def _expanded(z: Vectors, fit: Parabola, rounding: float) -> Expansion:
    """The parabola of z, without its terms of degrees three and four."""
    constant, slope, bend, miss, least, most = fit
    scale = where((slope != 0) | (bend != 0), 2 / (z[HIGH] - z[LOW]), 0)
    shift, square = (z[CENTRE] - (z[LOW] + z[HIGH]) / 2) * scale, bend * scale * scale
    gain, tiny = (slope + 2 * bend * shift) * scale, 1e-153 * (z[SIZE] + 1)  # in case `square` underflows
    offset = constant + (slope + bend * shift) * shift - gain * z[CENTRE] + square * z[REST] * z[REST] / 2
    miss += where(bend != 0, absolute(square) * _truncated(z) + tiny * tiny, 0)
    steepest = absolute(slope) + 4 * absolute(bend) * (z[LINEAR] + z[REST]) * scale
    size = absolute(constant) + 4 * z[SIZE] * scale * steepest
    return offset, gain, square, least, most, size, miss + rounding * size + FLOOR


@inlined
def _apply(y: Vectors, z: Vectors, expansion: Expansion, dim: int) -> Vector:
    offset, gain, square, least, most, size, local = expansion
    set_constant(y, offset)
    add_multiple(y, gain, z)
    add_half_product(y, 2 * square, z, z, dim)
    set_facts(y, least, most, size, local, absolute(gain) * z[REMAINDER])
    return gain
