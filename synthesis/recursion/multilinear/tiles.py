"""Values on a window, held as tiles. A task makes one tile from the few tiles that it reads."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.partition.lattice import part_of, shape_of
from nnsbf.models.arrays import Floats, Ints

Tile = NDArray[Any]
Slices = tuple[slice, ...]

TILE_NODES = 1 << 19
"""In one tile, at most. Smaller ones spend more on their borders; larger ones share out less evenly."""
_SMALL = 1 << 12  # nodes that are not worth a second thread
_FEWEST = 8  # tiles, so that threads get even shares where much of a window is quick


def tiling(window: Ints) -> Ints:
    """``[tile, dir, x]``. It depends on the window alone, so that the number of threads changes no digit."""
    shape = np.array(shape_of(window))
    counts, nodes = np.ones_like(shape), math.prod(shape.tolist())
    while counts.prod() < min(_FEWEST, nodes // _SMALL) or math.prod((-(-shape // counts)).tolist()) > TILE_NODES:
        counts[np.argmax(shape / counts)] *= 2
    cuts = [
        first + size * np.arange(count + 1) // count
        for first, size, count in zip(window[0], shape, counts, strict=True)
    ]
    sides = [[(low, high - 1) for low, high in itertools.pairwise(axis)] for axis in cuts]
    return np.array(list(itertools.product(*sides)), dtype=np.int64).swapaxes(1, 2).copy()


class Read(NamedTuple):
    """The part ``taken`` of a tile goes to the part ``placed`` of a task's values."""

    tile: int
    taken: Slices
    placed: Slices

    @property
    def nodes(self) -> int:
        return math.prod(own.stop - own.start for own in self.taken)


def reads_of(source: Ints, tiles: Ints) -> list[Read]:
    """What a window takes from each tile that it meets."""
    met = np.flatnonzero(((tiles[:, 0] <= source[1]) & (tiles[:, 1] >= source[0])).all(axis=1))
    shared = tiles[met].clip(*source) + np.array([[0], [1]])
    ends = zip(met.tolist(), (shared - tiles[met, :1]).tolist(), (shared - source[0]).tolist(), strict=True)
    return [Read(tile, tuple(map(slice, *taken)), tuple(map(slice, *placed))) for tile, taken, placed in ends]


class Task(NamedTuple):
    """``work`` turns the values on a window of this ``shape`` into one tile.

    The ``reads`` fill its part ``inner``. Past that, which is past the window that is tiled, the last node repeats.
    """

    work: Callable[..., Any]
    shape: tuple[int, ...]
    inner: Slices
    reads: list[Read]

    @classmethod
    def reading(cls, work: Callable[..., Any], source: Ints, tiles: Ints) -> Task:
        inner = source.clip(tiles[0, 0], tiles[-1, 1])
        return cls(work, shape_of(source), part_of(inner, source), reads_of(inner, tiles))

    def values(self, parts: Sequence[Tile]) -> Floats:
        """From the part that each read takes."""
        values = np.empty(self.shape)
        inner = values[self.inner]
        for read, part in zip(self.reads, parts, strict=True):
            inner[read.placed] = part
        for axis, own in enumerate(self.inner):
            if own.start or own.stop < self.shape[axis]:
                line = values.swapaxes(0, axis)
                line[: own.start], line[own.stop :] = line[own.start], line[own.stop - 1]
        return values
