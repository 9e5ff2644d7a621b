"""Interval arithmetic as part of a graph: bounds on a set's constraints over boxes that depend on the state."""

from __future__ import annotations

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Tensor, apply, maximum
from nnsbf.models.graph.graph import Affine, Graph, Node, Product, Unary
from nnsbf.models.graph.layers import absolute, dense, relu

_RISING = ("at_least", "elu", "softplus", "erf", "tanh", "sigmoid", "atan", "exp", "log")


def over_boxes(graph: Graph, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """``[..., output]`` twice: a lower and an upper bound of the graph on each of the boxes ``[..., input]``."""
    builder = low.builder
    for node in graph.nodes:
        ends = _node_bounds(node, low[..., node.sources], high[..., node.sources])
        low, high = (
            builder.join(pair, lambda parts: np.concatenate(parts, -1)) for pair in zip((low, high), ends, strict=True)
        )
    return low[..., graph.outputs], high[..., graph.outputs]


def _node_bounds(node: Node, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(node, Affine):
        both = low.builder.join([low, high], lambda parts: np.concatenate(parts, -1))
        rising, falling = np.maximum(node.weight, 0.0), np.minimum(node.weight, 0.0)
        return dense(both, np.hstack([rising, falling])) + node.bias, dense(
            both, np.hstack([falling, rising])
        ) + node.bias
    middle, radius = (low + high) * 0.5, (high - low) * 0.5
    if isinstance(node, Product):
        a, b, r, s = (part[..., half] for part in (middle, radius) for half in np.arange(2 * node.size).reshape(2, -1))
        centre, spread = a * b, absolute(a) * s + absolute(b) * r + r * s
        return centre - spread, centre + spread
    if isinstance(node, Unary):
        function, parameter = node.function, node.parameter
        if function in ("sin", "cos"):
            return (centre := apply(function, middle)) - radius, centre + radius
        even = parameter % 2 == 0 if function == "power" else parameter == -1
        if function in ("power", "leaky") and even.all() and (function == "leaky" or (parameter > 0).all()):
            nearest, farthest = relu(maximum(low, -high)), maximum(high, -low)
            return apply(function, nearest, parameter), apply(function, farthest, parameter)
        if function in _RISING or (function in ("power", "leaky") and (parameter >= 0).all() and not even.any()):
            return apply(function, low, parameter), apply(function, high, parameter)
    name = "a division" if node.function == "power" else node.function if isinstance(node, Unary) else "a jump"
    raise InputError(f"a constraint has {name}, which cannot be checked between samples: write the set without it")
