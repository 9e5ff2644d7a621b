"""Each piece of advice is given for a real run, and following it helps. More are in test_falling_short.py."""

import re

import pytest
from command_line import PROBLEM, nnsbf, write_problem

from nnsbf.bounds import Execution
from nnsbf.pipeline import load_problem, run
from nnsbf.synthesis.auto import scheduler, search
from nnsbf.synthesis.simulation import estimates

CURVED = {"dynamics": {"equations": ["0.5*x1 + 0.2*sin(9*x1)"]}, "safe": {"low": [-1], "high": [1]}}
LINE = {
    "dynamics": {"equations": ["0.9*x1"]},
    "noise": {"std": 0.1},
    "safe": {"low": [-1], "high": [1]},
    "initial": {"low": [0], "high": [0.05]},
    "horizon": 20,
}
DP = {"synthesis": {"method": "dp"}}
DRIFTING = {"dynamics": {"equations": ["x1 + 0.1"]}, "noise": {"std": 0.01}}
GOAL = {"target": {"low": [0.5], "high": [1]}}


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(estimates, "_WORK", 1e7)
    monkeypatch.setattr("nnsbf.synthesis.iteration.engine._FIRST_WORK", 2e6)
    monkeypatch.setattr(search, "engines_for", lambda brief, _: scheduler.engines_for(brief, "value iteration"))


def result_of(problem, **options):
    outcome = run(load_problem({key: own for key, own in problem.items() if own is not None}), require=0.99, **options)
    return outcome.risk_bound, " ".join(outcome.to_json()["notes"])


@pytest.mark.parametrize(
    ("weak", "advice", "change"),
    [
        ({"initial": {"low": [1.1], "high": [1.2]}}, "Move the initial set", {"initial": LINE["initial"]}),
        (DRIFTING, "shorten the horizon", {"horizon": 5}),
        (DRIFTING | GOAL | {"horizon": 2}, "lengthen the horizon", {"horizon": 7}),
        ({"horizon": "forever"}, "give a horizon", {"horizon": 20}),
        (DRIFTING, "change the controller", {"dynamics": LINE["dynamics"]}),
        (DP | {"grid": {"cells": 8}}, "raise --cells", {"grid": {"cells": 200}}),
        (DP | {"grid": {"cells": 8}}, "leave the grid to --method auto", {"grid": None, "synthesis": None}),
        ({"grid": {"cells": 4}}, "leave the grid out", {"grid": None}),
        ({"synthesis": {"method": "cegis"}, "grid": {"cells": 30}}, "try --method auto", {"synthesis": None}),
        (CURVED | DP | {"grid": {"cells": 2}}, "raise --cells", {"grid": {"cells": 100}}),
    ],
)
def test_a_change_that_is_advised_lowers_the_bound(weak, advice, change):
    risk, said = result_of(LINE | weak)
    assert advice in said
    assert result_of(LINE | weak | change)[0] < risk / 2


@pytest.mark.parametrize(
    ("stage", "advice", "cells"),
    [("kernel", "start from the model", None), ("bounds", "make the bounds file with more cells", 40)],
)
def test_a_coarse_file_is_to_be_replaced(here, stage, advice, cells):
    model = write_problem(here / "model.yaml", **dict.fromkeys(PROBLEM) | LINE | CURVED)
    stored = LINE | {"dynamics": {stage: "stored.nc"}} | ({"noise": None} if stage == "kernel" else {})
    nnsbf(stage, model, "--cells", 1, "-o", "stored.nc")
    risk, said = result_of(stored | {"synthesis": {"time_limit": 1}})
    assert advice in said
    if cells:
        nnsbf(stage, model, "--cells", cells, "-o", "stored.nc")
    assert result_of(stored if cells else LINE | CURVED)[0] < risk / 2


def test_the_memory_that_is_advised_gives_a_better_bound():
    changes = {"dynamics": {"equations": ["0.3*x1 + 0.1*sin(9*x2)", "0.3*x2"]}, "noise": {"std": 0.12}, "horizon": 10}
    problem = load_problem({key: own for key, own in PROBLEM.items() if key not in ("grid", "synthesis")} | changes)
    first = run(problem, require=0.9995, execution=Execution(memory_limit=3e5))
    advised = float(re.search(r"raise --memory-limit to (\S+) GB", first.to_json()["notes"][-1])[1])
    assert run(problem, require=0.9995, execution=Execution(memory_limit=1e9 * advised)).risk_bound < first.risk_bound
