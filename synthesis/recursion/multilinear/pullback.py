"""Through a `Map`: node values whose interpolant is at least the later barrier at the image, on every branch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnsbf.bounds.inclusion.pieces import Pieces
from nnsbf.bounds.partition.lattice import Lattice, grown_by, part_of, shape_of
from nnsbf.models.arrays import EPS, Floats, Ints
from nnsbf.synthesis.barriers.multilinear import FLOOR, MOST_READS

from .cells import Images, give_up, new_work, pull_back
from .differences import Later, lanes_for, strides_of
from .sets import painted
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
    return Images(cells, origin, slope, gap)


def clamped_sides(ranges: Floats, lattice: Lattice, window: Ints) -> np.ndarray:
    """``[dir, y]``: the sides of the window that no output can pass, whatever the affine bounds say."""
    return np.array(
        [
            [lattice.position(y, low) >= first, lattice.position(y, high) <= last]
            for y, (low, high, first, last) in enumerate(zip(*ranges.tolist(), *window.tolist(), strict=True))
        ]
    ).T


@dataclass(frozen=True, eq=False)
class _PullBack:
    """For one tile, on the nodes of all cells that touch it."""

    tile: Ints
    around: Ints
    images: Images
    lost: Ints  # the first nodes of the cells that are given up
    limits: Floats
    slack: float

    def __call__(self, values: Floats) -> Floats:
        shape, lanes = shape_of(self.around), lanes_for(values.ndim)
        differences, peaks = np.empty(values.size * lanes, np.float32), np.zeros(values.size)
        later = Later(values.ravel(), values.shape, strides_of(values.shape), self.limits, differences, peaks)
        work = new_work(shape, values.ndim, 2**values.ndim * MOST_READS, self.slack)
        pull_back(self.images, later, work)
        covered = work.covered.reshape(shape)
        for axis in range(len(shape)):
            np.moveaxis(covered, axis, 0)[-1] = 1
        covered.ravel()[self.lost] = 0
        give_up(work, np.flatnonzero(covered == 0))
        return floored(work.values.reshape(shape)[part_of(self.tile, self.around)])


def floored(values: Floats) -> Floats:
    """Zeros stay exact, and no other value is small enough to underflow in what follows."""
    return np.maximum(values, FLOOR * (values > 0))


def pull_back_tasks(images: Images, window: Ints, later: Ints, clamped: np.ndarray, slack: float) -> list[Task]:
    """From the tiles of the window ``later`` to those of ``window``."""
    images = _within(images, window)
    limits, sources, tasks = np.where(clamped, [[-np.inf], [np.inf]], later), tiling(later), []
    for tile in tiling(window):
        around = grown_by(tile, 1, 1).clip(*window)
        own = _within(images, around)
        finite = np.isfinite(own.gap).all(axis=1)
        lost, own = _cell_numbers(own.cells[~finite], around), Images._make(part[finite] for part in own)
        source = _source(own, later)
        placed = Images(own.cells - around[0], own.origin - source[0], own.slope, own.gap)
        tasks.append(Task.reading(_PullBack(tile, around, placed, lost, limits - source[0], slack), source, sources))
    return tasks


def _within(images: Images, window: Ints) -> Images:
    met = ((images.cells[:, 0] < window[1]) & (images.cells[:, 1] > window[0])).all(axis=1)
    cells, origin, slope, gap = (part[met] for part in images)
    inside = cells.clip(*window)
    return Images(inside, origin + np.einsum("pyx,px->py", slope, inside[:, 0] - cells[:, 0]), slope, gap)


def _source(images: Images, later: Ints) -> Ints:
    """The nodes around all images, with one repeated past each side of the window, and one more below for kinks."""
    if not len(images.cells):
        return later[0] + np.array([[-2], [1]])
    spans = images.slope * (images.cells[:, 1] - images.cells[:, 0])[:, None]
    low = (images.origin + spans.clip(max=0).sum(axis=2) - images.gap).min(axis=0)
    high = (images.origin + spans.clip(min=0).sum(axis=2) + images.gap).max(axis=0)
    return np.array(
        [np.floor(low - 1).clip(later[0] - 1, later[1]) - 1, np.ceil(high + 1).clip(later[0], later[1] + 1)], np.int64
    )


def _cell_numbers(cells: Ints, window: Ints) -> Ints:
    """The flat numbers of the first nodes of all cells in the listed windows."""
    return np.flatnonzero(painted(grown_by(cells, 0, -1), window)) if len(cells) else np.empty(0, np.int64)
