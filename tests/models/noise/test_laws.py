"""Each law against quadrature of its density, and the covariance factor against the matrix."""

from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest

from nnsbf.models import Discrete, InputError, Interval, Laplace, Noise, Normal, Triangular, TruncatedNormal, Uniform


def truncated(std, low, high):
    kept = mp.ncdf(-low / std) - mp.ncdf(-high / std)
    return TruncatedNormal(std, low, high), lambda w: mp.npdf(w, 0, std) / kept, [low, high]


DENSITIES = [
    (Normal(0.25, 1.5), lambda w: mp.npdf(w, 1.5, 0.25), [-mp.inf, 1, 1.5, 2, mp.inf]),
    (Laplace(0.5), lambda w: mp.exp(-2 * abs(w)), [-mp.inf, 0, mp.inf]),
    (Uniform(-1, 3), lambda _: mp.mpf(1) / 4, [-1, 3]),
    (Triangular(-1, 3), lambda w: (2 - abs(w - 1)) / 4, [-1, 1, 3]),
    truncated(0.5, -0.25, 2),
    truncated(0.5, 2, 3),
]
each_density = pytest.mark.parametrize(("law", "density", "knots"), DENSITIES, ids=[str(d[0]) for d in DENSITIES])


@each_density
def test_tail_and_excess_enclose_the_integrals_tightly(law, density, knots):
    low, high = law.reach(1e-6)
    points = np.r_[low - 1, low, np.random.default_rng(0).uniform(low, high, 4), high - 1e-3, high, high + 1]
    with mp.workdps(25):
        for z, *ends in zip(points, *law.tail(points), *law.excess(points), strict=True):
            rest = [max(z, knots[0]), *(knot for knot in knots[1:] if knot > z)]
            for power, lower, upper in ((0, *ends[:2]), (1, *ends[2:])):
                exact = mp.quad(lambda w, z=z, k=power: (w - z) ** k * density(w), rest) if rest[1:] else 0
                assert lower <= exact * (1 + 1e-15)
                assert exact * (1 - 1e-15) <= upper
                assert upper - lower <= (1e-4 * exact if exact else 0)


@pytest.mark.parametrize("z", [5.0, 12.0, 25.0, 36.0])
def test_the_normal_law_keeps_its_digits_far_out(z):
    with mp.workdps(60):
        for method, exact in ((Normal.tail, mp.ncdf(-z)), (Normal.excess, mp.npdf(z) - z * mp.ncdf(-z))):
            lower, upper = method(Normal(1), np.array(z))
            assert exact * (1 - 1e-7) <= float(lower) <= exact <= float(upper) <= exact * (1 + 1e-7)


@each_density
def test_moments_and_samples_follow_the_density(law, density, knots):
    for power, moment in enumerate(law.moments(4) or ()):
        assert float(moment) == pytest.approx(float(mp.quad(lambda w, k=power: w**k * density(w), knots)), abs=1e-9)
    samples = law.sample(np.random.default_rng(1), 40_000)
    shares = np.linspace(0.05, 0.95, 10)
    quantiles = np.quantile(samples, 1 - shares)
    assert law.tail(quantiles)[1] == pytest.approx(shares, abs=0.01)
    assert law.mirrored().tail(-quantiles)[1] == pytest.approx(1 - shares, abs=0.01)
    doubled = law.scaled(2).tail(law.centre + 2 * (quantiles - law.centre))[1]
    assert doubled == pytest.approx(law.tail(quantiles)[1])


def test_a_discrete_law_counts_its_atoms_on_the_upper_side_only():
    pairs = [(2, 0.125), (-1, 0.5), (7, 0.0), (0.5, 0.25), (2, 0.125)]
    law, points = Discrete(*zip(*pairs, strict=True)), np.array([-2, -1, 0, 0.5, 2, 3])
    for z, least, most, lower, upper in zip(points, *law.tail(points), *law.excess(points), strict=True):
        above, reached = sum(p for v, p in pairs if v > z), sum(p for v, p in pairs if v >= z)
        excess = sum(p * max(v - z, 0) for v, p in pairs)
        assert least <= above <= reached <= most
        assert lower <= excess <= upper
        assert (least, most, upper) == pytest.approx((above, reached, excess), rel=1e-12, abs=0)
    assert law.moments(2) == [1, Fraction(1, 8), Fraction(25, 16)]
    assert (law.sample(np.random.default_rng(0), 40_000) == 2).mean() == pytest.approx(0.25, abs=0.01)


def test_an_interval_holds_for_every_choice():
    law, points = Interval(-1, 2), np.linspace(-2, 3, 11)
    for choice in (-1, 0.3, 2):
        assert (law.tail(points)[0] <= (choice > points)).all()
        assert ((choice >= points) <= law.tail(points)[1]).all()
        excess = np.maximum(choice - points, 0)
        assert (law.excess(points)[0] <= excess).all()
        assert (excess <= law.excess(points)[1]).all()


@pytest.mark.parametrize("seed", range(12))
def test_the_factor_gives_the_covariance_at_any_rank_and_scale(seed):
    rng, rank = np.random.default_rng(seed), seed % 4 + 1
    root = rng.normal(size=(4, rank)) * 10.0 ** rng.integers(-4, 4, (4, 1))
    noise, sizes = Noise(covariance=root @ root.T), np.linalg.norm(root, axis=1)
    found = noise.matrix * [law.spread for law in noise.laws]
    assert len(noise.laws) == rank
    assert (np.abs(found @ found.T - root @ root.T) <= 1e-12 * np.outer(sizes, sizes)).all()
    assert np.corrcoef(noise.added(noise.draw(rng, 20_000)).T) == pytest.approx(
        root @ root.T / np.outer(sizes, sizes), abs=0.03
    )


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[0, 1e-9], [1e-9, 1]], [[1, 1, 1], [1, 1, 0], [1, 0, 1]]])
def test_an_indefinite_covariance_is_refused(matrix):
    with pytest.raises(InputError, match="not positive semidefinite"):
        Noise(covariance=matrix)
