"""A map without noise, and affine bounds on it that keep its branches apart."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats, digest
from nnsbf.models.dynamics import Mode
from nnsbf.models.graph.graph import Graph

from .inclusion import Inclusion, Pieces, joined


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
    from .branches import chunk_size, require_work_space

    if isinstance(function.source, Inclusion):
        return _stored_pieces(function.source, regions)
    modes = function.source
    require_work_space(modes, execution)
    size = chunk_size(modes, len(regions))

    def job(index: int) -> Callable[[], Arrays]:
        return partial(_bound_chunk, modes, regions[index * size : (index + 1) * size], index * size, method)

    chunks = execution.chunks("Bounding the dynamics", job, max(1, -(-len(regions) // size)))
    return joined(Pieces(**chunk) for chunk in chunks)


def _bound_chunk(modes: tuple[Mode, ...], regions: Floats, first: int, method: str) -> Arrays:
    from .branches import bound_modes

    pieces = bound_modes(modes, regions, method)
    return pieces._replace(region=first + pieces.region)._asdict()


def _stored_pieces(inclusion: Inclusion, regions: Floats) -> Pieces:
    stored = inclusion.pieces
    parts = [stored.chosen(np.empty(0, np.int64))]
    for number, (low, high) in enumerate(regions):
        met = np.flatnonzero(((stored.boxes[:, 0] <= high) & (stored.boxes[:, 1] >= low)).all(axis=1))
        parts.append(Pieces(np.full(met.size, number), stored.boxes[met].clip(low, high), stored.A[met], stored.b[met]))
    return joined(parts)
