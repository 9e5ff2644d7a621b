import itertools
import math
import pickle
from functools import partial

import exact
import numpy as np
import pytest
from scipy import stats
from tubes import ONE, cube, disturbed_problem, engine_for, network_problem, require_above_simulation, solved

from nnsbf.bounds import Execution, System
from nnsbf.models import (
    Box,
    Dynamics,
    Interval,
    Noise,
    Specification,
    Uniform,
    from_equations,
    from_modes,
    inequalities,
)
from nnsbf.models.arrays import digest
from nnsbf.synthesis.barriers.tube import remembered_steps
from nnsbf.synthesis.check.tube import noise, reachable
from nnsbf.synthesis.tube.sources import sources_for
from nnsbf.synthesis.tube.tracing import Attempt, Course, trace

KINDS = ("normal", "uniform", "triangular", "truncated_normal", "laplace", "discrete", "none", "interval")


def exact_linear_risk(A, covariance, start, low, high, steps):
    """From the joint normal law of the whole run."""
    powers, zero = [np.linalg.matrix_power(A, k) for k in range(steps + 1)], np.zeros_like(A)
    mixing = np.block([[powers[i - j] if j <= i else zero for j in range(steps)] for i in range(steps)])
    mean, joint = np.concatenate([power @ start for power in powers[1:]]), np.kron(np.eye(steps), covariance)
    law = stats.multivariate_normal(mean, mixing @ joint @ mixing.T, seed=0, abseps=2e-5)
    return 1 - law.cdf(np.tile(high, steps), lower_limit=np.tile(low, steps))


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_system_is_just_above_its_exact_normal_probability(seed):
    rng = np.random.default_rng(seed)
    A, root = 0.8 * np.eye(2) + 0.1 * rng.normal(size=(2, 2)), np.eye(2) + 0.4 * rng.normal(size=(2, 2))
    covariance, start = root @ root.T / 100, rng.uniform(-0.05, 0.05, 2)
    high = 4.5 * np.sqrt(covariance.diagonal())
    system = System(Dynamics.linear(A), Noise(covariance=covariance))
    result = solved(system, Specification(Box(-high, high), Box(start, start), horizon=4), goal=1e-6)
    for steps in (2, 4):
        risk = exact_linear_risk(A, covariance, start, -high, high, steps)
        assert risk - 1e-4 <= result.risk_by_horizon[steps] <= 1.3 * risk + 1e-4


def test_a_slow_drift_is_not_charged_at_every_step():
    steps, std = 12, 0.1
    spec = Specification(Box([-np.inf], [0.8]), Box([0], [0]), horizon=steps)
    bound = solved(System(Dynamics.linear([[1.0]]), Noise(std=std)), spec).risk_bound
    risk = exact_linear_risk(np.eye(1), std**2 * np.eye(1), np.zeros(1), [-9], [0.8], steps)
    assert risk <= bound <= 1.4 * risk < stats.norm.sf(0.8 / std / np.sqrt(np.arange(1, steps + 1))).sum()


