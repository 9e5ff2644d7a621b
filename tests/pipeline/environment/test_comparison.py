"""A problem beside its environment: a right one passes, and each kind of slip withholds the result."""

import copy
import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
import worlds
from command_line import nnsbf, nnsbf_json, write_problem
from gymnasium import wrappers
from onnx_models import linear_policy

from nnsbf.models import InputError, SoundnessError
from nnsbf.pipeline import Environment, load_problem
from nnsbf.pipeline.comparing import compare_plant

CART = {
    "states": ["x", "v"],
    "dynamics": {
        "controller": {"model": "policy.onnx", "inputs": ["x + sensor", "v"], "outputs": ["u"]},
        "parameters": {"dt": 0.1, "drag": 0.5, "lift": 1, "gain": 1},
        "let": {"speed": "v + dt*(gain*u - drag*v + lift*sin(x) + push)"},
        "equations": ["x + dt*speed", "speed"],
    },
    "disturbances": {"sensor": {"normal": {"std": 0.01}}, "push": {"normal": {"std": 0.2}}},
    "safe": {"low": [-1, -2], "high": [1, 2]},
    "initial": {"low": [-0.1, -0.1], "high": [0.1, 0.1]},
    "horizon": 12,
}
SIGHTED = {"dynamics.controller.inputs": ["x", "v"], "disturbances.sensor": None}


@pytest.fixture(autouse=True)
def policy(here, few_points):
    linear_policy(here / "policy.onnx", [[-3, -2]])


def finding(environment, changes=()):
    return compare_plant(dataclasses.replace(load_problem(CART, dict(changes)), environment=environment))["environment"]


def test_a_right_problem_agrees_whatever_the_order_and_sign_of_its_draws():
    mirrored = {"dynamics.let.speed": "v + dt*(u - drag*v + sin(x) - 2*push)", "disturbances.push.normal.std": 0.1}
    for changes in ({}, mirrored):
        found = finding(worlds.Cart(), changes)
        assert found["text"].endswith("draw for draw")
        assert not found["notes"] + found["doubts"]


@pytest.mark.parametrize("seed", range(2))
def test_any_one_slip_is_caught(seed):
    rng = np.random.default_rng(seed)
    mean, scale = rng.normal(0, 0.1, 2).round(3), rng.uniform(0.5, 2, 2).round(3)
    drag, push = rng.uniform(0.2, 1, 2).round(3).tolist()
    env = wrappers.TransformObservation(worlds.Cart(push, drag=drag), lambda seen: (seen - mean) / scale, None)
    inputs = [f"({name} - ({m}))/{s}" for name, m, s in zip(("x + sensor", "v"), mean, scale, strict=True)]
    right = {
        "dynamics.controller.inputs": inputs,
        "dynamics.parameters.drag": drag,
        "disturbances.push.normal.std": push,
    }
    assert "agrees" in finding(env, right)["text"]
    values = CART["dynamics"]["parameters"] | {"drag": drag}
    name, noise = rng.choice(list(values)), ["push", "sensor"][seed % 2]
    slips = [
        ({f"dynamics.parameters.{name}": values[name] * rng.choice([0.98, 1.02])}, "the next [xv] is"),
        ({"dynamics.controller.inputs": inputs[::-1]}, "of the observation"),
        ({"dynamics.controller.inputs": ["x + sensor", "v"]}, "of the observation"),
        ({f"disturbances.{noise}.normal.std": {"push": push, "sensor": 0.01}[noise] / 10}, "in the environment"),
        ({"safe.high": [1.02, 2]}, "ends the episode"),
    ]
    for slip, message in slips:
        with pytest.raises(SoundnessError, match=message):
            finding(env, right | slip)


def test_a_mismatch_shows_the_state_the_entry_and_both_values():
    def step(state, action):
        speed = state[1] + 0.1 * (action[0] - 0.5 * state[1] + np.sin(state[0]))
        return state[0] + 0.1 * speed, speed + 0.25

    point = {"initial": {"low": [0.5, 0], "high": [0.5, 0]}, "safe.low": [0.1, -2], **SIGHTED}
    with pytest.raises(SoundnessError) as caught:
        finding(step, point)
    speed = 0.1 * (-1.5 + np.sin(0.5))
    assert "from (x, v) = (0.5, 0), with the action (-1.5)" in str(caught.value)
    assert f"the next v is {speed:.8g} in the problem, but {speed + 0.25:.8g} in the environment" in str(caught.value)


