"""A loaded policy acts as `predict(deterministic=True)` does."""

import io
import pickle
import sys
import zipfile

import gymnasium
import numpy as np
import pytest
import stable_baselines3
import torch
from agents import Still, edited, make_agent, saved
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from nnsbf.models import InputError, load_model
from nnsbf.models.importers.policies.policy import ACTIVATIONS

POINTS = np.random.default_rng(0).normal(size=(10_000, 3)) * np.geomspace(0.1, 8, 10_000)[:, None]


def assert_acts_as(network, expected, points=POINTS):
    """The runtime that a run compares with has to give the same. Only a tie may differ, and those are rare."""
    expected = expected.reshape(len(points), -1)
    assert all(len(np.unique(column)) > 1 for column in expected.T)
    for found in (network(points), network.original.open().runtime.evaluate([points])[0].reshape(expected.shape)):
        wrong = ~np.isclose(found, expected, rtol=0, atol=1e-4).all(axis=1)
        assert wrong.sum() <= (0 if (expected % 1).any() else 2)


def predict(agent, points=POINTS):
    return agent.predict(points.reshape(-1, *agent.observation_space.shape), deterministic=True)[0]


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        *((name, {"use_sde": sde}) for name in ("PPO", "A2C", "TRPO", "SAC", "TQC") for sde in (False, True)),
        *((name, {}) for name in ("TD3", "DDPG", "DQN", "QRDQN")),
        ("PPO", {"use_sde": True, "squash_output": True, "full_std": False}),
        ("PPO", {"net_arch": {"pi": [], "vf": [4]}, "share_features_extractor": False}),
        ("SAC", {"use_sde": True, "clip_mean": 0.7}),
        ("TQC", {"use_sde": True, "clip_mean": 0.0, "n_quantiles": 3}),
        ("TD3", {"net_arch": {"pi": [4] * 6, "qf": [3]}, "activation_fn": torch.nn.Tanh}),
        ("QRDQN", {"n_quantiles": 5}),
        ("PPO", {"env": Still(spaces.Discrete(3, start=-1))}),
        ("A2C", {"env": Still(spaces.MultiDiscrete([3, 2, 4])), "net_arch": []}),
        ("PPO", {"env": Still(spaces.MultiBinary(3)), "net_arch": []}),
        ("PPO", {"env": Still(spaces.Box(-1, 2, (2, 2)), spaces.Box(-1, 1, (3, 1), np.float64))}),
    ],
)
def test_archives_agents_and_policies(tmp_path, algorithm, options):
    agent = make_agent(algorithm, **options)
    for source in (saved(agent, tmp_path / "a.zip"), agent, agent.policy):
        assert_acts_as(load_model(source), predict(agent))


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_activations(tmp_path, name):
    agent = make_agent("PPO", Still(spaces.Box(-99, 99, (2,))), activation_fn=getattr(torch.nn, name))
    assert_acts_as(load_model(saved(agent, tmp_path / "a.zip")), predict(agent))


@pytest.mark.parametrize("zipped", [False, True])
def test_shared_layers_and_both_of_torchs_formats(tmp_path, zipped):
    agent, weights = make_agent("PPO", net_arch=[5, 6, 7]), io.BytesIO()
    state = {
        name.replace("policy_net.0", "shared_net.0")
        .replace("policy_net.2", "policy_net.0")
        .replace("policy_net.4", "policy_net.2"): torch.cat([value.t(), value.t()])[
            len(value.t()) :
        ].t()  # a view, with an offset and strides
        for name, value in agent.policy.state_dict().items()
    }
    torch.save(state, weights, _use_new_zipfile_serialization=zipped)
    old = {"net_arch": [5, {"pi": [6, 7], "vf": [6, 7]}], "sde_net_arch": None}
    path = edited(saved(agent, tmp_path / "a.zip"), {"policy.pth": weights.getvalue()}, policy_kwargs=old)
    assert_acts_as(load_model(path), predict(agent))


def test_normalisation(tmp_path):
    env = VecNormalize(DummyVecEnv([Still]), clip_obs=1.5, epsilon=0.3)
    agent = make_agent("A2C", env, use_sde=True).learn(64)
    path, expected = saved(agent, tmp_path / "a.zip"), predict(agent, env.normalize_obs(POINTS))
    for protocol in (2, 4, 5):
        (tmp_path / "n.pkl").write_bytes(pickle.dumps(env, protocol))
        assert_acts_as(load_model(path, normalization=tmp_path / "n.pkl"), expected)
    assert_acts_as(load_model(path, normalization=env), expected)
    assert_acts_as(load_model(agent), expected)
    assert_acts_as(load_model(path, normalization="none"), predict(agent))
    for source in (path, stable_baselines3.A2C.load(path, Still())):
        with pytest.raises(InputError, match=r"trained under VecNormalize.*`normalization`"):
            load_model(source)
    env.norm_obs = False
    assert_acts_as(load_model(path, normalization=env), predict(agent))


def test_an_agent_is_read_as_it_was_when_loaded():
    agent = make_agent("SAC", use_sde=True)
    agent.actor.reset_noise()
    expected, network = predict(agent), load_model(agent)
    agent.actor.mu[0].bias.data += 1
    assert_acts_as(network, expected)


@pytest.mark.parametrize(
    ("name", "task", "options"),
    [
        ("a2c_pendulum", "Pendulum-v1", {"use_sde": True}),
        ("ppo_pendulum", "Pendulum-v1", {"use_sde": True}),
        ("sac_pendulum", "Pendulum-v1", {"use_sde": True, "net_arch": [64, 64]}),
        ("ppo_cartpole", "CartPole-v1", {}),
        ("dqn_mountaincar", "MountainCar-v0", {"net_arch": [256, 256]}),
    ],
)
def test_reference_archives(reference, name, task, options):
    """Their pickles need the old Gym, so the oracle is a new agent with the weights that torch reads."""
    path, env = reference / "policies" / f"{name}.zip", gymnasium.make(task)
    agent = make_agent(name[:3].upper(), env, **{"net_arch": [64, 64], **options})
    with zipfile.ZipFile(path) as archive:
        agent.policy.load_state_dict(torch.load(io.BytesIO(archive.read("policy.pth")), weights_only=True))
    low, high = np.clip([env.observation_space.low, env.observation_space.high], -8, 8)
    seen = points = np.random.default_rng(0).uniform(low, high, (10_000, len(low)))
    if normalization := next(path.parent.glob(f"{name}_vecnormalize.pkl"), None):
        seen = _Statistics(io.BytesIO(normalization.read_bytes())).load().normalize_obs(points)
    assert_acts_as(load_model(path, normalization=normalization), predict(agent, seen), points)


class _Statistics(pickle.Unpickler):
    """The random generators of numpy 1 do not load in numpy 2, and do not matter."""

    def find_class(self, module, name):
        assert module.startswith(("numpy", "gymnasium.spaces", "stable_baselines3"))
        ignored = type("Ignored", (), {"__init__": lambda *_: None})
        return ignored if module.startswith("numpy.random") else super().find_class(module, name)


def test_an_archive_needs_neither_torch_nor_the_library(tmp_path, monkeypatch):
    agent = make_agent("DQN")
    path, expected = saved(agent, tmp_path / "a.zip"), predict(agent)
    for name in [name for name in sys.modules if name.startswith(("torch", "stable_baselines3", "gymnasium"))]:
        monkeypatch.setitem(sys.modules, name, None)
    assert (load_model(path)(POINTS)[:, 0] != expected).sum() <= 2
