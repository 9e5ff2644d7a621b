"""The compiled recursion against a plain one, exact risks and simulation."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtr
from systems import least_plausible_risk, points_in, random_problem

from nnsbf.bounds import Execution, Grid, compute_bounds
from nnsbf.models import Box, Dynamics, GaussianNoise, Specification
from nnsbf.models.noise.gaussian import GaussianAxes
from nnsbf.synthesis.check.legacy.grids.verdict import check_grids
from nnsbf.synthesis.recursion.constant import pullback, recursion
from nnsbf.synthesis.recursion.constant.filling import Filling
from nnsbf.synthesis.recursion.constant.smoothing import Smoothing


def masses(edges, means, std):
    """[mean, cell], and the mass outside."""
    z = (edges - means[:, None]) / std
    inside = np.where(z[:, :-1] > 0, ndtr(-z[:, :-1]) - ndtr(-z[:, 1:]), ndtr(z[:, 1:]) - ndtr(z[:, :-1]))
    return inside, ndtr(z[:, 0]) + ndtr(-z[:, -1])


def expectation(grid, values, means, std):
    """Exactly, on the product of the means."""
    for d in reversed(range(grid.dim)):
        inside, outside = masses(grid.edges[d], means[d], std[d])
        values = np.moveaxis(values @ inside.T + outside, -1, 0)
    return values


def plain_smooth(grid, values, nodes, substeps, std):
    for d in reversed(range(grid.dim)):
        result = np.zeros((*values.shape[:-1], nodes.edges[d].size))
        for i, count in enumerate(substeps[d]):
            start, stop = nodes.edges[d][i : i + 2]
            t = np.linspace(0, 1, count + 1)
            inside, outside = masses(grid.edges[d], start + t * (stop - start), std[d])
            v = (values @ inside.T + outside) * np.exp(((stop - start) / count / std[d]) ** 2 / 8)
            peak = v.max(axis=-1, keepdims=True)
            result[..., i] = np.maximum(result[..., i], ((v - t * peak)[..., :-1] / (1 - t[:-1])).max(axis=-1))
            result[..., i + 1] = ((v - (1 - t) * peak)[..., 1:] / t[1:]).max(axis=-1)
        values = np.moveaxis(result, -1, 0)
    return values


def plain_pull_back(inclusion, cell, nodes, values):
    region = inclusion.partition.locate(cell.mean(axis=0))
    images = (
        np.array(list(itertools.product(*cell.T))) @ inclusion.A[region].transpose(0, 2, 1)
        + inclusion.b[region, :, None]
    )
    low, high = images[0].min(axis=0), images[1].max(axis=0)
    if not nodes.box.encloses(Box(low, high)):
        return 1.0
    for edges, start, stop in zip(nodes.edges, low, high, strict=True):
        places = [start, stop, *edges[(edges > start) & (edges < stop)]]
        values = np.tensordot([np.interp(places, edges, unit) for unit in np.eye(edges.size)], values, (0, 0)).max(
            axis=0
        )
    return min(float(values), 1.0)


def solve(dynamics, noise, spec, cells, regions=1, threads=2, **options):
    inclusion = compute_bounds(dynamics, Grid.uniform(spec.safe, regions))
    grids = [Grid.uniform(spec.safe, cells)] * (spec.horizon + 1)
    return recursion.solve(inclusion, noise, spec, grids, Execution(threads), **options)


@pytest.mark.parametrize(("dim", "cells"), [(1, 40), (2, 12), (3, 6), (4, 4)])
def test_agrees_with_a_plain_implementation(dim, cells):
    system, spec = random_problem(dim, dim, horizon=2)
    result = solve(system.dynamics, system.noise, spec, cells, regions=2, least_nodes=500)
    barrier, grid = result.barrier, result.barrier.grids[0]
    blocked = spec.obstacles[0].overlaps(*grid.regions().swapaxes(0, 1)).reshape(grid.shape)
    for step, later in enumerate([barrier.layers[1], blocked]):
        nodes = barrier.nodes[step]
        values = plain_smooth(grid, later.astype(float), nodes, barrier.substeps[step], system.noise.std)
        plain = np.reshape(
            [plain_pull_back(result.inclusion, cell, nodes, values) for cell in grid.regions()], grid.shape
        )
        assert (barrier.layers[step] >= np.maximum(plain, blocked)).all()
        np.testing.assert_allclose(barrier.layers[step], np.maximum(plain, blocked), rtol=1e-3)


@pytest.mark.parametrize("std", [1e-5, 0.003, 0.05, 0.4, 30])
@pytest.mark.parametrize("seed", range(3))
def test_the_interpolant_is_above_the_expectation_for_any_cells_and_nodes(std, seed):
    rng = np.random.default_rng(seed)
    grid, nodes = (Grid(tuple(np.sort(rng.uniform(-1, 1, (2, count))))) for count in (14, 9))
    values = rng.choice([0, 1e-20, 0.01, 1], grid.shape, p=[0.6, 0.2, 0.1, 0.1])
    needed = np.ceil(np.diff(nodes.edges) / std / 2).astype(int)
    substeps = tuple(
        np.where((needed > 200) | (rng.random(needed.shape) < 0.15), 0, needed + rng.integers(3, size=needed.shape))
    )
    bound = RegularGridInterpolator(
        nodes.edges, Smoothing(grid, nodes, substeps, GaussianAxes(np.full(2, std)))(values, Execution())
    )
    means = [np.linspace(edges[0], edges[-1], 300) for edges in nodes.edges]
    assert (
        bound(np.stack(np.meshgrid(*means, indexing="ij"), axis=-1)) >= expectation(grid, values, means, [std] * 2)
    ).all()


def exact_risk(a, std, start, horizon):
    """Of x' = a x + w in [−1, 1], by Gauss–Legendre quadrature."""
    points, weights = np.polynomial.legendre.leggauss(400)
    risk = np.zeros(400)
    for means in [a * points] * (horizon - 1) + [np.array([a * start])]:
        density = np.exp(-(((points - means[:, None]) / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi))
        risk = ndtr((-1 - means) / std) + ndtr((means - 1) / std) + density @ (weights * risk)
    return risk[0]


@pytest.mark.parametrize(("a", "std"), [(0.9, 0.2), (-0.6, 0.15), (0.5, 0.095), (1.1, 0.05)])
def test_converges_to_the_exact_risk_from_above(a, std):
    spec = Specification(Box(-1, 1), Box(0.1, 0.1), horizon=8)
    truth = exact_risk(a, std, 0.1, 8)
    results = [solve(Dynamics.linear([[a]]), GaussianNoise(std), spec, cells) for cells in (3, 40, 400, 4000)]
    excess = [result.risk_bound / truth - 1 for result in results]
    assert excess[0] > excess[1] > 3 * excess[2] > 9 * excess[3] > 0
    assert excess[3] < 0.08
    assert all(results[-1].risk_by_horizon[m] >= exact_risk(a, std, 0.1, m) for m in range(1, 9))


def test_independent_axes_have_the_product_risk():
    spec = Specification(Box([-1] * 2, [1] * 2), Box([0.1] * 2, [0.1] * 2), horizon=5)
    truth = 1 - (1 - exact_risk(0.9, 0.2, 0.1, 5)) * (1 - exact_risk(-0.5, 0.3, 0.1, 5))
    assert (
        truth
        <= solve(Dynamics.linear(np.diag([0.9, -0.5])), GaussianNoise([0.2, 0.3]), spec, 400).risk_bound
        <= 1.08 * truth
    )


@pytest.mark.parametrize(
    ("seed", "dim", "cells"), [(0, 1, 900), (1, 2, 250), (2, 2, 250), (3, 2, 250), (4, 3, 50), (5, 4, 14)]
)
def test_random_systems_with_obstacles_stay_above_the_simulation(seed, dim, cells):
    system, spec = random_problem(seed, dim)
    coarse, fine = (solve(system.dynamics, system.noise, spec, n, regions=n // 4 + 2) for n in (5, cells))
    assert least_plausible_risk(system, spec) <= fine.risk_bound <= coarse.risk_bound
    assert fine.risk_bound < 1
    assert fine.barrier(points_in(np.array([box.corners for box in spec.initial]), 99)).max() <= fine.risk_bound


def test_cells_far_wider_than_the_noise():
    spec = Specification(Box([-1] * 2, [1] * 2), Box([0.5] * 2, [0.6] * 2), horizon=5)
    noise = GaussianNoise([1e-7] * 2)
    assert solve(Dynamics.linear(0.7 * np.eye(2)), noise, spec, 20).risk_bound < 1e-20
    assert solve(Dynamics.linear(1.11 * np.eye(2)), noise, spec, 20).risk_bound == 1


def test_an_unbounded_region_and_all_beyond_a_window_are_given_up():
    spec = Specification(Box(-1, 1), Box(0, 0), horizon=2)
    noise, whole = GaussianNoise(0.1), Grid.uniform(spec.safe, 20)
    inclusion = compute_bounds(Dynamics.linear([[0.0]]), Grid.uniform(spec.safe, 10))
    window = Grid.uniform(Box(-0.1, 1), 5)
    assert recursion.solve(inclusion, noise, spec, [whole, window, whole], Execution()).risk_bound >= ndtr(-1)
    assert (
        recursion.solve(inclusion, noise, spec, [Grid.uniform(Box(0.1, 1), 5), whole, whole], Execution()).risk_bound
        == 1
    )
    inclusion.b[6] = np.nan
    assert recursion.solve(inclusion, noise, spec, [whole] * 3, Execution()).risk_bound >= ndtr(4) - ndtr(2)


def test_threads_do_not_change_the_barrier():
    system, spec = random_problem(0)
    one, two = (solve(system.dynamics, system.noise, spec, 300, 7, threads).barrier.values for threads in (1, 2))
    assert np.array_equal(one, two)


def test_a_look_at_the_corners_of_wide_images_changes_no_value():
    rng = np.random.default_rng(0)
    box = Box([-1, -1], [1, 1])
    grid, nodes = Grid.uniform(box, 5), Grid.uniform(Box([-2, -2], [2, 2]), 60)
    inclusion = compute_bounds(Dynamics.linear([[1, 0.5], [-0.5, 1]]), Grid.uniform(box, 1))
    heights = np.hypot(*np.meshgrid(*nodes.edges)) * rng.uniform(0.75, 0.8, (61, 61))
    found = pullback.PullBack(inclusion, grid, nodes)(heights, Execution(1)).ravel()
    plain = [plain_pull_back(inclusion, cell, nodes, heights) for cell in grid.regions(np.arange(grid.size))]
    assert 5 < (found == 1).sum() < 20
    np.testing.assert_allclose(found, np.minimum(plain, 1), rtol=2e-6)


def crowded_plan(box, steps):
    """As if regions added 20 edges to each axis."""
    return lambda cells: [Grid.uniform(box, int(cells**0.5) + 20)] * (steps + 1)


@pytest.mark.parametrize("cells", [100, 1e5])
def test_a_filling_level_has_nearly_the_values_asked_for(cells):
    grids = Filling(crowded_plan(Box([0, 0], [1, 1]), 5), cells, 0.0, Execution(1)).grids(100_000)
    assert 90_000 < sum(grid.size for grid in grids[:-1]) <= 100_000


@pytest.mark.parametrize("late", [False, True])
def test_a_level_that_would_end_late_gets_coarser_and_still_checks(late):
    system, spec = random_problem(5, 2)
    spec = dataclasses.replace(spec, horizon=8)
    inclusion, execution = compute_bounds(system.dynamics, Grid.uniform(spec.safe, 4)), Execution(1).within(1000)
    filling = Filling(crowded_plan(spec.safe, 8), 1600, 0.05 if late else 0.0, execution)  # 20,000 values fit if late
    grids = filling.grids(28_800)
    result = recursion.solve(inclusion, system.noise, spec, grids, execution, revise=filling.revise)
    barrier = result.barrier
    assert barrier.values.size == sum(grid.size for grid in barrier.grids[:-1])
    assert 15_000 < barrier.values.size <= 20_000 if late else barrier.grids == tuple(grids)
    assert check_grids(barrier, system.noise.std, inclusion, execution)[0] == result.risk_bound
    assert np.array_equal(result.cell_risk, barrier.layers[0])
