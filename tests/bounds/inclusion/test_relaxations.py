"""Every rule against mpmath, on zero-width, tiny, huge and sign-changing intervals."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nnsbf.bounds.inclusion.crown.relaxations import SAMPLES, relax
from nnsbf.models.graph.functions import CODES, FUNCTIONS

EXACT = {
    "leaky": lambda x, p: x if x > 0 else p * x,
    "at_least": max,
    "power": lambda x, p: x ** (int(p) if p == int(p) else p),
    "elu": lambda x, _: x if x > 0 else mp.expm1(x),
    "softplus": lambda x, _: max(x, 0) + mp.log1p(mp.exp(-abs(x))),
    "silu": lambda x, _: x / (1 + mp.exp(-x)),
    "gelu": lambda x, _: x * mp.ncdf(x),
    "sigmoid": lambda x, _: 1 / (1 + mp.exp(-x)),
} | {
    name: lambda x, _, name=name: getattr(mp, name)(x)
    for name in ("erf", "tanh", "sin", "cos", "tan", "atan", "exp", "log")
}
PARAMETERS = {
    "leaky": [0, 0.1, -1, 1, 2.5],
    "at_least": [-0.7, 3],
    "power": [0, 1, 2, 3, 4, 7, -1, -2, -3, 0.5, 1.5, -0.3],
}
RULES = [(name, float(p)) for name in FUNCTIONS for p in PARAMETERS.get(name, [0])]

starts = st.one_of(st.floats(-4, 4), st.floats(-40, 40), st.floats(-1e12, 1e12), st.floats(-1e-6, 1e-6))
widths = st.one_of(st.just(0.0), st.floats(0, 1e-8), st.floats(0, 1), st.floats(0, 8), st.floats(0, 1e13))


def lines(name, p, low, high):
    return relax(CODES[name], p, float(low), float(high), np.empty(SAMPLES + 1))


@pytest.mark.parametrize(("name", "p"), RULES)
@given(low=starts, width=widths)
@example(low=-0.3, width=2.0)
@example(low=-1e12, width=3e12)
@example(low=0.0, width=0.0)
def test_lines_and_range_enclose_the_function(name, p, low, width):
    high = low + width
    relaxation = lines(name, p, low, high)
    if not np.isfinite(relaxation).all():
        return
    with mp.workdps(60):
        s0, c0, s1, c1, least, most = map(mp.mpf, relaxation)
        for z in np.clip([*np.linspace(low, high, 13), 0.0, p, -1.2785, -0.7518], low, high):
            y = EXACT[name](mp.mpf(z), mp.mpf(p))
            assert s0 * z + c0 <= y <= s1 * z + c1
            assert least <= y <= most


@pytest.mark.parametrize(("p", "low"), [(-1.0, 1e170), (-2.0, 1e110), (-3.0, -1e90), (-0.3, 1e260)])
def test_lines_hold_where_the_slope_underflows_but_the_value_does_not(p, low):
    ends = sorted([low, 1.5 * low])
    s0, c0, s1, c1, *_ = lines("power", p, *ends)
    for z in ends:
        assert s0 * z + c0 <= z**p <= s1 * z + c1


@pytest.mark.parametrize(("name", "p"), RULES)
def test_dense_samples_lie_between_lines_that_nearly_touch(name, p):
    rng, bounded = np.random.default_rng(0), 0
    for low, width in zip(rng.uniform(-4, 4, 300), rng.uniform(0, 2.2, 300) ** 2, strict=True):
        s0, c0, s1, c1, *_ = relaxation = lines(name, p, low, low + width)
        if np.isfinite(relaxation).all():
            z = np.linspace(low, low + width, 2001)
            y = FUNCTIONS[name](z, np.array([p]))
            rounding, slack = 1e-14 * np.abs(y).max(), 0.02 * np.ptp(y) + 0.002 * width**2 + 1e-9
            assert -rounding <= (y - s0 * z - c0).min() <= slack
            assert -rounding <= (s1 * z + c1 - y).min() <= slack
            bounded += 1
    assert bounded > 100


@pytest.mark.parametrize(
    ("name", "p", "low", "high"),
    [
        ("power", -1.0, -1, 1),
        ("power", -2.0, 0, 1),
        ("power", 0.5, -1e-9, 1),
        ("log", 0.0, 0, 1),
        ("tan", 0.0, 1, 2),
        ("tan", 0.0, 0, 6.3),
        ("exp", 0.0, 0, 1e4),
        ("tanh", 0.0, np.nan, 1),
    ],
)
def test_a_pole_or_an_overflow_gives_no_finite_bound(name, p, low, high):
    assert not np.isfinite(lines(name, p, low, high)).all()
