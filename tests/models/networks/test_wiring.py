"""A model's named inputs and outputs go where their names say, and `init` finds a policy's action."""

import pytest
import yaml
from command_line import nnsbf, nnsbf_json, write_problem
from onnx_models import build, node

from nnsbf.models import (
    Box,
    Controller,
    Dynamics,
    GaussianNoise,
    InputError,
    Specification,
    from_equations,
    from_model,
    load_model,
)
from nnsbf.pipeline import Problem, load_problem, simulate

STATES = ["theta", "omega"]
PLANT = ["theta + 0.05*omega", "omega + 0.05*(sin(theta) + u)"]
SPEC = Specification(Box([-1, -1], [1, 1]), Box([0, 0], [0, 0]))


def policy(folder, rate="omega", angle="theta"):
    """−10 angle − 2 rate, with the rate first."""
    nodes = [node("Mul", [angle, "a"], "p"), node("Mul", [rate, "b"], "q"), node("Add", "p q", "action")]
    return build(folder, nodes, {rate: [1, 1], angle: [1, 1]}, "action", a=-10.0, b=-2.0)


def plant(folder, inputs, outputs):
    """The first output is half the first input, and the second a quarter of the second."""
    nodes = [node("Mul", [x, k], y) for x, k, y in zip(inputs.split(), "ab", outputs.split(), strict=True)]
    return build(folder, nodes, {name: [1, 1] for name in inputs.split()}, outputs, a=0.5, b=0.25)


def heads(folder, names):
    nodes = [node("MatMul", "obs A", name) for name in names.split()]
    return build(folder, nodes, {"obs": [1, 3]}, names, A=[[1.0], [2.0], [3.0]])


def test_inputs_named_after_the_states_get_those_states(here):
    policy(here)
    path = write_problem(
        here / "p.yaml",
        states=STATES,
        dynamics={"equations": PLANT, "controller": {"model": "model.onnx"}},
        noise={"std": [0.01, 0.05]},
        safe={"low": [-0.5, -0.35], "high": [0.5, 0.35]},
        initial={"low": [-0.1, -0.1], "high": [0.1, 0.1]},
        horizon=10,
    )
    assert simulate(load_problem(path), 50_000).estimate == pytest.approx(0.229, abs=0.008)
    for _ in range(2):  # the names survive the cache
        result = nnsbf_json("run", path)
        assert result["risk_bound"] > 0.229
        assert result["networks"][0]["wiring"] == "omega = omega, theta = theta; u = action"
    assert "omega = omega, theta = theta" in nnsbf("check", "nnsbf-out").stdout


@pytest.mark.parametrize("names", [("omega", "theta"), ("Omega:0", "THETA:0"), ("input_omega", "theta.1")])
def test_an_exporters_decoration_does_not_hide_a_name(tmp_path, names):
    loop = from_equations(["theta", "u"], states=STATES, controller=Controller(policy(tmp_path, *names)))
    assert loop([1, 0])[1] == -10


def test_names_that_contradict_the_order_are_refused(tmp_path):
    def control(path, inputs=None):
        return from_equations(["theta", "u"], states=STATES, controller=Controller(path, inputs=inputs))([1, 0])[1]

    with pytest.raises(InputError, match="only some of the model's inputs"):
        control(policy(tmp_path, rate="theta_dot"))
    path = policy(tmp_path)
    with pytest.raises(InputError, match="in the model's order"):
        control(path, STATES)
    assert (control(path, ["omega", "theta"]), control(path, ["(theta)", "(omega)"])) == (-10, -2)
    with pytest.raises(InputError, match="same `states`"):
        Problem(from_equations(["x1", "u"], controller=Controller(path)), GaussianNoise(1), SPEC, states=STATES)


@pytest.mark.parametrize("outputs", ["next_omega next_theta", "omega_out theta_out"])
def test_a_models_outputs_are_matched_with_the_states(tmp_path, outputs):
    graph = load_model(plant(tmp_path, "omega theta", outputs))
    named_late = Problem(Dynamics.from_graph(graph), GaussianNoise(1), SPEC, states=STATES).dynamics
    for dynamics in (Dynamics.from_graph(graph, STATES), named_late):
        assert dynamics([4, 2]).tolist() == [1, 1]


def test_nameless_outputs_are_in_doubt_only_if_the_inputs_moved(tmp_path):
    graph = load_model(plant(tmp_path, "omega theta", "y z"))
    assert Dynamics.from_graph(graph, STATES[::-1])([2, 4]).tolist() == [1, 1]
    with pytest.raises(InputError, match="order is in doubt"):
        Dynamics.from_graph(graph, STATES)


