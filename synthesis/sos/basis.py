"""The Chebyshev basis ``T_α(t) = Π T_{α_i}(t_i)``, ordered by total degree and then by falling exponents.

A polynomial is the array of its coefficients, so one of lower degree is a prefix. Its norm is the sum of their
sizes: that bounds it on ``[−1, 1]ⁿ``, and the norm of a product is at most the product of the norms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, lru_cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from nnsbf.models.arrays import EPS, TINY, Floats, Ints


def count(variables: int, degree: int) -> int:
    """The number of basis functions up to a degree."""
    return math.comb(variables + degree, variables) if degree >= 0 else 0


@cache
def exponents(variables: int, degree: int) -> Ints:
    """``[basis, variable]``."""
    picks = (pick for k in range(degree + 1) for pick in combinations_with_replacement(range(variables), k))
    table = np.array([[pick.count(axis) for axis in range(variables)] for pick in picks], dtype=np.int64)
    table.flags.writeable = False
    return table.reshape(-1, variables)


def position(alphas: Ints) -> Ints:
    """The inverse of `exponents`: ``[..., variable] → [...]``."""
    tails = np.cumsum(alphas[..., ::-1], axis=-1)
    degrees = range(int(tails.max(initial=0)) + 1)
    before = np.array([[count(axis + 1, k - 1) for k in degrees] for axis in range(alphas.shape[-1])])
    return np.asarray(before[np.arange(alphas.shape[-1]), tails].sum(axis=-1))


def values(points: Floats, degree: int) -> Floats:
    """``[..., variable] → [..., basis]``."""
    flat = points.reshape(-1, points.shape[-1])
    alphas = exponents(flat.shape[1], degree)
    result = np.ones((len(alphas), len(flat)))
    for axis, column in enumerate(flat.T):
        result *= chebyshev.chebvander(column, degree).T[alphas[:, axis]]
    return result.T.reshape(*points.shape[:-1], len(alphas))


def monomials(degree: int) -> list[list[Fraction]]:
    """Row k holds the coefficients of ``t^k``."""
    return [
        [Fraction(0 if (k - j) % 2 else math.comb(k, (k - j) // 2) * (2 if j else 1), 2**k) for j in range(k + 1)]
        for k in range(degree + 1)
    ]


def powers(degree: int, scale: Fraction = Fraction(1), shift: Fraction = Fraction(0)) -> Any:
    """Row k holds the coefficients of ``T_k(scale · x + shift)`` for ``1, x, x², …``, as fractions."""
    table = np.full((degree + 1, degree + 1), Fraction(0))
    table[0, 0] = Fraction(1)
    for k in range(1, degree + 1):
        times = scale * np.roll(table[k - 1], 1) + shift * table[k - 1]
        table[k] = times if k == 1 else 2 * times - table[k - 2]
    return table


def smoothing(moments: Sequence[Fraction]) -> Floats:
    """Column k holds the coefficients of ``t ↦ E[T_k(t + w)]``, each rounded once.

    By Taylor's formula that is ``Σ E[w^j] T_k⁽ʲ⁾(t) / j!``, and the derivatives have integer coefficients.
    """
    size = len(moments)
    slope = np.array([[k * (2 if j else 1) * ((k - j) % 2) * (j < k) for k in range(size)] for j in range(size)])
    scale = math.lcm(*(moment.denominator for moment in moments)) * math.factorial(size)
    derivative, total = np.eye(size, dtype=np.int64).astype(object), np.zeros((size, size), dtype=object)
    for j, moment in enumerate(moments):
        total += derivative * int(moment * scale / math.factorial(j))
        derivative = slope.astype(object) @ derivative
    return rounded([[Fraction(entry, scale) for entry in row] for row in total])


def rounded(numbers: Any) -> Floats:
    """The nearest floats to an array of fractions; infinite where they overflow."""

    def nearest(number: Fraction) -> float:
        try:
            return float(number)
        except OverflowError:
            return math.inf if number > 0 else -math.inf

    return np.asarray(np.frompyfunc(nearest, 1, 1)(np.array(numbers, dtype=object)), dtype=np.float64)


@lru_cache(maxsize=256)
def product(variables: int, first: int, second: int) -> Any:
    """The sparse map from the flattened outer product of two polynomials of these degrees to their product.

    Its entries are exact, positive, and sum to 1 in each column: ``T_a T_b = (T_{a+b} + T_{|a−b|}) / 2``.
    """
    from scipy.sparse import csr_array

    left, right = exponents(variables, first), exponents(variables, second)
    pairs = np.arange(len(left) * len(right))
    alphas, shares = (left[:, None] + right).reshape(-1, variables), np.ones(pairs.size)
    for axis in range(variables):
        common = np.minimum(left[pairs // len(right), axis], right[pairs % len(right), axis])
        split = np.flatnonzero(common)
        lower = alphas[split]
        lower[:, axis] -= 2 * common[split]
        shares[split] /= 2
        alphas, pairs, shares = np.vstack([alphas, lower]), np.r_[pairs, pairs[split]], np.r_[shares, shares[split]]
    shape = count(variables, first + second), len(left) * len(right)
    return csr_array((shares, (position(alphas), pairs)), shape=shape)


def sum_of_squares(variables: int, shares: Floats) -> Floats:
    """``Σ_α shares[|α|] · T_α²``."""
    order = len(shares) - 1
    return np.asarray(
        product(variables, order, order) @ np.diag(shares[exponents(variables, order).sum(axis=1)]).ravel()
    )


def roundoff(table: Any) -> float:
    """The relative error of a `product`, allowing for a few more roundings around it."""
    return float(np.diff(table.indptr).max() + 4) * EPS


def compose(inner: Floats, variables: int, inner_degree: int, degree: int) -> tuple[Floats, Floats]:
    """``T_α(g(t))`` for each α up to a degree, as ``[α, basis, map]``, and a bound ``[α, map]`` on each error's norm.

    ``inner[map, output, basis]`` holds the coefficients of g, each rounded once. Along an axis the polynomials obey
    ``p_k = 2 g p_{k−1} − p_{k−2}``. So an error in ``p_0`` reaches ``p_k`` times ``T_k(g)``, and one made in step j
    times ``U_{k−j}(g)``, where ``U_k = 2 T_k + U_{k−2}``. Adding sizes step by step would lose 2.4 times in each.
    """
    maps, outputs = inner.shape[:2]
    alphas = exponents(outputs, degree)
    columns = np.zeros((len(alphas), count(variables, degree * inner_degree), maps))
    norms, made, errors = np.zeros((3, len(alphas), maps))
    first_kind, second_kind = np.ones((2, outputs, degree + 1, maps))
    columns[0, 0] = norms[0] = 1.0
    factors, sizes = np.ascontiguousarray(inner.transpose(1, 2, 0)), np.abs(inner).sum(axis=2).T
    for index, (axis, chain) in enumerate(_chains(outputs, degree), 1):
        k, known = len(chain) - 1, (int(alphas[index].sum()) - 1) * inner_degree
        table = product(variables, inner_degree, known)
        outer = factors[axis][:, None] * columns[chain[-2], : count(variables, known)]
        column, size = table @ outer.reshape(-1, maps), sizes[axis] * norms[chain[-2]]
        if k > 1:
            column, size = 2 * column - columns[chain[-3], : len(column)], 2 * size + norms[chain[-3]]
        columns[index, : len(column)], norms[index] = column, np.abs(column).sum(axis=0)
        made[index] = roundoff(table) * size + TINY
        errors[index] = (made[chain[:0:-1]] * second_kind[axis, :k]).sum(axis=0)
        if chain[0]:
            errors[index] += errors[chain[0]] * first_kind[axis, k]
        else:
            first_kind[axis, k] = norms[index] + errors[index]
            second_kind[axis, k] = 2 * first_kind[axis, k] + (second_kind[axis, k - 2] if k > 1 else 0)
    return columns, errors


@cache
def _chains(variables: int, degree: int) -> list[tuple[int, Ints]]:
    """For each α but 0: its last axis in use, and the positions met as that exponent climbs from 0 to α's."""
    alphas = exponents(variables, degree)
    where = {tuple(alpha): index for index, alpha in enumerate(alphas.tolist())}
    chains = []
    for alpha in alphas[1:].tolist():
        axis = max(i for i, k in enumerate(alpha) if k)
        chains.append((axis, np.array([where[*alpha[:axis], k, *alpha[axis + 1 :]] for k in range(alpha[axis] + 1)])))
    return chains
