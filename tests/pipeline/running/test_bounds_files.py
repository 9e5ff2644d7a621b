"""Bounds files with Taylor models: what a run takes from them, and which ones it refuses."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
from command_line import nnsbf, nnsbf_json, write_problem

from nnsbf.bounds import load_inclusion
from nnsbf.pipeline import Cache, comparing, load_bounds, load_problem, run, write_bounds
from nnsbf.pipeline.storage import versions

REQUIRE = ("--require", 0.9)
STORED = {  # the problem of tests/fixtures/bounds_v3.nc
    "dynamics": {"equations": ["0.5*x1*(1 + slip)"]},
    "disturbances": {"slip": {"uniform": [-0.2, 0.2]}},
    "noise": {"std": 0.1},
    "safe": {"low": [-1], "high": [1]},
    "initial": {"low": [0], "high": [0.1]},
    "horizon": 3,
    "grid": {"cells": 16},
}


def write_controller(path, gain=-0.4):
    """An .nnet file of 32 ReLUs, whose sum is about ``gain`` times its first input."""
    rng = np.random.default_rng(0)
    first = np.c_[np.tile([1.0, -1.0], 16), rng.normal(0, 0.1, 32)]
    rows = [[2, 2, 1, 32], [2, 32, 1], [0], [-1e3] * 2, [1e3] * 2, [0] * 3, [1] * 3, *first.tolist()]
    rows += [*rng.normal(0, 0.1, (32, 1)).tolist(), (gain / 16 * first[:, 0]).tolist(), [0]]
    path.write_text("".join(",".join(map(str, row)) + ",\n" for row in rows))


def loop(here, name="loop.yaml", **changes):
    """With a disturbance that multiplies the action, and a discontinuity."""
    if not (here / "k.nnet").exists():
        write_controller(here / "k.nnet")
    settings = {
        "dynamics": {
            "controller": {"model": "k.nnet"},
            "equations": ["0.9*x1 + u*(1 + slip)", "0.5*x2 + where(x1 > 0.1, 0.05, 0)"],
        },
        "disturbances": {"slip": {"normal": {"std": 0.2}}},
        "noise": {"std": 0.12},
        "horizon": 6,
        "grid": None,
        "synthesis": None,
    }
    return write_problem(here / name, **settings | changes)


@pytest.fixture
def problem(here, monkeypatch):
    """Its bounds are in b.nc. Tubes use no Taylor models, and are left out."""
    monkeypatch.setattr("nnsbf.synthesis.tube.engine.TubeEngine.refusal", lambda brief: "this test")
    written = nnsbf_json("bounds", path := loop(here), *REQUIRE, "-o", "b.nc", "--no-cache")
    assert written["taylor_models"] == nnsbf_json("inspect", "b.nc")["taylor_models"] > 0
    return path


@pytest.mark.parametrize(
    "change",
    [
        "horizon=6",
        "horizon=8",
        "disturbances.slip.normal.std=0.3",
        "noise.std=0.11",
        "initial.high=0.1,0.1",
        "obstacles=[{low: [-1, -1], high: [-0.7, -0.7]}]",
    ],
)
def test_a_run_reuses_them_and_proves_as_much(problem, change):
    options = ("run", problem, *REQUIRE, "--set", change, "--no-cache")
    fresh, given = nnsbf_json(*options), nnsbf_json(*options, "--bounds", "b.nc")
    assert fresh["stages"]["bounds"]["reused"] == 0
    assert given["stages"]["bounds"]["reused"] > given["stages"]["bounds"]["regions"] / 3
    assert given["simulated_risk"]["low"] <= given["risk_bound"] <= 1.001 * fresh["risk_bound"]
    assert "takes on trust" not in nnsbf("check", "nnsbf-out").stdout.split(".")[0]


def test_the_cache_and_a_file_add_up_and_the_result_says_so(problem, here):
    nnsbf("run", problem, *REQUIRE, "--set", "initial.low=-0.5,-0.5", "--set", "initial.high=-0.45,-0.45")
    stage = nnsbf_json("run", problem, *REQUIRE, "--bounds", "b.nc")["stages"]["bounds"]
    assert stage["reused"] == stage["regions"]
    assert "regions reused" in nnsbf("run", problem, *REQUIRE, "--horizon", 7).stdout
    assert nnsbf_json("bounds", problem, *REQUIRE, "-o", "again.nc")["taylor_models"] >= stage["regions"]


def test_a_network_is_compared_again_only_for_another_problem(problem, monkeypatch):
    compared, compare = [], comparing.compare
    monkeypatch.setattr(comparing, "compare", lambda *given: compared.append(1) or compare(*given))
    options = ("run", problem, *REQUIRE, "--no-cache")
    networks = nnsbf_json(*options, "--bounds", "b.nc")["networks"]
    assert not compared
    nnsbf(*options, "--bounds", "b.nc", "--set", "noise.std=0.11")
    assert compared
    assert nnsbf_json(*options)["networks"] == networks


def test_those_of_another_version_of_stage_one_are_passed_over(problem, monkeypatch):
    monkeypatch.setattr(versions, "BOUNDS", versions.BOUNDS + 1)
    assert nnsbf_json("run", problem, *REQUIRE, "--bounds", "b.nc")["stages"]["bounds"]["reused"] == 0


def test_a_file_that_does_not_fit_is_refused(problem, here):
    def refusal(*arguments):
        return nnsbf(*arguments, "--bounds", "b.nc", status=2).stderr

    assert "not the whole safe set" in refusal("run", problem, "--set", "safe.high=0.6,0.5")
    assert "no affine bounds" in refusal("kernel", problem)
    stored = write_problem(here / "stored.yaml", dynamics={"bounds": "b.nc"})
    assert "no affine bounds" in nnsbf("run", stored, status=2).stderr
    write_controller(here / "k.nnet", -0.41)
    assert "another model" in refusal("run", problem)


def test_a_damaged_file_is_refused(problem, here):
    whole = (here / "b.nc").read_bytes()
    (here / "cut.nc").write_bytes(whole[: len(whole) // 2])
    with netCDF4.Dataset("b.nc", "a") as dataset:
        dataset["search/float64"][100] += 1e-9
    for name in ("b.nc", "cut.nc"):
        message = nnsbf("run", problem, "--bounds", name, status=2).stderr
        assert name in message
        assert "damaged" in message


def test_without_disturbances_the_file_keeps_the_usual_layout(here, monkeypatch):
    monkeypatch.setattr("nnsbf.synthesis.tube.engine.TubeEngine.refusal", lambda brief: "this test")
    problem = load_problem(write_problem(here / "p.yaml", grid=None, synthesis=None))
    written = write_bounds(problem, "b.nc", cache=False, require=0.9)
    with netCDF4.Dataset("b.nc") as dataset:
        assert dataset.format_version == 1
        assert {"regions", "nominal_dynamics_A", "nominal_dynamics_b", "safe_set"} <= dataset.variables.keys()
    assert load_inclusion("b.nc").partition.size == written.cells
    outcome = run(problem, require=0.9, given=load_bounds("b.nc"), cache=Cache(here / "empty"))
    assert outcome.stages["bounds"]["reused"] == written.regions > 0
    assert not outcome.certificate.imported
    nnsbf("kernel", "p.yaml", "--bounds", "b.nc", "--cells", 8)


def test_a_safe_set_with_an_infinite_face_has_a_file(here):
    problem = loop(here, safe={"low": [-1, "-inf"], "high": [0.5, "inf"]})
    assert nnsbf_json("bounds", problem, *REQUIRE, "-o", "b.nc")["cells"] == 0
    nnsbf("run", problem, *REQUIRE, "--bounds", "b.nc")
    nnsbf("run", loop(here, "smaller.yaml"), *REQUIRE, "--bounds", "b.nc")


def test_a_file_of_format_version_3_still_opens():
    stored = load_bounds(Path(__file__).parents[2] / "fixtures" / "bounds_v3.nc")
    assert stored.inclusion is None
    assert stored.regions > 0
    assert run(load_problem(STORED), given=stored, cache=False).risk_bound < 0.01
