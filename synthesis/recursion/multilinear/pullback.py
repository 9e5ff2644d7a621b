"""Through a `Map`: node values whose interpolant is at least the later barrier at the image, on every branch."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.pieces import Pieces
from nnsbf.bounds.partition.lattice import Lattice, grown_by, part_of, shape_of
from nnsbf.models.arrays import EPS, Floats, Ints
from nnsbf.synthesis.barriers.multilinear import FLOOR, MOST_READS

from .cells import Images, Work, pull_back
from .differences import Later, strides_of
from .tiles import Task, tiling

_MARGIN = 2.0**16 * EPS
"""Of the size of a position's terms. Far more than their rounding, so that a checker's own rounding hardly moves it."""
_LEAST_GAP = 2.0**-30  # in nodes: more than counting positions from another node rounds away


def images_of(pieces: Pieces, regions: Ints, before: Lattice, after: Lattice) -> Images:
    """The pieces in units of nodes. A piece that is unbounded, or far too wide, gets an infinite gap."""
    own, whole = regions[pieces.region], before.boxes(regions[pieces.region])
    positions = (pieces.boxes - before.low) / before.spacing
    rounded = positions + [[-1.0], [1.0]] * (_MARGIN * (np.abs(pieces.boxes) + np.abs(before.low)) / before.spacing)
    cut = np.stack([np.floor(rounded[:, 0]), np.ceil(rounded[:, 1])], axis=1).clip(own[:, :1], own[:, 1:])
    cells = np.where(pieces.boxes == whole, own, cut).astype(np.int64)
    cells[:, 0] = np.minimum(cells[:, 0], own[:, 1] - 1)
    cells[:, 1] = np.maximum(cells[:, 1], cells[:, 0] + 1)
    with np.errstate(all="ignore"):
        A, b = pieces.A[:, 0] / 2 + pieces.A[:, 1] / 2, pieces.b[:, 0] / 2 + pieces.b[:, 1] / 2
        apart = pieces.A[:, 1] / 2 - pieces.A[:, 0] / 2
        widest = np.maximum(apart * pieces.boxes[:, None, 0], apart * pieces.boxes[:, None, 1]).sum(axis=2)
        reach = np.abs(before.points(cells)).max(axis=1) + np.abs(before.low)
        size = np.einsum("pyx,px->py", np.abs(pieces.A).max(axis=1), reach) + np.abs(pieces.b).max(axis=1)
        gap = (widest + pieces.b[:, 1] / 2 - pieces.b[:, 0] / 2).clip(0) + _MARGIN * (size + np.abs(after.low))
        origin = np.einsum("pyx,px->py", A, before.points(cells[:, 0])) + b - after.low
        origin, slope, gap = (
            origin / after.spacing,
            A * before.spacing / after.spacing[:, None],
            gap / after.spacing + _LEAST_GAP,
        )
        usable = (np.abs(slope).sum(axis=2) + 2 * gap + 2).prod(axis=1) <= MOST_READS
    usable &= np.isfinite(origin).all(axis=1)
    origin[~usable], slope[~usable], gap[~usable] = 0.0, 0.0, np.inf
    order = np.lexsort(cells[:, 0].T[::-1])  # so that a piece finds its neighbour's values in the cache
    return Images(cells[order], origin[order], slope[order], gap[order])


def clamped_sides(ranges: Floats, lattice: Lattice, window: Ints) -> np.ndarray:
    """``[dir, y]``: the sides of the window that no output can pass, whatever the affine bounds say."""
    return np.array(
        [
            [lattice.position(y, low) >= first, lattice.position(y, high) <= last]
            for y, (low, high, first, last) in enumerate(zip(*ranges.tolist(), *window.tolist(), strict=True))
        ]
    ).T


class Drawn(NamedTuple):
    """A map's last axis, if it is integrated out at once: its ends, each cell's weights, and the mass past the ends."""

    ends: Ints
    masses: Floats
    outside: float


@dataclass(frozen=True, eq=False)
class _PullBack:
    """For one tile, on the nodes of all cells that touch it."""

    tile: Ints
    around: Ints
    images: Images
    limits: Floats
    slack: float
    drawn: Drawn | None

    def __call__(self, later: Floats) -> Floats:
        shape, drawn = shape_of(self.around), self.drawn
        nodes, corners = math.prod(shape), list(itertools.product((0, 1), repeat=len(shape)))
        work = Work(
            strides=strides_of(shape) + (0,) * (drawn is not None),
            masses=np.empty((0, 2)) if drawn is None else drawn.masses,
            values=np.zeros(nodes * (1 if drawn is None else len(corners))),
            covered=np.zeros(nodes, np.int32),
            pulled=np.empty(self._largest_piece),
            vertices=np.empty(2**later.ndim * MOST_READS),
            slack=self.slack,
        )
        pull_back(self.images, Later.of(later, self.limits), work)
        cells = tuple(slice(size - 1) for size in shape)
        missed = work.covered.reshape(shape)[cells] < (1 if drawn is None else len(drawn.masses))
        values = work.values.reshape(shape) if drawn is None else np.zeros(shape)
        for corner in corners if drawn is not None or missed.any() else ():
            own = values[tuple(slice(side, size - 1 + side) for side, size in zip(corner, shape, strict=True))]
            np.maximum(own, missed, out=own)
            if drawn is not None:
                sums = work.values.reshape(*shape, -1)[cells][..., sum(side << x for x, side in enumerate(corner))]
                np.maximum(own, sums + drawn.outside, out=own)
        return floored(values[part_of(self.tile, self.around)])

    @cached_property
    def _largest_piece(self) -> int:
        return int((self.images.cells[:, 1] - self.images.cells[:, 0] + 1).prod(axis=1).max(initial=0))


def floored(values: Floats) -> Floats:
    """Zeros stay exact, and no other value is small enough to underflow in what follows."""
    return np.maximum(values, FLOOR * (values > 0))


def pull_back_tasks(
    images: Images, window: Ints, later: Ints, clamped: np.ndarray, slack: float, drawn: Drawn | None = None
) -> list[Task]:
    """From the tiles of the window ``later`` to those of ``window``, which lacks an axis that is ``drawn``."""

    def whole(part: Ints) -> Ints:
        return part if drawn is None else np.c_[part, drawn.ends]

    images = _within(images, whole(window))
    limits, sources, tasks = np.where(clamped, [[-np.inf], [np.inf]], later), tiling(later), []
    for tile in tiling(window):
        around = grown_by(tile, 1, 1).clip(*window)
        own = _within(images, whole(around))
        source = _source(own, later)
        placed = Images(own.cells - whole(around)[0], own.origin - source[0], own.slope, own.gap)
        tasks.append(Task.reading(_PullBack(tile, around, placed, limits - source[0], slack, drawn), source, sources))
    return tasks


def _within(images: Images, window: Ints) -> Images:
    met = ((images.cells[:, 0] < window[1]) & (images.cells[:, 1] > window[0])).all(axis=1)
    cells, origin, slope, gap = (part[met] for part in images)
    inside = cells.clip(*window)
    return Images(inside, origin + np.einsum("pyx,px->py", slope, inside[:, 0] - cells[:, 0]), slope, gap)


def _source(images: Images, later: Ints) -> Ints:
    """The nodes around all images, with one repeated past each side of the window, and one more below for kinks."""
    if not (bounded := images.gap[:, 0] < np.inf).all():
        images = Images._make(part[bounded] for part in images)
    if not len(images.cells):
        return later[0] + np.array([[-2], [1]])
    spans = images.slope * (images.cells[:, 1] - images.cells[:, 0])[:, None]
    low = (images.origin + spans.clip(max=0).sum(axis=2) - images.gap).min(axis=0)
    high = (images.origin + spans.clip(min=0).sum(axis=2) + images.gap).max(axis=0)
    return np.array(
        [np.floor(low - 1).clip(later[0] - 1, later[1]) - 1, np.ceil(high + 1).clip(later[0], later[1] + 1)], np.int64
    )
