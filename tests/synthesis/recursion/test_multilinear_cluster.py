"""The recursion, its certificate and its check on a real cluster, on loopback."""

import dataclasses
import os
import signal
from functools import partial

import numpy as np
import pytest
from command_line import nnsbf_json
from node_problems import random_node_problem

from nnsbf.bounds import Execution, Grid, System
from nnsbf.bounds.storage import lazy
from nnsbf.models import ResourceError
from nnsbf.pipeline import load_problem, simulate
from nnsbf.synthesis import Certificate, CheckFailed, check_certificate
from nnsbf.synthesis.barriers import multilinear
from nnsbf.synthesis.certificate.file import detached, save_certificate
from nnsbf.synthesis.certificate.reading import load_certificate
from nnsbf.synthesis.engine.refining import Brief
from nnsbf.synthesis.engine.request import Request
from nnsbf.synthesis.recursion.multilinear import blocks, recursion, tiles
from nnsbf.synthesis.recursion.multilinear.engine import MultilinearEngine
from nnsbf.synthesis.recursion.multilinear.sets import Start

SETTINGS = {
    "dynamics": {"equations": ["0.9*x + 0.2*y", "0.8*y - 0.2*sin(x)"]},
    "states": ["x", "y"],
    "noise": {"std": [0.03, 0.05]},
    "safe": {"low": [-1, -1], "high": [1, 1]},
    "initial": {"low": [-0.73, -0.41], "high": [0.57, 0.66]},
    "obstacles": [{"low": [0.8, 0.5], "high": [0.9, 0.7]}],
    "horizon": 4,
}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    """So that a small grid has many tiles, in several blocks, and goes to the cluster."""
    monkeypatch.setattr(tiles, "TILE_NODES", 700)
    monkeypatch.setattr(recursion, "FEWEST_REMOTE", 0)
    monkeypatch.setattr(blocks, "_MOST_TILES", 4)


@pytest.fixture
def large(monkeypatch):
    """A small barrier counts as a large one."""
    monkeypatch.setattr(lazy, "MOST_EAGER", 100)
    monkeypatch.setattr(lazy, "PART", 4000)
    monkeypatch.setattr(multilinear, "_MOST_HELD", 100)


def plain():
    problem = load_problem(SETTINGS)
    return System(problem.dynamics, problem.noise), problem.spec


def solved(system, spec, execution, cells=100):
    grid = Grid.uniform(spec.safe.faces, cells) if cells and spec.safe.is_bounded else None
    brief = Brief(Request(system, spec, execution, grid=grid), system, 1e-6, 0.0, 1e9)
    return MultilinearEngine(brief).advance(execution, 1.0)


def certified(execution):
    system, spec = plain()
    return Certificate(spec, system.noise, solved(system, spec, execution), system.dynamics, states=("x", "y"))


