"""The second-order recursion against exact risks."""

import dataclasses
import itertools
import math

import numpy as np
import pytest
from exact import ATOMS, DENSITIES, chain_risk, initial_corners, quadrature_risk, random_problem, true_risk

from nnsbf.bounds import Execution, Grid, System
from nnsbf.models import (
    Box,
    Controller,
    Discrete,
    Dynamics,
    GaussianNoise,
    Noise,
    Normal,
    ResourceError,
    Specification,
    from_equations,
)
from nnsbf.models.graph.builder import Builder, maximum, minimum
from nnsbf.pipeline import Auto, load_problem
from nnsbf.synthesis import Certificate, check_certificate, synthesize_barrier
from nnsbf.synthesis.engine.refining import Brief
from nnsbf.synthesis.engine.request import Request
from nnsbf.synthesis.recursion.multilinear.course import Course
from nnsbf.synthesis.recursion.multilinear.engine import STAKES, MultilinearEngine
from nnsbf.synthesis.recursion.multilinear.planner import Planner


def solve(system, spec, cells=None, levels=1, threads=1):
    """The best of some levels, checked."""
    request = Request(system, spec, Execution(threads), grid=cells and Grid.uniform(spec.safe, cells))
    engine, results = MultilinearEngine(Brief(request, system, 1e-6, 0.0)), []
    while len(results) < levels and engine.next_seconds(1e9) < np.inf:
        results.append(engine.advance(request.execution, 1.0))
    best = min(results, key=lambda result: result.risk_bound)
    states = tuple(f"x{d}" for d in range(spec.dim))
    check_certificate(Certificate(spec, system.noise, best, system.dynamics, states=states), None, Execution(1))
    return best


def stated(equations, **settings):
    problem = load_problem({"dynamics": {"equations": equations}, **settings})
    return System(problem.dynamics, problem.noise), problem.spec


def span(low, high):
    return {"low": np.atleast_1d(low).tolist(), "high": np.atleast_1d(high).tolist()}


@pytest.mark.parametrize("goal", ["safe", "target", "final"])
@pytest.mark.parametrize("kind", [*DENSITIES, *ATOMS])
def test_one_state_is_sound_and_with_a_density_tight(kind, goal):
    for seed in range(2):
        system, spec = random_problem(seed, [kind], goal, constraints=bool(seed))
        (truth, error), bound = true_risk(system, spec), solve(system, spec, 2048).risk_bound
        assert truth - error <= bound
        assert kind in ATOMS or bound <= 1.05 * truth + error + 0.005


@pytest.mark.parametrize("seed", range(18))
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
def test_noise_whose_weights_overflow_is_left_to_another_engine(factor, law):
    system, spec = stated(
        [f"0*x1 + {factor}*e"], disturbances={"e": law}, noise={"std": 0.2}, safe=span(-1, 1), initial=span(0, 0)
    )
    with pytest.raises(ResourceError, match="too small beside a cell"):
        solve(system, spec, 64)
    truth = math.erfc(5 / math.sqrt(2))
    assert truth <= synthesize_barrier(Auto(target_risk=1e-9, time_limit=3), system, spec).risk_bound <= 1.01 * truth


def test_halving_the_cells_cuts_the_excess_by_more_than_three():
    system, spec = stated(
        ["0.9*x1 + 0.1*sin(3*x1)"], noise={"std": 0.1}, safe=span(-1, 1), initial=span(0.1, 0.1), horizon=20
    )
    coarse, fine = (quadrature_risk(system, spec, [[0.1]], cells)[0] for cells in (1024, 2048))
    excess = [solve(system, spec, cells).risk_bound - (4 * fine - coarse) / 3 for cells in (40, 80, 160, 320)]
    assert all(before > 3 * after > 0 for before, after in itertools.pairwise(excess))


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
    assert solve(system, spec, levels=2).risk_bound < 1e-6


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
    assert solve(system, spec, levels=2).risk_bound < 1e-6
    blocked = dataclasses.replace(spec, obstacles=Box(0.7, 0.8))
    assert 1 - 0.7**3 / 6 <= solve(system, blocked, levels=2).risk_bound < 0.96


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
    assert risk or bound < 1e-6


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


