"""Taylor models are compared with the graph's own values, on tiny, wide and degenerate regions."""

import mpmath
import numpy as np
import pytest
from graphs import built, random_graph
from taylor_models import assert_holds, boxes, network, samples

from nnsbf.bounds.inclusion.pieces import Map, bound_pieces
from nnsbf.bounds.inclusion.propagation import compute_bounds
from nnsbf.bounds.inclusion.taylor import bound_taylor, parabolas
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime import lanes
from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.dynamics import Dynamics, Mode
from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import Builder, apply
from nnsbf.models.graph.functions import CODES, FUNCTIONS
from nnsbf.models.graph.jumps import greater, where
from nnsbf.models.graph.layers import clip
from nnsbf.models.properties.sets import Box

ONE = Execution(1)
PARAMETERS = {"leaky": [0, 0.1, -1, 2.5], "at_least": [0.3, -2], "power": [0, 1, 2, 3, 4, 7, -1, -2, 0.5, -0.5, 1.5]}
RULES = [(name, p) for name in FUNCTIONS for p in PARAMETERS.get(name, [0])]


def assert_covered(function, regions, points, values=None):
    models = bound_taylor(function, regions, ONE)
    assert (np.diff(models.region) >= 0).all()
    assert (models.scores >= 0).all()
    assert not models.coefficients[np.isinf(models.remainder)].any()
    if values is None:
        values = function(points.reshape(-1, function.inputs)).reshape(*points.shape[:2], -1)
    assert_holds(models, regions, points, values)
    return models


def on_box(function, *sides):
    return bound_taylor(Map.of(built(function, len(sides))), np.array(sides, float).T[None], ONE)


@compiled
def sampled(code, x, work):
    """A function's value at x, and the bound on its fourth derivative there."""
    facts = parabolas._sampled(code, 0.0, lanes.filled(x), lanes.filled(x), work)
    return lanes.in_lane(facts[0], 0), lanes.in_lane(facts[6], 0)


@pytest.mark.parametrize(("name", "p"), RULES)
def test_each_function_is_enclosed(name, p):
    rng = np.random.default_rng(1)
    plain = Map.of(built(lambda x: apply(name, x, p)))
    regions = np.vstack([boxes(rng, 300, 1), boxes(rng, 600, 1, 6, (-2, 1)), boxes(rng, 100, 1, 800), [[[0], [1]]]])
    models = assert_covered(plain, regions, samples(rng, regions))
    assert np.isfinite(models.remainder).mean() > 0.3
    inner = Map.of(built(lambda x, y: apply(name, x * apply("sin", y) + apply("leaky", y), p) * y, 2))
    regions = boxes(rng, 500, 2, widths=(-4, 0.5))
    assert_covered(inner, regions, samples(rng, regions))


@pytest.mark.parametrize("name", ["tanh", "sin", "exp", "log", "atan", "erf"])
def test_rounding_is_covered_where_nothing_else_is_left(name):
    rng = np.random.default_rng(2)
    regions = boxes(rng, 40, 1, 1.0, (-16, -5)) + 1.5
    points = samples(rng, regions, 4)
    with mpmath.workdps(40):
        exact = [str(getattr(mpmath, name)(mpmath.mpf(x) * mpmath.mpf(0.7) + mpmath.mpf(0.1))) for x in points.flat]
    function = Map.of(built(lambda x: apply(name, x * 0.7 + 0.1)))
    models = assert_covered(function, regions, points, np.array(exact, np.longdouble).reshape(points.shape))
    assert models.remainder.max() < 2e-9


