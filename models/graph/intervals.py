"""Interval arithmetic on a graph, and bounds on the size of its derivatives.

Arrays are ``[value, box]``, so that many boxes are bounded at once. What may be undefined has infinite bounds.
"""

from __future__ import annotations

import math

import numpy as np

from nnsbf.models.arrays import EPS, Bools, Floats

from .functions import FUNCTIONS
from .graph import Affine, Graph, Jump, Node, Product, Unary

ORDER = 4
"""Of the highest derivative that `taylor_bounds` bounds."""

_LIBRARY_ERROR = 64 * EPS  # relative, of numpy's and scipy's functions
_DIP = -0.28  # below the least value of silu and of gelu
_EVERYWHERE = {
    **dict.fromkeys(["sin", "cos"], (1, 1 / 2, 1 / 6, 1 / 24)),
    "tanh": (1, 0.39, 0.34, 0.18),
    "sigmoid": (0.25, 0.049, 0.021, 0.0054),
    "atan": (1, 0.33, 0.34, 0.2),
    "erf": (1.13, 0.49, 0.38, 0.19),
    "softplus": (1, 0.125, 0.017, 0.0053),
    "silu": (1.1, 0.25, 0.052, 0.021),
    "gelu": (1.13, 0.4, 0.13, 0.067),
}
"""Bounds on ``|f⁽ᵏ⁾| / k!`` over the whole line, for k from 1 to `ORDER`."""


