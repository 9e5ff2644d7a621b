"""Each move of the checker lies above the truth at every point, for rough barriers that no engine would make."""

import dataclasses
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

from nnsbf.bounds import Execution
from nnsbf.bounds.inclusion.pieces import Map, bound_pieces
from nnsbf.bounds.inclusion.ranges import output_ranges
from nnsbf.bounds.partition.lattice import Lattice, part_of, shape_of
from nnsbf.models import (
    Box,
    Discrete,
    Interval,
    Laplace,
    Normal,
    Specification,
    Triangular,
    TruncatedNormal,
    Uniform,
    from_equations,
)
from nnsbf.synthesis.check.legacy.nodes import tiles
from nnsbf.synthesis.check.legacy.nodes.masks import marked
from nnsbf.synthesis.check.legacy.nodes.pullback import PullBack
from nnsbf.synthesis.check.legacy.nodes.sets import Initial
from nnsbf.synthesis.check.legacy.nodes.smoothing import Average, Worst
from nnsbf.synthesis.check.legacy.nodes.weights import Spread

ONE_THREAD = Execution(threads=1)
SHARES = (np.arange(4000) + 0.5) / 4000
LAWS = [
    (Normal(0.3, 0.1), stats.norm(0.1, 0.3).ppf(SHARES)),
    (Laplace(0.2), stats.laplace(0, 0.2).ppf(SHARES)),
    (Uniform(-0.5, 0.25), stats.uniform(-0.5, 0.75).ppf(SHARES)),
    (Triangular(-0.2, 0.6), stats.triang(0.5, -0.2, 0.8).ppf(SHARES)),
    (TruncatedNormal(0.5, -0.25, 1.0), stats.truncnorm(-0.5, 2, 0, 0.5).ppf(SHARES)),
    (Discrete([-0.5, 0.1, 0.75], [0.25, 0.5, 0.25]), np.array([-0.5, 0.1, 0.1, 0.75])),
    (Interval(-0.3, 0.5), np.linspace(-0.3, 0.5, 801)),
]
"""Each with equally likely values that stand for it."""


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "_TILE_CELLS", 23)


def barrier(window, values):
    return RegularGridInterpolator([np.arange(a, b + 1) for a, b in window.T], values, bounds_error=False, fill_value=1)


def through(operator, window, later, values, drawn=None):
    result = np.zeros(shape_of(window))
    for tile, source, work in operator.tasks(window if drawn is None else np.c_[window, drawn], later):
        part = part_of(tile, window)
        result[part] = np.maximum(result[part], work(values[part_of(source, later)]))
    return result


@pytest.mark.parametrize(("law", "draws"), LAWS, ids=[law.kind for law, _ in LAWS])
@pytest.mark.parametrize(("scale", "shift"), [(1.0, 0.0), (-0.1, 0.37), (3.0, -2.0)])
@pytest.mark.parametrize("between", [True, False])
def test_noise_is_bounded_at_and_between_the_nodes(law, draws, scale, shift, between):
    rng, later = np.random.default_rng(0), np.array([[2, -9], [3, 7]])
    window = np.array([[2, -30], [3, 30]]) if between else later[:, :1]
    values, spread = 1.1 * rng.random(shape_of(later)) ** 3, Spread(law, scale, shift, Fraction(1, 4))
    operator = Average.of(spread, 1, between, (-39, 37), ONE_THREAD) if law.random else Worst(1, between, spread.band())
    points = np.c_[rng.uniform(2, 3, 120), rng.integers(-160, 161, 120) / 8 * between]
    moved = points[:, None] + np.outer((scale * draws + shift) * 4, [0, 1])
    reached = np.minimum(barrier(later, values)(moved), 1)
    truth = reached.mean(axis=1) if law.random else reached.max(axis=1)
    bound = barrier(window, through(operator, window, later, values))(points[:, : window.shape[1]])
    assert (bound >= truth - (1e-3 if draws.size == SHARES.size else 1e-12)).all()
    assert (np.minimum(bound, 1) - truth).mean() < (0.15 if law.random else 0.6)


