"""Sweeps, here and on a real scheduler with two worker processes on loopback."""

import csv
import io
import json
import os
import signal
import socket
import tempfile
from pathlib import Path

import pytest
from command_line import PROBLEM, nnsbf, nnsbf_json, write_problem
from systems import random_network

from nnsbf.bounds import Execution, Grid, System, compute_bounds, compute_kernel
from nnsbf.models import Box, GaussianNoise
from nnsbf.pipeline import SweepOptions, sweep
from nnsbf.pipeline.storage.output import csv_text


@pytest.fixture
def problem(here):
    return write_problem(here / "problem.yaml")


def test_every_combination_gets_the_result_of_its_own_run_and_shares_the_cache(problem):
    rows = nnsbf_json(
        "sweep", problem, "--over", "noise.std=0.1,0.15", "--over", "horizon=1,4", "--certificates", "all"
    )["results"]
    assert [tuple(row["settings"].values()) for row in rows] == [(0.1, 1), (0.1, 4), (0.15, 1), (0.15, 4)]
    assert [row["stages"]["kernel"]["cached"] for row in rows] == [False, True, False, True]
    alone = nnsbf_json("run", problem, "--set", "noise.std=0.15", "--horizon", 4, "--no-cache")
    assert rows[3]["risk_bound"] == alone["risk_bound"] == nnsbf_json("check", rows[3]["certificate"])["risk_bound"]


def test_a_failed_setting_keeps_its_row_and_the_others(problem):
    text = nnsbf(
        "sweep", problem, "--over", "method=dp,=cmd(),dual", "--over", "cells=[4,4]", "--csv", "-o", "t.json", status=2
    ).stdout
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [(row["method"], bool(row["risk_bound"]), bool(row["error"])) for row in rows] == [
        ("dp", True, False),
        ("'=cmd()", False, True),
        ("dual", True, False),
    ]
    assert json.loads(Path("t.json").read_text())["results"][2]["risk_bound"] == float(rows[2]["risk_bound"])


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(client, problem):
    system, grid = System(random_network(0), GaussianNoise(0.05)), Grid.uniform(Box([-1, -1], [1, 1]), 40)
    workers = list(client.run(os.getpid).values())

    def kill(label, done, total):
        if done == 2 and len(workers) == 2:
            os.kill(workers.pop(), signal.SIGKILL)

    remote = Execution(client=client, progress=kill)
    assert compute_bounds(system.dynamics, grid, execution=remote).hash == compute_bounds(system.dynamics, grid).hash
    assert len(workers) == 1
    assert compute_kernel(system, grid, execution=remote).hash == compute_kernel(system, grid).hash

    over, options = {"noise.std": [0.1, -1, 0.2]}, SweepOptions(cache=False)
    there, local = (sweep(PROBLEM, over, options, execution).rows for execution in (Execution(client=client), None))
    assert [row.get("risk_bound") for row in there] == [row.get("risk_bound") for row in local]
    assert nnsbf_json("run", problem, "--scheduler", client.scheduler.address)["risk_bound"] == local[0]["risk_bound"]


def test_an_unreachable_scheduler_is_a_clear_error(problem):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert "no scheduler answered" in nnsbf("run", problem, "--scheduler", address, status=3).stderr


def test_paired_keys_vary_together_and_rows_are_ranked(problem):
    paired = ("--paired", "noise.std=0.15,0.1", "--paired", "horizon=4,1")
    rows = nnsbf_json("sweep", problem, *paired, "--over", "cells=4,8", "--rank", "risk")["results"]
    assert {tuple(row["settings"].values()) for row in rows} == {(0.15, 4, 4), (0.15, 4, 8), (0.1, 1, 4), (0.1, 1, 8)}
    assert [row["rank"] for row in rows] == [1, 2, 3, 4]
    assert sorted(bounds := [row["risk_bound"] for row in rows]) == bounds
    assert "horizon has 1" in nnsbf("sweep", problem, *paired[:2], "--paired", "horizon=4", status=2).stderr


def test_certificates_need_no_temporary_folder(problem, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(problem / "no folder"))
    [row] = nnsbf_json("sweep", problem, "--over", "horizon=1", "--certificates", "all")["results"]
    assert os.listdir("all") == [Path(row["certificate"]).name]


def test_only_plain_numbers_start_with_a_sign_in_csv():
    formulas, plain = (
        ["-2+3", "-1+1e1", "-e", "--1", "+1", " =1", "\n=1", "@a", "-1\n=2"],
        ["-2", "-1.5e-07", "a-b", -3],
    )
    [row] = csv.reader(io.StringIO(csv_text([[*formulas, *plain]])))
    assert row == [*(f"'{text}" for text in formulas), *map(str, plain)]
