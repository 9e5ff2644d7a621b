"""The Taylor model of one value of a graph, as a row of vectors. Each lane is another region.

A value's *error* is the value less its polynomial in t ∈ [−1, 1]ᵈ. On the region, in real arithmetic,

    |error| ≤ REMAINDER,    LOW ≤ value ≤ HIGH,    Σ |coefficient| + REMAINDER ≤ SIZE,

the last but for rounding. The error is a linear function of the errors of the value's sources, plus at most `LOCAL`.
The value is also `CENTRE`, plus its linear part, which is at most `LINEAR` in size, plus at most `REST`.
"""

from __future__ import annotations

from typing import NamedTuple

from nnsbf.bounds.runtime.inlining import compiled, inlined
from nnsbf.bounds.runtime.lanes import Vector, Vectors, absolute, anywhere, filled, in_lane, maximum, minimum, where

LOW, HIGH, REMAINDER, SIZE, LOCAL, CENTRE, LINEAR, REST = range(8)
STATE = 8  # `KNOWN`, `UNDEFINED`, or the number of the jump whose outcome the value waits for
SENSITIVITY = 9  # in a backward pass; else 0
END = 10  # in all lanes, the column after the coefficients; later ones count as 0
AXES = 11  # in all lanes, the polynomial depends on at most so many of the first inputs
TERMS = 12  # the coefficients of 1, then of each tᵢ, then of each tᵢ tⱼ with j ≤ i

KNOWN, UNDEFINED = -1.0, 1e18
CEILING = 1e200
"""A larger value counts as undefined."""
FLOOR = 1e-100
"""In every local error. It is more than underflow loses, up to the ceiling."""


class Space(NamedTuple):
    """What all rows share."""

    dim: int
    rounding: float


@inlined
def end(z: Vectors) -> int:
    return int(in_lane(z[END], 0))


@inlined
def axes(z: Vectors) -> int:
    return int(in_lane(z[AXES], 0))


@inlined
def set_facts(y: Vectors, low: Vector, high: Vector, size: Vector, local: Vector, inherited: Vector) -> None:
    """``size`` is that of the polynomial and of the error that is ``inherited`` from the sources."""
    y[LOW], y[HIGH], y[REMAINDER], y[SIZE], y[LOCAL] = low, high, inherited + local, size + local, local


@inlined
def set_constant(y: Vectors, constant: Vector) -> None:
    y[TERMS], y[END], y[AXES] = constant, filled(TERMS + 1), filled(0)


@inlined
def add_multiple(y: Vectors, factor: Vector, z: Vectors) -> None:
    if anywhere(factor != 0):
        had = end(y)
        for column in range(TERMS, end(z)):
            y[column] = (y[column] if column < had else filled(0)) + factor * z[column]
        y[END], y[AXES] = maximum(y[END], z[END]), maximum(y[AXES], z[AXES])


@inlined
def add_half_product(y: Vectors, factor: Vector, a: Vectors, b: Vectors, dim: int) -> None:
    """Of ``factor`` times the two linear parts, the terms ``aᵢ bⱼ`` with j < i, and half of those with j = i."""
    if anywhere(factor != 0):
        column, count = TERMS + 1 + dim, axes(a)
        stop = column + count * (count + 1) // 2
        for empty in range(end(y), stop):
            y[empty] = filled(0)
        y[END], y[AXES] = maximum(y[END], stop), maximum(y[AXES], count)
        for i in range(count):
            scaled = factor * a[TERMS + 1 + i]
            for j in range(min(i + 1, axes(b))):
                y[column + j] += (scaled if j < i else scaled / 2) * b[TERMS + 1 + j]
            column += i + 1


@compiled
def settle(y: Vectors, state: Vector, space: Space) -> None:
    """Completes a row. A value that is not known is taken for 0, so that it spoils no other."""
    y[STATE] = state = where((state == KNOWN) & ~(y[SIZE] + (y[HIGH] - y[LOW]) < CEILING), UNDEFINED, state)
    if anywhere(state != KNOWN):
        for column in range(end(y)):
            if not STATE <= column < TERMS:
                y[column] = where(state == KNOWN, y[column], 0)
    measure(y, space)


@inlined
def measure(z: Vectors, space: Space) -> None:
    """Finds a value's centre, linear part and rest, and narrows its range to that of their sum."""
    linear = mixed = squares = trace = filled(0)
    column = TERMS + 1 + space.dim
    for i in range(axes(z)):
        linear += absolute(z[TERMS + 1 + i])
        if column < end(z):
            for j in range(i):
                mixed += absolute(z[column + j])
            squares, trace, column = squares + absolute(z[column + i]), trace + z[column + i], column + i + 1
    z[SIZE] = absolute(z[TERMS]) + linear + mixed + squares + z[REMAINDER]
    centre = z[TERMS] + trace / 2  # tᵢ² is 1/2, to within 1/2
    rest = mixed + squares / 2 + z[REMAINDER] + space.rounding * z[SIZE]
    z[LOW], z[HIGH] = maximum(centre - rest - linear, z[LOW]), minimum(centre + rest + linear, z[HIGH])
    z[CENTRE], z[LINEAR], z[REST] = centre, linear, rest


@inlined
def add_scores(scores: Vectors, amount: Vector, z: Vectors) -> None:
    """Adds an amount to the inputs' branching scores, in proportion to how much each moves z."""
    share = amount / (z[LINEAR] + FLOOR)
    for i in range(axes(z)):
        scores[i] += share * absolute(z[TERMS + 1 + i])
