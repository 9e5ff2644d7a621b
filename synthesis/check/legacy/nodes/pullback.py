"""Through a `Map`: node values whose interpolant is at least the later barrier at the image, on every branch."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Pieces
from nnsbf.bounds.partition.lattice import Lattice, grown_by, shape_of
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.synthesis.check.enclosures import EPS, TINY

from .lifting import Branches, Tile, lift
from .masks import nodes_of
from .reading import Source
from .simd import kink_masks, row_length
from .tiles import Task, floored, tiles_of
from .weights import Spread

_MARGIN = 2.0**16 * EPS  # of the size of a position's terms: far more than all their rounding
_LEAST_GAP = 2.0**-30  # in nodes, as the format has it
_MOST_READS = 4096  # a piece on which a cell's image may span more cells gets the value 1


@dataclass(frozen=True, eq=False)
class PullBack:
    """``ranges`` has the nodes around each output. With ``drawn``, the last axis has that law, and is integrated out.

    Each piece then adds its share of the integral. Where pieces overlap, that is only more than is needed.
    """

    images: Branches
    ranges: list[tuple[float, float]]
    drawn: Spread | None = None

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
        origin[~kept], slope[~kept], gap[~kept] = 0.0, 0.0, np.inf
        order = np.lexsort(cells[:, 0].T[::-1])  # neighbours then find each other's values in the cache
        return cls(Branches(cells[order], origin[order], slope[order], gap[order]), reach)

    def tasks(self, window: Ints, later: Ints) -> list[Task]:
        """Past a side that no output can pass, the barrier continues flat."""
        low, high = np.array(self.ranges).T
        limits = np.array([np.where(low >= later[0], -np.inf, later[0]), np.where(high <= later[1], np.inf, later[1])])
        tiles, tasks = tiles_of(window, whole_lines=self.drawn is not None), []
        masses, outside = (np.empty((0, 2)), 0.0) if self.drawn is None else self.drawn.on_cells(*window[:, -1])
        for tile, own in zip(tiles, _within(self.images, tiles), strict=True):
            source = _around(_chosen(own, np.flatnonzero(own.gap[:, 0] < np.inf)), later)
            work = _Work(tile, source, own, limits, masses, outside)
            tasks.append(Task(tile if self.drawn is None else tile[:, :-1], source, work))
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


def _chosen(images: Branches, places: Ints) -> Branches:
    return Branches._make(part.take(places, axis=0) for part in images)


def _within(images: Branches, windows: Ints) -> Iterator[Branches]:
    """For each window, the parts of the pieces that meet it."""
    lows, highs = np.ascontiguousarray(images.cells.transpose(1, 2, 0))  # each comparison then reads one row
    for window in windows:
        met = np.flatnonzero((lows[0] < window[1, 0]) & (highs[0] > window[0, 0]))
        for low, high, (first, last) in zip(lows[1:], highs[1:], window.T[1:], strict=True):
            met = met[(low[met] < last) & (high[met] > first)]
        kept = _chosen(images, met)
        yield kept._replace(cells=kept.cells.clip(*window))


def _around(images: Branches, later: Ints) -> Ints:
    """The nodes of ``later`` around all images, and two more: one for rounding, and one that a kink reads."""
    if not len(images.cells):
        return later[[0, 0]]
    ends = [images.slope * images.cells[:, side, None] for side in (0, 1)]
    low = [own.min() for own in (images.origin + np.einsum("pyx->py", np.minimum(*ends)) - images.gap).T]
    high = [own.max() for own in (images.origin + np.einsum("pyx->py", np.maximum(*ends)) + images.gap).T]
    return np.asarray(np.clip([np.floor(low) - 2, np.ceil(high) + 2], *later).astype(np.int64))


@dataclass(frozen=True, eq=False)
class _Work:
    tile: Ints
    source: Ints
    images: Branches
    limits: Floats
    masses: Floats
    outside: float

    def __call__(self, later: Floats, ceiling: Floats | None = None, wanted: Bools | None = None) -> Floats:
        """For the ``wanted`` cells, or all. Under a ``ceiling``, each cell takes a mixture that fits there."""
        shape, dim, sums = shape_of(self.tile), later.ndim, len(self.masses) > 0
        cells = tuple(slice(size - 1) for size in shape)
        needed = np.zeros((*shape[:-1], *[2] * (len(shape) - 1)) if sums else shape)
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
            kink_masks(dim),
            np.empty((2, _MOST_READS * 2**dim)),  # the ends and rounding add less than a factor of 2 on each axis
        )
        stored = np.empty(0) if ceiling is None else np.array(ceiling, np.float64, order="C").ravel()
        flat = asked.ravel(), stored, self.masses, covered.ravel(), needed.ravel(), np.empty(asked.size)
        lift(self.images, source, Tile(_strides(shape), tuple(self.tile[0].tolist()), *flat))
        unbounded = asked[cells] & ~covered[cells]
        if sums:
            needed, unbounded = _at_nodes(needed[cells[:-1]] + self.outside), unbounded.any(axis=-1)
        return np.maximum(needed, nodes_of(unbounded), out=needed) if unbounded.any() else needed


def _at_nodes(corners: Floats) -> Floats:
    """The largest from each node's cells. After a cell's axes come those of its corners, the last first."""
    cells = corners.shape[: corners.ndim // 2]
    values = np.zeros(np.add(cells, 1))
    for sides in itertools.product((0, 1), repeat=len(cells)):
        own = values[tuple(slice(side, side + size) for side, size in zip(sides, cells, strict=True))]
        corner: tuple[Any, ...] = (..., *sides[::-1])
        np.maximum(own, corners[corner], out=own)
    return values


def _strides(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
