"""An ONNX model: its signature, the part that reaches the chosen outputs, and its graph."""

from __future__ import annotations

import collections
import dataclasses
import graphlib
import logging
import math
from pathlib import Path
from typing import Any

import onnx

from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Tensor, check_size
from nnsbf.models.graph.layers import Value
from nnsbf.models.networks.agreement import confirm
from nnsbf.models.networks.samples import CannotRunError, Lowered, lower_sample, unknown_output

from ..hidden_state import with_hidden_state
from ..leftovers import names_in, unused_normaliser
from . import quantising, recurrent
from .interpreter import initializers, interpret, operator_name
from .oracle import runtime_of
from .reading import FLOAT_ROUNDOFF, all_nodes, read_model, standard_opset, subgraphs, tensors
from .standard import known_opsets

_EXPORTERS_OWN = "pkg."  # torch's record of the program that it exported


class OnnxModel:
    def __init__(self, path: Path) -> None:
        self.proto = read_model(path)
        self.opset = standard_opset(self.proto)
        graph = self.proto.graph
        stored = {tensor.name for tensor in graph.initializer} | {t.values.name for t in graph.sparse_initializer}
        self.inputs = [value for value in graph.input if value.name not in stored]

    def describe(self) -> dict[str, Any]:
        graph = self.proto.graph
        operators = collections.Counter(operator_name(node) for node in all_nodes(graph.node))
        return {
            "format": "ONNX",
            "producer": f"{self.proto.producer_name} {self.proto.producer_version}".strip(),
            "opset": self.opset,
            "inputs": [{"name": str(value.name), "shape": _shape(value)} for value in self.inputs],
            "outputs": [{"name": str(value.name), "shape": _shape(value)} for value in graph.output],
            "operators": dict(operators.most_common()),
            "parameters": sum(math.prod(t.dims) for t in tensors(self.proto) if t.data_type in FLOAT_ROUNDOFF),
        }

    def lower(self, output: str | None, inputs: int | None) -> Lowered:
        opsets = known_opsets(self.proto)
        model = self._needed(output)
        opsets = known_opsets(model) | opsets  # a local function may bring another domain
        weights = initializers(model.graph)
        names = [value.name for value in self.inputs]
        output_names: list[str] = []

        def forward(arguments: list[Tensor]) -> list[Value]:
            results = interpret(model.graph, opsets, weights | dict(zip(names, arguments, strict=True)))
            output_names[:] = [name for name, _ in results]
            return [value for _, value in results]

        lengths = [length for weight in weights.values() for length in weight.shape]
        lowered = lower_sample(forward, [_declared(value) for value in self.inputs], inputs, lengths)
        runtime = runtime_of(model, lowered.shapes)
        try:
            confirm(lowered, runtime.evaluate, runtime.roundoff, runtime.name)
        except CannotRunError as error:
            logging.getLogger("nnsbf").info(f"{runtime.name} cannot run this model, so it was not compared: {error}")
        lowered = dataclasses.replace(
            lowered,
            runtime=runtime,
            input_names=tuple(map(str, names)),
            output_names=tuple(output_names),
            assumptions=unused_normaliser(self._unread()) + (quantising.UNSATURATED,) * quantising.may_saturate(model),
        )
        has_layers = any(node.op_type in recurrent.RULES for node in all_nodes(model.graph.node))
        return with_hidden_state(lowered, _beside_variables(model.graph), has_layers)

    def _unread(self) -> list[str]:
        """The names of the weights that no node reads, and those in the metadata and the description."""
        graph = self.proto.graph
        read = {name for node in all_nodes(graph.node) for name in node.input} | {value.name for value in graph.output}
        unread = [str(tensor.name) for tensor in graph.initializer if tensor.name not in read]
        entries = (*self.proto.metadata_props, *graph.metadata_props)
        texts = {str(own.key): str(own.value) for own in entries if not str(own.key).startswith(_EXPORTERS_OWN)}
        return [*unread, *texts, *names_in(texts | {"doc_string": str(self.proto.doc_string)})]

    def _needed(self, output: str | None) -> onnx.ModelProto:
        """The model with its functions inlined, and only what reaches the chosen outputs, in order."""
        model = _inlined(self.proto)
        graph = model.graph
        chosen = [value for value in graph.output if output in (None, value.name)]
        if not chosen:
            raise unknown_output(output, [value.name for value in graph.output])
        nodes, names = _ancestors(graph, [value.name for value in chosen])
        needed = onnx.GraphProto(
            name="needed",
            node=nodes,
            input=self.inputs,
            output=chosen,
            initializer=[tensor for tensor in graph.initializer if tensor.name in names],
            sparse_initializer=[tensor for tensor in graph.sparse_initializer if tensor.values.name in names],
        )
        return onnx.ModelProto(ir_version=model.ir_version, opset_import=model.opset_import, graph=needed)


