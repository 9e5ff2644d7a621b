"""Through an `Add` or a `Draw`: node values whose interpolant is at least the later barrier's mean, or worst case.

Along the axis, the barrier is at most its interpolant, continued flat, plus a step up to 1 at each end of the window.
A `Draw` is an `Add` at the node 0 of the new axis alone, so it needs nothing for the points *between* nodes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import toeplitz

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints
from nnsbf.synthesis.check.enclosures import EPS

from .tiles import Task, floored, tiles_of
from .weights import SUBSTEPS, Spread, summable

_ROWS = 48  # of a matrix: enough for BLAS to be quick, and few beside a short band
_PAST_BAND = 2  # nodes with a weight: the hats and the sub-steps of a point in the band reach no farther
_TABLE_BYTES = 200 * SUBSTEPS  # for each distance, while the laws are evaluated


@dataclass(frozen=True, eq=False)
class _Noise:
    """``reach`` has the least and the most distance from a node to a later node that it reads."""

    axis: int
    between: bool
    reach: tuple[int, int]

    def tasks(self, window: Ints, later: Ints) -> list[Task]:
        tasks, ends = [], later[:, self.axis]
        for tile in tiles_of(window):
            source = tile.copy() if self.between else np.c_[tile, [0, 0]]
            rows = source[:, self.axis].copy()
            source[:, self.axis] = np.clip(rows + self.reach + [-1, 1], *ends)  # a kink reads one node more
            tasks.append(Task(tile, source, partial(self._work, rows, int(source[0, self.axis]), ends)))
        return tasks

    def _work(self, rows: Ints, first: int, ends: Ints, later: Floats) -> Floats:
        before, after = later.shape[: self.axis], later.shape[self.axis + 1 :]
        values = floored(later).reshape(math.prod(before), -1, math.prod(after))
        result = self._along(np.arange(rows[0], rows[1] + 1), first, ends, values)
        return result.reshape((*before, -1, *after) if self.between else before)

    def _along(self, rows: Ints, first: int, ends: Ints, values: Floats) -> Floats:
        """On the middle axis, whose nodes count from ``first``."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Average(_Noise):
    """The tables run over `reach`. For an end of the window, ``flat`` weighs its value, and ``steps`` its step."""

    hats: Floats
    kinks: Floats
    flat: Floats  # [side, distance]
    steps: Floats
    lost: float

    @classmethod
    def of(cls, spread: Spread, axis: int, between: bool, distances: tuple[int, int], execution: Execution) -> Average:
        """``distances`` holds all from a node to one of its later window."""
        low, high = np.clip(np.add(spread.band(), [-_PAST_BAND, _PAST_BAND]), distances[0] - 1, distances[1] + 1)
        execution.require_memory(_TABLE_BYTES * float(high - low + 1), "checking the noise", "use a machine with more")
        nodes, left = np.arange(low, high + 1, dtype=np.float64), spread.mirrored
        passing = Spread.passing_between if between else Spread.passing
        tables = [
            *spread.mixing(nodes),
            np.array([left.beyond(-nodes[::-1])[::-1], spread.beyond(nodes)]),
            np.array([passing(left, -nodes[::-1])[::-1], passing(spread, nodes)]),
        ]
        hats, kinks, flat, steps = summable(spread.law, tables, nodes.size + _ROWS)
        return cls(axis, between, (int(low), int(high)), hats, kinks, flat, steps, spread.lost)

    def _along(self, rows: Ints, first: int, ends: Ints, values: Floats) -> Floats:
        result, (low, high) = np.full((len(values), rows.size, values.shape[2]), self.lost), self.reach
        terms = [(self.hats, values), *([(self.kinks, _concave_kinks(values))] if self.between else [])]
        for weights, operand in terms:
            height = min(_ROWS, rows.size)
            matrix = toeplitz(np.r_[weights[0], np.zeros(height - 1)], np.r_[weights, np.zeros(height - 1)])
            for row in range(0, rows.size, height):
                count, origin = min(height, rows.size - row), int(rows[row]) + low - first
                start, stop = max(origin, 0), min(origin + count + high - low, values.shape[1])
                if start >= stop:
                    continue
                block = matrix[:count, start - origin : stop - origin]
                if values.shape[2] == 1:
                    result[:, row : row + count, 0] += operand[:, start:stop, 0] @ block.T
                else:
                    result[:, row : row + count] += block @ operand[:, start:stop]
        for side, edge in enumerate((values[:, :1], values[:, -1:])):
            distances = ends[side] - rows
            near = np.flatnonzero(distances <= high if side else distances >= low)
            if near.size:  # so the source has this end. From still farther out, all the mass is past it.
                places = distances[near] - low
                flat, step = (
                    np.where((places < 0) | (places > high - low), 1 + 8 * EPS, table[side].take(places, mode="clip"))
                    for table in (self.flat, self.steps)
                )
                result[:, near[0] : near[-1] + 1] += flat[:, None] * edge + step[:, None] * np.maximum(1 - edge, 0.0)
        return result


def _concave_kinks(values: Floats) -> Floats:
    """Of the values continued flat. Their rounding is within the nudge of the hats."""
    rises, kinks = np.diff(values, axis=1), np.zeros_like(values)
    kinks[:, 1:] = rises
    kinks[:, :-1] -= rises
    return np.maximum(kinks, 0.0, out=kinks)


@dataclass(frozen=True, eq=False)
class Worst(_Noise):
    """For an adversary. Both nodes of a cell from which it can leave the window get at least 1."""

    def _along(self, rows: Ints, first: int, ends: Ints, values: Floats) -> Floats:
        (low, high), last = self.reach, values.shape[1] - 1
        starts, stops = (rows + low - first).clip(0, last), (rows + high - first).clip(0, last) + 1
        result, width, runs = np.empty((len(values), rows.size, values.shape[2])), 1, values
        while runs.shape[1]:  # `runs` has the largest of each `width` nodes in a row, and two such runs cover a reach
            now = (width <= stops - starts) & (stops - starts < 2 * width)
            result[:, now] = np.maximum(runs[:, starts[now]], runs[:, stops[now] - width])
            if 2 * width > (stops - starts).max():
                break
            runs, width = np.maximum(runs[:, :-width], runs[:, width:]), 2 * width
        leaving = (rows - self.between + low < ends[0]) | (rows + self.between + high > ends[1])
        return np.maximum(result, leaving[:, None], out=result)