def two_pushes(state, action, rng, spread=1.0):
    push = spread * (rng.normal(0, 0.12) + rng.normal(0, 0.16))
    speed = state[1] + 0.1 * (action[0] - 0.5 * state[1] + np.sin(state[0]) + push)
    return state[0] + 0.1 * speed, speed


@pytest.mark.parametrize("is_own", [False, True])
def test_draws_that_cannot_be_matched_are_compared_in_law(is_own):
    own = np.random.default_rng(0)

    def stepper(spread):
        return lambda state, action, rng: two_pushes(state, action, own if is_own else rng, spread)

    assert "in law" in finding(stepper(1), SIGHTED)["text"]
    with pytest.raises(SoundnessError, match="noise does not explain"):
        finding(stepper(2), SIGHTED)


def test_a_draw_that_acts_only_in_a_corner_is_found():
    def step(state, action, rng):
        push = rng.normal(0, 0.2) if state[0] > 0.8 else 0
        speed = state[1] + 0.1 * (action[0] - 0.5 * state[1] + np.sin(state[0]) + push)
        return state[0] + 0.1 * speed, speed

    windy = {"dynamics.let.speed": "v + dt*(u - drag*v + sin(x) + where(x > 0.8, push, 0))", **SIGHTED}
    assert "draw for draw" in finding(step, windy)["text"]
    with pytest.raises(SoundnessError, match="the next"):
        finding(step, windy | {"disturbances.push.normal.std": 0.19})


def test_an_environment_that_cannot_be_traced_can_be_compared():
    flow = {"dynamics.equations": ["u + (x - u)*cos(dt) + v*sin(dt)", "v*cos(dt) - (x - u)*sin(dt)"]}
    assert "agrees" in finding(worlds.Solved(), flow)["text"]


def test_what_goes_beyond_the_environment_is_noted():
    env = wrappers.TimeLimit(worlds.Cart(push=0), 5)
    narrow = {"initial.low": [0, 0], "target": {"low": [0.5, -0.5], "high": [1, 0.5]}, "noise_scale": 0.5}
    problem = load_problem(CART, narrow | {"environment": env})
    found = compare_plant(problem)["environment"]
    for words in ("does not draw push", "outside the initial set", "goes on in some of the target", "after 5 steps"):
        assert words in " ".join(found["notes"])
    assert "0.5 times the noise" in found["doubts"][0]


def test_a_state_that_rests_on_a_limit_that_ends_the_episode_is_caught():
    class Walled(worlds.Cart):
        def step(self, action):
            super().step(action)
            self.state[0] = min(self.state[0], 0.5)
            return self.observe(), 0.0, self.state[0] >= 0.5, False, {}

    clipped = {
        "dynamics.equations.1": "min(x + dt*speed, 0.5)",
        "safe.high": [0.5, 2],
        "safe.low": [0.3, 0.5],
        **SIGHTED,
    }
    with pytest.raises(SoundnessError, match="ends the episode"):
        finding(Walled(sensor=0), clipped | {"initial": {"low": [0.4, 1], "high": [0.4, 1]}})


def test_a_delayed_action_is_a_previous_value():
    with pytest.raises(SoundnessError, match="the next"):
        finding(worlds.late())
    delayed = {"dynamics.let.speed": "v + dt*(previous(u, 0) - drag*v + sin(x) + push)"}
    assert "draw for draw" in finding(worlds.late(), delayed)["text"]


def test_stacked_frames_are_compared_in_their_order(here):
    linear_policy(here / "policy.onnx", [[0.5, 0.1, -3, -2]])
    for env in (worlds.stacked(), worlds.Cart(sensor=0)):  # the second is under VecFrameStack
        assert "agrees" in finding(env, SIGHTED | {"dynamics.controller.frames": 2})["text"]
        with pytest.raises(SoundnessError, match="of the observation"):
            finding(env, SIGHTED | {"dynamics.controller.inputs": ["x", "v", "previous(x, 0)", "previous(v, 0)"]})
    with pytest.raises(SoundnessError, match="of the observation"):
        finding(worlds.stacked("reset"), SIGHTED | {"dynamics.controller.frames": 2})


