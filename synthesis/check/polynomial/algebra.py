"""Polynomials with rational coefficients, for the checker. Nothing here rounds."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats

BITS = 12
"""The exponents of a monomial are packed into one integer, this many bits each, so that multiplying is adding."""
_MASK = (1 << BITS) - 1

Number = Fraction | float | int


@dataclass(frozen=True)
class Polynomial:
    """``Σ terms[monomial] · monomial / denominator``, in integers."""

    terms: dict[int, int]
    denominator: int = 1

    def __mul__(self, other: Polynomial) -> Polynomial:
        terms: dict[int, int] = defaultdict(int)
        for first, factor in self.terms.items():
            for second, value in other.terms.items():
                terms[first + second] += factor * value
        return Polynomial(terms, self.denominator * other.denominator)

    def __add__(self, other: Polynomial) -> Polynomial:
        return combination([(1, self), (1, other)])

    def __sub__(self, other: Polynomial) -> Polynomial:
        return combination([(1, self), (-1, other)])

    @property
    def degree(self) -> int:
        return max((sum(exponents(monomial)) for monomial in self.terms), default=0)

    @property
    def constant(self) -> Fraction:
        return Fraction(self.terms.get(0, 0), self.denominator)

    @property
    def norm(self) -> Fraction:
        """The sum of the coefficients' sizes."""
        return Fraction(sum(map(abs, self.terms.values())), self.denominator)

    def at(self, arguments: Sequence[Polynomial]) -> Polynomial:
        """Substitutes for all variables at once, by Horner's rule in one variable after another."""
        if not arguments:
            return self
        by_power: dict[int, dict[int, int]] = defaultdict(dict)
        for monomial, value in self.terms.items():
            by_power[monomial & _MASK][monomial >> BITS] = value
        result = Polynomial({})
        for power in range(max(by_power, default=0), -1, -1):
            result = result * arguments[0] + Polynomial(by_power[power]).at(arguments[1:])
        return Polynomial(result.terms, result.denominator * self.denominator)

    def replace_powers(self, axis: int, images: Sequence[Polynomial]) -> Polynomial:
        """The linear map that turns the k-th power of one variable into ``images[k]``, taken in that variable."""
        common, shift = math.lcm(*(image.denominator for image in images)), axis * BITS
        moves = [
            [((new - old) << shift, share * (common // image.denominator)) for new, share in image.terms.items()]
            for old, image in enumerate(images)
        ]
        terms: dict[int, int] = defaultdict(int)
        for monomial, value in self.terms.items():
            for move, share in moves[monomial >> shift & _MASK]:
                terms[monomial + move] += share * value
        return Polynomial(terms, self.denominator * common)


ONE = Polynomial({0: 1})


def variable(axis: int, power: int = 1) -> Polynomial:
    return Polynomial({power << axis * BITS: 1})


def combination(parts: Iterable[tuple[Number, Polynomial]]) -> Polynomial:
    """``Σ factor · polynomial``."""
    scaled = [(*factor.as_integer_ratio(), part) for factor, part in parts if factor]
    common = math.lcm(*(below * part.denominator for _, below, part in scaled))
    terms: dict[int, int] = defaultdict(int)
    for above, below, part in scaled:
        factor = above * (common // (below * part.denominator))
        for monomial, value in part.terms.items():
            terms[monomial] += factor * value
    return Polynomial({monomial: value for monomial, value in terms.items() if value}, common)


def exponents(monomial: int) -> list[int]:
    return [monomial >> shift & _MASK for shift in range(0, monomial.bit_length(), BITS)]


@cache
def monomials(variables: int, degree: int) -> list[int]:
    """In the certificate's order: by degree, then by falling exponents."""
    picks = (pick for k in range(degree + 1) for pick in combinations_with_replacement(range(variables), k))
    return [sum(1 << axis * BITS for axis in pick) for pick in picks]


@cache
def _chebyshev(degree: int) -> list[Polynomial]:
    """``T_0 … T_degree`` in powers of the first variable."""
    table = [ONE, variable(0)]
    while len(table) <= degree:
        table.append(combination([(2, variable(0) * table[-1]), (-1, table[-2])]))
    return table


@cache
def _powers(degree: int) -> list[Polynomial]:
    """The inverse table: ``cosᵏ θ = 2⁻ᵏ Σ_j C(k, j) cos (k − 2j) θ``."""
    return [
        combination((Fraction(math.comb(k, j), 2**k), variable(0, abs(k - 2 * j))) for j in range(k + 1))
        for k in range(degree + 1)
    ]


def from_chebyshev(series: Polynomial, variables: int, degree: int) -> Polynomial:
    """Reads each monomial ``t^α`` of the series as ``T_α(t)``."""
    for axis in range(variables):
        series = series.replace_powers(axis, _chebyshev(degree))
    return series


def to_chebyshev(polynomial: Polynomial, variables: int) -> Polynomial:
    """The inverse of `from_chebyshev`."""
    table = _powers(polynomial.degree)
    for axis in range(variables):
        polynomial = polynomial.replace_powers(axis, table)
    return polynomial


def sum_of_squares(triangle: Floats, variables: int, order: int) -> Polynomial:
    """``‖Lᵀ v‖²``, for the Chebyshev basis v up to an order and the rows of a lower triangular L."""
    basis = monomials(variables, order)
    ratios = [value.as_integer_ratio() for value in triangle.tolist()]
    common = max(below for _, below in ratios)  # all are powers of 2
    lower = np.zeros((len(basis), len(basis)), dtype=object)
    lower[np.tril_indices(len(basis))] = [above * (common // below) for above, below in ratios]
    roots = np.array([shares @ lower[rows] for rows, shares in _expansion(variables, order)])
    terms: dict[int, int] = defaultdict(int)
    for i, first in enumerate(basis):
        for second, value in zip(basis, (roots[: i + 1] @ roots[i]).tolist(), strict=False):
            terms[first + second] += value if first == second else 2 * value
    return Polynomial(terms, common**2)


@cache
def _expansion(variables: int, order: int) -> list[tuple[list[int], Any]]:
    """For each monomial, the basis functions that hold it, and its integer coefficient in each."""
    basis = monomials(variables, order)
    found: dict[int, dict[int, int]] = defaultdict(dict)
    for row, alpha in enumerate(basis):
        for monomial, share in from_chebyshev(Polynomial({alpha: 1}), variables, order).terms.items():
            found[monomial][row] = share
    return [(list(found[monomial]), np.array(list(found[monomial].values()), dtype=object)) for monomial in basis]