@pytest.mark.parametrize("goal", ["safe", "target", "final"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_law_and_goal_is_above_the_true_risk(kind, goal):
    seed = KINDS.index(kind)
    system, spec = exact.random_problem(seed, [kind], goal, constraints=seed % 2 == 1)
    risk, error = exact.true_risk(system, spec)
    assert solved(system, spec, 2).risk_bound >= risk - error


@pytest.mark.parametrize("seed", range(6))
def test_a_random_network_that_fails_is_bounded_above_its_simulation(seed):
    system, spec = network_problem(seed)
    result = solved(system, spec)
    assert require_above_simulation(result, system, spec) > 1e-3
    assert result.risk_bound < 0.7


@pytest.mark.parametrize(("kind", "goal"), list(zip(KINDS, itertools.cycle(["safe", "target", "final"]), strict=False)))
def test_disturbances_and_round_sets(kind, goal):
    system, spec = disturbed_problem(0, kind, goal)
    result = solved(system, spec)
    require_above_simulation(result, system, spec)
    assert result.risk_bound < 1


@pytest.mark.parametrize("problem", [network_problem(0), network_problem(1), disturbed_problem(1, "uniform")])
def test_runs_whose_gaussian_part_stays_in_its_ellipsoids_stay_in_the_tube(problem):
    """The noise is widened, so that the runs reach the ellipsoids' surfaces."""
    (system, spec), rng, runs = problem, np.random.default_rng(0), 20_000
    barrier, own = solved(system, spec).barrier, len(system.noise.disturbances)
    parts = noise.split(system.noise, barrier.radii[0], barrier.cuts[0], barrier.averaged[0])
    section, directions = reachable.start(barrier.boxes[0]), rng.normal(size=(200, spec.dim))
    states = np.where(rng.random((runs, spec.dim)) < 0.5, *barrier.boxes[0])
    z, kept = np.zeros(states.shape), np.ones(runs, dtype=bool)
    for step in range(barrier.steps[0]):
        gaussian = 1.5 * parts.sigma * rng.normal(size=(runs, parts.sigma.size))
        draws = parts.middle + gaussian + parts.slack * rng.choice([-1, 1], gaussian.shape)
        inputs, z = reachable.inputs_of(section, parts, own), np.hstack([z, gaussian[:, :own]])
        kept &= spec.is_safe(states) & (((z @ np.linalg.pinv(inputs.upper)) * z).sum(axis=1) <= parts.radius**2)
        A, rows, (low, high) = barrier.slopes[step], barrier.rows[step], barrier.residuals[step]
        points = np.hstack([states, draws[:, :own]])
        residuals = (system.dynamics(points) - (points - inputs.centre) @ A.T) @ rows.T
        assert ((low <= residuals) & (residuals <= high))[kept].all()

        section = reachable.following(inputs, A, rows, barrier.residuals[step], system.noise, parts)
        states, z = system.step(states, draws), z @ A.T + gaussian[:, own:]
        support = np.abs(directions @ section.generators).sum(axis=1) + 1e-12
        assert ((states - section.centre - z)[kept] @ directions.T <= support).all()
    assert kept.sum() > 1000


@pytest.mark.parametrize("kind", ["uniform", "triangular", "discrete", "laplace"])
def test_the_sub_gaussian_variance_bounds_the_moment_generating_function(kind):
    law = exact.random_law(kind, np.random.default_rng(3))
    sources = sources_for(Noise(laws=law), 1e-3, True)
    draws, rates = law.sample(np.random.default_rng(0), 200_000), np.array([-8, -3, -1, 1, 3, 8]) / sources.std
    draws *= np.abs(draws) <= (sources.cut * law.scale if kind == "laplace" else np.inf)
    generating = np.exp(np.outer(rates, draws - sources.centre)).mean(axis=1)
    assert (generating <= 1.01 * np.exp((rates * sources.std) ** 2 / 2)).all()


def test_bounded_noise_averages_out_but_an_adversary_does_not():
    spec, walk = Specification(cube(0.5, 1), cube(0, 1), horizon=100), Dynamics.linear([[1.0]])
    assert solved(System(walk, Noise(laws=Uniform(-0.01, 0.01))), spec).risk_bound < 1e-9
    curve = solved(System(walk, Noise(laws=Interval(-0.01, 0.01))), spec).risk_by_horizon
    assert (curve[49], curve[51]) == (pytest.approx(0, abs=1e-290), 1)


def test_without_noise_a_face_is_safe_and_an_obstacles_face_is_not():
    system, safe, initial = System(Dynamics.linear([[0.5]]), Noise()), cube(1, 1), Box([0.5], [1])
    assert solved(system, Specification(safe, initial, horizon=3)).risk_bound < 1e-290
    touched = Specification(safe, initial, Box([0], [0.125]), horizon=3)
    assert solved(system, touched).risk_by_horizon[1:].tolist() == [pytest.approx(0), 1, 1]


@pytest.mark.parametrize(
    "dynamics",
    [
        from_equations(["0.5*x1 + where(x1 > 0.3, 0.02, -0.02)", "0.5*x2 + 0.1*x1"]),
        from_modes(
            [
                (Box([-1, -0.09], [0.3, 1]), ["0.5*x1 - 0.02", "0.5*x2 + 0.1*x1"]),
                (Box([0.3, -0.09], [1, 1]), ["0.5*x1 + 0.02", "0.5*x2 + 0.1*x1"]),
            ]
        ),
    ],
)
def test_a_jump_that_the_tube_straddles(dynamics):
    system = System(dynamics, Noise(std=0.02))
    spec = Specification(Box([-1, -0.09], [1, 1]), Box([0.5, 0], [0.7, 0.1]), horizon=8)
    result = solved(system, spec)
    assert require_above_simulation(result, system, spec) > 0
    assert result.risk_bound < 0.05


def test_an_obstacles_corner_is_parted_by_a_slanted_plane():
    system = System(Dynamics.linear(np.zeros((2, 2))), Noise(std=0.1))
    spec = Specification(cube(9, 2), cube(0, 2), Box([0.25, 0.25], [np.inf, 1]), horizon=1)
    face = stats.norm.sf(2.5)
    assert face**2 <= solved(system, spec).risk_bound <= 1.01 * stats.norm.sf(2.5 * math.sqrt(2)) < face / 10


def test_a_target_is_reached_at_some_time():
    system = System(from_equations(["0.9*x1 + 0.05*sin(x2)", "0.8*x2"]), Noise(std=0.005))
    result = solved(system, Specification(cube(3, 2), cube(0.1, 2, 2), horizon="forever", target=cube(0.2, 2)))
    assert result.forever
    assert result.risk_bound < 1e-3
    assert result.risk_by_horizon[10] == 1


def test_pieces_outside_the_initial_constraints_do_not_count():
    initial = Box([-1, -1], [1, 1], inequalities(["x + y <= 0"], ["x", "y"]))
    system = System(Dynamics.linear([[0.5, 0.5], [0.5, 0.5]]), Noise(std=0.01))
    spec = Specification(cube(2, 2), initial, Box([0.7, 0.7], [2, 2]), 2)
    assert solved(system, spec, levels=1).risk_bound == 1
    assert solved(system, spec, levels=8).risk_bound < 1e-3


def splitting_problem():
    dynamics = from_equations(["x1 + 0.2*x2", "x2 - 0.2*(x1^3 + sin(x1) + x2)"])
    return System(dynamics, Noise(std=0.002)), Specification(
        Box([-1.2, -2.8], [2, 1.5]), cube(0.6, 2, [1, 0]), horizon=15
    )


def test_splitting_proves_what_one_tube_cannot_with_any_number_of_threads():
    system, spec = splitting_problem()
    assert solved(system, spec, 2).risk_bound == 1
    one, three = (solved(system, spec, 6, execution=Execution(threads)) for threads in (1, 3))
    assert one.risk_bound <= 1e-3
    assert digest(one.barrier.to_arrays()) == digest(three.barrier.to_arrays())
    assert one.barrier([[1.0, 0.0], [2.5, 0.0]]).tolist() == [pytest.approx(one.risk_bound, rel=0.5), 1]
    assert one.barrier.envelope()[0] == pytest.approx(spec.initial[0].corners, abs=1e-4)


def test_a_long_horizon_forgets_old_generators_and_stays_tight():
    turn = 0.995 * np.array([[0.8, -0.6], [0.6, 0.8]])
    spec = Specification(cube(2, 2), cube(0.1, 2), horizon=4 * remembered_steps(2))
    barrier = solved(System(Dynamics.linear(turn), Noise(laws=Interval(-1e-3, 1e-3))), spec, 2).barrier
    powers = [np.linalg.matrix_power(turn, k) for k in range(spec.steps + 1)]
    reach = 1e-3 * np.abs(powers[:-1]).sum(axis=(0, 2)) + 0.1 * np.abs(powers[-1]).sum(axis=1)
    assert (reach <= barrier.envelope()[-1, 1]).all()
    assert (barrier.envelope()[-1, 1] <= 1.1 * reach).all()


def test_the_search_ends_where_no_tube_can_hold():
    system = System(from_equations(["0.5*x1 + 3*sin(5*x2)", "0.5*x2 + x1^2"]), Noise(std=0.5))
    engine = engine_for(system, Specification(cube(9, 2), cube(0.1, 2), horizon=10))
    assert [engine.advance(ONE, 1.0).risk_bound for _ in range(2)] == [1, 1]
    assert (engine.next_seconds(math.inf), engine.outlook) == (math.inf, 1)


def test_a_job_survives_pickling():
    system, spec = splitting_problem()
    course = Course(system.dynamics, system.noise, spec, "crown", spec.steps)
    job = partial(trace, course, [Attempt(spec.initial[0].corners, 1e-3, False, 8)], True, ONE)
    assert digest(pickle.loads(pickle.dumps(job))()) == digest(job())
