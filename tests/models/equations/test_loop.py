"""Jumps, named values, disturbances, networks and inequalities, against plain Python."""

import math

import numpy as np
import pytest

from nnsbf.models import Box, Controller, InputError, from_equations, from_model, from_modes, from_ode, inequalities
from nnsbf.models.dynamics import Dynamics, Mode
from nnsbf.models.graph.builder import Builder, apply

POINTS = [(x, y) for x in (-2.5, -1.0, -0.25, 0.0, 0.5, 1.5, 2.5) for y in (-1.0, 0.5, 1.5)]


def net(*rows):
    builder = Builder(len(rows[0]))
    return builder.finish(apply("tanh", builder.inputs.affine(rows)))


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("where(X < Y, X, 2*Y)", lambda x, y: x if x < y else 2 * y),
        ("where(X <= Y, 1, 2) + where(X > Y, 4, 8)", lambda x, y: 9 if x <= y else 6),
        ("where(-X ≥ Y, 1, X)", lambda x, y: 1 if -x >= y else x),
        ("where(-1 < X <= Y, 3, Y)", lambda x, y: 3 if -1 < x <= y else y),
        ("1 - X % Y * 2", lambda x, y: 1 - x % y * 2),
        ("-X % 2 + mod(2, Y)", lambda x, y: -x % 2 + 2 % y),
        ("floor(X) + 10round(X) + 100sign(X)", lambda x, _: math.floor(x) + 10 * round(x) + 100 * np.sign(x)),
        ("atan2(X, Y) + atan2(1, X)", lambda x, y: math.atan2(x, y) + math.atan2(1, x)),
        ("asin(X/3) - acos(Y/2)", lambda x, y: math.asin(x / 3) - math.acos(y / 2)),
    ],
)
def test_jumps_as_in_python_for_states_and_for_constants(text, truth):
    expected = [truth(*point) for point in POINTS]
    assert from_equations([text, "Y"], states=["X", "Y"])(POINTS)[:, 0] == pytest.approx(expected)
    folded = from_equations([text.replace("X", f"({x})").replace("Y", f"({y})") for x, y in POINTS])
    assert folded.modes[0].graph.is_affine
    assert folded(np.zeros(len(POINTS))) == pytest.approx(expected)


def test_constants_are_exact_and_a_branch_not_taken_may_be_undefined():
    dynamics = from_equations(["floor(b/a)", "0.3 % a", "where(x3 > 0, log(x3), 5)"], parameters={"a": 0.1, "b": "7a"})
    assert dynamics([0, 0, -1]).tolist() == [7, 0, 5]


def test_an_ode_holds_the_control_and_the_disturbance_but_not_let_or_networks():
    dynamics = from_ode(
        ["drag + u + e + r"],
        period=0.5,
        integrator="euler",
        substeps=2,
        let={"seen": "x + n", "drag": "-x^2 * u"},
        controller=Controller(net([2.0]), inputs=["guess"]),
        networks=[Controller(net([1.0, 3.0]), ["r"], ["x", "u"]), Controller(net([0.5]), ["guess"], ["seen"])],
        disturbances=["idle", "n", "e"],
    )
    x, n, e = 0.7, 0.2, -0.3
    u = math.tanh(2 * math.tanh(0.5 * (x + n)))
    for _ in range(2):
        x += 0.25 * (-(x**2) * u + u + e + math.tanh(x + 3 * u))
    assert dynamics.disturbances == ("n", "e")
    assert dynamics([0.7, n, e]) == pytest.approx([x])


def test_a_learned_plant_takes_the_states_and_then_the_controls():
    dynamics = from_model(net([1.0, 3.0]), controller=Controller(net([2.0]), inputs=["x + e"]), disturbances=["e"])
    assert dynamics([0.1, 0.2]) == pytest.approx([math.tanh(0.1 + 3 * math.tanh(0.6))])


def test_modes_share_one_list_of_disturbances():
    dynamics = from_modes([(Box(-np.inf, 0), ["x + b"]), (Box(0, np.inf), ["x * a"])], disturbances=["a", "c", "b"])
    assert dynamics.disturbances == ("a", "b")
    assert dynamics([[-1, 10, 100], [2, 10, 100]]).tolist() == [[99], [20]]


def test_inequalities_are_closed_and_may_be_chains():
    constraints = inequalities(["0.5 < x^2 + y^2 <= r^2", "y >= x"], ["x", "y"], {"r": "5/2"})
    inside = Box([-np.inf] * 2, [np.inf] * 2, constraints).contains(np.array(POINTS))
    assert inside.tolist() == [0.5 <= x * x + y * y <= 6.25 and y >= x for x, y in POINTS]


@pytest.mark.parametrize(
    ("text", "context", "message"),
    [
        ("1.5e1", {"states": ["e1"]}, "product with e1"),
        ("2e1_dot", {"states": ["e1_dot"]}, "product with e1_dot"),
        ("a", {"let": {"a": "pi", "pi": "3"}}, "pi is used before it is defined"),
        ("a", {"let": {"a": "u"}, "controller": Controller(net([1.0]), inputs=["a"])}, "circle"),
        ("x", {"networks": [Controller(net([1.0]))]}, "no outputs"),
        ("x % 2pi", {}, "ambiguous"),
        ("x % 0", {}, "division by zero"),
        ("asin(2)", {}, "undefined"),
        ("x < 1", {}, "where"),
        ("where(x, 1, 2)", {}, "where.a < b"),
    ],
)
def test_what_is_unclear_is_refused(text, context, message):
    with pytest.raises(InputError, match=message):
        from_equations([text], **context)


def test_a_power_of_ten_beside_a_plain_e_is_a_number(caplog):
    caplog.set_level("INFO", "nnsbf")
    assert from_equations(["x + 2e-1*e"], parameters={"e": 3})([1.0]) == pytest.approx(1.6)
    assert "read as a number" in caplog.text


def test_a_mode_cannot_hold_on_a_curved_set():
    half = Box(-1, 1, inequalities(["x >= 0"], ["x"]))
    with pytest.raises(InputError, match="where"):
        from_modes([(half, ["x"])])
    with pytest.raises(InputError, match="where"):
        Dynamics((Mode(net([1.0]), half),))
