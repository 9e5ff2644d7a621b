"""Polynomials of degree two in t ∈ [−1, 1]ᵈ, for many values and regions at once.

The first axis of an array of coefficients is the term: 1, then each tᵢ, then, if it has any, each tᵢ tⱼ with j ≤ i.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from nnsbf.models.arrays import Floats, Ints

Axes = tuple[int, ...]
"""The inputs that a polynomial depends on, in rising order."""


def count_terms(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


@cache
def places(axes: Axes, among: Axes) -> Ints:
    """Where the terms of a polynomial in ``axes`` stand in one of more variables."""
    own = [among.index(axis) for axis in axes]
    products = [1 + len(among) + i * (i + 1) // 2 + j for i in own for j in own if j <= i]
    return np.array([0, *(1 + i for i in own), *products])


def split(coefficients: Floats, dim: int) -> tuple[Floats, Floats, Floats]:
    """A centre, a bound on the linear part, and a bound on what the polynomial has beyond those two."""
    centre, linear, rest = coefficients[0].copy(), np.zeros(coefficients.shape[1:]), np.zeros(coefficients.shape[1:])
    for term in range(1, dim + 1):
        linear += np.abs(coefficients[term])
    squares = {dim + (i + 1) * (i + 2) // 2 for i in range(dim)}
    for term in range(dim + 1, len(coefficients)):
        part = coefficients[term]
        if term in squares:  # t² is 1/2, to within 1/2
            part = part / 2
            centre += part
        rest += np.abs(part)
    return centre, linear, rest


def add_product(coefficients: Floats, factor: Floats, left: Floats, right: Floats) -> None:
    """Add ``factor`` times the product of two linear parts ``[axis, ...]``."""
    term, scaled = len(left) + 1, factor * left
    for i in range(len(left)):
        for j in range(i):
            coefficients[term + j] += scaled[i] * right[j] + scaled[j] * right[i]
        coefficients[term + i] += scaled[i] * right[i]
        term += i + 1
