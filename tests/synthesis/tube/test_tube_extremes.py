"""Small problems with an exact risk, on which a union of events or the range of float64 is easy to get wrong."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from tubes import ONE, cube, solved

from nnsbf.bounds import System
from nnsbf.models import Box, Discrete, Dynamics, Noise, Specification, from_equations, inequalities
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.barriers.tube import LEAF, TubeBarrier
from nnsbf.synthesis.check.failure import CheckFailed
from nnsbf.synthesis.check.tube.verdict import check


def cut_by(*texts):
    return Box([-9, -9], [9, 9], inequalities(list(texts), ["x", "y"]))


WITHIN, BEYOND = cut_by("where(x > 0, x, -x) <= 1"), cut_by("where(x > 0, x, -x) >= 1")
FORGETFUL, ORIGIN = Dynamics.linear(np.zeros((2, 2))), cube(0, 2)


@pytest.mark.parametrize(
    "spec",
    [
        Specification(WITHIN, ORIGIN),
        Specification(cube(9, 2), ORIGIN, BEYOND),
        Specification(cube(9, 2), ORIGIN, final=WITHIN),
        Specification(cube(9, 2), cube(0, 2, 2), target=WITHIN),
    ],
)
def test_every_branch_of_a_constraint_adds_its_tail(spec):
    system, risk = System(FORGETFUL, Noise(std=0.5)), 2 * stats.norm.sf(2)
    result = solved(system, spec, 1)
    assert risk <= result.risk_bound <= 1.02 * risk
    curve, barrier = np.append(result.risk_by_horizon[:-1], 0.99 * risk), result.barrier
    lowered = BarrierResult("tube", dataclasses.replace(barrier, risks=curve[-1:]), curve)
    with pytest.raises(CheckFailed, match="its tube proves"):
        check(lowered, system, spec, "crown", ONE)


def test_a_variance_that_overflows_is_not_taken_for_none():
    system = System(FORGETFUL, Noise(covariance=[[0.25, 0.2], [0.2, 0.25]]))
    spec = Specification(cut_by("1e170*x - 1e169*y <= 1e170"), ORIGIN)
    assert solved(system, spec, 1).risk_bound >= stats.norm.sf(1 / np.sqrt(0.2125))


def false_claim(spec, frame, row, averaged, curved):
    """That one step ends within 0.1 of the origin, but for the added noise."""
    arrays = {
        "splits": [LEAF],
        "boxes": [spec.initial[0].corners],
        "risks": [1e-3],
        "steps": [1],
        "radii": [9.0],
        "cuts": [0.0],
        "averaged": [averaged],
        "curved": [curved],
        "frames": [np.diag(frame)],
        "slopes": np.zeros((1, 1, len(frame))),
        "rows": [[[row]]],
        "residuals": [[[-0.1 * row], [0.1 * row]]],
        "normals": [[0.0]],
        "tree_sizes": [1],
        "trees": [LEAF],
        "hulls": [[[-9.0], [9.0]]] * 2,
    }
    barrier = TubeBarrier.from_arrays({name: np.array(value) for name, value in arrays.items()}, spec)
    return BarrierResult("tube", barrier, np.full(2, 1e-3))


@pytest.mark.parametrize("curved", [0, 1])
def test_no_scale_of_the_frame_or_the_rows_hides_a_residual(curved):
    system, spec = System(Dynamics.linear([[2.0]]), Noise(std=0.01)), Specification(cube(1, 1), cube(0.9, 1))
    for frame in 10.0 ** np.arange(-300, 301, 50):
        for row in 10.0 ** np.arange(-280, 281, 70):
            with pytest.raises(CheckFailed):
                check(false_claim(spec, [frame], row, 0, curved), system, spec, "crown", ONE)


@pytest.mark.parametrize("curved", [0, 1])
@pytest.mark.parametrize("size", [1e-100, 1e-165, 1e-200])
def test_a_disturbance_whose_variance_underflows_still_counts(size, curved):
    noise = Noise(disturbances={"d": Discrete([-size, size], [0.5, 0.5])})
    system = System(from_equations([f"{1 / size}*d"], disturbances=["d"]), noise)
    spec = Specification(cube(0.5, 1), cube(0, 1))
    with pytest.raises(CheckFailed):
        check(false_claim(spec, [1.0, size], 1.0, 1, curved), system, spec, "crown", ONE)
