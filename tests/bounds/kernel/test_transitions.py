"""Kernel bounds against mpmath."""

import mpmath as mp
import numpy as np
import pytest
from systems import PENDULUM_SAFE, points_in, random_network

from nnsbf.bounds import Execution, Grid, Inclusion, System, compute_bounds, compute_kernel, load_inclusion
from nnsbf.bounds.inclusion.propagation import bound_regions
from nnsbf.bounds.partition.grids import Partition
from nnsbf.models import Box, Dynamics, GaussianNoise, InputError, ResourceError, load_model
from nnsbf.models.noise.gaussian import GaussianAxes

SQUARE = Box([-1, -1], [1, 1])


def exact_mass(corners, mean, std):
    factors = []
    for low, high, centre, scale in zip(*corners, mean, std, strict=True):
        a, b = ((mp.mpf(edge) - mp.mpf(centre)) / mp.mpf(scale) for edge in (low, high))
        factors.append(mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a))
    return mp.fprod(factors)


def assert_encloses(kernel, function, std, cells):
    regions = kernel.partition.regions
    with mp.workdps(80):
        for cell in cells:
            row = slice(*kernel.starts[cell : cell + 2])
            assert kernel.targets[row][-1] == kernel.size
            for mean in function(points_in(regions[[cell]], 4, seed=cell)[0]):
                masses = [exact_mass(regions[target], mean, std) for target in kernel.targets[row][:-1]]
                masses.append(1 - mp.fsum(masses))  # the unsafe set, and all that was pruned
                for lower, mass, upper in zip(kernel.lower[row], masses, kernel.upper[row], strict=True):
                    assert lower <= mass <= upper


@pytest.mark.parametrize(
    ("dim", "cells", "std", "splits"), [(1, 40, 0.03, 1), (2, 7, 0.08, 1), (2, 5, 0.2, 3), (3, 3, 0.1, 1)]
)
def test_true_probabilities_lie_in_the_intervals(dim, cells, std, splits):
    system = System(random_network(dim, dim), GaussianNoise(std * np.linspace(1, 1.5, dim)))
    kernel = compute_kernel(system, Grid.uniform(Box([-1] * dim, [1] * dim), cells), splits)
    assert_encloses(kernel, system.dynamics, system.noise.std, range(0, kernel.size, 6))


def test_uneven_regions_in_any_order():
    regions = np.array([[[0.2, 0], [1, 1]], [[-1, -1], [0.2, 1]], [[0.2, -1], [0.5, 0]], [[0.5, -1], [1, 0]]])
    dynamics = random_network(0)
    inclusion = Inclusion(Partition.from_regions(regions), *bound_regions(dynamics, regions, "crown", Execution()))
    assert_encloses(compute_kernel(System(inclusion, GaussianNoise(0.3))), dynamics, [0.3, 0.3], range(4))


@pytest.mark.parametrize("distance", [0.0, 0.4, 3, 9, 20, 36])
@pytest.mark.parametrize("width", [1e-6, 0.1, 50])
def test_masses_keep_their_relative_accuracy_in_the_tails(distance, width):
    for sign in (1, -1):
        edges = np.sort(0.3 + sign * 0.01 * np.array([distance, distance + width]))
        (lower,), (upper,) = GaussianAxes.of(GaussianNoise(0.01)).masses(0, edges, np.array(0.3))
        with mp.workdps(80):
            assert lower <= exact_mass(edges[:, None], [0.3], [0.01]) <= upper <= lower * (1 + 1e-4)


def test_splits_follow_a_slanted_image():
    system = System(Dynamics.linear([[0.6, 0.6], [-0.6, 0.6]]), GaussianNoise(0.1))
    box, split = (compute_kernel(system, Grid.uniform(SQUARE, 6), splits) for splits in (1, 4))
    assert (split.upper - split.lower).sum() < 0.9 * (box.upper - box.lower).sum()


def test_rows_are_sparse_and_threads_agree():
    system, grid = System(random_network(1), GaussianNoise(0.01)), Grid.uniform(SQUARE, 60)
    one, two = (compute_kernel(system, grid, execution=Execution(threads=n)) for n in (1, 2))
    assert one.hash == two.hash
    assert np.diff(one.starts).max() < 100


def test_an_unbounded_cell_is_given_up():
    inclusion = compute_bounds(Dynamics.linear(np.eye(2) / 2), Grid.uniform(SQUARE, 2))
    inclusion.b[1, 1, 0], inclusion.b[2, 0, 0] = np.inf, np.nan
    kernel = compute_kernel(System(inclusion, GaussianNoise(0.1)))
    assert np.diff(kernel.starts).tolist() == [5, 1, 1, 5]
    assert kernel.upper[5:7].tolist() == [1, 1]


def test_a_dense_kernel_past_the_memory_limit_is_refused():
    with pytest.raises(ResourceError, match="--method auto"):
        compute_kernel(System(Dynamics.linear(np.eye(2)), GaussianNoise(1)), Grid.uniform(SQUARE, 500))


def test_a_grid_ends_exactly_at_the_safe_set():
    box = Box([-1, -1], [0.5, 0.5])
    grid = Grid.from_half_width(box, [0.04, 0.05])
    assert (grid.box, grid.shape) == (box, (19, 15))
    with pytest.raises(InputError, match="2 states"):
        Grid.uniform(box, [3])


def test_each_output_takes_its_own_place_between_its_bounds(reference):
    """The hull of the two affine images would put this probability at 0.1487 or more."""
    inclusion = load_inclusion(reference / "benchmarks/nonlinear/bounds/pendulum/dynamics_120.nc")
    kernel = compute_kernel(System(inclusion, GaussianNoise(0.01)))
    assert kernel.partition.box == PENDULUM_SAFE
    origin = load_model(reference / "networks/pendulum_1layer.onnx")(np.zeros(2))
    truth = exact_mass(kernel.partition.regions[55], origin, [0.01, 0.01])
    assert kernel.lower[(kernel.sources == 55) & (kernel.targets == 55)] <= truth < 0.1487
