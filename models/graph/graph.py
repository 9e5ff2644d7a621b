"""The one computation graph that every source of dynamics lowers to.

Values are scalars, numbered in order: first the inputs, then the results of each node. A node reads earlier
values by number, so reshaping, slicing and concatenating cost nothing. The graph means the real-valued
function of its float64 coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from nnsbf.models.arrays import Arrays, Bools, Floats, Ints
from nnsbf.models.errors import InputError
from nnsbf.models.limits import MAX_GRAPH_VALUES

from .choices import CHOICES, JUMP_CODES
from .functions import CODES, FUNCTIONS

AFFINE, PRODUCT = -1, -2
"""Codes of the stored form; a `Unary` node or a `Jump` has its function's code."""
_JUMPS = {code: name for name, code in JUMP_CODES.items()}


@dataclass(frozen=True, eq=False)
class Affine:
    """``weight @ values[sources] + bias``; a constant has no sources."""

    sources: Ints
    weight: Floats
    bias: Floats

    @property
    def size(self) -> int:
        return self.bias.size

    def evaluate(self, given: Floats, result: Floats) -> None:
        """Fills ``result[value, point]`` from ``given[source, point]``, as for every node."""
        np.matmul(self.weight, given, out=result)
        result += self.bias[:, None]

    def evaluate_apart(self, given: Floats, result: Floats) -> None:
        """The same, but a source that is not finite spoils only the results in which it has a weight."""
        finite = np.isfinite(given)
        self.evaluate(np.where(finite, given, 0.0), result)
        for source in np.flatnonzero(~finite.all(axis=1)):
            rows = self.weight[:, source] != 0
            result[rows] += self.weight[rows, source, None] * np.where(finite[source], 0.0, given[source])


@dataclass(frozen=True, eq=False)
class Unary:
    """``function(values[sources], parameter)``, elementwise."""

    sources: Ints
    function: str
    parameter: Floats

    @property
    def size(self) -> int:
        return self.sources.size

    def evaluate(self, given: Floats, result: Floats) -> None:
        result[:] = FUNCTIONS[self.function](given, self.parameter[:, None])


@dataclass(frozen=True, eq=False)
class Product:
    """The first half of ``values[sources]`` times the second half, elementwise."""

    sources: Ints

    @property
    def size(self) -> int:
        return self.sources.size // 2

    def evaluate(self, given: Floats, result: Floats) -> None:
        np.multiply(given[: self.size], given[self.size :], out=result)


