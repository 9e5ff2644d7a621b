"""Rules for ATen operators, which every torch function reduces to. Arguments are named as in the operator's schema."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from nnsbf.models.graph import jumps, layers, windows
from nnsbf.models.graph.builder import Tensor, apply, maximum, minimum
from nnsbf.models.graph.layers import Value, move
from nnsbf.models.networks.samples import UnsupportedError

from ..indexing import arg_extreme

Arguments = SimpleNamespace
Rule = Callable[[Arguments], Any]
"""Returns the operator's result, or a tuple of its first results."""

MOVING = {
    *("clone", "_to_copy", "cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "block_diag"),
    *("index", "index_select", "gather", "take", "masked_select", "where", "masked_fill", "constant_pad_nd"),
    *("index_put", "_index_put_impl", "index_copy", "index_fill", "scatter", "select_scatter", "slice_scatter"),
    *("reflection_pad1d", "reflection_pad2d", "replication_pad1d", "replication_pad2d", "lift_fresh_copy"),
    *("unsafe_split", "unsafe_split_with_sizes", "pixel_shuffle", "upsample_nearest1d", "upsample_nearest2d"),
}
"""Operators that only move values, so that torch itself can apply them to value numbers."""

SHAPE_ONLY = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "zero", "is_same_size"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
    "_assert_tensor_metadata",
}
"""Operators whose result does not depend on the values of their arguments."""

UNINITIALISED = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}