@pytest.mark.parametrize(
    ("name", "function"),
    {
        **{name: getattr(mpmath, name) for name in ("tanh", "sigmoid", "erf", "atan", "tan", "sin", "exp")},
        "softplus": lambda x: mpmath.log1p(mpmath.exp(x)),
        "silu": lambda x: x * mpmath.sigmoid(x),
        "gelu": lambda x: x * mpmath.ncdf(x),
    }.items(),
)
def test_the_bounds_on_fourth_derivatives_hold(name, function):
    work = lanes.rows(parabolas.WORK)
    for x in np.sinh(np.linspace(-3, 3, 121)).tolist():
        assert abs(mpmath.diff(function, x, 4)) <= sampled(CODES[name], x, work)[1] * 1.0001 + 1e-25


def test_tanh_by_its_series_is_well_within_the_margin():
    points = np.concatenate([np.linspace(-25, 25, 20001), 10.0 ** np.arange(-300, 300)])
    work = lanes.rows(parabolas.WORK)
    values = [sampled(CODES["tanh"], x, work)[0] for x in points]
    np.testing.assert_allclose(values, np.tanh(points), rtol=16 * 2.0**-52)


def test_a_network_that_chooses_and_dense_layers_that_wait_or_are_undefined():
    rng, builder = np.random.default_rng(7), Builder(2)
    [policy] = network(rng, "leaky", [2, 16, 16, 16, 4]).graphs
    action = jumps.argmax(builder.inline(policy, builder.inputs) - policy([1.0, 0.0]))
    roots = apply("power", builder.inputs.affine(rng.normal(size=(8, 2)), 1.0), 0.5)
    weight = rng.normal(size=(9, 11))
    weight[0, :8] = 0.0
    sums = builder.join([roots, action[None], builder.inputs], np.concatenate).affine(weight)
    result = where(greater(builder.inputs[0], 0.0), sums[0], sums[1])
    regions = boxes(rng, 300, 2, 2.0, (-2, -0.5))
    models = assert_covered(Map.of(builder.finish(result[None])), regions, samples(rng, regions))
    right = regions[models.region, 0, 0] > 0
    assert np.isfinite(models.remainder[right]).all()
    assert np.isinf(models.remainder[~right]).any()
    assert np.bincount(models.region[right]).max() > 1


@pytest.mark.parametrize("name", ["leaky", "tanh", "silu"])
def test_networks_are_enclosed_about_as_tightly_as_by_crown_or_better(name):
    rng = np.random.default_rng(3)
    function = network(rng, name, [3, 24, 24, 24, 2])
    for width in (-2, -1, 0, 1):
        regions = boxes(rng, 40, 3, 1.0, (width, width))
        models = assert_covered(function, regions, samples(rng, regions))
        crown = bound_pieces(function, regions, "crown", ONE)
        gaps = (
            np.einsum("kyx,kx->ky", crown.A[:, 1] - crown.A[:, 0], regions.mean(axis=1))
            + np.diff(crown.b, axis=1)[:, 0]
        )
        assert 2 * models.remainder.mean() < (1.0 if width < 0 else 1.5) * gaps.mean()


def test_the_remainder_of_a_smooth_map_is_of_third_order():
    function = network(np.random.default_rng(4), "tanh", [2, 16, 16, 1])
    wide, narrow = bound_taylor(function, np.array([[[0, 0], [h, h]] for h in (0.02, 0.01)]), ONE).remainder
    assert 7 < wide / narrow < 9


@pytest.mark.parametrize("seed", range(40))
def test_some_branch_holds_at_each_point_even_on_a_switching_surface(seed):
    rng = np.random.default_rng(seed)
    function = Map.of(random_graph(rng, 2))
    low = rng.integers(-16, 16, (30, 2)) / 8
    regions = np.stack([low, low + rng.choice([0, 1 / 64, 1 / 8, 1], low.shape)], axis=1)
    lattice = regions[:, 0] + rng.integers(0, 5, (20, *low.shape)) / 4 * (regions[:, 1] - regions[:, 0])
    models = assert_covered(function, regions, np.vstack([lattice, samples(rng, regions, 20)]))
    assert np.bincount(models.region).max() <= 32


