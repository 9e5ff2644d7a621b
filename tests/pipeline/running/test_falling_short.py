"""When the proof falls short: the part that is proved, where the bound is lost, and going on from the cache."""

import dataclasses
import json
import re
from unittest.mock import Mock

import numpy as np
import pytest
from command_line import nnsbf, nnsbf_json, write_problem
from scipy.special import ndtr

from nnsbf.pipeline import Cache, load_problem, run, write_report
from nnsbf.synthesis import CheckFailed, check_certificate
from nnsbf.synthesis.auto import scheduler, search
from nnsbf.synthesis.barriers.tube import LEAF
from nnsbf.synthesis.check.share import proved_share
from nnsbf.synthesis.iteration.layout import Layout
from nnsbf.synthesis.iteration.settings import SETTINGS
from nnsbf.synthesis.simulation import estimates

LINE = {
    "dynamics": {"equations": ["1.2*x1"]},
    "noise": {"std": 0.05},
    "safe": {"low": [-1], "high": [1]},
    "initial": {"low": [-0.2], "high": [0.95]},
    "horizon": 3,
}
PLANE = {
    "states": ["a", "b"],
    "dynamics": {"equations": ["0.8*a + 0.1*sin(3*b)", "0.8*b - 0.1*sin(3*a)"]},
    "noise": {"std": 0.12},
    "safe": {"low": [-1, -1], "high": [1, 1]},
    "initial": {"low": [-0.1, -0.1], "high": [0.1, 0.1]},
    "horizon": 8,
}


@pytest.fixture(autouse=True)
def two_refinements(monkeypatch, refinements):
    """Of value iteration alone."""
    monkeypatch.setattr(
        search, "engines_for", lambda brief, only: scheduler.engines_for(brief, only or "value iteration")
    )
    monkeypatch.setattr(search, "_WORTH_KEEPING", 0.0)
    monkeypatch.setattr(estimates, "_WORK", 1e7)
    monkeypatch.setattr("nnsbf.synthesis.iteration.engine._FIRST_WORK", 2e6)
    refinements(2)


def true_share(low, high, allowed, obstacle=(2, 2)):
    """Of `LINE`, by value iteration on a fine grid."""
    edges = np.linspace(-1, 1, 2001)
    centres, starts = (edges[1:] + edges[:-1]) / 2, np.linspace(low, high, 2000)

    def step(points, safety):
        free = (np.abs(points) <= 1) & ~((obstacle[0] <= points) & (points <= obstacle[1]))
        return free * (np.diff(ndtr((edges - 1.2 * points[:, None]) / 0.05)) @ safety)

    last = ~((obstacle[0] <= centres) & (centres <= obstacle[1]))
    return np.mean(1 - step(starts, step(centres, step(centres, 1.0 * last))) <= allowed)


@pytest.mark.parametrize(("high", "obstacle"), [(0.95, None), (1.3, None), (0.95, (0.8, 0.9))])
def test_the_proved_share_is_just_below_the_true_one(high, obstacle):
    sets = {"initial": {"low": [-0.2], "high": [high]}}
    sets |= {"obstacles": [{"low": [obstacle[0]], "high": [obstacle[1]]}]} if obstacle else {}
    outcome = run(load_problem(LINE | sets), require=0.99)
    truth = true_share(-0.2, high, 0.01, obstacle or (2, 2))
    assert truth - 0.03 <= outcome.proved_share <= truth + 1e-3
    assert not outcome.meets_requirement
    assert outcome.certificate.record["stop"] in ("unsafe", "requirement_refuted")
    verdict = check_certificate(outcome.certificate)
    assert verdict.proved_share(0.99) == outcome.proved_share
    assert verdict.proved_share(0.9999) <= true_share(-0.2, high, 1e-4, obstacle or (2, 2)) + 1e-3


def test_a_share_is_in_the_json_the_headline_the_check_and_the_report(here):
    problem = write_problem(
        here / "p.yaml", **PLANE | {"initial": {"low": [-0.99, -0.5], "high": [0.99, 0.5]}}, grid=None, synthesis=None
    )
    found = nnsbf_json("run", problem, "--require", 0.99, "--report", status=1)
    assert (found["stop"], found["require"]["proved"]) == ("requirement_refuted", False)
    assert 0.3 < found["proved_share"] < 0.95
    assert nnsbf_json("check", "nnsbf-out", "--require", 0.99, status=1)["proved_share"] == found["proved_share"]
    assert nnsbf_json("check", "nnsbf-out", "--require", 0.5)["proved_share"] == 1
    page = (here / "nnsbf-out" / "report.html").read_text()
    assert "Proved in part: from at least" in page
    assert "The part that is proved" in page
    assert "<code>nnsbf check CERTIFICATE --require 0.99</code>" in page
    assert 'class="claim unproved"' in page