def _inlined(model: onnx.ModelProto) -> onnx.ModelProto:
    if not model.functions:
        return model
    from onnx import inliner

    bodies = {(function.domain, function.name): function.node for function in model.functions}
    calls = {key: [(node.domain, node.op_type) for node in all_nodes(body)] for key, body in bodies.items()}
    try:
        sizes: dict[tuple[str, str], int] = {}
        for key in graphlib.TopologicalSorter(calls).static_order():
            sizes[key] = 1 + sum(sizes[callee] for callee in calls.get(key, []))
        check_size([sum(sizes.get((node.domain, node.op_type), 1) for node in all_nodes(model.graph.node))])
        return inliner.inline_local_functions(model, convert_version=True)
    except (graphlib.CycleError, RuntimeError, onnx.checker.ValidationError) as error:
        raise InputError(f"the model's local functions cannot be expanded ({error}): export it without them") from None


def _ancestors(graph: onnx.GraphProto, outputs: list[str]) -> tuple[list[onnx.NodeProto], set[str]]:
    """The nodes that the outputs depend on, sorted, and the names that they read."""
    maker = {name: index for index, node in enumerate(graph.node) for name in node.output if name}
    names, before = set(outputs), {}
    pending = [maker[name] for name in outputs if name in maker]
    while pending:
        index = pending.pop()
        if index not in before:
            inside = list(all_nodes([graph.node[index]]))
            reads = {name for node in inside for name in node.input}
            reads |= {value.name for node in inside for branch in subgraphs(node) for value in branch.output}
            names |= reads
            before[index] = sorted(maker[name] for name in reads if name in maker)
            pending += before[index]
    order = sorted(before)
    if any(source >= index for index in order for source in before[index]):
        try:
            order = list(graphlib.TopologicalSorter(before).static_order())
        except graphlib.CycleError:
            raise InputError("the model's nodes form a cycle: export it again") from None
    return [graph.node[index] for index in order], names


def _beside_variables(graph: onnx.GraphProto) -> set[str]:
    """The names that a node of a sorted graph reads together with a value that depends on the inputs' values."""
    variable, found = {value.name for value in graph.input}, set[str]()
    origins: dict[str, str] = {}
    for node in graph.node:
        if node.op_type not in ("Shape", "Size") and not variable.isdisjoint(node.input):
            variable.update(node.output)
            found.update(origins.get(name, name) for name in node.input)
        elif node.op_type in ("Identity", "Transpose", "Cast"):
            origins[node.output[0]] = origins.get(node.input[0], node.input[0])
    return found


def _shape(value: onnx.ValueInfoProto) -> list[int | str] | None:
    """An open length is its name, or "?". None where even the rank is open."""
    if not value.type.tensor_type.HasField("shape"):
        return None
    return [d.dim_value if d.dim_value > 0 else str(d.dim_param) or "?" for d in value.type.tensor_type.shape.dim]


def _declared(value: onnx.ValueInfoProto) -> tuple[int | None, ...]:
    if value.type.tensor_type.elem_type not in FLOAT_ROUNDOFF:
        raise InputError(f"the input {value.name!r} is not a tensor of floats: export the model with real inputs only")
    shape = _shape(value)
    return (None, None) if shape is None else tuple(n if isinstance(n, int) else None for n in shape)
