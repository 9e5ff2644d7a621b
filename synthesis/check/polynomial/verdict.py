"""Checks a polynomial barrier in exact rational arithmetic, so the verdict is the same on every machine.

Each condition is ``p(t) ≥ bound`` wherever some weights h are nonnegative. The certificate gives sums of squares s,
so there ``p ≥ r = p − s₀ − Σ s_h h``. In the Chebyshev basis ``r ≥ r₀ − Σ_{α ≠ 0} |r_α|`` on ``[−1, 1]ⁿ``. Half-spaces
need `_covers`. The stored arrays are described in docs/sos.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.models.arrays import Arrays
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification

from ..failure import CheckFailed
from . import algebra
from .algebra import ONE, Polynomial, combination
from .conditions import FACE, FLOOR, INITIAL, STEP, Condition, conditions
from .moments import noisy_powers

_MAX_DEGREE = 60  # with the dynamics' degree, and with _MAX_ORDER, exponents stay within `algebra.BITS`
_MAX_ORDER = 1000


def check_polynomial(
    barrier: Arrays, spec: Specification, noise: Noise, dynamics: Dynamics | Inclusion
) -> tuple[float, float]:
    """The η and β that the barrier proves, rounded up. They are at most its stored ``levels``."""
    _require_format(barrier, spec, noise, dynamics)
    noise = noise.fitted(spec.dim)
    domain, degree, (eta, beta) = barrier["domain"], int(barrier["degree"]), barrier["levels"].tolist()
    ends = [(Fraction(low), Fraction(high)) for low, high in domain.T.tolist()]
    basis = (Polynomial({alpha: 1}) for alpha in algebra.monomials(spec.dim, degree))
    now = algebra.from_chebyshev(
        combination(zip(barrier["coefficients"].tolist(), basis, strict=True)), spec.dim, degree
    )
    later = now
    for axis, (low, high) in enumerate(ends):
        powers = noisy_powers(noise.laws[axis], float(noise.mean[axis]), 2 / (high - low), degree)
        later = later.replace_powers(axis, powers)

    def at(polynomial: Polynomial, points: Sequence[Polynomial]) -> Polynomial:
        scaled = zip(points, ends, strict=True)
        return polynomial.at([combination([(2 / (b - a), x), ((a + b) / (a - b), ONE)]) for x, (a, b) in scaled])

    evidence = _Evidence(barrier, spec.dim * (2 if isinstance(dynamics, Inclusion) else 1))
    worst = {INITIAL: Fraction(0), STEP: Fraction(0)}
    for condition in conditions(domain, spec, dynamics):
        kind, squares, value = condition.key[0], evidence.squares(condition), at(now, condition.state)
        if kind == FACE:
            if not _covers(barrier["margin"].tolist(), value - ONE - squares, spec.dim):
                raise CheckFailed(f"{condition.name} fails: its residual is larger than the margin")
            continue
        if kind == STEP:
            value -= at(later, condition.image)
        elif kind == INITIAL:
            value = combination([(-1, value)])
        residual = algebra.to_chebyshev(value - squares, condition.variables)
        shortfall = residual.norm - abs(residual.constant) - residual.constant
        allowed = Fraction({INITIAL: eta, STEP: beta, FLOOR: 0}.get(kind, -1))
        if shortfall > allowed:
            raise CheckFailed(f"{condition.name} fails by {float(min(shortfall - allowed, Fraction(1e300))):.3g}")
        if kind in worst:
            worst[kind] = max(worst[kind], shortfall)
    return _round_up(worst[INITIAL]), _round_up(worst[STEP])


def _covers(margin: list[float], residual: Polynomial, dim: int) -> bool:
    """Whether ``residual = Σ margin[|i|] T_i² + r`` is nonnegative for all real t.

    Split α into two halves a + b of degree at most ⌈|α| / 2⌉, and drop from both the axes with |t| ≤ 1. On the
    others ``|T_{a+b}| ≤ 2 |T_a T_b|``, with equality and no factor where a or b is 0. So |T_α| is at most 2 for each
    exponent above 1, times the largest T_i² with |i| ≤ ⌈|α| / 2⌉. Each margin must pay for all α that may need it.
    """
    order = len(margin) - 1
    for alpha in algebra.monomials(dim, order):
        term = algebra.from_chebyshev(Polynomial({alpha: 1}), dim, order)
        residual = combination([(1, residual), (-margin[sum(algebra.exponents(alpha))], term * term)])
    rest, needed = algebra.to_chebyshev(residual, dim), [0] * (order + 1)
    for alpha, value in rest.terms.items():
        powers = algebra.exponents(alpha)
        if value and sum(powers) > 2 * order:
            return False
        size = (abs(value) if alpha else max(-value, 0)) << sum(power > 1 for power in powers)
        for k in range(min((sum(powers) + 1) // 2, order) + 1):
            needed[k] += size
    return all(Fraction(need, rest.denominator) <= Fraction(given) for need, given in zip(needed, margin, strict=True))


class _Evidence:
    """The stored factors, by condition. Whatever they are, they give sums of squares."""

    def __init__(self, barrier: Arrays, step_variables: int) -> None:
        self._factors, start = barrier["factors"], 0
        self._places: dict[tuple[int, int, int], list[tuple[int, slice]]] = {}
        for kind, source, piece, order in barrier["conditions"].tolist():
            if not 0 <= order <= _MAX_ORDER:
                raise CheckFailed(f"the barrier's conditions hold the order {order}")
            variables = step_variables if kind == STEP else barrier["domain"].shape[1]
            orders = [order] + [order - 1] * (1 if kind == FACE else variables) if order else []
            places = self._places[kind, source, piece] = []
            for half_degree in orders:
                size = math.comb(math.comb(variables + half_degree, half_degree) + 1, 2)
                places.append((half_degree, slice(start, start + size)))
                start += size
        if start != self._factors.size:
            raise CheckFailed("the barrier's factors do not match its list of conditions")

    def squares(self, condition: Condition) -> Polynomial:
        """``s₀ + Σ s_h h``, which is nonnegative on the condition's set."""
        if condition.key not in self._places:
            raise CheckFailed(f"{condition.name} has no evidence")
        pairs = zip([ONE, *condition.weights], self._places[condition.key], strict=False)
        return combination(
            (1, weight * algebra.sum_of_squares(self._factors[place], condition.variables, order))
            for weight, (order, place) in pairs
        )


