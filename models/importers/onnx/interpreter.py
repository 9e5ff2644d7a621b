"""Run an ONNX graph on symbolic tensors. Whatever does not depend on the input folds to a constant."""

from __future__ import annotations

import enum
from collections import ChainMap, defaultdict
from collections.abc import MutableMapping
from typing import Any

import numpy as np
import onnx

from nnsbf.models.errors import InputError, NnsbfError
from nnsbf.models.graph.builder import Tensor, check_size
from nnsbf.models.graph.layers import Value
from nnsbf.models.limits import MAX_GRAPH_WEIGHTS
from nnsbf.models.networks.samples import ShapeError, UnsupportedError

from ..selection import Comparison
from . import arithmetic, constants, quantising, recurrent, spatial, structure, switching
from .call import Call
from .folding import COMPUTING, Readings, fold, keeping_integers, results_of
from .reading import FLOAT_ROUNDOFF, tensors, to_array
from .refusals import refusal
from .standard import check_node

RULES = {**arithmetic.RULES, **constants.RULES, **spatial.RULES, **structure.RULES, **switching.RULES}
RULES |= quantising.RULES | recurrent.RULES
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


def interpret(graph: onnx.GraphProto, opsets: dict[str, int], given: dict[str, Value]) -> list[tuple[str, Value]]:
    """The graph's outputs with their names, from its inputs and initializers. A sequence gives one for each entry."""
    walk = _Walk(opsets)
    with np.errstate(all="ignore"):
        results = walk.graph(graph, dict(given))
    if walk.unsupported:
        raise refusal(walk.unsupported)
    values: list[tuple[str, Value]] = []
    for output, result in zip(graph.output, map(switching.as_variable, results), strict=True):
        if isinstance(result, list):
            values += [(f"{output.name}[{place}]", entry) for place, entry in enumerate(result)]
        else:
            values.append((str(output.name), result))
    numeric = [isinstance(x, Tensor) or (isinstance(x, np.ndarray) and x.dtype.kind in "fiub") for _, x in values]
    if not values or not all(numeric):
        raise InputError("the model has an output that is not numeric: choose another with `output`")
    return values


class _Walk:
    def __init__(self, opsets: dict[str, int]) -> None:
        self.opsets = opsets
        self.types: dict[str, int] = {}  # as ONNX numbers them; only those of floats are followed
        self.readings: dict[str, Readings | None] = {}
        self.rng = np.random.default_rng(0)
        self.unsupported: dict[str, list[str]] = defaultdict(list)
        self.stored = 0

    def graph(self, graph: onnx.GraphProto, scope: Scope) -> list[Value]:
        declared = {value.name: value.type.tensor_type.elem_type for value in graph.input}
        stored = [*graph.initializer, *(tensor.values for tensor in graph.sparse_initializer)]
        self.types |= declared | {tensor.name: tensor.data_type for tensor in stored}
        self.readings |= dict.fromkeys(tensor.name for tensor in stored)
        for node in graph.node:
            scope.update(zip(node.output, self._node(node, scope), strict=False))
        return [_look_up(scope, output.name) for output in graph.output]

    def _node(self, node: onnx.NodeProto, scope: Scope) -> list[Value]:
        name, label = operator_name(node), str(node.name or next(filter(None, node.output), ""))
        inputs = [_look_up(scope, source) if source else None for source in node.input]
        variable = any(isinstance(value, Tensor | Comparison) or value is _Unknown.VARIABLE for value in inputs)
        unknown = _Unknown.VARIABLE if variable and name not in ("Shape", "Size") else _Unknown.CONSTANT
        try:
            if name not in RULES and name != "If":
                raise UnsupportedError
            check_node(node, self.opsets)
            if variable and name in (*constants.CONSTANT_ONLY, "If"):
                raise UnsupportedError("of a variable")
            inputs = [x if name == "Where" and not k else switching.as_variable(x) for k, x in enumerate(inputs)]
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
        attributes = {a.name: _attribute(a) for a in node.attribute if not a.name.startswith("__")}
        if node.op_type == "If":
            branch = attributes["then_branch" if inputs[0].item() else "else_branch"]
            results = self.graph(branch, ChainMap(initializers(branch), scope))
            for outer, inner in zip(node.output, branch.output, strict=True):
                self.types[outer], self.readings[outer] = self.types.get(inner.name, 0), self.readings.get(inner.name)
            return results
        wanted = max(index + 1 for index, name in enumerate(node.output) if name)
        call = Call(inputs, attributes, self.opsets.get("", 1), wanted, self._precision(node))
        self.types |= dict.fromkeys(node.output, call.precision)
        results = self._results(node, call)
        arrays = [value.slots if isinstance(value, Tensor) else value for value in results]
        self.stored += sum(array.size for array in arrays if isinstance(array, np.ndarray))
        check_size([self.stored], MAX_GRAPH_WEIGHTS)
        return results + [_MISSING] * (len(node.output) - len(results))

    def _results(self, node: onnx.NodeProto, call: Call) -> list[Value]:
        name = operator_name(node)
        given = [self.readings.get(source) if source else None for source in node.input]
        self.readings |= dict.fromkeys(node.output)
        data = call.inputs[:1] if name == "CastLike" else call.inputs
        entries = [entry for value in data for entry in (value if isinstance(value, list) else [value])]
        # A sequence keeps its constants apart from its variables, so their readings must go with it.
        keeps_apart = name in ("SequenceConstruct", "SequenceInsert", "SequenceAt", "Identity")
        if any(isinstance(entry, Tensor | Comparison) for entry in entries) and not keeps_apart:
            results = results_of(switching.rule_for(name, call) or RULES[name], call)
            return results if name in quantising.RULES else switching.typed(name, call, results, name in COMPUTING)
        folded = fold(name, keeping_integers(name, RULES[name]), call, given, self.rng)
        for output, (value, readings) in zip(node.output, folded, strict=False):
            self.readings[output] = readings
            self.stored += len(set(map(id, readings or []))) * getattr(value, "size", 0)
        return [value for value, _ in folded]

    def _precision(self, node: onnx.NodeProto) -> int:
        """The type of the node's results, if they are floats."""
        if node.op_type in ("Constant", "ConstantOfShape", "Scaler", "LinearRegressor"):
            kinds = [*(tensor.data_type for tensor in tensors(node)), onnx.TensorProto.FLOAT]
        else:
            sources = node.input[1:] if node.op_type in ("CastLike", "Where", "SequenceInsert") else node.input
            kinds = [attribute.i for attribute in node.attribute if attribute.name in ("to", "dtype")]
            kinds += [self.types.get(source, 0) for source in sources]
        return next((kind for kind in kinds if kind in FLOAT_ROUNDOFF), onnx.TensorProto.DOUBLE)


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