@dataclass(frozen=True, eq=False)
class Jump:
    """One of `CHOICES`. The arguments of result k are ``values[sources.reshape(-1, size)[:, k]]``."""

    sources: Ints
    function: str
    size: int

    def evaluate(self, given: Floats, result: Floats) -> None:
        result[:] = CHOICES[self.function].function(given.reshape(len(given) // self.size, *result.shape))


Node = Affine | Unary | Product | Jump


@dataclass(frozen=True, eq=False)
class Graph:
    """A function from ``inputs`` numbers to the values numbered in ``outputs``."""

    inputs: int
    nodes: tuple[Node, ...]
    outputs: Ints

    def __post_init__(self) -> None:
        if self.inputs < 1 or self.starts[-1] > MAX_GRAPH_VALUES:
            raise InputError(f"a model needs an input and at most {MAX_GRAPH_VALUES:,} values: use another model")
        for reads, known in zip([*(node.sources for node in self.nodes), self.outputs], self.starts, strict=True):
            if reads.size and not 0 <= reads.min() <= reads.max() < known:
                raise InputError("the graph reads a value before it is computed: export the model again")
        if not all(np.isfinite(_coefficients(node)).all() for node in self.nodes):
            raise InputError("the model has a NaN or infinite coefficient: check its weights and constants")

    @cached_property
    def starts(self) -> Ints:
        """The number of each node's first result, then the count of all values."""
        return np.cumsum([self.inputs, *(node.size for node in self.nodes)], dtype=np.int64)

    @property
    def is_affine(self) -> bool:
        return all(isinstance(node, Affine) for node in self.nodes)

    @cached_property
    def has_jumps(self) -> bool:
        return any(isinstance(node, Jump) for node in self.nodes)

    @cached_property
    def reads_input(self) -> Bools:
        """For each input, whether a node or an output takes it."""
        taken = np.concatenate([self.outputs, *(node.sources for node in self.nodes)])
        return np.isin(np.arange(self.inputs), taken)

    @cached_property
    def cost(self) -> int:
        """Rough cost of one evaluation, in multiply-adds."""
        return 40 * int(self.starts[-1]) + sum(n.weight.size for n in self.nodes if isinstance(n, Affine))

    def __call__(self, points: ArrayLike) -> Floats:
        """``[..., inputs] → [..., outputs]``; NaN where the function is undefined."""
        points = np.asarray(points, dtype=np.float64)
        if points.shape[-1:] != (self.inputs,):
            raise InputError(f"points have shape {points.shape}: the last axis must have {self.inputs} entries")
        flat = points.reshape(-1, self.inputs)
        result = np.empty((self.outputs.size, len(flat)))
        batch = max(64, min(16384, (1 << 19) // int(self.starts[-1])))
        with np.errstate(all="ignore"):
            for first in range(0, len(flat), batch):
                result[:, first : first + batch] = self._values(flat[first : first + batch])[self.outputs]
            if self.has_jumps:  # a branch that is not taken may have spoilt its neighbours in an affine node
                spoilt = np.flatnonzero(np.isnan(result).any(axis=0))
                for first in range(0, spoilt.size, batch):
                    again = spoilt[first : first + batch]
                    result[:, again] = self._values(flat[again], apart=True)[self.outputs]
        return result.T.reshape(*points.shape[:-1], self.outputs.size)

    @cached_property
    def _reads(self) -> list[slice | Ints]:
        """Each node's sources, as a slice where that saves a copy."""
        return [
            slice(s[0], s[-1] + 1) if s.size and (np.diff(s) == 1).all() else s
            for s in (node.sources for node in self.nodes)
        ]

    def _values(self, points: Floats, apart: bool = False) -> Floats:
        values = np.empty((self.starts[-1], len(points)))
        values[: self.inputs] = points.T
        for node, start, reads in zip(self.nodes, self.starts, self._reads, strict=False):
            evaluate = node.evaluate_apart if apart and isinstance(node, Affine) else node.evaluate
            evaluate(values[reads], values[start : start + node.size])
        return values

    def to_arrays(self) -> Arrays:
        """``nodes`` has a row (code, size, number of sources) for each node; the rest is concatenated."""
        table = [(_code(node), node.size, node.sources.size) for node in self.nodes]
        return {
            "inputs": np.array(self.inputs, dtype=np.int64),
            "nodes": np.array(table, dtype=np.int64).reshape(-1, 3),
            "sources": np.concatenate([np.empty(0, np.int64), *(node.sources for node in self.nodes)]),
            "weights": np.concatenate([np.empty(0), *(_coefficients(node) for node in self.nodes)]),
            "outputs": self.outputs,
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Graph:
        sources, weights = arrays["sources"].astype(np.int64), arrays["weights"].astype(np.float64)
        nodes: list[Node] = []
        for code, size, count in arrays["nodes"].tolist():
            needed = size * (count + 1) if code == AFFINE else size if code >= 0 else 0
            if not (size > 0 and 0 <= count <= sources.size and needed <= weights.size and _fits(code, size, count)):
                raise InputError("the stored graph is damaged or from a newer nnsbf: upgrade, or make it again")
            reads, sources, numbers, weights = (
                sources[:count],
                sources[count:],
                weights[:needed],
                weights[needed:],
            )
            if code == AFFINE:
                nodes.append(Affine(reads, numbers[size:].reshape(count, size).T.copy(), numbers[:size]))
            elif code in _JUMPS:
                nodes.append(Jump(reads, _JUMPS[code], size))
            else:
                nodes.append(Product(reads) if code == PRODUCT else Unary(reads, list(FUNCTIONS)[code], numbers))
        return cls(int(arrays["inputs"].item()), tuple(nodes), arrays["outputs"].astype(np.int64).reshape(-1))


def _fits(code: int, size: int, count: int) -> bool:
    """Whether a node of this code and size can have so many sources."""
    if code in _JUMPS:
        choice = CHOICES[_JUMPS[code]]
        least = choice.arguments * size
        return count == least or (choice.open_ended and count > least and count % size == 0)
    return PRODUCT <= code < len(FUNCTIONS) and count == {AFFINE: count, PRODUCT: 2 * size}.get(code, size)


def _code(node: Node) -> int:
    if isinstance(node, Jump):
        return JUMP_CODES[node.function]
    return CODES[node.function] if isinstance(node, Unary) else AFFINE if isinstance(node, Affine) else PRODUCT


def _coefficients(node: Node) -> Floats:
    """An affine node's bias, then its weights source by source; a function's parameters."""
    if isinstance(node, Affine):
        return np.concatenate([node.bias, node.weight.T.ravel()])
    return node.parameter if isinstance(node, Unary) else np.empty(0)
