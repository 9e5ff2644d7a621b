"""Train satellite.onnx, beside this script: a policy that points a satellite with on-off thrusters."""

from pathlib import Path

import torch
from torch import Tensor, nn

from .training import minimise, save_onnx, seeded_network, uniform

PERIOD, STEPS = 0.25, 20
TORQUES = torch.tensor([-0.6, 0.0, 0.6])
FUEL = 0.1  # the cost of firing, beside the squares of the angle and the rate


def step(state: Tensor, torque: Tensor) -> Tensor:
    """The plant of satellite.yaml."""
    angle, rate = state.unbind(dim=1)
    rate = rate + PERIOD * (torque + 0.1 * torch.sin(2 * angle))
    return torch.stack([angle + PERIOD * rate, rate], dim=1)


def main() -> None:
    scores = seeded_network([2, 16, 3], nn.ReLU, seed=0)

    def loss() -> Tensor:
        """An argmax has no gradient, so training mixes the torques by the softmax of their scores."""
        state, costs = uniform([0.5, 0.6], 128), []
        for _ in range(STEPS):
            shares = scores(state).softmax(dim=1)
            state = step(state, shares @ TORQUES)
            costs.append(state.square() @ torch.tensor([1.0, 0.5]) + FUEL * shares @ TORQUES.abs())
        return torch.stack(costs).mean()

    minimise(scores, loss, steps=500)
    save_onnx(scores, Path(__file__).with_name("satellite.onnx"), "action", argmax=True)


if __name__ == "__main__":
    main()
