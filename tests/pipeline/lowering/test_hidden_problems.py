"""Problems with hidden states, ensembles and a uniform start, the whole way, against exact probabilities."""

import itertools

import numpy as np
import pytest
from command_line import nnsbf, nnsbf_json, write_problem
from scipy.stats import norm

from nnsbf.models import Box, Dynamics, InputError, Specification
from nnsbf.pipeline import load_problem, run, simulate, write_report
from nnsbf.synthesis import CheckFailed, check_certificate
from nnsbf.synthesis.simulation.paths import uniform_points

LINE = {"states": ["x"], "safe": {"low": -1, "high": 1}, "initial": {"low": 0, "high": 0}, "grid": None}
DRIFT = LINE | {
    "dynamics": {"parameters": {"c": {"range": [-0.1, 0.3]}}, "equations": ["previous(x, 0.25) + c"]},
    "noise": {"std": 0.12},
    "horizon": 1,
    "obstacles": {"constraints": ["x <= -0.95"]},
    "synthesis": {"method": "tube", "target_risk": 1e-3},
}


def agrees(simulated, risk):
    """Within four standard errors."""
    return abs(simulated.estimate - risk) <= 4 * np.sqrt(risk * (1 - risk) / simulated.runs)


def test_the_lowered_problem_is_the_one_written_by_hand():
    common = {"disturbances": {"e": {"uniform": [-1, 1]}}, "horizon": 5}
    dynamics = {"parameters": {"m": {"range": [1, 2]}}, "let": {"u": "clip(-x, -0.5, 0.5)"}}
    stated = LINE | {"dynamics": dynamics | {"equations": ["x + (previous(u, 0) + e)/m"]}, "noise": {"std": 0.1}}
    by_hand = {
        "states": ["x", "m", "last"],
        "dynamics": {"equations": ["x + (last + e)/m", "m", "clip(-x, -0.5, 0.5)"]},
        "noise": {"std": [0.1, 0, 0]},
        "safe": {"low": [-1, 1, -0.5], "high": [1, 2, 0.5]},
        "initial": {"low": [0, 1, 0], "high": [0, 2, 0]},
    }
    ours, theirs = load_problem(stated | common), load_problem(by_hand | common)
    assert (ours.noise.hash, ours.spec.safe, ours.spec.initial) == (
        theirs.noise.hash,
        theirs.spec.safe,
        theirs.spec.initial,
    )
    points = np.random.default_rng(0).uniform(-2, 2, (50, 4))
    assert ours.dynamics(points) == pytest.approx(theirs.dynamics(points))
    assert (ours.states, ours.spec.visible.safe) == (("x",), Box(-1, 1))


def test_a_range_and_a_memory_go_the_whole_way(here):
    path, truth = write_problem(here / "drift.yaml", **DRIFT), norm.sf(1, 0.55, 0.12)
    outcome = run(problem := load_problem(path), "drift.nc")
    assert truth <= outcome.risk_bound <= 1.1 * truth
    assert (outcome.simulated.start, outcome.simulated.parameters) == ((0,), (("c", 0.3),))
    assert "for every c in [-0.1, 0.3]" in repr(outcome)
    assert "×" not in repr(outcome)
    assert check_certificate("drift.nc", problem).certificate.axes == ("x", "c", "previous(x, 0.25)")
    with pytest.raises(CheckFailed, match="another problem"):
        check_certificate("drift.nc", load_problem(path, {"dynamics.parameters.c.range": [-0.1, 0.4]}))
    write_report(outcome, here / "drift.html")
    assert "Unknown constant" in (here / "drift.html").read_text()


def test_the_worst_constant_may_lie_inside_its_range(here):
    dynamics = {"parameters": {"c": 0}, "equations": ["1 - 8*(c - 0.4)^2"]}
    path = write_problem(here / "p.yaml", **DRIFT | {"dynamics": dynamics})
    found = nnsbf_json("simulate", path, "--set", "dynamics.parameters.c.range=0.2,0.7", "--runs", 4000)
    assert found["from"] == [0]
    assert found["parameters"]["c"] == pytest.approx(0.4, abs=0.03)


