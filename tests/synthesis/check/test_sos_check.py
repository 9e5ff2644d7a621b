"""The checker accepts a polynomial barrier only for the problem that it proves."""

import dataclasses
import math
from functools import cache

import numpy as np
import pytest
from systems import random_network

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.inclusion.propagation import compute_bounds
from nnsbf.bounds.partition.grids import Grid
from nnsbf.models.dynamics import Dynamics, Mode
from nnsbf.models.equations.plant import from_equations
from nnsbf.models.noise.noise import GaussianNoise
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.algorithms import SumOfSquares, synthesize_barrier
from nnsbf.synthesis.check.failure import CheckFailed
from nnsbf.synthesis.check.polynomial import algebra
from nnsbf.synthesis.check.polynomial.verdict import _covers, check_polynomial

STD = np.array([0.08, 0.05])
START, OBSTACLE = Box([-0.1, -0.1], [0.1, 0.1]), Box([0.6, 0.5], [0.8, 0.8])
SPEC = Specification(Box([-1, -1], [1, 1.2]), START, OBSTACLE, 3)


def polynomial(gain=0.5):
    return from_equations([f"{gain}*x + 0.3*x*y", "0.4*y - 0.3*x^2"], states=["x", "y"])


@cache
def solved(kind):
    dynamics = polynomial()
    if kind == "cells":
        dynamics = compute_bounds(random_network(0, gain=0.3), Grid.uniform(SPEC.safe, 5))
    result = synthesize_barrier(SumOfSquares(4), System(dynamics, GaussianNoise(STD)), SPEC)
    return result, dynamics


def check(kind, spec=SPEC, std=STD, dynamics=None, **changes):
    result, own = solved(kind)
    arrays = dict(result.barrier.to_arrays())
    arrays |= {name: change(arrays[name].copy()) for name, change in changes.items()}
    return check_polynomial(arrays, spec, GaussianNoise(std), dynamics or own)


def bump(index, amount):
    def change(array):
        array[index] += amount
        return array

    return change


both = pytest.mark.parametrize("kind", ["polynomial", "cells"])


@both
def test_checker_confirms_the_engine_closely(kind):
    (eta, beta), result = check(kind), solved(kind)[0]
    assert result.eta - 1e-9 < eta <= result.eta
    assert result.beta - 1e-9 < beta <= result.beta


@both
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"factors": bump(0, 1.0)}, "B ≥ 0 fails"),
        ({"factors": lambda factors: factors[:-1]}, "do not match"),
        ({"factors": bump(3, np.nan)}, "not finite"),
        ({"coefficients": bump(-1, -1e-6)}, "fails"),
        ({"coefficients": bump(0, -1e-6)}, "fails"),
        ({"coefficients": bump(0, 1e-6)}, "initial box 1 fails"),
        ({"margin": np.zeros_like}, "below the safe set on axis 1"),
        ({"margin": lambda margin: margin + 1e-3}, "below the safe set on axis 1"),
        ({"levels": bump(0, -1e-6)}, "initial box 1 fails"),
        ({"levels": bump(1, -1e-6)}, "expectation condition"),
        ({"domain": bump((1, 0), 0.1)}, "inside the safe set"),
        ({"degree": lambda degree: degree + 2}, "degree does not match"),
        ({"conditions": bump((0, 3), 10**12)}, "order"),
        ({"conditions": lambda table: table.astype(float)}, "malformed"),
        ({"std": None}, "expectation condition"),
    ],
)
def test_changed_numbers_are_rejected(kind, changes, message):
    with pytest.raises(CheckFailed, match=message):
        check(kind, **({"std": STD * 1.01} if "std" in changes else changes))


