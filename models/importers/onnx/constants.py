"""Rules for the operators that make constants, and for jumps of constants."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nnsbf.models.graph.layers import Value, check_constant_size
from nnsbf.models.networks.samples import UnsupportedError

from .call import Call, Rule
from .reading import rounded
from .switching import cast_type, type_of


def _folded(function: Callable[..., Any]) -> Rule:
    def rule(call: Call) -> Value:
        if call.get("axis") is not None:
            raise UnsupportedError("with a broadcast at an axis")
        check_constant_size(np.broadcast_shapes(*(value.shape for value in call.inputs)))
        return function(*call.inputs)

    return rule


def _constant(call: Call) -> Value:
    (value,) = call.attributes.values()
    return np.asarray(value)


def _constant_of_shape(call: Call) -> Value:
    shape = call.integers(0, "shape")
    check_constant_size(shape)
    return np.full(shape, np.ravel(call.get("value", 0.0))[0])


def _range(call: Call) -> Value:
    start, limit, step = (call.constant(index, "range").item() for index in range(3))
    count = max(math.ceil((limit - start) / step), 0)
    check_constant_size([count])
    if call.x.dtype.kind == "f":
        quotient = rounded(limit - start, call.precision) / step
        if any(max(math.ceil(other), 0) != count for other in (quotient, rounded(quotient, call.precision))):
            raise UnsupportedError("whose length the runtime's rounding decides")
    return (start + step * np.arange(count)).astype(call.x.dtype)


def _remainder(call: Call) -> Value:
    if not call.inputs[1].all():
        raise UnsupportedError("by zero")
    return _folded(np.fmod if call.get("fmod") else np.mod)(call)


def _eye_like(call: Call) -> Value:
    kind = type_of(call.x)
    if (code := call.get("dtype")) is not None:
        kind = cast_type(code)
    rows, columns = call.x.shape
    return np.eye(rows, columns, call.get("k", 0), dtype=kind)


_FOLDED: dict[str, Callable[..., Any]] = {
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
    "Equal": np.equal,
    "Not": np.logical_not,
    "And": np.logical_and,
    "Or": np.logical_or,
    "Xor": np.logical_xor,
    "IsNaN": np.isnan,
    "Floor": np.floor,
    "Ceil": np.ceil,
    "Round": np.round,
    "Sign": np.sign,
    "NonZero": lambda x: np.array(np.nonzero(x)),
}
CONSTANT_ONLY = {"IsNaN", "NonZero"}

RULES: dict[str, Rule] = {
    **{name: _folded(function) for name, function in _FOLDED.items()},
    "Mod": _remainder,
    "Constant": _constant,
    "ConstantOfShape": _constant_of_shape,
    "Range": _range,
    "EyeLike": _eye_like,
    "Shape": lambda c: np.array(c.x.shape[c.get("start", 0) : c.get("end")], dtype=np.int64),
    "Size": lambda c: np.array(math.prod(c.x.shape), dtype=np.int64),
}
