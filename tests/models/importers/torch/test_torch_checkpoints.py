"""Weights are found wherever a checkpoint keeps them, and nothing beside them is dropped in silence."""

import argparse

import numpy as np
import pytest
import torch

from nnsbf.models import InputError, load_model
from nnsbf.models.importers.torch import purity

NET = """
import torch
class Actor(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Linear(1, 1)
    def forward(self, obs):
        return self.net(obs)
"""


def weights(gain=2.0, prefix=""):
    return {f"{prefix}net.weight": torch.tensor([[gain]]), f"{prefix}net.bias": torch.zeros(1)}


@pytest.fixture
def load(here, monkeypatch):
    monkeypatch.setattr(purity, "_REBUILDS", 1)
    (here / "net.py").write_text(NET)

    def loaded(stored, entry="", **options):
        torch.save(stored, "last.pt")
        return load_model("net.py:Actor", weights=f"last.pt{entry}", inputs=1, **options)

    return loaded


@pytest.mark.parametrize(
    "stored",
    [
        (weights(), {"q.weight": torch.ones(1, 2)}),
        {"agent": {"policy": weights(), "critic": weights(5.0)}, "rewards": np.ones(3), "best": np.float32(1)},
        {
            "state_dict": weights(prefix="_orig_mod.module."),
            "args": argparse.Namespace(max_grad_norm=0.5, norm_adv=True, layer_norm=True),
        },
        weights(prefix="actor.") | weights(5.0, "actor_target.") | {"log_std": torch.zeros(1)},
        {"model_state_dict": weights() | {"std": torch.ones(1)}, "scaler": {"scale": 2.0, "growth_factor": 2.0}},
        {name: value.numpy() for name, value in weights().items()},
    ],
)
def test_layouts(load, stored):
    network = load(stored)
    assert (network([3.0]), network.assumptions) == (6, ())


def test_the_user_chooses_among_several(load):
    stored = {"left": weights(), "right": weights(5.0)}
    with pytest.raises(InputError, match=r"'left', 'right'.*weights: last\.pt:left"):
        load(stored)
    assert load(stored, ":right")([1.0]) == 5
    with pytest.raises(InputError, match="does not fit"):
        load(weights() | {"head.weight": torch.ones(1, 1)})
    with pytest.raises(InputError, match="allow-pickle"):
        load({"model": weights(), "notes": np.array([print], dtype=object)})


@pytest.mark.parametrize(
    ("beside", "expected"),
    [
        (
            {
                "obs_norm_state_dict": {
                    "_mean": torch.ones(1, 1),
                    "_var": torch.tensor([[36.0]]),
                    "_std": torch.tensor([[6.0]]),
                }
            },
            4 / 6.01,
        ),
        ({"obs_rms": {"mean": np.ones(1), "var": np.array([16.0]), "count": 9.0}}, 1.0),
        ({"mean": [1.0], "std": [4.0]}, 1.0),
        ({"state_preprocessor": {"running_mean": torch.ones(1), "running_variance": torch.tensor([16.0])}}, 1.0),
        ({"q_mean": [1.0], "q_std": [4.0]}, 1.0),
        ({"config": {"action_scale": 0.25}}, None),
        ({"cfg": {"obs_scales": {"lin_vel": 2.0}}}, None),
        ({"x_mean": 1.0, "x_std": 2.0, "y_mean": 0.0, "y_std": 3.0}, None),
    ],
)
def test_a_normaliser_is_applied_or_declined(load, beside, expected):
    stored = {"model": weights(), **beside}
    with pytest.raises(InputError, match="looks like a normalisation"):
        load(stored)
    assert load(stored, normalization="none")([3.0]) == 6
    if expected is None:
        with pytest.raises(InputError, match="one mean and one spread"):
            load(stored, normalization="last.pt")
    else:
        network = load(stored, normalization="last.pt")
        assert network([3.0]) == pytest.approx(expected)
        assert "no clipping" in network.assumptions[0]


def test_what_cannot_be_judged_is_taken_on_trust(load):
    assert "'ema.net'" in load({"model": weights(), "ema": weights(5.0)}).assumptions[0]
    module = torch.nn.Linear(1, 1)
    torch.jit.trace(module, torch.ones(1, 1)).save("net.pt", _extra_files={"config.json": "{}"})
    assert "config.json" in load_model("net.pt").assumptions[0]
    module.register_buffer("obs_mean", torch.ones(1))
    assert "obs_mean" in load_model(module).assumptions[0]
    assert not load_model(module, normalization="none").assumptions


class Forward(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def test_one_hot():
    network = load_model(Forward(lambda x: torch.nn.functional.one_hot(x.argmax(1), 3).float()), inputs=3)
    assert network([0.0, 2.0, 1.0]).tolist() == [0, 1, 0]


@pytest.mark.parametrize("name", ["tanh", "sigmoid", "softplus", "silu", "elu", "gelu", "relu"])
def test_a_forward_that_differentiates(name):
    def descent(x):
        energy = getattr(torch.nn.functional, name)(x[..., 0] * x[..., 1:].sum(-1)) + torch.cosh(x).log().sum(-1)
        return x - torch.autograd.grad(energy.sum(), x, create_graph=True)[0] / 2

    points = torch.randn(9, 2, generator=torch.Generator().manual_seed(0), requires_grad=True)
    found = load_model(Forward(descent), inputs=2)(points.detach())
    assert found == pytest.approx(descent(points).detach().numpy(), abs=1e-5)


@pytest.mark.parametrize(
    "beside",
    [
        {"target_std": torch.ones(1)},
        {"obsmean": 1.0},
        {"max_torque": 2.0},
        {"min": 0.0, "max": 5.0},
        {"replay_buffer": {"obs_mean": torch.ones(1)}},
        {"config": {"normalization": "minmax"}},
        {"meta": '{"obs_mean": [1.0]}'},
    ],
)
def test_what_may_be_a_scaling_is_taken_on_trust(load, beside):
    assert next(iter(beside)) in load({"model": weights(), **beside}).assumptions[0]


def test_the_usual_settings_raise_no_doubt(load):
    numbers = "clip_range max_grad_norm max_steps min_lr target_kl target_noise_clip reward_scale max_episode_steps"
    texts = {"norm": "layer", "normalization": "none", "env": "Pendulum-v1", "activation": "tanh"}
    assert not load({"model": weights(), "config": dict.fromkeys(numbers.split(), 0.5) | texts}).assumptions


def test_settings_that_contradict_the_module(load, here):
    (here / "net.py").write_text(NET.replace("self.net(obs)", "self.net(obs).relu()"))
    assert "'tanh'" in load({"model": weights(), "cfg": {"hidden_act": "Tanh"}}).assumptions[0]
    assert not load({"model": weights(), "cfg": {"hidden_act": "ReLU", "output_activation": "tanh"}}).assumptions
    (here / "net.py").write_text(NET.replace("__init__(self)", "__init__(self, residual=False)"))
    with pytest.raises(InputError, match="residual=True"):
        load({"model": weights(), "cfg": {"network": {"residual": True}}})


class Limited(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.max_action, self.obs_scale = 2.0, 3.0

    def forward(self, x):
        return torch.tanh(self.obs_scale * x)


@pytest.mark.parametrize("save", [lambda module: module, torch.jit.script])
def test_an_attribute_that_forward_ignores_is_taken_on_trust(save):
    [assumption] = load_model(save(Limited()), inputs=1).assumptions
    assert "'max_action'" in assumption
    assert "obs_scale" not in assumption