SHAPED_BY_VALUES = {
    *("nonzero", "argwhere", "masked_select", "bincount", "repeat_interleave", "_pack_padded_sequence"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive", "unique_dim_consecutive"),
}
"""Operators whose result has a shape that depends on values. torch tags most of their overloads, but not all."""


def _divide(a: Arguments) -> Value:
    if mode := getattr(a, "rounding_mode", None):
        return (jumps.quotient if mode == "floor" else jumps.truncated)(a.self, a.other)
    return a.self / a.other


def _add_product(product: Value, a: Arguments) -> Value:
    return product * a.alpha + (a.self * a.beta if a.beta else 0.0)


def _softplus(a: Arguments) -> Value:
    """torch switches to the identity past the threshold: from 20 on, a step of 2e-9 at most."""
    if a.threshold < 20:
        raise UnsupportedError("with a threshold below 20")
    return apply("softplus", a.self * a.beta) / a.beta


def _threshold(a: Arguments) -> Value:
    if a.threshold != a.value:
        return jumps.where(jumps.greater(a.self, a.threshold), a.self, a.value)
    return maximum(a.self, a.value)


def _rrelu(a: Arguments) -> Value:
    if a.training:
        raise UnsupportedError("in training mode")
    return layers.prelu(a.self, (a.lower + a.upper) / 2)


def _glu(a: Arguments) -> Value:
    value, gate = (move(lambda x, half=half: np.split(x, 2, a.dim)[half], a.self) for half in (0, 1))
    return value * apply("sigmoid", gate)


def axes_of(a: Arguments) -> tuple[list[int] | None, bool]:
    dim = getattr(a, "dim", None)
    return None if dim is None or not a.self.shape else np.ravel(dim).tolist() or None, getattr(a, "keepdim", False)


def _extreme(pair: Callable[[Value, Value], Value]) -> Rule:
    return lambda a: pair(a.self, a.other) if hasattr(a, "other") else layers.fold(pair, a.self, *axes_of(a))


def _extreme_and_place(pair: Callable[[Value, Value], Value]) -> Rule:
    def rule(a: Arguments) -> Any:
        value = _extreme(pair)(a)
        return (value, arg_extreme(a.self, a.dim, a.keepdim, largest=pair is maximum)) if hasattr(a, "dim") else value

    return rule


def _variance(a: Arguments) -> Value:
    axes, keep = axes_of(a)
    squares = layers.total((a.self - layers.mean(a.self, axes, keep=True)) ** 2.0, axes, keep)
    count = math.prod(a.self.shape) // math.prod(squares.shape)
    return squares / np.float64(count - (1 if a.correction is None else a.correction))


def _scaled(x: Value, weight: Value | None, bias: Value | None) -> Value:
    return x * (1.0 if weight is None else weight) + (0.0 if bias is None else bias)


def _batch_norm(a: Arguments) -> Value:
    weight, bias = (np.array(default) if x is None else x for x, default in ((a.weight, 1.0), (a.bias, 0.0)))
    if not getattr(a, "training", False):
        return layers.batch_norm(a.input, weight, bias, a.running_mean, a.running_var, a.eps)
    if getattr(a, "running_mean", None) is not None or len(a.input.shape) < 3:
        raise UnsupportedError("in training mode")
    normal = layers.standardize(a.input, [0, *range(2, len(a.input.shape))], a.eps)  # as InstanceNorm calls it
    return normal * layers.per_channel(weight, normal) + layers.per_channel(bias, normal)


def _group_norm(a: Arguments) -> Value:
    normal = layers.standardize(layers.reshape(a.input, (a.N, a.group, -1)), [2], a.eps)
    weight, bias = (None if x is None else layers.per_channel(x, a.input) for x in (a.weight, a.bias))
    return _scaled(layers.reshape(normal, a.input.shape), weight, bias)


def _each(values: list[int], rank: int) -> list[int]:
    return list(values) * rank if len(values) == 1 else list(values)


def _convolution(a: Arguments) -> Value:
    kernel = a.weight.shape[2:]
    stride, dilation, padding, extra = (
        _each(values, len(kernel)) for values in (a.stride, a.dilation, a.padding, a.output_padding)
    )
    window = windows.Window(kernel, stride, dilation, padding, padding)
    if a.transposed:
        result = windows.convolve_transposed(a.input, a.weight, window, a.groups, extra)
    else:
        result = windows.convolve(a.input, a.weight, window, a.groups)
    return result if a.bias is None else result + layers.per_channel(a.bias, result)


def _pool(a: Arguments) -> Value:
    given = (a.kernel_size, a.stride or a.kernel_size, getattr(a, "dilation", [1]), a.padding)
    kernel, stride, dilation, padding = (_each(np.ravel(values).tolist(), 2) for values in given)
    window = windows.Window(kernel, stride, dilation, padding, padding, a.ceil_mode)
    x = layers.reshape(a.self, (-1, *a.self.shape[-3:]))
    if getattr(a, "divisor_override", None):
        raise UnsupportedError("with divisor_override")
    if hasattr(a, "count_include_pad"):
        return windows.average_pool(x, window, a.count_include_pad)
    return windows.max_pool(x, window)


def _adaptive_average(a: Arguments) -> Value:
    x = a.self
    for count in a.output_size[::-1]:
        length, cell = x.shape[-1], np.arange(count)[:, None]
        inside = (cell * length // count <= np.arange(length)) & (np.arange(length) * count < (cell + 1) * length)
        x = move(np.matrix_transpose, layers.dense(x, inside / inside.sum(axis=1, keepdims=True)))
    return x


def _cross(a: Arguments) -> Value:
    def turned(x: Value, steps: int) -> Value:
        return move(lambda entries: np.roll(entries, -steps, a.dim), x)

    return turned(a.self, 1) * turned(a.other, 2) - turned(a.self, 2) * turned(a.other, 1)


def _lerp(a: Arguments) -> Value:
    if isinstance(a.weight, Tensor):
        return a.self + a.weight * (a.end - a.self)
    return a.self * (1.0 - a.weight) + a.end * a.weight


def _softplus_slope(a: Arguments) -> Value:
    if a.threshold < 20:
        raise UnsupportedError("with a threshold below 20")
    return apply("sigmoid", a.self * a.beta)


def _silu_slope(x: Value) -> Value:
    gate = apply("sigmoid", x)
    return gate * (x * (1.0 - gate) + 1.0)


def _elu_slope(a: Arguments) -> Value:
    if a.is_result:
        raise UnsupportedError("of an ELU in place")
    x = a.self_or_result
    below = apply("exp", minimum(x, 0.0) * a.input_scale) * (a.alpha * a.input_scale)
    return (below if a.alpha * a.input_scale == 1 else jumps.where(jumps.greater(x, 0.0), 1.0, below)) * a.scale


def _gelu_slope(a: Arguments) -> Value:
    if a.approximate != "none":
        raise UnsupportedError("of the tanh approximation")
    density = apply("exp", a.self**2.0 * -0.5) / math.sqrt(2 * math.pi)
    return (apply("erf", a.self / math.sqrt(2)) + 1.0) * 0.5 + a.self * density


def _embedded(a: Arguments, place: Any) -> Value:
    """The gradient of a slice: zeros of the whole tensor's shape, with the slice's gradient in its place."""

    def put(gradient: Any, zero: Any) -> Any:
        whole = np.full(a.input_sizes, zero)
        whole[(*[slice(None)] * (a.dim % whole.ndim), place)] = gradient
        return whole

    return move(put, a.grad_output, 0.0)


_GRADIENTS: dict[str, Rule] = {
    "tanh_backward": lambda a: a.grad_output * (1.0 - a.output**2.0),
    "sigmoid_backward": lambda a: a.grad_output * (a.output - a.output**2.0),
    "softplus_backward": lambda a: a.grad_output * _softplus_slope(a),
    "silu_backward": lambda a: a.grad_output * _silu_slope(a.self),
    "elu_backward": lambda a: a.grad_output * _elu_slope(a),
    "gelu_backward": lambda a: a.grad_output * _gelu_slope(a),
    "threshold_backward": lambda a: jumps.where(jumps.greater(a.self, a.threshold), a.grad_output, 0.0),
    "select_backward": lambda a: _embedded(a, a.index),
    "slice_backward": lambda a: _embedded(a, slice(a.start, a.end, a.step)),
}
"""What `torch.autograd.grad` calls, for a forward that differentiates. Others reduce to the usual operators."""


def _elementwise(name: str) -> Rule:
    return lambda a: layers.ELEMENTWISE[name](a.self)


RULES: dict[str, Rule] = {
    **{name: _elementwise(name) for name in layers.ELEMENTWISE},
    **_GRADIENTS,
    "add": lambda a: a.self + a.other * a.alpha,
    "sub": lambda a: a.self - a.other * a.alpha,
    "rsub": lambda a: a.other - a.self * a.alpha,
    "mul": lambda a: a.self * a.other,
    "div": _divide,
    "pow": lambda a: a.self**a.exponent,
    "addcmul": lambda a: a.self + a.tensor1 * a.tensor2 * a.value,
    "addcdiv": lambda a: a.self + a.tensor1 / a.tensor2 * a.value,
    "lerp": _lerp,
    "rsqrt": lambda a: a.self**-0.5,
    "hypot": lambda a: (a.self**2.0 + a.other**2.0) ** 0.5,
    "expm1": lambda a: apply("exp", a.self) - 1.0,
    "exp2": lambda a: 2.0**a.self,
    "erfc": lambda a: 1.0 - apply("erf", a.self),
    "log1p": lambda a: apply("log", a.self + 1.0),
    "log2": lambda a: apply("log", a.self) / math.log(2),
    "log10": lambda a: apply("log", a.self) / math.log(10),
    "deg2rad": lambda a: a.self * (math.pi / 180),
    "rad2deg": lambda a: a.self * (180 / math.pi),
    "maximum": _extreme(maximum),
    "minimum": _extreme(minimum),
    "clamp": lambda a: layers.clip(a.self, a.min, a.max),
    "clamp_min": lambda a: layers.clip(a.self, a.min, None),
    "clamp_max": lambda a: layers.clip(a.self, None, a.max),
    "hardtanh": lambda a: layers.clip(a.self, a.min_val, a.max_val),
    "hardsigmoid": lambda a: layers.hard_sigmoid(a.self),
    "leaky_relu": lambda a: layers.prelu(a.self, a.negative_slope),
    "_prelu_kernel": lambda a: layers.prelu(a.self, a.weight),
    "rrelu_with_noise": _rrelu,
    "threshold": _threshold,
    "softshrink": lambda a: layers.relu(a.self - a.lambd) - layers.relu(-a.self - a.lambd),
    "elu": lambda a: layers.elu(a.self, a.alpha, a.scale, a.input_scale),
    "celu": lambda a: layers.celu(a.self, a.alpha),
    "gelu": lambda a: layers.gelu(a.self, a.approximate),
    "glu": _glu,
    "softplus": _softplus,
    "log_sigmoid_forward": lambda a: -apply("softplus", -a.self),
    "_softmax": lambda a: layers.softmax(a.self, a.dim),
    "_safe_softmax": lambda a: layers.softmax(a.self, a.dim),
    "_log_softmax": lambda a: layers.log_softmax(a.self, a.dim),
    "mm": lambda a: layers.matmul(a.self, a.mat2),
    "bmm": lambda a: layers.matmul(a.self, a.mat2),
    "mv": lambda a: layers.matmul(a.self, a.vec),
    "dot": lambda a: layers.matmul(a.self, a.tensor),
    "addmm": lambda a: _add_product(layers.matmul(a.mat1, a.mat2), a),
    "addmv": lambda a: _add_product(layers.matmul(a.mat, a.vec), a),
    "baddbmm": lambda a: _add_product(layers.matmul(a.batch1, a.batch2), a),
    "linalg_cross": _cross,
    "sum": lambda a: layers.total(a.self, *axes_of(a)),
    "mean": lambda a: layers.mean(a.self, *axes_of(a)),
    "prod": lambda a: layers.fold(operator.mul, a.self, *axes_of(a)),
    "max": _extreme_and_place(maximum),
    "min": _extreme_and_place(minimum),
    "amax": _extreme(maximum),
    "amin": _extreme(minimum),
    "var": _variance,
    "std": lambda a: _variance(a) ** 0.5,
    "norm": lambda a: layers.norm(a.self, 2 if a.p is None else a.p, *axes_of(a)),
    "linalg_vector_norm": lambda a: layers.norm(a.self, a.ord, *axes_of(a)),
    "logsumexp": lambda a: apply("log", layers.total(apply("exp", a.self), *axes_of(a))),
    "cumsum": lambda a: layers.cumulative_sum(a.self, a.dim),
    "native_batch_norm": _batch_norm,
    "_native_batch_norm_legit": _batch_norm,
    "_native_batch_norm_legit_no_training": _batch_norm,
    "native_layer_norm": lambda a: _scaled(
        layers.standardize(a.input, range(-len(a.normalized_shape), 0), a.eps), a.weight, a.bias
    ),
    "native_group_norm": _group_norm,
    "convolution": _convolution,
    "_convolution": _convolution,
    "avg_pool2d": _pool,
    "max_pool2d_with_indices": _pool,
    "_adaptive_avg_pool2d": _adaptive_average,
}
