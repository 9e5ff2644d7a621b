"""Recurrent layers in ONNX and torch, with the hidden state as inputs and outputs."""

import numpy as np
import pytest
import torch
from onnx_models import assert_matches_runtime, build, node

from nnsbf.models import Controller, InputError, from_equations, load_model

GATES = {"RNN": 1, "GRU": 3, "LSTM": 4}


def layer(folder, op, steps=1, states="h c", **attributes):
    """Two inputs, three units, and a batch of one."""
    rng, sides, rows = np.random.default_rng(0), 1 + (attributes.get("direction") == "bidirectional"), 3 * GATES[op]
    shapes = {"W": (sides, rows, 2), "R": (sides, rows, 3), "B": (sides, 2 * rows)}
    states, results = states.split()[: 1 + (op == "LSTM")], "y c_out h_out" if op == "LSTM" else "y h_out"
    cell = node(
        op, ["x", "W", "R", "B", "", *states], "y h_out" + " c_out" * (op == "LSTM"), hidden_size=3, **attributes
    )
    inputs = {"x": [steps, 1, 2]} | {name: [sides, 1, 3] for name in states}
    return build(folder, [cell], inputs, results, **{name: rng.normal(size=shape) for name, shape in shapes.items()})


@pytest.mark.parametrize(
    ("op", "options"),
    [
        ("RNN", {"activations": ["Relu"]}),
        ("GRU", {}),
        ("GRU", {"linear_before_reset": 1, "steps": 3, "direction": "bidirectional"}),
        ("LSTM", {}),
        ("LSTM", {"steps": 2, "states": "", "direction": "reverse"}),
    ],
)
def test_onnx_layers(tmp_path, op, options):
    assert_matches_runtime(layer(tmp_path, op, **options))


def test_the_state_is_paired_by_name(tmp_path):
    assert load_model(layer(tmp_path, "LSTM")).memory == ((2, 6), (3, 7), (4, 8), (5, 3), (6, 4), (7, 5))


@pytest.mark.parametrize(
    ("op", "options", "message"),
    [
        ("GRU", {"states": ""}, "GRU without its hidden state.*previous"),
        ("LSTM", {"states": "h"}, "LSTM without its hidden state"),
        ("GRU", {"activations": ["HardSigmoid", "Tanh"]}, "other activations"),
        ("LSTM", {"clip": 1.0}, "with a clip"),
    ],
)
def test_onnx_refusals(tmp_path, op, options, message):
    with pytest.raises(InputError, match=message):
        load_model(layer(tmp_path, op, **options))


class Policy(torch.nn.Module):
    """With one unit, so that sizes do not tell the state from the action."""

    def __init__(self, core):
        super().__init__()
        self.core, self.head = core, torch.nn.Linear(1, 1)

    def forward(self, x, hidden=None):
        if isinstance(self.core, torch.nn.RNNBase):
            features, hidden = self.core(x[None], hidden)
        else:
            hidden = self.core(x, hidden)
            features = hidden[0] if isinstance(hidden, tuple) else hidden
        return hidden, self.head(features)


@pytest.mark.parametrize(("core", "size"), [("GRUCell", 1), ("LSTMCell", 2), ("GRU", 2), ("LSTM", 4)])
def test_a_module_follows_torch_through_an_episode(core, size):
    torch.manual_seed(0)
    policy = Policy(getattr(torch.nn, core)(1, 1, **({} if "Cell" in core else {"num_layers": 2})))
    network, names = load_model(policy), [f"h{k}" for k in range(size)]
    assert network.memory == tuple((1 + k, k) for k in range(size))
    controller = Controller(network, [*names, "u"], ["x1", *(f"previous({name}, 0)" for name in names)])
    dynamics, ours, x, hidden = (
        from_equations(["x1 + u"], controller=controller),
        [1] + [0] * size,
        torch.ones(1, 1),
        None,
    )
    for _ in range(4):
        hidden, action = policy(x, hidden)
        x, ours = x + action.reshape(1, 1), dynamics(ours)
    assert ours[0] == pytest.approx(x.item(), abs=1e-5)
    with pytest.raises(InputError, match=r"recurrent state.*previous"):
        from_equations(["x1 + u"], controller=Controller(policy))


def test_too_large_a_state_is_named():
    with pytest.raises(InputError, match=r"state of size 64.*at most 32 states: train a smaller one"):
        load_model(torch.nn.GRUCell(2, 64), inputs=2)
