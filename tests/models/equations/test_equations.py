"""Equations, ODEs, modes and controllers against plain Python."""

import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from systems import random_network

from nnsbf.models import Box, InputError, NnsbfError, ResourceError
from nnsbf.models.equations.plant import Controller, from_equations, from_modes, from_ode
from nnsbf.models.graph.graph import Unary

POINTS = np.random.default_rng(0).uniform(-2, 2, (50, 2))


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("0.9x1 − 2 x[2] + 1e-1", lambda a, b: 0.9 * a - 2 * b + 0.1),
        ("-x1^2 + 2x2**3 - -x1", lambda a, b: -(a**2) + 2 * b**3 + a),
        ("2^3^2 * x1² + 3(x1 + x2)^-2", lambda a, b: 512 * a**2 + 3 / (a + b) ** 2),
        ("x1 / x2 / 3 * x1 - x2 - 1", lambda a, b: a / b / 3 * a - b - 1),
        ("x1*x1 + 2*x2*x1 + (3*x1)*(x2/2)", lambda a, b: a * a + 3.5 * a * b),
        ("2^x1 + abs(x2)^x1 + x1^0", lambda a, b: 2**a + abs(b) ** a + 1),
        ("sin(pi*x1) × cos(x2) + tan(x1/2)", lambda a, b: math.sin(math.pi * a) * math.cos(b) + math.tan(a / 2)),
        ("atan(x1) + log(sqrt(exp(x2)))", lambda a, b: math.atan(a) + b / 2),
        ("tanh(x1) + sigmoid(x2) + relu(x1)", lambda a, b: math.tanh(a) + 1 / (1 + math.exp(-b)) + max(a, 0)),
        ("sinh(x1) - cosh(x2)", lambda a, b: math.sinh(a) - math.cosh(b)),
        ("min(x1, x2, 0.5) + max(-1, x1, 2*x2)", lambda a, b: min(a, b, 0.5) + max(-1, a, 2 * b)),
        ("min(max(x1, -1), 0.5) + clip(x2 - 1, -2, 0)", lambda a, b: np.clip(a, -1, 0.5) + np.clip(b - 1, -2, 0)),
        ("clip(x1, x2, x2 + 1) + max(x1, x1 + 1)", lambda a, b: np.clip(a, b, b + 1) + a + 1),
        ("leaky_relu(x1, 0.1) + pow(x2, 2) + cos(2)", lambda a, b: max(a, a / 10) + b * b + math.cos(2)),
        ("1e20*x1 + x1 - 1e20*x1", lambda a, b: a),
        ("7", lambda a, b: 7),
    ],
)
def test_an_expression_means_what_it_says(text, truth):
    expected = [[truth(a, b), a] for a, b in POINTS]
    np.testing.assert_allclose(from_equations([text, "x1"])(POINTS), expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x3", "unknown name x3"),
        ("x[0]", "count from 1"),
        ("sine(x1)", "did you mean sin"),
        ("heaviside(x1)", "write where"),
        ("x1(x2)", r"write x1\*"),
        ("sin(x1, x2)", "give 1"),
        ("0,5*x1", "decimal comma"),
        ("x1 = x2", "right-hand side"),
        ("1/2x1", "ambiguous"),
        ("2^3x1", "ambiguous"),
        ("(x1", "unexpected end"),
        ("", "unexpected end"),
        ("x1/(1 - 1)", "division by zero"),
        ("log(-1)*x1", "undefined"),
        ("1e999", "out of range"),
        ("9^9^9^9", "infinite"),
        ("1e200*1e200*x1", "too large"),
        ("clip(x1, 1, -1)", "reversed"),
        ("__import__('os').getcwd()", "unexpected"),
        ("(" * 101 + "x1" + ")" * 101, "depth"),
        ("x1^" * 200 + "2", "depth"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_expression_is_explained(text, cause):
    with pytest.raises(InputError, match=cause):
        from_equations([text, "x1"])


def test_length_is_not_depth_but_work_is_limited():
    assert from_equations([" + ".join(["0.001*x1"] * 5000)])([2.0]) == [10]
    assert from_equations(["abs(" * 100 + "x1" + ")" * 100])([-2.0]) == [2]
    with pytest.raises(ResourceError, match="operations"):
        from_ode([" + ".join(["sin(x1)"] * 100)], period=1, substeps=1000)


def test_polynomials_stay_polynomial_and_repeats_are_shared():
    graph = from_equations(["x1*x2/4 + (x1 - 1)^3", "x2*x1 + x2^2.0/pi"]).modes[0].graph
    unary = [(node.function, *node.parameter) for node in graph.nodes if isinstance(node, Unary)]
    assert (unary, len(graph.nodes)) == ([("power", 3), ("power", 2)], 5)
    assert from_ode(["x2", "-x1/3"], period=0.1, substeps=3).modes[0].graph.is_affine


def test_names_parameters_and_simultaneous_update():
    swapped = from_equations(["k*x1 + x[1]", "x2"], states=["x2", "x1"], parameters={"k": 0.1})
    np.testing.assert_allclose(swapped([1.0, 30.0]), [4, 1])
    assert swapped.hash == from_equations(["0.1*ω + θ", "θ"], states=["θ", "ω"]).hash
    with pytest.raises(InputError, match="unknown name x2"):
        from_equations(["x0", "x2"], states=["x0", "x1"])
    with pytest.raises(InputError, match="used twice"):
        from_equations(["k"], states=["k"], parameters={"k": 1})


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("rk4", 4)])
def test_an_integrator_has_its_order_and_holds_the_control(integrator, order):
    policy = random_network(0).modes[0].graph
    start = np.array([0.5, -0.3])
    u = policy([np.sin(start[0]), 2 * start[1]])
    exact = solve_ivp(lambda _, x: [x[1] + u[0], u[1] - np.sin(x[0])], (0, 0.5), start, rtol=1e-13, atol=1e-13).y[:, -1]
    controller = Controller(policy, inputs=["sin(x1)", "2*x2"])
    coarse, fine = (
        from_ode(["x2 + u1", "u[2] - sin(x1)"], period=0.5, integrator=integrator, substeps=n, controller=controller)
        for n in (8, 16)
    )
    assert math.log2(abs(coarse(start) - exact).max() / abs(fine(start) - exact).max()) == pytest.approx(order, abs=0.1)
    assert f"discretised by {integrator}" in fine.caveat


