"""Branches are compared with the graph's own values, at random points and exactly on switching surfaces."""

import numpy as np
import pytest
from graphs import built, random_graph

from nnsbf.bounds.inclusion.branches import bound_branches
from nnsbf.bounds.inclusion.crown.branching import MAX_BRANCHES
from nnsbf.bounds.inclusion.inclusion import image_boxes
from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.bounds.inclusion.ranges import output_ranges
from nnsbf.models.errors import InputError
from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import apply, maximum
from nnsbf.models.graph.jumps import greater, greater_equal, where
from nnsbf.models.graph.layers import clip


def images(function, *box):
    """The range of the first output in each branch, on the box with these sides."""
    region = np.array(box, float).T[None]
    _, A, b = bound_branches(built(function, len(box)), region, "crown")
    return sorted(np.round([ends[:, 0] for ends in image_boxes(A, b, region)], 9).T.tolist())


def assert_covered(graph, regions, points, method="crown"):
    """``points[sample, region, x]``."""
    own, A, b = bound_branches(graph, regions, method)
    counts = np.bincount(own, minlength=len(regions))
    assert 1 <= counts.min() <= counts.max() <= MAX_BRANCHES
    lines, values = np.einsum("pdyx,spx->spdy", A, points[:, own]) + b, graph(points)[:, own]
    slack = 1e-12 * (1 + np.abs(values))
    holds = ((lines[:, :, 0] - slack <= values) & (values <= lines[:, :, 1] + slack)).all(axis=2)
    assert np.logical_or.reduceat(holds | np.isinf(b).all(axis=(1, 2)), counts.cumsum() - counts, axis=1).all()
    return np.isfinite(b).mean()


@pytest.mark.parametrize("method", ["crown", "alpha-crown"])
def test_some_branch_holds_at_every_point(method):
    bounded = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        graph = random_graph(rng, 1 + seed % 3)
        low = rng.integers(-8, 8, (40, graph.inputs)) / 4
        width = rng.choice([0, 1 / 64, 0.25, 2], low.shape)
        shares = np.concatenate([rng.integers(0, 5, (30, *low.shape)) / 4, rng.random((30, *low.shape))])
        bounded.append(assert_covered(graph, np.stack([low, low + width], axis=1), low + shares * width, method))
    assert np.mean(bounded) > 0.9


def test_a_face_on_the_surface_takes_the_side_of_the_definition():
    assert images(lambda x: where(greater_equal(x, 0.1), 1.0, 2.0), (0.1, 1)) == [[1, 1]]
    assert images(lambda x: where(greater(x, 0.1), 1.0, 2.0), (0.1, 1)) == [[1, 1], [2, 2]]
    assert images(lambda x: where(greater(x, 0.1), 1.0, 2.0), (-1, 0.1)) == [[2, 2]]
    assert images(jumps.sign, (0, 0)) == [[0, 0]]
    assert images(jumps.floor, (1, 2)) == [[1, 1], [2, 2]]
    assert images(jumps.rounded, (1.5, 2.5)) == [[2, 2]]
    assert images(lambda x: greater(clip(x * 3.0, -1.2, 0.6), 0.6), (0, 1)) == [[0, 0]]


def test_whole_numbers_stay_exact():
    assert images(lambda x: jumps.mod(jumps.floor(x) * 2.0 + 1.0, 3.0), (1.2, 1.8)) == [[0, 0]]


def test_scores_are_compared_by_their_differences():
    def action(x, gap):
        shared = apply("tanh", x * 5.0)
        return jumps.argmax(x.builder.join([shared, shared + gap, shared - 1.0], np.stack))

    assert images(lambda x: action(x, 1e-6), (-1, 1)) == [[1, 1]]
    assert images(lambda x: action(x, 0.0), (-1, 1)) == [[0, 0], [1, 1]]


def test_a_branch_that_is_not_taken_costs_nothing():
    def function(x):
        other = jumps.floor(x * 4.0) + apply("log", x)
        return where(greater(x, 0.0), other, x)

    assert images(function, (-2, -1)) == [[-2, -1]]


def test_a_condition_written_twice_has_one_value():
    assert images(lambda x: greater(x * 2.0, 0.5) - greater(x * 2.0, 0.5), (0, 1)) == [[0, 0], [0, 0]]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: where(greater(apply("log", x), 0.0), 1.0, 1.0),
        lambda x: jumps.mod(1.0, x),
        lambda x: jumps.lookup([1.0, 2.0], jumps.floor(x)),
    ],
)
def test_what_may_be_undefined_is_unbounded(function):
    assert [-np.inf, np.inf] in images(function, (-0.5, 0.5))


def test_past_the_limit_the_hull_is_taken():
    assert len(images(jumps.floor, (0.5, MAX_BRANCHES - 0.5))) == MAX_BRANCHES
    assert images(lambda x: jumps.mod(x, 2.0), (-500, 500)) == [[0, 2]]


def test_an_angle_is_bounded_everywhere():
    graph, rng = built(lambda x, y: jumps.atan2(y, x), 2), np.random.default_rng(0)
    low = rng.integers(-3, 3, (300, 2)) / 2
    width = rng.choice([0, 0.01, 0.5, 2], low.shape)
    points = low + rng.integers(0, 9, (40, *low.shape)) / 8 * width
    assert assert_covered(graph, np.stack([low, low + width], axis=1), points) == 1
    below, above = images(lambda x, y: jumps.atan2(y, x), (-1.01, -1), (-0.01, 0.01))
    assert np.allclose([below, above], [[-np.pi] * 2, [np.pi] * 2], atol=0.011)


def test_no_regions_have_no_branches():
    assert bound_branches(built(jumps.sign), np.empty((0, 2, 1)), "crown")[1].shape == (0, 2, 1, 1)


def test_auto_lirpa_refuses_a_jump():
    with pytest.raises(InputError, match="cannot bound a jump"):
        bound_branches(built(jumps.sign), np.zeros((1, 2, 1)), "auto_lirpa")


def test_the_range_of_a_selection_is_exact():
    def function(p, v):
        speed = clip(v, -0.07, 0.07)
        return [where(greater_equal(-1.2, p), maximum(speed, 0.0), speed), jumps.sign(p), where(greater(p, 0), p, 0)]

    assert output_ranges(Map.of(built(function, 2))).tolist() == [[-0.07, -1, -np.inf], [0.07, 1, np.inf]]
