"""Build a `Graph` by computing with symbolic tensors.

An operand is a `Tensor` or a constant array, and the two broadcast as in numpy. Nodes are merged only where
that is exact in floating point, so the graph keeps the real-valued meaning of its source.
"""

from __future__ import annotations

import bisect
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.errors import ResourceError
from nnsbf.models.limits import MAX_GRAPH_VALUES, MAX_GRAPH_WEIGHTS

from .functions import FUNCTIONS
from .graph import Affine, Graph, Jump, Node, Product, Unary

_BLOCK = 16  # elementwise sums become diagonal blocks of this size, so that their cost stays linear


def check_size(shape: Sequence[int], limit: int = MAX_GRAPH_VALUES) -> None:
    """Refuse an array before it is allocated."""
    count = math.prod(int(length) for length in shape)
    if count > limit:
        raise ResourceError(f"the model needs {count:,} values at once, past the limit of {limit:,}: use a smaller one")


class Builder:
    """Collects nodes. Start from ``inputs``, compute, and pass the result to `finish`."""

    def __init__(self, inputs: int) -> None:
        check_size([inputs])
        self._nodes: list[Node] = []
        self._starts = [inputs]
        self._weights = 0
        self.inputs = Tensor(self, np.arange(inputs, dtype=np.int64))

    @property
    def size(self) -> int:
        """The number of values so far."""
        return self._starts[-1]

    def emit(self, node: Node, shape: tuple[int, ...]) -> Tensor:
        start = self._starts[-1]
        self._weights += node.weight.size if isinstance(node, Affine) else 0
        if start + node.size > MAX_GRAPH_VALUES or self._weights > MAX_GRAPH_WEIGHTS:
            raise ResourceError(
                f"the model is past the limit of {MAX_GRAPH_VALUES:,} values or {MAX_GRAPH_WEIGHTS:,} weights: "
                "use a smaller one"
            )
        if node.size:
            self._nodes.append(node)
            self._starts.append(start + node.size)
        return Tensor(self, np.arange(start, start + node.size, dtype=np.int64).reshape(shape))

    def tensor(self, operand: Operand) -> Tensor:
        """The operand itself, or a tensor that holds the constant."""
        if isinstance(operand, Tensor):
            return operand
        values = _floats(operand)
        check_size(values.shape)
        return self.emit(Affine(np.empty(0, np.int64), np.empty((values.size, 0)), values.ravel()), values.shape)

    def join(self, operands: Sequence[Operand], how: Callable[[list[Ints]], Any] = np.concatenate) -> Tensor:
        """Concatenate, stack or otherwise rearrange several operands."""
        return Tensor(self, np.asarray(how([self.tensor(operand).slots for operand in operands])))

    def producer(self, tensor: Tensor) -> Node | None:
        """The node whose results, whole and in order, the tensor holds."""
        slots = tensor.slots.ravel()
        index = bisect.bisect_left(self._starts, slots[0]) if slots.size else len(self._nodes)
        if index < len(self._nodes) and np.array_equal(slots, np.arange(*self._starts[index : index + 2])):
            return self._nodes[index]
        return None

    def origin(self, slot: int) -> tuple[Node | None, int]:
        """The node that computes a value, or None for an input, and the value's place among its results."""
        index = bisect.bisect_right(self._starts, slot) - 1
        return (self._nodes[index], slot - self._starts[index]) if index >= 0 else (None, slot)

    def inline(self, graph: Graph, arguments: Tensor) -> Tensor:
        """The outputs of another graph, as a vector."""
        slots = np.empty(graph.starts[-1], np.int64)
        slots[: graph.inputs] = arguments.slots.ravel()
        for node, start in zip(graph.nodes, graph.starts, strict=False):
            moved = dataclasses.replace(node, sources=slots[node.sources])
            slots[start : start + node.size] = self.emit(moved, (node.size,)).slots
        return Tensor(self, slots[graph.outputs])

    def with_bias(self, tensor: Tensor, shift: Floats) -> Tensor | None:
        """``tensor + shift`` as the bias of the affine nodes that make the tensor, if they have none yet."""
        slots, shifts = tensor.slots.ravel(), shift.ravel()
        order = np.argsort(slots)
        ranked, result, first, fused = slots[order], np.empty_like(slots), 0, []
        if (np.diff(ranked) == 0).any():
            return None
        while first < slots.size:
            index = bisect.bisect_right(self._starts, ranked[first]) - 1
            node = self._nodes[index] if index >= 0 else None
            if not isinstance(node, Affine):
                return None
            last = int(np.searchsorted(ranked, self._starts[index + 1]))
            rows = ranked[first:last] - self._starts[index]
            if node.bias[rows].any():
                return None
            weight = node.weight if rows.size == node.size else node.weight[rows]
            fused.append((order[first:last], Affine(node.sources, weight, shifts[order[first:last]] + 0.0)))
            first = last
        for places, biased in fused:
            result[places] = self.emit(biased, (biased.size,)).slots
        return Tensor(self, result.reshape(tensor.shape))

    def needed(self, result: Tensor) -> Bools:
        """For each value number, whether the result depends on it."""
        return self._prune(result.slots.ravel())[0]

    def finish(self, result: Operand) -> Graph:
        """The graph of the flattened result, without the values that do not reach it."""
        outputs = self.tensor(result).slots.ravel()
        live, kept = self._prune(outputs)
        live[: self._starts[0]] = True
        number = np.cumsum(live, dtype=np.int64) - 1
        nodes = tuple(dataclasses.replace(node, sources=number[node.sources]) for node in kept)
        return Graph(self._starts[0], nodes, number[outputs])

    def section(self, arguments: Tensor, result: Tensor) -> Graph | None:
        """The graph from the arguments to the result, or None if the result needs an input by another way."""
        given, outputs = arguments.slots.ravel(), result.slots.ravel()
        live, kept = self._prune(outputs, given)
        live[given] = False
        if live[: self._starts[0]].any() or np.unique(given).size < given.size:
            return None
        number = np.cumsum(live, dtype=np.int64) - 1 + given.size
        number[given] = np.arange(given.size)
        nodes = tuple(dataclasses.replace(node, sources=number[node.sources]) for node in kept)
        return Graph(given.size, nodes, number[outputs])

    def _prune(self, outputs: Ints, given: Ints | None = None) -> tuple[Bools, list[Node]]:
        """The values that the outputs need, and the nodes that compute those not given."""
        live, wanted = np.zeros(self._starts[-1], dtype=bool), np.ones(self._starts[-1], dtype=bool)
        live[outputs] = True
        if given is not None:
            wanted[given] = False
        kept = []
        for node, start in zip(self._nodes[::-1], self._starts[-2::-1], strict=True):
            rows = live[start : start + node.size] & wanted[start : start + node.size]
            if rows.any():
                kept.append(restricted(node, rows))
                live[kept[-1].sources] = True
        return live, kept[::-1]


