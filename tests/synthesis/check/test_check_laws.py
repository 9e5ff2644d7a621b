"""The checker's enclosures of each law, against closed forms in 400 digits."""

import mpmath
import numpy as np
import pytest
from mpmath import mpf

from nnsbf.models.noise.laws import Discrete, Interval, Laplace, Normal, Triangular, TruncatedNormal, Uniform
from nnsbf.synthesis.check import laws

LAWS = [
    Normal(0.3, -0.7),
    Laplace(0.2),
    Uniform(-0.1, 0.7),
    Triangular(0.3, 1.1),
    TruncatedNormal(0.3, -0.2, 1.9),
    TruncatedNormal(0.1, -0.7, -0.5),
    TruncatedNormal(1.0, 0.5, 0.5000001),
    Discrete((0.5, -0.25, 0.5, 9.0, 0.1), (0.1, 0.6, 0.2, 0.0, 0.1)),
    Discrete((0.0,), (1.0,)),
]


def right_side(law, z):
    """P(w > z), P(w ≥ z) and E[max(w − z, 0)]."""
    if isinstance(law, Discrete):
        total = sum(map(mpf, law.probabilities))
        atoms = [(mpf(v), mpf(p) / total) for v, p in zip(law.values, law.probabilities, strict=True)]
        above, onward = (sum(p for v, p in atoms if v > z or (closed and v == z)) for closed in (False, True))
        return above, onward, sum(p * max(v - z, 0) for v, p in atoms)
    if isinstance(law, Normal):
        t = (z - law.mean) / law.std
        mass, mean = mpmath.ncdf(-t), law.std * (mpmath.npdf(t) - t * mpmath.ncdf(-t))
    elif isinstance(law, Laplace):
        half = mpmath.exp(-abs(z) / law.scale) / 2
        mass, mean = half if z > 0 else 1 - half, half * law.scale + max(-z, 0)
    elif isinstance(law, TruncatedNormal):
        a, b, t = (mpf(x) / law.std for x in (law.low, law.high, min(max(z, law.low), law.high)))
        kept = mpmath.ncdf(b) - mpmath.ncdf(a)
        mass = (mpmath.ncdf(b) - mpmath.ncdf(t)) / kept
        mean = law.std * (mpmath.npdf(t) - mpmath.npdf(b)) / kept - z * mass
    else:
        a, b = mpf(law.low), mpf(law.high)
        ramps = [(b, 1), (a, -1)] if isinstance(law, Uniform) else [(b, 4), ((a + b) / 2, -8), (a, 4)]
        power = len(ramps) - 1
        mass, mean = (
            sum(c * max(knot - z, 0) ** k for knot, c in ramps) / mpmath.factorial(k) / (b - a) ** power
            for k in (power, power + 1)
        )
    return mass, mass, mean


@pytest.mark.parametrize("law", LAWS, ids=str)
@pytest.mark.parametrize("sign", [1, -1])
def test_enclosures_hold_the_exact_values_with_relative_accuracy(law, sign):
    low, high = law.reach(1e-200)
    ends = np.array([low, high, *getattr(law, "values", ())])
    inner = np.random.default_rng(0).uniform(low, high, 12)
    points = np.r_[inner, ends, np.nextafter(ends, np.inf), np.nextafter(ends, -np.inf), ends - 1, ends + 1]
    tail, mean = (laws.tail, laws.excess) if sign > 0 else (laws.lower_tail, laws.shortfall)
    with mpmath.workdps(400):
        for z, *found in zip(points.tolist(), *tail(law, points), *mean(law, points), strict=True):
            exact = right_side(law if sign > 0 else law.mirrored(), mpf(sign * z))
            above, onward, partial = (mpmath.chop(value, mpf(10) ** -350) for value in exact)
            slack = 1 + mpf(10) ** -300
            assert above * (1 - 1e-5) - 1e-290 <= found[0] <= above * slack
            assert onward / slack <= found[1] <= onward * (1 + 1e-5) + (1e-290 if onward else 0)
            assert partial * (1 - 1e-4) - 1e-290 <= found[2] <= partial * slack
            assert partial / slack <= found[3] <= partial * (1 + 1e-4) + (1e-290 if partial else 0)


@pytest.mark.parametrize("law", [*LAWS, Interval(-1, 2)], ids=str)
def test_infinite_and_undefined_points(law):
    points = [-np.inf, np.inf, np.nan]
    np.testing.assert_array_equal(laws.tail(law, points), [[1, 0, np.nan]] * 2)
    np.testing.assert_array_equal(laws.lower_tail(law, points), [[0, 1, np.nan]] * 2)
    np.testing.assert_array_equal(laws.excess(law, points), [[np.inf, 0, np.nan]] * 2)
    assert laws.support(law) == law.support


def test_an_interval_is_enclosed_for_every_choice():
    law, points = Interval(-1, 2), [-2, -1, 0, 2, 3]
    np.testing.assert_array_equal(laws.tail(law, points), [[1, 0, 0, 0, 0], [1, 1, 1, 1, 0]])
    np.testing.assert_array_equal(laws.lower_tail(law, points), [[0, 0, 0, 0, 1], [0, 1, 1, 1, 1]])
    np.testing.assert_allclose(laws.excess(law, points), [[1, 0, 0, 0, 0], [4, 3, 2, 0, 0]])
