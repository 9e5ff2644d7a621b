"""Interval ranges and bounds on derivatives, against samples and mpmath."""

import mpmath
import numpy as np
import pytest

from nnsbf.models.graph.functions import FUNCTIONS
from nnsbf.models.graph.graph import Unary
from nnsbf.models.graph.intervals import ORDER, derivative_bounds, node_range


def sigmoid(x):
    return 1 / (1 + mpmath.exp(-x))


EXACT = {
    **{name: lambda x, _, name=name: getattr(mpmath, name)(x) for name in ("sin", "cos", "tan", "atan", "exp", "log")},
    "tanh": lambda x, _: mpmath.tanh(x),
    "erf": lambda x, _: mpmath.erf(x),
    "sigmoid": lambda x, _: sigmoid(x),
    "silu": lambda x, _: x * sigmoid(x),
    "gelu": lambda x, _: x * mpmath.ncdf(x),
    "softplus": lambda x, _: mpmath.log1p(mpmath.exp(x)),
    "elu": lambda x, _: x if x > 0 else mpmath.expm1(x),
    "leaky": lambda x, slope: x if x > 0 else slope * x,
    "at_least": max,
    "power": lambda x, p: x ** mpmath.mpf(p),
}
PARAMETERS = {"power": (2, 3, 6, -1, -2, 0.5, 2.5), "leaky": (0, -1, 0.1, 3), "at_least": (0.5,)}


@pytest.mark.parametrize(("name", "parameter"), [(f, p) for f in FUNCTIONS for p in PARAMETERS.get(f, (0,))])
def test_a_function_and_its_derivatives_are_within_their_bounds(name, parameter):
    points, node = np.linspace(-3.01, 3.02, 31), Unary(np.array([0]), name, np.array([float(parameter)]))
    low, high = (np.concatenate([points - width * side for width in (1e-3, 0.4, 3)])[None] for side in (0.7, -0.3))
    with np.errstate(all="ignore"):
        values = FUNCTIONS[name](np.linspace(low, high, 200)[:, 0], node.parameter)
    [least], [most] = node_range(node, low, high)
    bounded = np.isfinite(most - least)
    assert bounded.sum() > 30
    assert ((least <= values) & (values <= most))[:, bounded].all()
    bounds = derivative_bounds(node, low, high)[:, 0].reshape(ORDER, 3, -1)
    for k in np.flatnonzero(bounded[: points.size]):
        exact = mpmath.taylor(lambda x: EXACT[name](x, parameter), mpmath.mpf(points[k]), ORDER)[1:]
        assert (np.abs(np.array(exact, dtype=float))[:, None] <= bounds[:, :, k] * (1 + 1e-12) + 1e-14).all()
        assert np.isfinite(bounds[:, 0, k]).all()


def test_a_kink_has_a_slope_and_no_curvature():
    node = Unary(np.array([0]), "leaky", np.array([-2.0]))
    assert derivative_bounds(node, np.array([[-1.0]]), np.array([[1.0]])).ravel().tolist() == [2, *[np.inf] * 3]
