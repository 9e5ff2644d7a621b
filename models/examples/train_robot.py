"""Train robot.onnx, beside this script: a policy that drives a robot between two obstacles to its goal."""

from pathlib import Path

import torch
from torch import Tensor, nn

from .training import minimise, save_onnx, seeded_network, uniform

PERIOD, TRACK, TOP_SPEED, TOP_TURN, SLIP, STEPS = 0.25, 0.4, 0.8, 1.5, 0.05, 20
OBSTACLES, GOAL = torch.tensor([[-0.8, 0.45], [0.9, -0.45]]), torch.tensor([2.2, 0.0])
START = torch.tensor([-2.0, 0.0, 0.0])
CLEARANCE = 0.8  # from an obstacle's centre: its radius, and room for the slip


def step(state: Tensor, action: Tensor, slip: float = 0.0) -> Tensor:
    """The plant of robot.yaml, whose wheels slip with this standard deviation."""
    speed, turn = TOP_SPEED * (1 + torch.tanh(action[:, 0])) / 2, TOP_TURN * torch.tanh(action[:, 1])
    wheels = torch.stack([speed - turn * TRACK / 2, speed + turn * TRACK / 2])
    left, right = wheels * (1 + slip * torch.randn_like(wheels))
    forward, heading = (left + right) / 2, state[:, 2]
    rates = [forward * torch.cos(heading), forward * torch.sin(heading), (right - left) / TRACK]
    return state + PERIOD * torch.stack(rates, dim=1)


def main() -> None:
    policy = seeded_network([3, 24, 2], nn.Tanh, seed=0)

    def loss() -> Tensor:
        state, costs = START + uniform([0.3, 0.4, 0.5], 128), []
        for _ in range(STEPS):
            action = policy(state)
            state = step(state, action, SLIP)
            near = torch.relu(CLEARANCE - (state[:, None, :2] - OBSTACLES).norm(dim=2)).square().sum(dim=1)
            costs.append((state[:, :2] - GOAL).norm(dim=1) + 20 * near + 0.05 * action[:, 1].square())
        arrival = (state[:, :2] - GOAL).square().sum(dim=1).mean()
        gains = sum(weights.square().sum() for weights in policy.parameters() if weights.ndim == 2)
        return torch.stack(costs).mean() + arrival + 1e-3 * gains

    minimise(policy, loss, steps=500)
    save_onnx(policy, Path(__file__).with_name("robot.onnx"), "action")


if __name__ == "__main__":
    main()