def executed(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def assert_same(result, other):
    np.testing.assert_array_equal(np.asarray(result.barrier.values), np.asarray(other.barrier.values))
    np.testing.assert_array_equal(result.risk_by_horizon, other.risk_by_horizon)
    assert result.barrier.growth == other.barrier.growth


@pytest.mark.parametrize(("seed", "cells"), [(0, None), (4, 48), (7, 100)])
def test_threads_and_workers_change_no_digit(client, monkeypatch, seed, cells):
    monkeypatch.setattr(tiles, "TILE_NODES", 1 << 19)
    system, spec = random_node_problem(seed, 2)
    spec = dataclasses.replace(spec, horizon=2)
    alone = solved(system, spec, Execution(1), cells)
    for execution in (Execution(3), Execution(1, client=client)):
        assert_same(solved(system, spec, execution, cells), alone)


def test_the_start_is_that_of_the_whole_layer():
    system, spec = plain()
    result = solved(system, spec, Execution(1))
    start = Start(spec, result.barrier.lattices[0], result.barrier.windows[0][0])
    assert result.risk_by_horizon[1:].tolist() == [start(layer) for layer in result.barrier.layers]


def test_a_killed_worker_costs_no_digit(client):
    killed = []

    def kill(label, done, total):
        if label.startswith("Barrier") and done == 2:
            address = max(held := client.has_what(), key=lambda address: len(held[address]))
            killed.append((address, len(held[address])))
            os.kill(client.run(os.getpid, workers=[address])[address], getattr(signal, "SIGKILL", signal.SIGTERM))

    result = solved(*plain(), Execution(1, progress=kill, client=client))
    assert_same(result, solved(*plain(), Execution(1)))
    client.wait_for_workers(2)
    assert killed[0][1] > 0
    assert killed[0][0] not in client.nthreads()


def test_the_client_assembles_no_layer_and_outlives_the_cluster(client, tmp_path, request, monkeypatch):
    from distributed import Client

    local, points = certified(Execution(1)).result, np.random.default_rng(0).uniform(-1.1, 1.1, (500, 2))
    request.getfixturevalue("large")
    with monkeypatch.context() as patch, Client(client.scheduler.address, set_as_default=False) as own:
        patch.setattr(lazy.LazyArray, "__array__", lambda *_, **__: pytest.fail("a whole array was read"))
        certificate = certified(Execution(1, client=own))
        np.testing.assert_array_equal(certificate.result.barrier(points, 1), local.barrier(points, 1))
        save_certificate(certificate, path := tmp_path / "certificate.nc")
        kept = [detached(certificate, path), detached(certificate, None), load_certificate(path)]
    if os.name == "posix":
        path.unlink()
    for other in kept:
        assert_same(other.result, local)
        np.testing.assert_array_equal(other.result.barrier(points, 1), local.barrier(points, 1))
    with pytest.raises(ResourceError, match="closed"):
        certificate.result.barrier(points)


def test_only_borders_travel(client, large):
    moved = []

    def note(label, done, total):
        if label.startswith("Barrier"):
            moved.append(sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()))

    problem = load_problem(
        SETTINGS
        | {"dynamics": {"equations": ["0.99*x", "0.99*y"]}, "noise": {"std": 0.002}, "horizon": 3, "obstacles": []}
        | {"initial": {"low": [-0.99, -0.99], "high": [0.99, 0.99]}, "target": {"low": [0, 0], "high": [0.5, 0.5]}}
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "TILE_NODES", 1 << 19)
        solved(System(problem.dynamics, problem.noise), problem.spec, Execution(1, progress=note, client=client), 600)
    assert 0 < min(np.diff(moved)) < 4 * 600**2 / 4


@pytest.mark.parametrize(
    ("value", "fault"), [(0.0, "expectation condition"), (np.nan, "not from 0"), (-1, "not from 0")]
)
def test_a_changed_value_in_a_large_file_is_refused(client, large, tmp_path, value, fault):
    import netCDF4

    save_certificate(certified(Execution(1)), path := tmp_path / "certificate.nc")
    with netCDF4.Dataset(path, "a") as dataset:
        dataset["barrier/values"][2 * 101**2 + 50 * 101 + 50] = value
    with pytest.raises(CheckFailed, match=fault):
        check_certificate(path, None, Execution(1, client=client))


def test_checking_and_simulating_run_on_the_workers(client, large, tmp_path):
    save_certificate(certified(Execution(2)), path := tmp_path / "certificate.nc")
    check = partial(nnsbf_json, "check", path)
    before, remote = executed(client), check("--scheduler", client.scheduler.address)
    assert executed(client) - before > 3 * SETTINGS["horizon"]
    assert remote == check()
    before, problem = executed(client), load_problem(SETTINGS)
    assert simulate(problem, 2000, execution=Execution(1, client=client)) == simulate(problem, 2000)
    assert executed(client) > before


def test_the_memory_limit_is_each_workers(client, monkeypatch):
    real = recursion.solve
    monkeypatch.setattr(recursion, "solve", lambda *given: layouts.append(given[0]) or real(*given))
    layouts, spec = [], plain()[1]
    result = solved(*plain(), Execution(1))
    limit = 0.6 * (recursion.working_memory(layouts[0].windows[0], 2) + 4 * result.barrier.values.size)
    with pytest.raises(ResourceError, match="a barrier of"):
        real(layouts[0], spec, Execution(2, memory_limit=limit))
    assert_same(real(layouts[0], spec, Execution(1, memory_limit=limit, client=client))[0], result)
    assert Execution(client=client, memory_limit=1e18).pooled_memory < 1e15
