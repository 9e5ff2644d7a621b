"""What a barrier and its Gram factors prove, whoever found them. Every result allows for rounding.

For a condition ``p + level ≥ 0`` the residual is ``r = p − vᵀ L₀ L₀ᵀ v − Σ_h weight_h · uᵀ L_h L_hᵀ u``, and ``p ≥ r``
on the condition's set. On a bounded set ``r ≥ r₀ − Σ_{α ≠ 0} |r_α|``. On a half-space, ``L₀ L₀ᵀ`` gets
``margin[|i|]`` added on its diagonal, and that covers the residual because for all real t

    |T_α(t)| ≤ 2^{number of α_j ≥ 2} · max { T_i(t)² : |i| ≤ ⌈|α| / 2⌉ }.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nnsbf.models.arrays import EPS, TINY, Floats

from . import basis
from .conditions import Conditions, Family, Kind
from .program import Squares

Evidence = Mapping[tuple[int, ...], Squares]
"""By ``(kind, source, piece)``. A bounded condition without an entry rests on its coefficients alone."""

_ATTEMPTS = 8


@dataclass(frozen=True, eq=False)
class Candidate:
    """A polynomial, and the margins that were added to it for the half-spaces."""

    conditions: Conditions
    coefficients: Floats
    margin: Floats

    @classmethod
    def of(cls, conditions: Conditions, coefficients: Floats) -> Candidate:
        return cls(conditions, coefficients, np.zeros(conditions.degree // 2 + 1))

    def polynomials(self, family: Family) -> tuple[Floats, Floats]:
        """``p[condition, basis]``, and a bound on the norm of each one's error."""
        conditions, given = self.conditions, self.coefficients
        total = np.zeros((len(family), basis.count(family.variables, 2 * conditions.order(family))))
        error = np.zeros(len(family))
        terms = []
        if family.here is None:
            total[:, : given.size] = family.sign * given
        else:
            terms.append((family.sign * given, np.zeros_like(given), family.here, 1))
        if family.image is not None:
            size = (np.abs(conditions.smoothing) + TINY) @ np.abs(given)
            doubt = (given.size + 2 * conditions.dim) * EPS * size
            terms.append((-conditions.smoothing @ given, doubt, family.image, family.growth))
        for outer, doubt, inner, growth in terms:
            columns, errors = basis.compose(inner, family.variables, growth, conditions.degree)
            total[:, : columns.shape[1]] += np.tensordot(outer, columns, 1).T
            error += (np.abs(outer) + doubt) @ errors
            error += (doubt + given.size * EPS * np.abs(outer)) @ np.abs(columns).sum(axis=1)
            error += EPS * np.abs(total).sum(axis=1)
        return total, error

    def shortfalls(self, family: Family, evidence: Evidence) -> Floats:
        """For each bounded condition, a level at which it holds."""
        parts = []
        for batch in self.conditions.batches(family):
            part = family[batch]
            parts.append(shortfalls(part, *self.polynomials(part), [evidence.get(name) for name in part.names]))
        return np.concatenate(parts)

    def with_margin(self, evidence: Evidence) -> Candidate | None:
        """Raised until it is at least 1 on every face's half-space; None if the evidence is not finite."""
        candidate = self
        for _ in range(_ATTEMPTS):
            needed = candidate._needed_margin(evidence)
            if (needed <= candidate.margin).all():
                return candidate
            margin = np.maximum(candidate.margin, 1.1 * needed)
            lift = basis.sum_of_squares(self.conditions.dim, margin - candidate.margin)
            candidate = Candidate(self.conditions, candidate.coefficients + lift, margin)
        return None

    def _needed_margin(self, evidence: Evidence) -> Floats:
        alphas = basis.exponents(self.conditions.dim, self.conditions.degree)
        factors, halves = 2.0 ** (alphas >= 2).sum(axis=1), (alphas.sum(axis=1) + 1) // 2
        dim, order, needed = self.conditions.dim, len(self.margin) - 1, np.zeros_like(self.margin)
        taken = basis.sum_of_squares(dim, self.margin) + np.eye(1, len(alphas))[0]
        target = self.coefficients - taken
        doubt = basis.roundoff(basis.product(dim, order, order)) * taken + EPS * np.abs(target)
        for family in (family for family in self.conditions.families if family.kind is Kind.FACE):
            for name, weights in zip(family.names, family.weights, strict=True):
                residual, error = _fine_residual(target, dim, weights, evidence[name])
                sizes = np.r_[np.maximum(-residual[0], 0), np.abs(residual[1:])] + error + doubt
                tails = np.cumsum(np.bincount(halves, factors * sizes)[::-1])[::-1]
                needed = np.maximum(needed, tails * (1 + (len(alphas) + 4) * EPS))
        return needed


