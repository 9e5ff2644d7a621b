"""Each law's moments as fractions, from its parameters alone."""

from __future__ import annotations

import math
from fractions import Fraction

from nnsbf.models.noise.laws import Discrete, Laplace, Law, Normal, Triangular, Uniform

from ..failure import CheckFailed
from .algebra import Polynomial, combination, variable


def noisy_powers(law: Law, mean: float, scale: Fraction, degree: int) -> list[Polynomial]:
    """``E (t + scale · (mean + w))ᵏ`` for k up to the degree, in the first variable."""
    moments = _of_sum(_moments(law, degree), _constant(Fraction(mean), degree))
    return [
        combination((math.comb(k, j) * moments[j] * scale**j, variable(0, k - j)) for j in range(k + 1))
        for k in range(degree + 1)
    ]


def _moments(law: Law, degree: int) -> list[Fraction]:
    if isinstance(law, Discrete):
        values, weights = list(map(Fraction, law.values)), list(map(Fraction, law.probabilities))
        sums = [Fraction(sum(p * v**k for v, p in zip(values, weights, strict=True))) for k in range(degree + 1)]
        return [total / sums[0] for total in sums]
    if isinstance(law, Uniform):
        return _uniform(Fraction(law.low), Fraction(law.high), degree)
    if isinstance(law, Triangular):
        half = _uniform(Fraction(law.low) / 2, Fraction(law.high) / 2, degree)
        return _of_sum(half, half)
    if isinstance(law, Normal):  # Stein's identity
        moments = [Fraction(1), Fraction(law.mean)]
        for k in range(2, degree + 1):
            moments.append(moments[1] * moments[-1] + (k - 1) * Fraction(law.std) ** 2 * moments[-2])
        return moments[: degree + 1]
    if isinstance(law, Laplace):  # the difference of two exponential laws
        right, left = ([math.factorial(k) * Fraction(s * law.scale) ** k for k in range(degree + 1)] for s in (1, -1))
        return _of_sum(right, left)
    raise CheckFailed(f"a polynomial barrier proves nothing about the law {law}, which has no exact moments")


def _constant(value: Fraction, degree: int) -> list[Fraction]:
    return [value**k for k in range(degree + 1)]


def _uniform(low: Fraction, high: Fraction, degree: int) -> list[Fraction]:
    return [Fraction(sum(low**j * high ** (k - j) for j in range(k + 1))) / (k + 1) for k in range(degree + 1)]


def _of_sum(first: list[Fraction], second: list[Fraction]) -> list[Fraction]:
    """The moments of the sum of two independent random numbers, from theirs."""
    return [Fraction(sum(math.comb(k, j) * first[j] * second[k - j] for j in range(k + 1))) for k in range(len(first))]
