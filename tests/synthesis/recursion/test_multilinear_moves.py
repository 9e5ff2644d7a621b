"""Each move of the second-order recursion, on rough barriers, against the expectation at points between the nodes."""

import numpy as np
import pytest
from exact import ATOMS, DENSITIES, distribution, random_law
from scipy.interpolate import RegularGridInterpolator

from nnsbf.bounds import Execution
from nnsbf.bounds.inclusion.moves import Add, Draw
from nnsbf.bounds.inclusion.pieces import Map, Pieces, bound_pieces
from nnsbf.bounds.partition.lattice import Lattice, part_of, shape_of
from nnsbf.bounds.runtime import inlining
from nnsbf.models import Discrete, Interval, Uniform
from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import Builder, apply, maximum, minimum
from nnsbf.synthesis.barriers import multilinear
from nnsbf.synthesis.recursion.multilinear import tiles
from nnsbf.synthesis.recursion.multilinear.ellipsoids import Ellipsoid
from nnsbf.synthesis.recursion.multilinear.smoothing import Weights, smoothing_tasks, worst_case_tasks
from nnsbf.synthesis.recursion.multilinear.step import Layout
from nnsbf.synthesis.recursion.multilinear.weights import Spread


def lattice(dim, count):
    return Lattice(np.zeros(dim), np.ones(dim), np.full(dim, float(count)))


def rough(rng, window):
    """Fronts, plateaus at 0 and 1, deep tails and plain noise."""
    nodes = np.moveaxis(np.indices(shape_of(window)), 0, -1)
    along = (nodes - nodes.mean(axis=tuple(range(nodes.ndim - 1)))) @ rng.normal(size=window.shape[1])
    kind = rng.integers(4)
    values = [rng.random(along.shape), 1.0 * (along > 0), np.exp(2 * along).clip(1e-20), np.cos(along / 3) ** 2][kind]
    return np.minimum(values, 1.02)


def function_of(values, window, frame):
    axes = [np.arange(low, high + 1) / count for low, high, count in zip(*window, frame.counts, strict=True)]
    return RegularGridInterpolator(axes, values, bounds_error=False, fill_value=1.0)


def taken_backward(moves, lattices, windows, values, bounds=None, visited=()):
    parts = [values[part_of(tile, windows[-1])] for tile in tiles.tiling(windows[-1])]
    for _, stage in Layout(moves, lattices, (windows,), bounds or {}, visited).tasks(0):
        parts = [task.work(task.values([parts[read.tile][read.taken] for read in task.reads])) for task in stage]
    result = np.empty(shape_of(windows[0]))
    for tile, part in zip(tiles.tiling(windows[0]), parts, strict=True):
        result[part_of(tile, windows[0])] = part
    return result


def points_in(rng, window, frame, count):
    """A third of the coordinates are on nodes."""
    positions = rng.uniform(*window, (count, window.shape[1]))
    return np.where(rng.random(positions.shape) < 1 / 3, positions.round(), positions) / frame.counts


def expectation(law, of):
    """``of`` maps draws to ``[point, draw]``. The midpoint rule on fine cells, with their exact masses."""
    if isinstance(law, Interval):
        return of(np.linspace(law.low, law.high, 33)).max(axis=1), 1e-12
    if isinstance(law, Discrete) or not law.spread:
        values, weights = (law.values, law.probabilities) if law.spread else ([0.0], [1.0])
        return of(np.array(values)) @ weights, 1e-12
    edges = np.linspace(*law.reach(1e-12), 4001)
    masses = np.diff(distribution(law).cdf(edges))
    return of((edges[1:] + edges[:-1]) / 2) @ masses, masses.max()


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_NODES", 150)


@pytest.mark.parametrize("kind", [*DENSITIES, *ATOMS[::2]])
@pytest.mark.parametrize("count", [4, 16, 64])
def test_a_sum_with_noise_is_above_its_expectation(kind, count):
    rng = np.random.default_rng([count, len(kind)])
    for _ in range(4):
        axis, frame, later = int(rng.integers(2)), lattice(2, count), np.array([[-9, -7], [8, 11]])
        move = Add(axis, random_law(kind, rng), rng.choice([-1.5, 0.25, 1.0]), rng.choice([0.0, 0.3]))
        window, values = later + 6 * np.array([[-1], [1]]) * (np.arange(2) == axis), rough(rng, later)
        found = taken_backward((move,), (frame,), (window, later), values)
        points, barrier = points_in(rng, window, frame, 60), function_of(values, later, frame)
        shift = np.eye(2)[axis]
        truth, error = expectation(
            move.law,
            lambda w: barrier(points[:, None] + (move.scale * w + move.shift)[:, None] * shift).clip(max=1),  # noqa: B023
        )
        assert (function_of(found, window, frame)(points) >= truth - error).all()