def test_a_barrier_with_too_few_layers_says_nothing_of_the_steps_before_them():
    system, spec = stated(["x1 + 0.1"], noise={"std": 0.01}, safe=span(-1, 1), initial=span(0, 0), horizon=100)
    whole = solve(system, spec, 64).barrier
    cut = dataclasses.replace(whole, values=np.asarray(whole.layers[0]).ravel(), growth=None, settled=False)
    assert cut([0.0]) == 1
    assert cut([0.0], step=99) < 1e-6


def test_staying_safe_without_arriving_is_failure():
    settings = {
        "noise": {"laws": {"uniform": [-0.1, 0.1]}},
        "safe": span(-1, 1),
        "initial": span(0, 0),
        "horizon": "forever",
    }
    assert solve(*stated(["0.5*x1"], target=span(0.5, 0.6), **settings), levels=2).risk_bound == 1
    assert solve(*stated(["0.5*x1 + 0.275"], target=span(0.5, 0.6), **settings), levels=2).risk_bound < 1e-6


@pytest.mark.parametrize(("face", "risk"), [(0.25, 0), (0.19, 1)])
@pytest.mark.parametrize("law", ["interval", "uniform"])
def test_safety_for_ever_under_bounded_noise(law, face, risk):
    settings = {"safe": span(-face, face), "initial": span(0, 0), "horizon": "forever"}
    assert solve(*stated(["0.5*x1"], noise={"laws": {law: [-0.1, 0.1]}}, **settings), levels=2).risk_bound == risk


def test_a_long_horizon_costs_what_settling_costs():
    system = System(Dynamics.linear([[0.5]]), GaussianNoise(0.1))
    specs = [Specification(Box(-0.55, 0.55), Box(0, 0), horizon=horizon) for horizon in (100, 200, 100_000)]
    first, second = (quadrature_risk(system, spec, [[0.0]])[0] for spec in specs[:2])
    truth = 1 - (1 - first) * ((1 - second) / (1 - first)) ** 999
    short, _, long = (solve(system, spec, 1024) for spec in specs)
    assert truth <= long.risk_bound <= 1.05 * truth
    assert first <= short.risk_bound <= 1.05 * first
    assert (len(long.barrier.layers), len(short.barrier.layers) < 30) == (1, True)


def test_the_tails_of_a_draw_cost_a_long_horizon_no_more_than_a_short_one():
    settings = {"disturbances": {"w": {"normal": {"std": 0.1}}}, "safe": span(-1, 1), "initial": span(0, 0)}
    assert solve(*stated(["0.3*sin(x1 + w) + 0.1*x1*tanh(w)"], horizon=100_000, **settings)).risk_bound < 1e-6


@pytest.mark.parametrize(
    ("excesses", "over"),
    [([1.5, 1.01, 1.2], True), ([1.04] * 5, False), ([1.04] * 20, True), ([1.1] * 20, False)],
    ids=["close before a spike", "may still fall", "stalled and fair", "stalled and far"],
)
def test_steps_end_once_more_of_them_have_little_to_gain(excesses, over):
    _, spec = stated(["x1"], noise={"std": 0.1}, safe=span(-1, 1), initial=span(0, 0), horizon=200)
    starts, stepwise = 1 - (1 - 1e-4) ** np.arange(1, len(excesses) + 2), 1 - (1 - 1e-4) ** 200
    carried, growths = [excess * stepwise for excess in excesses], [(0.0, 1e-4)] * len(excesses)
    assert Course(spec, [None] * len(starts), list(starts), growths, carried=carried).is_over(1e-6, 1.0) == over


def test_a_level_that_runs_out_of_time_ends_with_what_it_has(monkeypatch):
    system, spec = stated(["0.9*x1"], noise={"std": 0.1}, safe=span(-1, 1), initial=span(0, 0), horizon=500)
    whole, steps = solve(system, spec, 256), []
    monkeypatch.setattr(Execution, "report", lambda _, label, *counts: steps.append(label.startswith("Barrier")))
    monkeypatch.setattr(Execution, "seconds_left", property(lambda _: 1e-12 if sum(steps) >= 12 else np.inf))
    cut = solve(system, spec, 256)
    assert len(cut.barrier.layers) < 12 < len(whole.barrier.layers)
    assert whole.risk_bound < cut.risk_bound