def test_the_interval_of_runs_that_all_fail_is_not_a_point():
    outcome = run(load_problem(LINE | {"initial": {"low": [0.99], "high": [0.99]}}))
    low, high = re.findall(r"interval ([\d.]+) to ([\d.]+)", repr(outcome))[0]
    assert 0.9 < float(low) < float(high) == 1


@pytest.mark.parametrize("high", [0.95, 1.3])
def test_without_a_requirement_a_bad_corner_leaves_the_barrier(high):
    outcome = run(load_problem(LINE | {"initial": {"low": [-0.2], "high": [high]}}))
    assert (outcome.certificate.record["stop"], outcome.proved_share) == ("unsafe", None)
    assert outcome.result.barrier([0.0]) < 0.01
    assert check_certificate(outcome.certificate).proved_share(0.99) > true_share(-0.2, high, 0.01) - 0.03
    assert "with --require 0.99" in outcome.to_json()["notes"][-1]


def test_a_proof_that_is_lost_in_one_corner_keeps_the_rest(monkeypatch):
    cloud = Layout._cloud
    monkeypatch.setattr(Layout, "_cloud", lambda *given: cloud(*given).clip(max=0.2))
    problem = LINE | {"initial": {"low": [-0.4], "high": [0.4]}, "noise": {"std": 0.01}}
    outcome = run(load_problem(problem), require=0.99)
    assert (outcome.risk_bound, outcome.unsafe_from) == (1, None)
    assert 0.5 < check_certificate(outcome.certificate).proved_share(0.99) < 1


def test_check_refuses_a_share_that_rests_on_lowered_values():
    certificate = run(load_problem(LINE), require=0.99).certificate
    barrier = certificate.result.barrier
    first = barrier.layers[0]._replace(values=barrier.layers[0].values.copy())
    first.values[first.values < 0.9] *= 0.5
    forged = dataclasses.replace(
        certificate.result, cell_risk=None, barrier=dataclasses.replace(barrier, layers=(first, *barrier.layers[1:]))
    )
    assert proved_share(forged, 0.99) > proved_share(certificate.result, 0.99)
    with pytest.raises(CheckFailed, match="expectation"):
        check_certificate(dataclasses.replace(certificate, result=forged))


def test_ctrl_c_keeps_a_certificate_with_a_larger_share(here, monkeypatch):
    problem = load_problem(PLANE | {"initial": {"low": [-0.5, -0.5], "high": [1.1, 0.5]}})
    larger = run(problem, "c.nc", require=0.99).proved_share
    monkeypatch.setattr(search._Search, "_keep", Mock(side_effect=KeyboardInterrupt))
    monkeypatch.setitem(vars(SETTINGS), "first_cells", 30)
    outcome = run(problem, "c.nc", require=0.99, cache=False)
    assert outcome.path is None
    assert 0 < outcome.proved_share < larger == check_certificate("c.nc").proved_share(0.99)


def test_a_requirement_that_no_start_meets_ends_the_search_at_once():
    bad = load_problem(LINE | {"initial": {"low": [0.9], "high": [0.95]}})
    wide = load_problem(LINE | {"initial": {"low": [0], "high": [1]}, "noise": {"std": 0.01}})
    for outcome, most in ((run(bad, require=0.99), 0), (run(wide, require=0.99, partly=False), 1)):
        assert len(outcome.certificate.record["levels"]) <= most
        assert outcome.certificate.record["stop"] in ("unsafe", "requirement_refuted")


def test_the_share_of_a_tube_is_the_volume_of_its_good_pieces():
    result = run(load_problem(LINE | {"initial": {"low": [0], "high": [0.1]}, "synthesis": {"method": "tube"}})).result
    pieces = dataclasses.replace(
        result.barrier, splits=np.array([0, LEAF, 0, LEAF, LEAF]), risks=np.array([0, 1, 0.05])
    )
    result = dataclasses.replace(result, barrier=pieces, risk_by_horizon=np.ones(4))
    assert [proved_share(result, safety) for safety in (0.99, 0.9)] == pytest.approx([0.5, 0.75])


def test_layers_beyond_the_horizon_do_not_count_toward_a_target():
    problem = LINE | {"target": {"low": [0.5], "high": [1]}, "initial": {"low": [0.2], "high": [0.45]}, "horizon": 6}
    result = run(load_problem(problem | {"grid": {"cells": 200}})).result
    short = dataclasses.replace(result.barrier, spec=dataclasses.replace(result.barrier.spec, horizon=1))
    assert proved_share(result, 0.9) > 0.5
    assert proved_share(dataclasses.replace(result, barrier=short, risk_by_horizon=np.ones(2)), 0.9) == 0