@pytest.mark.parametrize("kind", [*DENSITIES, *ATOMS[::2]])
def test_a_draw_is_its_expectation(kind):
    rng = np.random.default_rng(len(kind))
    law, later = random_law(kind, rng), np.array([[0, -40], [5, 40]])
    values, frame = rough(rng, later).clip(max=1), lattice(2, 16)
    spread = Spread(law, 1.0, 0.0, 1 / 16)
    make, rule = (smoothing_tasks, Weights(spread, -42, 42, False)) if law.random else (worst_case_tasks, spread.band)
    [task] = make(rule, 1, later[:, :1], later)
    found = task.work(
        task.values([values[part_of(tiles.tiling(later)[own.tile], later)][own.taken] for own in task.reads])
    )
    barrier = function_of(values, later, frame)
    truth, error = expectation(law, lambda w: barrier(np.stack(np.meshgrid(np.arange(6) / 16, w, indexing="ij"), -1)))
    assert (found >= truth - error).all()
    assert isinstance(law, Interval) or found == pytest.approx(truth, abs=error + 1e-6)


def random_map(rng, dim, kind):
    builder = Builder(dim)
    x = builder.inputs
    y = x.affine(rng.normal(size=(dim, dim)) * rng.choice([0.3, 1, 2]), rng.normal(size=dim) / 8)
    if kind == "smooth":
        y = y + 0.2 * apply("sin", 4 * x[::-1])
    elif kind == "clipped":
        y = minimum(maximum(3 * y, -0.5), 0.5)
    elif kind == "switched":
        y = jumps.where(jumps.greater(x[0] + 0.5 * x[-1], 0.125), y, 0.25 - y[::-1])
    return builder.finish(y)


