"""The noise margin, on a system whose risk is known: one step from 0 fails with the probability 2 Q(1 / σ)."""

import dataclasses
import sys
from unittest.mock import Mock

import numpy as np
import pytest
from command_line import nnsbf, nnsbf_json, write_problem
from scipy import stats

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models import InputError
from nnsbf.models.errors import TimeLimitError
from nnsbf.pipeline import Outcome, load_problem, margin
from nnsbf.pipeline.running.scales import FINEST, between
from nnsbf.synthesis import Certificate, load_certificate
from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.barriers.constant import trivial_result

LINE = {
    "dynamics": {"equations": ["0.5*x1"]},
    "noise": {"std": 0.1},
    "safe": {"low": [-1], "high": [1]},
    "initial": {"low": [0], "high": [0]},
    "horizon": 1,
    "grid": None,
    "synthesis": None,
}
EDGE = 1 / stats.norm.isf(0.005) / 0.1


def test_the_scales_enclose_the_true_margin_and_the_certificate_checks(here):
    path = write_problem(here / "p.yaml", **LINE, noise_scale=0.3)
    found = nnsbf_json("margin", path, "--require", 0.99, "--time-limit", 100, "--threads", 1, "-o", "out")
    assert 0.85 * EDGE < found["proved_scale"] < EDGE < found["refuted_scale"] < 1.2 * EDGE
    assert 2 * stats.norm.sf(10 / found["proved_scale"]) <= found["risk_bound"] <= 0.01
    check = ("check", found["certificate"], "--problem", path)
    nnsbf(*check, "--set", f"noise_scale={found['proved_scale']}")
    nnsbf(*check, status=1)


@pytest.mark.parametrize("scale", [0.037, 1.0, 13.0])
def test_scaled_noise_is_the_loaders_to_the_last_bit(scale):
    laws = {
        "a": {"uniform": [0.1, 0.7]},
        "b": {"discrete": {"values": [0.1, 0.3], "probabilities": [0.3, 0.7]}},
        "c": {"truncated_normal": {"std": 0.3, "low": -0.1, "high": 0.7}},
    }
    source = {
        "dynamics": {"equations": ["0.5*x1 + a + b", "0.5*x2 + c"]},
        "noise": {"covariance": [[0.03, 0.01], [0.01, 0.07]]},
        "disturbances": laws,
        "noise_scale": 0.7,
        "safe": {"low": [-1, -1], "high": [1, 1]},
        "initial": {"low": [0, 0], "high": [0, 0]},
    }
    unit, scaled = (load_problem(source, {"noise_scale": value}).noise for value in (1, scale))
    assert unit.scaled(scale).hash == scaled.hash


def test_a_system_that_fails_without_noise_has_no_margin(here):
    path = write_problem(here / "p.yaml", **LINE | {"dynamics": {"equations": ["x1 + 2"]}})
    found = nnsbf_json("margin", path, "--require", 0.99, "--threads", 1, status=1)
    assert (found["proved_scale"], found["certificate"], found["attempts"]) == (None, None, [])
    assert found["refuted_scale"] <= 1e-6
    assert not list(here.glob("**/*.nc"))


def test_noise_that_cannot_break_a_system_is_never_refuted(here):
    changes = {"dynamics": {"equations": ["clip(w, -0.5, 0.5)"]}, "disturbances": {"w": {"uniform": [-1, 1]}}}
    path, labels = write_problem(here / "p.yaml", **LINE | changes | {"noise": None}), set()
    found = margin(path, 0.99, execution=Execution(threads=1, progress=lambda label, *_: labels.add(label)))
    assert found.refuted_scale is None
    assert found.proved_scale > 100
    assert "refutes no scale" in repr(found)
    assert {"Simulating noise_scale 1", "Proving noise_scale 1"} <= labels


@pytest.mark.parametrize(("edge", "needed"), [(0.5, 0), (0.05, 10), (0, 0)])
def test_scales_that_ran_out_of_time_get_more(here, monkeypatch, edge, needed):
    """The prover is a stand-in, which needs some seconds and a scale below the edge. It says so if none would do."""

    def prover(problem, execution, **_):
        slow = execution.seconds_left < needed
        proved = not slow and problem.noise.std[0] <= 0.1 * edge
        result = dataclasses.replace(trivial_result("auto", problem.spec, ""), risk_by_horizon=np.full(2, 1.0 - proved))
        record = {"stop": "time_limit" if slow else "converged"}
        return Outcome(Certificate(problem.spec, problem.noise, result, record=record), require=0.99)

    monkeypatch.setattr(sys.modules[margin.__module__], "run", prover)
    found = margin(write_problem(here / "p.yaml", **LINE), 0.99, execution=Execution(threads=1))
    assert 0.9 * edge <= (found.proved_scale or 0) <= edge
    assert len(found.attempts) < 20


def test_what_has_no_margin_is_refused(here):
    path = write_problem(here / "p.yaml", **LINE)
    assert "--require 0.999" in nnsbf("margin", path, status=2).stderr
    assert "no noise to scale" in nnsbf("margin", path, "--require", 0.9, "--set", "noise.std=0", status=2).stderr
    with pytest.raises(InputError, match="above 0 and at most 1"):
        margin(path, 99.9)


