"""The recursion, its certificate and its check on a real cluster, on loopback."""

import dataclasses
import os
import signal

import numpy as np
import pytest
from node_problems import random_node_problem

from nnsbf.bounds import Execution, Grid, System
from nnsbf.pipeline import load_problem
from nnsbf.synthesis.engine.refining import Brief
from nnsbf.synthesis.engine.request import Request
from nnsbf.synthesis.recursion.multilinear import recursion, tiles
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


def plain():
    problem = load_problem(SETTINGS)
    return System(problem.dynamics, problem.noise), problem.spec


def solved(system, spec, execution, cells=100):
    grid = Grid.uniform(spec.safe.faces, cells) if cells and spec.safe.is_bounded else None
    brief = Brief(Request(system, spec, execution, grid=grid), system, 1e-6, 0.0, 1e9)
    return MultilinearEngine(brief).advance(execution, 1.0)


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
