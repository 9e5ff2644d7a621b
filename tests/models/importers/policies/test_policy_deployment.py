"""What stands around a policy's weights: wrappers, stacked frames, sampling and memory, against the library itself."""

import collections

import gymnasium
import numpy as np
import pytest
import stable_baselines3
import torch
from agents import TORQUES, Still, edited, make_agent, saved
from gymnasium import spaces, wrappers
from scipy import stats
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from nnsbf.models import Controller, InputError, from_equations, load_model
from nnsbf.models.networks.agreement import confirm
from nnsbf.pipeline import load_problem, simulate
from nnsbf.pipeline.comparing import compare_networks
from nnsbf.pipeline.storage.model_cache import caching_loader

POINTS = np.random.default_rng(0).normal(size=(20, 3))


def test_an_agent_that_never_learned_cannot_tell_whether_it_is_normalised(tmp_path):
    archive = saved(make_agent("PPO", VecNormalize(DummyVecEnv([Still]))), tmp_path / "a.zip")
    assert "without VecNormalize" in load_model(archive).assumptions[0]
    assert not load_model(archive, normalization="none").assumptions
    assert not load_model(edited(archive, _last_obs=[[0, 0, 0]], num_timesteps=64)).assumptions


class Doubling(gymnasium.ActionWrapper):
    def action(self, action):
        return 2 * action


class Shaping(gymnasium.Wrapper):
    def step(self, action):
        return super().step(action)


@pytest.mark.parametrize(
    ("wrap", "name"),
    [
        (lambda env: wrappers.RescaleObservation(env, np.float32(-1), np.float32(1)), "RescaleObservation"),
        (lambda env: wrappers.DelayObservation(env, 1), "DelayObservation"),
        (lambda env: wrappers.FrameStackObservation(env, 2), "FrameStackObservation"),  # it pads with the first frame
        (wrappers.NormalizeObservation, "NormalizeObservation"),
        (Doubling, "Doubling"),
    ],
)
def test_wrappers_that_change_the_loop_are_named(wrap, name):
    agent = make_agent("A2C", wrap(Still()))
    with pytest.raises(InputError, match=f"the wrapper {name}.*agent.policy"):
        load_model(agent)
    assert load_model(agent.policy).outputs.size == 2


def test_other_wrappers_are_passed_or_taken_on_trust():
    plain = wrappers.TimeLimit(wrappers.TransformReward(Still(), abs), 5)
    assert not load_model(make_agent("A2C", plain), normalization="none").assumptions
    assert "Shaping" in load_model(make_agent("A2C", Shaping(plain)), normalization="none").assumptions[0]


@pytest.mark.parametrize("normalises_frames", [True, False])
def test_stacked_frames_start_as_the_library_starts_them(normalises_frames):
    base = DummyVecEnv([Still])
    env = VecFrameStack(VecNormalize(base), 2) if normalises_frames else VecNormalize(VecFrameStack(base, 2))
    agent = make_agent("A2C", env)
    normaliser = agent.get_vec_normalize_env()
    normaliser.training, normaliser.obs_rms.mean[:] = False, 1 + np.arange(normaliser.obs_rms.mean.size)
    network, seen = load_model(agent, frames=2), env.reset()
    frames = [*(network.padding or np.zeros(3)), *base.buf_obs[None][0]]
    assert network(frames) == pytest.approx(agent.predict(seen, deterministic=True)[0][0], abs=1e-5)


@pytest.mark.parametrize("first", [True, False])
def test_options_that_another_agent_overwrote(tmp_path, first):
    shared = {"net_arch": [], "clip_mean": 0.5}
    agent, _ = (
        stable_baselines3.SAC("MlpPolicy", Still(), use_sde=use_sde, policy_kwargs=shared, buffer_size=2)
        for use_sde in (first, not first)
    )
    expected = agent.predict(5 * POINTS, deterministic=True)[0]
    assert load_model(saved(agent, tmp_path / "a.zip"))(5 * POINTS) == pytest.approx(expected, abs=1e-5)


def test_options_in_another_kind_of_dictionary(tmp_path):
    agent = make_agent("A2C", activation_fn=torch.nn.ReLU)
    agent.policy_kwargs = collections.OrderedDict(agent.policy_kwargs)
    expected = agent.predict(POINTS, deterministic=True)[0]
    assert load_model(saved(agent, tmp_path / "a.zip"))(POINTS) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("algorithm", "actions"),
    [
        ("A2C", spaces.Box(-1, 2, (2,))),
        ("SAC", TORQUES),
        ("A2C", spaces.Discrete(4)),
        ("A2C", spaces.MultiDiscrete([2, 3])),
        ("A2C", spaces.MultiBinary(2)),
        ("DQN", spaces.Discrete(3)),
    ],
)
def test_sampled_actions_have_the_librarys_law(tmp_path, algorithm, actions):
    agent, count, x = make_agent(algorithm, Still(actions), net_arch=[2]), 600, POINTS[0] / 3
    agent.exploration_rate = 0.4
    network, rng = load_model(saved(agent, tmp_path / "a.zip"), deterministic=False), np.random.default_rng(0)
    ours = network(np.column_stack([np.tile(x, (count, 1)), *(law.sample(rng, count) for law in network.draws)]))
    if algorithm == "DQN":  # which explores for a whole batch or not at all
        theirs = np.array([agent.predict(x, deterministic=False)[0] for _ in range(count)])
    else:
        theirs = agent.predict(np.tile(x, (count, 1)), deterministic=False)[0]
    for found, expected in zip(ours.T, theirs.reshape(count, -1).T, strict=True):
        assert found.std() > 0
        assert stats.ks_2samp(found.round(5), expected.astype(float).round(5), method="asymp").pvalue > 1e-3
    if algorithm != "DQN":  # and point by point, with the library's generator replaced
        lowered = network.original.open()
        confirm(lowered, lowered.runtime.evaluate, lowered.runtime.roundoff, "the library")