def test_a_controllers_outputs_are_matched_by_name(tmp_path):
    path = plant(tmp_path, "p q", "steering throttle")
    loop = from_equations(["throttle", "steering"], controller=Controller(path, ["throttle", "steering"]))
    assert loop([1, 1]).tolist() == [0.25, 0.5]
    with pytest.raises(InputError, match="only some of the model's outputs"):
        from_equations(["throttle", "turn"], controller=Controller(path, ["throttle", "turn"]))


def test_an_input_that_does_not_reach_the_output_needs_no_expression(here):
    nodes = [node("MatMul", "obs A", "output"), node("Identity", "state_ins", "state_outs")]
    path = build(here, nodes, {"obs": ["b", 2], "state_ins": ["b"]}, "output state_outs", A=[[-5.0], [-2.0]])
    for inputs in ({}, {"inputs": STATES}, {"inputs": [*STATES, "0"]}):
        dynamics = {"equations": ["theta", "u"], "controller": {"model": path.name, "output": "output", **inputs}}
        loaded = load_problem(write_problem(here / "p.yaml", states=STATES, dynamics=dynamics))
        assert loaded.dynamics([1, 1]).tolist() == [1, -7]
    nnsbf("init", path)
    assert load_problem("problem.yaml").dynamics.networks[0].wiring.endswith("state_ins is not needed; u1 = output")


@pytest.mark.parametrize(
    ("names", "flags", "chosen"),
    [
        ("actions values log_prob", [], "actions"),
        ("actions values log_prob", ["--controller"], "actions"),
        ("sampled_action mean_action", [], "mean_action"),
        ("continuous_actions deterministic_continuous_actions", [], "deterministic_continuous_actions"),
        ("throttle steering", [], None),
        ("output_0 output_1", ["--model-output", "output_1"], "output_1"),
        ("output_0 output_1", ["--model-output", "all"], None),
    ],
)
def test_init_chooses_the_action(here, names, flags, chosen):
    nnsbf("init", heads(here, names), *flags)
    assert yaml.safe_load((here / "problem.yaml").read_bytes())["dynamics"]["controller"].get("output") == chosen
    assert load_problem("problem.yaml").spec.dim == 3


def test_init_passes_over_a_random_output(here):
    nodes = [node("MatMul", "obs A", "mean_action"), node("RandomNormalLike", "mean_action", "sampled_action")]
    path = build(here, nodes, {"obs": [1, 2]}, "sampled_action mean_action", A=[[-2.0], [-1.0]])
    assert 'output: "mean_action"' in nnsbf("init", path, "-o", "-").stdout


@pytest.mark.parametrize("names", ["output_0 output_1", "v steering"])
def test_init_asks_where_the_names_do_not_say(here, names):
    assert "--model-output NAME" in nnsbf("init", heads(here, names), status=2).stderr


def test_predictions_are_matched_by_name(tmp_path):
    network = load_model(plant(tmp_path, "omega theta", "omega_pred theta_pred"))
    assert Dynamics.from_graph(network, STATES)([1, 1]).tolist() == [0.25, 0.5]


@pytest.mark.parametrize(
    ("inputs", "outputs"), [("p q", "omega_mean theta_mean"), ("p q", "estOmega z"), ("raw_omega raw_theta", "y z")]
)
def test_a_tensor_with_another_state_in_its_name_is_refused(tmp_path, inputs, outputs):
    with pytest.raises(InputError, match="seems to be named after omega"):
        Dynamics.from_graph(load_model(plant(tmp_path, inputs, outputs)), STATES)


def test_a_rate_may_be_named_after_its_angle(tmp_path):
    network = load_model(plant(tmp_path, "theta theta_dot", "theta_mean theta_dot_mean"))
    assert Dynamics.from_graph(network, STATES)([1, 1]).tolist() == [0.5, 0.25]


@pytest.mark.parametrize("names", ["action state", "u z", "input obs"])
def test_a_plant_that_takes_the_action_first(tmp_path, names):
    first, second = names.split()
    nodes = [node("Mul", [first, "a"], "p"), node("Add", ["p", second], "y")]
    model = load_model(build(tmp_path, nodes, {first: [1, 2], second: [1, 2]}, a=10.0))
    controller = Controller(Dynamics.linear([[0, 1], [0, 0]]).modes[0].graph)
    assert from_model(model, controller=controller, states=STATES)([1, 2]).tolist() == [21, 2]
    if first != "input":
        learned = Controller(model, ["a", "b"], [*STATES, "u1", "u2"])
        with pytest.raises(InputError, match="seems to be for the control, but gets theta"):
            from_equations(["a", "b"], states=STATES, controller=controller, networks=[learned])
