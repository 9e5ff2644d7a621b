"""Tiles in a pool. A block is a few neighbouring tiles that one call makes, and that stay where it made them.

No tile's values depend on the blocks, so those may suit the number of workers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nnsbf.bounds.partition.lattice import shape_of
from nnsbf.bounds.runtime.pool import Handle, Pool
from nnsbf.models.arrays import Floats, Ints

from .tiles import Read, Slices, Task, Tile, tiling

_MOST_TILES = 16  # in a block on a cluster: far more work than handing out its calls, and 64 MB at most
_WHOLE = 0.5  # of a block: a call that reads more takes all of it, which costs nothing on the same worker

Cut = list[tuple[int, Slices]]
"""Parts of a block: a tile's position in it, and the part of that tile."""


class Block(NamedTuple):
    """``notes`` has something small about each tile, or nothing."""

    tiles: Sequence[Any]
    notes: Sequence[Any] = ()


class Blocks:
    """How a window is shared out. ``groups`` has the tiles of each block; ``homes`` each tile's block and position.

    All windows of a recursion are cut as if they had the shape ``guide``. If two were cut along different axes, half
    of all values would travel between them.
    """

    def __init__(self, window: Ints, pool: Pool, guide: tuple[int, ...]) -> None:
        self.window, self.pool, self.tiles = window, pool, tiling(window)
        count = len(self.tiles)
        self.groups = [[tile] for tile in range(count)]
        if pool.remote:
            blocks = min(count, pool.threads * math.ceil(count / (_MOST_TILES * pool.threads)))
            sides = np.append(guide, np.ones(window.shape[1]))[: window.shape[1]]
            self.groups = _bisected(self.tiles, np.arange(count), blocks, sides)
        self.homes = {tile: (block, at) for block, group in enumerate(self.groups) for at, tile in enumerate(group)}
        self.nodes = [sum(math.prod(shape_of(self.tiles[tile])) for tile in group) for group in self.groups]

    def made(self, jobs: Sequence[Callable[[], Tile]]) -> list[Handle]:
        """The blocks, from a job for each tile."""
        return [
            self.pool.submit(_first, [jobs[tile] for tile in group], place=number / len(self.groups))
            for number, group in enumerate(self.groups)
        ]

    def notes(self, handles: Sequence[Handle]) -> list[Any]:
        """In the order of the tiles."""
        asked = [self.pool.select(_notes, handle) for handle in handles]
        notes = list(map(self.pool.result, asked))
        return [notes[block][at] for _, (block, at) in sorted(self.homes.items())]

    def nearest(self, tasks: Sequence[Task]) -> list[list[int]]:
        """For each block, the tasks whose largest read is from it."""
        groups: list[list[int]] = [[] for _ in self.groups]
        for number, task in enumerate(tasks):
            groups[self.homes[max(task.reads, key=lambda read: read.nodes).tile][0]].append(number)
        return groups

    def cuts(self, reads: Sequence[Read]) -> tuple[dict[int, Cut], list[tuple[int, int]]]:
        """What the reads take from each block; and for each read, its block and its position in that cut."""
        cuts: dict[int, Cut] = {}
        found = []
        for read in reads:
            block, at = self.homes[read.tile]
            found.append((block, len(cuts.setdefault(block, []))))
            cuts[block].append((at, read.taken))
        return cuts, found


