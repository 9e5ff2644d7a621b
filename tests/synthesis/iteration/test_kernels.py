"""The engine's kernels and the checker's against the oracles, and against the expectations that they bound."""

import numpy as np
import oracles
import pytest
from exact import DENSITIES, distribution, random_law
from plans import RARE, discretised, whole
from scipy.interpolate import RegularGridInterpolator

from nnsbf.bounds import Execution
from nnsbf.bounds.inclusion.moves import Add
from nnsbf.bounds.inclusion.operators import Compose
from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.bounds.partition.lattice import Lattice, shape_of
from nnsbf.models import Discrete, Interval, Normal, Uniform, from_equations
from nnsbf.synthesis.barriers.plan import Plan
from nnsbf.synthesis.check.values.composition import bounded_regions, composed
from nnsbf.synthesis.check.values.convolution import convolved
from nnsbf.synthesis.iteration import bellman
from nnsbf.synthesis.iteration.composition import compose
from nnsbf.synthesis.iteration.convolution import convolve
from nnsbf.synthesis.iteration.sets import without_rim
from nnsbf.synthesis.iteration.weights import stencil_of

ATOMS = Discrete((-0.2, 0.0, 0.3), (0.2, 0.7, 0.1))
MAPS = {
    "a fold": (["1.4*x^2 - 0.6"], {}),
    "past both sides": (["1.7*x + 0.1"], {}),
    "a clip on the faces": (["clip(1.5*x + v, -1, 1)"], {"v": Uniform(-0.3, 0.2)}),
    "a jump": (["where(x + v > 0.1, 0.5*x - 0.4, sin(2*x) + v)"], {"v": ATOMS}),
    "two draws": (["0.8*x*(1 + v) + w*cos(x + v)"], {"v": Normal(0.1, 0.05), "w": Uniform(-0.1, 0.2)}),
    "an adversary": (["0.8*x*(1 + v) + w*x"], {"v": Normal(0.1), "w": Interval(-0.2, 0.1)}),
    "a turn": (["0.7*x - 0.6*y", "0.6*x + 0.7*y"], {}),
    "a bend and a draw": (["x*y + v*x", "0.5*x - 0.4*y^2 - v"], {"v": ATOMS}),
    "three states": (["0.6*x + 0.3*y*z", "0.5*y - 0.4*z + 0.3*x", "0.4*(x + y + z)"], {}),
}


def random_values(rng, shape):
    """Rough or smooth, with zeros, ones and some values above 1."""
    if rng.random() < 0.5:
        return np.where(rng.random(shape) < 0.1, 1.0, rng.uniform(-0.2, 1.1, shape).clip(0))
    waves = sum(np.sin(rng.uniform(0.2, 0.9) * axis + rng.uniform(0, 6)) for axis in np.indices(shape))
    return (0.5 + 0.6 * waves / len(shape)).clip(0)


def interpolant(nodes):
    """On the box from −1 to 1, and 1 outside it."""
    axes = [np.linspace(-1, 1, size) for size in nodes.shape]
    return RegularGridInterpolator(axes, nodes, bounds_error=False, fill_value=1.0)


