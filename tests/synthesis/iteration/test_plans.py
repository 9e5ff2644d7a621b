"""Any plan gives a sound bound that passes the checker: these are built by hand, and some are poor on purpose."""

import dataclasses
import itertools

import numpy as np
import pytest
from exact import ATOMS, DENSITIES, chain_risk, quadrature_risk, random_problem
from plans import ONE_THREAD, by_hand, checked, prepared, span, stated
from scipy import stats

from nnsbf.bounds import Execution
from nnsbf.models import Box
from nnsbf.synthesis.iteration import bellman
from nnsbf.synthesis.iteration.solving import value_iteration

GOALS = ["safe", "target", "final"]
COIN = {"discrete": {"values": [-0.25, 0, 0.125], "probabilities": [0.2, 0.5, 0.3]}}


def random_options(rng, cells):
    stationary = rng.random() < 0.4
    return {
        "cells": rng.choice(cells, 1 if stationary else 2).tolist(),
        "stationary": stationary,
        "power": int(rng.choice([2, 4, 8, 16])),
        "overshoot": rng.choice([0.5, 2.0, 8.0]),
        "holes": rng.choice([0, 0, 0.003]),
        "depth": rng.integers(2, 7),
    }


def require_above(result, spec, starts, oracle):
    """At each start, with the whole horizon and with one step less."""
    for step in (0, 1):
        truth, error = oracle(dataclasses.replace(spec, horizon=spec.horizon - step))
        assert (result.barrier(starts, step) >= truth - error).all()
    assert result.barrier(starts).min() < 0.9


@pytest.mark.parametrize("seed", range(24))
def test_the_barrier_is_above_a_markov_chain_on_faces_and_nodes(seed):
    rng, dim = np.random.default_rng(seed), 1 + seed % 2
    system, spec = random_problem(seed, rng.choice([*ATOMS, "discrete"], dim), GOALS[seed % 3], seed % 4 > 1)
    result = by_hand(system, spec, **random_options(rng, [64, 75, 128]), seed=seed)
    starts = rng.integers(-16, 17, (40, dim)) / 16
    require_above(result, spec, starts, lambda own: (chain_risk(system, own, starts), 1e-12))


