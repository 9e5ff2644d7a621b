"""Rules for quantised models. A quantised value is the whole number that it holds, and its rounding is a jump."""

from __future__ import annotations

import numpy as np
import onnx

from nnsbf.models.graph import jumps, layers
from nnsbf.models.graph.builder import Tensor, maximum, minimum
from nnsbf.models.graph.layers import Value
from nnsbf.models.networks.samples import UnsupportedError

from .call import Call, Rule
from .reading import all_nodes, rounded, to_array
from .switching import Whole, type_of

_LEVELS = {f"int{bits}": (-(2.0 ** (bits - 1)), 2.0 ** (bits - 1) - 1) for bits in (2, 4, 8, 16, 32)}
_LEVELS |= {f"uint{bits}": (0.0, 2.0**bits - 1) for bits in (2, 4, 8, 16)}
_BYTE = np.dtype(np.uint8)
_SAFE_WEIGHT = 64  # two products of a byte and such a weight fit in 16 bits
_RIGHT_FACTOR = {"MatMulInteger": 1, "QLinearMatMul": 3}  # its place among the inputs
UNSATURATED = (
    "its products of integers are exact, which in onnxruntime they are not on x86 processors without VNNI (quantise "
    "with reduce_range=True)"
)


def may_saturate(model: onnx.ModelProto) -> bool:
    """Whether it multiplies by signed bytes so large that onnxruntime's sums of two products can overflow."""
    nodes = [node for node in all_nodes(model.graph.node) if node.op_type in _RIGHT_FACTOR]
    factors = {node.input[_RIGHT_FACTOR[node.op_type]] for node in nodes}
    signed = (t for t in model.graph.initializer if t.name in factors and t.data_type == onnx.TensorProto.INT8)
    return any(np.abs(to_array(tensor).astype(int)).max(initial=0) > _SAFE_WEIGHT for tensor in signed)


def _levels(kind: np.dtype) -> tuple[float, float]:
    if kind.name not in _LEVELS:
        raise UnsupportedError(f"of the type {kind.name}")
    return _LEVELS[kind.name]


def _real(whole: Value) -> Value:
    _levels(type_of(whole))
    return whole if isinstance(whole, Tensor) else whole.astype(np.float64)


def _typed(value: Value, kind: np.dtype) -> Value:
    return Whole(value.builder, value.slots, kind) if isinstance(value, Tensor) else np.asarray(value).astype(kind)


def _quantised(ratio: Value, zero: Value, kind: np.dtype) -> Value:
    """The limits are whole, so clipping may come first. The jump then has the narrower argument."""
    low, high = _levels(kind)
    return _typed(jumps.rounded(layers.clip(ratio, low - zero, high - zero)) + zero, kind)


def _scale_and_zero(call: Call) -> tuple[Value, Value]:
    """Shaped to broadcast with the data: they hold for all of it, for each place on an axis, or for each block."""
    axis, block, shape = call.get("axis", 1), call.get("block_size", 0), call.x.shape

    def spread(value: Value) -> Value:
        if block:
            return layers.move(lambda a: np.take(a, np.arange(shape[axis]) // block, axis), value)
        if value.shape in ((), (1,)):
            return layers.reshape(value, ())
        return layers.reshape(value, (-1, *[1] * (len(shape) - 1 - axis % len(shape))))

    zero = call.option(2)
    return spread(call.inputs[1]), np.zeros(()) if zero is None else spread(_real(zero))


def _quantise(call: Call) -> Value:
    scale, zero = _scale_and_zero(call)
    stated = onnx.helper.tensor_dtype_to_np_dtype(call.get("output_dtype") or onnx.TensorProto.UINT8)
    ratio = call.x / scale
    if not isinstance(ratio, Tensor):  # a weight takes the level that the runtime's own division gives it
        ratio = rounded(ratio, call.get("precision") or call.precision)
    return _quantised(ratio, zero, stated if call.option(2) is None else type_of(call.inputs[2]))


def _dequantise(call: Call) -> Value:
    scale, zero = _scale_and_zero(call)
    return (_real(call.x) - zero) * scale


def _quantise_dynamically(call: Call) -> tuple[Value, Value, Value]:
    """The levels span the entries and 0. If all are 0, any scale serves."""
    low, high = minimum(layers.fold(minimum, call.x), 0.0), maximum(layers.fold(maximum, call.x), 0.0)
    scale = maximum((high - low) / _levels(_BYTE)[1], np.finfo(np.float32).tiny)
    zero = _quantised(-low / scale, np.zeros(()), _BYTE)
    return _quantised(call.x / scale, _real(zero), _BYTE), scale, zero


def _per_row(value: Value) -> Value:
    """For a product's left factor, a vector has an entry for each row."""
    return value[:, None] if len(value.shape) == 1 and value.shape != (1,) else value


def _product(a: Value, a_zero: Value | None, b: Value, b_zero: Value | None) -> Value:
    left = _real(a) if a_zero is None else _real(a) - _per_row(_real(a_zero))
    return layers.matmul(left, _real(b) if b_zero is None else _real(b) - _real(b_zero))


def _linear_product(call: Call) -> Value:
    a, a_scale, a_zero, b, b_scale, b_zero, scale, zero = call.inputs
    ratio = _product(a, a_zero, b, b_zero) * (_per_row(a_scale) * b_scale / scale)
    return _quantised(ratio, _real(zero), type_of(zero))


RULES: dict[str, Rule] = {
    "QuantizeLinear": _quantise,
    "DequantizeLinear": _dequantise,
    "DynamicQuantizeLinear": _quantise_dynamically,
    "MatMulInteger": lambda c: _typed(_product(c.x, c.option(2), c.inputs[1], c.option(3)), np.dtype(np.int32)),
    "QLinearMatMul": _linear_product,
}
"""Each marks its results with their types."""
