"""What cannot be reproduced is refused by name, and no file gets to run code."""

import functools
import io
import os
import pickle
import shutil
import zipfile

import numpy as np
import pytest
import torch
from agents import OBSERVATIONS, TORQUES, Still, edited, make_agent, pickled, saved
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from nnsbf.models import InputError, ResourceError, load_model
from nnsbf.models.importers import model_files
from nnsbf.models.importers.policies.pickles import read_pickle


@pytest.fixture
def archive(tmp_path):
    return saved(make_agent("PPO"), tmp_path / "a.zip")


def custom(name, base):
    """A class of the training script, which is pickled by value."""
    return type(name, (base,), {"__module__": "__main__"})


def torch_file(content):
    torch.save(content, stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize(
    ("algorithm", "options", "message"),
    [
        ("PPO", {"features_extractor_class": custom("Mine", FlattenExtractor)}, "custom features extractor, .*Mine"),
        ("PPO", {"policy": custom("ActorCriticPolicy", ActorCriticPolicy)}, r"__main__\.ActorCriticPolicy"),
        ("SAC", {"activation_fn": custom("ReLU", torch.nn.ReLU)}, r"activation_fn is __main__\.ReLU"),
        ("PPO", {"activation_fn": lambda: torch.nn.LeakyReLU(0.3)}, "activation_fn is"),
        ("PPO", {"activation_fn": functools.partial(torch.nn.ELU, 2.0)}, "activation_fn is functools.partial"),
        ("PPO", {"activation_fn": torch.nn.PReLU}, "activation_fn is .*PReLU"),
        ("RecurrentPPO", {"policy": "MlpLstmPolicy", "lstm_hidden_size": 16}, "32 hidden values.*limit of 32 states"),
        ("A2C", {"policy": "CnnPolicy", "env": Still(TORQUES, spaces.Box(0, 255, (1, 36, 36), np.uint8))}, "a CNN"),
        ("PPO", {"env": Still(TORQUES, spaces.Box(0, 255, (1, 4, 4), np.uint8))}, "images"),
        ("PPO", {"policy": "MultiInputPolicy", "env": Still(TORQUES, spaces.Dict(x=OBSERVATIONS))}, "Dict obs"),
        ("PPO", {"env": Still(TORQUES, spaces.Discrete(4))}, "observations are a Discrete space"),
    ],
)
def test_other_policies_are_named(tmp_path, algorithm, options, message):
    agent = make_agent(algorithm, **options)
    for source in (saved(agent, tmp_path / "a.zip"), agent):
        with pytest.raises(InputError, match=message):
            load_model(source)


def test_an_unpacked_or_half_named_archive_is_named(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path / "unpacked")
    for source in (tmp_path / "unpacked", shutil.make_archive(tmp_path / "again", "zip", tmp_path, "unpacked")):
        with pytest.raises(InputError, match="unpacked Stable-Baselines3 archive"):
            load_model(source)
    with pytest.raises(InputError, match=r"a\.zip does: give the whole name"):
        load_model(archive.with_suffix(""))


def test_a_normaliser_that_the_archive_does_not_show_is_remarked_on(archive, tmp_path):
    VecNormalize(DummyVecEnv([Still])).save(tmp_path / "n.pkl")
    archive = edited(archive, _last_obs=pickled(pickle.dumps(np.zeros((1, 3)))), num_timesteps=64)
    assert "no training under VecNormalize" in load_model(archive, normalization=tmp_path / "n.pkl").remark
    assert not load_model(archive, normalization="none").remark


def test_frame_stacking_is_named(tmp_path):
    inner = VecNormalize(DummyVecEnv([Still]))
    agent = make_agent("PPO", VecFrameStack(inner, 2))
    with pytest.raises(InputError, match="stacks frames"):
        load_model(agent)
    with pytest.raises(InputError, match="frame stacking"):
        load_model(saved(agent, tmp_path / "a.zip"), normalization=inner)


def test_an_agent_that_was_changed_behind_its_options_is_caught():
    agent = make_agent("PPO", Still(spaces.Box(-99, 99, (1,))))
    agent.policy.mlp_extractor.policy_net[1] = torch.nn.Sigmoid()
    with pytest.raises(InputError, match="where Stable-Baselines3 gives"):
        load_model(agent)


def test_bad_options_and_weights(archive):
    state = make_agent("PPO").policy.state_dict()
    for entries, data, message in [
        ({}, {"policy_kwargs": {"dropout": 0.1}}, "option 'dropout'"),
        ({}, {"policy_kwargs": {"squash_output": True}}, "squash_output without gSDE"),
        ({"policy.pth": torch_file(state | {"action_net.scale": torch.ones(1)})}, {}, "action_net.scale"),
        ({"policy.pth": torch_file(state | {"action_net.bias": torch.ones(3)})}, {}, "not those of a plain"),
        ({"policy.pth": torch_file(state | {"action_net.bias": torch.ones(2) / 0})}, {}, "not finite"),
        ({"policy.pth": torch_file({"w": torch.ones(1).expand(10**6, 10**6)})}, {}, "damaged"),
        ({"policy.pth": torch_file(state)[:-200]}, {}, "damaged"),
        ({"data": "[" * 100_000}, {}, "damaged"),
    ]:
        with pytest.raises(InputError, match=message):
            load_model(edited(archive, entries, **data))
    for options, message in [
        ({"normalization": archive}, "not Stable-Baselines3's VecNormalize"),
        ({"normalization": 3}, "not Stable-Baselines3's VecNormalize"),
        ({"normalization": "missing.pkl"}, "does not exist"),
        ({"weights": archive}, "its own weights"),
        ({"output": "value"}, "choose from 'action'"),
    ]:
        with pytest.raises(InputError, match=message):
            load_model(archive, **options)


def test_pickles_run_nothing(archive, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    traps = [pickle.dumps(Trap(), protocol) for protocol in (0, 2, 5)]
    traps.append(f"(V{tmp_path / 'ran'}\nios\nmkdir\n.".encode())
    for trap in traps:
        (tmp_path / "n.pkl").write_bytes(trap)
        with pytest.raises(InputError):
            load_model(archive, normalization=tmp_path / "n.pkl")
        for field in ("policy_class", "policy_kwargs", "observation_space", "action_space", "exploration_rate"):
            with pytest.raises(InputError):
                load_model(edited(archive, **{field: pickled(trap)}))
        for weights in (trap * 5, torch_file({"w": Trap()})):
            with pytest.raises(InputError):
                load_model(edited(archive, {"policy.pth": weights}))
        options = pickled(pickle.dumps({"optimizer_class": Trap()}))
        assert load_model(edited(archive, lr_schedule=pickled(trap), policy_kwargs=options)).inputs == 3
        assert not (tmp_path / "ran").exists()
        pickle.loads(trap)  # it was a real trap
        (tmp_path / "ran").rmdir()


def test_pickles_cannot_exhaust_the_reader():
    doubling = b"\x80\x02})" + b"2\x86" * 200 + b"Ns."  # a key whose hash takes 2^200 steps
    assert len(read_pickle(doubling)) == 1
    assert read_pickle(b"\x80\x02K\x07r\xff\xff\xff\x7f.") == 7  # a memo of two billion entries


def test_damaged_normalisers_give_input_errors(archive, tmp_path):
    whole, rng, refused = pickle.dumps(VecNormalize(DummyVecEnv([Still]))), np.random.default_rng(0), 0
    for place in rng.integers(len(whole), size=60):
        (tmp_path / "n.pkl").write_bytes(whole[:place] + rng.bytes(1) + whole[place + 1 :])
        try:
            load_model(archive, normalization=tmp_path / "n.pkl")
        except InputError:
            refused += 1
    assert refused > 12


def test_sizes_count_after_decompression(archive, monkeypatch):
    monkeypatch.setattr(model_files, "MAX_MODEL_BYTES", 1 << 20)
    with zipfile.ZipFile(inner := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as weights:
        weights.writestr("archive/data.pkl", bytes(2 << 20))
    for content in (bytes(2 << 20), inner.getvalue()):
        with pytest.raises(ResourceError, match="limit"):
            load_model(edited(archive, {"policy.pth": content}))
