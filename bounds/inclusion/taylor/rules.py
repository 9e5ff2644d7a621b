"""The Taylor model of a sum, a product or a function, from those of its arguments: Lemma 1 of docs/stage1.md.

Each rule fills the row y. The *gains* that it returns are the factors of its arguments' errors in y's error.
"""

from __future__ import annotations

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.bounds.runtime.simd import Pointer, pointer
from nnsbf.models.arrays import EPS, TINY, Floats

from .parabolas import Parabola, around_curve, around_kink
from .rows import (
    AXES,
    FLOOR,
    HIGH,
    LOW,
    REMAINDER,
    SIZE,
    TERMS,
    add_half_product,
    add_multiple,
    end_with_products,
    measure,
    set_facts,
    set_multiple,
    set_range,
)

Parts = tuple[float, float, float]
"""What `measure` returns."""
_WORTH = 0.713  # products are kept if they leave less than this share of the error that leaving them out would
_MOST_EXACT = 256  # so many products of short numbers have an exact sum


@inlined
def _is_short(number: float) -> bool:
    """A multiple of 1/256 below 2¹⁴. No coefficient that was rounded is: see `factoring`."""
    return abs(number) < 2.0**14 and number * 256 == int(number * 256)


@inlined
def weighted_sum(
    y: Pointer, bias: float, weights: Pointer, rows: Floats, sources: Pointer, count: int, rounding: float
) -> None:
    """An end of the range takes no margin where it is exact, so whole numbers, limits and signs stay as they are."""
    set_range(y, bias, bias, rounding)
    low, high, size, inherited = bias, bias, abs(bias), 0.0
    low_size = high_size = size
    low_exact = high_exact = count < _MOST_EXACT and _is_short(bias)
    for i in range(count):
        z, weight = pointer(rows, sources[i]), weights[i]
        add_multiple(y, weight, z)
        first, last = (z[LOW], z[HIGH]) if weight > 0 else (z[HIGH], z[LOW])
        low, low_size = low + weight * first, low_size + abs(weight * first)
        high, high_size = high + weight * last, high_size + abs(weight * last)
        low_exact = low_exact and (first == 0 or (_is_short(first) and _is_short(weight)))
        high_exact = high_exact and (last == 0 or (_is_short(last) and _is_short(weight)))
        size, inherited = size + abs(weight) * z[SIZE], inherited + abs(weight) * z[REMAINDER]
    if not (count == 0 or (count == 1 and bias == 0 and abs(weights[0]) == 1)):
        low -= 0.0 if low_exact else rounding * low_size + TINY
        high += 0.0 if high_exact else rounding * high_size + TINY
    set_facts(y, low, high, size, rounding * size + FLOOR, inherited)


@compiled
def product(y: Pointer, a: Pointer, b: Pointer, dim: int, rounding: float) -> tuple[float, float]:
    """With centres p and q, ``a b = q a + p b − p q + (a − p)(b − q)``."""
    (p, a_linear, a_rest), (q, b_linear, b_rest) = measure(a, dim, rounding), measure(b, dim, rounding)
    a0, a1, b0, b1 = a[LOW], a[HIGH], b[LOW], b[HIGH]
    miss, flat = a_linear * b_rest + a_rest * (b_linear + b_rest), (a1 - a0) * (b1 - b0) / 4
    curved = miss < _WORTH * flat
    if not curved:
        p, q, miss = (a0 + a1) / 2, (b0 + b1) / 2, flat
    set_multiple(y, q, a, end_with_products(int(max(a[AXES], b[AXES])), dim) if curved else TERMS + 4)
    add_multiple(y, p, b)
    y[TERMS] -= p * q
    if curved:
        add_half_product(y, 1.0, a, b, dim)
        add_half_product(y, 1.0, b, a, dim)
    low, high = min(a0 * b0, a0 * b1, a1 * b0, a1 * b1), max(a0 * b0, a0 * b1, a1 * b0, a1 * b1)
    if not (_is_short(a0) and _is_short(a1) and _is_short(b0) and _is_short(b1)):
        low, high = low - 2 * EPS * abs(low) - TINY, high + 2 * EPS * abs(high) + TINY
        low = max(low, 0.0) if min(a0, b0) >= 0 else low
    size = (abs(p) + a[SIZE]) * (abs(q) + b[SIZE])
    set_facts(y, low, high, size, miss + rounding * size + FLOOR, abs(q) * a[REMAINDER] + abs(p) * b[REMAINDER])
    return q, p


@inlined
def kink(y: Pointer, z: Pointer, corner: float, left: float, dim: int, rounding: float) -> float:
    """z right of the corner, and a line of slope ``left`` before it. One of those two is 0."""
    if z[LOW] < corner < z[HIGH]:
        parts = measure(z, dim, rounding)
        if z[LOW] < corner < z[HIGH]:
            fit = around_kink(corner, left, z[LOW], z[HIGH], _keeps_square(z, parts))
            return _composed(y, z, fit, parts, dim, rounding)
    gain = 1.0 if z[LOW] >= corner else left
    if gain == 0:
        set_range(y, corner, corner, rounding)
        return gain
    set_multiple(y, gain, z, TERMS + 4)
    low, high, size = min(gain * z[LOW], gain * z[HIGH]), max(gain * z[LOW], gain * z[HIGH]), abs(gain) * z[SIZE]
    if abs(gain) != 1:
        low, high = low - 2 * EPS * abs(low) - TINY, high + 2 * EPS * abs(high) + TINY
    set_facts(y, low, high, size, rounding * size + FLOOR, abs(gain) * z[REMAINDER])
    return gain


@inlined
def curve(
    y: Pointer, z: Pointer, code: int, p: float, known: Pointer, parts: Parts, dim: int, rounding: float, work: Floats
) -> float:
    """A smooth function, whose values at the nodes of z's range are ``known``."""
    fit = around_curve(code, p, z[LOW], z[HIGH], known, _keeps_square(z, parts), work)
    return _composed(y, z, fit, parts, dim, rounding)


@inlined
def _truncated(parts: Parts) -> float:
    """(z − centre)² is the square of the linear part, plus rest² / 2, to within this."""
    _, linear, rest = parts
    return rest * (2 * linear + rest / 2)


@inlined
def _keeps_square(z: Pointer, parts: Parts) -> bool:
    return bool(_truncated(parts) < _WORTH / 8 * (z[HIGH] - z[LOW]) ** 2)


@compiled
def _composed(y: Pointer, z: Pointer, fit: Parabola, parts: Parts, dim: int, rounding: float) -> float:
    """The parabola of z, without its terms of degrees three and four."""
    (constant, slope, bend, miss, least, most), (centre, linear, rest) = fit, parts
    scale = 2 / (z[HIGH] - z[LOW]) if slope or bend else 0.0
    shift, square = (centre - (z[LOW] + z[HIGH]) / 2) * scale, bend * scale * scale
    gain = (slope + 2 * bend * shift) * scale
    set_multiple(y, gain, z, end_with_products(int(z[AXES]), dim) if bend else TERMS + 4)
    y[TERMS] += constant + (slope + bend * shift) * shift - gain * centre + square * rest * rest / 2
    if bend:
        add_half_product(y, 2 * square, z, z, dim)
        miss += abs(square) * _truncated(parts) + (1e-153 * (z[SIZE] + 1)) ** 2  # in case `square` underflows
    size = abs(constant) + 4 * z[SIZE] * scale * (abs(slope) + 4 * abs(bend) * (linear + rest) * scale)
    set_facts(y, least, most, size, miss + rounding * size + FLOOR, abs(gain) * z[REMAINDER])
    return gain
