"""The engine, with its own plans, against exact risks."""

import dataclasses
import math

import numpy as np
import pytest
from exact import ATOMS, DENSITIES, chain_risk, initial_corners, quadrature_risk, random_problem, true_risk
from plans import solve, span, stated, varied_problem

from nnsbf.bounds import System
from nnsbf.models import (
    Box,
    Controller,
    Discrete,
    Dynamics,
    GaussianNoise,
    Noise,
    Normal,
    Specification,
    from_equations,
)
from nnsbf.models.graph.builder import Builder, maximum, minimum
from nnsbf.pipeline import Auto, Problem, simulate
from nnsbf.synthesis import synthesize_barrier


@pytest.mark.parametrize("goal", ["safe", "target", "final"])
@pytest.mark.parametrize("kind", [*DENSITIES, *ATOMS])
def test_one_state_is_sound_and_with_a_density_tight(kind, goal):
    seed = len(kind + goal)
    system, spec = random_problem(seed, [kind], goal, constraints=seed % 2)
    (truth, error), bound = true_risk(system, spec), solve(system, spec, 2048).risk_bound
    assert truth - error <= bound
    assert kind in ATOMS or bound <= 1.05 * truth + error + 0.005


@pytest.mark.parametrize("seed", range(12))
def test_two_states_are_sound_on_grids_that_atoms_land_on(seed):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(ATOMS if seed % 2 else DENSITIES, 2)
    system, spec = random_problem(seed, kinds, ["safe", "target", "final"][seed % 3], constraints=seed % 4 > 1)
    truth, error = true_risk(system, spec)
    assert all(truth - error <= solve(system, spec, cells).risk_bound for cells in (8, 64))


@pytest.mark.parametrize(
    ("factor", "law"),
    [(1e-250, {"normal": {"std": 1e-100}}), (1e-250, {"laplace": {"scale": 1e-100}}), (1e-310, {"uniform": [-1, 1]})],
)
def test_noise_that_is_tiny_beside_a_cell_overflows_no_weight(factor, law):
    system, spec = stated(
        [f"0*x1 + {factor}*e"], disturbances={"e": law}, noise={"std": 0.2}, safe=span(-1, 1), initial=span(0, 0)
    )
    truth = math.erfc(5 / math.sqrt(2))
    assert truth <= solve(system, spec, 64).risk_bound
    assert truth <= synthesize_barrier(Auto(target_risk=1.01 * truth), system, spec).risk_bound <= 1.01 * truth


@pytest.mark.parametrize("seed", range(12))
def test_switched_systems_from_starts_on_the_surface(seed):
    rng = np.random.default_rng(seed)
    sign, (left, right) = rng.choice(["<", "<=", ">", ">="]), rng.integers(-3, 4, 2) / 8
    jump = rng.choice(
        [f"where(x1 {sign} 0.25, {left}, {right})", "floor(4*x1)/8", "sign(x1 - 0.25)/4", "mod(x1, 0.25)"]
    )
    system, spec = stated(
        [f"0.5*x1 + {jump} + w"],
        disturbances={"w": {"discrete": {"values": [-0.25, 0, 0.125], "probabilities": [0.2, 0.5, 0.3]}}},
        safe=span(-1, 1),
        obstacles=span(0.5, 0.625),
        initial=span(0.25, 0.25),
        horizon=4,
    )
    truth = chain_risk(system, spec, initial_corners(spec)).max()
    assert all(solve(system, spec, cells).risk_bound >= truth for cells in (16, 256))


@pytest.mark.parametrize("start", [0, 0.25])
def test_windows_hold_both_branches_of_a_start_on_the_surface(start):
    sets = {"safe": span(-1, 1), "initial": span(start, start)}
    system, spec = stated([f"where(x1 < {start}, -0.5, 0.5)"], noise={"std": 0.01}, horizon=2, **sets)
    assert solve(system, spec, refinements=2).risk_bound < 1e-6


def test_the_worst_action_is_taken_after_the_expectation():
    """On the surface both actions are possible, and each alone fails with a chance of about a half."""
    system, spec = stated(
        ["sign(x1) + w"], disturbances={"w": {"normal": {"std": 0.1}}}, safe=span(-1, 1), initial=span(-0.1, 0.1)
    )
    assert 0.5 <= solve(system, spec, 512).risk_bound < 0.51


def test_clipping_onto_the_safe_face_is_safe_and_onto_an_obstacle_is_not():
    settings = {
        "disturbances": {"w": {"uniform": [0, 1]}},
        "safe": span(-0.7, 0.7),
        "initial": span(0, 0),
        "horizon": 3,
    }
    system, spec = stated(["clip(x1 + w, -0.7, 0.7)"], **settings)
    assert solve(system, spec, refinements=2).risk_bound < 1e-6
    blocked = dataclasses.replace(spec, obstacles=Box(0.7, 0.8))
    assert 1 - 0.7**3 / 6 <= solve(system, blocked, refinements=2).risk_bound < 0.96


@pytest.mark.parametrize(
    ("inner", "outer", "risk"),
    [
        ("0.1", "10*u", 0.5),
        ("0.2", "where(5*u > 1, 2, 0)", 0.5),
        (None, "where(x + w > 1, 10*u, 0)", 0.5),
        ("0.125", "8*u", 0),
    ],
)
def test_a_product_that_rounds_to_a_face_is_not_on_it(inner, outer, risk):
    """In real arithmetic the floats 0.1 × 10 and 0.2 × 5 are above 1."""
    builder, laws = Builder(1), {"w": Normal(0.5)}
    clipped = minimum(maximum(builder.inputs, -1.0), 1.0)
    network = builder.finish(clipped.affine([[float(inner)]]) if inner else builder.inputs.affine([[0.0]], 0.1))
    controller = Controller(network, inputs=["x + w" if inner else "x"], outputs=["u"])
    system = System(
        from_equations([outer], states=["x"], disturbances=laws, controller=controller), Noise(disturbances=laws)
    )
    bound = solve(system, Specification(Box(-1, 1), Box(1, 1), horizon=1), 64).risk_bound
    assert risk <= bound
    assert risk or bound < 1e-3