@pytest.mark.parametrize(("seconds", "growth"), [(1e9, 4), (36, 2), (35, 32), (24, 4), (17, 16), (3, 2)])
def test_a_level_is_skipped_only_if_a_finer_one_might_not_fit_after_it(monkeypatch, seconds, growth):
    sets = {"safe": span([-1, -1], [1, 1]), "initial": span([0, 0], [0, 0])}
    system, spec = stated(["0.9*x1", "0.9*x2"], noise={"std": 0.1}, horizon=3, **sets)
    request = Request(system, spec, Execution(1))
    engine = MultilinearEngine(Brief(request, system, 1e-6, 0.0))
    first = engine.advance(request.execution, 1.0).barrier.lattices[0].counts.prod()
    monkeypatch.setattr(engine, "_seconds", lambda level: 1.001 * level.lattices[0].counts.prod() / first)
    engine.next_seconds(seconds / STAKES[False])
    assert engine.advance(request.execution, 1.0).barrier.lattices[0].counts.prod() == growth * first


@pytest.mark.parametrize("slope", [5, -8])
def test_a_steep_map_at_the_start_does_not_spoil_the_first_level(slope):
    sets = {"safe": span([-1, -1], [1, 1]), "initial": span([0, 0], [0.01, 0.01])}
    system, spec = stated(["0.5*x1", f"0.3*tanh({slope / 0.3}*x1)"], noise={"std": [0.3, 0.3]}, horizon=2, **sets)
    truth, error = true_risk(system, spec)
    assert truth - error <= solve(system, spec).risk_bound <= 1.5 * truth


def test_a_state_that_a_map_passes_on_keeps_its_nodes():
    sets = {"safe": span([-0.7, -1], [0.9, 1]), "initial": span([0, 0], [0.1, 0.1])}
    equations = ["x1 + 0.1*clip(0.8*x2 - sin(x1) + w, -1, 1)", "clip(0.8*x2 - sin(x1) + w, -1, 1)"]
    system, spec = stated(equations, disturbances={"w": {"normal": {"std": 0.2}}}, horizon=5, **sets)
    states, between, _ = solve(system, spec).barrier.lattices
    assert (between.low[0], between.spacing[0]) == (states.low[0], states.spacing[0])


def test_giving_up_cells_that_no_path_visits_costs_little(monkeypatch):
    sets = {"safe": span([-1] * 3, [1] * 3), "initial": span([0] * 3, [0] * 3)}
    system, spec = stated(["0.9*x1", "x1", "0.01*x3 - x1"], noise={"std": [0.25, 0.01, 0.01]}, horizon=5, **sets)
    sparse = solve(system, spec, levels=3)
    monkeypatch.setattr(Planner, "visited", lambda *_: ())
    dense = solve(system, spec, levels=3)
    assert dense.risk_bound <= sparse.risk_bound <= 1.01 * dense.risk_bound < 0.5
    assert (sparse.barrier.layers[0] < 1).sum() < 0.95 * (dense.barrier.layers[0] < 1).sum()


def test_a_point_start_keeps_the_window_before_the_noise_small():
    """Its cells are tiny beside the noise, so a window as wide as the safe set would take gigabytes of weights."""
    system, spec = stated(["0*x1"], noise={"std": 0.2}, safe=span(-0.9, 0.9), initial=span(0, 0))
    [(_, before, after)] = solve(system, spec, levels=2).barrier.windows
    assert 100 * np.ptp(before) < np.ptp(after)


def test_threads_change_no_digit():
    system, spec = random_problem(0, ["normal", "uniform"], "target")
    one, two = (solve(system, spec, 200, threads=threads).barrier.values for threads in (1, 2))
    assert np.array_equal(one, two)


def test_an_image_just_past_a_face_at_zero_has_left():
    system, spec = stated(["1e-20*x1 - 1e-19"], noise={"std": 0}, safe=span(0, 1), initial=span(0.5, 0.5))
    assert solve(system, spec, 8).risk_bound == 1
