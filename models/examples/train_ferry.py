"""Train ferry.onnx, beside this script: a policy that steers a ferry around an island to its landing."""

from pathlib import Path

import torch
from torch import Tensor, nn

from .training import minimise, save_onnx, seeded_network, uniform

PERIOD, STEPS = 0.25, 20
START, LANDING = torch.tensor([-1.4, 0.2]), torch.tensor([1.5, 0.0])
CLEARANCE = 0.85  # from the island's centre: its radius, and room for the noise


def step(state: Tensor, action: Tensor) -> Tensor:
    """The plant of ferry.yaml."""
    current = 0.3 * (1 - state[:, :1].square() / 4) * torch.tensor([0.0, 1.0])
    return state + PERIOD * (torch.tanh(action) + current)


def main() -> None:
    policy = seeded_network([2, 16, 16, 2], nn.Tanh, seed=0)

    def loss() -> Tensor:
        state, costs = START + uniform([0.4, 0.4], 128), []
        for _ in range(STEPS):
            action = policy(state)
            state = step(state, action) + 0.05 * torch.randn_like(state)
            aground = torch.relu(CLEARANCE - state.norm(dim=1))
            costs.append((state - LANDING).norm(dim=1) + 30 * aground.square() + 0.05 * action.square().sum(dim=1))
        return torch.stack(costs).mean()

    minimise(policy, loss, steps=500)
    save_onnx(policy, Path(__file__).with_name("ferry.onnx"), "action")


if __name__ == "__main__":
    main()
