import dataclasses

import numpy as np
import pytest
from tubes import ONE, cube, solved

from nnsbf.bounds import System
from nnsbf.models import Box, InputError, Laplace, Noise, Normal, Specification, from_equations
from nnsbf.pipeline import load_problem, run
from nnsbf.synthesis import check_certificate, save_certificate
from nnsbf.synthesis.barriers.tube import LEAF, TubeBarrier
from nnsbf.synthesis.check.failure import CheckFailed
from nnsbf.synthesis.check.tube.cells import unfolded
from nnsbf.synthesis.check.tube.verdict import check

EQUATIONS = ["x1 + 0.2*x2", "x2 - 0.2*(x1^3 + sin(x1) + x2)"]
SYSTEM = System(from_equations(EQUATIONS), Noise(laws=[Normal(0.004), Laplace(0.0003)]))
SPEC = Specification(Box([-1.2, -2.8], [2, 1.5]), cube(0.6, 2, [1, 0]), horizon=15)


@pytest.fixture(scope="module")
def result():
    found = solved(SYSTEM, SPEC, 7)
    assert found.risk_bound < 1e-2
    assert found.barrier.cells > 1
    assert (found.barrier.trees != LEAF).any()
    return found


def changed(array, place, change):
    array = array.copy()
    array[place] = change(array[place])
    return array


def narrower(bounds):
    return bounds + 0.02 * (bounds[::-1] - bounds)


EDITS = {
    "residuals": ("residuals", lambda a: changed(a, -1, narrower)),
    "a slope": ("slopes", lambda a: changed(a, (-1, 0, 0), lambda v: v + 0.01)),
    "the rows": ("rows", lambda a: changed(a, -1, lambda rows: 1.1 * rows)),
    "singular rows": ("rows", lambda a: changed(a, -1, lambda rows: rows[[0, 0]])),
    "a singular frame": ("frames", lambda a: changed(a, -1, lambda frame: frame[:, [0, 0]])),
    "a smaller radius": ("radii", lambda a: 0.9 * a),
    "a larger radius": ("radii", lambda a: 1.1 * a),
    "a smaller cut": ("cuts", lambda a: 0.9 * a),
    "sub-Gaussian tails": ("averaged", lambda a: 1 - a),
    "a smaller piece": ("boxes", lambda a: changed(a, 0, narrower)),
    "another halving": ("splits", lambda a: np.where(a == LEAF, a, 1 - a)),
    "no halving": ("splits", lambda a: np.full_like(a, LEAF)),
    "no cells": ("trees", lambda a: np.full_like(a, LEAF)),
    "a missing cell": ("trees", lambda a: changed(a, -1, lambda _: 0)),
    "a piece's risk": ("risks", lambda a: changed(a, 0, lambda v: 0.99 * v)),
    "the envelope": ("hulls", lambda a: changed(a, 3, narrower)),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_tube_is_rejected(result, edit):
    (name, change), arrays = EDITS[edit], result.barrier.to_arrays()
    barrier = TubeBarrier.from_arrays({**arrays, name: change(arrays[name])}, SPEC)
    with pytest.raises(CheckFailed):
        check(dataclasses.replace(result, barrier=barrier), SYSTEM, SPEC, "crown", ONE)


@pytest.mark.parametrize("entry", [1, 7, 15])
def test_a_lowered_risk_is_rejected(result, entry):
    lowered = changed(result.risk_by_horizon, entry, lambda risk: 0.99 * risk)
    with pytest.raises(CheckFailed, match=rf"risk_by_horizon\[{entry}\]"):
        check(dataclasses.replace(result, risk_by_horizon=lowered), SYSTEM, SPEC, "crown", ONE)


@pytest.mark.parametrize(
    ("system", "spec"),
    [
        (System(SYSTEM.dynamics, SYSTEM.noise.scaled(1.2)), SPEC),
        (System(from_equations([EQUATIONS[0] + " + 0.001", EQUATIONS[1]]), SYSTEM.noise), SPEC),
        (SYSTEM, Specification(Box([-1.2, -1], [2, 1.5]), SPEC.initial, horizon=15)),
        (SYSTEM, Specification(SPEC.safe, SPEC.initial, cube(0.05, 2, [-0.2, 0]), 15)),
        (SYSTEM, Specification(SPEC.safe, SPEC.initial, horizon=15, final=cube(0.05, 2))),
    ],
)
def test_a_tube_does_not_prove_a_harder_problem(result, system, spec):
    with pytest.raises(CheckFailed):
        check(result, system, spec, "crown", ONE)


@pytest.mark.parametrize(
    "change",
    [lambda a: a[1:], lambda a: a.astype(np.float32), lambda a: a[None], lambda a: a.ravel()[0], lambda a: None],
)
def test_a_damaged_array_is_an_input_error(result, change):
    arrays = result.barrier.to_arrays()
    for name in arrays:
        damaged = {key: array for key, array in {**arrays, name: change(arrays[name])}.items() if array is not None}
        with pytest.raises(InputError, match="damaged"):
            TubeBarrier.from_arrays(damaged, SPEC)


def test_the_leaves_of_a_tree_tile_the_box():
    nodes = unfolded([np.array([LEAF]), np.array([0, 1, LEAF, LEAF, 0, LEAF, LEAF])], 2)
    owner, boxes = nodes.tree[nodes.is_leaf], nodes.boxes[nodes.is_leaf]
    assert nodes.parent.tolist() == [-1, -1, 1, 1, 2, 2, 5, 5]
    assert owner.tolist() == [0, 1, 1, 1, 1]
    assert boxes[1:].tolist() == [[[0, -1], [1, 1]], [[-1, -1], [0, 0]], [[-1, 0], [-0.5, 1]], [[-0.5, 0], [0, 1]]]


def test_a_certificate_is_written_and_checked(here):
    problem = load_problem(
        {
            "dynamics": {"equations": [f"0.7*x{i + 1} + 0.1*tanh(x{(i + 1) % 8 + 1})" for i in range(8)]},
            "noise": {"std": 0.02},
            "safe": {"low": [-1] * 8, "high": [1] * 8},
            "initial": {"low": [0.4] * 8, "high": [0.5] * 8},
            "horizon": 10,
            "synthesis": {"method": "tube"},
        }
    )
    certificate = run(problem).certificate
    save_certificate(certificate, here / "tube.nc")
    assert certificate.risk_bound <= 1e-6
    assert any("residuals" in sentence for sentence in check_certificate(here / "tube.nc", problem).checked)