@pytest.mark.parametrize("seed", range(15))
def test_the_barrier_is_above_quadrature(seed):
    rng, dim = np.random.default_rng(seed), 1 + seed % 2
    system, spec = random_problem(seed, np.roll(DENSITIES, seed)[:dim], GOALS[seed % 3], dim == 1 and seed % 4 > 1)
    options = random_options(rng, [[64, 85, 128], [16, 21, 32]][dim - 1])
    result, starts = by_hand(system, spec, **options), rng.uniform(-1, 1, (60, dim))

    def oracle(own):
        coarse, fine = (quadrature_risk(system, own, starts, cells // 8 ** (dim - 1)) for cells in (256, 512))
        return fine, 2 * np.abs(fine - coarse) + 1e-12

    require_above(result, spec, starts, oracle)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "equation",
    [
        "x1*(0.75 + a) + b",
        "0.5*x1 + a*b + b*x1",
        "clip(x1 + a, -0.5, 1)/2 + b",
        "where(x1 + a > 0.25, x1/2 - b, x1 + b)",
        "abs(x1 + a + b) - 0.5",
    ],
)
def test_draws_and_adversaries_inside_the_map(equation, seed):
    laws, rng = {"a": COIN, "b": [COIN, {"interval": [-0.125, 0.0625]}][seed]}, np.random.default_rng(seed)
    sets = {"safe": span(-1, 1), "obstacles": span(0.5, 0.625), "initial": span(0, 0)}
    system, spec = stated([equation], disturbances=laws, horizon=3, **sets)
    result, starts = by_hand(system, spec, [64, 100], depth=8), rng.integers(-32, 33, (24, 1)) / 32
    require_above(result, spec, starts, lambda own: (chain_risk(system, own, starts), 1e-12))


@pytest.mark.parametrize("seed", range(4))
def test_any_rotation_of_normal_draws_gives_their_exact_risk(seed):
    laws = {"a": {"normal": {"std": 0.3, "mean": 0.1}}, "b": {"normal": {"std": 0.2, "mean": -0.05}}}
    system, spec = stated(["a*x1 + b*(1 - x1^2) + 0.4"], disturbances=laws, safe=span(-1, 1), initial=span(0, 0))
    result, x = by_hand(system, spec, [32], seed=seed, draw_cells=24, depth=9), np.linspace(-0.9, 0.9, 19)
    assert result.barrier.plan.rotations[0].shape == (2, 2)
    after = stats.norm(0.1 * x - 0.05 * (1 - x**2) + 0.4, np.hypot(0.3 * x, 0.2 * (1 - x**2)))
    ratios = result.barrier(x[:, None]) / (after.cdf(-1) + after.sf(1))
    assert 1 <= ratios.min() < 3


@pytest.mark.parametrize("initial", [[Box(-0.3, 0.9)], [Box(-0.83, -0.5), Box(-0.6, -0.2), Box(0.61, 1.0)]])
def test_a_uniform_start_has_the_mean_risk(initial):
    system, spec = stated(["0.9*x1"], noise={"std": 0.1}, safe=span(-1, 1), initial=span(0, 0), horizon=3)
    spec, starts = dataclasses.replace(spec, initial=initial, start="uniform"), np.arange(-0.9995, 1, 0.001)[:, None]
    truths = quadrature_risk(system, spec, starts[np.any([box.contains(starts) for box in initial], axis=0)])
    assert truths.mean() <= by_hand(system, spec, [400]).risk_bound <= 1.1 * truths.mean() < truths.max() / 2


@pytest.mark.parametrize("goal", [{}, {"target": span(0.3, 0.4)}, {"final": span(-0.3, 0.3)}], ids=GOALS)
def test_a_stationary_plan_is_above_the_risk_of_every_horizon(goal):
    system, spec = stated(["0.5*x1"], noise={"std": 0.1}, safe=span(-0.4, 0.4), initial=span(0, 0), horizon=300, **goal)
    result = by_hand(system, spec, [1024], stationary=True)
    assert "target" in goal or result.barrier.drift > 0
    for horizon in (1, 2, 30, 300):
        truth = quadrature_risk(system, dataclasses.replace(spec, horizon=horizon), [[0.0]], 256)[0]
        assert result.risk_by_horizon[horizon] >= truth * (1 - 1e-3)
    assert result.risk_bound < 1.3 * truth


def test_halving_the_cells_cuts_the_excess_by_more_than_three():
    system, spec = stated(
        ["0.9*x1 + 0.1*sin(3*x1)"], noise={"std": 0.1}, safe=span(-1, 1), initial=span(0.1, 0.1), horizon=20
    )
    coarse, fine = (quadrature_risk(system, spec, [[0.1]], cells)[0] for cells in (1024, 2048))
    truth = (4 * fine - coarse) / 3
    excess = [by_hand(system, spec, [cells], depth=9).risk_bound - truth for cells in (40, 80, 160, 320)]
    assert all(before > 3 * after > 0 for before, after in itertools.pairwise(excess))


def test_for_ever_is_above_the_gamblers_ruin():
    walk = {"laws": {"discrete": {"values": [-0.25, 0.25], "probabilities": [0.3, 0.7]}}}
    sets = {"safe": span(-0.875, 1.125), "target": span(0.875, 1.125), "initial": span(0, 0)}
    system, spec = stated(["x1"], noise=walk, horizon="forever", **sets)
    truth = chain_risk(system, spec, [[0.0]])[0]
    assert truth == pytest.approx(1 / (1 + (7 / 3) ** 4))
    assert truth <= by_hand(system, spec, [512], stationary=True).risk_bound < 1.1 * truth


def test_threads_and_a_cluster_change_no_digit(client, monkeypatch):
    monkeypatch.setattr(bellman, "FEWEST_REMOTE", 0)
    monkeypatch.setattr(bellman, "_FEWEST_CORNERS", 64)
    monkeypatch.setattr(bellman, "_NODES_PER_JOB", 256)
    sets = {"safe": span([-1, -1], [1, 1]), "initial": span([0, 0], [0.1, 0.1])}
    equations, laws = ["0.7*x1 + 0.2*x2*(1 + w)", "0.6*x2 - 0.3*sin(x1)"], {"w": {"uniform": [-1, 1]}}
    system, spec = stated(equations, disturbances=laws, noise={"std": 0.2}, horizon=2, **sets)
    executions = ONE_THREAD, Execution(threads=3), Execution(client=client)
    one, *others = (by_hand(system, spec, [30, 21], execution) for execution in executions)
    assert one.risk_bound < 0.01
    for other in others:
        np.testing.assert_equal(dict(other.barrier.to_arrays()), dict(one.barrier.to_arrays()))
    calls = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(calls.values()) > 4


def out_of_time_after(steps, monkeypatch):
    """An execution whose time is all but over once so many steps are reported."""
    taken = []
    monkeypatch.setattr(Execution, "seconds_left", property(lambda _: 1e-12 if len(taken) >= steps else np.inf))
    return Execution(threads=1, progress=lambda *report: taken.append(report))


@pytest.mark.parametrize("steps", [0, 1, 4])
def test_a_plan_that_runs_out_of_time_takes_its_first_steps_from_a_coarser(steps, monkeypatch):
    sets = {"safe": span(-1, 1), "initial": span(0, 0.1), "disturbances": {"w": {"normal": {"std": 0.2}}}}
    system, spec = stated(["0.9*clip(x1 + w, -0.8, 0.8)"], noise={"std": 0.1}, horizon=6, **sets)
    operators, plan = prepared(system, spec, [20, 24])
    coarse, plan = value_iteration(operators, spec, plan, None, ONE_THREAD)
    fine, finer = by_hand(system, spec, [90, 100]), prepared(system, spec, [90, 100])[1]
    cut = value_iteration(operators, spec, finer, plan, out_of_time_after(steps, monkeypatch))[0]
    assert [time for time in range(6) if cut.barrier.plan.lattice(time).counts[0] > 24] == list(range(6 - steps, 6))
    assert fine.risk_bound < checked(system, spec, cut).risk_bound < 1.001 * coarse.risk_bound


def test_a_stationary_plan_that_runs_out_of_time_ends_with_what_it_has(monkeypatch):
    system, spec = stated(["0.9*x1"], noise={"std": 0.1}, safe=span(-1, 1), initial=span(0, 0), horizon=500)
    whole = by_hand(system, spec, [256], stationary=True)
    cut = by_hand(system, spec, [256], out_of_time_after(10, monkeypatch), stationary=True)
    assert len(cut.barrier.layers) < 12 < len(whole.barrier.layers)
    assert whole.risk_bound < cut.risk_bound


@pytest.mark.parametrize("start", ["worst", "uniform"])
def test_a_plan_keeps_the_last_layers_of_a_coarser_that_cut_the_start_finer(start):
    sets = {"safe": span(-1, 1), "initial": span(-0.8, 0.7), "start": start}
    system, spec = stated(["0.9*x1 + 0.1*sin(3*x1)"], noise={"std": 0.1}, horizon=6, **sets)
    operators, coarser = prepared(system, spec, [40, 48])
    coarser = value_iteration(operators, spec, coarser, None, ONE_THREAD)[1]
    finer = prepared(system, spec, [90, 100])[1]
    finer = finer._replace(plan=dataclasses.replace(finer.plan, start_parts=1)).then(coarser, 3)
    result = checked(system, spec, value_iteration(operators, spec, finer, coarser, ONE_THREAD)[0])
    starts = np.linspace(-0.95, 0.95, 39)[:, None]
    for step in range(6):
        truth = quadrature_risk(system, dataclasses.replace(spec, horizon=6 - step), starts, 1024)
        assert (result.barrier(starts, step) >= 0.999 * truth).all()
