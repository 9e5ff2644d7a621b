"""Through an `Add` or a `Draw`: node values whose interpolant is at least the later barrier's expectation.

Along the axis, the barrier is its interpolant, continued flat past the window, plus a step up to 1 at each end. The
result is a banded product with the values, and one with the concave kinks and the two steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from nnsbf.bounds.partition.lattice import shape_of
from nnsbf.models.arrays import Floats, Ints

from .pullback import floored
from .tiles import Task, tiling
from .weights import Spread

_OUTWARD = np.array([-1, 1])
LEAST_WEIGHT = 1e-200  # but for 0, so that no product with a value underflows
_ROWS = 48  # of a matrix: enough for BLAS to be quick, and few beside a short band


class Weights:
    """Tables over the distances from a node to a later node, from ``least`` to ``most``.

    With ``between``, they serve the points between the nodes too.
    """

    def __init__(self, spread: Spread, least: int, most: int, between: bool) -> None:
        self.inner: dict[tuple[int, int, int], Floats] = {}
        self.band, self.lost = spread.band, spread.lost
        self.first, self.last = int(np.clip(self.band[0] - 2, least, most)), int(np.clip(self.band[1] + 2, least, most))
        nodes, left = np.arange(self.first, self.last + 1.0), spread.mirrored
        passing = Spread.passing_between if between else Spread.passing
        self.hats, self.kinks = spread.hats(nodes), spread.kinks(nodes) * between
        self.beyond = left.beyond(-nodes), spread.beyond(nodes)
        self.passing = passing(left, -nodes[::-1])[::-1], passing(spread, nodes)

    def matrices(self, rows: Ints, columns: Ints, ends: Ints) -> Floats:
        """``[values or kinks, row, column]``, on an axis with these ``ends``. Columns past them are the steps."""
        places = columns - rows[:, None] - self.first
        listed = (places >= 0) & (places < self.hats.size)
        matrices = np.stack([self.hats, self.kinks]).take(places, axis=1, mode="clip") * listed
        for side, sign in enumerate((-1, 1)):
            if columns[-side] == ends[side] + sign:
                matrices[0, :, -side] = self.beyond[side].take(places[:, -side], mode="clip")
                matrices[1, :, -side] = self.passing[side].take(places[:, -side] - sign, mode="clip")
        return np.maximum(matrices, LEAST_WEIGHT * (matrices > 0))


@dataclass(frozen=True, eq=False)
class _Smooth:
    axis: int
    blocks: list[tuple[slice, slice, Floats]]
    lost: float
    between: bool

    def __call__(self, values: Floats) -> Floats:
        shape, axis = values.shape, self.axis
        values = values.reshape(int(np.prod(shape[:axis])), shape[axis], -1)
        kinks = np.empty_like(values) if self.between else np.zeros_like(values)
        if self.between:
            inner = np.add(values[:, 1:-1], values[:, 1:-1], out=kinks[:, 1:-1])
            inner -= values[:, 2:]
            inner -= values[:, :-2]
        kinks[:, 0], kinks[:, -1] = 1 - values[:, 0], 1 - values[:, -1]
        np.maximum(kinks, 0.0, out=kinks)
        result = np.empty((len(values), self.blocks[-1][0].stop, values.shape[2]))
        for rows, columns, (plain, bent) in self.blocks:
            if values.shape[2] == 1:
                result[:, rows, 0] = values[:, columns, 0] @ plain.T + kinks[:, columns, 0] @ bent.T
            else:
                np.add(plain @ values[:, columns], bent @ kinks[:, columns], out=result[:, rows])
        result = result + self.lost if self.lost else floored(result)
        return result.reshape(*shape[:axis], *[-1] * self.between, *shape[axis + 1 :])


def smoothing_tasks(weights: Weights, axis: int, window: Ints, later: Ints) -> list[Task]:
    """From the tiles of ``later`` to those of ``window``. If that lacks the axis, it gets the values at node 0."""
    tasks, ends, between, sources = [], later[:, axis], axis < window.shape[1], tiling(later)
    known: dict[tuple[int, ...], tuple[Ints, list[tuple[slice, slice, Floats]]]] = {}
    for tile in tiling(window):
        source = tile.copy() if between else np.c_[tile, [0, 0]]
        if (key := tuple(source[:, axis].tolist())) not in known:
            known[key] = _blocks(weights, np.arange(key[0], key[1] + 1), ends)
        source[:, axis], blocks = known[key]
        tasks.append(Task.reading(_Smooth(axis, blocks, weights.lost, between), source, sources))
    return tasks


def _blocks(weights: Weights, nodes: Ints, ends: Ints) -> tuple[Ints, list[tuple[slice, slice, Floats]]]:
    def reach(rows: Ints) -> Ints:
        """The band, and two nodes more: one whose hat meets it, and one that the other's kink reads."""
        return np.asarray(np.clip(rows[[0, -1]] + weights.band + _OUTWARD, *ends) + _OUTWARD)

    source, blocks = reach(nodes), []
    for first in range(0, nodes.size, _ROWS):
        rows = nodes[first : first + _ROWS]
        low, high = reach(rows)
        # Away from the ends all blocks of a size are alike. Copies would take as much memory as a layer.
        shared = weights.inner if ends[0] <= low and high <= ends[1] else {}
        if (matrices := shared.get(key := (rows.size, int(low - rows[0]), int(high - rows[0])))) is None:
            matrices = shared[key] = weights.matrices(rows, np.arange(low, high + 1), ends)
            for side, column in enumerate((low, high)):
                matrices[:, :, -side] *= not ends[0] <= column <= ends[1]
        blocks.append((slice(first, first + rows.size), slice(low - source[0], high + 1 - source[0]), matrices))
    return source, blocks


@dataclass(frozen=True, eq=False)
class _Worst:
    axis: int
    width: int
    leaving: np.ndarray
    between: bool

    def __call__(self, values: Floats) -> Floats:
        from scipy.ndimage import maximum_filter1d

        worst = np.moveaxis(maximum_filter1d(values, self.width, self.axis), self.axis, 0)
        worst = worst[self.width // 2 :][: self.leaving.size]
        worst[self.leaving] = np.maximum(worst[self.leaving], 1.0)
        return np.ascontiguousarray(np.moveaxis(worst, 0, self.axis) if self.between else worst[0])


def _ones(shape: tuple[int, ...], _values: Floats) -> Floats:
    return np.ones(shape)


def worst_case_tasks(band: tuple[int, int], axis: int, window: Ints, later: Ints) -> list[Task]:
    """The same for an adversary within the band. A cell from which it can leave the window gets 1 at both ends."""
    tasks, (first, last), between, sources = [], later[:, axis], axis < window.shape[1], tiling(later)
    low, high = np.clip(band, -(2**40), 2**40)
    for tile in tiling(window):
        source = tile.copy() if between else np.c_[tile, [0, 0]]
        nodes = np.arange(source[0, axis], source[1, axis] + 1)
        leaving = (nodes + low - between < first) | (nodes + high + between > last)
        cells = np.arange(nodes[0] - between, nodes[-1] + 1)
        if ((cells + low < first) | (cells + high + between > last)).all():  # the band may be far too wide to read
            tasks.append(Task.reading(partial(_ones, shape_of(tile)), later[[0, 0]], sources))
            continue
        source[:, axis] += (low, high)
        tasks.append(Task.reading(_Worst(axis, int(high - low + 1), leaving, between), source, sources))
    return tasks
