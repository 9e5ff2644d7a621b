"""`init` for policies: its plants are Gymnasium's, and a run on an archive says what it assumed."""

import subprocess
import sys

import gymnasium
import numpy as np
import pytest
import torch
from agents import Still, make_agent, saved
from command_line import nnsbf, nnsbf_json, write_problem
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from nnsbf.pipeline import load_problem
from nnsbf.pipeline.cli.environments import ENVIRONMENTS
from nnsbf.pipeline.storage.model_cache import caching_loader

pytestmark = pytest.mark.usefixtures("few_points")

REACH = {"Pend": ([-7, -8], [7, 8]), "Cart": ([-3, -3, -0.3, -3], [3, 3, 0.3, 3]), "Moun": ([-1.2, -0.07], [0.6, 0.07])}
ASSUMED = "no normalisation was assumed"


def assert_steps_as_gymnasium(name, act):
    """A third of the coordinates are on a limit, where the walls and the clipping act."""
    problem, env = load_problem("problem.yaml"), gymnasium.make(name).unwrapped
    low, high = np.array(REACH[name[:4]])
    states = low + np.random.default_rng(0).uniform(-0.25, 1.25, (400, len(low))).clip(0, 1) * (high - low)
    found, actions = problem.dynamics(np.hstack([states, np.zeros((len(states), 1))])), set()
    for state, after in zip(states, found, strict=True):
        env.reset()
        env.state = state.copy()
        action = act(env._get_obs() if name.startswith("Pend") else np.float32(state))
        ended = env.step(action)[2]
        actions.add(action.item())
        assert after == pytest.approx(np.array(env.state), abs=2e-6)
        if not name.startswith("Pend"):
            assert ended == (problem.spec.goal.arrived(after) or not problem.spec.is_safe(after))
    assert len(actions) > 1
    assert problem.spec.horizon == gymnasium.spec(name).max_episode_steps


@pytest.mark.filterwarnings("ignore:.*out of date")
@pytest.mark.parametrize("name", [env.name for env in ENVIRONMENTS])
def test_the_plant_is_gymnasiums(here, name):
    agent = make_agent("PPO", gymnasium.make(name), net_arch=[])
    agent.policy.action_net.bias.data *= 0
    assert not nnsbf("init", saved(agent, here / "a.zip"), "--env", name).stderr
    assert_steps_as_gymnasium(name, lambda seen: agent.predict(seen, deterministic=True)[0])


@pytest.mark.parametrize(("name", "shape"), [("Pendulum-v1", (3, 1)), ("MountainCar-v0", (2, 3))])
def test_a_plain_network_is_clipped_or_its_best_score_taken(here, name, shape):
    torch.manual_seed(0)
    net = torch.nn.Linear(*shape, bias=False)
    net.weight.data *= 3
    torch.export.save(torch.export.export(net, (torch.ones(1, shape[0]),)), here / "a.pt2")
    nnsbf("init", "a.pt2", "--env", name)
    pick = np.argmax if shape[1] > 1 else np.asarray
    assert_steps_as_gymnasium(name, lambda seen: pick(net(torch.tensor(seen)).detach().numpy()))


@pytest.mark.parametrize(
    ("actions", "inputs", "name", "message"),
    [
        (spaces.Box(-2, 2), 3, "CartPole-v1", "takes 3 observations, but CartPole-v1 gives 4"),
        (spaces.Box(-1, 1), 3, "Pendulum-v1", "from -1 to 1, but Pendulum-v1 takes continuous, from -2 to 2"),
        (spaces.Box(0, 2), 2, "MountainCar-v0", "is continuous, from 0 to 2, but MountainCar-v0 takes discrete"),
        (spaces.Discrete(3), 3, "Acrobat-v1", "Gymnasium cannot make Acrobat-v1"),
    ],
)
def test_a_mismatch_is_an_error(here, actions, inputs, name, message):
    path = saved(make_agent("PPO", Still(actions, spaces.Box(-1, 1, (inputs,)))), here / "a.zip")
    assert message in nnsbf("init", path, "--env", name, status=2).stderr
    assert not (here / "problem.yaml").exists()
    assert "does not say what its" in nnsbf("init", path).stderr
    assert load_problem("problem.yaml").spec.dim == inputs


def test_the_normaliser_is_asked_for_and_its_content_keys_the_cache(here):
    env = VecNormalize(DummyVecEnv([lambda: gymnasium.make("Pendulum-v1")]))
    agent = make_agent("A2C", env).learn(64)
    path, points = saved(agent, here / "a.zip"), np.random.default_rng(0).normal(size=(50, 3))
    assert "--normalization" in nnsbf("init", path, "--env", "Pendulum-v1", status=2).stderr
    assert nnsbf_json("inspect", path)["policy"]["normalised"] is True
    for shift in (0, 1):
        env.obs_rms.mean += shift
        env.save("n.pkl")
        expected = agent.predict(env.normalize_obs(points), deterministic=True)[0]
        for _ in range(2):
            assert caching_loader(True)(path, normalization="n.pkl")(points) == pytest.approx(expected, abs=1e-5)
    nnsbf("init", path, "--env", "Pendulum-v1", "--normalization", "n.pkl")
    assert_steps_as_gymnasium("Pendulum-v1", lambda x: agent.predict(env.normalize_obs(x), deterministic=True)[0])


def test_a_run_says_what_it_assumed_also_from_the_cache(here):
    saved(make_agent("SAC", Still(spaces.Box(-1, 1), spaces.Box(-1, 1, (2,)))), here / "a.zip")
    dynamics = {"equations": ["0.5*x1", "0.5*x2 + 0.1*u"], "controller": {"model": "a.zip", "outputs": ["u"]}}
    write_problem(here / "p.yaml", dynamics=dynamics)
    [network] = nnsbf_json("run", "p.yaml", "--threads", 1)["networks"]
    assert (network["runtime"], network["reason"]) == ("Stable-Baselines3", "")
    assert ASSUMED in network["wiring"]
    script = "import sys; sys.modules['torch'] = None; from nnsbf.pipeline.cli import main; main()"
    again = subprocess.run([sys.executable, "-c", script, "run", "p.yaml"], capture_output=True, text=True, check=True)
    assert ASSUMED in " ".join(again.stdout.split())
    assert "agrees with Stable-Baselines3" in again.stdout
    said = nnsbf("run", "p.yaml", "--set", "dynamics.controller.normalization=none", "--threads", 1).stdout
    assert "assumed" not in said


def test_inspect_shows_noise_goals_and_forever(here):
    target = {"low": [-0.1, -0.1], "high": [0.1, 0.1], "constraints": ["x1^2 + x2^2 <= 0.01"]}
    changes = {"noise": None, "disturbances": {"e": {"uniform": [-0.1, 0.1]}}, "grid": None, "synthesis": None}
    dynamics = {"equations": ["0.5*x1 + e", "0.5*x2"]}
    path = write_problem(here / "p.yaml", dynamics=dynamics, target=target, horizon="forever", **changes)
    facts = nnsbf_json("inspect", path)
    assert (facts["horizon"], facts["noise_std"]) == ("forever", None)
    assert "x1^2 + x2^2 <= 0.01" in facts["target"][0]
    assert "e: uniform" in nnsbf("inspect", path).stdout
