"""Train planar-drone.onnx, beside this script: a policy that flies a drone in a vertical plane to the origin."""

from pathlib import Path

import torch
from torch import Tensor, nn

from .training import minimise, rollout_cost, save_onnx, seeded_network, uniform

PERIOD, GRAVITY = 0.1, 9.81
REACH = [1.0, 1.0, 0.3, 1.0, 1.0, 1.0]
WEIGHTS = [4.0, 4.0, 2.0, 0.5, 0.5, 0.1]


def step(state: Tensor, action: Tensor) -> Tensor:
    """The plant of planar-drone.yaml."""
    tilt, thrust, torque = state[:, 2], GRAVITY + 5 * torch.tanh(action[:, 0]), 10 * torch.tanh(action[:, 1])
    pushes = torch.stack([-thrust * torch.sin(tilt), thrust * torch.cos(tilt) - GRAVITY, torque], dim=1)
    rates = state[:, 3:] + PERIOD * pushes
    return torch.cat([state[:, :3] + PERIOD * rates, rates], dim=1)


def main() -> None:
    policy = seeded_network([6, 24, 2], nn.Tanh, seed=0)
    minimise(policy, lambda: rollout_cost(policy, step, uniform(REACH, 128), WEIGHTS, 2.0), steps=800)
    save_onnx(policy, Path(__file__).with_name("planar-drone.onnx"), "action")


if __name__ == "__main__":
    main()
