"""The traced equations, read back from their text, against the environment's own step."""

import os

import gymnasium
import numpy as np
import pytest
import worlds
import yaml

from nnsbf.models import from_equations
from nnsbf.pipeline.cli.agent import Acting, numbered
from nnsbf.pipeline.cli.closed_loop import described
from nnsbf.pipeline.cli.traced import traced_plant
from nnsbf.pipeline.environment.attributes import Attribute

STATES = int(os.environ.get("NNSBF_TRACED_STATES", 200))  # 10,000 take half a minute


class Recorder:
    """Real draws, which are kept in their order."""

    def __init__(self):
        self.rng, self.drawn = np.random.default_rng(1), []

    def __getattr__(self, name):
        def draw(*arguments, **keywords):
            value = getattr(self.rng, name)(*arguments, **keywords)
            self.drawn += np.ravel(value).tolist()
            return value

        return draw


def traced(env):
    space = described(env.action_space)
    names = numbered("u", len(space["low"]))
    plant, _ = traced_plant(env, space, Acting(names, names, ""), None)
    return plant, yaml.safe_load("\n".join(plant.rest)), names


@pytest.mark.parametrize(
    ("make", "reach"),
    [
        ("Pendulum-v1", [7, 8]),
        ("CartPole-v1", [2.4, 3, 0.21, 3]),
        ("MountainCar-v0", [1.2, 0.07]),
        ("MountainCarContinuous-v0", [1.2, 0.07]),
        ("Acrobot-v1", [3.14, 3.14, 6, 12]),
        (worlds.Rover, [3, 3, 2, 2]),
        (worlds.Boat, [2, 2, 9]),
        (worlds.Ball, [2, 3.5]),
        (worlds.wrapped, [1, 3]),
    ],
)
def test_the_trace_is_the_step(make, reach, monkeypatch):
    """Some states are on a limit, where walls and clipping act."""
    env, rng = (
        gymnasium.make(make, disable_env_checker=True) if isinstance(make, str) else make(),
        np.random.default_rng(0),
    )
    plant, rest, actions = traced(env)
    draws, attributes, recorder = list(rest.get("disturbances", ())), list(map(Attribute, plant.attributes)), Recorder()
    states = (rng.uniform(-1.1, 1.1, (STATES, len(reach))).clip(-1, 1) * reach).astype(np.float32).astype(float)
    space, rows = env.action_space, []
    given = (
        rng.uniform(space.low, space.high, (STATES, *space.shape))
        if space.shape
        else rng.integers(space.n, size=STATES)
    )
    env.reset(seed=0)
    env.unwrapped.np_random = recorder
    monkeypatch.setattr(np.random, "uniform", recorder.uniform)
    ends = np.cumsum([0, *(attribute.read(env).size for attribute in attributes)])
    for state, action in zip(states, given, strict=True):
        for attribute, first, last in zip(attributes, ends, ends[1:], strict=False):
            attribute.write(env, state[first:last])
        recorder.drawn, env.unwrapped.steps_beyond_terminated = [], None
        seen, _, ended, *_ = env.step(action.astype(space.dtype))
        after = np.hstack([attribute.read(env) for attribute in attributes])
        rows.append((after, seen, ended, recorder.drawn + [0] * (len(draws) - len(recorder.drawn))))
        if ended and make is worlds.wrapped:
            env.reset()
    after, seen, ended, drawn = map(np.array, zip(*rows, strict=True))
    inputs = dict(zip(actions + draws, np.column_stack([given, drawn]).T, strict=True))

    def values(texts, at):
        context = {
            "states": plant.states,
            "parameters": plant.parameters,
            "let": plant.let,
            "disturbances": list(inputs),
        }
        maps = [from_equations([text] * len(reach), **context) for text in texts]
        return np.column_stack([f(np.column_stack([at, *map(inputs.get, f.disturbances)]))[:, 0] for f in maps])

    assert (~ended).sum() > STATES / 3
    np.testing.assert_allclose(
        values(plant.equations, states)[~ended], after[~ended], rtol=2e-6, atol=2e-6 * min(reach)
    )
    np.testing.assert_allclose(values(plant.observation, after)[~ended], seen[~ended], rtol=2e-6, atol=2e-6)
