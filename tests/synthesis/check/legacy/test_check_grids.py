"""The compiled loops of the check of constant cells, against plain numpy and direct sums."""

import math

import numpy as np
import pytest
from scipy import stats

from nnsbf.bounds import Execution, Grid, Inclusion
from nnsbf.bounds.partition.grids import Partition
from nnsbf.synthesis.check.legacy.grids import axis as axis_module
from nnsbf.synthesis.check.legacy.grids import images, smoothing, verdict
from nnsbf.synthesis.check.legacy.grids.axis import Axis
from nnsbf.synthesis.check.legacy.grids.simd import LANES

ONE_THREAD = Execution(threads=1)


def cell_masses(edges, means, std):
    """[mean, cell], accurate in both tails."""
    z = (edges - means[:, None]) / std
    return np.where(z[:, :-1] > 0, -np.diff(stats.norm.sf(z)), np.diff(stats.norm.cdf(z)))


def uneven(rng, end, inner):
    return np.sort(np.r_[-end, end, rng.uniform(-end, end, inner)])


def plain_maximum(nodes, heights, box):
    for edges, (low, high) in zip(nodes, box, strict=True):
        if not edges[0] <= low < high <= edges[-1]:
            return 1.0
        points = np.r_[low, high, edges[(edges > low) & (edges < high)]]
        hats = np.array([np.interp(points, edges, unit) for unit in np.eye(edges.size)])
        heights = np.tensordot(hats.T, heights, 1).max(axis=0)
    return float(heights)


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_each_piece_needs_what_plain_numpy_gives(dim):
    rng = np.random.default_rng(dim)
    grid = Grid(tuple(uneven(rng, 1, {1: 60, 2: 8, 4: 2}[dim]) for _ in range(dim)))
    partition = Partition.from_grid(Grid(tuple(uneven(rng, 1.2, 1) for _ in range(dim))))
    A = rng.normal(size=(partition.size, 1, dim, dim)) / dim + rng.normal(size=(partition.size, 2, dim, dim)) / 100
    b = np.array([[-1], [1]]) * rng.choice([0.03, 0.5], (partition.size, 1, dim))
    nodes = [uneven(rng, 2, 11 + y) for y in range(dim)]
    heights = rng.random([axis.size for axis in nodes]) * 0.9
    values = rng.choice([0, 0, 0, 0.8, 1], grid.size).astype(np.float32)

    pieces, expected = grid.cut_by(partition.grid), []
    for corners in pieces.regions(np.arange(pieces.size)):
        cell, region = (int(cells.locate(corners.mean(axis=0)[None])[0]) for cells in (grid, partition))
        terms = A[region][:, :, None] * corners
        box = np.stack([terms[0].min(axis=1).sum(axis=1), terms[1].max(axis=1).sum(axis=1)]) + b[region]
        if (needed := plain_maximum(nodes, heights, box.T)) > values[cell]:
            expected.append((cell, box.T, needed))

    surface = images.Surface.of(nodes, np.append(heights, np.zeros(LANES)))
    cut = images.Pieces.of(grid, Inclusion(partition, A, b))
    parts = [range(first, min(first + 7, pieces.size)) for first in range(0, pieces.size, 7)]
    found = [miss for part in parts for miss in images.misses(cut, values, surface, part)]
    assert sum(needed < 1 for *_, needed in expected) > 20
    for miss, (cell, box, needed) in zip(found, expected, strict=True):
        assert miss.cell == cell
        assert needed <= miss.needed <= needed * (1 + 2e-9)
        assert (np.abs((miss.box - box) * [-1, 1] - 1e-13) < 1e-13).all()  # outward, and only just


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_bounds_that_are_not_finite_need_1(bad):
    surface = images.Surface.of([np.array([-9.0, 9.0])] * 2, np.zeros(4 + LANES))
    grid = Grid((np.array([0.0, 1.0]),) * 2)
    pieces = images.Pieces.of(grid, Inclusion(Partition.from_grid(grid), np.zeros((1, 2, 2, 2)), [[[-1, -1], [1, 1]]]))
    values = np.full(1, 0.5, np.float32)
    assert not list(images.misses(pieces, values, surface, range(1)))
    for name in ("A", "b"):
        for entry in range(getattr(pieces, name).size):
            array = getattr(pieces, name).copy()
            array.flat[entry] = bad
            edited = pieces._replace(**{name: array})
            assert [miss.needed for miss in images.misses(edited, values, surface, range(1))] == [1]


@pytest.mark.parametrize("seed", range(12))
def test_any_nodes_and_substeps_bound_the_expectation_over_a_box(seed):
    rng = np.random.default_rng(seed)
    std = 10.0 ** rng.uniform(-2.5 if seed % 2 else -1.5, -0.5, 2)
    edges, nodes = [uneven(rng, 1, 12) for _ in std], [uneven(rng, 1.1, 40) for _ in std]
    values = (rng.random((13, 13)) ** rng.choice([1, 30])).astype(np.float32)
    counts = rng.choice([0, 1, 2, 5] if seed % 2 else [8, 9], (2, 41))
    axes = [Axis(*axis, rng.choice([0.1, 1e-26])) for axis in zip(edges, nodes, counts, std, strict=True)]
    least = rng.uniform(-1.1, 0.9, (2, 200))
    most = least + 10.0 ** rng.uniform(-6, -0.7, least.shape)
    surface, boxes = images.Surface.of(nodes, smoothing.Smoothing(axes)(values, ONE_THREAD)), np.array([least, most]).T
    bound = np.array([images.box_maximum(surface, box) for box in boxes])
    closer = np.array([verdict.closer_bound(values, axes, box) for box in boxes[:20]])
    true = np.zeros(200)
    for _ in range(20):
        means = least + rng.uniform(-1, 2, least.shape).clip(0, 1) * (most - least)
        first, second = map(cell_masses, edges, means, std)
        off_grid = 1 - first.sum(axis=1) * second.sum(axis=1)
        true = np.maximum(true, np.einsum("ki,ij,kj->k", first, values, second) + off_grid - 1e-15)
    assert (true <= bound).all()
    assert (true[:20] <= closer).all()
    assert (closer <= bound[:20] * (1 + 1e-9)).all()
    assert seed % 2 or np.median(bound - true) < 0.1


def test_tiles_blocks_and_threads_do_not_change_the_heights(monkeypatch):
    rng = np.random.default_rng(0)
    evidence = [(uneven(rng, 1, n), uneven(rng, 1.1, 30), rng.choice([0, 3, 8], 31), 0.03, 1e-26) for n in (9, 20, 14)]
    values = rng.random((10, 21, 15)).astype(np.float32)
    smooth = smoothing.Smoothing([Axis(*axis) for axis in evidence])
    whole = smooth(values, ONE_THREAD)
    assert np.array_equal(smooth(values, ONE_THREAD), whole)  # from the weights that it kept
    monkeypatch.setattr(smoothing, "_LINES", (7, 7))
    monkeypatch.setattr(smoothing, "_GROUP", 100)
    monkeypatch.setattr(axis_module, "_SAMPLES", 1)
    monkeypatch.setattr(axis_module, "_SMALL", 0)
    parts = smoothing.Smoothing([Axis(*axis) for axis in evidence])(values, Execution(threads=2))
    np.testing.assert_allclose(parts, whole, rtol=1e-9)