@dataclass(frozen=True, eq=False)
class Proof:
    candidate: Candidate
    evidence: Evidence
    eta: float
    beta: float

    @property
    def risk(self) -> float:
        return self.eta + self.candidate.conditions.horizon * self.beta


def prove(start: Candidate, evidence: Evidence) -> Proof | None:
    """Raise the polynomial until it is a barrier, and find its η and β. None if something is not finite."""
    families = start.conditions.families
    fixed = [family for family in families if family.kind in (Kind.FLOOR, Kind.OBSTACLE, Kind.UNBOUNDED)]
    candidate = start.with_margin(evidence)
    for attempt in range(_ATTEMPTS):
        if candidate is None:
            break
        deficit = np.max([candidate.shortfalls(family, evidence).max() - family.level[2] for family in fixed])
        if deficit <= 0:
            eta, beta = (_level(candidate, kind, evidence) for kind in (Kind.INITIAL, Kind.STEP))
            return Proof(candidate, evidence, eta, beta) if np.isfinite(eta + beta) else None
        raised = candidate.coefficients.copy()
        raised[0] += 1.01 * deficit + 4.0**attempt * EPS * (1 + abs(raised[0]))
        candidate = dataclasses.replace(candidate, coefficients=raised).with_margin(evidence)
    return None


def _level(candidate: Candidate, kind: Kind, evidence: Evidence) -> float:
    families = (family for family in candidate.conditions.families if family.kind is kind)
    return float(np.max([0.0, *(candidate.shortfalls(family, evidence).max() for family in families)]))


def shortfalls(family: Family, polynomials: Floats, error: Floats, evidence: Sequence[Squares | None]) -> Floats:
    """Upper bounds on ``−min p``, from the output of `Candidate.polynomials`."""
    residuals, error = polynomials.copy(), error.copy()
    for row, squares in enumerate(evidence):
        if squares is not None:
            residuals[row], made = _residual(polynomials[row], family.variables, family.weights[row], squares)
            error[row] += made.sum()
    sizes = np.abs(residuals)
    error += (sizes.shape[1] + 4) * EPS * (sizes.sum(axis=1) + error) + TINY
    return np.asarray(sizes[:, 1:].sum(axis=1) - residuals[:, 0] + error)


def _residual(target: Floats, variables: int, weights: Floats, squares: Squares) -> tuple[Floats, Floats]:
    """r, and a bound on the error in each coefficient."""
    total, error = (
        np.pad(part, (0, target.size - part.size)) for part in _expand(variables, weights, squares, squares)
    )
    return target - total, error + EPS * np.abs(target - total)


def _fine_residual(target: Floats, variables: int, weights: Floats, squares: Squares) -> tuple[Floats, Floats]:
    """`_residual` for a face, with a far smaller error, which matters because margins are dear at a high degree.

    Each factor is split into a multiple of ``2^step`` and a small rest. The face's weight has coefficients ±1, so
    every partial sum in the first part's square is a multiple of ``2^(2 step − halvings)``, and below 2⁵³ times
    that: it is exact.
    """
    sizes = squares.map(np.abs)
    halvings = min(variables, squares.order) + 1
    step = (int(np.frexp(_expand(variables, np.abs(weights), sizes, sizes)[0].max())[1]) + halvings - 50) // 2
    coarse = squares.map(lambda factor: np.ldexp(np.trunc(np.ldexp(factor, -step)), step))
    rest = Squares(squares.order, squares.main - coarse.main, squares.multipliers - coarse.multipliers)
    residual = target - _expand(variables, weights, coarse, coarse)[0]
    error = EPS * np.abs(residual)
    for total, made in (_expand(variables, weights, coarse, rest), _expand(variables, weights, rest, squares)):
        residual = residual - total
        error += made + EPS * np.abs(residual)
    return residual, error


def _expand(variables: int, weights: Floats, left: Squares, right: Squares) -> tuple[Floats, Floats]:
    """The polynomial with Gram matrices ``left rightᵀ``, and a bound on the error in each coefficient."""
    order = left.order
    tables = [basis.product(variables, *pair) for pair in ((order, order), (order - 1, order - 1), (2, 2 * order - 2))]

    def total(weights: Floats, left: Squares, right: Squares) -> Floats:
        multipliers = tables[1] @ (left.multipliers @ right.multipliers.mT).reshape(len(weights), -1).T
        return np.asarray(
            tables[0] @ (left.main @ right.main.T).ravel() + tables[2] @ (multipliers @ weights).T.ravel()
        )

    roundoff = sum(map(basis.roundoff, tables)) + (len(left.main) + len(weights)) * EPS
    return total(weights, left, right), roundoff * total(np.abs(weights), left.map(np.abs), right.map(np.abs)) + TINY
