"""The Taylor model of one value of a graph on one region, as a row of numbers.

A value's *error* is the value less its polynomial in t ∈ [−1, 1]ᵈ. On the region, in real arithmetic,

    |error| ≤ REMAINDER,    LOW ≤ value ≤ HIGH,    Σ |coefficient| + REMAINDER ≤ SIZE,

the last but for rounding. The error is a linear function of the errors of the value's sources, plus at most `LOCAL`.
"""

from __future__ import annotations

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.bounds.runtime.simd import Pointer, load, splat, store, total

LOW, HIGH, REMAINDER, SIZE, LOCAL = range(5)
END = 5  # the column after the coefficients, a multiple of 4; all later ones count as 0
AXES = 6  # the polynomial depends on at most so many of the first inputs
STATE = 7  # `KNOWN`, `UNDEFINED`, or the number of the jump whose outcome the value waits for
SENSITIVITIES = 8  # four of them, in a backward pass; else 0
TERMS = 12  # the coefficients of 1, then of each tᵢ, then of each tᵢ tⱼ with j ≤ i

KNOWN, UNDEFINED = -1.0, 1e18
CEILING = 1e200
"""A larger value counts as undefined."""
FLOOR = 1e-100
"""In every local error. It is more than underflow loses, up to the ceiling."""


@inlined
def end_of(terms: int) -> int:
    return TERMS + ((terms + 3) & -4)


@inlined
def end_with_products(axes: int, dim: int) -> int:
    return end_of(1 + dim + axes * (axes + 1) // 2)


@inlined
def set_facts(y: Pointer, low: float, high: float, size: float, local: float, inherited: float) -> None:
    """``size`` is that of the polynomial and of the error that is ``inherited`` from the sources."""
    y[LOW], y[HIGH], y[REMAINDER], y[SIZE], y[LOCAL] = low, high, inherited + local, size + local, local


@inlined
def set_range(y: Pointer, low: float, high: float, rounding: float) -> None:
    """A value of which only the range is known. A constant is exact."""
    size = max(-low, high)
    set_facts(y, low, high, size, 0.0 if low == high else (high - low) / 2 + rounding * size + FLOOR, 0.0)
    store(y, TERMS, splat(0.0))
    y[TERMS], y[END], y[AXES] = (low + high) / 2, TERMS if size == 0 else TERMS + 4, 0


@inlined
def set_multiple(y: Pointer, factor: float, z: Pointer, end: int) -> None:
    """The polynomial of y becomes a multiple of z's, with room up to ``end``."""
    length = int(z[END])
    for column in range(TERMS, length, 4):
        store(y, column, splat(factor) * load(z, column))
    y[END], y[AXES] = length, z[AXES]
    extend(y, end)


@inlined
def extend(y: Pointer, end: int) -> None:
    while y[END] < end:
        store(y, int(y[END]), splat(0.0))
        y[END] += 4


@inlined
def add_multiple(y: Pointer, factor: float, z: Pointer) -> None:
    filled = int(y[END])
    for column in range(TERMS, int(z[END]), 4):
        store(y, column, (load(y, column) if column < filled else splat(0.0)) + splat(factor) * load(z, column))
    y[END], y[AXES] = max(y[END], z[END]), max(y[AXES], z[AXES])


@inlined
def add_half_product(y: Pointer, factor: float, a: Pointer, b: Pointer, dim: int) -> None:
    """Of ``factor`` times the two linear parts, the terms ``aᵢ bⱼ`` with j < i, and half of those with j = i."""
    column, axes = TERMS + 1 + dim, int(b[AXES])
    for i in range(int(a[AXES])):
        scaled = factor * a[TERMS + 1 + i]
        for j in range(min(i + 1, axes)):
            y[column + j] += (scaled if j < i else scaled / 2) * b[TERMS + 1 + j]
        column += i + 1


@inlined
def length(z: Pointer) -> float:
    """``Σ |coefficient|``."""
    sums = splat(0.0)
    for column in range(TERMS, int(z[END]), 4):
        sums = sums + abs(load(z, column))
    return float(total(sums))


@compiled
def measure(z: Pointer, dim: int, rounding: float) -> tuple[float, float, float]:
    """The value is a centre, plus its linear part, plus a rest. Returns the centre, and bounds on the other two.

    Its range is narrowed to that of these.
    """
    centre, linear, column = z[TERMS], 0.0, TERMS + dim
    z[SIZE] = length(z) + z[REMAINDER]
    rest = z[SIZE] * (1 + rounding) - abs(centre)
    for i in range(int(z[AXES])):
        linear += abs(z[TERMS + 1 + i])
        column += i + 1
        if column < z[END]:  # tᵢ² is 1/2, to within 1/2
            centre, rest = centre + z[column] / 2, rest - abs(z[column]) / 2
    z[LOW], z[HIGH] = max(z[LOW], centre - rest), min(z[HIGH], centre + rest)
    return centre, linear, rest - linear


@compiled
def add_scores(scores: Pointer, amount: float, z: Pointer) -> None:
    """Adds an amount to the inputs' branching scores, in proportion to how much each moves z."""
    linear = FLOOR
    for i in range(int(z[AXES])):
        linear += abs(z[TERMS + 1 + i])
    for i in range(int(z[AXES])):
        scores[i] += amount / linear * abs(z[TERMS + 1 + i])
