"""Train unicycle-controller.onnx, beside this script: a policy that keeps a unicycle on a moving target."""

from pathlib import Path

import torch
from torch import Tensor, nn

from .training import minimise, rollout_cost, save_onnx, seeded_network, uniform

PERIOD = 0.25


def step(state: Tensor, action: Tensor) -> Tensor:
    """The plant of unicycle-controller.yaml."""
    heading, speed, turn = state[:, 2], 1 + torch.tanh(action[:, 0]), 3 * torch.tanh(action[:, 1])
    return state + PERIOD * torch.stack([speed * torch.cos(heading) - 1, speed * torch.sin(heading), turn], dim=1)


def main() -> None:
    policy = seeded_network([3, 16, 16, 2], nn.Tanh, seed=0)
    minimise(policy, lambda: rollout_cost(policy, step, uniform([0.5, 0.5, 1.0], 128), [2.0, 3.0, 0.6], 0.2), steps=500)
    save_onnx(policy, Path(__file__).with_name("unicycle-controller.onnx"), "action")


if __name__ == "__main__":
    main()