@pytest.mark.parametrize(("cells", "name", "more"), [([8, 64], "a", [32, 64]), ([64, 8], "b", [64, 32])])
def test_too_few_cells_on_one_axis_are_named_and_more_of_them_help(cells, name, more):
    outcome = run(load_problem(PLANE | {"grid": {"cells": cells}}), require=0.9999)
    assert (outcome.losses[0]["cause"], outcome.losses[0]["axis"]) == ("cells", name)
    assert f"give {name} more cells" in outcome.to_json()["notes"][-1]
    assert run(load_problem(PLANE | {"grid": {"cells": more}})).risk_bound < outcome.risk_bound / 2


def test_a_coarse_bounds_file_is_named_and_the_model_helps(here):
    model = write_problem(here / "model.yaml", **PLANE, grid=None, synthesis=None)
    nnsbf("bounds", model, "--cells", "2,2", "-o", "b.nc")
    outcome = run(load_problem(PLANE | {"dynamics": {"bounds": "b.nc"}}), require=0.9999)
    assert outcome.losses[0]["cause"] == "bounds"
    assert "start from the model" in " ".join(outcome.to_json()["notes"])
    assert "Loss 1" in repr(outcome)
    write_report(outcome, "r.html")
    assert "Where the proof is lost" in (here / "r.html").read_text()
    fresh = nnsbf_json("run", model, "--no-cache")["risk_bound"]
    assert fresh < outcome.risk_bound / 2
    assert nnsbf_json("run", model, "--bounds", "b.nc", "--no-cache")["risk_bound"] == pytest.approx(fresh, rel=0.1)


def test_a_narrow_domain_is_named_with_its_place(monkeypatch):
    cloud = Layout._cloud
    monkeypatch.setattr(Layout, "_cloud", lambda *given: cloud(*given).clip(max=[0.2, 1]))
    first = run(load_problem(PLANE)).losses[0]
    assert (first["cause"], first["axis"]) == ("domain", None)
    assert 0.2 < first["place"][0] < 0.9
    assert 0 < first["steps"][0] <= first["steps"][1] <= 8


def test_a_second_run_goes_on_from_the_first_and_is_never_worse(refinements):
    problem = load_problem(PLANE)
    refinements(1)
    first = run(problem)
    assert first.certificate.record["stop"] == "time_limit"
    assert min(first.next_refinement.values()) > 0
    refinements(0)
    same = run(problem)
    assert (same.risk_bound, json.dumps(same.losses)) == (first.risk_bound, json.dumps(first.losses))
    check_certificate(same.certificate)
    refinements(1)
    second = run(problem)
    assert second.risk_bound < first.risk_bound
    assert second.result.barrier.cells > first.result.barrier.cells
    assert "Resumed" in repr(second)


def test_tubes_go_on_as_if_they_had_not_stopped(refinements):
    changes = {"noise": {"std": 0.03}, "initial": {"low": [-0.7, -0.7], "high": [0.7, 0.7]}, "horizon": 4}
    problem = load_problem(PLANE | changes | {"synthesis": {"method": "tube", "target_risk": 1e-12}})
    first = run(problem)
    assert first.certificate.record["stop"] == "time_limit"
    assert min(first.next_refinement.values()) > 0
    second = run(problem)
    refinements(4)
    whole = run(problem, cache=False)
    assert second.risk_bound == whole.risk_bound < first.risk_bound
    assert len(second.certificate.record["levels"]) == len(whole.certificate.record["levels"])
    check_certificate(second.certificate)


def test_a_killed_run_keeps_its_best_refinement(refinements, monkeypatch):
    record, risks = search._Search._record, []

    def dying(self, engine, result):
        if risks:
            raise SystemExit
        risks.append(result.risk_bound)
        record(self, engine, result)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
        patch.setattr(search._Search, "_record", dying)
        run(load_problem(PLANE))
    refinements(0)
    assert run(load_problem(PLANE)).risk_bound == risks[0] < 1


def test_taylor_models_are_reused_for_the_same_map_alone():
    def bounded(changes, cache=True):
        outcome = run(load_problem(PLANE | {"grid": {"cells": 16}} | changes), cache=cache)
        return outcome.risk_bound, outcome.stages["bounds"]["reused"] / outcome.stages["bounds"]["regions"]

    def disturbed(size):
        equations = ["0.8*a + 0.1*sin(3*b + d)", "0.8*b"]
        return {"dynamics": {"equations": equations}, "disturbances": {"d": {"interval": [-size, size]}}}

    assert bounded({})[1] == 0
    other = {"noise": {"std": 0.1}, "horizon": 5}
    risk, share = bounded(other)
    assert (risk, share > 0.8) == (bounded(other, cache=False)[0], True)
    assert [bounded(disturbed(0.01))[1], bounded(disturbed(0.5))[1]] == [0, 0]
    assert {entry.kind for entry in Cache().entries()} == {"taylor", "result"}
