"""Run an ONNX model with code that is not ours: onnxruntime where it can, or else `onnx.reference`."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx

from nnsbf.models.arrays import Floats
from nnsbf.models.networks.samples import CannotRunError, Runtime, Shape

from .quantising import may_saturate
from .reading import FLOAT_ROUNDOFF, all_nodes, standard_opset, tensors

_CORRECT_FROM = 14  # the first opset in which `onnx.reference` reads every normalisation as the standard does
_IR_VERSIONS = (4, 10)  # from 4, weights need not be listed as inputs; onnxruntime refuses versions newer than itself
_FATAL_ONLY = 4  # onnxruntime's log level: its errors reach us as exceptions
_HALVES = {onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16}  # on a processor, runtimes often widen them
# Even in a float64 model, runtimes hold these operators' constants, statistics or results in float32.
_THROUGH_FLOAT32 = {
    *("Erf", "Gelu", "HardSwish", "Scaler", "LinearRegressor"),
    *("LayerNormalization", "RMSNormalization", "GroupNormalization"),
}


def runtime_of(model: onnx.ModelProto, shapes: Sequence[Shape]) -> Runtime:
    """onnxruntime if it is installed and runs the model on inputs of these shapes, alike on every processor."""
    evaluate = _Evaluator(model, _session)
    with contextlib.suppress(CannotRunError):
        evaluate([np.ones(shape) for shape in shapes])
        if not may_saturate(model):
            return Runtime("onnxruntime", evaluate, _roundoff(model), _half_roundoff(model))
    return Runtime("onnx.reference", _Evaluator(model, _reference), _roundoff(model), _half_roundoff(model))


class _Evaluator:
    def __init__(self, model: onnx.ModelProto, start: Callable[[onnx.ModelProto], Any]) -> None:
        self._model, self._start = model, start

    @functools.cached_property
    def _runner(self) -> Any:
        return self._start(self._model)

    def __call__(self, arguments: list[Floats]) -> list[Any]:
        with np.errstate(all="ignore"):
            feed = {
                value.name: argument.astype(onnx.helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type))
                for value, argument in zip(self._model.graph.input, arguments, strict=True)
            }
            try:
                results = self._runner.run(None, feed)
            except Exception as error:  # neither runtime has one type for its errors
                raise CannotRunError(str(error).partition("\n")[0][:200]) from error
        return [value for result in results for value in (result if isinstance(result, list) else [result])]


def _session(model: onnx.ModelProto) -> Any:
    """Without optimisations, which would run another graph than the file's."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level = _FATAL_ONLY
    # In the encoding, the last of a repeated scalar field counts, which spares a copy of the model.
    version = onnx.ModelProto(ir_version=min(max(model.ir_version, _IR_VERSIONS[0]), _IR_VERSIONS[1]))
    data = model.SerializeToString() + version.SerializeToString()
    return onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"], enable_fallback=False)


def _reference(model: onnx.ModelProto) -> Any:
    """On a form of the model to which the evaluator gives the right meaning, so that it refuses no good file."""
    from onnx import version_converter
    from onnx.reference import ReferenceEvaluator

    opset, nodes = standard_opset(model), list(all_nodes(model.graph.node))
    for node in nodes:
        if fault := _misreading(node, opset):
            raise CannotRunError(f"{fault}; with onnxruntime installed, it may be compared")
    # In older opsets it normalises by the statistics of the batch, and takes a softmax over one axis only.
    if opset < _CORRECT_FROM and any(node.op_type in ("BatchNormalization", "Softmax", "LogSoftmax") for node in nodes):
        model = version_converter.convert_version(model, _CORRECT_FROM)
    return ReferenceEvaluator(model)


def _misreading(node: onnx.NodeProto, opset: int) -> str:
    """How `onnx.reference` may depart from the standard at this node. Empty if it is not known to."""
    given = {attribute.name: onnx.helper.get_attribute_value(attribute) for attribute in node.attribute}
    if opset < 7 and (node.op_type == "PRelu" or (given.get("broadcast") and "axis" in given)):
        return "it does not broadcast as opset 6 does"
    if node.op_type.endswith("Pool") and given.get("ceil_mode"):
        return "it misplaces the last window of a pool with ceil_mode"
    if node.op_type.endswith("Pool") and (any(given.get("pads", ())) or b"SAME" in given.get("auto_pad", b"")):
        return "it misplaces the windows of some padded pools"
    if node.op_type == "Hardmax" and opset < 13:
        return "it does not flatten for Hardmax as opsets before 13 do"
    if node.op_type in ("RNN", "GRU", "LSTM") and given.get("direction", b"forward") != b"forward":
        return "it may run a recurrent layer forwards only"
    if node.op_type == "RNN" and {*given.get("activations", ())} - {b"Tanh"}:
        return "it has no other activation for RNN than Tanh"
    if node.op_type == "OneHot":
        return "it misreads OneHot's fractional indices and those out of range"
    return ""


def _half_roundoff(model: onnx.ModelProto) -> float:
    """Of the coarsest type below float32 that values are computed in, or 0. Weights alone may be stored in one."""
    nodes = list(all_nodes(model.graph.node))
    kinds = {value.type.tensor_type.elem_type for value in model.graph.input}
    kinds |= {a.i for node in nodes if node.op_type == "Cast" for a in node.attribute if a.name == "to"}
    if any(node.op_type in ("CastLike", "DequantizeLinear") for node in nodes):  # they take a weight's type
        kinds |= {tensor.data_type for tensor in tensors(model)}
    return max((FLOAT_ROUNDOFF[kind] for kind in kinds & _HALVES), default=0.0)


def _roundoff(model: onnx.ModelProto) -> float:
    """Of the coarsest kind of float among the inputs that are read, the weights and the operators."""
    nodes = list(all_nodes(model.graph.node))
    read = {name for node in nodes for name in node.input} | {value.name for value in model.graph.output}
    kinds = {value.type.tensor_type.elem_type for value in model.graph.input if value.name in read}
    kinds |= {tensor.data_type for tensor in tensors(model)}
    kinds |= {a.i for node in nodes if node.op_type == "Cast" for a in node.attribute if a.name == "to"}
    if any(node.op_type in _THROUGH_FLOAT32 for node in nodes):
        kinds.add(onnx.TensorProto.FLOAT)
    return max(FLOAT_ROUNDOFF.get(kind, 0.0) for kind in (onnx.TensorProto.DOUBLE, *kinds))
