"""`init` for the user's own environment, for exported policies, and for learned plants."""

import sys

import numpy as np
import pytest
import worlds
import yaml
from command_line import nnsbf
from onnx_models import build, linear_policy, node

from nnsbf.models.examples import copy_example
from nnsbf.pipeline import load_problem
from nnsbf.pipeline.cli.environments import ENVIRONMENTS

pytestmark = pytest.mark.usefixtures("few_points")


def init(here, name, weights, *flags, status=0):
    """Returns what is printed on the terminal."""
    env = name if "-" in name else f"{worlds.__file__}:{name}"
    return nnsbf("init", linear_policy(here / "a.onnx", weights), "--env", env, *flags, status=status).stderr


def written(here):
    return yaml.safe_load((here / "problem.yaml").read_bytes())


def test_terminations_become_sets_and_reset_the_start(here):
    assert not init(here, "Rover", np.eye(2, 5) / 4, "--env-argument", "dt=0.2")
    assert written(here)["dynamics"]["parameters"] == {"dt": 0.2}
    spec = load_problem("problem.yaml", {"environment": None}).spec
    assert (spec.horizon, spec.initial[0].corners.tolist()) == (30, [[-0.2, -0.2, 0, 0], [0.2, 0.2, 0, 0]])
    points = np.random.default_rng(0).uniform(-3.2, 3.2, (5000, 4))
    rocks = np.linalg.norm(points[:, None, :2] - worlds.Rover.ROCKS, axis=2).min(axis=1) < 0.3
    assert (spec.is_safe(points) == ~(rocks | (np.abs(points[:, :2]) > 3).any(axis=1))).all()
    assert (spec.goal.arrived(points) == (np.linalg.norm(points[:, :2] - 2, axis=1) < 0.25)).all()


def test_scores_a_rare_draw_and_a_success_flag(here):
    assert not init(here, "Boat", [[0, 1, 1, 0], [0, 0, 0, 0.2], [0, -1, -1, 0]])
    file = written(here)
    assert file["environment"]["state"] == file["states"] == ["x", "y", "heading"]
    assert (file["target"][0]["low"][0], file["safe"]["low"][:2]) == (2.5, [-2, -2])


@pytest.mark.parametrize(
    ("name", "flags", "inputs", "axes"),
    [("late", [], 2, 3), ("stacked", ["--env-argument", "padding=reset"], 4, 5)],
)
def test_what_wrappers_remember_becomes_states(here, name, flags, inputs, axes):
    assert not init(here, name, [[0.2, 0.1, -3, -2][-inputs:]], *flags)
    assert load_problem("problem.yaml", {"environment": None}).dynamics.dim == axes


def test_an_episode_may_end_within_a_frame_skip(here):
    assert not init(here, "skipping", [[-3, -2]])
    problem = load_problem("problem.yaml", {"environment": None})
    assert (problem.states, problem.spec.horizon) == (("x", "v"), 12)
    assert not problem.spec.is_safe(problem.dynamics([0.999, 0.35, 0, 0]))  # though a second substep would lead back


@pytest.mark.parametrize(
    ("name", "code", "cause"),
    [
        ("Solved", "= odeint(", "calls odeint"),
        ("Iterating", "while abs(", "is a loop with no bound"),
        ("Remembering", "self.past.append", "reads past, a hidden state that grows"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_line(here, name, code, cause):
    with open(worlds.__file__) as source:
        line = next(number for number, text in enumerate(source, 1) if code in text)
    assert f"worlds.py, line {line} {cause}" in " ".join(init(here, name, [[-3, -2]], status=2).split())
    assert not (here / "problem.yaml").exists()


@pytest.mark.parametrize("task", ENVIRONMENTS[:1] + ENVIRONMENTS[2:], ids=lambda task: task.name)
def test_the_plants_for_a_machine_without_gymnasium_are_gymnasiums(here, task, monkeypatch):
    weights = np.random.default_rng(0).normal(size=(task.choices or 1, len(task.observation)))
    with monkeypatch.context() as patched:
        patched.setitem(sys.modules, "gymnasium", None)
        init(here, task.name, weights)
    assert "environment" not in written(here)
    load_problem("problem.yaml", {"environment": task.name})


def test_a_recurrent_policy_gets_its_hidden_state_back(here):
    [policy] = [path for path in copy_example("cruise", here) if path.suffix == ".onnx"]
    nnsbf("init", policy)
    own, shipped = (load_problem(source).dynamics for source in ("problem.yaml", "cruise"))
    assert len(own.hidden) == len(shipped.networks[0].network.memory) > 0
    assert own.networks[0].feed.reads_input[own.visible_dim : own.dim].all()


def torque():
    """As the file applies it to a pendulum at rest, where the observation is (1, 0, 0)."""
    return load_problem("problem.yaml", {"environment": None}).dynamics([0, 0, 0])[1] / 0.15


def test_an_exported_tanh_is_scaled_to_the_action_space(here):
    nodes = [node("MatMul", "obs A", "z"), node("Tanh", "z", "y")]
    path = build(here, nodes, {"obs": [1, 3]}, "y", A=[[0.5], [1.0], [2.0]])
    assert "scaled to that range" in " ".join(nnsbf("init", path, "--env", "Pendulum-v1").stderr.split())
    assert torque() == pytest.approx(2 * np.tanh(0.5))


def test_the_mean_is_the_action_and_the_log_std_is_not(here):
    nodes = [node("MatMul", "obs A", "output"), node("Identity", "state_ins", "state_outs")]
    weights = [[0.5, -1.0], [-5.0, 0.0], [-1.0, 0.0]]
    path = build(here, nodes, {"obs": [1, 3], "state_ins": [1]}, "output state_outs", A=weights)
    text = nnsbf("init", path, "-o", "-").stdout
    assert "log_std" not in str(yaml.safe_load(text)["dynamics"]["equations"])
    assert "outputs: [u, log_std]" in text
    assert "taken as the mean" in " ".join(nnsbf("init", path, "--env", "Pendulum-v1").stderr.split())
    assert torque() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("inputs", "outputs", "slope"),
    [
        ("action state", "delta", 0),
        ("x u", "y", 1),
        ("x u", "y log_std", 0),
    ],
)
def test_a_learned_plant_has_the_states(here, inputs, outputs, slope):
    state, action = sorted(inputs.split(), key=lambda name: name in ("action", "u"))
    agent, (mean, *spread) = linear_policy(here / "a.onnx", [[-1, -2]]), outputs.split()
    nodes = [node("MatMul", f"{state} A", "a"), node("MatMul", f"{action} B", "b"), node("Add", "a b", mean)]
    nodes += [node("Mul", "a zero", name) for name in spread]
    shapes = {name: ["batch", 1 + (name == state)] for name in inputs.split()}
    path = build(here, nodes, shapes, outputs, A=np.eye(2) * slope + [[0, 0], [0.25, 0]], B=[[0.0, 0.5]], zero=[0.0])
    nnsbf("init", path, "-o", "alone.yaml")
    nnsbf("init", agent, "--plant", path)
    draws = [0.5, 0] * len(spread)
    assert load_problem("alone.yaml").dynamics([1, 2, *draws]).tolist() == [1.5 + 0.5 * len(spread), 2]
    assert load_problem("problem.yaml").dynamics([1, 2, *draws]).tolist() == [1.5 + 0.5 * len(spread), -0.5]
