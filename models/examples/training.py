"""What the examples' training scripts share. They need torch; using the trained networks does not."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn


def seeded_network(widths: Sequence[int], activation: type[nn.Module], seed: int) -> nn.Sequential:
    """A dense network. Also fixes torch's seed and thread count, so that training repeats."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    layers = [layer for sizes in itertools.pairwise(widths) for layer in (nn.Linear(*sizes), activation())]
    return nn.Sequential(*layers[:-1])


def uniform(reach: Sequence[float], count: int) -> Tensor:
    """``[count, x]`` in the box ``±reach``."""
    return (2 * torch.rand(count, len(reach)) - 1) * torch.tensor(reach)


def minimise(network: nn.Module, loss: Callable[[], Tensor], steps: int) -> None:
    """Adam, with a rate that falls to zero."""
    optimiser = torch.optim.Adam(network.parameters(), lr=1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        value = loss()
        value.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    print(f"loss after {steps} steps: {value.item():.3g}")


def rollout_cost(
    policy: nn.Module, step: Callable[[Tensor, Tensor], Tensor], state: Tensor, weights: Sequence[float], effort: float
) -> Tensor:
    """The mean quadratic cost of 20 steps of the closed loop, which gradients flow through."""
    costs = []
    for _ in range(20):
        action = policy(state)
        state = step(state, action)
        costs.append((state.square() @ torch.tensor(weights) + effort * action.square().sum(dim=1)).mean())
    return torch.stack(costs).mean()


def save_onnx(network: nn.Sequential, path: Path, output: str, *, argmax: bool = False) -> None:
    """Write the layers and weights, and none of the paths and stack traces that torch's exporter records.

    With ``argmax``, the output is the place of the network's largest score.
    """
    names = ["state", *(f"layer{number}" for number in range(1, len(network))), "scores" if argmax else output]
    nodes, weights = [], []
    for layer, (source, result) in zip(network, itertools.pairwise(names), strict=True):
        parameters = [
            numpy_helper.from_array(p.detach().numpy(), f"{result}.{name}") for name, p in layer.named_parameters()
        ]
        operator = {nn.Linear: "Gemm", nn.ReLU: "Relu", nn.Tanh: "Tanh"}[type(layer)]
        inputs = [source, *(weight.name for weight in parameters)]
        nodes.append(helper.make_node(operator, inputs, [result], transB=1 if parameters else None))
        weights += parameters
    if argmax:
        nodes.append(helper.make_node("ArgMax", ["scores"], [output], axis=1))
    kind, width = (onnx.TensorProto.INT64, 1) if argmax else (onnx.TensorProto.FLOAT, network[-1].out_features)
    first = helper.make_tensor_value_info("state", onnx.TensorProto.FLOAT, ["batch", network[0].in_features])
    last = helper.make_tensor_value_info(output, kind, ["batch", width])
    graph = helper.make_graph(nodes, path.stem, [first], [last], weights)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path)