def test_each_conditions_factors_and_entry_are_needed():
    table, start = solved("polynomial")[0].barrier.evidence["conditions"], 0
    assert set(table[:, 0]) == {0, 1, 2, 4, 5}
    for row, (kind, _, _, order) in enumerate(table.tolist()):
        sides = [math.comb(order + 2, 2)] + [math.comb(order + 1, 2)] * (1 if kind == 1 else 2)
        own = slice(start, start := start + sum(side * (side + 1) // 2 for side in sides))
        with pytest.raises(CheckFailed, match="fails"):
            check("polynomial", factors=bump(own.stop - 1, 10.0))
        with pytest.raises(CheckFailed, match="has no evidence"):
            check(
                "polynomial",
                conditions=lambda table, row=row: np.delete(table, row, axis=0),
                factors=lambda factors, own=own: np.delete(factors, own),
            )


def test_changed_dynamics_are_rejected():
    with pytest.raises(CheckFailed, match="expectation condition on mode 1"):
        check("polynomial", dynamics=polynomial(0.501))
    with pytest.raises(CheckFailed, match="not a polynomial"):
        check("polynomial", dynamics=random_network(0))
    with pytest.raises(CheckFailed, match="no mode covers"):
        check("polynomial", dynamics=Dynamics((Mode(polynomial().modes[0].graph, Box([-1, -1], [0.9, 2])),)))
    inclusion = solved("cells")[1]
    for amount, message in ((1.0, "expectation condition on cell 13,"), (np.inf, "cell 13, which has no bounds")):
        with pytest.raises(CheckFailed, match=message):
            check("cells", dynamics=dataclasses.replace(inclusion, b=bump((12, 1, 0), amount)(inclusion.b.copy())))


def test_a_dropped_cell_is_rejected():
    inclusion = solved("cells")[1]
    partition = dataclasses.replace(inclusion.partition, regions=inclusion.partition.regions[:-1])
    with pytest.raises(CheckFailed, match="no cell covers"):
        check("cells", dynamics=Inclusion(partition, inclusion.A[:-1], inclusion.b[:-1]))


@both
@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (Specification(SPEC.safe, [START, Box([0.3, 0], [0.4, 0])], OBSTACLE), "initial box 2"),
        (Specification(SPEC.safe, Box([-0.2, -0.2], [0.2, 0.2]), OBSTACLE), "initial box 1"),
        (Specification(SPEC.safe, START, [OBSTACLE, Box([-0.3, 0], [-0.2, 0.1])]), "obstacle 2"),
        (Specification(SPEC.safe, START, Box([0.3, 0.3], [0.8, 0.8])), "obstacle 1"),
        (Specification(Box([-1, -1], [0.9, 1.2]), START, OBSTACLE), "inside the safe set"),
    ],
)
def test_a_harder_property_is_rejected(kind, spec, message):
    with pytest.raises(CheckFailed, match=message):
        check(kind, spec)


def test_a_residual_that_the_margin_covers_is_nonnegative_everywhere():
    """One term at a time, scaled until the test only just accepts it."""
    margin, reach = [1.0, 0.5, 0.01], np.r_[0, np.geomspace(0.1, 1e3, 60)]
    x, y = np.meshgrid(*[np.r_[-reach, reach]] * 2)
    terms = {alpha: algebra.from_chebyshev(algebra.Polynomial({alpha: 1}), 2, 6) for alpha in algebra.monomials(2, 5)}
    degrees = {alpha: sum(algebra.exponents(alpha)) for alpha in terms}
    base = algebra.combination((margin[degrees[a]], terms[a] * terms[a]) for a in algebra.monomials(2, 2))
    for alpha, term in terms.items():
        for sign in (-1, 1):
            trials = (algebra.combination([(1, base), (sign * 0.7**k, term)]) for k in range(-4, 20))
            accepted = next((trial for trial in trials if _covers(margin, trial, 2)), None)
            assert (accepted is None) == (degrees[alpha] > 4)
            if accepted is not None:
                powers = {(*algebra.exponents(monomial), 0, 0)[:2]: value for monomial, value in accepted.terms.items()}
                total = sum(value / accepted.denominator * x**i * y**j for (i, j), value in powers.items())
                assert total.min() >= -1e-12
