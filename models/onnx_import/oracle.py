"""Check a lowered ONNX model against `onnx.reference`."""

from __future__ import annotations

import logging
from typing import Any

import onnx
from onnx.reference import ReferenceEvaluator

from ..agreement import confirm
from ..arrays import Floats
from ..samples import Lowered
from .reading import FLOAT_ROUNDOFF, all_nodes, tensors

_CORRECT_FROM = 14


class _CannotRunError(Exception):
    pass


def _corrected(model: onnx.ModelProto) -> onnx.ModelProto:
    """The model in a form to which the evaluator gives the right meaning, so that it refuses no good file."""
    opset = next((o.version for o in model.opset_import if o.domain in ("", "ai.onnx")), _CORRECT_FROM)
    nodes = list(all_nodes(model.graph.node))
    for node in nodes:
        given = {attribute.name: attribute.i for attribute in node.attribute}
        if opset < 7 and (node.op_type == "PRelu" or (given.get("broadcast") and "axis" in given)):
            raise _CannotRunError("it does not broadcast as opset 6 does")
        if node.op_type.endswith("Pool") and given.get("ceil_mode"):
            raise _CannotRunError("it misplaces the last window of a pool with ceil_mode")
    # In older opsets it normalises by the statistics of the batch, and takes a softmax over one axis only.
    if opset < _CORRECT_FROM and any(node.op_type in ("BatchNormalization", "Softmax", "LogSoftmax") for node in nodes):
        from onnx import version_converter

        return version_converter.convert_version(model, _CORRECT_FROM)
    return model


def compare_with_reference(model: onnx.ModelProto, inputs: list[onnx.ValueInfoProto], lowered: Lowered) -> None:
    """Refuse a mismatch. Where the evaluator cannot run the file, say so and go on."""
    kinds = {value.name: value.type.tensor_type.elem_type for value in inputs}
    evaluators: list[ReferenceEvaluator] = []

    def evaluate(arguments: list[Floats]) -> list[Any]:
        feed = {
            name: argument.astype(onnx.helper.tensor_dtype_to_np_dtype(kind))
            for (name, kind), argument in zip(kinds.items(), arguments, strict=True)
        }
        try:
            if not evaluators:
                evaluators.append(ReferenceEvaluator(_corrected(model)))
            results: Any = evaluators[0].run(None, feed)
        except Exception as error:  # the evaluator has no error type of its own
            raise _CannotRunError(str(error).partition("\n")[0][:200]) from error
        return [value for result in results for value in (result if isinstance(result, list) else [result])]

    casts = [a.i for node in all_nodes(model.graph.node) if node.op_type == "Cast" for a in node.attribute]
    used = {onnx.TensorProto.FLOAT, *kinds.values(), *casts, *(tensor.data_type for tensor in tensors(model))}
    try:
        confirm(lowered, evaluate, max(FLOAT_ROUNDOFF.get(kind, 0.0) for kind in used), "onnx.reference")
    except _CannotRunError as error:
        logging.getLogger("nnsbf").info(f"onnx.reference cannot run this model, so it was not compared: {error}")