@dataclasses.dataclass(frozen=True, eq=False)
class Tensor:
    """An array of value numbers, with arithmetic."""

    builder: Builder
    slots: Ints
    __array_ufunc__ = None  # makes ``array + tensor`` call `__radd__`

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slots.shape

    def rearrange(self, how: Callable[[Ints], Any]) -> Tensor:
        """Reshape, transpose, slice, gather or broadcast, by doing so to the value numbers."""
        return Tensor(self.builder, np.asarray(how(self.slots)))

    def __getitem__(self, index: Any) -> Tensor:
        return self.rearrange(lambda slots: slots[index])

    def affine(self, weight: ArrayLike, bias: ArrayLike = 0.0) -> Tensor:
        """``weight[out, in]`` times the flattened tensor, plus ``bias``: a vector."""
        matrix = _floats(weight)
        node = Affine(self.slots.ravel(), matrix, np.broadcast_to(_floats(bias), matrix.shape[:1]) + 0.0)
        return self.builder.emit(node, (node.size,))

    def __add__(self, other: Operand) -> Tensor:
        if isinstance(other, Tensor):
            return _combine([(1.0, self), (1.0, other)])
        slots, shift = _broadcast(self.slots, _floats(other))
        spread = Tensor(self.builder, slots)
        if not shift.any():
            return spread
        return self.builder.with_bias(spread, shift) or _combine([(1.0, self)], shift)

    def __sub__(self, other: Operand) -> Tensor:
        return _combine([(1.0, self), (-1.0, other)]) if isinstance(other, Tensor) else self + -_floats(other)

    def __rsub__(self, other: ArrayLike) -> Tensor:
        return _combine([(-1.0, self)], other)

    def __neg__(self) -> Tensor:
        return _combine([(-1.0, self)])

    def __mul__(self, other: Operand) -> Tensor:
        if not isinstance(other, Tensor):
            slots, factor = _broadcast(self.slots, _floats(other))
            return Tensor(self.builder, slots) if (factor == 1).all() else _combine([(other, self)])
        left, right = _broadcast(self.slots, other.slots)
        if np.array_equal(left, right):
            return apply("power", Tensor(self.builder, left), 2.0)
        for gate, argument in ((self, right), (other, left)):
            node = self.builder.producer(gate)
            is_gate = isinstance(node, Unary) and node.function == "sigmoid"
            if is_gate and node is not None and np.array_equal(node.sources, argument.ravel()):
                return apply("silu", Tensor(self.builder, argument))
        return self.builder.emit(Product(np.concatenate([left.ravel(), right.ravel()])), left.shape)

    def __truediv__(self, other: Operand) -> Tensor:
        return self * apply("power", other, -1.0)

    def __rtruediv__(self, other: ArrayLike) -> Tensor:
        return apply("power", self, -1.0) * other

    def __pow__(self, exponent: Operand) -> Tensor:
        if isinstance(exponent, Tensor):
            return apply("exp", exponent * apply("log", self))
        return self * exponent if (_floats(exponent) == 1).all() else apply("power", self, exponent)

    def __rpow__(self, base: ArrayLike) -> Tensor:
        return apply("exp", self * apply("log", base))

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Tensor | ArrayLike