@pytest.mark.parametrize(
    "equations",
    [
        ["0.8*x + 0.5*y", "0.7*y - 0.6*x"],
        ["2.5*x*y", "sin(3*x) - 0.1*y"],
        ["clip(1.7*x, -1, 1)", "where(x > y, 0.3*y, 0.4 - y)"],
        ["sqrt(x)", "0.1*y"],
    ],
)
@pytest.mark.parametrize("roughness", [0.0, 0.02, 1.0])
def test_a_map_is_bounded_at_every_point(equations, roughness):
    rng, function = np.random.default_rng(0), Map(from_equations(equations, states=["x", "y"]).modes)
    lattice, window = Lattice(-np.ones(2), np.ones(2), np.full(2, 16.0)), np.array([[0, 0], [16, 16]])
    regions = np.array([[[x, y], [x + 2, y + 1]] for x in range(0, 16, 2) for y in range(15)])
    pieces = bound_pieces(function, lattice.boxes(regions), "crown", ONE_THREAD)
    with np.errstate(all="ignore"):
        operator = PullBack.of(pieces, regions, output_ranges(function), lattice, lattice)
    x, y = np.indices((17, 17))
    values = (1 - roughness) * (0.5 + 0.4 * np.sin(x / 3) * np.cos(y / 2)) + roughness * rng.random((17, 17))
    points = rng.uniform(0, 16, (20_000, 2))
    with np.errstate(all="ignore"):
        truth = np.nan_to_num(barrier(window, values)((function(points / 8 - 1) + 1) * 8), nan=1.0)
    bound = barrier(window, through(operator, window, window, values))(points)
    assert (bound >= truth - 1e-14).all()  # the interpolation here is rounded
    assert (bound[points[:, 1] > 15] >= 1 - 1e-12).all()  # no region is there
    assert np.quantile(bound - truth, 0.2) < 0.1 + 0.3 * roughness


@pytest.mark.parametrize(("law", "draws"), LAWS[:5], ids=[law.kind for law, _ in LAWS[:5]])
@pytest.mark.parametrize("roughness", [0.0, 1.0])
def test_a_density_is_integrated_through_its_map(law, draws, roughness):
    equations = ["0.6*x + 0.2*clip(4*(y + w), -1, 1)", "0.5*y - 0.3*x*sin(2*w)", "0"]
    [mode] = from_equations(equations, states=["x", "y", "w"]).modes
    function = Map.of(dataclasses.replace(mode.graph, outputs=mode.graph.outputs[:2]))
    before = Lattice(np.array([-1.0, -1, 0]), np.ones(3), np.array([16.0, 16, 8]))
    after, window = Lattice(-np.ones(2), np.ones(2), np.full(2, 16.0)), np.array([[0, 0], [16, 16]])
    starts = np.array([[x, y, w] for x in range(0, 16, 2) for y in range(16) for w in range(-6, 6, 3)])
    regions = np.stack([starts, np.add(starts, [2, 1, 3])], axis=1)[1:]
    pieces = bound_pieces(function, before.boxes(regions), "crown", ONE_THREAD)
    operator = PullBack.of(pieces, regions, output_ranges(function), before, after)
    operator = dataclasses.replace(operator, drawn=Spread(law, 1.0, 0.0, Fraction(1, 8)))
    rng, (x, y) = np.random.default_rng(0), np.indices((17, 17))
    values = (1 - roughness) * (0.5 + 0.4 * np.sin(x / 3) * np.cos(y / 2)) + roughness * (x + y > 17)
    points = np.r_[rng.uniform(0, 16, (60, 2)), [[1.0, 0.5]]]
    inputs = np.c_[np.repeat(points / 8 - 1, draws.size, axis=0), np.tile(draws, len(points))]
    truth = barrier(window, values)((function(inputs) + 1) * 8).reshape(len(points), -1).mean(axis=1)
    bound = barrier(window, through(operator, window, window, values, [-6, 6]))(points)
    assert (bound >= truth - 1e-3).all()
    assert bound[-1] >= 1  # one of its regions is missing
    assert np.median(bound - truth) < 0.05 + (np.abs(draws) > 0.75).mean()


def test_the_start_is_the_largest_value_on_the_initial_box():
    rng, window = np.random.default_rng(0), np.array([[-3, 0], [5, 6]])
    lattice = Lattice(np.zeros(2), np.ones(2), np.ones(2))
    for _ in range(50):
        values, corners = rng.random(shape_of(window)), np.sort(rng.integers(0, 21, (2, 2)) / 4, axis=0)
        spec = Specification(Box([-9, -9], [9, 9]), Box(*corners))
        points = np.stack(np.meshgrid(*(np.arange(low, high + 0.1, 0.25) for low, high in corners.T)), axis=-1)
        truth = barrier(window, values)(points).max()
        assert truth <= Initial(spec, lattice, window)(values) <= truth * (1 + 1e-12)


@pytest.mark.parametrize("count", [5, 900])
def test_windows_are_marked(count):
    rng, whole = np.random.default_rng(0), np.array([[-5, 0, 3], [20, 30, 9]])
    starts = rng.integers(whole[0] - 2, whole[1] + 2, (count, 3))
    windows = np.stack([starts, starts + rng.integers(-1, 4, (count, 3))], axis=1)
    nodes = np.moveaxis(np.indices(shape_of(whole)), 0, -1)[..., None, :] + whole[0]
    assert (marked(windows, whole) == ((windows[:, 0] <= nodes) & (nodes <= windows[:, 1])).all(-1).any(-1)).all()
