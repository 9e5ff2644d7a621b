"""Read a polynomial map out of a graph, in exact arithmetic."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from nnsbf.models.dynamics import Dynamics
from nnsbf.models.graph.graph import Affine, Graph, Unary

Exact = dict[tuple[int, ...], Fraction]
"""A polynomial: the coefficient for each tuple of exponents."""

MAX_DEGREE = 16
_MAX_COST = 2_000_000
_MAX_COEFFICIENTS = 5_000


def is_polynomial(dynamics: Dynamics) -> bool:
    """Whether every mode is a polynomial, of a degree at which a quartic barrier is practical."""
    degrees = [degree_of(mode.graph) for mode in dynamics.modes]
    return all(
        degree is not None and (degree == 1 or math.comb(dynamics.dim + 4 * degree, dynamics.dim) <= _MAX_COEFFICIENTS)
        for degree in degrees
    )


def degree_of(graph: Graph) -> int | None:
    """A bound on the degree, at least 1; None unless the graph is a polynomial that is small enough to expand."""
    if graph.cost > _MAX_COST or graph.has_jumps:
        return None
    degrees = np.ones(graph.starts[-1])
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        given = degrees[node.sources]
        if isinstance(node, Affine):
            result = ((node.weight != 0) * given).max(axis=1, initial=0)
        elif isinstance(node, Unary):
            if node.function != "power" or not np.isin(node.parameter, range(MAX_DEGREE + 1)).all():
                return None
            result = given * node.parameter
        else:
            result = given[: node.size] + given[node.size :]
        if result.max(initial=0) > MAX_DEGREE:
            return None
        degrees[start : start + node.size] = result
    return int(degrees[graph.outputs].max(initial=1))


def expand(graph: Graph, inputs: Sequence[Exact]) -> list[Exact]:
    """The outputs of a polynomial graph whose inputs are polynomials, all in the monomial basis."""
    one = {(0,) * graph.inputs: Fraction(1)}
    values = list(inputs)
    for node in graph.nodes:
        given = [values[source] for source in node.sources]
        if isinstance(node, Affine):
            for row in np.column_stack([node.weight, node.bias]).tolist():
                values.append(combine(zip(map(Fraction, row), [*given, one], strict=True)))
        elif isinstance(node, Unary):
            for base, exponent in zip(given, node.parameter, strict=True):
                values.append(one)
                for _ in range(int(exponent)):
                    values[-1] = _multiply(values[-1], base)
        else:
            values.extend(map(_multiply, given[: node.size], given[node.size :]))
    return [values[output] for output in graph.outputs]


def combine(terms: Iterable[tuple[Fraction, Exact]]) -> Exact:
    """``Σ factor · polynomial``."""
    total: Exact = defaultdict(Fraction)
    for factor, polynomial in terms:
        if factor:
            for exponents, value in polynomial.items():
                total[exponents] += factor * value
    return {exponents: value for exponents, value in total.items() if value}


def change_basis(polynomial: Exact, tables: Sequence[Sequence[Sequence[Fraction]]]) -> Exact:
    """Replace the k-th basis function of each axis by the combination ``tables[axis][k]`` of new ones."""
    for axis, table in enumerate(tables):
        polynomial = combine(
            (value, {(*old[:axis], k, *old[axis + 1 :]): share for k, share in enumerate(table[old[axis]]) if share})
            for old, value in polynomial.items()
        )
    return polynomial


def _multiply(first: Exact, second: Exact) -> Exact:
    return combine(
        (factor, {tuple(map(int.__add__, shift, exponents)): value for exponents, value in second.items()})
        for shift, factor in first.items()
    )