def test_conditions_that_differ_by_less_than_rounding_keep_their_own_branches():
    """At w = 1 the outer of the two holds, and the inner one does not."""
    builder, laws = Builder(1), {"w": Discrete((0.0, 1.0), (0.5, 0.5))}
    network = builder.finish(builder.inputs.affine([[0.1], [1.0], [0.0]], [0, 0, 0.1]))
    equation = "where(2*v > 9, 0, where(1.0000000000000002*v - 10*k > 0, where(10*u - 10*k > 0, 0, 5), 0))"
    controller = Controller(network, inputs=["x + w"], outputs=["u", "v", "k"])
    dynamics = from_equations([equation], states=["x"], disturbances=laws, controller=controller)
    assert dynamics(np.array([[0.0, 1.0]])) == 5
    spec = Specification(Box(-1, 1), Box(0, 0), horizon=1)
    assert solve(System(dynamics, Noise(disturbances=laws)), spec, 64).risk_bound >= 0.5


def test_staying_safe_without_arriving_is_failure():
    settings = {
        "noise": {"laws": {"uniform": [-0.1, 0.1]}},
        "safe": span(-1, 1),
        "initial": span(0, 0),
        "horizon": "forever",
    }
    assert solve(*stated(["0.5*x1"], target=span(0.5, 0.6), **settings), refinements=2).risk_bound == 1
    assert solve(*stated(["0.5*x1 + 0.275"], target=span(0.5, 0.6), **settings), refinements=2).risk_bound < 1e-6


@pytest.mark.parametrize(("face", "risk"), [(0.25, 0), (0.19, 1)])
@pytest.mark.parametrize("law", ["interval", "uniform"])
def test_safety_for_ever_under_bounded_noise(law, face, risk):
    settings = {"safe": span(-face, face), "initial": span(0, 0), "horizon": "forever"}
    assert solve(*stated(["0.5*x1"], noise={"laws": {law: [-0.1, 0.1]}}, **settings), refinements=2).risk_bound == risk


def test_a_long_horizon_costs_what_settling_costs():
    system = System(Dynamics.linear([[0.5]]), GaussianNoise(0.1))
    specs = [Specification(Box(-0.55, 0.55), Box(0, 0), horizon=horizon) for horizon in (100, 200, 100_000)]
    first, second = (quadrature_risk(system, spec, [[0.0]])[0] for spec in specs[:2])
    truth = 1 - (1 - first) * ((1 - second) / (1 - first)) ** 999
    short, _, long = (solve(system, spec, 1024) for spec in specs)
    assert truth <= long.risk_bound <= 1.02 * (first + 999 * (second - first))  # a drift adds up, as in η + N β
    assert first <= short.risk_bound <= 1.05 * first
    assert (len(long.barrier.layers), len(short.barrier.layers) < 30) == (1, True)


def test_the_tails_of_a_draw_cost_a_long_horizon_no_more_than_a_short_one():
    settings = {"disturbances": {"w": {"normal": {"std": 0.1}}}, "safe": span(-1, 1), "initial": span(0, 0)}
    system, spec = stated(["0.3*sin(x1 + w) + 0.1*x1*tanh(w)"], horizon=100_000, **settings)
    assert solve(system, spec, refinements=3).risk_bound < 1e-6


@pytest.mark.parametrize("slope", [5, -8])
def test_a_steep_map_at_the_start_is_soon_resolved(slope):
    sets = {"safe": span([-1, -1], [1, 1]), "initial": span([0, 0], [0.01, 0.01])}
    system, spec = stated(["0.5*x1", f"0.3*tanh({slope / 0.3}*x1)"], noise={"std": [0.3, 0.3]}, horizon=2, **sets)
    truth, error = true_risk(system, spec)
    assert truth - error <= solve(system, spec, refinements=4, enough=1.5 * truth).risk_bound <= 1.5 * truth


def test_an_image_just_past_a_face_at_zero_has_left():
    system, spec = stated(["1e-20*x1 - 1e-19"], noise={"std": 0}, safe=span(0, 1), initial=span(0.5, 0.5))
    assert solve(system, spec, 8).risk_bound == 1


def test_a_barrier_with_too_few_layers_says_nothing_of_the_steps_before_them():
    system, spec = stated(["x1 + 0.1"], noise={"std": 0.01}, safe=span(-1, 1), initial=span(0, 0), horizon=100)
    whole = solve(system, spec, 64).barrier
    cut = dataclasses.replace(whole, layers=whole.layers[-1:], drift=None, settled=False)
    assert cut([0.0]) == 1
    assert cut([0.0], step=99) < 1e-6


@pytest.mark.parametrize("seed", range(16))
def test_varied_problems_pass_the_checker_and_stay_above_the_simulation(seed):
    system, spec = varied_problem(seed, 1 + seed % 2)
    result = solve(system, spec, 24 if seed % 4 > 1 and spec.safe.faces.is_bounded else None)
    if not spec.forever and spec.steps < 100:
        assert simulate(Problem(system.dynamics, system.noise, spec), 1000).low <= result.risk_bound
