"""The default method: its results, its reasons to stop, and the simulation beside it."""

import dataclasses

import numpy as np
import pytest
from command_line import PROBLEM, nnsbf, nnsbf_json, write_problem
from scipy import stats
from systems import least_plausible_risk, random_problem

from nnsbf.bounds import Execution, Grid, System, compute_bounds
from nnsbf.models import (
    Box,
    Dynamics,
    GaussianNoise,
    SoundnessError,
    Specification,
    from_equations,
    from_modes,
    load_model,
)
from nnsbf.pipeline import Auto, Problem, load_problem, run, simulate
from nnsbf.synthesis import check_certificate, synthesize_barrier
from nnsbf.synthesis.auto import scheduler
from nnsbf.synthesis.iteration.engine import IterationEngine
from nnsbf.synthesis.iteration.settings import SETTINGS

AUTO = {key: value for key, value in PROBLEM.items() if key not in ("grid", "synthesis")}
NOISY = {"noise.std": 0.2}
UNHURRIED = Auto(time_limit=600)  # so that the speed of the machine does not shape the refinements


def stop(outcome):
    return outcome.to_json()["stop"]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_random_systems_with_obstacles_end_close_to_the_simulation(seed):
    system, spec = random_problem(seed)
    outcome = run(Problem(system.dynamics, system.noise, spec, method=UNHURRIED))
    assert stop(outcome) == "close_to_simulation"
    assert least_plausible_risk(system, spec) <= outcome.risk_bound <= 1.05 * outcome.simulated.estimate
    check_certificate(outcome.certificate)


def test_a_risk_too_rare_to_count_ends_when_the_bound_settles():
    problem = Problem(Dynamics.linear([[0.0]]), GaussianNoise(0.2), Specification(Box(-0.9, 0.9), Box(0, 0)))
    system, spec = random_problem(3)
    assert stop(run(Problem(system.dynamics, system.noise, spec))) == "converged"
    outcome = run(problem)
    assert (stop(outcome), outcome.risk_bound) == ("converged", pytest.approx(2 * stats.norm.sf(4.5), rel=0.01))


@pytest.mark.parametrize("name", ["pendulum", "pendulum-controller", "unicycle-controller", "two-tank", "thermostat"])
def test_safe_examples_reach_the_target(name):
    outcome = run(load_problem(name))
    assert (stop(outcome), outcome.risk_bound <= 1e-6) == ("target_risk", True)


@pytest.mark.parametrize("grid", [None, 100])
def test_a_start_on_a_switch_is_bounded_by_the_modes_near_it(grid):
    left, right = ["0.8*x1 + 0.3*x2 + 0.2", "0.7*x2"], ["0.7*x1 - 0.2*x2 - 0.2", "0.3*x1"]
    dynamics = from_modes([(Box([-1, -1], [0, 1]), left), (Box([0, -1], [1, 1]), right)])
    spec = Specification(Box([-1, -1], [1, 1]), Box([0, -0.2], [0.2, 0.2]))
    outcome = run(Problem(dynamics, GaussianNoise(0.15), spec, grid and Grid.uniform(spec.safe, grid)))
    assert 1 <= outcome.risk_bound / stats.norm.sf((1 - 0.26) / 0.15) < 3
    check_certificate(outcome.certificate)


def test_the_sliver_on_a_switch_adds_next_to_no_risk():
    """Its image spans both modes' images, and so the obstacle between them."""
    dynamics = from_modes([(Box(-2, 0), ["-1"]), (Box(0, 2), ["0.001"])])
    spec = Specification(Box(-2, 2), Box(0.5, 0.5), Box(-0.6, -0.4), horizon=5)
    outcome = run(Problem(dynamics, GaussianNoise(0.01), spec, method=Auto(target_risk=1e-9, time_limit=10)))
    assert outcome.risk_bound <= 1e-9
    check_certificate(outcome.certificate)


def test_windows_grow_for_a_system_with_almost_no_noise(reference):
    dynamics = Dynamics.from_graph(load_model(reference / "networks/pendulum_3layer.onnx"))
    spec = Specification(Box([-0.21, -1], [0.21, 1]), Box([-0.1, -0.3], [0.1, 0.3]), horizon=10)
    outcome = run(Problem(dynamics, GaussianNoise(1e-5), spec), execution=Execution(memory_limit=6e7))
    assert stop(outcome) == "target_risk"
    check_certificate(outcome.certificate)


def test_the_same_problem_gives_the_same_barrier():
    one, two = (run(load_problem(AUTO, NOISY), cache=False, execution=Execution(threads)) for threads in (1, 2))
    np.testing.assert_equal(one.result.barrier.to_arrays(), two.result.barrier.to_arrays())


def test_a_given_grid_is_used_as_it_is_and_beats_dp():
    auto, dp = (run(load_problem(PROBLEM, {"synthesis.method": method})) for method in ("auto", "dp"))
    assert (stop(auto), auto.result.cell_risk.shape) == ("given_grid", (8, 8))
    assert auto.risk_bound < dp.risk_bound
    assert (np.diff(auto.result.risk_by_horizon) > 0).all()


def test_a_requirement_is_proved_or_refuted():
    proved, refuted = (run(load_problem(AUTO, NOISY), require=safety) for safety in (0.5, 0.999))
    assert (stop(proved), proved.meets_requirement) == ("requirement_proved", True)
    assert (stop(refuted), refuted.meets_requirement) == ("requirement_refuted", False)


