"""``previous``, ``frames``, ``range`` and ensembles, against plain Python and Stable-Baselines3."""

import gymnasium
import numpy as np
import pytest
from agents import make_agent
from scipy.linalg import expm
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

from nnsbf.models import Box, Controller, InputError, from_equations, from_model, from_modes, from_ode
from nnsbf.models.graph.builder import Builder, apply


def net(*rows):
    builder = Builder(len(rows[0]))
    return builder.finish(apply("tanh", builder.inputs.affine(rows)))


def path(dynamics, start, draws):
    """The user's states, from the hidden ones' first values."""
    state, states = [*start, *(hidden.low for hidden in dynamics.hidden)], []
    for drawn in draws:
        state = dynamics([*state, *drawn])
        states.append(state[: len(start)])
    return np.array(states)


def test_delays_nest_and_a_filter_reads_itself():
    let = {"colour": "0.9*previous(colour, k) + e", "late": "previous(previous(sin(x), 0.25), -1)"}
    equations = ["x/2 + colour + late - previous( sin( x ), 0.25)"]
    dynamics = from_equations(equations, states=["x"], parameters={"k": 2}, let=let, disturbances=["e"])
    assert len(dynamics.hidden) == 3
    draws, x, colour, queue, expected = np.random.default_rng(0).normal(size=(6, 1)), 0.3, 2, [-1, 0.25], []
    for [e] in draws:
        colour, queue = 0.9 * colour + e, [*queue, np.sin(x)]
        x = x / 2 + colour + queue[-3] - queue[-2]
        expected.append([x])
    assert path(dynamics, [0.3], draws) == pytest.approx(np.array(expected))


def test_a_network_remembers_its_own_output():
    controller = Controller(net([1, 0.5], [-1, 0.8]), ["u", "h"], ["x", "previous(h, 0.1)"])
    x, h, expected = 0.7, 0.1, []
    for _ in range(5):
        x, h = x - np.tanh(x + 0.5 * h), np.tanh(0.8 * h - x)
        expected.append([x])
    dynamics = from_equations(["x - u"], states=["x"], controller=controller)
    assert path(dynamics, [0.7], [()] * 5) == pytest.approx(np.array(expected))


def test_an_ode_holds_the_value_of_the_last_sample():
    dynamics = from_ode(["-x + previous(3*x, 1)"], states=["x"], period=0.5, substeps=20)
    x, held, expected = 2.0, 1.0, []
    for _ in range(4):
        x, held = (expm(0.5 * np.array([[-1, 1], [0, 0]])) @ [x, held])[0], 3 * x
        expected.append([x])
    assert path(dynamics, [2], [()] * 4) == pytest.approx(np.array(expected), rel=1e-7)


class Cart(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Box(-9, 9, (2,)), gymnasium.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        self.x = np.array([0.5, -0.25])
        return self.observe(), {}

    def observe(self):
        return np.float32([np.cos(self.x[0]), self.x[1]])

    def step(self, action):
        self.x = self.x + 0.3 * np.array([self.x[1], action[0]])
        return self.observe(), 0.0, False, False, {}


def test_frames_are_those_of_vec_frame_stack():
    cart = Cart()
    env = VecFrameStack(DummyVecEnv([lambda: cart]), 3)
    agent, seen, expected = make_agent("PPO", env), env.reset(), []
    for _ in range(6):
        seen = env.step(agent.predict(seen, deterministic=True)[0])[0]
        expected.append(cart.x)
    controller = Controller(agent.policy, inputs=["cos(p)", "v"], frames=3)
    dynamics = from_equations(["p + 0.3*v", "v + 0.3*u"], states=["p", "v"], controller=controller)
    assert path(dynamics, [0.5, -0.25], [()] * 6) == pytest.approx(np.array(expected), abs=1e-5)


def test_a_range_is_a_state_that_never_changes():
    parameters = {"l": 2, "m": {"range": [1, "l + 1"]}, "J": "m*l^2", "idle": {"range": [0, 1]}, "c": {"range": [4, 4]}}
    dynamics = from_equations(["x + c/J"], states=["x"], parameters=parameters)
    assert [(state.name, state.low, state.high) for state in dynamics.hidden] == [("m", 1, 3)]
    assert dynamics([5, 2.5]) == pytest.approx([5.4, 2.5])


def test_modes_share_their_hidden_states():
    modes = [(Box(-9, 0), ["x + m"]), (Box(0, 9), ["x - last"])]
    dynamics = from_modes(modes, states=["x"], parameters={"m": {"range": [2, 3]}}, let={"last": "previous(x, 7)"})
    assert path(dynamics, [-1], [()] * 4).ravel().tolist() == [1, 2, 1, -1]
    with pytest.raises(InputError, match="mode 1 does not have previous"):
        from_modes([modes[0], (Box(0, 9), ["previous(x, 0)"])], states=["x"], parameters={"m": 1})


@pytest.mark.parametrize("member", ["any", "random"])
def test_a_member_gives_all_the_outputs(member):
    members = [net([1, 0], [0, 1]), net([2, 0], [1, 1]), net([0, 3], [-1, 1])]
    dynamics, point = from_model(members, member=member), [0.2, 0.4]
    [law] = dynamics.laws.values()
    assert law.random == (member == "random")
    for number, graph in enumerate(members, 1):
        assert dynamics([*point, number]) == pytest.approx(graph(point))
    assert set(law.sample(np.random.default_rng(0), 99)) == {1, 2, 3}


@pytest.mark.parametrize(
    ("equation", "parameters", "message"),
    [
        ("previous(x)", {}, "previous has no first value"),
        ("previous(x, x)", {}, "the first value of previous.x, x. uses x"),
        ("previous(x, m)", {"m": {"range": [0, 1]}}, "uses m: give a constant that is known"),
        ("m*x", {"m": {"range": [1, 0]}}, "is reversed"),
        ("m*x", {"m": {"between": [0, 1]}}, "neither a number nor a range"),
        ("m*x", {"k": {"range": [0, 1]}, "m": "k*x"}, "unknown name x"),
        ("m*x", {"m": "previous(1, 0)"}, "has no earlier step"),
        (" + ".join(f"previous(x, {k})" for k in range(32)), {}, "add 32 states .* past the limit of 32"),
    ],
)
def test_refusals(equation, parameters, message):
    with pytest.raises(InputError, match=message):
        from_equations([equation], states=["x"], parameters=parameters)