@pytest.mark.parametrize("edge", [3e-6, 0.0123, 0.97, 1.04, 77.7, 4e5])
def test_bisection_closes_in_on_any_edge_with_short_decimals(edge):
    good, bad, tried = 0.0, float("inf"), 0
    while (scale := between(good, bad, FINEST)) is not None:
        assert float(f"{scale:g}") == scale
        good, bad, tried = (scale, bad, tried + 1) if scale < edge else (good, scale, tried + 1)
    assert good < edge <= bad <= 1.11 * good
    assert tried < 20


def test_a_search_goes_on_after_a_kill(here, monkeypatch):
    """The kill is an error that nothing catches. The prover is a stand-in, which never has time for scales above 2."""
    tried = []

    def prover(problem, execution, **_):
        tried.append((scale := round(10 * problem.noise.std[0], 6), round(execution.seconds_left)))
        if len(tried) == 4:
            raise SystemError
        if scale > 2 and execution.seconds_left < 10:
            raise TimeLimitError
        result = dataclasses.replace(trivial_result("auto", problem.spec, ""), risk_by_horizon=np.full(2, scale / 1e3))
        return Outcome(Certificate(problem.spec, problem.noise, result, problem.dynamics, states=("x1",)), require=0.99)

    module, path = sys.modules[margin.__module__], write_problem(here / "p.yaml", **LINE)
    monkeypatch.setattr(module, "run", prover)
    with pytest.raises(SystemError):
        margin(path, 0.99, execution=Execution(threads=1))
    monkeypatch.setattr(module, "Simulator", None)
    found = margin(path, 0.99, execution=Execution(threads=1))
    assert [attempt.get("cached", False) for attempt in found.attempts][:4] == [True, True, True, False]
    assert not set(tried[:3]) & set(tried[4:])
    assert 0.85 * EDGE < found.proved_scale < found.refuted_scale
    again = margin(path, 0.99, "again.nc")
    assert (again.proved_scale, len(again.attempts)) == (found.proved_scale, len(found.attempts))
    assert load_certificate("again.nc").noise.std == pytest.approx(0.1 * found.proved_scale)
    with pytest.raises(TypeError):  # another requirement begins anew, and so simulates
        margin(path, 0.999)


def test_ctrl_c_keeps_a_certificate_for_more_noise_of_the_same_problem(here, monkeypatch):
    def interrupted(horizon, scale):
        def prove(self):
            self._attempt(scale, 60.0)
            return Stop.INTERRUPTED

        monkeypatch.setattr(sys.modules[margin.__module__]._Search, "_prove", prove)
        problem = LINE | {"grid": {"cells": 50}, "synthesis": {"method": "dp"}, "horizon": horizon}
        written = margin(problem, 0.9, "c.nc", cache=False).to_json()["certificate"]
        return written, load_certificate("c.nc").noise.std[0] / 0.1

    monkeypatch.setattr(sys.modules[margin.__module__]._Search, "_refute", lambda self: None)
    assert interrupted(1, 0.37) == ("c.nc", pytest.approx(0.37))
    assert interrupted(1, 0.2) == (None, pytest.approx(0.37))
    assert interrupted(1, 0.4) == ("c.nc", pytest.approx(0.4))
    assert interrupted(2, 0.2) == ("c.nc", pytest.approx(0.2))


def test_ctrl_c_before_any_proof_is_no_verdict(here, monkeypatch):
    monkeypatch.setattr(sys.modules[margin.__module__], "Simulator", Mock(side_effect=KeyboardInterrupt))
    found = nnsbf_json("margin", write_problem(here / "p.yaml", **LINE), "--require", 0.99, status=130)
    assert (found["proved_scale"], found["stop"]) == (None, "interrupted")


def test_a_sweep_ranks_by_margin(here):
    path = write_problem(here / "p.yaml", **LINE | {"grid": {"cells": 50}, "synthesis": {"method": "dp"}})
    paired = ("--paired", "noise.std=0.2,-1,0.1", "--paired", "horizon=2,1,1")
    options = ("--rank", "margin", "--require", 0.9, "--threads", 1, "--certificates", "all")
    best, second, failed = nnsbf_json("sweep", path, *paired, *options, status=2)["results"]
    assert [(row["rank"], row["settings"]["noise.std"]) for row in (best, second, failed)] == [
        (1, 0.1),
        (2, 0.2),
        (None, -1),
    ]
    assert second["proved_scale"] < best["proved_scale"] < 10 / stats.norm.isf(0.05) < best["refuted_scale"]
    nnsbf("check", best["certificate"], "--problem", path, "--set", f"noise_scale={best['proved_scale']}")
    assert nnsbf("sweep", path, *paired, *options, "--csv", status=2).stdout.startswith("noise.std,horizon,rank,proved")
    assert "--require" in nnsbf("sweep", path, *paired, "--rank", "margin", status=2).stderr
