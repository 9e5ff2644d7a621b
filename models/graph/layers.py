"""Network layers written with the builder's primitives, shared by the ONNX and torch importers.

A value is a symbolic `Tensor` or a constant array, and a layer of constants gives a constant.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.limits import MAX_GRAPH_WEIGHTS

from .builder import Tensor, apply, check_size, maximum, minimum

Value = Any
"""A `Tensor` or a numpy array."""

_FLOAT32_MAX = float(np.finfo(np.float32).max)


def check_constant_size(shape: Sequence[int]) -> None:
    check_size(shape, MAX_GRAPH_WEIGHTS // 4)


def move(how: Callable[..., Any], *values: Value) -> Value:
    """Apply a numpy function that only moves the entries of its arguments."""
    tensor = next((value for value in values if isinstance(value, Tensor)), None)
    if tensor is None:
        return np.asarray(how(*values))
    return tensor.builder.join(values, lambda slots: how(*slots))


def reshape(x: Value, shape: Sequence[int]) -> Value:
    return move(lambda a: a.reshape(shape), x)


def flatten(x: Value, axis: int) -> Value:
    """A matrix whose rows are numbered by the axes before ``axis``."""
    return reshape(x, (math.prod(x.shape[:axis]), math.prod(x.shape[axis:])))


def per_channel(values: Value, x: Value) -> Value:
    """A vector shaped to broadcast along axis 1 of ``x``."""
    return reshape(values, (-1, *[1] * (len(x.shape) - 2))) if len(values.shape) == 1 else values


def dense(x: Value, weight: Floats) -> Value:
    """``weight[out, in]`` applied along the last axis."""
    if x.shape[-1:] != weight.shape[1:]:
        raise ValueError(f"a layer that takes {weight.shape[1]} values is given shape {list(x.shape)}")
    shape = (*x.shape[:-1], len(weight))
    if not isinstance(x, Tensor):
        check_constant_size(shape)
        return x @ weight.T
    check_size(shape)
    rows, matrix = flatten(x, len(x.shape) - 1), np.ascontiguousarray(weight, dtype=np.float64)
    results = [rows[index].affine(matrix).slots for index in range(rows.shape[0])]
    return Tensor(x.builder, np.array(results, dtype=np.int64).reshape(shape))


def matmul(a: Value, b: Value) -> Value:
    """As `numpy.matmul`."""
    if len(b.shape) == 1:
        return matmul(a, b[:, None])[..., 0]
    if len(a.shape) == 1:
        return matmul(a[None], b)[..., 0, :]
    if a.shape[-1] != b.shape[-2]:
        raise ValueError(f"shapes {list(a.shape)} and {list(b.shape)} cannot be multiplied")
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return total(a[..., None] * b[..., None, :, :], [-2])
    if isinstance(b, Tensor):
        return move(np.matrix_transpose, matmul(move(np.matrix_transpose, b), a.mT))
    if b.ndim == 2:
        return dense(a, b.T)
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    check_size((*stack, a.shape[-2], b.shape[-1]))
    a, b = (move(lambda m: np.broadcast_to(m, stack + m.shape[-2:]), factor) for factor in (a, b))
    products = [dense(a[index], b[index].T) for index in np.ndindex(stack)]
    return move(lambda *parts: np.stack(parts).reshape(stack + parts[0].shape), *products)


def _reduce(x: Value, axes: Sequence[int] | None, keep: bool, how: Callable[[Value], Value]) -> Value:
    """Gather the axes into a last one, which ``how`` removes."""
    rank = len(x.shape)
    chosen = sorted(range(rank) if axes is None else np.lib.array_utils.normalize_axis_tuple(tuple(axes), rank))
    others = [axis for axis in range(rank) if axis not in chosen]
    result = how(flatten(move(lambda a: a.transpose(others + chosen), x), len(others)))
    return reshape(result, [n if axis in others else 1 for axis, n in enumerate(x.shape) if keep or axis in others])


def total(x: Value, axes: Sequence[int] | None = None, keep: bool = False) -> Value:
    kind = np.float64 if isinstance(x, Tensor) else x.dtype
    return _reduce(x, axes, keep, lambda rows: dense(rows, np.ones((1, rows.shape[1]), kind)))


def mean(x: Value, axes: Sequence[int] | None = None, keep: bool = False) -> Value:
    return _reduce(x, axes, keep, lambda rows: dense(rows, np.ones((1, rows.shape[1])) / rows.shape[1]))


def fold(
    pair: Callable[[Value, Value], Value], x: Value, axes: Sequence[int] | None = None, keep: bool = False
) -> Value:
    """Reduce with an associative function of two values, in a balanced tree."""

    def halve(rows: Value) -> Value:
        while (half := rows.shape[1] // 2) > 0:
            merged = pair(rows[:, :half], rows[:, half : 2 * half])
            rows = move(lambda *parts: np.hstack(parts), merged, rows[:, 2 * half :])
        return rows

    return _reduce(x, axes, keep, halve)


def norm(x: Value, order: float, axes: Sequence[int] | None = None, keep: bool = False) -> Value:
    if order == math.inf:
        return fold(maximum, absolute(x), axes, keep)
    if not 0 < order < math.inf:
        raise ValueError(f"a norm of order {order} is not supported")
    return total((x if order == 2 else absolute(x)) ** order, axes, keep) ** (1 / order)


def cumulative_sum(x: Value, axis: int, exclusive: bool = False, reverse: bool = False) -> Value:
    check_constant_size([x.shape[axis]] * 2)
    weight = np.tri(x.shape[axis], k=-int(exclusive), dtype=np.float64 if isinstance(x, Tensor) else x.dtype)
    sums = dense(move(lambda a: a.swapaxes(axis, -1), x), weight.T if reverse else weight)
    return move(lambda a: a.swapaxes(axis, -1), sums)


def standardize(x: Value, axes: Sequence[int], epsilon: float) -> Value:
    centred = x - mean(x, axes, keep=True)
    return centred * (mean(centred**2.0, axes, keep=True) + epsilon) ** -0.5


def batch_norm(x: Value, scale: Value, shift: Value, centre: Value, variance: Value, epsilon: float) -> Value:
    """The centre is subtracted first: folded into the shift, it could cancel and lose its relative accuracy."""
    factor = scale / (variance + epsilon) ** 0.5
    return (x - per_channel(centre, x)) * per_channel(factor, x) + per_channel(shift, x)


def _softmax_inverse(x: Value, axis: int) -> Value:
    """``Σ_j exp(x_j − x_i)``, which a shift common to all entries does not widen."""
    last = move(lambda a: a.swapaxes(axis, -1), x)
    return move(lambda a: a.swapaxes(axis, -1), total(apply("exp", last[..., None, :] - last[..., None]), [-1]))


def softmax(x: Value, axis: int) -> Value:
    return _softmax_inverse(x, axis) ** -1.0


def log_softmax(x: Value, axis: int) -> Value:
    return -apply("log", _softmax_inverse(x, axis))


def relu(x: Value) -> Value:
    return apply("leaky", x)


def absolute(x: Value) -> Value:
    return apply("leaky", x, -1.0) if isinstance(x, Tensor) else np.abs(x)


def prelu(x: Value, slope: Value) -> Value:
    return relu(x) - slope * relu(-x) if isinstance(slope, Tensor) else apply("leaky", x, slope)


def clip(x: Value, low: Value | None, high: Value | None) -> Value:
    """Exporters write a missing side as the largest float32."""
    if low is not None:
        x = maximum(x, _open_ended(low))
    return x if high is None else minimum(x, _open_ended(high))


def _open_ended(limit: Value) -> Value:
    if isinstance(limit, Tensor) or (np.abs(limit) < _FLOAT32_MAX).all():
        return limit
    return np.where(np.abs(limit) >= _FLOAT32_MAX, np.copysign(np.inf, limit), limit)


def elu(x: Value, alpha: float = 1.0, scale: float = 1.0, input_scale: float = 1.0) -> Value:
    """``scale · x`` above zero, and ``scale · alpha · (exp(input_scale · x) − 1)`` below."""
    if alpha == input_scale == 1:
        return apply("elu", x) * scale
    if input_scale <= 0:
        raise ValueError("an ELU with a negative input scale is not supported")
    # 1 − alpha · input_scale may cancel, so it is formed from the exact product.
    rest = float(1 - Fraction(alpha) * Fraction(input_scale))
    return apply("elu", x * input_scale) * (scale * alpha) + relu(x) * (scale * rest)


def celu(x: Value, alpha: float) -> Value:
    return apply("elu", x / alpha) * alpha if alpha > 0 else relu(x) + (apply("exp", -relu(-x) / alpha) - 1.0) * alpha


def gelu(x: Value, approximate: str = "none") -> Value:
    if approximate == "none":
        return apply("gelu", x)
    return x * apply("sigmoid", (x + x**3.0 * 0.044715) * math.sqrt(8 / math.pi))


def hard_sigmoid(x: Value, alpha: float = 1 / 6, beta: float = 0.5) -> Value:
    return clip(x * alpha + beta, 0.0, 1.0)


def _primitive(name: str) -> Callable[[Value], Value]:
    return lambda x: apply(name, x)


def _asin(x: Value) -> Value:
    return apply("atan", x / ((1.0 - x**2.0) ** 0.5 + 1.0)) * 2.0


ELEMENTWISE: dict[str, Callable[[Value], Value]] = {
    **{name: _primitive(name) for name in ("tanh", "sigmoid", "softplus", "silu", "erf")},
    **{name: _primitive(name) for name in ("sin", "cos", "tan", "atan", "exp", "log")},
    "relu": relu,
    "abs": absolute,
    "neg": lambda x: -x,
    "sqrt": lambda x: x**0.5,
    "reciprocal": lambda x: x**-1.0,
    "softsign": lambda x: x / (absolute(x) + 1.0),
    "mish": lambda x: x * apply("tanh", apply("softplus", x)),
    "hardswish": lambda x: x * hard_sigmoid(x),
    "sinh": lambda x: (apply("exp", x) - apply("exp", -x)) * 0.5,
    "cosh": lambda x: (apply("exp", x) + apply("exp", -x)) * 0.5,
    "asin": _asin,
    "acos": lambda x: apply("atan", ((1.0 - x) / (x + 1.0)) ** 0.5) * 2.0,
    "asinh": lambda x: apply("log", x + (x**2.0 + 1.0) ** 0.5),
    "acosh": lambda x: apply("log", x + (x**2.0 - 1.0) ** 0.5),
    "atanh": lambda x: (apply("log", x + 1.0) - apply("log", 1.0 - x)) * 0.5,
}
"""Functions without options, under the name that ONNX (in lower case) and torch share."""
