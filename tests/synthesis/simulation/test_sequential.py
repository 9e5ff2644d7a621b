"""The sequential test and the failing runs, on one step of x' = a x + w, whose risk from each start is known."""

import csv
import json

import numpy as np
import pytest
from command_line import nnsbf, nnsbf_json, write_problem
from scipy import stats

from nnsbf.bounds import Execution
from nnsbf.pipeline import find_failures, load_problem, simulate
from nnsbf.synthesis.simulation import estimates
from nnsbf.synthesis.simulation.sequential import confidence_sequence

LINE = {
    "dynamics": {"equations": ["x1"]},
    "noise": {"std": 0.25},
    "safe": {"low": [-9], "high": [1]},
    "initial": {"low": [0], "high": [0.5]},
    "horizon": 1,
}
RISK = stats.norm.sf(2)
QUICK = ("--effort", 0.01, "--threads", 1)


@pytest.fixture
def line(here):
    return write_problem(here / "p.yaml", **LINE, grid=None, synthesis=None)


@pytest.mark.parametrize("risk", [0.05, 0.6])
def test_looking_after_every_run_keeps_the_confidence(risk):
    """Exactly, by the law of the count. A fixed interval of the same confidence fails this."""

    def ever_wrong(interval):
        mass, wrong, least, most = np.ones(1), 0.0, 0, 0
        for runs in range(1, 151):
            mass = np.convolve(mass, [1 - risk, risk])
            least += interval(least, runs)[1] < risk
            most += interval(most + 1, runs)[0] <= risk
            wrong += mass[:least].sum() + mass[most + 1 :].sum()
            mass[:least] = mass[most + 1 :] = 0
        return wrong

    assert 0.005 < ever_wrong(lambda failures, runs: confidence_sequence(failures, 0, runs, 0.8)) <= 0.2
    assert ever_wrong(lambda failures, runs: estimates.interval(failures, runs, 0.2)) > 0.2


@pytest.mark.parametrize(("factor", "verdict", "status"), [(1.15, "confirmed", 0), (0.87, "refuted", 1)])
def test_the_gate_samples_until_it_can_tell(line, factor, verdict, status):
    gate = ("simulate", line, "--require", 1 - factor * RISK, "--confidence", 0.999, *QUICK)
    found = nnsbf_json(*gate, status=status)
    assert (found["test"]["verdict"], found["test"]["confidence"]) == (verdict, 0.999)
    assert found["low"] < RISK < found["high"]
    text = " ".join(nnsbf(*gate, status=status).stdout.split())
    assert "By statistics, and not by proof" in text
    assert "from (0.5) alone" in text


def test_an_undecided_gate_does_not_pass(line, monkeypatch):
    monkeypatch.setattr(estimates, "_LEAST_SECONDS", 0.1)
    gate = ("simulate", line, "--require", 1 - 1e-13, "--set", "noise.std=0.01", *QUICK)
    test = nnsbf_json(*gate, "--time-limit", 0.1, status=3)["test"]
    assert (test["verdict"], test["stop"]) == ("undecided", "time_limit")
    fixed = nnsbf_json(*gate, "--runs", 300)
    assert (fixed["runs"], fixed["test"]["verdict"]) == (300, "undecided")


def test_runs_that_have_not_ended_confirm_nothing():
    problem = load_problem(LINE, {"horizon": "forever", "noise.std": 1e-6, "initial.high": [0]})
    simulated = simulate(problem, 100, effort=0.01, require=0.5)
    assert (simulated.failures, simulated.high, simulated.test.verdict) == (0, 1, "undecided")
    assert "the whole initial set" in simulated.test.covers


def test_failing_runs_are_true_runs_from_all_over_the_failing_starts(line):
    """Without noise, x doubles, and a run fails within three steps just if it starts above 1/8."""
    changes = ("--set", "dynamics.equations=[2*x1]", "--set", "noise.std=0", "--horizon", 3, "--max-failures", 12)
    for name in ("f.json", "f.csv", "f.npz"):
        assert nnsbf_json("simulate", line, "--failures", name, *changes, *QUICK)["failures_file"]["runs"] == 12
    stored = json.loads(line.with_name("f.json").read_text())
    for (start,), run in zip(stored["starts"], stored["runs"], strict=True):
        assert run == [[start * 2**step] for step in range(len(run))]
        assert run[-2][0] <= 1 < run[-1][0]
    gaps = np.diff(np.sort([1 / 8, *np.ravel(stored["starts"])]))
    assert 0 < gaps.min() <= gaps.max() < 0.07
    rows = list(csv.DictReader(line.with_name("f.csv").read_text().splitlines()))
    assert [[float(row["x1"])] for row in rows if row["run"] == "2"] == stored["runs"][1]
    with np.load("f.npz") as arrays:
        assert arrays["runs"][1, : arrays["steps"][1] + 1].tolist() == stored["runs"][1]
    assert ".npz" in nnsbf("simulate", line, "--failures", "f.txt", status=2).stderr


def test_rare_failures_are_found_and_none_is_made_up():
    one = Execution(threads=1)
    rare = find_failures(load_problem(LINE, {"noise.std": 0.09}), 10, execution=one, effort=0.01)  # 1e-8
    assert len({run[-1, 0] for run in rare.runs}) == 10
    assert all(1 < run[-1, 0] < 1.2 for run in rare.runs)
    assert find_failures(load_problem(LINE, {"noise.std": 0}), execution=one, effort=0.01).starts.shape == (0, 1)
