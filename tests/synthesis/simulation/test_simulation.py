"""Simulation against exact answers."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats
from systems import random_network

from nnsbf.bounds import System
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models import (
    Box,
    Discrete,
    Dynamics,
    Interval,
    Laplace,
    Noise,
    Normal,
    Specification,
    Triangular,
    TruncatedNormal,
    Uniform,
)
from nnsbf.models.dynamics import Mode
from nnsbf.models.graph.builder import Builder
from nnsbf.models.properties.sets import Constraints
from nnsbf.synthesis.simulation.estimates import SimulatedRisk, Simulator, initial_points, sample_paths
from nnsbf.synthesis.simulation.splitting import from_normal
from nnsbf.synthesis.simulation.tanh import tanh

ORIGIN, LINE = Box([0], [0]), Box([-np.inf], [np.inf])


def disturbed(dim, step, **laws):
    builder = Builder(dim + len(laws))
    graph = builder.finish(builder.join(step(*(builder.inputs[[k]] for k in range(dim + len(laws))))))
    return System(Dynamics((Mode(graph),), disturbances=tuple(laws)), Noise(disturbances=laws))


def disc(radius, half_width):
    builder = Builder(2)
    x, y = builder.inputs[[0]], builder.inputs[[1]]
    return Box([-half_width] * 2, [half_width] * 2, Constraints(builder.finish(x * x + y * y - radius**2)))


def scalar(a, b=0.0, **noise):
    return System(Dynamics.linear([[a]], [b]), Noise(**noise))


def simulated(system, spec, runs=20_000, seed=0, effort=0.05, threads=1):
    simulator = Simulator(system, spec, seed, Execution(threads=threads), effort)
    return simulator.refined(simulator.estimate(runs))


def agrees(found, exact):
    return stats.binomtest(found.failures, found.runs, exact).pvalue > 1e-4


WALK = scalar(1.0, laws=Discrete([-1, 1], [0.4, 0.6]))


@pytest.mark.parametrize("goal", ["safe", "target", "final"])
def test_a_walk_that_lands_on_faces_follows_its_markov_chain(goal):
    """-3 is on the obstacle, so unsafe; 4 is on the safe set's face, so safe; 2 is on the goal's face, so in it."""
    sets = {} if goal == "safe" else {goal: Box([2], [4])}
    spec = Specification(Box([-9], [4]), ORIGIN, Box([-5], [-3]), horizon=8, **sets)
    risk = {x: float(goal != "safe" and x < 2) for x in range(-2, 5)}
    for _ in range(8):
        risk = {x: 0.4 * risk.get(x - 1, 1) + 0.6 * risk.get(x + 1, 1) for x in risk}
        risk |= dict.fromkeys((2, 3, 4) if goal == "target" else (), 0)
    found = simulated(WALK, spec)
    assert agrees(found, risk[0])
    assert (found.steps, found.undecided) == (8, 0)


def test_reaching_at_some_time_is_the_gamblers_ruin():
    found = simulated(WALK, Specification(Box([-2.5], [9]), ORIGIN, horizon="forever", target=Box([2], [9])))
    assert agrees(found, 1 - (1 - (2 / 3) ** 3) / (1 - (2 / 3) ** 5))
    assert found.trajectory[-1] == (-3,)


@pytest.mark.parametrize("goal", ["target", "final"])
def test_a_run_that_is_cut_short_has_not_failed(goal):
    """It arrives at step 20,000, long after the simulation ends."""
    spec = Specification(LINE, ORIGIN, horizon=50_000, **{goal: Box([20_000], [np.inf])})
    found = simulated(scalar(1.0, 1.0), spec, 300)
    assert (found.failures, found.undecided, found.high) == (0, 300, 1)
    assert not found.exceeds(0)
    assert f"first {found.steps:,} steps" in repr(found)


def test_a_run_that_stays_safe_but_never_arrives_fails_at_the_horizon():
    found = simulated(scalar(0.5, laws=Uniform(-1, 1)), Specification(LINE, ORIGIN, horizon=9, target=Box([3], [4])))
    assert found.estimate == 1
    assert len(found.trajectory) == 10


def test_a_disturbance_enters_where_the_equations_put_it():
    system = disturbed(1, lambda x, d: [x * d], d=Uniform(0, 2))
    found = simulated(system, Specification(Box([-np.inf], [1]), Box([0.2], [0.8]), horizon=1))
    assert found.start == (0.8,)
    assert agrees(found, (2 - 1 / 0.8) / 2)


def test_starts_lie_in_a_curved_initial_set_and_the_worst_is_on_its_rim():
    system = System(Dynamics.linear([[0.6, 0.8], [0, 0]]), Noise(std=[0.1, 0]))
    spec = Specification(Box([-9, -9], [1.1, 9]), disc(1, 1))
    points = initial_points(spec, 500, np.random.default_rng(0))
    assert spec.initial[0].contains(points).all()
    assert np.isclose(np.linalg.norm(points, axis=1), 1).mean() > 0.4
    found = simulated(system, spec, effort=1)
    assert spec.initial[0].contains(np.array(found.start))
    assert found.estimate == pytest.approx(stats.norm.sf(1), rel=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_a_corner_that_seldom_fails_outlasts_one_that_always_comes_near(seed):
    system = disturbed(1, lambda x, w: [x + (1 - x) * w], w=Discrete([0, -1, -0.001], [0.499, 0.001, 0.5]))
    found = simulated(system, Specification(Box([-2.99], [1.001]), Box([-1], [1]), horizon=1), seed=seed)
    assert found.start[0] < -0.995
    assert agrees(found, 0.001)


def test_a_tiny_initial_set_in_a_wide_box_is_found():
    spec = Specification(Box([-9, -9], [9, 9]), Box([-3, -5], [7, 2], disc(1e-4, 1).constraints))
    assert np.linalg.norm(initial_points(spec, 20, np.random.default_rng(0)), axis=1).max() <= 1e-4


def test_the_adversary_pushes_a_spring_into_resonance():
    """A constant push of 0.02 moves it by less than 0.5, and one in time with its swing by more than 2."""
    system = disturbed(
        2, lambda x, v, d: [x + 0.3 * (0.99 * v - 0.3 * x + d), 0.99 * v - 0.3 * x + d], d=Interval(-0.02, 0.02)
    )
    found = simulated(system, Specification(Box([-1.5, -9], [1.5, 9]), Box([0, 0], [0, 0]), horizon=300), 200)
    assert found.estimate == 1
    assert "greedy" in found.adversary


def test_the_adversary_does_not_know_the_draws():
    """Knowing w, it would always win."""
    system = disturbed(1, lambda x, d, w: [d * w], d=Interval(-1, 1), w=Discrete([-1, 1], [0.3, 0.7]))
    assert agrees(simulated(system, Specification(Box([-2], [0.5]), ORIGIN)), 0.7)


def test_paths_end_at_the_target_and_spread_about_the_centre():
    system = scalar(1.0, laws=Uniform(0.5, 1.5))
    spec = Specification(LINE, ORIGIN, horizon="forever", target=Box([3], [9]))
    paths = sample_paths(system, spec, np.zeros((2, 1)), np.random.default_rng(0), spread=0.0, steps=5)
    np.testing.assert_array_equal(paths[:, 0, 0], [0, 1, 2, 3, np.nan, np.nan])


@pytest.mark.parametrize(
    ("system", "limit", "steps", "exact"),
    [
        (scalar(0.0, std=1), 5.5, 12, 12 * stats.norm.sf(5.5)),
        (scalar(0.0, laws=Laplace(1)), 18, 2, np.exp(-18)),
        (scalar(1.0, laws=Uniform(0, 1)), 5.75, 6, 0.25**6 / 720),
        (scalar(1.0, laws=Discrete([0, 1], [0.7, 0.3])), 17.5, 20, stats.binom.sf(17, 20, 0.3)),
    ],
)
def test_importance_sampling_finds_rare_risks(system, limit, steps, exact):
    found = simulated(system, Specification(Box([-np.inf], [limit]), ORIGIN, horizon=steps), 1000, effort=0.15)
    assert found.low < exact < found.high < 8 * exact
    assert "importance sampling" in repr(found)
    assert not found.exceeds(0)
    assert SimulatedRisk.from_json(json.loads(json.dumps(found.to_json()))) == found


def test_importance_sampling_is_unbiased_and_its_interval_honest():
    spec, exact = Specification(Box([-np.inf], [4.5]), ORIGIN, horizon=3), 3 * stats.norm.sf(4.5)
    found = [simulated(scalar(0.0, std=1), spec, 100, seed, effort=0.003) for seed in range(60)]
    estimates = np.array([each.rare for each in found if each.rare])
    assert len(estimates) > 55
    assert abs(estimates.mean() - exact) < 3.5 * stats.sem(estimates) < 0.2 * exact
    assert sum(each.low < exact < each.high for each in found) >= 57


def test_an_impossible_failure_gets_no_estimate():
    found = simulated(scalar(0.5, laws=Uniform(-1, 1)), Specification(Box([-2.1], [2.1]), ORIGIN, horizon=5), 1000)
    assert (found.estimate, found.rare) == (0, None)


@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        (Normal(2, 1), stats.norm(1, 2)),
        (Laplace(3), stats.laplace(0, 3)),
        (Uniform(1, 4), stats.uniform(1, 3)),
        (Triangular(1, 4), stats.triang(0.5, 1, 3)),
        (TruncatedNormal(2, -1, 3), stats.truncnorm(-0.5, 1.5, scale=2)),
        (TruncatedNormal(2, 9, 11), stats.truncnorm(4.5, 5.5, scale=2)),
        (Discrete([1, 0], [0.2, 0.8]), stats.bernoulli(0.2)),
    ],
)
def test_normal_numbers_become_each_law(law, oracle):
    z = np.linspace(-4, 4, 17)
    assert from_normal(law, z) == pytest.approx(oracle.ppf(stats.norm.cdf(z)), abs=1e-8)


def test_the_quick_tanh_is_numpys_to_the_last_digits():
    x = np.concatenate([np.linspace(-25, 25, 20_001), np.geomspace(1e-300, 1e300, 999), [np.inf, -np.inf, np.nan]])
    found = np.empty_like(x)
    tanh(x, found)
    np.testing.assert_allclose(found, np.tanh(x), rtol=1e-15)
    assert np.nanmax(np.abs(found)) == 1


def test_a_wide_tanh_network_is_simulated_as_it_is():
    system = System(random_network(1, widths=(32, 16), function="tanh"), Noise(std=0))
    spec = Specification(Box([-9, -9], [9, 9]), Box([0.3, 0.2], [0.3, 0.2]), horizon=1, final=Box([8, 8], [9, 9]))
    assert simulated(system, spec, 1).trajectory[1] == pytest.approx(system.dynamics([0.3, 0.2]), abs=1e-14)


def test_batches_can_travel_and_threads_change_nothing():
    class Travelling(Execution):
        def map(self, function, items):
            return super().map(function, [pickle.loads(pickle.dumps(item)) for item in items])

    system, spec = scalar(0.5, std=1), Specification(Box([-6], [6]), Box([0], [1]), horizon=4)
    simulator = Simulator(system, spec, 0, Travelling(threads=2), 0.05)
    assert simulator.refined(simulator.estimate(20_000)) == simulated(system, spec)
