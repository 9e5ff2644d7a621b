"""The order in which the walk over branches visits a graph's nodes."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.graph.graph import AFFINE, Graph, Jump

# Columns of `Schedule.nodes`: those of a stored graph, then where the node's results, sources and weights begin.
CODE, RESULTS, COUNT, START, READ, STORED = range(6)


class Schedule(NamedTuple):
    """Nodes that no jump reaches come first, so that all branches share them.

    A node that repeats another is left out, so that a condition that is written twice has one truth value.
    """

    nodes: Ints
    sources: Ints
    weights: Floats
    magnitudes: Floats
    outputs: Ints


_SCHEDULES: WeakKeyDictionary[Graph, tuple[Ints, Schedule]] = WeakKeyDictionary()


def schedule_of(graph: Graph) -> Schedule:
    """Kept for each graph, while its arrays are not edited."""
    arrays = graph.to_arrays()
    reads = np.concatenate([arrays["sources"], graph.outputs])
    kept = _SCHEDULES.get(graph)
    if kept is None or not (np.array_equal(kept[0], reads) and np.array_equal(kept[1].weights, arrays["weights"])):
        kept = _SCHEDULES[graph] = reads, _schedule(graph, arrays["nodes"], arrays["weights"])
    return kept[1]


def _schedule(graph: Graph, table: Ints, weights: Floats) -> Schedule:
    same, reached = np.arange(graph.starts[-1]), np.zeros(graph.starts[-1], dtype=bool)
    seen: dict[tuple[object, ...], int] = {}
    rows, sources, read, stored = [], [np.empty(0, np.int64)], 0, 0
    for node, start, (code, size, count) in zip(graph.nodes, graph.starts.tolist(), table.tolist(), strict=False):
        needed = size * (count + 1) if code == AFFINE else size if code >= 0 else 0
        reads = same[node.sources]
        first = seen.setdefault((code, size, reads.tobytes(), weights[stored : stored + needed].tobytes()), start)
        same[start : start + size] = np.arange(first, first + size)
        if first == start:
            reached[start : start + size] = isinstance(node, Jump) or reached[reads].any()
            rows.append((code, size, count, start, read, stored))
            sources.append(reads)
            read += count
        stored += needed
    nodes = np.array(sorted(rows, key=lambda row: bool(reached[row[START]])), dtype=np.int64).reshape(-1, 6)
    return Schedule(nodes, np.concatenate(sources), weights, np.abs(weights), same[graph.outputs])
