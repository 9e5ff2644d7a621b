"""Train pendulum-controller.onnx, beside this script: a policy that balances an inverted pendulum."""

from pathlib import Path

import torch
from torch import Tensor, nn

from .training import minimise, rollout_cost, save_onnx, seeded_network, uniform

PERIOD, SUBSTEPS = 0.1, 2


def step(state: Tensor, action: Tensor) -> Tensor:
    """The plant of pendulum-controller.yaml, by a cheaper integrator."""
    theta, omega = state.unbind(dim=1)
    for _ in range(SUBSTEPS):
        omega = omega + PERIOD / SUBSTEPS * (9.81 * torch.sin(theta) - 0.1 * omega + 12 * torch.tanh(action[:, 0]))
        theta = theta + PERIOD / SUBSTEPS * omega
    return torch.stack([theta, omega], dim=1)


def main() -> None:
    policy = seeded_network([2, 16, 16, 1], nn.Tanh, seed=0)
    minimise(policy, lambda: rollout_cost(policy, step, uniform([0.6, 1.5], 128), [4.0, 0.3], 0.05), steps=500)
    save_onnx(policy, Path(__file__).with_name("pendulum-controller.onnx"), "action")


if __name__ == "__main__":
    main()
