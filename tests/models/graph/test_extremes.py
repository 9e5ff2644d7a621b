"""A value that is compared with an extreme that it is part of."""

import operator

import numpy as np
import pytest

from nnsbf.models import from_equations
from nnsbf.models.graph import jumps, layers
from nnsbf.models.graph.builder import Builder, maximum, minimum
from nnsbf.models.graph.graph import Jump

RELATIONS = [(jumps.equal, operator.eq), (jumps.unequal, operator.ne), (jumps.greater, operator.gt)]
RELATIONS += [(jumps.greater_equal, operator.ge), (lambda a, b: jumps.greater_equal(b, a), operator.le)]
RELATIONS += [(lambda a, b: jumps.greater_equal(a - b, 0.0), operator.ge)]


@pytest.mark.parametrize(("ours", "theirs"), RELATIONS)
@pytest.mark.parametrize(("pair", "extreme"), [(maximum, np.max), (minimum, np.min)])
def test_it_is_decided_as_in_exact_arithmetic(ours, theirs, pair, extreme):
    builder, rng = Builder(5), np.random.default_rng(0)
    graph = builder.finish(ours(builder.inputs, layers.fold(pair, builder.inputs)))
    points = np.vstack([rng.normal(size=(300, 5)) / 3, rng.integers(3, size=(50, 5))])
    assert np.array_equal(graph(points), theirs(points, extreme(points, axis=1, keepdims=True)))
    values = graph._values(points[:300])
    for node in graph.nodes:  # no comparison is left that is a tie on a region
        if isinstance(node, Jump) and node.function.startswith("greater"):
            assert np.abs(np.subtract(*np.split(values[node.sources], 2))).min() > 1e-9


@pytest.mark.parametrize(
    ("relation", "theirs"), [(">=", operator.ge), ("<=", operator.le), ("<", operator.lt), (">", operator.gt)]
)
@pytest.mark.parametrize(("name", "extreme"), [("max", np.max), ("min", np.min)])
def test_and_so_in_equations(relation, theirs, name, extreme):
    dynamics = from_equations([f"where(x{k} {relation} {name}(x1, x2, x3), 1, 0)" for k in (1, 2, 3)])
    points = np.random.default_rng(0).normal(size=(300, 3)) / 3
    assert np.array_equal(dynamics(points), theirs(points, extreme(points, axis=1, keepdims=True)))
