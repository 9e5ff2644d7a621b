"""Run an ONNX graph on symbolic tensors. Whatever does not depend on the input folds to a float64 constant."""

from __future__ import annotations

import enum
from collections import ChainMap, defaultdict
from collections.abc import MutableMapping
from typing import Any

import numpy as np
import onnx

from ..builder import Tensor, check_size
from ..errors import InputError, NnsbfError
from ..layers import Value
from ..limits import MAX_GRAPH_WEIGHTS
from ..samples import ShapeError, UnsupportedError, unsupported_operators
from ..selection import Comparison
from . import arithmetic, constants, spatial, structure
from .call import Call
from .reading import to_array

RULES = {**arithmetic.RULES, **constants.RULES, **spatial.RULES, **structure.RULES}
Scope = MutableMapping[str, Value]


class _Unknown(enum.Enum):
    """Stands for what follows an unsupported node, so that the walk goes on and finds the others."""

    VARIABLE = enum.auto()
    CONSTANT = enum.auto()


def operator_name(node: onnx.NodeProto) -> str:
    return str(node.op_type) if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"


def initializers(graph: onnx.GraphProto) -> dict[str, Value]:
    sparse = {tensor.values.name: to_array(tensor) for tensor in graph.sparse_initializer}
    return {tensor.name: to_array(tensor) for tensor in graph.initializer} | sparse


def interpret(graph: onnx.GraphProto, opset: int, given: dict[str, Value]) -> list[tuple[str, Value]]:
    """The graph's outputs with their names, from its inputs and initializers. A sequence gives one for each entry."""
    walk = _Walk(opset)
    with np.errstate(all="ignore"):
        results = walk.graph(graph, dict(given))
    if walk.unsupported:
        raise unsupported_operators(walk.unsupported)
    values: list[tuple[str, Value]] = []
    for output, result in zip(graph.output, results, strict=True):
        if isinstance(result, list):
            values += [(f"{output.name}[{place}]", entry) for place, entry in enumerate(result)]
        else:
            values.append((str(output.name), result))
    numeric = [isinstance(x, Tensor) or (isinstance(x, np.ndarray) and x.dtype.kind in "fiub") for _, x in values]
    if not values or not all(numeric):
        raise InputError("the model has an output that is not numeric: choose another with `output`")
    return values


class _Walk:
    def __init__(self, opset: int) -> None:
        self.opset = opset
        self.unsupported: dict[str, list[str]] = defaultdict(list)
        self.stored = 0

    def graph(self, graph: onnx.GraphProto, scope: Scope) -> list[Value]:
        for node in graph.node:
            scope.update(zip(node.output, self._node(node, scope), strict=False))
        return [_look_up(scope, output.name) for output in graph.output]

    def _node(self, node: onnx.NodeProto, scope: Scope) -> list[Value]:
        name, label = operator_name(node), str(node.name or node.output[0])
        inputs = [_look_up(scope, source) if source else None for source in node.input]
        variable = any(isinstance(value, Tensor | Comparison) or value is _Unknown.VARIABLE for value in inputs)
        unknown = _Unknown.VARIABLE if variable and name not in ("Shape", "Size") else _Unknown.CONSTANT
        try:
            if name not in RULES and name != "If":
                raise UnsupportedError
            if variable and name in (*constants.CONSTANT_ONLY, "If"):
                raise UnsupportedError("of a variable")
            if any(isinstance(value, Comparison) for value in (inputs[1:] if name == "Where" else inputs)):
                raise UnsupportedError("of a comparison")
            if not any(isinstance(value, _Unknown) for value in inputs):
                return self._apply(node, inputs, scope)
        except UnsupportedError as error:
            self.unsupported[f"{name} {error}".strip()].append(label)
        except NnsbfError:
            raise
        except (ValueError, LookupError, TypeError, ArithmeticError, AttributeError) as error:
            raise ShapeError(
                f"the {name} node {label!r} does not fit its inputs ({str(error).strip()}): "
                "check the number of inputs, or export the model again"
            ) from None
        return [unknown] * len(node.output)

    def _apply(self, node: onnx.NodeProto, inputs: list[Value], scope: Scope) -> list[Value]:
        attributes = {attribute.name: _attribute(attribute) for attribute in node.attribute}
        if node.op_type == "If":
            branch = attributes["then_branch" if inputs[0].item() else "else_branch"]
            return self.graph(branch, ChainMap(initializers(branch), scope))
        wanted = max(index + 1 for index, name in enumerate(node.output) if name)
        result = RULES[operator_name(node)](Call(inputs, attributes, self.opset, wanted))
        results = [
            value if isinstance(value, Tensor | Comparison | list) else np.asarray(value)
            for value in (result if isinstance(result, tuple) else (result,))
        ]
        arrays = [value.slots if isinstance(value, Tensor) else value for value in results]
        self.stored += sum(array.size for array in arrays if isinstance(array, np.ndarray))
        check_size([self.stored], MAX_GRAPH_WEIGHTS)
        return results + [_MISSING] * (len(node.output) - len(results))


_MISSING = object()  # a side output that no rule gives, such as MaxPool's indices


def _look_up(scope: Scope, name: str) -> Value:
    if name not in scope:
        raise InputError(f"the model reads {name!r}, which nothing computes: export it again")
    if scope[name] is _MISSING:
        raise InputError(f"the model uses {name!r}, a side output that is not supported: export it without that")
    return scope[name]


def _attribute(attribute: onnx.AttributeProto) -> Any:
    value = onnx.helper.get_attribute_value(attribute)
    if isinstance(value, onnx.TensorProto | onnx.SparseTensorProto):
        return to_array(value)
    return value.decode() if isinstance(value, bytes) else value