def test_limits_keep_the_best_bound_and_are_not_cached(monkeypatch):
    monkeypatch.delitem(scheduler._ENGINES, "tube")  # its first level is its best here, under either limit
    problem = load_problem(AUTO, {"noise.std": 0.07, "synthesis.target_risk": 0})
    for _ in range(2):
        outcome = run(problem, execution=Execution(memory_limit=3e6))
        assert (stop(outcome), outcome.stages["synthesis"]["cached"]) == ("memory_limit", False)
    hurried = run(dataclasses.replace(problem, method=Auto(0, time_limit=1e-3)))
    assert stop(hurried) == "time_limit"
    assert outcome.risk_bound < hurried.risk_bound < 1e-3


def test_an_interrupt_keeps_the_best_bound_and_writes_its_certificate(here, monkeypatch):
    monkeypatch.delitem(scheduler._ENGINES, "tube")  # whether it gets a turn meanwhile depends on the clock
    begun = []

    def interrupt(label, done, total):
        if label.startswith("Value iteration") and done == 1:
            begun.append(label)
        if len(begun) > 2:
            raise KeyboardInterrupt

    problem = load_problem(AUTO, {"noise.std": 0.07, "synthesis.target_risk": 0})
    outcome = run(problem, "certificate.nc", execution=Execution(progress=interrupt))

    assert (stop(outcome), len(outcome.certificate.record["levels"])) == ("interrupted", 2)
    assert check_certificate("certificate.nc").certificate.risk_bound == outcome.risk_bound < 1e-3


def test_an_unsafe_system_is_shown_with_a_trajectory(here):
    problem = write_problem(
        here / "p.yaml", **{**AUTO, "grid": None, "synthesis": None, "dynamics": {"equations": ["30*x1", "x2"]}}
    )
    result = nnsbf_json("run", problem)
    path = np.array(result["simulated_risk"]["trajectory"])
    assert (result["stop"], result["safety_bound"], list(result["stages"])) == ("unsafe", 0, ["synthesis"])
    assert path[0].tolist() == result["simulated_risk"]["from"]
    assert load_problem(problem).spec.is_safe(path).tolist() == [True] * (len(path) - 1) + [False]
    assert "unsafe from" in nnsbf("run", problem).stdout


def test_a_bound_that_the_simulation_contradicts_is_withheld(here, monkeypatch):
    honest = IterationEngine.advance

    def too_good(*arguments):
        result = honest(*arguments)
        return dataclasses.replace(result, risk_by_horizon=result.risk_by_horizon / 2)

    monkeypatch.setattr(IterationEngine, "advance", too_good)
    with pytest.raises(SoundnessError, match="contradicts"):
        run(load_problem(AUTO, NOISY), "certificate.nc")
    assert not list(here.iterdir())


def test_stored_bounds_serve_finer_grids_without_the_model(monkeypatch):
    monkeypatch.setitem(vars(SETTINGS), "first_cells", 5000)  # fewer would already be close to the simulation
    problem = load_problem(AUTO, NOISY)
    stored = compute_bounds(problem.dynamics, Grid.uniform(problem.spec.safe, 7))
    result = synthesize_barrier(Auto(), System(stored, problem.noise), problem.spec)
    assert result.barrier.cells > 4000
    assert result.risk_bound == pytest.approx(simulate(problem).estimate, rel=0.1)


def test_regions_around_a_pole_are_split_and_the_rest_counts_as_unsafe():
    problem = Problem(
        from_equations(["0.3*x1 + 0.001/(x1 - 0.45)"]),
        GaussianNoise(0.15),
        Specification(Box(-9, 9), Box(0, 0), horizon=2),
    )
    outcome = run(problem, require=0.999)
    assert outcome.meets_requirement
    assert "no finite bound" in repr(outcome)


def test_a_long_horizon_shares_grids():
    problem = Problem(
        Dynamics.linear([[0.5]]), GaussianNoise(0.1), Specification(Box(-0.38, 0.38), Box(0, 0), horizon=60)
    )
    outcome = run(problem)
    assert outcome.simulated.low <= outcome.risk_bound <= 1.05 * outcome.simulated.estimate


def test_the_simulation_finds_the_worst_start_and_an_exact_interval():
    spec = Specification(Box([-1, -1], [1, 1]), Box([-0.5, -0.5], [0.5, 0.2]), Box([0.1, 0.3], [0.2, 0.9]))
    problem = Problem(Dynamics.linear(np.eye(2)), GaussianNoise([0.05, 0.1]), spec)
    simulated = simulate(problem, 50_000, seed=3)
    assert simulated == simulate(problem, 50_000, seed=3) != simulate(problem, 50_000, seed=4)
    assert simulated.start == pytest.approx((0.15, 0.2), abs=0.03)
    exact = stats.norm.sf(1) * np.diff(stats.norm.cdf([0.1, 0.2], simulated.start[0], 0.05))[0]
    assert simulated.low < exact < simulated.high
    assert (simulated.low, simulated.high) == pytest.approx(
        stats.binomtest(simulated.failures, 50_000).proportion_ci(0.99)
    )


def test_the_simulate_command_marks_its_estimate(here):
    problem = write_problem(here / "p.yaml", noise={"std": 0.2})
    assert "not a proof" in nnsbf("simulate", problem, "--runs", 1000).stdout
    assert nnsbf_json("simulate", problem, "--runs", 5000, "--require", 0.999, status=1)["runs"] == 5000
