"""The engine's arithmetic and error bounds against exact rationals, and its boxes against samples."""

from fractions import Fraction

import numpy as np
import pytest

from nnsbf.models.dynamics import Dynamics
from nnsbf.models.noise.laws import Normal
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.check.polynomial import algebra as exact
from nnsbf.synthesis.check.polynomial.conditions import _pieces
from nnsbf.synthesis.sos import basis, verify
from nnsbf.synthesis.sos.program import Squares
from nnsbf.synthesis.sos.regions import Regions


def rational(coefficients, variables, degree):
    units = (exact.Polynomial({alpha: 1}) for alpha in exact.monomials(variables, degree))
    return exact.from_chebyshev(exact.combination(zip(coefficients.tolist(), units, strict=True)), variables, degree)


def errors(computed, truth, variables, degree):
    series = exact.to_chebyshev(truth, variables)
    wanted = (Fraction(series.terms.get(alpha, 0), series.denominator) for alpha in exact.monomials(variables, degree))
    return np.array([float(abs(Fraction(got) - want)) for got, want in zip(computed.tolist(), wanted, strict=True)])


@pytest.mark.parametrize(("variables", "first", "second"), [(1, 5, 3), (3, 2, 3), (8, 2, 2), (2, 0, 0)])
def test_products_match_pointwise_products(variables, first, second):
    rng = np.random.default_rng(0)
    p, q = (rng.normal(size=basis.count(variables, degree)) for degree in (first, second))
    points = rng.uniform(-1.5, 1.5, (50, variables))
    np.testing.assert_allclose(
        basis.values(points, first + second) @ (basis.product(variables, first, second) @ np.outer(p, q).ravel()),
        (basis.values(points, first) @ p) * (basis.values(points, second) @ q),
    )


def test_smoothing_matches_quadrature():
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    means = np.linspace(-1, 1, 9)[:, None]
    wanted = weights / weights.sum() @ basis.values((means + 0.1 * nodes)[..., None], 30)
    got = basis.values(means, 30) @ basis.smoothing(Normal(0.1).moments(30))
    np.testing.assert_allclose(got, wanted, atol=1e-8)


@pytest.mark.parametrize(("variables", "growth", "degree"), [(1, 1, 40), (2, 1, 16), (2, 3, 5)])
def test_composition_is_within_its_error_bound(variables, growth, degree):
    inner = np.random.default_rng(0).uniform(-1, 1, (1, variables, basis.count(variables, growth)))
    inner /= np.abs(inner).sum(axis=2, keepdims=True)
    columns, bounds = basis.compose(inner, variables, growth, degree)
    arguments = [rational(row, variables, growth) for row in inner[0]]
    for index in range(len(columns))[::-7]:
        truth = rational(np.eye(len(columns))[index], variables, degree).at(arguments)
        assert errors(columns[index, :, 0], truth, variables, degree * growth).sum() <= bounds[index, 0] < 1e-10


@pytest.mark.parametrize(("residual", "tightness"), [(verify._residual, 1e-9), (verify._fine_residual, 1e-14)])
def test_residual_is_within_its_error_bound(residual, tightness):
    rng, order = np.random.default_rng(0), 6
    main, multiplier = (np.tril(rng.normal(size=(basis.count(2, k),) * 2)) for k in (order, order - 1))
    squares, weights = Squares(order, main, multiplier[None]), np.array([[-1.0, 0, 1, 0, 0, 0]])
    target = verify._expand(2, weights, squares, squares)[0]
    parts = [
        exact.sum_of_squares(L[np.tril_indices(len(L))], 2, k) for L, k in ((main, order), (multiplier, order - 1))
    ]
    truth = rational(target, 2, 2 * order) - parts[0] - parts[1] * rational(weights[0], 2, 2)
    computed, bound = residual(target, 2, weights, squares)
    assert (errors(computed, truth, 2, 2 * order) <= bound).all()
    assert bound.max() < tightness


@pytest.mark.parametrize("seed", range(10))
def test_pieces_cover_the_safe_set_and_match_the_checkers(seed):
    rng, dim = np.random.default_rng(seed), 1 + seed % 3
    obstacles = np.sort(rng.integers(1, 9, (4, 2, dim)), axis=1) / 2  # some are flat, touch, or stick out
    spec = Specification(Box([0] * dim, [3] * dim), Box([0] * dim, [0] * dim), [Box(*box) for box in obstacles])
    regions = Regions.of(Dynamics.linear(np.eye(dim)), spec)
    points = rng.uniform(0, 3, (2000, dim))
    covered = sum(Box(*piece).contains(points) for piece in regions.steps.values())
    np.testing.assert_array_equal(covered, spec.is_safe(points))
    np.testing.assert_array_equal(list(regions.steps.values()), list(_pieces(regions.domain, obstacles)))
