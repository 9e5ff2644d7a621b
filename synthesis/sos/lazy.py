"""Evidence for the conditions that stay outside the program, once the barrier is fixed.

Each gets the cheapest proof that works. Far from where it binds, its coefficients suffice. Nearer, a sum of squares
of low degree does, or one that leaves out the outputs whose bounds are narrow; verification charges for the rest.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints

from . import basis, interior, sampling
from .conditions import Family
from .program import Group, Program, Shape, Squares
from .verify import Candidate, shortfalls

_TERMS_TOGETHER = 1500


def find_evidence(
    candidate: Candidate, family: Family, level: float, tolerance: float, execution: Execution
) -> tuple[dict[tuple[int, ...], Squares], Floats]:
    """Gram factors, and the levels proved: at most ``level``, or else within ``tolerance`` of the least."""
    conditions, evidence, proved = candidate.conditions, {}, []
    for batch in conditions.batches(family):
        execution.report("sos: verifying cells", batch.start, len(family))
        part, full = family[batch], conditions.order(family)
        polynomials, error = candidate.polynomials(part)
        levels, names = shortfalls(part, polynomials, error, [None] * len(part)), part.names
        ranking = _ranking(polynomials, conditions.dim, family.variables, full)
        for variables, order in _ladder(conditions.dim, family.variables, full):
            rows = np.flatnonzero(levels > level)
            if not rows.size:
                break
            reduced = _Reduced(part[rows], polynomials[rows], np.sort(ranking[rows, :variables]), order)
            allowed = level - reduced.left_out - error[rows]
            last = (variables, order) == (family.variables, full)
            hopeful = np.flatnonzero(last | (reduced.sampled_level(conditions.dim) < allowed))
            together = min(64, max(1, _TERMS_TOGETHER // basis.count(variables, 2 * order)))
            for some in (hopeful[start : start + together] for start in range(0, hopeful.size, together)):
                found, tried = reduced.solve(some, allowed[some], tolerance, execution), rows[some]
                reached = shortfalls(part[tried], polynomials[tried], error[tried], found)
                for row, squares, value in zip(tried, found, reached, strict=True):
                    if value < levels[row]:
                        evidence[names[row]], levels[row] = squares, value
        proved.append(levels)
    execution.report("sos: verifying cells", len(family), len(family))
    return evidence, np.concatenate(proved)


def _ladder(dim: int, variables: int, full: int) -> Iterator[tuple[int, int]]:
    """Numbers of variables and orders, cheapest first. One that saves little over the last is not worth a try."""
    rungs = {(kept, order) for kept in range(dim, variables + 1) for order in (min(2, full), full)} | {(variables, 1)}
    most = basis.count(variables, 2 * full)
    sized = sorted((basis.count(kept, 2 * order), kept, order) for kept, order in rungs)
    return ((kept, order) for size, kept, order in sized if size == most or 30 < size < most / 2 or order == 1)


def _ranking(polynomials: Floats, dim: int, variables: int, order: int) -> Ints:
    """Each condition's variables: the states, then the outputs by the size of the terms that hold them."""
    sizes = np.abs(polynomials) @ (basis.exponents(variables, 2 * order) > 0)
    sizes[:, :dim] = np.inf
    return np.argsort(-sizes, axis=1, kind="stable")


class _Reduced:
    """Conditions cut down to the terms of some order in the variables ``kept[condition]``."""

    def __init__(self, family: Family, polynomials: Floats, kept: Ints, order: int) -> None:
        self._variables, self._kept, self._order = family.variables, kept, order
        rows = np.arange(len(family))[:, None]
        self._polynomials = polynomials[rows, self._positions(2 * order)]
        self.left_out = np.abs(polynomials).sum(axis=1) - np.abs(self._polynomials).sum(axis=1)
        weights = family.weights[rows[..., None], kept[..., None], self._positions(2)[:, None]]
        self._family = dataclasses.replace(family, variables=kept.shape[1], weights=weights, here=None, image=None)

    def _positions(self, degree: int, rows: Ints | slice = slice(None)) -> Ints:
        """``[condition, basis]``: where each reduced basis function stands in the full basis."""
        choices, choice = np.unique(self._kept[rows], axis=0, return_inverse=True)
        axes = np.eye(self._variables, dtype=np.int64)[choices]
        return basis.position(basis.exponents(choices.shape[1], degree) @ axes)[choice.ravel()]

    def sampled_level(self, dim: int) -> Floats:
        """For each condition, the level that sample points need. No proof can show less."""
        family, levels = self._family, []
        for row, polynomial in enumerate(self._polynomials):
            points = sampling.place(family[row : row + 1], sampling.spread(family.variables)[None], dim)
            levels.append(-(basis.values(points, 2 * self._order) @ polynomial).min())
        return np.array(levels)

    def solve(self, rows: Ints, allowed: Floats, tolerance: float, execution: Execution) -> list[Squares]:
        """Independent programs for the least levels, scaled to norm 1 and solved as one."""
        norms = np.abs(self._polynomials[rows]).sum(axis=1) + tolerance
        constant = self._polynomials[rows] / norms[:, None]
        linear = np.zeros((*constant.shape, rows.size))
        linear[:, 0] = np.eye(rows.size)
        program = Program(
            norms / norms.max(),
            [Group(Shape(self._family.variables, self._order), self._family.weights[rows], linear, constant)],
            np.empty((0, rows.size + 1)),
            error_cost=10.0 * constant.shape[1],
            gap=0.0,
            tolerance=tolerance / norms.max(),
            enough=lambda levels, charge: bool((norms * (levels + charge) < allowed).all()),
        )
        found = interior.solve(program, execution).squares[0]
        execution.check_time()
        places = zip(self._positions(self._order, rows), self._positions(self._order - 1, rows), strict=True)
        return [
            self._embedded(squares, np.sqrt(norm), kept, *pair)
            for squares, norm, kept, pair in zip(found, norms, self._kept[rows], places, strict=True)
        ]

    def _embedded(self, squares: Squares, scale: float, kept: Ints, main: Ints, inner: Ints) -> Squares:
        """The same sums of squares in the full basis. Positions rise, so the factors stay triangular."""
        sizes = [basis.count(self._variables, self._order - less) for less in (0, 1)]
        full = Squares(self._order, np.zeros((sizes[0], sizes[0])), np.zeros((self._variables, sizes[1], sizes[1])))
        full.main[np.ix_(main, main)] = scale * squares.main
        full.multipliers[np.ix_(kept, inner, inner)] = scale * squares.multipliers
        return full
