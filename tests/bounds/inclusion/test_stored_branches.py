"""Branches in an inclusion: their hull, their files, and what the checker keeps of them."""

import dataclasses

import netCDF4
import numpy as np
import pytest

from nnsbf.bounds.inclusion.file import load_inclusion, save_inclusion
from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.inclusion.pieces import Map, bound_pieces
from nnsbf.bounds.inclusion.propagation import compute_bounds, require_tiling
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.dynamics import Dynamics, Mode
from nnsbf.models.errors import InputError
from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import Builder, apply
from nnsbf.models.properties.sets import Box
from nnsbf.pipeline import load_problem, run
from nnsbf.synthesis import check_certificate
from nnsbf.synthesis.check.stage_one import widened

SAFE, ONE = Box([-1, -1], [1, 1]), Execution(1)
GRID = Grid.uniform(SAFE, 12)
POINTS = np.vstack([np.random.default_rng(0).uniform(-1, 1, (500, 2)), np.mgrid[-1:1:17j, -1:1:17j].reshape(2, -1).T])


def switched():
    first, second = Builder(2), Builder(2)
    pushed = apply("sin", first.inputs) + jumps.lookup([-1.0, 1.0], jumps.argmax(first.inputs))
    wrapped = jumps.mod(second.inputs * 2.0, 1.25)
    left, right = Box([-np.inf, -np.inf], [0.25, np.inf]), Box([0.25, -np.inf], [np.inf, np.inf])
    return Dynamics((Mode(first.finish(pushed), left), Mode(second.finish(wrapped), right)))


@pytest.fixture(scope="module")
def inclusion():
    return compute_bounds(switched(), GRID, execution=ONE)


def holds(A, b, points):
    lines, images = np.einsum("kdyx,kx->kdy", A, points) + b, switched()(points)
    return ((lines[:, 0] - 1e-12 <= images) & (images <= lines[:, 1] + 1e-12)).all(axis=1)


@pytest.mark.parametrize("cells", [12, 7])
def test_the_hull_holds_and_a_branch_is_tight(inclusion, cells):
    moved = inclusion.on(Grid.uniform(SAFE, cells), ONE)
    region = moved.partition.locate(POINTS)
    assert holds(moved.A[region], moved.b[region], POINTS).all()
    own, _, A, b = bound_pieces(Map(moved), np.stack([POINTS, POINTS], axis=1), "crown", ONE)
    assert set(own[holds(A, b, POINTS[own])]) == set(range(len(POINTS)))
    assert (np.einsum("kyx,kx->ky", A[:, 1] - A[:, 0], POINTS[own]) + b[:, 1] - b[:, 0]).max() < 0.01
    assert moved.gaps.max() > 1


def test_the_midpoint_follows_a_branch(inclusion):
    own, _, A, b = bound_pieces(Map(inclusion), np.stack([POINTS, POINTS], axis=1), "crown", ONE)
    lines, middles = np.einsum("kdyx,kx->kdy", A, POINTS[own]) + b, inclusion.midpoint(POINTS)[own]
    between = ((lines[:, 0] - 1e-12 <= middles) & (middles <= lines[:, 1] + 1e-12)).all(axis=1)
    assert set(own[between]) == set(range(len(POINTS)))
    assert np.isnan(inclusion.midpoint(np.array([2.0, 0.0]))).all()


@pytest.mark.parametrize("method", ["auto", "dp"])
def test_saved_branches_prove_what_their_hull_cannot(method, tmp_path):
    """Both branches end in the final set, and the middle of the two does not."""
    builder, safe = Builder(1), Box(-1, 1)
    dynamics = Dynamics((Mode(builder.finish(jumps.lookup([-0.5, 0.5], jumps.greater(builder.inputs, 0.01)))),))
    save_inclusion(compute_bounds(dynamics, Grid.uniform(safe, 40), execution=ONE), tmp_path / "bounds.nc")
    settings = {
        "dynamics": {"bounds": str(tmp_path / "bounds.nc")},
        "noise": {"std": 0.01},
        "initial": {"low": [0.005], "high": [0.015]},
        "final": [{"low": [-1], "high": [-0.3]}, {"low": [0.3], "high": [1]}],
        "synthesis": {"method": method},
    }
    certificate = run(load_problem(settings), cache=False).certificate
    assert check_certificate(certificate).certificate.risk_bound < 1e-6


def test_branches_are_stored_and_hashed(inclusion, tmp_path):
    plain = dataclasses.replace(inclusion, branches=None)
    assert Inclusion.from_arrays(inclusion.to_arrays()).hash == inclusion.hash != plain.hash
    for version, bounds in enumerate([plain, inclusion], 1):
        save_inclusion(bounds, tmp_path / "bounds.nc")
        assert load_inclusion(tmp_path / "bounds.nc").hash == bounds.hash
        with netCDF4.Dataset(tmp_path / "bounds.nc") as dataset:
            assert (dataset.format_version, "branch" in dataset.dimensions) == (version, version == 2)


def test_an_edited_file_loses_its_branches(inclusion, tmp_path):
    save_inclusion(inclusion, tmp_path / "bounds.nc")
    with netCDF4.Dataset(tmp_path / "bounds.nc", "a") as dataset:
        dataset["branch_b"][0] = 0.0
    assert load_inclusion(tmp_path / "bounds.nc").branches is None


@pytest.mark.parametrize(("name", "shift"), [("region", 0.5), ("region", 1000), ("boxes", 1), ("b", np.inf)])
def test_damaged_branches_are_refused(inclusion, name, shift):
    arrays = inclusion.to_arrays()
    with pytest.raises(InputError, match="branches are damaged"):
        Inclusion.from_arrays(arrays | {f"branches/{name}": arrays[f"branches/{name}"] + shift})


def test_the_checker_keeps_no_stored_branch(inclusion):
    forged = dataclasses.replace(inclusion, branches=inclusion.branches._replace(b=inclusion.branches.b * 0))
    assert widened(forged, inclusion).hash == inclusion.hash


def test_modes_tile_a_set_with_infinite_faces():
    everywhere, (left, right) = Box([-np.inf, -1], [np.inf, np.inf]), switched().modes
    require_tiling(switched(), everywhere)
    for box in (Box([0.5, -np.inf], [np.inf, np.inf]), Box([0.25, -np.inf], [np.inf, 9])):
        with pytest.raises(InputError, match="gap"):
            require_tiling(Dynamics((left, Mode(right.graph, box))), everywhere)


def test_disturbances_are_refused():
    builder = Builder(3)
    dynamics = Dynamics((Mode(builder.finish(builder.inputs[:2] + builder.inputs[2])),), disturbances=("wind",))
    with pytest.raises(InputError, match=r"disturbances \(wind\)"):
        compute_bounds(dynamics, GRID)
