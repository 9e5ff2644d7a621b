"""Fit pendulum.onnx, beside this script, to one step of an inverted pendulum under a saturating PD controller."""

from pathlib import Path

import torch
from torch import Tensor, nn

from .training import minimise, save_onnx, seeded_network, uniform

PERIOD, SUBSTEPS = 0.1, 10


def step(state: Tensor) -> Tensor:
    theta, omega = state.unbind(dim=1)
    torque = 12 * torch.tanh((-26 * theta - 7 * omega) / 12)
    for _ in range(SUBSTEPS):
        omega = omega + PERIOD / SUBSTEPS * (9.81 * torch.sin(theta) + torque)
        theta = theta + PERIOD / SUBSTEPS * omega
    return torch.stack([theta, omega], dim=1)


def main() -> None:
    network = seeded_network([2, 32, 32, 2], nn.ReLU, seed=0)

    def loss() -> Tensor:
        state = uniform([0.6, 1.8], 256)
        return (network(state) - step(state)).square().mean()

    minimise(network, loss, steps=4000)
    save_onnx(network, Path(__file__).with_name("pendulum.onnx"), "next_state")


if __name__ == "__main__":
    main()
