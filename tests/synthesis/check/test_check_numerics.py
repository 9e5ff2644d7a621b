"""The checker's own bounds, against exact arithmetic, a linear program and direct sums."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import optimize, stats

from nnsbf.bounds import Execution, Grid, Inclusion
from nnsbf.bounds.partition.grids import Partition
from nnsbf.models import GaussianNoise
from nnsbf.synthesis.check import enclosures, stage_one
from nnsbf.synthesis.check.cells import rows

ONE_THREAD = Execution(threads=1)


def exact_tail(edge, mean, std):
    return mpmath.erfc((mpmath.mpf(edge) - mpmath.mpf(mean)) / mpmath.mpf(std) / mpmath.sqrt(2)) / 2


def cell_masses(edges, means, std):
    """[mean, cell], accurate in both tails."""
    z = (edges - means[:, None]) / std
    return np.where(z[:, :-1] > 0, -np.diff(stats.norm.sf(z)), np.diff(stats.norm.cdf(z)))


def test_a_tail_is_within_half_its_stated_error():
    rng = np.random.default_rng(0)
    with mpmath.workdps(40):
        for z in np.r_[rng.uniform(-8, 39, 1500), rng.uniform(-2, 3, 500)]:
            mean, std = rng.normal(), rng.uniform(0.01, 1)
            edge = mean + z * std
            value, error = enclosures.tail((edge - mean) / std)
            assert abs(value - exact_tail(edge, mean, std)) <= error / 2


def test_a_mass_range_holds_every_mean():
    rng = np.random.default_rng(1)
    with mpmath.workdps(120):
        for _ in range(60):
            edges = rng.choice([0, 1e6]) + np.cumsum(10.0 ** rng.uniform(-9, 0.5, 4))
            least, most = np.sort(edges[1] + rng.normal(size=2) * rng.choice([1e-6, 1]))
            lower, upper = enclosures.mass_range(edges, least, most, 0.7)
            for mean in np.clip([least, most, *(edges[1:] + edges[:-1]) / 2], least, most):
                tails = np.array([exact_tail(edge, mean, 0.7) for edge in edges])
                assert (lower <= -np.diff(tails)).all()
                assert (-np.diff(tails) <= upper).all()


def exact(array):
    return np.vectorize(Fraction, otypes=[object])(array)


def test_image_boxes_and_widened_bounds_hold_exactly():
    rng = np.random.default_rng(2)
    partition = Partition.from_grid(Grid((1e6 + np.arange(6) / 7, np.arange(6) / 3 - 1)))
    A, b = rng.normal(size=(25, 2, 2, 2)), rng.normal(size=(25, 2, 2))
    fresh = Inclusion(partition, A * (1 + 1e-15 * rng.normal(size=A.shape)), b + 1e-9 * rng.normal(size=b.shape))
    wide = stage_one.widened(Inclusion(partition, A, b), fresh)
    least, most = enclosures.image_box(*(np.moveaxis(a, 0, -1) for a in (A, b)), *partition.regions.transpose(1, 2, 0))
    for corner in np.ndindex(2, 2):
        x = exact(partition.regions[:, corner, [0, 1]])[:, None, None]
        own, inner, outer = ((exact(p) * x).sum(-1) + exact(q) for p, q in ((A, b), (fresh.A, fresh.b), (A, wide.b)))
        assert ((own[:, 0] >= least.T) & (own[:, 1] <= most.T)).all()
        assert ((outer[:, 0] <= inner[:, 0]) & (inner[:, 1] <= outer[:, 1])).all()
    assert np.abs(wide.b - b).max() < 2e-8


@pytest.mark.parametrize("entries", [1, 2, 7, 16])
def test_the_worst_expectation_is_the_linear_programs(entries):
    rng = np.random.default_rng(entries)
    inner, values = rng.dirichlet(np.ones(entries), 8), rng.random(entries).round(1)
    lower, upper = inner * rng.random(inner.shape), inner * rng.uniform(1, 2, inner.shape)
    found = rows.worst_expectation(rows.Rows(np.tile(np.arange(entries), (8, 1)), lower, upper), values)
    for bound, ends in zip(found, np.stack([lower, upper], axis=2), strict=True):
        best = -optimize.linprog(-values, A_eq=np.ones((1, entries)), b_eq=[1], bounds=ends).fun
        assert best <= bound <= best + 1e-12


@pytest.mark.parametrize("splits", [1, 3])
def test_rows_hold_the_true_probabilities(splits):
    rng, std = np.random.default_rng(3), np.array([0.05, 0.3])
    grid = Grid((np.sort(rng.uniform(-1, 1, 9)), np.linspace(-1, 1, 6)))
    partition, matrix = Partition.from_grid(grid), rng.normal(size=(2, 2)) / 2
    inclusion = Inclusion(partition, np.tile(matrix, (40, 2, 1, 1)), np.tile([[-0.01], [0.01]], (40, 1, 2)))
    seen, noise = [], GaussianNoise(std)
    for cells, make in rows.computed_rows(inclusion, noise, splits, partition, np.arange(40), ONE_THREAD):
        for cell, targets, lower, upper in zip(cells, *make(), strict=True):
            means = rng.uniform(*partition.regions[cell], (50, 2)) @ matrix.T + rng.choice([-0.01, 0.01], (50, 2))
            true = np.einsum("ki,kj->kij", *map(cell_masses, grid.edges, means.T, std)).reshape(50, -1)[:, targets[:-1]]
            assert ((lower[:-1] <= true) & (true <= upper[:-1])).all()
            assert (1 - true.sum(axis=1) <= upper[-1] + 1e-15).all()
            seen.append(cell)
    assert sorted(seen) == list(range(40))
