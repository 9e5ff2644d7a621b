"""The builder against numpy, and against exact arithmetic where it merges nodes."""

from fractions import Fraction

import numpy as np
import pytest

from nnsbf.models.errors import ResourceError
from nnsbf.models.graph.builder import Builder, Tensor, apply, maximum, minimum
from nnsbf.models.graph.graph import Affine

RNG = np.random.default_rng(0)
W, C = RNG.normal(size=(40, 40)), RNG.normal(size=40)
LIMITS = np.where(C > 0, C, -np.inf)


def built(function, inputs=40):
    builder = Builder(inputs)
    return builder.finish(function(builder.inputs))


def linear(x):
    return x.affine(W) if isinstance(x, Tensor) else W @ x


@pytest.mark.parametrize(
    "function",
    [
        lambda x: C - x * C[::-1] + 2 - (-x[::-1]),
        lambda x: x[:3, None] * x[None, 3:7] + x[:4] * x[:4],
        lambda x: 1 / x + x / C + x / x[::-1],
        lambda x: (x * x) ** x[::-1] + 2.0**x + x**1 + x**3,
        lambda x: x * apply("sigmoid", x) + x[::-1] * apply("sigmoid", x),
        lambda x: linear(x)[::-2] + C[:20],
        lambda x: linear(x)[[0, 0, 1]] + C[:3],
        lambda x: linear(x)[:2] + W[:3, :2],
        lambda x: linear(x) + C + C[::-1] + linear(x),
        lambda x: x[:1] * np.ones(3) + np.zeros((2, 1)),
    ],
)
def test_arithmetic_is_that_of_numpy(function):
    x = RNG.normal(size=40)
    np.testing.assert_allclose(built(function)(x), np.ravel(function(x)), rtol=1e-12, strict=True)


@pytest.mark.parametrize("other", [0.0, C, LIMITS, -np.inf, None])
def test_maximum_and_minimum(other):
    x = RNG.normal(size=40)
    for ours, theirs, sign in ((maximum, np.maximum, 1), (minimum, np.minimum, -1)):
        graph = built(lambda t, ours=ours, sign=sign: ours(t[::-1] if other is None else sign * other, t))
        np.testing.assert_allclose(graph(x), theirs(x[::-1] if other is None else sign * other, x), atol=1e-15)
        assert max(np.abs(graph.to_arrays()["weights"]), default=0) < 10


def test_a_bias_joins_its_layer_only_where_that_is_exact():
    assert len(built(lambda x: x.affine(W) + C).nodes) == 1
    graph = built(lambda x: (x * 0.1 + 0.2 + 0.3) * 0.7, 1)
    value = Fraction(1)
    for node in graph.nodes:
        value = value * Fraction(node.weight.item()) + Fraction(node.bias.item())
    assert value == (Fraction(0.1) + Fraction(0.2) + Fraction(0.3)) * Fraction(0.7)


def test_what_does_not_reach_the_result_is_dropped():
    (node,) = built(lambda x: (apply("log", x), x.affine(np.triu(W))[-2:])[1]).nodes
    assert isinstance(node, Affine)
    assert node.weight.shape == (2, 2)


def test_a_graph_can_be_inlined():
    inner, x = built(lambda x: apply("tanh", x.affine(W, C))), RNG.normal(size=40)
    outer = built(lambda t: t.builder.inline(inner, t.builder.inline(inner, t[::-1])))
    np.testing.assert_allclose(outer(x), inner(inner(x[::-1])))


def test_a_huge_broadcast_is_refused_before_allocating():
    with pytest.raises(ResourceError, match="past the limit"):
        built(lambda x: x[:, None] * x[None, :], 500_000)
