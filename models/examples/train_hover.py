"""Train hover.onnx, beside this script: a policy that holds a drone at its altitude."""

from pathlib import Path

import torch
from torch import Tensor, nn

from .training import minimise, rollout_cost, save_onnx, seeded_network, uniform

PERIOD = 0.1


def step(state: Tensor, action: Tensor) -> Tensor:
    """The plant of hover.yaml, without its disturbance."""
    height, climb = state.unbind(dim=1)
    climb = climb + PERIOD * (4 * torch.tanh(action[:, 0]) - 0.3 * climb * climb.abs())
    return torch.stack([height + PERIOD * climb, climb], dim=1)


def main() -> None:
    policy = seeded_network([2, 16, 16, 1], nn.Tanh, seed=0)
    minimise(policy, lambda: rollout_cost(policy, step, uniform([0.5, 1.5], 128), [4.0, 0.3], 0.3), steps=500)
    save_onnx(policy, Path(__file__).with_name("hover.onnx"), "action")


if __name__ == "__main__":
    main()