def _require_format(barrier: Arrays, spec: Specification, noise: Noise, dynamics: Dynamics | Inclusion) -> None:
    shapes = {"domain": (2, spec.dim), "degree": (), "levels": (2,), "coefficients": (-1,), "margin": (-1,)}
    for name, shape in (shapes | {"factors": (-1,), "conditions": (-1, 4)}).items():
        array, kinds = barrier.get(name), "iu" if name in ("degree", "conditions") else "f"
        if array is None or array.dtype.kind not in kinds or array.ndim != len(shape):
            raise CheckFailed(f"the barrier's array {name!r} is missing or malformed")
        if any(wanted not in (-1, size) for wanted, size in zip(shape, array.shape, strict=True)):
            raise CheckFailed(f"the barrier's array {name!r} has the wrong shape")
        if not np.isfinite(array).all():
            raise CheckFailed(f"the barrier's array {name!r} is not finite")
    degree, (low, high) = int(barrier["degree"]), barrier["domain"]
    sizes = barrier["coefficients"].size, barrier["margin"].size
    if not 0 <= degree <= _MAX_DEGREE or sizes != (math.comb(spec.dim + degree, degree), degree // 2 + 1):
        raise CheckFailed("the barrier's degree does not match its coefficients and margin")
    if not ((spec.safe.low <= low) & (low < high) & (high <= spec.safe.high)).all():
        raise CheckFailed("the barrier's domain is not a box inside the safe set")
    if dynamics.dim != spec.dim or noise.dim != spec.dim:
        raise CheckFailed("the dynamics or the noise do not match the safe set")


def _round_up(value: Fraction) -> float:
    nearest = float(value)
    return nearest if Fraction(nearest) >= value else math.nextafter(nearest, math.inf)
