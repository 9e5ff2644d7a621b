"""Train cruise.onnx, beside this script: a recurrent policy that holds a speed which it sees through much noise."""

from pathlib import Path

import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

from .training import minimise, uniform

PERIOD, SENSOR_STD, GUST_STD = 0.2, 0.4, 0.05


class Policy(nn.Module):
    """One GRU unit, which learns to filter the readings, and a gain on it."""

    def __init__(self) -> None:
        super().__init__()
        self.cell, self.head = nn.GRUCell(1, 1), nn.Linear(1, 1)
        with torch.no_grad():  # from a random start, one unit is often left without any feedback
            for parameter in self.parameters():
                parameter.zero_()
            self.cell.weight_ih[-1], self.head.weight[0] = 0.5, -1.0

    def forward(self, seen: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.cell(seen, hidden)
        return self.head(hidden), hidden


def step(speed: Tensor, action: Tensor) -> Tensor:
    """The plant of cruise.yaml, without its noise."""
    return speed + PERIOD * (action - 0.1 * speed)


def cost(policy: Policy) -> Tensor:
    """Of the speed's error, the acceleration and its changes, which is what makes a memory pay."""
    speed = uniform([1.0], 128)
    hidden, last, costs = torch.zeros_like(speed), torch.zeros_like(speed), []
    for _ in range(20):
        action, hidden = policy(speed + SENSOR_STD * torch.randn_like(speed), hidden)
        speed = step(speed, action) + GUST_STD * torch.randn_like(speed)
        costs.append((speed.square() + 0.1 * action.square() + 0.5 * (action - last).square()).mean())
        last = action
    return torch.stack(costs).mean()


def save(policy: Policy, path: Path) -> None:
    """As an ONNX GRU, for a sequence of one reading. ONNX puts the update gate before the reset gate."""
    cell, order = policy.cell, [1, 0, 2]
    weights = {
        "W": cell.weight_ih[None, order],
        "R": cell.weight_hh[None, order],
        "B": torch.cat([cell.bias_ih[order], cell.bias_hh[order]])[None],
        "gain": policy.head.weight.T,
        "offset": policy.head.bias,
    }
    nodes = [
        helper.make_node("GRU", ["seen", "W", "R", "B", "", "h"], ["", "next_h"], hidden_size=1, linear_before_reset=1),
        helper.make_node("MatMul", ["next_h", "gain"], ["scaled"]),
        helper.make_node("Add", ["scaled", "offset"], ["action"]),
    ]
    inputs, outputs = (
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, 1, 1]) for name in names]
        for names in (("seen", "h"), ("action", "next_h"))
    )
    stored = [numpy_helper.from_array(weight.detach().numpy(), name) for name, weight in weights.items()]
    graph = helper.make_graph(nodes, path.stem, inputs, outputs, stored)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path)


def main() -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    policy = Policy()
    minimise(policy, lambda: cost(policy), steps=200)
    save(policy, Path(__file__).with_name("cruise.onnx"))


if __name__ == "__main__":
    main()