def test_delayed_coin_flips_are_an_exact_markov_chain():
    coin = {"discrete": {"values": [-0.3, 0.4], "probabilities": [0.5, 0.5]}}
    problem = LINE | {"dynamics": {"equations": ["x + e - previous(previous(e, 1), 0)/2"]}, "horizon": 6}
    failures = 0
    for flips in itertools.product([-0.3, 0.4], repeat=6):
        failures += (np.abs(np.cumsum(np.array(flips) - np.array([0, 1, *flips[:4]]) / 2)) > 0.98).any()
    problem |= {"disturbances": {"e": coin}, "safe": {"low": -0.98, "high": 0.98}}
    assert agrees(simulate(load_problem(problem), 20_000, effort=0.05), failures / 64)


@pytest.mark.parametrize("member", ["any", "random"])
def test_an_ensemble_whose_worst_member_is_in_the_middle(member):
    shifts = np.array([0.5, 0.0, 0.9, -0.2, 0.1])
    models = [Dynamics.linear([[1]], [shift]).modes[0].graph for shift in shifts]
    stated = LINE | {"dynamics": {"model": models, "member": member}, "noise": {"std": 0.1}, "noise_scale": 2}
    risks = norm.sf(1, shifts, 0.2) + norm.cdf(-1, shifts, 0.2)
    assert agrees(simulate(load_problem(stated), 20_000, effort=0.05), risks.max() if member == "any" else risks.mean())


def test_a_uniform_start_is_drawn_from_the_union():
    sets = [
        {"low": 0, "high": 0.8},
        {"low": 0.5, "high": 1, "constraints": ["x^2 <= 0.81"]},
        {"low": -0.3, "high": -0.2},
    ]
    problem = load_problem(LINE | {"dynamics": {"equations": ["x + 0.4"]}, "initial": sets, "start": "uniform"})
    assert agrees(simulated := simulate(problem, 20_000, effort=0.05), 0.3)
    assert "drawn evenly" in repr(simulated)
    flat = Specification(Box([-9, -9], [9, 9]), [Box([0, 2], [1, 2]), Box([3, 2], [6, 2])], start="uniform")
    assert uniform_points(flat, 9999, np.random.default_rng(0)).mean(axis=0) == pytest.approx([3.5, 2], abs=0.06)
    with pytest.raises(InputError, match="no common measure"):
        Specification(Box(-9, 9), [Box(0, 1), Box(2, 2)], start="uniform")


def test_a_uniform_start_is_part_of_the_claim(here):
    path = write_problem(here / "p.yaml", start="uniform")
    assert "drawn evenly from the initial set" in nnsbf("run", path, "-o", "out").stdout
    check_certificate("out", load_problem(path))
    with pytest.raises(CheckFailed, match=r"the start \(uniform, not worst\)"):
        check_certificate("out", load_problem(path, {"start": "worst"}))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("equations: [m*x]\n  parameters: {m: {range: [2, 1]}}", "line 4: dynamics.parameters.m: .* swap its ends"),
        ("equations: [m*x]\n  parameters: {m: [1, 2]}", r"line 4: .* as \{range: \[low, high\]\}"),
        ("equations: [y]\n  let: {y: previous(x)}", r"line 4: dynamics.let.y: .* as in previous\(x, 0\)"),
        ("equations: [m*x]\n  parameters: {m: {range: [1, 2]}}\nnoise: {std: m}", "line 5: .*m has a range"),
        ("equations: [previous(x)]\n  member: any", "line 4: dynamics.member goes with model"),
    ],
)
def test_a_fault_has_its_line_and_its_fix(here, lines, message):
    rest = "safe: {low: -1, high: 1}\ninitial: {low: 0, high: 0}\n"
    (here / "p.yaml").write_text(f"states: [x]\ndynamics:\n  {lines}\n{rest}")
    with pytest.raises(InputError, match=message):
        load_problem(here / "p.yaml")


def test_members_of_different_shapes_and_methods_that_cannot_take_a_memory():
    members = [Dynamics.linear(np.eye(dim)).modes[0].graph for dim in (1, 2)]
    networks = [{"model": members, "outputs": ["y"]}]
    with pytest.raises(InputError, match=r"dynamics.networks.1.model.2: .* give members of one shape"):
        load_problem(LINE | {"dynamics": {"equations": ["y"], "networks": networks}})
    with pytest.raises(InputError, match=r"the method sos does not take .*: use --method auto"):
        load_problem(
            DRIFT | {"obstacles": None, "synthesis": {"method": "sos"}, "dynamics": {"equations": ["previous(2*x, 0)"]}}
        )