@pytest.mark.parametrize("kind", ["affine", "smooth", "clipped", "switched"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_pull_back_is_above_the_barrier_at_the_image(kind, dim):
    rng, frame = np.random.default_rng([dim, len(kind)]), lattice(dim, 16)
    later, window = np.array([[-8] * dim, [8] * dim]), np.array([[-4] * dim, [4] * dim])
    corners = 2 * np.moveaxis(np.indices([4] * dim), 0, -1).reshape(-1, dim) - 4
    regions, proved = np.stack([corners, corners + 2], axis=1), 0
    for _ in range(20):
        function, values = Map.of(random_map(rng, dim, kind)), rough(rng, later)
        bounds = {0: (regions, bound_pieces(function, frame.boxes(regions), "crown", Execution(1)))}
        found = function_of(taken_backward((function,), (frame,), (window, later), values, bounds), window, frame)
        points = points_in(rng, window, frame, 4000)
        assert (found(points) >= function_of(values, later, frame)(function(points)).clip(max=1) * (1 - 1e-12)).all()
        proved += (found(points) < 0.9).mean()
    assert proved > 1


@pytest.mark.parametrize("rise", [3.0, -3.0])
def test_a_gap_costs_a_tail_little_more_than_its_own_slope(rise):
    """Any shift by up to a tenth of a cell is possible. The steepest slope around would give seven times the value."""
    frame, window, later = lattice(1, 8), np.array([[2], [6]]), np.array([[0], [8]])
    pieces = Pieces(np.array([0]), frame.boxes(window[None]), np.ones((1, 2, 1, 1)), np.array([[[-1.0], [1.0]]]) / 80)
    builder = Builder(1)
    function, values = Map.of(builder.finish(builder.inputs)), 1e-6 * np.exp(rise * (np.arange(9) - 4))
    found = taken_backward((function,), (frame,), (window, later), values, {0: (window[None], pieces)})
    worst = function_of(values, later, frame)((np.arange(2, 7) + np.sign(rise) / 10)[:, None] / 8)
    assert (worst <= found).all()
    assert (found <= 1.3 * worst).all()


@pytest.mark.parametrize("kind", DENSITIES)
def test_a_wide_density_lifts_a_kink_by_an_eighth(kind):
    """A unit kink that is uniform in a cell lifts its middle by 1/8, and the mean of ``s (1 − s)`` is 1/6."""
    law = random_law(kind, np.random.default_rng(0))
    spread = Spread(law, 1.0, -law.centre, law.spread / 30)
    assert 1 / 8 <= spread.kinks(np.arange(-250.0, 251.0)).sum() <= 0.135


def test_a_front_that_is_shifted_by_less_than_a_cell_moves_by_little_more():
    frame, window, builder = lattice(1, 64), np.array([[0], [64]]), Builder(1)
    function = Map.of(builder.finish(minimum(builder.inputs + 0.1 / 64, 1.0)))
    regions = np.array([[[0], [60]], [[60], [64]]])
    bounds = {0: (regions, bound_pieces(function, frame.boxes(regions), "crown", Execution(1)))}
    values = 1.0 * (np.arange(65) >= 50)
    for _ in range(40):
        values = taken_backward((function,), (frame,), (window, window), values, bounds)
    assert 40 <= np.argmax(values >= 1) <= 46  # the true front is at 46, and flat cells would put it at 10


@pytest.mark.parametrize("kind", DENSITIES)
@pytest.mark.parametrize("shape", ["smooth", "clipped", "switched"])
def test_a_draw_and_its_map_are_above_their_expectation(kind, shape):
    rng, frames = np.random.default_rng([len(kind), len(shape)]), (lattice(2, 16), lattice(3, 16))
    later, window, middle = np.array([[-8, -8], [8, 8]]), np.array([[-4, -4], [4, 4]]), np.array([[-4] * 3, [4] * 3])
    corners = 2 * np.moveaxis(np.indices([4] * 3), 0, -1).reshape(-1, 3) - 4
    regions, proved = np.stack([corners, corners + 2], axis=1), 0
    for _ in range(4):
        builder, law, values = Builder(3), random_law(kind, rng), rough(rng, later)
        function = Map.of(builder.finish(builder.inline(random_map(rng, 3, shape), builder.inputs)[:2]))
        bounds = {1: (regions, bound_pieces(function, frames[1].boxes(regions), "crown", Execution(1)))}
        found = taken_backward((Draw(law), function), frames, (window, middle, later), values, bounds)
        points, barrier = points_in(rng, window, frames[0], 20), function_of(values, later, frames[0])

        def reached(w):
            inputs = np.c_[np.repeat(points, w.size, axis=0), np.tile(w, len(points))]  # noqa: B023
            return barrier(function(inputs)).clip(max=1).reshape(-1, w.size)  # noqa: B023

        truth, error = expectation(law, reached)
        bound = function_of(found, window, frames[0])(points)
        assert (bound >= truth - error).all()
        proved += (bound < 0.95).mean()
    assert proved > 0.2


@pytest.mark.parametrize("switched", [False, True], ids=["affine", "with a constant branch"])
def test_cells_outside_the_ellipsoid_are_given_up(switched):
    frame, window, builder = lattice(3, 8), np.array([[0] * 3, [8] * 3]), Builder(3)
    image = 0.5 * builder.inputs + 0.25
    function = Map.of(builder.finish(jumps.where(jumps.greater(image[0], 0.6), image, 0.5) if switched else image))
    bounds = {0: (window[None], bound_pieces(function, frame.boxes(window[None]), "crown", Execution(1)))}
    ball = Ellipsoid(np.full(3, 4.0), np.eye(3) / 3)
    found = taken_backward((function,), (frame,), (window, window), np.zeros((9, 9, 9)), bounds, (ball,))
    farthest_middles = np.linalg.norm(np.abs(np.indices(found.shape) - 4) + 0.5, axis=0)
    assert np.array_equal(found, farthest_middles > 3)


def test_an_ellipsoid_holds_its_points_and_follows_their_shape():
    rng = np.random.default_rng(0)
    points = 20 + rng.normal(size=(500, 1)) * [4, -4, 4] + 0.3 * rng.normal(size=(500, 3))
    ellipsoid, window = Ellipsoid.around(points, 0, 1, 1), np.array([[0] * 3, [40] * 3])
    assert ellipsoid.holds(window)[tuple(points.astype(int).T)].all()
    assert ellipsoid.share_of(window) == pytest.approx(ellipsoid.holds(window).mean(), abs=0.03)
    assert ellipsoid.holds(window).mean() < 0.1


def test_cells_that_no_region_covers_are_given_up():
    frame, window, regions = lattice(1, 8), np.array([[0], [8]]), np.array([[[0], [3]], [[4], [8]]])
    builder = Builder(1)
    function = Map.of(builder.finish(0.5 * builder.inputs + 0.25))
    bounds = {0: (regions, bound_pieces(function, frame.boxes(regions), "crown", Execution(1)))}
    found = taken_backward((function,), (frame,), (window, window), np.zeros(9), bounds)
    assert found.tolist() == [0, 0, 0, 1, 1, 0, 0, 0, 0]


def test_regions_that_overlap_along_a_draw_do_not_hide_one_that_is_missing():
    builder, frames, window = Builder(2), (lattice(1, 8), lattice(2, 8)), np.array([[0], [8]])
    function = Map.of(builder.finish(builder.inputs[:1] * builder.inputs[1:] / 4 + 0.5))
    regions = np.array([[[0, -8], [8, 0]]] * 2)
    bounds = {1: (regions, bound_pieces(function, frames[1].boxes(regions), "crown", Execution(1)))}
    windows = window, np.array([[0, -8], [8, 8]]), window
    assert (taken_backward((Draw(Uniform(-1, 1)), function), frames, windows, np.zeros(9), bounds) >= 1).all()


def test_the_compiled_loops_have_room_for_every_lattice():
    assert multilinear.MOST_AXES <= inlining.MOST_AXES
