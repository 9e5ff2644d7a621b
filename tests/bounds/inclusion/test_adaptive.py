"""Adaptive regions: they go where the gap is, and a file of them serves the later stages."""

import numpy as np
from command_line import nnsbf, write_problem

from nnsbf.bounds import Execution, Grid, compute_bounds, load_inclusion
from nnsbf.bounds.inclusion.adaptive import GROWTH, adapted
from nnsbf.models import Box, from_equations

SAFE, ONE = Box([-1, -1], [1, 1]), Execution(1)


def total_gap(inclusion):
    return (inclusion.gaps.sum(axis=1) * np.diff(inclusion.partition.regions, axis=1)[:, 0].prod(axis=1)).sum()


def test_they_beat_a_uniform_grid_of_as_many_cells():
    dynamics = from_equations(["tanh(8*x1) + 0.5*x2", "0.5*x2"])
    partition = adapted(dynamics, Grid.uniform(SAFE, 10), ONE)
    assert partition.size == GROWTH * 100
    assert partition.grid.shape[1] == 10
    uniform = compute_bounds(dynamics, Grid.uniform(SAFE, 20), execution=ONE)
    assert total_gap(compute_bounds(dynamics, partition, execution=ONE)) < total_gap(uniform) / 10


def test_a_linear_map_needs_no_more_and_a_pole_no_endless_halving():
    assert adapted(from_equations(["0.3*x1 + x2", "0.5*x2"]), Grid.uniform(SAFE, 5), ONE).size == 25
    pole = adapted(from_equations(["1/(x1 + x2)", "x2"]), Grid.uniform(SAFE, 5), ONE)
    assert 25 < pole.size <= GROWTH * 25


def test_a_file_without_a_grid_is_adaptive_and_holds(here):
    sets = {"safe": {"low": [-1], "high": [1]}, "initial": {"low": [0], "high": [0]}, "grid": None}
    problem = write_problem(here / "p.yaml", dynamics={"equations": ["0.5*x1 + 0.1*sign(x1 - 0.30001)"]}, **sets)
    nnsbf("bounds", problem, "-o", "b.nc")
    stored = load_inclusion("b.nc")
    regions = stored.partition.regions[..., 0]
    assert np.diff(regions[stored.branches.region]).max() < np.diff(regions).max() / 100
    x = np.append(np.linspace(-1, 1, 1001), 0.30001)
    own = stored.partition.locate(x[:, None])
    low, high = (stored.A[own, :, 0, 0] * x[:, None] + stored.b[own, :, 0]).T
    assert (np.clip(values := 0.5 * x + 0.1 * np.sign(x - 0.30001), low, high) == values).all()
