"""The linear programs keep to a time limit, whichever solver they use."""

import time
from functools import partial

import pytest
from systems import random_network

from nnsbf.bounds import Execution, Grid, System, compute_kernel
from nnsbf.bounds.runtime.isolation import Isolated
from nnsbf.models import Box, GaussianNoise, Specification
from nnsbf.models.errors import TimeLimitError
from nnsbf.synthesis import Cegis, Dual, synthesize_barrier
from nnsbf.synthesis.pwc import linear_program

SPEC = Specification(Box([-1, -1], [1, 1]), Box([-0.1, -0.1], [0.1, 0.1]), horizon=3)


@pytest.fixture(scope="module")
def kernel():
    return compute_kernel(System(random_network(0), GaussianNoise(0.1)), Grid.uniform(SPEC.safe, 6))


@pytest.mark.parametrize("engine", [Dual(), Cegis(), Dual("scs")], ids=repr)
def test_a_limit_that_is_not_reached_changes_nothing(kernel, engine):
    free, limited = (synthesize_barrier(engine, kernel, SPEC, Execution().within(limit)) for limit in (None, 600))
    assert limited.risk_bound == free.risk_bound < 1


@pytest.mark.parametrize("solver", ["highs", "scs"])
def test_a_solver_that_never_returns_is_ended(kernel, monkeypatch, solver):
    class Stuck(Isolated):
        def __init__(self, subject):
            super().__init__(partial(time.sleep, 600))

        def call(self, check_time, changes):
            monkeypatch.setattr(Execution, "seconds_left", -1)
            return super().call(check_time)

    def solve(engine):
        monkeypatch.undo()
        monkeypatch.setattr(linear_program, "Isolated", Stuck)
        return synthesize_barrier(engine, kernel, SPEC, Execution().within(600))

    with pytest.raises(TimeLimitError, match="linear program"):
        solve(Dual(solver))
    result = solve(Cegis(linear_solver=solver))
    assert "time limit" in result.notes[0]
    assert result.risk_bound < 1
