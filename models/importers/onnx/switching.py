"""Rules for the operators that jump, and for variables that hold integers or truth values."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx

from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import Tensor
from nnsbf.models.graph.layers import Value, check_constant_size, flatten, move, reshape
from nnsbf.models.networks.samples import UnsupportedError

from .. import indexing
from ..selection import Comparison, compare
from .call import Call, Rule
from .reading import FLOAT_ROUNDOFF

_WIDE = (np.dtype(np.int32), np.dtype(np.int64))  # narrower and unsigned integers overflow in ordinary use
_TRUTH = {"Equal", "Not", "And", "Or", "Xor"}
# The input whose type the result has, where it is not the first.
_TYPED_BY = {"Where": 1, "CastLike": 1, "OneHot": 2}
_KEEPING_WHOLE = {
    *("Add", "Sub", "Mul", "Div", "Neg", "Abs", "Relu", "Min", "Max", "Clip", "Sum", "MatMul", "CumSum"),
    *("ReduceSum", "ReduceProd", "ReduceMin", "ReduceMax"),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Whole(Tensor):
    """A variable of an integer or boolean type."""

    dtype: np.dtype


def type_of(value: Value) -> np.dtype:
    """Floats of every width are float64. A sequence has the type of its entries."""
    if isinstance(value, list):
        return type_of(value[0] if value else 0.0)
    return np.dtype(getattr(value, "dtype", np.float64))


def cast_type(code: int) -> np.dtype:
    return np.dtype(np.float64 if code in FLOAT_ROUNDOFF else onnx.helper.tensor_dtype_to_np_dtype(code))


def as_variable(value: Value) -> Value:
    return _with_type(value.truth, np.dtype(bool)) if isinstance(value, Comparison) else value


def typed(name: str, call: Call, results: list[Value], computes: bool) -> list[Value]:
    """The results of a node with a variable input, each marked with its type. ``computes`` is for arithmetic."""
    kind: np.dtype
    if name in ("ArgMax", "ArgMin"):
        kind = np.dtype(np.int64)
    elif name == "Cast":
        kind = cast_type(call.get("to"))
    else:
        kind = np.dtype(bool) if name in _TRUTH else type_of(call.inputs[_TYPED_BY.get(name, 0)])
    if kind.kind == "f" or (computes and name.startswith("ai.onnx.ml.")):
        return [_with_type(result, np.dtype(np.float64)) for result in results]
    if computes and not (name in _KEEPING_WHOLE and kind in _WIDE):
        raise UnsupportedError(f"that makes an integer of a variable, of type {kind.name}")
    return [_with_type(result, kind) for result in results]


def _with_type(value: Value, kind: np.dtype) -> Value:
    if isinstance(value, list):
        return [_with_type(entry, kind) for entry in value]
    if not isinstance(value, Tensor):
        return value
    return Tensor(value.builder, value.slots) if kind.kind == "f" else Whole(value.builder, value.slots, kind)


def _cast(x: Tensor, kind: np.dtype) -> Value:
    source = type_of(x)
    if kind in (np.float64, source) or (source.kind == "b" and kind.kind in "iu"):
        return x
    if kind.kind == "b":
        return jumps.is_nonzero(x)
    if kind not in _WIDE:
        raise UnsupportedError(f"of a variable to {kind.name}")
    return jumps.truncated(x) if source.kind == "f" else x


def _paired(function: Callable[[Value, Value], Any]) -> Rule:
    def rule(call: Call) -> Any:
        if call.get("axis") is not None:
            raise UnsupportedError("with a broadcast at an axis")
        return function(*call.inputs)

    return rule


def _arg_extreme(largest: bool) -> Rule:
    def rule(call: Call) -> Value:
        keep, last = bool(call.get("keepdims", 1)), bool(call.get("select_last_index"))
        place = indexing.arg_extreme(call.x, call.get("axis", 0), keep, largest, last)
        return place if isinstance(place, Tensor) else np.asarray(place).astype(np.int64)

    return rule


def _hardmax(call: Call) -> Value:
    x, axis = (call.x, call.get("axis", -1)) if call.opset >= 13 else (flatten(call.x, call.get("axis", 1)), 1)
    check_constant_size([x.shape[axis]] * 2)
    marks = jumps.lookup(np.eye(x.shape[axis]), indexing.arg_extreme(x, axis, keep=False))
    return reshape(move(lambda a: np.moveaxis(a, -1, axis), marks), call.x.shape)


def _one_hot(call: Call) -> Value:
    """An index out of range marks nothing."""
    depth, values = call.integers(1, "depth")[0], call.inputs[2]
    check_constant_size((*call.x.shape, depth))
    index = jumps.truncated(call.x) if type_of(call.x).kind == "f" else call.x
    if call.opset >= 11:
        index = indexing.from_the_end(index, depth) if isinstance(index, Tensor) else index + depth * (index < 0)
    marks = jumps.where(jumps.equal(index[..., None], np.arange(depth)), values[1], values[0])
    marks = move(lambda a: np.moveaxis(a, -1, call.get("axis", -1)), marks)
    return marks if isinstance(marks, Tensor) else marks.astype(type_of(values))


def _gather_nd(call: Call) -> Value:
    if call.get("batch_dims", 0) or call.inputs[1].shape[-1] != 1:
        raise UnsupportedError("whose indices depend on the input, along several axes")
    return indexing.take(call.x, call.inputs[1][..., 0], 0)


def _scatter(call: Call) -> Value:
    if call.get("reduction", "none") != "none":
        raise UnsupportedError("with a reduction")
    return indexing.scatter(call.x, call.inputs[1], call.get("axis", 0), call.inputs[2])


RULES: dict[str, Rule] = {
    "ArgMax": _arg_extreme(largest=True),
    "ArgMin": _arg_extreme(largest=False),
    "Hardmax": _hardmax,
    "OneHot": _one_hot,
    "ThresholdedRelu": lambda c: jumps.where(jumps.greater(c.x, c.get("alpha", 1.0)), c.x, 0.0),
}

_ANY: tuple[int, ...] = (0, 1)
# Operators whose own rule takes constants only at these inputs, and the rule for a variable there.
_OF_A_VARIABLE: dict[str, tuple[tuple[int, ...], Rule]] = {
    "Less": (_ANY, _paired(lambda a, b: compare(a, b, greater=False, strict=True))),
    "LessOrEqual": (_ANY, _paired(lambda a, b: compare(a, b, greater=False, strict=False))),
    "Greater": (_ANY, _paired(lambda a, b: compare(a, b, greater=True, strict=True))),
    "GreaterOrEqual": (_ANY, _paired(lambda a, b: compare(a, b, greater=True, strict=False))),
    "Equal": (_ANY, _paired(jumps.equal)),
    "Not": (_ANY, lambda c: jumps.where(c.x, 0.0, 1.0)),
    "And": (_ANY, _paired(jumps.both)),
    "Or": (_ANY, _paired(jumps.either)),
    "Xor": (_ANY, _paired(jumps.unequal)),
    "Floor": (_ANY, lambda c: jumps.floor(c.x)),
    "Ceil": (_ANY, lambda c: jumps.ceil(c.x)),
    "Round": (_ANY, lambda c: jumps.rounded(c.x)),
    "Sign": (_ANY, lambda c: jumps.sign(c.x)),
    "Mod": (_ANY, lambda c: (jumps.fmod if c.get("fmod") else jumps.mod)(*c.inputs)),
    "Cast": ((0,), lambda c: _cast(c.x, cast_type(c.get("to")))),
    "CastLike": ((0,), lambda c: _cast(c.x, type_of(c.inputs[1]))),
    "Where": ((0,), lambda c: jumps.where(*c.inputs)),
    "Gather": ((1,), lambda c: indexing.take(c.x, c.inputs[1], c.get("axis", 0))),
    "GatherElements": ((1,), lambda c: indexing.take_along(c.x, c.inputs[1], c.get("axis", 0))),
    "GatherND": ((1,), _gather_nd),
    "ScatterElements": ((1,), _scatter),
    "ai.onnx.ml.ArrayFeatureExtractor": (
        (1,),
        lambda c: move(np.atleast_2d, indexing.take(c.x, reshape(c.inputs[1], [-1]), -1)),
    ),
}


def rule_for(name: str, call: Call) -> Rule | None:
    """The rule that takes the place of the operator's own, if this use of it jumps."""
    if name == "Div" and type_of(call.x).kind in "iu":
        return _paired(jumps.truncated)
    places, rule = _OF_A_VARIABLE.get(name, ((), None))
    return rule if any(isinstance(value, Tensor) for k, value in enumerate(call.inputs) if k in places) else None