def test_a_result_does_not_depend_on_its_neighbours_or_the_threads():
    rng = np.random.default_rng(5)
    for function in (network(rng, "leaky", [2, 16, 16, 16, 2]), Map.of(random_graph(rng, 2))):
        regions = boxes(rng, 5000, 2, widths=(-4, 0))
        whole = bound_taylor(function, regions, Execution(2))
        for number in (0, 17, 4500):
            alone = bound_taylor(function, regions[[number]], ONE)
            for part, own in zip(whole[1:3], alone[1:3], strict=True):
                np.testing.assert_allclose(part[whole.region == number], own, rtol=1e-9, atol=1e-13)


def test_exact_things_stay_exact():
    saturated = on_box(lambda x: clip(apply("exp", x) * 3.0, -0.7, 0.9), (0, 2))
    assert saturated.coefficients.tolist() == [[[0.9, 0, 0]]]
    assert saturated.remainder.tolist() == [[0]]
    action = on_box(lambda x: jumps.equal(jumps.mod(jumps.floor(x) * 2.0 + 1.0, 3.0), 0.0), (1.2, 1.7))
    assert action.coefficients.tolist() == [[[1, 0, 0]]]
    assert on_box(lambda x, y: (x**2.0 * 0.3 + y**2.0) ** 0.5, (-1, 1), (-1, 1)).remainder < 0.7


def test_only_jumps_that_matter_split_and_only_branches_taken_may_be_undefined():
    def function(x, y):
        return where(greater(x, 0.0), apply("sin", x), where(greater(y, 0.0), apply("log", -x), 2.0))

    assert np.isfinite(on_box(function, (1, 2), (-1, 1)).remainder).tolist() == [[True]]
    both = on_box(function, (-2, -1), (-1, 1))
    assert np.isfinite(both.remainder).tolist() == [[True], [True]]
    assert both.scores[0, 1] > 10 * both.scores[0, 0]
    assert np.isinf(on_box(function, (-1, 1), (0.5, 1)).remainder).sum() == 1
    assert np.isinf(on_box(lambda x: jumps.lookup([x, -x], x), (0.8, 1.6)).remainder).sum() == 1
    assert on_box(lambda x: where(greater(x, 0.0), 1.0, 0.0) - where(greater(x, 0.0), x, 3.0), (-1, 1)).region.size == 2


def test_scores_name_the_axis_that_costs():
    scores = on_box(lambda x, y, z: apply("sin", x * 3.0 + y * 0.1) + z, (0, 0.2), (0, 0.2), (0, 9)).scores[0]
    assert scores[0] > 10 * scores[1] > scores[2] == 0


def test_modes_and_stored_bounds():
    rng = np.random.default_rng(6)
    left = built(lambda x, y: [apply("sin", x) * y, where(greater(y, 0.1), x, -x)], 2)
    right = built(lambda x, y: [x**0.5, y + 1.0], 2)
    modes = (Mode(left, Box([-1, -1], [0, 1])), Mode(right, Box([0, -1], [1, 1])))
    grid = Grid.uniform(Box([-1, -1], [1, 1]), 8)
    stored = Map(compute_bounds(Dynamics(modes), grid, execution=ONE))
    regions = np.vstack([boxes(rng, 200, 2, 1.0, (-3, 0)).clip(-1, 1), grid.regions()])
    points = samples(rng, regions)
    values = Map(modes)(points.reshape(-1, 2)).reshape(points.shape)
    for function in (Map(modes), stored):
        assert np.isfinite(assert_covered(function, regions, points, values).remainder).all()
        assert np.isinf(bound_taylor(function, np.array([[[2, 2], [3, 3]]]), ONE).remainder).all()
        assert bound_taylor(function, regions[:0], ONE).coefficients.shape == (0, 2, 6)
    assert bound_taylor(stored, np.array([[[0.25, 0.25], [0.75, 0.5]]]), ONE).region.size == 2