def apply(function: str, operand: Operand, parameter: ArrayLike = 0.0) -> Any:
    """One of `FUNCTIONS`, elementwise: a tensor for a tensor, an array for a constant."""
    if not isinstance(operand, Tensor):
        with np.errstate(all="ignore"):
            return np.asarray(FUNCTIONS[function](_floats(operand), _floats(parameter)))
    slots, parameters = _broadcast(operand.slots, _floats(parameter))
    return operand.builder.emit(Unary(slots.flatten(), function, parameters.flatten()), slots.shape)


def maximum(first: Operand, second: Operand) -> Any:
    """Elementwise; a constant of −∞ leaves the other operand as it is."""
    if not isinstance(first, Tensor):
        return maximum(second, first) if isinstance(second, Tensor) else np.maximum(first, second)
    if isinstance(second, Tensor):
        return second + apply("leaky", first - second)
    slots, floor = _broadcast(first.slots, _floats(second))
    slots, active = slots.copy(), ~np.isneginf(floor)
    function = "at_least" if floor[active].any() else "leaky"
    slots[active] = apply(function, Tensor(first.builder, slots[active]), floor[active] + 0.0).slots
    return Tensor(first.builder, slots)


def minimum(first: Operand, second: Operand) -> Any:
    for operand, ceiling in ((first, second), (second, first)):
        if not isinstance(ceiling, Tensor) and np.isposinf(_floats(ceiling)).all():
            return maximum(operand, -_floats(ceiling))
    return -maximum(*(-x if isinstance(x, Tensor) else -_floats(x) for x in (first, second)))


def _broadcast(*arrays: Any) -> Sequence[Any]:
    check_size(np.broadcast_shapes(*(array.shape for array in arrays)))
    return np.broadcast_arrays(*arrays)


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, dtype=np.float64)


def _combine(terms: list[tuple[ArrayLike, Tensor]], shift: ArrayLike = 0.0) -> Tensor:
    """``Σ factor · tensor + shift``, elementwise."""
    builder = terms[0][1].builder
    parts = [part for factor, tensor in terms for part in (_floats(factor), tensor.slots)]
    bias, *spread = _broadcast(_floats(shift), *parts)
    factors, slots = [part.ravel() for part in spread[::2]], [part.ravel() for part in spread[1::2]]
    shifts, results = bias.ravel() + 0.0, [np.empty(0, np.int64)]
    for start in range(0, bias.size, _BLOCK):
        rows = slice(start, start + _BLOCK)
        weight = np.hstack([np.diag(factor[rows]) for factor in factors])
        node = Affine(np.concatenate([part[rows] for part in slots]), weight, shifts[rows])
        results.append(builder.emit(node, (node.size,)).slots)
    return Tensor(builder, np.concatenate(results).reshape(bias.shape))


def restricted(node: Node, rows: Any) -> Node:
    """The node with only the chosen results, and only the sources that they use."""
    if isinstance(node, Affine):
        used = (node.weight[rows] != 0).any(axis=0)
        if rows.all() and used.all():
            return dataclasses.replace(node, weight=np.ascontiguousarray(node.weight))
        return Affine(node.sources[used], np.ascontiguousarray(node.weight[rows][:, used]), node.bias[rows])
    if isinstance(node, Unary):
        return Unary(node.sources[rows], node.function, node.parameter[rows])
    if isinstance(node, Jump):
        chosen = node.sources.reshape(-1, node.size)[:, rows]
        return Jump(chosen.ravel(), node.function, chosen.shape[1])
    return Product(node.sources[np.tile(rows, 2)])