def test_policies_that_do_not_draw_at_each_step():
    assert not load_model(make_agent("TD3"), deterministic=False).draws
    with pytest.raises(InputError, match="gSDE"):
        load_model(make_agent("A2C", use_sde=True), deterministic=False)


@pytest.mark.parametrize("options", [{}, {"n_lstm_layers": 2, "lstm_kwargs": {"bias": False}}])
def test_a_recurrent_policy_follows_the_library_through_an_episode(tmp_path, options):
    actions = spaces.Box(-9, 9, (1,))
    agent = make_agent("RecurrentPPO", Still(actions), "MlpLstmPolicy", lstm_hidden_size=2, **options)
    for source in (saved(agent, tmp_path / "a.zip"), agent):
        network, theirs = load_model(source), None
        taken, given = map(list, zip(*network.memory, strict=True))
        assert taken == list(range(3, network.inputs))
        ours = np.zeros(len(taken))
        for x in POINTS[:5]:
            action, theirs = agent.predict(x, theirs, deterministic=True)
            result = network([*x, *ours])
            ours = result[given]
            assert result[0] == pytest.approx(action[0], abs=1e-5)
    lowered = load_model(tmp_path / "a.zip", deterministic=False).original.open()
    confirm(lowered, lowered.runtime.evaluate, lowered.runtime.roundoff, "the library")


def test_a_problem_draws_the_action_whatever_the_noise_scale(tmp_path):
    """The action is N(0, 0.5²), and the one step fails if it is past ±1."""
    agent = make_agent("A2C", Still(spaces.Box(-9, 9, (1,)), spaces.Box(-9, 9, (1,))), net_arch=[])
    weights = {"action_net.weight": [[0.0]], "action_net.bias": [0.0], "log_std": [np.log(0.5)]}
    agent.policy.load_state_dict({name: torch.tensor(value) for name, value in weights.items()}, strict=False)
    controller = {"model": str(saved(agent, tmp_path / "a.zip")), "deterministic": False}
    settings = {"dynamics": {"controller": controller, "equations": ["u"]}, "noise": {"std": 1e-4}, "noise_scale": 3}
    settings |= {"safe": {"low": [-1], "high": [1]}, "initial": {"low": [0], "high": [0]}, "horizon": 1}
    for _ in range(2):  # the second time from the cache
        problem = load_problem(settings, load_model=caching_loader(True))
        assert problem.noise.disturbances["draw for u"].std == 1
    assert compare_networks(problem)[0].points > 1000
    assert simulate(problem).estimate == pytest.approx(2 * stats.norm.sf(2), rel=0.2)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (None, "recurrent, with 2 hidden values"),
        (["x1", "0", "0"], "would forget"),
        (["x1", "previous(c, 0)", "previous(h, 0)"], "model's order"),
        (["x1", "previous(h, 0)", "previous(c, 0)"], None),
    ],
)
def test_a_recurrent_policy_needs_its_state(inputs, message):
    env = Still(spaces.Box(-9, 9, (1,)), spaces.Box(-9, 9, (1,)))
    agent = make_agent("RecurrentPPO", env, "MlpLstmPolicy", lstm_hidden_size=1, net_arch=[])
    controller = Controller(agent, ["u", "h", "c"], inputs)
    if message:
        with pytest.raises(InputError, match=message):
            from_equations(["x1 + u"], controller=controller)
        return
    dynamics, ours, x, state = from_equations(["x1 + u"], controller=controller), [0.5, 0, 0], np.array([0.5]), None
    for _ in range(4):
        action, state = agent.predict(x, state, deterministic=True)
        x, ours = x + action, dynamics(ours)
    assert ours[0] == pytest.approx(x[0], abs=1e-5)


def test_what_the_user_added_to_an_archive_is_taken_on_trust(tmp_path):
    agent = make_agent("A2C").learn(0)
    assert "without VecNormalize" in load_model(agent).assumptions[0]  # its weights came from elsewhere
    assert len(load_model(agent.policy).assumptions) == 1
    path = edited(saved(agent, tmp_path / "agent.zip"), {"vecnormalize.pkl": b""}, num_timesteps=64, obs_mean=[1.0])
    [assumption] = load_model(path).assumptions
    assert "'vecnormalize', 'obs_mean'" in assumption
    assert not load_model(path, normalization="none").assumptions
