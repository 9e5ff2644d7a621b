"""Through a `Map`: node values whose interpolant is at least the later barrier at the image, on every branch."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nnsbf.bounds.inclusion.pieces import Pieces
from nnsbf.bounds.partition.lattice import Lattice, grown_by, shape_of
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.synthesis.check.enclosures import EPS, TINY

from .lifting import Branches, Scratch, Source, Tile, lift
from .masks import cells_of, nodes_of
from .simd import kink_masks, row_length
from .tiles import Task, floored, tiles_of

_MARGIN = 2.0**16 * EPS  # of the size of a position's terms: far more than all their rounding
_LEAST_GAP = 2.0**-30  # in nodes, as the format has it
_MOST_READS = 4096  # a piece on which a cell's image may span more cells gets the value 1


@dataclass(frozen=True, eq=False)
class PullBack:
    """``lost`` lists the windows of the pieces that bound nothing. ``ranges`` has the nodes around each output."""

    images: Branches
    lost: Ints
    ranges: list[tuple[float, float]]

    @classmethod
    def of(cls, pieces: Pieces, regions: Ints, ranges: Floats, before: Lattice, after: Lattice) -> PullBack:
        cells, (lower, upper) = _cells(pieces.boxes, regions[pieces.region], before), pieces.A.swapaxes(0, 1)
        middle, spread = lower / 2 + upper / 2, upper / 2 - lower / 2
        ends = spread[:, None] * pieces.boxes[:, :, None]
        apart = np.maximum(ends.max(axis=1).sum(axis=2) + (pieces.b[:, 1] / 2 - pieces.b[:, 0] / 2), 0.0)
        farthest = np.abs(before.points(cells)).max(axis=1) + np.abs(before.low)
        size = (np.abs(pieces.A).max(axis=1) * farthest[:, None]).sum(axis=2) + np.abs(pieces.b).max(axis=1)
        gap = (apart + _MARGIN * (size + np.abs(after.low)) + TINY) / after.spacing + _LEAST_GAP
        origin = (middle @ before.low + (pieces.b[:, 0] / 2 + pieces.b[:, 1] / 2) - after.low) / after.spacing
        slope = middle * (before.spacing / after.spacing[:, None])
        kept = ((np.abs(slope).sum(axis=2) + 2 * gap + 2).prod(axis=1) <= _MOST_READS) & np.isfinite(origin).all(axis=1)
        reach = [(_whole(after, y, low)[0], _whole(after, y, high)[1]) for y, (low, high) in enumerate(ranges.T)]
        return cls(Branches(cells[kept], origin[kept], slope[kept], gap[kept]), cells[~kept], reach)

    def tasks(self, window: Ints, later: Ints) -> list[Task]:
        """Past a side that no output can pass, the barrier continues flat."""
        low, high = np.array(self.ranges).T
        limits = np.array([np.where(low >= later[0], -np.inf, later[0]), np.where(high <= later[1], np.inf, later[1])])
        images, tasks = _within(self.images, window), []
        for tile in tiles_of(window):
            own = _within(images, tile)
            source = _around(own, later)
            tasks.append(Task(tile, source, _Work(tile, source, own, self.lost[_meet(self.lost, tile)], limits)))
        return tasks


def bytes_to_read(dim: int) -> int:
    """For each node of a task's source."""
    return 24 + 4 * row_length(dim)


def _whole(lattice: Lattice, axis: int, value: float) -> tuple[float, float]:
    """The nodes on each side, or infinities where those are past any window."""
    position = lattice.position(axis, value)
    return (math.floor(position), math.ceil(position)) if -(2**52) < position < 2**52 else (-math.inf, math.inf)


def _cells(boxes: Floats, regions: Ints, lattice: Lattice) -> Ints:
    """At least one cell of each piece's region, and all that its box meets."""
    positions = (boxes - lattice.low) / lattice.spacing
    margins = _MARGIN * (np.abs(boxes) + np.abs(lattice.low)) / lattice.spacing
    low = np.floor(positions[:, 0] - margins[:, 0]).clip(regions[:, 0], regions[:, 1] - 1)
    high = np.ceil(positions[:, 1] + margins[:, 1]).clip(low + 1, regions[:, 1])
    return np.stack([low, high], axis=1).astype(np.int64)


def _meet(windows: Ints, window: Ints) -> Bools:
    return np.asarray(((windows[:, 0] < window[1]) & (windows[:, 1] > window[0])).all(axis=1))


def _within(images: Branches, window: Ints) -> Branches:
    met = _meet(images.cells, window)
    kept = Branches._make(np.ascontiguousarray(part[met]) for part in images)
    return kept._replace(cells=kept.cells.clip(*window))


def _around(images: Branches, later: Ints) -> Ints:
    """The nodes of ``later`` around all images, and two more: one for rounding, and one that a kink reads."""
    if not len(images.cells):
        return later[[0, 0]]
    ends = images.slope[:, None] * images.cells[:, :, None]
    low = (images.origin + ends.min(axis=1).sum(axis=2) - images.gap).min(axis=0)
    high = (images.origin + ends.max(axis=1).sum(axis=2) + images.gap).max(axis=0)
    return np.asarray(np.clip([np.floor(low) - 2, np.ceil(high) + 2], *later).astype(np.int64))


@dataclass(frozen=True, eq=False)
class _Work:
    tile: Ints
    source: Ints
    images: Branches
    lost: Ints
    limits: Floats

    def __call__(self, later: Floats, ceiling: Floats | None = None, wanted: Bools | None = None) -> Floats:
        """For the ``wanted`` cells, or all. Under a ``ceiling``, each cell takes a mixture that fits there."""
        shape, dim = shape_of(self.tile), later.ndim
        cells, needed = tuple(slice(size - 1) for size in shape), np.zeros(shape)
        asked, covered = np.zeros((2, *shape), dtype=bool)
        asked[cells] = True if wanted is None else wanted
        if not asked.any():
            return needed
        values = floored(np.pad(later, (2, 1), mode="edge"))
        source = Source(
            values.shape,
            _strides(values.shape),
            tuple(grown_by(self.source, 2, 1)[0].tolist()),
            values.ravel(),
            self.limits,
            np.full(values.size, -1.0),
            np.empty((values.size, row_length(dim)), np.float32),
        )
        stored = np.empty(0) if ceiling is None else np.array(ceiling, np.float64, order="C").ravel()
        tile = Tile(
            _strides(shape), tuple(self.tile[0].tolist()), asked.ravel(), stored, covered.ravel(), needed.ravel()
        )
        scratch = Scratch._make(
            [
                *map(np.empty, (dim, dim, dim, dim, 1 << dim, needed.size, shape[-1], shape[-1])),
                *np.empty((2, _MOST_READS * 2**dim), np.int64),  # rounding adds less than a factor of 2 on each axis
                kink_masks(dim),
                np.empty((dim, 3)),
                np.empty(row_length(dim)),
                np.empty(row_length(dim), np.float32),
            ]
        )
        lift(self.images, source, tile, scratch)
        unbounded = asked[cells] & (~covered[cells] | cells_of(self.lost, self.tile))
        return np.maximum(needed, nodes_of(unbounded), out=needed) if unbounded.any() else needed


def _strides(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