def outcomes(laws, count=48):
    """``[outcome, law]`` and their masses. A density is replaced by its quantiles."""
    points, masses = np.zeros((1, 0)), np.ones(1)
    for law in laws:
        discrete = isinstance(law, Discrete)
        own = law.values if discrete else distribution(law).ppf((np.arange(count) + 0.5) / count)
        points = np.c_[np.repeat(points, len(own), axis=0), np.tile(own, len(points))]
        masses = np.outer(masses, law.probabilities if discrete else np.full(count, 1 / count)).ravel()
    return points, masses


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MAPS)
def test_a_composition_is_the_oracles_and_is_above_the_expectation(name, seed):
    (equations, laws), rng = MAPS[name], np.random.default_rng([seed, *name.encode()])
    dim, power, overshoot = len(equations), (8, 2, 16)[seed], (2.0, 0.5, 8.0)[seed]
    dynamics = from_equations(equations, states=list("xyz"[:dim]), disturbances=list(laws))
    draws, choices = (tuple(law for law in laws.values() if law.random == random) for random in (True, False))
    operator = Compose(Map(dynamics.modes), draws, choices)
    source, target = (
        Lattice(-np.ones(dim), np.ones(dim), np.full(dim, counts[dim - 1], float))
        for counts in ([11, 5, 3], [23, 7, 4])
    )
    (own, models, tables), window = discretised(operator, source, power, draw_cells=3), whole(source)
    values, cells = random_values(rng, shape_of(whole(target))), without_rim(np.ones(shape_of(window), bool))
    ranges, plan = operator.ranges(source.boxes(window)), Plan(power, overshoot, 2048, 1, (), (), ())

    read = bellman._target(values, target, whole(target), ranges)
    engine = compose(np.flatnonzero(cells), window, tables, bellman._draws(own.draws, power), read, overshoot, 2048)
    with np.errstate(all="ignore"):
        regions = bounded_regions(operator, own, Execution(1))[0]
    checker = composed((values, target, whole(target)), ranges, own, regions, window, cells, plan)
    walls = np.full((2, dim), "clip" not in name, float)
    oracle = oracles.compose(values, target, walls, own, models, window, power, overshoot)
    np.testing.assert_allclose(engine.reshape(oracle.shape), oracle, atol=1e-6)
    np.testing.assert_allclose(checker, oracle, atol=1e-6)

    points, (drawn, masses) = rng.uniform(-1.1, 1.1, (60 * 4**dim // 4, dim)).clip(-1, 1), outcomes(draws)
    inputs = np.c_[np.repeat(points, len(drawn), axis=0), np.tile(drawn, (len(points), 1))]
    picks = [[value] for law in choices for value in np.linspace(*law.support, 5)] or [[]]
    images = [dynamics(np.c_[inputs, np.tile(pick, (len(inputs), 1))]) for pick in picks]
    risks = np.minimum(interpolant(values)(images).max(axis=0), 1).reshape(len(points), -1) ** power @ masses
    assert (interpolant(checker)(points) ** power >= risks * (1 - 1e-12)).all()


def least_expectation(line, add, points, power):
    """At most the mean risk after the noise, for cells of length 1: each small interval has its least value."""

    def risk(at):
        return np.minimum(np.interp(at, np.arange(line.size), line, left=1, right=1), 1) ** power

    if isinstance(add.law, Discrete):
        return risk(points[:, None] + add.scale * np.array(add.law.values) + add.shift) @ add.law.probabilities
    edges = np.linspace(0, line.size - 1, 32 * (line.size - 1) + 1)
    masses = np.abs(np.diff(distribution(add.law).cdf((edges - points[:, None] - add.shift) / add.scale)))
    return 1 - masses @ (1 - np.minimum(risk(edges[:-1]), risk(edges[1:])))


@pytest.mark.parametrize("cells", [0.02, 0.4, -2.5, 30])
@pytest.mark.parametrize("kind", [*DENSITIES, "discrete"])
def test_a_convolution_is_the_oracles_and_is_above_the_expectation(kind, cells):
    rng = np.random.default_rng([*kind.encode(), int(abs(cells) * 100)])
    law, axis, power = random_law(kind, rng), int(rng.integers(3)), int(rng.choice([2, 8, 8, 16]))
    add = Add(axis, law, cells / law.spread, rng.choice([0, rng.uniform(-3, 3)]))
    stencil, lines = stencil_of(add, 1.0, 13, RARE, power), np.ones((3, 3, 14))
    lines.reshape(-1, 14)[1:] = [random_values(rng, (14,)) for _ in range(8)]
    values = np.ascontiguousarray(np.moveaxis(lines, -1, axis))

    oracle = np.apply_along_axis(oracles.convolve, axis, values, stencil, power)
    engine = np.empty(oracle.shape)
    for part in (range(2), range(2, 9)):
        convolve(values, axis, stencil, -stencil.pads[0], power, engine, part)
    np.testing.assert_allclose(engine, oracle, rtol=1e-9)
    np.testing.assert_allclose(convolved(values, axis, stencil, power), oracle, rtol=1e-9)

    nodes = np.arange(oracle.shape[axis]) - stencil.pads[0]
    points = np.append(rng.uniform(nodes[0], nodes[-1], 40), [0, 0.5, 13])
    for line, result in zip(lines.reshape(9, -1)[::2], np.moveaxis(engine, axis, -1).reshape(9, -1)[::2], strict=True):
        assert (np.interp(points, nodes, result) ** power >= least_expectation(line, add, points, power) - 1e-13).all()
