"""Through a `Map`: node values whose interpolant is at least the later barrier at the image, on every branch."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.partition.lattice import Lattice, grown_by, part_of, shape_of
from nnsbf.models.arrays import Floats, Ints
from nnsbf.synthesis.barriers.multilinear import FLOOR, MOST_READS

from .cells import Work, pull_back
from .differences import Later, strides_of
from .ellipsoids import Ellipsoid
from .images import Images, within
from .tiles import Task, tiling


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
    largest: int  # piece, in nodes
    limits: Floats
    slack: float
    drawn: Drawn | None
    visited: Ellipsoid | None

    def __call__(self, later: Floats) -> Floats:
        shape, drawn = shape_of(self.around), self.drawn
        nodes, corners = math.prod(shape), list(itertools.product((0, 1), repeat=len(shape)))
        work = Work(
            strides=strides_of(shape) + (0,) * (drawn is not None),
            masses=np.empty((0, 2)) if drawn is None else drawn.masses,
            values=np.zeros(nodes * (1 if drawn is None else len(corners))),
            wanted=np.empty(0, dtype=bool) if self.visited is None else self.visited.holds(self.around).ravel(),
            covered=np.zeros(nodes * (1 if drawn is None else len(drawn.masses)), dtype=bool),
            pulled=np.empty(self.largest),
            vertices=np.empty(2**later.ndim * MOST_READS),
            slack=self.slack,
        )
        pull_back(self.images, Later.of(later, self.limits), work)
        if work.wanted.size:  # a branch that takes a whole line at once marks cells that another has left out
            work.covered[:] &= work.wanted
        cells = tuple(slice(size - 1) for size in shape)
        missed = ~work.covered.reshape(*shape, -1)[cells].all(axis=-1)
        values = work.values.reshape(shape) if drawn is None else np.zeros(shape)
        for corner in corners if drawn is not None or missed.any() else ():
            own = values[tuple(slice(side, size - 1 + side) for side, size in zip(corner, shape, strict=True))]
            np.maximum(own, missed, out=own)
            if drawn is not None:
                sums = work.values.reshape(*shape, -1)[cells][..., sum(side << x for x, side in enumerate(corner))]
                np.maximum(own, sums + drawn.outside, out=own)
        return floored(values[part_of(self.tile, self.around)])


def floored(values: Floats) -> Floats:
    """Zeros stay exact, and no other value is small enough to underflow in what follows."""
    return np.maximum(values, FLOOR * (values > 0))


def pull_back_tasks(
    images: Images,
    window: Ints,
    later: Ints,
    clamped: np.ndarray,
    slack: float,
    drawn: Drawn | None = None,
    visited: Ellipsoid | None = None,
) -> list[Task]:
    """From the tiles of the window ``later`` to those of ``window``, which lacks an axis that is ``drawn``."""
    limits, sources, tasks = np.where(clamped, [[-np.inf], [np.inf]], later), tiling(later), []
    for tile in tiling(window):
        around = grown_by(tile, 1, 1).clip(*window)
        own, box, largest = within(images, around if drawn is None else np.c_[around, drawn.ends])
        source = _source(box, later)
        own.origin[:] -= source[0]
        work = _PullBack(tile, around, own, largest, limits - source[0], slack, drawn, visited)
        tasks.append(Task.reading(work, source, sources))
    return tasks


def _source(box: Floats, later: Ints) -> Ints:
    """The nodes around a box, with one repeated past each side of the window, and one more below for kinks."""
    if not np.isfinite(box).all():
        return later[0] + np.array([[-2], [1]])
    low, high = np.floor(box[0] - 1).clip(later[0] - 1, later[1]) - 1, np.ceil(box[1] + 1).clip(later[0], later[1] + 1)
    return np.array([low, high], np.int64)
