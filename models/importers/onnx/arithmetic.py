"""Rules for the operators that compute: elementwise functions, products, reductions and normalisations."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from nnsbf.models.graph import jumps, layers
from nnsbf.models.graph.builder import Tensor, apply, maximum, minimum
from nnsbf.models.graph.layers import Value, move
from nnsbf.models.networks.samples import UnsupportedError

from .call import Call, Rule


def _is_integer(value: Value) -> bool:
    return not isinstance(value, Tensor) and value.dtype.kind in "iu"


def _divide(a: Value, b: Value) -> Value:
    if _is_integer(a) and _is_integer(b):
        if not b.all():
            raise UnsupportedError("of an integer by zero")
        return np.sign(a) * np.sign(b) * (np.abs(a) // np.abs(b))
    return a / b


def _power(base: Value, exponent: Value) -> Value:
    if _is_integer(base) and not isinstance(exponent, Tensor):
        return np.trunc(base.astype(np.float64) ** exponent)
    return base**exponent


def _smaller(a: Value, b: Value) -> Value:
    return np.minimum(a, b) if _is_integer(a) and _is_integer(b) else minimum(a, b)


def _clip(call: Call) -> Value:
    low, high = call.option(1, "min"), call.option(2, "max")
    if (
        _is_integer(call.x) and not isinstance(low, Tensor) and not isinstance(high, Tensor)
    ):  # not through floats, which do not hold the largest integers
        return np.clip(call.x, low, high)
    return layers.clip(call.x, low, high)


def _broadcasting(pair: Callable[[Value, Value], Value]) -> Rule:
    def rule(call: Call) -> Value:
        values = list(call.inputs)
        if call.opset < 7 and call.get("broadcast") and call.get("axis") is not None:
            rank = len(call.x.shape)
            trailing = rank - call.get("axis") % rank - len(values[1].shape)
            values[1] = layers.reshape(values[1], (*values[1].shape, *[1] * trailing))
        layers.check_constant_size(np.broadcast_shapes(*(value.shape for value in values)))
        return functools.reduce(pair, values)

    return rule


def _gemm(call: Call) -> Value:
    a, b = call.inputs[:2]
    if call.get("transB"):
        b = move(np.transpose, b)
    if call.get("transA") and len(a.shape) > 1:
        a = move(np.matrix_transpose, a)
    if len(a.shape) > 2 and a.shape[-1] != b.shape[0]:  # old exports rely on Caffe2, which flattened
        a = layers.flatten(a, 1)
    alpha, beta, bias = call.get("alpha", 1.0), call.get("beta", 1.0), call.option(2)
    product = layers.matmul(a, b) * alpha if isinstance(b, Tensor) else layers.matmul(a, b * alpha)
    if bias is None or beta == 0:
        return product
    if np.broadcast_shapes(product.shape, bias.shape) != product.shape:
        raise ValueError(f"a bias of shape {list(bias.shape)} does not fit shape {list(product.shape)}")
    return product + bias * beta


def _einsum(call: Call) -> Value:
    left, arrow, wanted = call.get("equation").replace(" ", "").partition("->")
    terms = left.split(",")
    extra = [len(x.shape) - len(term) + 3 if "..." in term else 0 for term, x in zip(terms, call.inputs, strict=True)]
    dots = "0123456789"[: max(extra)]
    terms = [term.replace("...", dots[len(dots) - count :]) for term, count in zip(terms, extra, strict=True)]
    once = "".join(sorted(letter for letter in left if letter.isalpha() and left.count(letter) == 1))
    wanted = wanted.replace("...", dots) if arrow else dots + once
    letters = list(wanted) + sorted(set("".join(terms)) - set(wanted))

    def align(term: str, a: Any) -> Any:
        present = [axis for axis, letter in enumerate(letters) if letter in term]
        ordered = np.einsum(a, [letters.index(letter) for letter in term], present)
        return np.expand_dims(ordered, [axis for axis in range(len(letters)) if axis not in present])

    factors = [move(functools.partial(align, term), x) for term, x in zip(terms, call.inputs, strict=True)]
    layers.check_constant_size(np.broadcast_shapes(*(factor.shape for factor in factors)))
    rest, last = functools.reduce(operator.mul, factors[:-1], np.ones(())), factors[-1]
    summed = np.broadcast_shapes((1,) * len(letters), rest.shape, last.shape)[len(wanted) :]

    def gather(a: Any) -> Any:
        kept = a.shape[: len(wanted)] if a.ndim else (1,) * len(wanted)
        return np.broadcast_to(a, kept + summed).reshape(*kept, -1)

    return layers.matmul(move(gather, rest)[..., None, :], move(gather, last)[..., None])[..., 0, 0]


def _reduction(how: Callable[..., Value]) -> Rule:
    def rule(call: Call) -> Value:
        axes = call.integers(1, "axes") or ([] if call.get("noop_with_empty_axes") else None)
        return how(call.x, axes, bool(call.get("keepdims", 1)))

    return rule


def _softmax(how: Callable[[Value, int], Value]) -> Rule:
    def rule(call: Call) -> Value:
        if call.opset >= 13:
            return how(call.x, call.get("axis", -1))
        return layers.reshape(how(layers.flatten(call.x, call.get("axis", 1)), 1), call.x.shape)

    return rule


def _prelu(call: Call) -> Value:
    x, slope = call.inputs
    return layers.prelu(x, layers.per_channel(slope, x) if call.opset < 7 and slope.shape == x.shape[1:2] else slope)


def _epsilon(call: Call) -> float:
    return float(call.get("epsilon", np.float32(1e-5)))


def _batch_norm(call: Call) -> Value:
    if call.is_training or call.outputs > 1:
        raise UnsupportedError("in training mode")
    x, scale, shift, centre, variance = call.inputs
    return layers.batch_norm(x, scale, shift, centre, variance, _epsilon(call))


def _trailing_axes(call: Call) -> range:
    return range(call.get("axis", -1) % len(call.x.shape), len(call.x.shape))


def _layer_norm(call: Call) -> Value:
    return layers.standardize(call.x, _trailing_axes(call), _epsilon(call)) * call.inputs[1] + call.option(2, "", 0.0)


def _rms_norm(call: Call) -> Value:
    square = layers.mean(call.x**2.0, _trailing_axes(call), keep=True)
    return call.x * (square + _epsilon(call)) ** -0.5 * call.inputs[1]


def _group_norm(call: Call) -> Value:
    """Also InstanceNormalization, which has a group for each channel."""
    x, scale, shift = call.inputs
    groups = layers.reshape(x, (x.shape[0], call.get("num_groups", x.shape[1]), -1))
    scaled = layers.reshape(layers.standardize(groups, [2], _epsilon(call)), (x.shape[0], scale.shape[0], -1))
    return layers.reshape(scaled * scale[:, None] + shift[:, None], x.shape)


def _lp_norm(call: Call) -> Value:
    return call.x / layers.norm(call.x, call.get("p", 2), [call.get("axis", -1)], keep=True)


def _shrink(call: Call) -> Value:
    x, width, bias = call.x, call.get("lambd", 0.5), call.get("bias", 0.0)
    if bias != width:
        return jumps.where(jumps.greater(-width, x), x + bias, jumps.where(jumps.greater(x, width), x - bias, 0.0))
    return layers.relu(call.x - width) - layers.relu(-call.x - width)


def _linear_regressor(call: Call) -> Value:
    if call.get("post_transform", "NONE") != "NONE":
        raise UnsupportedError("with a post_transform")
    weight = np.reshape(call.get("coefficients"), (call.get("targets", 1), -1))
    return layers.dense(layers.flatten(call.x, len(call.x.shape) - 1), weight) + np.array(call.get("intercepts", 0.0))


def _elementwise(name: str) -> Rule:
    return lambda call: layers.ELEMENTWISE[name.lower()](call.x)


_PLAIN = (
    *("Relu", "Abs", "Neg", "Sqrt", "Reciprocal", "Exp", "Log", "Erf", "Tanh", "Sigmoid", "Softplus", "Softsign"),
    *("Mish", "HardSwish", "Sin", "Cos", "Tan", "Asin", "Acos", "Atan", "Sinh", "Cosh", "Asinh", "Acosh", "Atanh"),
)
_SELU_ALPHA, _SELU_GAMMA = 1.67326319217681884765625, 1.05070102214813232421875

RULES: dict[str, Rule] = {
    **{name: _elementwise(name) for name in _PLAIN},
    "Add": _broadcasting(operator.add),
    "Sub": _broadcasting(operator.sub),
    "Mul": _broadcasting(operator.mul),
    "Div": _broadcasting(_divide),
    "Pow": _broadcasting(_power),
    "Sum": _broadcasting(operator.add),
    "Mean": lambda c: _broadcasting(operator.add)(c) / len(c.inputs),
    "Max": _broadcasting(maximum),
    "Min": _broadcasting(_smaller),
    "Clip": _clip,
    "LeakyRelu": lambda c: layers.prelu(c.x, c.get("alpha", np.float32(0.01))),
    "PRelu": _prelu,
    "Elu": lambda c: layers.elu(c.x, c.get("alpha", 1.0)),
    "Selu": lambda c: layers.elu(c.x, c.get("alpha", _SELU_ALPHA), c.get("gamma", _SELU_GAMMA)),
    "Celu": lambda c: layers.celu(c.x, c.get("alpha", 1.0)),
    "Gelu": lambda c: layers.gelu(c.x, c.get("approximate", "none")),
    "Swish": lambda c: c.x * apply("sigmoid", c.x * c.get("alpha", 1.0)),
    "HardSigmoid": lambda c: layers.hard_sigmoid(c.x, c.get("alpha", float(np.float32(0.2))), c.get("beta", 0.5)),
    "Shrink": _shrink,
    "Softmax": _softmax(layers.softmax),
    "LogSoftmax": _softmax(layers.log_softmax),
    "Gemm": _gemm,
    "MatMul": lambda c: layers.matmul(*c.inputs),
    "Einsum": _einsum,
    "CumSum": lambda c: layers.cumulative_sum(
        c.x, c.integers(1, "axis")[0], bool(c.get("exclusive")), bool(c.get("reverse"))
    ),
    "ReduceSum": _reduction(layers.total),
    "ReduceMean": _reduction(layers.mean),
    "ReduceMax": _reduction(functools.partial(layers.fold, maximum)),
    "ReduceMin": _reduction(functools.partial(layers.fold, _smaller)),
    "ReduceProd": _reduction(functools.partial(layers.fold, operator.mul)),
    "ReduceSumSquare": _reduction(lambda x, *over: layers.total(x * x, *over)),
    "ReduceL1": _reduction(lambda x, *over: layers.norm(x, 1, *over)),
    "ReduceL2": _reduction(lambda x, *over: layers.norm(x, 2, *over)),
    "ReduceLogSum": _reduction(lambda x, *over: apply("log", layers.total(x, *over))),
    "ReduceLogSumExp": _reduction(lambda x, *over: apply("log", layers.total(apply("exp", x), *over))),
    "BatchNormalization": _batch_norm,
    "LayerNormalization": _layer_norm,
    "RMSNormalization": _rms_norm,
    "InstanceNormalization": _group_norm,
    "GroupNormalization": _group_norm,
    "LpNormalization": _lp_norm,
    "ai.onnx.ml.Scaler": lambda c: (c.x - np.array(c.get("offset", 0.0))) * np.array(c.get("scale", 1.0)),
    "ai.onnx.ml.LinearRegressor": _linear_regressor,
}
