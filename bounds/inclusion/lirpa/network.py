"""The graph as a float64 torch module, in the operators that auto_LiRPA bounds soundly."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import torch
from auto_LiRPA import BoundedModule, BoundedTensor, PerturbationLpNorm
from auto_LiRPA.operators import BoundActivation

from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.graph.builder import Builder, Tensor, apply
from nnsbf.models.graph.graph import Affine, Graph, Product, Unary

from .margins import SMOOTH, WIDTH, Margins, library_rule


class Propagator:
    def __init__(self, graph: Graph) -> None:
        self.inputs, self.graph = graph.inputs, _prepared(graph)
        example = torch.zeros(2, self.graph.inputs)
        operators = {"nnsbf::Relaxed": _BoundRelaxed}
        # Plain CROWN can be wider than an interval, and so leave the domain of a quotient or a logarithm.
        relaxed = any(isinstance(node, Unary) and not library_rule(node) for node in self.graph.nodes)
        options = {"compare_crown_with_ibp": relaxed}
        self.module = BoundedModule(_Network(self.graph).eval(), example, options, "cpu", custom_ops=operators)

    def bound(self, regions: Floats) -> tuple[Floats, Floats]:
        spare = np.broadcast_to([[-WIDTH], [WIDTH]], (len(regions), 2, self.graph.inputs - self.inputs))
        regions = np.concatenate([regions, spare], axis=-1)
        margins = Margins(self.graph, regions)
        for node in self.module.nodes():
            if isinstance(node, _BoundRelaxed):
                node.start(margins)
        low, high = torch.tensor(regions[:, 0]), torch.tensor(regions[:, 1])
        cells = BoundedTensor((low + high) / 2, PerturbationLpNorm(norm=np.inf, x_L=low, x_U=high))
        source, target = self.module.input_name[0], self.module.output_name[0]
        found = self.module.compute_bounds(x=(cells,), method="CROWN", return_A=True, needed_A_dict={target: [source]})
        parts = found[2][target][source]
        A, b = (np.stack([parts[side + name].numpy(force=True) for side in "lu"], axis=1) for name in ("A", "bias"))
        return A[..., : self.inputs], b + np.array([[-1.0], [1.0]]) * margins.outputs()[:, None]


def _prepared(graph: Graph) -> Graph:
    """The same function, where the added inputs are 0, in the terms of the library's rules.

    Kinks become ReLUs. The library's chords are wrong on intervals narrower than 1e-8, so each smooth function's
    argument gets an input of its own that widens it.
    """
    smooth = sum(isinstance(node, Unary) and node.function in SMOOTH for node in graph.nodes)
    builder = Builder(graph.inputs + smooth)
    spare, slots = iter(range(graph.inputs, graph.inputs + smooth)), np.arange(graph.starts[-1])
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        x = Tensor(builder, slots[node.sources])
        if isinstance(node, Unary) and node.function in SMOOTH:
            result = apply(node.function, _sum(x, 1.0, builder.inputs[[next(spare)] * node.size], 1.0))
        elif isinstance(node, Unary) and node.function == "leaky" and node.parameter.any():
            result = _sum(x, node.parameter, apply("leaky", x), 1 - node.parameter)
        elif isinstance(node, Unary) and node.function == "at_least":
            identity = np.eye(node.size)
            result = apply("leaky", x.affine(identity, -node.parameter)).affine(identity, node.parameter)
        else:
            result = builder.emit(dataclasses.replace(node, sources=x.slots), (node.size,))
        slots[start : start + node.size] = result.slots
    return builder.finish(Tensor(builder, slots[graph.outputs]))


def _sum(x: Tensor, x_factor: Any, y: Tensor, y_factor: Any) -> Tensor:
    identity = np.eye(x.shape[0])
    return x.builder.join([x, y]).affine(np.hstack([identity * x_factor, identity * y_factor]))


class _Gather(torch.nn.Module):
    """``weight @ values[sources] + bias``, as a sum of linear layers on the results of whole nodes."""

    def __init__(self, graph: Graph, sources: Ints, weight: Floats, bias: Floats) -> None:
        super().__init__()
        edges = np.concatenate([[0], graph.starts])
        owners = np.searchsorted(edges, sources, side="right") - 1
        self.parts = np.unique(owners).tolist() or [0]
        self.layers = torch.nn.ModuleList()
        for part in self.parts:
            matrix = np.zeros((edges[part + 1] - edges[part], len(bias)))
            np.add.at(matrix, sources[owners == part] - edges[part], weight.T[owners == part])
            layer = torch.nn.Linear(*matrix.shape)
            layer.weight.copy_(torch.tensor(matrix.T))
            layer.bias.copy_(torch.tensor(bias * (part == self.parts[0])))
            self.layers.append(layer)

    def forward(self, results: list[torch.Tensor]) -> torch.Tensor:
        first, *rest = (layer(results[part]) for layer, part in zip(self.layers, self.parts, strict=True))
        return sum(rest, first)


class _Whole(torch.nn.Module):
    def __init__(self, part: int) -> None:
        super().__init__()
        self.part = part

    def forward(self, results: list[torch.Tensor]) -> torch.Tensor:
        return results[self.part]


def _selection(graph: Graph, sources: Ints, copy: bool = False) -> torch.nn.Module:
    index = int(np.searchsorted(graph.starts, sources[0]))
    if not copy and index < len(graph.nodes) and np.array_equal(sources, np.arange(*graph.starts[index : index + 2])):
        return _Whole(index + 1)
    return _Gather(graph, sources, np.eye(sources.size), np.zeros(sources.size))


class _Network(torch.nn.Module):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.nodes = graph.nodes
        self.arguments = torch.nn.ModuleList()
        for node in graph.nodes:
            if isinstance(node, Affine):
                reads = [_Gather(graph, node.sources, node.weight, node.bias)]
            else:
                reads = [_selection(graph, half) for half in node.sources.reshape(-1, node.size)]
            self.arguments.append(torch.nn.ModuleList(reads))
        self.outputs = _selection(graph, graph.outputs, copy=True)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        results = [x]
        for index, (node, reads) in enumerate(zip(self.nodes, self.arguments, strict=True)):
            z, *other = (read(results) for read in reads)
            if isinstance(node, Product):
                z = z * other[0]
            elif isinstance(node, Unary):
                rule = library_rule(node)
                z = z * z if rule == "square" else getattr(torch, rule)(z) if rule else _Relaxed.apply(z, index)
            results.append(z)
        return self.outputs(results)


class _Relaxed(torch.autograd.Function):
    """Marks a function that gets our lines. The library runs the module only to learn its shapes."""

    @staticmethod
    def symbolic(builder: Any, x: Any, index: int) -> Any:
        return builder.op("nnsbf::Relaxed", x, index_i=index).setType(x.type())

    @staticmethod
    def forward(context: Any, x: torch.Tensor, index: int) -> torch.Tensor:
        return x.clone()


class _BoundRelaxed(BoundActivation):
    def __init__(self, attr: dict[str, Any], *arguments: Any, **options: Any) -> None:
        super().__init__(attr, *arguments, **options)
        self.index, self.ibp_intermediate, self.use_default_ibp = attr["index"], True, False

    def start(self, margins: Margins) -> None:
        self.margins = margins
        self.known: tuple[Floats, Floats] | None = None

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x.clone()

    def interval_propagate(self, *intervals: Any) -> tuple[torch.Tensor, ...]:
        return self._lines(intervals[0][0], intervals[0][1])[4:]

    def bound_relax(self, x: Any, init: bool = False) -> None:
        self.lw, self.lb, self.uw, self.ub = self._lines(x.lower, x.upper)[:4]

    def _lines(self, low: torch.Tensor, high: torch.Tensor) -> tuple[torch.Tensor, ...]:
        ends = torch.stack([low, high]).numpy(force=True)
        if self.known is None or not np.array_equal(self.known[0], ends):
            self.known = ends, self.margins.lines(self.index, ends[0], ends[1])
        return tuple(torch.tensor(self.known[1]))
