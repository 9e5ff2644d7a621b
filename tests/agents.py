"""Tiny Stable-Baselines3 agents with perturbed weights, and edits to their archives."""

import base64
import json
import zipfile

import gymnasium
import numpy as np
import sb3_contrib
import stable_baselines3
import torch
from gymnasium import spaces

OBSERVATIONS = spaces.Box(-5, 5, (3,))
# More digits than the text in an archive keeps.
TORQUES = spaces.Box(np.float32([-0.00123456789, 0.5]), np.float32([0.312345678, 1.7654321]))


class Still(gymnasium.Env):
    def __init__(self, actions=TORQUES, observations=OBSERVATIONS):
        self.action_space, self.observation_space = actions, observations

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 0.0, False, False, {}


def make_agent(algorithm, env=None, policy="MlpPolicy", use_sde=False, **options):
    make = getattr(stable_baselines3, algorithm, None) or getattr(sb3_contrib, algorithm)
    env = env or Still(spaces.Discrete(4) if "DQN" in algorithm else TORQUES)
    settings = {"buffer_size": 16} if algorithm in ("SAC", "TQC", "TD3", "DDPG", "DQN", "QRDQN") else {"n_steps": 64}
    settings |= {"use_sde": True} if use_sde else {}
    settings |= {"batch_size": 64} if algorithm == "TRPO" else {}
    agent = make(policy, env, policy_kwargs={"net_arch": [8, 6], **options}, seed=0, device="cpu", **settings)
    with torch.no_grad():
        for parameter in agent.policy.parameters():
            parameter += (0.7 if parameter.ndim > 1 else 0.1) * torch.randn_like(parameter)
    return agent


def saved(agent, path):
    agent.save(path)
    return path


def pickled(data):
    return {":serialized:": base64.b64encode(data).decode()}


def edited(path, entries=(), **data):
    """The archive with other entries, and other fields in its data."""
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    contents["data"] = json.dumps(json.loads(contents["data"]) | data)
    with zipfile.ZipFile(target := path.with_name("edited.zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (contents | dict(entries)).items():
            archive.writestr(name, content)
    return target
