"""A barrier of value iteration claims nothing about states, cells or horizons that its proof does not reach."""

import dataclasses

import numpy as np
import pytest
from scipy.stats import norm

from nnsbf.bounds import Execution, Grid, System, compute_bounds
from nnsbf.models import Box, Dynamics, GaussianNoise, Specification
from nnsbf.pipeline import load_problem, run
from nnsbf.synthesis import Certificate, CheckFailed, check_certificate, load_certificate
from nnsbf.synthesis.algorithms import Auto, answer
from nnsbf.synthesis.check.values.risks import proved_share
from nnsbf.synthesis.engine.request import Request

ONE_THREAD = Execution(threads=1)


def problem(**changes):
    stated = {
        "states": ["x"],
        "dynamics": {"equations": ["0.9*x"]},
        "noise": {"std": 0.1},
        "safe": {"low": [-1], "high": [1]},
        "initial": {"low": [0], "high": [0.1]},
        "horizon": 1,
        "grid": {"cells": 32},
    }
    return load_problem(stated | changes)


def test_cell_risks_are_about_the_cells_of_an_uneven_grid(tmp_path):
    edges = np.append(np.linspace(-1, -0.8, 16), np.linspace(-0.7, 1, 9))
    uneven = dataclasses.replace(problem(), grid=Grid((edges,)))
    outcome = run(uneven, tmp_path / "certificate.nc", cache=False, execution=ONE_THREAD)
    at_edges = norm.sf(1, 0.9 * edges, 0.1) + norm.cdf(-1, 0.9 * edges, 0.1)
    assert (np.maximum(at_edges[:-1], at_edges[1:]) <= outcome.result.cell_risk).all()
    assert outcome.result.cell_risk[19] < 1e-4  # from the middle
    assert np.array_equal(load_certificate(tmp_path / "certificate.nc").result.cell_risk, outcome.result.cell_risk)
    check_certificate(tmp_path / "certificate.nc", uneven, ONE_THREAD)


def test_stored_bounds_must_cover_the_safe_set():
    """Bounds on the part of the safe set where the map is tame are no evidence for the rest."""
    lowered = problem(dynamics={"equations": ["10*max(x - 0.5, 0)"]}, initial={"low": [0], "high": [0.9]})
    tame = Dynamics.linear([[0.0]])
    request = Request(System(tame, lowered.noise), lowered.spec, ONE_THREAD, grid=Grid.uniform(lowered.spec.safe, 8))
    result = answer(Auto(), request).result
    assert result.risk_bound < 1e-6  # but from 0.9 the next state is near 4
    inclusion = compute_bounds(lowered.dynamics, Grid.uniform(Box([-1], [0.25]), 5), execution=ONE_THREAD)
    forged = Certificate(lowered.spec, lowered.noise, result, lowered.dynamics, inclusion, states=("x",))
    with pytest.raises(CheckFailed, match="not all of the safe set"):
        check_certificate(forged, lowered, ONE_THREAD)


def test_more_layers_than_steps_say_nothing_of_arriving_sooner():
    system = System(Dynamics.linear([[0.5]]), GaussianNoise([0.001]))
    spec = Specification(Box([-1], [1]), Box([0.7], [0.8]), horizon=5, target=Box([-0.2], [0.2]))
    barrier = answer(Auto(), Request(system, spec, ONE_THREAD, grid=Grid.uniform(spec.safe, 64))).result.barrier
    assert proved_share(barrier, 1e-6) > 0.99
    hurried = dataclasses.replace(barrier, spec=dataclasses.replace(spec, horizon=1))
    assert proved_share(hurried, 1e-6) == 0
    assert hurried.cell_risks()[56] == hurried([0.75]) == 1


def test_a_draw_may_be_an_output():
    lowered = problem(
        dynamics={"equations": ["where(x > 0, clip(w, -0.9, 0.9), x*w)"]}, disturbances={"w": {"uniform": [0.9, 1]}}
    )
    outcome = run(lowered, cache=False, execution=ONE_THREAD)
    assert norm.sf(1) <= outcome.risk_bound < 2 * norm.sf(1)
    check_certificate(outcome.certificate, lowered, ONE_THREAD)