def value_ranges(graph: Graph, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Bounds on all of the graph's values, from those on its inputs."""
    lows, highs = np.empty((2, graph.starts[-1], low.shape[1]))
    lows[: graph.inputs], highs[: graph.inputs] = low, high
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        span = slice(start, start + node.size)
        lows[span], highs[span] = node_range(node, lows[node.sources], highs[node.sources])
    return lows, highs


@np.errstate(all="ignore")
def node_range(node: Node, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Bounds on a node's results, rounded outward, from those on its sources."""
    if isinstance(node, Affine):
        return -_largest_sum(-node.weight, -node.bias, low, high), _largest_sum(node.weight, node.bias, low, high)
    if isinstance(node, Jump):
        least, most = _jump_range(node, *(ends.reshape(-1, node.size, low.shape[1]) for ends in (low, high)))
    else:
        if isinstance(node, Unary):
            least, most = _function_range(node.function, node.parameter[:, None], low, high)
        else:
            corners = [a[: node.size] * b[node.size :] for a in (low, high) for b in (low, high)]
            least, most = np.min(corners, axis=0), np.max(corners, axis=0)
        least, most = least - _LIBRARY_ERROR * np.abs(least), most + _LIBRARY_ERROR * np.abs(most)
    undefined = np.isnan(least) | np.isnan(most)
    return np.where(undefined, -np.inf, least), np.where(undefined, np.inf, most)


def magnitude(low: Floats, high: Floats) -> Floats:
    return np.maximum(np.abs(low), np.abs(high))


def weighted(weight: Floats, sizes: Floats) -> Floats:
    """``|weight| @ sizes``, in which an infinite size counts only where its weight is not 0."""
    finite = np.isfinite(sizes)
    sums = np.abs(weight) @ np.where(finite, sizes, 0.0)
    return sums if finite.all() else np.where((weight != 0) @ ~finite, np.inf, sums)


def times(first: Floats, second: Floats) -> Floats:
    """The product of two sizes, of which 0 is exact and so wins against infinity."""
    with np.errstate(all="ignore"):
        return np.where((first == 0) | (second == 0), 0.0, first * second)


def _largest_sum(weight: Floats, bias: Floats, low: Floats, high: Floats) -> Floats:
    rising, falling = np.maximum(weight, 0.0), np.minimum(weight, 0.0)
    size = weighted(rising, np.abs(high)) + weighted(falling, np.abs(low)) + np.abs(bias)[:, None]
    top = rising @ np.where(np.isfinite(high), high, 0.0) + falling @ np.where(np.isfinite(low), low, 0.0)
    terms = np.count_nonzero(weight, axis=1)[:, None]
    return np.where(np.isfinite(size), top + bias[:, None] + 4 * terms * EPS * size, np.inf)


def _function_range(function: str, parameter: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """But for the cases below, a function is monotone on each side of 0."""
    values = [FUNCTIONS[function](point, parameter) for point in (low, high, np.clip(0.0, low, high))]
    least, most = np.min(values, axis=0), np.max(values, axis=0)
    if function in ("sin", "cos"):
        peak = math.pi / 2 if function == "sin" else 0.0
        trough, crest = (_passes(low, high, at, 2 * math.pi) for at in (peak + math.pi, peak))
        return np.where(trough, -1.0, least), np.where(crest, 1.0, most)
    if function in ("silu", "gelu"):
        return np.where(low < 0, _DIP, least), most
    if function == "tan":
        return np.where(_passes(low, high, math.pi / 2, math.pi), np.nan, least), most
    if function == "power":
        return np.where((parameter < 0) & (low <= 0) & (high >= 0), np.nan, least), most
    return least, most


def _passes(low: Floats, high: Floats, point: float, period: float) -> Bools:
    """Whether the interval may hold the point, up to a multiple of the period."""
    slack = _LIBRARY_ERROR * (1 + magnitude(low, high))
    return np.asarray(np.floor((high - point) / period + slack) >= np.ceil((low - point) / period - slack))


def _jump_range(node: Jump, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The range of a discontinuous node, from its arguments' ranges ``[argument, value, box]``."""
    if node.function == "select":
        return low[1:].min(axis=0), high[1:].max(axis=0)
    if node.function == "round":
        return np.rint(low[0]), np.rint(high[0])
    if node.function == "quotient":
        corners = [a[0] / b[1] for a in (low, high) for b in (low, high)]
        least = np.where((low[1] <= 0) & (high[1] >= 0), np.nan, np.min(corners, axis=0))
        return np.floor(least) - 1, np.ceil(np.max(corners, axis=0))
    return np.zeros_like(low[0]), np.full_like(low[0], len(low) - 1)


@np.errstate(all="ignore")
def derivative_bounds(node: Unary, low: Floats, high: Floats) -> Floats:
    """``[k − 1, value, box]``: bounds on ``|f⁽ᵏ⁾| / k!`` for arguments in the intervals; infinite across a kink."""
    function, parameter = node.function, node.parameter[:, None]
    k = np.arange(1, ORDER + 1)[:, None, None]
    factorial, nearest, farthest = np.cumprod(k, axis=0), np.abs(np.clip(0.0, low, high)), magnitude(low, high)
    if function in _EVERYWHERE:
        bounds = np.reshape(_EVERYWHERE[function], k.shape) * np.ones_like(low)
        if function in ("tanh", "sigmoid"):
            bounds[0] /= np.cosh(np.minimum(nearest, 300) / (1 if function == "tanh" else 2)) ** 2
    elif function == "exp":
        bounds = np.exp(high) / factorial
    elif function == "log":
        bounds = np.where(low > 0, 1 / (k * low**k), np.inf)
    elif function == "power":
        binomial = np.abs(np.cumprod(parameter - k + 1, axis=0)) / factorial
        bounds = times(binomial, np.maximum(nearest ** (parameter - k), farthest ** (parameter - k)))
    elif function == "tan":  # tan(x + t) = T + (1 + T²) tan t / (1 − T tan t), and t / (1 − t) majorises tan t
        size = magnitude(*node_range(node, low, high))
        bounds = (1 + size**2) * (1 + size) ** (k - 1)
    else:  # one formula below a kink, and the slope 1 above it
        kink = parameter if function == "at_least" else 0.0
        below = 1 / factorial if function == "elu" else (k == 1) * np.abs(parameter) * (function == "leaky")
        bounds = np.maximum(below * (low < kink), (k == 1) * (high >= kink))
        bounds = np.where((k > 1) & (low < kink) & (high > kink), np.inf, bounds)
    return np.where(np.isnan(bounds), np.inf, bounds)


def taylor_bounds(graph: Graph, ranges: tuple[Floats, Floats], given: Floats) -> Floats:
    """Bounds on the size of the outputs' Taylor coefficients along a curve, by the method of majorants.

    ``given[k − 1, input, box]`` bounds coefficient k of the inputs, and the result is ``[k − 1, output, box]``.
    ``ranges`` are from `value_ranges`, for boxes that hold the curve.
    """
    lows, highs = ranges
    series = np.zeros((ORDER + 1, graph.starts[-1], given.shape[2]))
    series[0], series[1:, : graph.inputs] = magnitude(lows, highs), given
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        read, coefficients = series[:, node.sources], series[1:, start : start + node.size]
        if isinstance(node, Affine):
            coefficients[:] = [weighted(node.weight, sizes) for sizes in read[1:]]
        elif isinstance(node, Product):
            coefficients[:] = _cauchy_product(read[:, : node.size], read[:, node.size :])[1:]
        elif isinstance(node, Unary):
            read[0] = 0.0
            power = read
            for factor in derivative_bounds(node, lows[node.sources], highs[node.sources]):
                coefficients += times(factor, power[1:])
                power = _cauchy_product(power, read)
        else:
            arguments = read[1:].reshape(ORDER, -1, *coefficients.shape[1:])
            deciding = arguments[:, :1] if node.function == "select" else arguments
            coefficients[:] = np.where(deciding.any(axis=(0, 1)), np.inf, arguments.max(axis=1))
    return series[1:, graph.outputs]


def _cauchy_product(first: Floats, second: Floats) -> Floats:
    return np.array([times(first[: k + 1], second[k::-1]).sum(axis=0) for k in range(ORDER + 1)])
