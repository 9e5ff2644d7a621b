"""Values on a window, held as tiles. A task makes one tile from the few tiles that it reads."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.partition.lattice import part_of, shape_of
from nnsbf.models.arrays import Floats, Ints

Tile = NDArray[Any]

TILE_NODES = 1 << 19
"""In one tile, at most. Smaller ones spend more on their borders; larger ones share out less evenly."""
_SMALL = 1 << 12  # nodes that are not worth a second thread
_FEWEST = 4  # tiles, so that threads get even shares where much of a window is quick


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


@dataclass(frozen=True, eq=False)
class Task:
    """``work`` turns the values on the window ``source`` into one tile.

    The values are those of the tiles numbered in ``reads``. Past the window that they tile, the last node repeats.
    """

    work: Callable[[Floats], Any]
    source: Ints
    reads: tuple[int, ...]
    _tiles: Ints

    @classmethod
    def reading(cls, work: Callable[[Floats], Any], source: Ints, tiles: Ints) -> Task:
        inner = source.clip(tiles[0, 0], tiles[-1, 1])
        reads = np.flatnonzero(((tiles[:, 0] <= inner[1]) & (tiles[:, 1] >= inner[0])).all(axis=1))
        return cls(work, source, tuple(reads.tolist()), tiles[reads])

    def __call__(self, *tiles: Tile) -> Any:
        return self.work(_assembled(self.source, self._tiles, tiles))


def _assembled(source: Ints, windows: Ints, tiles: Sequence[Tile]) -> Floats:
    inner = source.clip(windows[0, 0], windows[-1, 1])
    values = np.empty(shape_of(source))
    for window, tile in zip(windows, tiles, strict=True):
        shared = window.clip(*inner)
        values[part_of(shared, source)] = tile[part_of(shared, window)]
    for axis, own in enumerate(part_of(inner, source)):
        line = np.moveaxis(values, axis, 0)
        line[: own.start], line[own.stop :] = line[own.start], line[own.stop - 1]
    return values
