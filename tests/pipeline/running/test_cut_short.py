"""Ctrl-C, SIGTERM, limits and a lost cluster: the best bound stays, and nothing partial passes for whole."""

import dataclasses
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from command_line import PROBLEM, nnsbf, nnsbf_json, write_problem

from nnsbf.bounds import Execution
from nnsbf.bounds.storage import netcdf
from nnsbf.models.errors import ClusterError, ResourceError, TimeLimitError
from nnsbf.pipeline import Cache, load_problem, run
from nnsbf.synthesis import load_certificate
from nnsbf.synthesis.auto import search
from nnsbf.synthesis.barriers.constant import trivial_result
from nnsbf.synthesis.certificate.reading import NEWEST
from nnsbf.synthesis.simulation import estimates, runs

AUTO = {"grid": None, "synthesis": {"target_risk": 0}, "noise": {"std": 0.15}}


@pytest.fixture
def engines(monkeypatch):
    """Stand-ins for two engines, whose levels in turn give these risks, raise these errors, or call these functions."""

    def use(*script):
        levels = list(script)

        class Engine:
            name = "value iteration"

            def __init__(self, brief):
                self.spec = brief.spec

            def next_seconds(self, available):
                return 0.0 if levels else np.inf

            def advance(self, execution, bar):
                if isinstance(level := levels.pop(0), BaseException):
                    raise level
                risks = np.full(self.spec.steps + 1, level() if callable(level) else level)
                return dataclasses.replace(trivial_result("auto", self.spec, ""), risk_by_horizon=risks, notes=())

        monkeypatch.setattr(
            search, "engines_for", lambda *_: ([Engine, type("Other", (Engine,), {"name": "tube"})], {})
        )

    monkeypatch.setattr(estimates, "_WORK", 1e6)
    return use


def terminate():
    os.kill(os.getpid(), signal.SIGTERM)
    while True:
        time.sleep(0.01)


@pytest.mark.parametrize(("ending", "status"), [(KeyboardInterrupt(), 130), (terminate, 130), (ClusterError("x"), 3)])
def test_an_early_end_keeps_the_best_bound_and_any_better_certificate(here, engines, ending, status):
    command = ("run", write_problem(here / "p.yaml", **AUTO))
    engines(0.5, ending)
    first = nnsbf_json(*command)
    assert (first["risk_bound"], first["stop"]) == (0.5, "interrupted" if status == 130 else "cluster_failed")
    assert "memory" not in str(first["notes"])
    engines(1.0, ending)
    nnsbf(*command, status=status)
    engines(0.7, ending)
    assert nnsbf_json(*command)["certificate"] is None
    assert load_certificate("nnsbf-out").risk_bound == 0.5
    assert os.listdir("nnsbf-out") == ["certificate.nc"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_an_older_certificate_that_stays_keeps_its_report(here, engines):
    command = ("run", write_problem(here / "p.yaml", **AUTO))
    engines(0.5, KeyboardInterrupt())
    nnsbf(*command)
    (page := Path("nnsbf-out/report.html")).write_text("older")
    engines(0.7, KeyboardInterrupt())
    assert "report" not in nnsbf_json(*command, "--report")
    assert page.read_text() == "older"


@pytest.mark.parametrize(("error", "stop"), [(TimeLimitError(), "time_limit"), (ResourceError(), "memory_limit")])
def test_a_search_that_a_limit_cut_short_is_not_cached_as_whole(here, engines, error, stop):
    problem = load_problem(write_problem(here / "p.yaml", **AUTO))
    engines(0.5, error)
    assert run(problem).certificate.record["stop"] == stop
    engines(0.5, 0.2)
    assert [run(problem).risk_bound, run(problem).stages["synthesis"]["cached"]] == [0.2, True]


def test_a_given_grid_that_may_have_run_out_of_time_is_not_cached(engines, monkeypatch):
    clock = search.CLOCK.now

    def slow():
        monkeypatch.setattr(search.CLOCK, "now", lambda: clock() + 600)
        return 0.5

    engines(slow)
    monkeypatch.setattr(search._Search, "_watched", lambda self, execution: Execution())
    problem = load_problem(PROBLEM, {"synthesis.method": "auto"})
    assert run(problem, execution=Execution().within(1000)).risk_bound == 0.5
    assert not Cache().entries()


def test_a_slow_simulation_leaves_time_for_the_proof_and_is_not_cached(engines, monkeypatch):
    def endless(*arguments, **options):
        while True:
            time.sleep(0.01)

    monkeypatch.setattr(runs.Runs, "play", endless)
    monkeypatch.setattr(estimates, "_LEAST_SECONDS", 0.05)
    monkeypatch.setattr(Execution, "seconds_left", property(lambda self: 0.1))
    engines(0.2)
    outcome = run(load_problem(PROBLEM, {"synthesis.method": "auto"}), execution=Execution(threads=1))
    assert (outcome.risk_bound, outcome.simulated) == (0.2, None)
    assert not Cache().entries()


def test_what_a_killed_run_left_is_removed_but_not_what_another_is_writing(here):
    Path("out").mkdir()
    old, fresh, other = (Path("out", name) for name in (f".a.nc.{0:016}.tmp", f".a.nc.{1:016}.tmp", ".mine.tmp"))
    for path in (old, fresh, other):
        path.touch()
    for path in (old, other):
        os.utime(path, (0, 0))
    nnsbf("run", write_problem(here / "p.yaml"), "-o", "out")
    assert [old.exists(), fresh.exists(), other.exists()] == [False, True, True]


def test_an_entry_that_cannot_be_used_is_computed_again():
    cache = Cache()
    cache.save_arrays("pieces", "0" * 40, {"other": np.zeros(1)})
    assert list(cache.load_arrays("pieces", "0" * 40)) == ["other"]
    assert cache.load_arrays("pieces", "0" * 40, lambda arrays: arrays["regions"]) is None
    assert not cache.entries()


def test_many_sets_with_constraints_are_packed_and_come_back_whole(here, engines):
    discs = [{"constraints": [f"(x1 + 0.9)^2 + (x2 + {k / 100})^2 <= 0.0001"]} for k in range(60)]
    problem = write_problem(here / "p.yaml", obstacles=discs, **AUTO)
    engines(0.5)
    nnsbf("run", problem, "--no-cache")
    with netcdf.reading("nnsbf-out/certificate.nc", NEWEST) as dataset:
        assert not dataset["problem"].groups
    assert load_certificate("nnsbf-out").spec.obstacles == load_problem(problem).spec.obstacles
