"""Advice must fit the goal, and the reason why the search stopped."""

import dataclasses

import numpy as np
import pytest
from command_line import nnsbf, nnsbf_json, write_problem

from nnsbf.models import Box, Dynamics, Noise, Specification
from nnsbf.pipeline import Outcome, SimulatedRisk
from nnsbf.pipeline.wording.advice import advice
from nnsbf.synthesis import Certificate
from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.barriers.constant import trivial_result

GOAL = Box([0.5], [1])
FEW = SimulatedRisk((0.0,), 1000, 2, 1e-4, 0.009, ((0.0,), (1.5,)), 5)


def unproved(stop, simulated=FEW, std=0.1, horizon=5, **goal):
    spec = Specification(Box([-1], [1]), Box([0], [0]), horizon=horizon, **goal)
    result = dataclasses.replace(trivial_result("auto", spec, ""), notes=())
    record = {"stop": stop, "simulated": simulated.to_json()}
    return Certificate(spec, Noise(std=std), result, Dynamics.linear(np.eye(1)), states=("x",), record=record)


def said(*arguments, **options):
    return " ".join(advice(unproved(*arguments, **options)))


@pytest.mark.parametrize("stop", list(Stop))
def test_only_the_limit_that_was_reached_is_to_be_raised(stop):
    assert ("--time-limit" in said(stop)) == (stop == Stop.TIME)
    assert ("--memory-limit" in said(stop)) == (stop == Stop.MEMORY)
    assert "Stopped" in repr(Outcome(unproved(stop)))


def test_a_horizon_is_changed_only_where_the_runs_need_it():
    mostly = SimulatedRisk((0.0,), 1000, 900, 0.87, 0.93, ((0.0,), (0.2,), (1.5,)), 5)
    late, at_once = (dataclasses.replace(mostly, trajectory=own) for own in (((0.0,),) * 6, FEW.trajectory))
    assert "shorten the horizon" in said(Stop.UNSAFE, mostly)
    assert "lengthen the horizon" in said(Stop.UNSAFE, late, target=GOAL)
    assert "horizon" not in said(Stop.UNSAFE, mostly, target=GOAL) + said(Stop.UNSAFE, at_once)
    assert "horizon" not in said(Stop.CONVERGED, final=GOAL) + said(Stop.TIME, target=GOAL) + said(Stop.CONVERGED)
    assert "finite horizon" in said(Stop.ESCAPES, horizon="forever")


def test_a_point_is_not_to_be_narrowed():
    assert not any("narrow" in said(stop) for stop in Stop)


def test_the_margin_is_offered_where_less_noise_may_be_proved():
    assert "nnsbf margin" in said(Stop.TIME)
    assert "nnsbf margin" not in said(Stop.TIME, std=0) + said(Stop.TIME, dataclasses.replace(FEW, failures=700))


def test_runs_that_never_arrive_are_not_called_unsafe():
    late = SimulatedRisk((0.0,), 1000, 1000, 0.99, 1.0, ((0.0,),) * 6, 5)
    assert "has not reached the target at step 5" in said(Stop.UNSAFE, late, target=GOAL)
    assert "is outside the final set" in said(Stop.UNSAFE, late, final=GOAL)
    waiting = SimulatedRisk((0.0,), 1000, 0, 0.0, 1.0, (), 1000, 1000)
    assert "true risk may be as high" in said(Stop.CONVERGED, waiting, horizon="forever", target=GOAL)


def test_a_simulation_for_ever_says_how_far_it_went(here):
    path = write_problem(here / "p.yaml", horizon="forever", noise={"std": 0.01}, grid=None, synthesis=None)
    found = nnsbf_json("simulate", path, "--runs", 100, "--effort", 0.01)
    assert (found["horizon"], found["steps"], found["undecided"], found["high"]) == ("forever", 1000, 100, 1)
    assert "effort" in nnsbf("simulate", path, "--effort", "nan", status=2).stderr