def _bisected(tiles: Ints, chosen: Ints, count: int, sides: Floats) -> list[list[int]]:
    """Cut across the longest side, so that blocks have short borders, and those close in the list are neighbours."""
    if count == 1:
        return [chosen.tolist()]
    firsts, lower = tiles[chosen, 0], count // 2
    axis = np.argmax(sides * (np.ptp(firsts, axis=0) > 0))
    below, above = np.split(chosen[np.argsort(firsts[:, axis], kind="stable")], [len(chosen) * lower // count])
    sides = sides / np.where(np.arange(sides.size) == axis, 2, 1)
    return _bisected(tiles, below, lower, sides) + _bisected(tiles, above, count - lower, sides)


class _Plan(NamedTuple):
    """Of one call. It is given each block that it reads: whole, with a cut to take; or else cut already."""

    tasks: list[Task]
    cuts: dict[int, Cut | None]
    found: list[tuple[int, int]]


class Stage:
    """Tasks that read the blocks of ``sources``, with a call for each of ``groups``. Its plans are sent only once.

    With no groups, each task runs beside the block that it reads most of.
    """

    def __init__(self, tasks: list[Task], sources: Blocks, groups: list[list[int]] | None = None) -> None:
        self._pool, self._calls = sources.pool, []
        groups = sources.nearest(tasks) if groups is None else groups
        for number, group in filter(lambda numbered: numbered[1], enumerate(groups)):
            own, place = [tasks[index] for index in group], number / len(groups)
            reads = [read for task in own for read in task.reads]
            cuts, found = sources.cuts(reads)
            borders = self._borders(reads, sources, cuts) if self._pool.remote else {}
            plan = _Plan(own, {block: None if block in borders else cut for block, cut in cuts.items()}, found)
            self._calls.append((self._pool.put(plan, place), place, [(block, borders.get(block)) for block in cuts]))

    @staticmethod
    def _borders(reads: list[Read], sources: Blocks, cuts: dict[int, Cut]) -> dict[int, Cut]:
        """The cuts that are made where their block is, so that no more than them travels."""
        nodes = dict.fromkeys(cuts, 0)
        for read in reads:
            nodes[sources.homes[read.tile][0]] += read.nodes
        return {block: cut for block, cut in cuts.items() if nodes[block] <= _WHOLE * sources.nodes[block]}

    def __call__(self, blocks: Sequence[Handle]) -> list[Handle]:
        return [
            self._pool.submit(_move, plan, *self._inputs(blocks, read), place=place)
            for plan, place, read in self._calls
        ]

    def noting(self, blocks: Sequence[Handle], earlier: Sequence[Handle] | None, setting: Any) -> list[Handle]:
        """For work that also takes its own tile of ``earlier`` (or None) and a setting, and returns a note too."""
        return [
            self._pool.submit(_finish, plan, earlier and earlier[at], setting, *self._inputs(blocks, read), place=place)
            for at, (plan, place, read) in enumerate(self._calls)
        ]

    def _inputs(self, blocks: Sequence[Handle], read: list[tuple[int, Cut | None]]) -> list[Handle]:
        return [blocks[at] if cut is None else self._pool.select(cut_from, blocks[at], cut) for at, cut in read]


def cut_from(block: Block, cut: Cut) -> list[Tile]:
    return [block.tiles[at][taken] for at, taken in cut]


def _first(jobs: list[Callable[[], Tile]]) -> Block:
    return Block([job() for job in jobs])


def _notes(block: Block) -> Sequence[Any]:
    return block.notes


def _parts(plan: _Plan, inputs: Sequence[Any]) -> list[list[Tile]]:
    """For each task, what its reads take."""
    given = zip(plan.cuts.items(), inputs, strict=True)
    cuts = {block: own if cut is None else cut_from(own, cut) for (block, cut), own in given}
    parts = (cuts[block][at] for block, at in plan.found)
    return [[next(parts) for _ in task.reads] for task in plan.tasks]


def _move(plan: _Plan, *inputs: Any) -> Block:
    return Block([task.work(task.values(own)) for task, own in zip(plan.tasks, _parts(plan, inputs), strict=True)])


def _finish(plan: _Plan, earlier: Block | None, setting: Any, *inputs: Any) -> Block:
    before = [None] * len(plan.tasks) if earlier is None else earlier.tiles
    given = zip(plan.tasks, _parts(plan, inputs), before, strict=True)
    return Block(*zip(*(task.work(task.values(own), tile, setting) for task, own, tile in given), strict=True))
