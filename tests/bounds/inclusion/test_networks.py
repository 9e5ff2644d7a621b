"""A loop that is bounded as networks and a plant is compared with the values of the whole graph."""

import numpy as np
import pytest
from taylor_models import assert_holds, boxes, network, samples

from nnsbf.bounds.inclusion.operators import Compose
from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.bounds.inclusion.taylor import bound_taylor
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import Builder, apply
from nnsbf.models.graph.jumps import greater, where
from nnsbf.models.graph.layers import clip
from nnsbf.models.noise.laws import Interval, Uniform
from nnsbf.synthesis.iteration.known import KnownBounds

ONE = Execution(1)
DRAW, CHOICE = Uniform(-1.0, 1.0), Interval(-0.2, 0.1)
OBSERVATIONS = {
    "states": lambda x, y: [x, y],
    "wrapped": lambda x, y: [jumps.mod(x * 2.0, 1.5), where(greater(y, 0.2), y, x * y)],
    "partly undefined": lambda x, y: [apply("log", x + 1.0), y],
}
PLANTS = {
    "slip": lambda x, y, w, c, u: [x + u[0] * (w + 1.0) * apply("cos", y), y + clip(u[1] * u[0], -1, 1) * (c + w)],
    "switch": lambda x, y, w, c, u: [where(greater(u[0] + w, c), u[1], x), jumps.floor(u[1] + c) + y * w],
    "linear": lambda x, y, w, c, u: [u[0] + w, u[1] + c],
}


def closed_loop(plant, observation=OBSERVATIONS["states"], activation="tanh", outputs=2, inputs=4):
    builder = Builder(inputs)
    x, y, *noise = (builder.inputs[k] for k in range(inputs))
    [policy] = network(np.random.default_rng(0), activation, [2, 24, 24, outputs]).graphs
    action = builder.inline(policy, builder.join(observation(x, y), np.stack))
    return Map.of(builder.finish(builder.join(plant(x, y, *noise, action), np.stack)))


def sharing_states(rng, count, widths):
    regions = boxes(rng, count, 3, 1.5, widths)
    regions[count // 2 :, :, :2] = regions[: count // 2, :, :2]
    return regions


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("observation", OBSERVATIONS)
@pytest.mark.parametrize("activation", ["tanh", "leaky"])
def test_some_piece_holds_whatever_the_draw_and_the_choice(plant, observation, activation):
    rng, function = np.random.default_rng(1), closed_loop(PLANTS[plant], OBSERVATIONS[observation], activation)
    operator = Compose(function, (DRAW,), (CHOICE,))
    assert operator.loop.networks.inputs == 2
    regions = np.vstack([sharing_states(rng, 300, (-3, 0.3)), sharing_states(rng, 100, (-13, -3))])
    points = samples(rng, regions)
    choices = rng.uniform(-0.3, 0.2, (*points.shape[:2], 1)).clip(*CHOICE.support)
    values = function(np.concatenate([points, choices], axis=2).reshape(-1, 4)).reshape(*points.shape[:2], 2)
    for parts in (1, 3):
        models = operator.bound(regions, [parts], ONE)
        assert_holds(models, regions, points, values)
        assert np.isfinite(models.remainder).mean() > 0.6
        assert (models.scores >= 0).all()


def test_rounding_is_covered_where_nothing_else_is_left():
    rng, builder = np.random.default_rng(2), Builder(3)
    first, second = rng.normal(size=(64, 2)) * 1e3, rng.normal(size=(1, 64))
    hidden = builder.inputs[:2].affine(first)
    function = Map.of(builder.finish((hidden * hidden).affine(second) * builder.inputs[2]))
    operator, regions = Compose(function, (DRAW,)), sharing_states(rng, 200, (-16, -9))
    points = samples(rng, regions)
    exact = points.astype(np.longdouble)
    values = (exact[..., :2] @ first.T) ** 2 @ second.T * exact[..., 2:]
    models = operator.bound(regions, [], ONE)
    assert operator.loop is not None
    assert_holds(models, regions, points, values)
    assert models.remainder.max() < 2 * bound_taylor(function, regions, ONE).remainder.max()


def test_it_is_about_as_tight_as_the_whole_graph_and_blames_the_same_axes():
    function = closed_loop(PLANTS["slip"])
    regions = boxes(np.random.default_rng(3), 300, 4, 1.0, (-2, -1))
    apart, whole = Compose(function, (DRAW, DRAW)).bound(regions, [], ONE), bound_taylor(function, regions, ONE)
    assert apart.remainder.mean() < 1.1 * whole.remainder.mean()
    assert (apart.scores.argmax(axis=1) == whole.scores.argmax(axis=1)).mean() > 0.8


def test_a_loop_stays_whole_if_its_network_reads_noise_or_feeds_an_argmax():
    choosing = closed_loop(lambda x, y, w, u: [x + jumps.argmax(u) * w, y], outputs=3, inputs=3)
    assert Compose(choosing, (DRAW,)).loop is None
    assert Compose(network(np.random.default_rng(4), "tanh", [3, 24, 24, 2]), (DRAW,)).loop is None


def test_known_bounds_walk_a_network_once_for_a_box_of_states_and_agree_with_the_checker():
    rng = np.random.default_rng(5)
    operator = Compose(closed_loop(PLANTS["switch"], OBSERVATIONS["wrapped"]), (DRAW,), (CHOICE,))
    known, regions = KnownBounds(operator, (2,)), sharing_states(rng, 200, (-2, 0))
    for count in (3, 50, 400, 400):
        asked = regions[rng.integers(len(regions), size=count)]
        found = known.models(known.entries(asked, ONE))
        for ours, direct in zip(found, operator.bound(asked, (2,), ONE), strict=True):
            np.testing.assert_allclose(ours, direct, rtol=1e-9, atol=1e-13)
    assert known.computed == 100
