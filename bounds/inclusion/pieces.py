"""Affine bounds that keep a map's branches apart.

For every point x of region k at which the map is defined, some piece p with ``region[p] = k`` has x in ``boxes[p]``
and ``A[p, 0] x + b[p, 0] ≤ f(x) ≤ A[p, 1] x + b[p, 1]``. Where the map may be undefined, a piece is unbounded.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats, Ints, digest
from nnsbf.models.dynamics import Mode
from nnsbf.models.graph.graph import Graph

from .inclusion import Inclusion
from .propagation import PROPAGATORS


class Pieces(NamedTuple):
    region: Ints
    boxes: Floats
    A: Floats
    b: Floats

    def chosen(self, which: np.ndarray) -> Pieces:
        return Pieces(*(part[which] for part in self))


def joined(parts: Iterable[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Map:
    """A function without noise: graphs that each apply in a box of its first inputs, or stored bounds."""

    source: tuple[Mode, ...] | Inclusion

    @classmethod
    def of(cls, graph: Graph) -> Map:
        return cls((Mode(graph),))

    @property
    def graphs(self) -> list[Graph]:
        return [] if isinstance(self.source, Inclusion) else [mode.graph for mode in self.source]

    @property
    def inputs(self) -> int:
        return self.source.dim if isinstance(self.source, Inclusion) else self.source[0].graph.inputs

    @property
    def outputs(self) -> int:
        return self.source.dim if isinstance(self.source, Inclusion) else self.source[0].graph.outputs.size

    @property
    def hash(self) -> str:
        if isinstance(self.source, Inclusion):
            return self.source.hash
        return digest([(mode.graph.to_arrays(), mode.where and mode.where.corners) for mode in self.source])

    def __call__(self, points: Floats) -> Floats:
        """``[point, x] → [point, y]``; the midpoint of stored bounds."""
        if isinstance(self.source, Inclusion):
            return self.source.midpoint(points)
        images = np.full((len(points), self.outputs), np.nan)
        for mode in reversed(self.source):
            chosen = slice(None) if mode.where is None else mode.where.contains(points[:, : mode.where.dim])
            images[chosen] = mode.graph(points[chosen])
        return images


def bound_pieces(function: Map, regions: Floats, method: str, execution: Execution) -> Pieces:
    """For boxes ``[region, dir, x]``, in chunks whose size depends on the problem alone."""
    if isinstance(function.source, Inclusion):
        return _stored_pieces(function.source, regions)
    size = int(np.clip(min(4e8 / max(graph.cost for graph in function.graphs), len(regions) / 8), 64, 16384))

    def job(index: int) -> Callable[[], Arrays]:
        return partial(_bound_chunk, function.source, regions[index * size : (index + 1) * size], index * size, method)

    chunks = execution.chunks("Bounding the dynamics", job, max(1, -(-len(regions) // size)))
    return joined(Pieces(**chunk) for chunk in chunks)


def _bound_chunk(modes: tuple[Mode, ...], regions: Floats, first: int, method: str) -> Arrays:
    parts = []
    for mode in modes:
        met, boxes = np.arange(len(regions)), regions
        if mode.where is not None:
            states = slice(mode.where.dim)
            met = np.flatnonzero(mode.where.meets(regions[:, 0, states], regions[:, 1, states]))
            boxes = regions[met]
            boxes[..., states] = np.clip(boxes[..., states], mode.where.low, mode.where.high)
        own, A, b = bound_branches(mode.graph, boxes, method)
        parts.append(Pieces(first + met[own], boxes[own], A, b))
    return joined(parts)._asdict()


def bound_branches(graph: Graph, regions: Floats, method: str) -> tuple[Ints, Floats, Floats]:
    """Each branch's region, ``A`` and ``b``."""
    return np.arange(len(regions)), *PROPAGATORS[method](graph, regions)


def _stored_pieces(inclusion: Inclusion, regions: Floats) -> Pieces:
    stored, parts = inclusion.partition.regions, []
    for number, (low, high) in enumerate(regions):
        met = np.flatnonzero(((stored[:, 0] <= high) & (stored[:, 1] >= low)).all(axis=1))
        parts.append(Pieces(np.full(met.size, number), stored[met].clip(low, high), inclusion.A[met], inclusion.b[met]))
    return joined(parts)
