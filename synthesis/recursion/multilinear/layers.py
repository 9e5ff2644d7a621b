"""A layer of the barrier as the recursion leaves it: in blocks, which are read only where they are asked for."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.partition.lattice import shape_of
from nnsbf.bounds.runtime.pool import Handle
from nnsbf.bounds.storage import lazy
from nnsbf.models.arrays import Ints

from .blocks import Block, Blocks, cut_from
from .tiles import reads_of

_AHEAD = 2  # parts that are asked for before they are needed, so that the workers cut while this machine writes


class Layer(lazy.LazyArray):
    def __init__(self, blocks: Blocks, handles: list[Handle]) -> None:
        self._blocks, self._pool, self.handles = blocks, blocks.pool, handles
        self.shape, self.remote = shape_of(blocks.window), blocks.pool.remote

    @property
    def nbytes(self) -> int:
        return 0 if self.remote else self.size * self.dtype.itemsize

    def parts(self) -> Iterator[NDArray[np.float32]]:
        waiting: deque[Any] = deque()
        for slab in _slabs(self._blocks.window):
            reads = reads_of(slab, self._blocks.tiles)
            cuts, found = self._blocks.cuts(reads)
            asked = {block: self._pool.select(cut_from, self.handles[block], cut) for block, cut in cuts.items()}
            waiting.append((slab, [(read.placed, *own) for read, own in zip(reads, found, strict=True)], asked))
            if len(waiting) > _AHEAD:
                yield self._assembled(*waiting.popleft())
        while waiting:
            yield self._assembled(*waiting.popleft())

    def _assembled(self, slab: Ints, places: list[Any], asked: dict[int, Handle]) -> NDArray[np.float32]:
        values, cuts = np.empty(shape_of(slab), self.dtype), {at: self._pool.result(own) for at, own in asked.items()}
        for placed, block, at in places:
            values[placed] = cuts[block][at]
        return values.ravel()

    def take(self, places: Ints) -> NDArray[np.float32]:
        tiles, nodes = self._blocks.tiles, np.stack(np.unravel_index(places, self.shape), axis=1)
        nodes += self._blocks.window[0]
        cuts = [np.unique(firsts) for firsts in tiles[:, 0].T]
        indices = [np.searchsorted(own, along, side="right") - 1 for own, along in zip(cuts, nodes.T, strict=True)]
        wanted: dict[int, list[tuple[Ints, int, Ints]]] = {}
        for tile, own in lazy.grouped(np.ravel_multi_index(indices, [own.size for own in cuts])):
            block, at = self._blocks.homes[tile]
            wanted.setdefault(block, []).append((own, at, nodes[own] - tiles[tile, 0]))
        asked = [self._pool.select(_at_nodes, self.handles[at], [one[1:] for one in own]) for at, own in wanted.items()]
        values = np.empty(places.size, self.dtype)
        for parts, handle in zip(wanted.values(), asked, strict=True):
            values[np.concatenate([one[0] for one in parts])] = self._pool.result(handle)
        return values


def _at_nodes(block: Block, wanted: list[tuple[int, Ints]]) -> NDArray[np.float32]:
    return np.concatenate([block.tiles[at][tuple(nodes.T)] for at, nodes in wanted])


def _slabs(window: Ints) -> Iterator[Ints]:
    """Windows of at most `lazy.PART` nodes, which follow one another in C order."""
    shape = shape_of(window)
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= lazy.PART)
    rows = lazy.PART // math.prod(shape[axis + 1 :])
    for index in np.ndindex(*shape[:axis]):
        for first in range(window[0, axis], window[1, axis] + 1, rows):
            slab = window.copy()
            slab[:, :axis] = window[0, :axis] + index
            slab[:, axis] = first, min(first + rows - 1, window[1, axis])
            yield slab
