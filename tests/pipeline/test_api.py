"""Ordinary mistakes in Python get our own error, which names the fix."""

import pytest
from command_line import PROBLEM

from nnsbf.bounds import System
from nnsbf.models import Box, Controller, Dynamics, InputError, Specification, from_equations, from_modes
from nnsbf.pipeline import Problem, load_problem, run, simulate
from nnsbf.synthesis import Cegis, SumOfSquares, check_certificate, synthesize_barrier

P = load_problem(PROBLEM)
GRAPH = P.dynamics.modes[0].graph


@pytest.mark.parametrize(
    ("mistake", "fix"),
    [
        (lambda: Problem(GRAPH, P.noise, P.spec), "Dynamics.from_graph"),
        (lambda: Problem(P.dynamics, 0.1, P.spec), "GaussianNoise"),
        (lambda: Problem(P.dynamics, P.spec, P.noise), "noise is of type Specification"),
        (lambda: Problem(P.dynamics, P.noise, P.spec, [20, 20]), "Grid.uniform"),
        (lambda: Problem(P.dynamics, P.noise, P.spec, method="sos"), "SumOfSquares"),
        (lambda: Problem(P.dynamics, P.noise, P.spec, method=SumOfSquares), "method is a class"),
        (lambda: Specification(([-1], [1]), Box(0, 0)), "safe is of type tuple"),
        (lambda: Specification(Box(-1, 1), ([0], [0])), "Box"),
        (lambda: System(P.dynamics, 0.1), "GaussianNoise"),
        (lambda: Dynamics.from_graph("net.onnx"), "load_model"),
        (lambda: from_equations(["u1", "u2"], controller=GRAPH), r"Controller\(model"),
        (lambda: from_modes([{"where": Box(-1, 1), "equations": ["x1"]}]), "not a pair"),
        (lambda: synthesize_barrier(Cegis(), P.dynamics, P.spec), r"System\(dynamics"),
        (lambda: run("problem.yaml"), "load_problem"),
        (lambda: run(P, cache="folder"), r"Cache\(folder"),
        (lambda: load_problem(P), "mapping"),
        (lambda: simulate(P, 1e4), "whole number"),
        (lambda: check_certificate(run(P)), r"\.certificate"),
        (lambda: check_certificate(run(P).certificate, "problem.yaml"), "load_problem"),
    ],
)
def test_a_wrong_type_is_named(mistake, fix):
    with pytest.raises(InputError, match=fix):
        mistake()


@pytest.mark.parametrize(("second", "notes"), [("x2", 1), ("x2 + u[2]", 0)])
def test_an_unused_controller_gets_a_note(caplog, second, notes):
    from_equations(["x1", second], controller=Controller(GRAPH))
    assert caplog.text.count("no output of its controller (u1, u2)") == notes