def test_a_controller_may_be_a_torch_module_and_must_fit():
    torch = pytest.importorskip("torch")
    policy = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)).double()
    closed = from_equations(["x1", "x2 + u"], controller=Controller(policy))
    control = policy(torch.tensor(POINTS)).detach().numpy()
    np.testing.assert_allclose(closed(POINTS), POINTS + control * [0, 1], atol=1e-12)
    graph = random_network(0).modes[0].graph
    for controller, cause in ((Controller(graph, ["u"]), "2 outputs"), (Controller(graph, inputs=["x1"]), "2 inputs")):
        with pytest.raises(InputError, match=cause):
            from_equations(["x1", "x2"], controller=controller)


def test_modes_apply_in_their_boxes_and_may_not_overlap():
    switched = from_modes([(Box(-1, 0), ["-x"]), (Box(0, 1), from_ode(["1"], period=2))])
    np.testing.assert_allclose(switched([[-0.5], [0.5]]), [[0.5], [2.5]])
    assert "rk4" in switched.caveat
    with pytest.raises(InputError, match="modes 1 and 2 overlap"):
        from_modes([(Box(-1, 0.1), ["x"]), (Box(0, 1), ["x"])])


TREES = st.recursive(
    st.sampled_from(["x1", "x2", "0.5", "3", "0"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner)
        | st.builds(str.format, st.sampled_from(["({})", "-{}", "sin({})", "abs({})", "({})**2"]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
    ),
    max_leaves=12,
)


@settings(max_examples=150)
@given(TREES)
def test_generated_expressions_agree_with_python(text):
    expected = [eval(text, {"x1": a, "x2": b, "sin": math.sin}) for a, b in POINTS[:5]]
    np.testing.assert_allclose(from_equations([text, "0"])(POINTS[:5])[:, 0], expected, rtol=1e-9, atol=1e-9)


PIECES = [*"+-*/^(),[]²0 1", "x1", "x", "1e308", "1e-320", "0.5", "sqrt(", "log(", "exp(", "max(", "clip(", "pi"]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join) | st.text("x1.e+-_θ٣½\n\0'", max_size=8))
def test_any_text_gives_dynamics_or_our_error(text):
    with suppress(NnsbfError):
        assert from_ode([text], period=0.5)([0.5]).shape == (1,)
