"""What is worked out once for a graph: its distinct nodes, and where each finds its sources."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import EPS, Bools, Ints
from nnsbf.models.graph.graph import Affine, Graph, Jump, Node, Unary

from .polynomials import count_terms
from .rules import AffineRule

_MIXING = 8  # an affine node with so many sources in a row loses track of how their errors cancel


class Link(NamedTuple):
    """The sources at ``places`` are the results ``rows`` of one earlier block, and differ from each other."""

    block: int
    rows: Ints | slice
    places: Ints | slice


class Plan:
    """The graph's values in *blocks*: one for each input, then one for each node.

    A node that repeats another is left out, so that a condition that is written twice has one truth value.
    ``rounding`` is a relative margin that covers any one rule, and coefficients that were rounded once before.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph = _distinct(graph)
        self.starts = np.concatenate([np.arange(graph.inputs), graph.starts])
        self.nodes = dict(enumerate(graph.nodes, graph.inputs))
        self.links = {block: self.links_to(node.sources) for block, node in self.nodes.items()}
        self.affine = {block: AffineRule(node) for block, node in self.nodes.items() if isinstance(node, Affine)}
        reads = [graph.outputs, *(node.sources for node in graph.nodes)]
        longest = max(map(len, reads)) + np.bincount(np.concatenate(reads)).max(initial=0) + count_terms(graph.inputs)
        self.rounding = float(64 + 2 * longest) * EPS
        self.loose = self._loose()

    def links_to(self, sources: Ints) -> list[Link]:
        blocks, links = np.searchsorted(self.starts, sources, side="right") - 1, []
        for block in np.unique(blocks).tolist():
            places = np.flatnonzero(blocks == block)
            while places.size:
                rows, first = np.unique(sources[places] - self.starts[block], return_index=True)
                links.append(Link(block, _as_slice(rows), _as_slice(places[first])))
                places = np.delete(places, first)
        return links

    def _loose(self) -> Bools:
        """The values that come straight out of a second or later dense layer: a backward pass narrows those."""
        layers, loose = np.zeros(self.starts[-1], np.int64), np.zeros(self.starts[-1], dtype=bool)
        for block, node in self.nodes.items():
            own, depth = slice(*self.starts[block : block + 2]), layers[node.sources].max(initial=0)
            mixes = isinstance(node, Affine) and np.count_nonzero(node.weight, axis=1).max() >= _MIXING
            layers[own] = depth + mixes
            loose[own] = isinstance(node, Affine) and ((mixes and depth > 0) or loose[node.sources].any())
        return loose


def _as_slice(indices: Ints) -> Ints | slice:
    return slice(int(indices[0]), int(indices[-1]) + 1) if (np.diff(indices) == 1).all() else indices


def _distinct(graph: Graph) -> Graph:
    """Without repeated nodes, and with the differences of what a jump compares as its last arguments."""
    nodes: list[Node] = []
    renamed, count = np.arange(graph.starts[-1]), graph.inputs
    seen: dict[tuple[object, ...], Ints] = {}

    def emit(node: Node) -> Ints:
        nonlocal count
        numbers = [node.weight, node.bias] if isinstance(node, Affine) else []
        numbers += [node.parameter] if isinstance(node, Unary) else []
        key = (type(node), getattr(node, "function", ""), node.size, *(a.tobytes() for a in (node.sources, *numbers)))
        if key not in seen:
            nodes.append(node)
            seen[key], count = count + np.arange(node.size), count + node.size
        return seen[key]

    for node, start in zip(graph.nodes, graph.starts.tolist(), strict=False):
        sources = renamed[node.sources]
        if isinstance(node, Jump) and node.function in ("greater", "greater_equal", "argmax"):
            arguments = sources.reshape(-1, node.size)
            unit, (later, earlier) = np.eye(len(arguments)), np.tril_indices(len(arguments), -1)
            weight = unit[later] - unit[earlier] if node.function == "argmax" else unit[:1] - unit[1:]
            if weight.size:
                differences = [emit(Affine(own, weight, np.zeros(len(weight)))) for own in arguments.T]
                sources = np.concatenate([sources, np.stack(differences, axis=1).ravel()])
        renamed[start : start + node.size] = emit(dataclasses.replace(node, sources=sources))
    return Graph(graph.inputs, tuple(nodes), renamed[graph.outputs])
