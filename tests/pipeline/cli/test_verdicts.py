"""What a result says first, and `check` as a gate."""

from pathlib import Path

import pytest
from command_line import nnsbf, nnsbf_json, write_problem

from nnsbf.synthesis import check_certificate
from nnsbf.synthesis.simulation import estimates


@pytest.fixture(autouse=True)
def little_simulation(monkeypatch):
    monkeypatch.setattr(estimates, "_WORK", 1e7)


def test_check_fails_a_valid_certificate_that_is_short_of_the_requirement(here):
    safety = nnsbf_json("run", write_problem(here / "p.yaml"))["safety_bound"]
    assert nnsbf_json("check", "nnsbf-out", "--require", safety - 1e-12)["require"]["proved"]
    short = nnsbf_json("check", "nnsbf-out", "--require", safety + 1e-12, status=1)
    assert (short["valid"], short["require"]["proved"]) == (True, False)
    assert "does not prove safety ≥ 1" in nnsbf("check", "nnsbf-out", "--require", 1, status=1).stdout
    assert "from 0 to 1" in nnsbf("check", "nnsbf-out", "--require", 99, status=2).stderr
    assert [check_certificate("nnsbf-out").proves(wanted) for wanted in (0.5, 1)] == [True, False]


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": {"equations": ["x1 + 10*(x1 + x2)", "x2"]}, "horizon": 1, "noise": {"std": 0.03}},
        {"obstacles": [{"low": [0.05, 0.05], "high": [0.2, 0.2]}]},
    ],
)
def test_the_headline_of_an_unsafe_system_says_so_and_from_where(here, changes):
    problem = write_problem(here / "p.yaml", **changes)
    found = nnsbf_json("run", problem)["unsafe_from"]
    assert found[0] + found[1] > 0.05
    headline = f"The system is unsafe from ({found[0]:.6g}, {found[1]:.6g})"
    assert nnsbf("run", problem, "--report").stdout.startswith(headline)
    assert headline in Path("nnsbf-out/report.html").read_text(encoding="utf-8")
    assert "unsafe from" not in nnsbf("check", "nnsbf-out").stdout
    assert "unsafe_from" not in nnsbf_json("run", write_problem(here / "safe.yaml"))