def test_a_range_is_compared_at_the_environments_own_values():
    class Loaded(worlds.Cart):
        def reset(self, **options):
            self.drag = self.np_random.uniform(0.4, 0.8)
            return super().reset(**options)

    assert not finding(Loaded(), {"dynamics.parameters.drag": {"range": [0.4, 0.8]}})["notes"]
    with pytest.raises(SoundnessError, match="outside the range of drag"):
        finding(Loaded(), {"dynamics.parameters.drag": {"range": [0.4, 0.5]}})
    unknown = {"dynamics.parameters.gain": {"range": [0.9, 1.1]}}
    assert "middle of the range of gain" in finding(worlds.Cart(), unknown)["notes"][0]


def test_an_angle_may_be_wrapped_on_one_side_alone(here):
    linear_policy(here / "policy.onnx", [[0, -0.3, -0.1]])
    pendulum = {
        "dynamics.controller.inputs": ["cos(x)", "sin(x)", "v"],
        "dynamics.let.speed": "clip(v + 0.05*(15*sin(x) + 3*clip(u, -2, 2)), -8, 8)",
        "dynamics.equations.1": "mod(x + 0.05*speed + pi, 2*pi) - pi",
        "safe": {"low": [-4, -8], "high": [4, 8]},
    }
    assert "modulo 2π" in finding("Pendulum-v1", pendulum)["notes"][0]
    with pytest.raises(SoundnessError, match="the next x"):
        finding("Pendulum-v1", pendulum | {"dynamics.equations.1": "mod(x + 0.05*speed + 3, 6) - 3"})


def test_a_normaliser_of_the_live_environment_must_be_the_controllers(here):
    from agents import make_agent
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    env = VecNormalize(DummyVecEnv([worlds.Cart]))
    env.obs_rms.var *= 0.5
    make_agent("PPO", env).save("a.zip")
    env.save("n.pkl")
    agent = {"dynamics.controller.model": "a.zip", "dynamics.controller.normalization": "n.pkl"}
    assert "agrees" in finding(env, agent)["text"]
    with pytest.raises(SoundnessError, match="of the observation"):
        finding(env, agent | {"dynamics.controller.normalization": "none"})
    env.obs_rms.mean += 0.1
    with pytest.raises(SoundnessError, match="other statistics"):
        finding(env, agent)


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        (Environment(worlds.Cart, state="pose"), "no attribute pose: choose environment.state from push, .*state"),
        (Environment(worlds.Cart, state=["state", "drag"]), "holds 3 numbers"),
        (Environment(worlds.Cart, {"mass": 1}), "cannot be made .*mass"),
        (Environment(worlds.Cart, {"drag": None}), "step fails at the state .*worlds.py, line"),
        ("missing.py:Cart", "does not exist"),
        (f"{worlds.__file__}:Car", "has no Car"),
        (lambda state, action: 0.0, "does not return 2 numbers"),
    ],
)
def test_an_environment_that_cannot_be_driven_is_an_input_error(environment, message):
    with pytest.raises(InputError, match=message):
        finding(environment)


def test_the_certificate_records_the_comparison_and_check_runs_no_code(here):
    (here / "cart.py").write_text("from worlds import Cart\nopen('ran', 'w').close()\n")
    plain = copy.deepcopy(CART) | {"disturbances": None, "noise": {"std": 0.01}}
    plain["dynamics"]["controller"]["inputs"], plain["dynamics"]["parameters"]["push"] = ["x", "v"], 0
    named = {"make": "cart.py:Cart", "arguments": {"push": 0, "sensor": 0}}
    write_problem(here / "p.yaml", **plain)
    assert "the plant is as typed" in nnsbf("run", "p.yaml", "--threads", 1).stdout
    write_problem(here / "p.yaml", **plain, environment=named)
    found = nnsbf_json("run", "p.yaml", "--threads", 1)["comparisons"]["environment"]
    assert found["text"].startswith("the closed loop agrees with cart.py:Cart at ")
    assert "the next" in nnsbf("run", "p.yaml", "--set", "environment.arguments.drag=0.6", status=1).stderr

    travelled = pickle.dumps(load_problem("p.yaml"))
    (here / "ran").unlink()
    assert compare_plant(pickle.loads(travelled)) == {"environment": found}
    assert found["text"] in nnsbf("check", "nnsbf-out", "--strict").stdout
    assert not (here / "ran").exists()
    nnsbf("check", "nnsbf-out", "--problem", "p.yaml")
    assert (here / "ran").exists()


def test_the_check_command_does_not_import_the_package():
    script = "import sys, nnsbf.pipeline.cli.files, nnsbf.pipeline.problem_file; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "nnsbf.pipeline.environment" not in modules
    assert "gymnasium" not in modules
