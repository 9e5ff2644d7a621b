"""A graph, laid out for the compiled walk."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nnsbf.models.arrays import EPS, Floats, Ints
from nnsbf.models.graph.choices import JUMP_CODES
from nnsbf.models.graph.functions import CODES
from nnsbf.models.graph.graph import AFFINE, PRODUCT, Affine, Graph, Jump, Node, Unary

from .dense import BLOCK

DENSE = len(CODES)
"""The code of a dense layer, beside those of a stored graph."""
CODE, START, STOP, MATRIX, MAGNITUDES, TRANSPOSED = range(6)  # columns of `Plan.nodes`
MIXING = 8
"""A sum of so many values is a neuron. It loses track of how their errors cancel."""


class Plan(NamedTuple):
    """Value v reads ``sources[firsts[v] : firsts[v + 1]]``. A dense layer's sources stand with its first value."""

    inputs: int
    nodes: Ints  # [node, column]: its code, its values, and where its weights begin in ``matrices``
    firsts: Ints
    sources: Ints
    weights: Floats  # beside the sources of each sum
    parameters: Floats  # [value]: a sum's bias, or a function's parameter
    matrices: Floats
    loose: Ints  # [value]: 1 if it comes out of a second or later layer, so that a backward pass may narrow it
    outputs: Ints
    rounding: float  # a relative margin that covers any one rule, and coefficients that were rounded once before


_PLANS: WeakKeyDictionary[Graph, Plan] = WeakKeyDictionary()


def plan_of(graph: Graph) -> Plan:
    if graph not in _PLANS:
        _PLANS[graph] = _laid_out(_distinct(graph))
    return _PLANS[graph]


def _laid_out(graph: Graph) -> Plan:
    table, reads, weights, matrices = [], [np.empty(0, np.int64)], [np.empty(0)], [np.empty(0)]
    counts, layers = np.zeros((2, graph.starts[-1]), np.int64)
    parameters, loose, stored = np.zeros(counts.size), np.zeros_like(counts), 0
    for node, start in zip(graph.nodes, graph.starts.tolist(), strict=False):
        span, code = slice(start, start + node.size), _code(node)
        layers[span], places = layers[node.sources].max(initial=0), [stored] * 3
        if isinstance(node, Affine):
            used = np.count_nonzero(node.weight, axis=1)
            mixes = used.max() >= MIXING
            parameters[span], loose[span] = node.bias, (mixes and layers[start] > 0) or loose[node.sources].any()
            layers[span] += mixes
            if code == DENSE:
                counts[start], sources, factors = node.sources.size, node.sources, np.zeros(node.sources.size)
                matrices += map(_in_blocks, (node.weight, np.abs(node.weight), node.weight.T))
                *places, stored = np.cumsum([stored, *(matrix.size for matrix in matrices[-3:])]).tolist()
            else:
                counts[span], sources, factors = (
                    used,
                    node.sources[node.weight.nonzero()[1]],
                    node.weight[node.weight != 0],
                )
        else:
            counts[span], sources = node.sources.size // node.size, node.sources.reshape(-1, node.size).T.ravel()
            parameters[span], factors = node.parameter if isinstance(node, Unary) else 0.0, np.zeros(sources.size)
        table.append((code, start, span.stop, *places))
        reads.append(sources)
        weights.append(factors)
    sources, outputs = np.concatenate(reads), graph.outputs.astype(np.int64)
    longest = (
        counts.max() + np.diff(graph.starts).max(initial=0) + np.bincount(np.append(sources, outputs)).max(initial=0)
    )
    rounding = float(64 + 2 * longest + (graph.inputs + 2) ** 2) * EPS
    nodes, firsts = np.array(table, np.int64).reshape(-1, 6), np.append(0, np.cumsum(counts))
    flat = np.concatenate(weights), parameters, np.concatenate(matrices)
    return Plan(int(graph.inputs), nodes, firsts, sources, *flat, loose, outputs, rounding)


def _is_dense(node: Affine) -> bool:
    """Whether a product of matrices is quicker than a sum for each result. Only the latter keeps ranges exact."""
    used = np.count_nonzero(node.weight, axis=1)
    return bool(used.sum() >= max(48, np.count_nonzero(used) * node.sources.size / 4))


def _code(node: Node) -> int:
    if isinstance(node, Affine):
        return DENSE if _is_dense(node) else AFFINE
    if isinstance(node, Jump):
        return JUMP_CODES[node.function]
    return CODES[node.function] if isinstance(node, Unary) else PRODUCT


def _in_blocks(matrix: Floats) -> Floats:
    padded = np.pad(matrix, ((0, -len(matrix) % BLOCK), (0, 0)))
    return padded.reshape(-1, BLOCK, matrix.shape[1]).transpose(0, 2, 1).ravel()


def _distinct(graph: Graph) -> Graph:
    """Without repeated nodes, so that a condition that is written twice has one truth value.

    Dense layers are filled up to whole blocks. What a jump compares is followed by its differences.
    """
    nodes: list[Node] = []
    renamed, count = np.arange(graph.starts[-1]), graph.inputs
    seen: dict[tuple[object, ...], Ints] = {}

    def emit(node: Node) -> Ints:
        nonlocal count
        numbers = [node.weight, node.bias] if isinstance(node, Affine) else []
        numbers += [node.parameter] if isinstance(node, Unary) else []
        key = (_code(node), node.size, *(array.tobytes() for array in (node.sources, *numbers)))
        if key not in seen:
            seen[key], spare = count + np.arange(node.size), -node.size % BLOCK
            if isinstance(node, Affine) and _is_dense(node):
                node = Affine(node.sources, np.pad(node.weight, ((0, spare), (0, 0))), np.pad(node.bias, (0, spare)))
            nodes.append(node)
            count += node.size
        return seen[key]

    for node, start in zip(graph.nodes, graph.starts.tolist(), strict=False):
        sources = renamed[node.sources]
        if isinstance(node, Jump) and node.function in ("greater", "greater_equal", "argmax"):
            arguments = sources.reshape(-1, node.size)
            unit, (later, earlier) = np.eye(len(arguments)), np.tril_indices(len(arguments), -1)
            weight = unit[later] - unit[earlier] if node.function == "argmax" else unit[:1] - unit[1:]
            if weight.size:
                differences = [emit(Affine(argument, weight, np.zeros(len(weight)))) for argument in arguments.T]
                sources = np.concatenate([sources, np.stack(differences, axis=1).ravel()])
        renamed[start : start + node.size] = emit(dataclasses.replace(node, sources=sources))
    return Graph(graph.inputs, tuple(nodes), renamed[graph.outputs])
