"""Heights at nodes whose multilinear interpolant is at least ``g(y) = E[B(y + w)]``, for B on a grid and 1 off it.

Expectation is linear and monotone and the noise's axes are independent, so the axes are taken one at a time.
Weights, values and factors are all finite, so the compiled maxima meet no NaN.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints
from nnsbf.synthesis.check.failure import CheckFailed

from .axis import REACH, ROUNDING, Axis, Block, mass_beyond
from .simd import LANES

_GROUP = 1 << 23  # weights that are in memory together
_TILE, _LINES = 1 << 15, (64, 512)  # values and lines that are smoothed together, so that they stay in the cache
_TASKS, _MOST_TILES = 8, 32  # in a pass if it has the lines, and in a task
_HIGHEST = 1e200  # of a value that goes into a pass, which can then not overflow


class Smoothing:
    """The weights of an axis are kept for the next call, if they are few."""

    def __init__(self, axes: list[Axis]) -> None:
        self.axes = axes
        self._kept: dict[Axis, list[Block]] = {}

    def __call__(self, values: NDArray[Any], execution: Execution) -> Floats:
        """The heights in one row, and `LANES` zeros. Each pass turns ``[line, cell]`` into ``[node, line]``."""
        for axis in reversed(self.axes):
            values = values.reshape(-1, axis.edges.size - 1)
            if not (ceiling := float(values.max(initial=1.0))) < _HIGHEST:
                raise CheckFailed("the barrier's sub-steps are too long to bound its expectation")
            heights = np.zeros(axis.nodes.size * len(values) + LANES)
            result = heights[:-LANES].reshape(axis.nodes.size, -1)
            tile = int(np.clip(_TILE // values.shape[1], *_LINES))
            share = tile * min(math.ceil(len(values) / tile / _TASKS), _MOST_TILES)
            tasks = [range(first, min(first + share, len(values)), tile) for first in range(0, len(values), share)]
            for blocks in self._groups(axis, len(values), execution):
                execution.each(partial(_sample, blocks, values, ceiling * mass_beyond(REACH), result), tasks)
            if axis.wide.intervals.size:
                execution.each(partial(_level, axis, values, ceiling, result), tasks)
            values = result
        return heights

    def _groups(self, axis: Axis, lines: int, execution: Execution) -> Iterator[list[Block]]:
        if axis in self._kept:
            yield self._kept[axis]
            return
        groups: list[list[range]] = []
        runs, room = list(axis.runs(lines)), 0
        most = max((weights for _, weights in runs), default=0)
        execution.require_memory(80.0 * most, "checking the certificate", "use a machine with more")
        for intervals, weights in runs:
            if weights > room:
                groups.append([])
                room = _GROUP
            groups[-1].append(intervals)
            room -= weights
        for group in groups:
            blocks = list(execution.map(axis.block, group))
            if len(groups) == 1:
                self._kept[axis] = blocks
            yield blocks


def _sample(blocks: list[Block], values: NDArray[Any], beyond: float, result: Floats, lines: range) -> None:
    """``beyond`` is what the mass outside a band can add. The cells count from the one before the grid."""
    start, stop = blocks[0].cells.start, blocks[-1].cells.stop
    own = slice(max(start, 1) - 1, min(stop - 1, values.shape[1]))
    padded, work = np.ones((min(lines.step, len(values)), stop - start)), np.empty((3, lines.step))
    for first in lines:
        tile = padded[: lines.stop - first]
        tile[:, own.start + 1 - start : own.stop + 1 - start] = values[first : first + len(tile), own]
        for block in blocks:
            samples = block.weights @ tile[:, block.cells.start - start : block.cells.stop - start].T
            _lines_above(
                samples, block.points, block.substeps, block.factors, beyond, work, result[block.first :], first
            )


@compiled
def _lines_above(
    samples: Floats,
    points: Floats,
    substeps: Ints,
    factors: Floats,
    beyond: float,
    work: Floats,
    result: Floats,
    line: int,
) -> None:
    """Raises the two nodes of each interval to the ends of a straight line above g.

    With M the largest sample, each end is the least that keeps the line above all samples if the other end is M.
    One of the ends comes out as M, so the line is above them all.
    """
    count, last = samples.shape[1], 0
    peak, left, right = work[0], work[1], work[2]
    for interval in range(substeps.size):
        first, last = last, last + substeps[interval]
        low, high = points[first], points[last]
        at_low, at_high = samples[first], samples[last]
        for k in range(count):
            a, b = at_low[k], at_high[k]
            left[k], right[k], peak[k] = a, b, a if a > b else b
        for j in range(first + 1, last):
            _raise(peak, samples[j], count, 0.0, 1.0)
        for j in range(first + 1, last):
            if low < points[j] < high:  # a point that rounds to an end is that end's sample again
                t, u, sample = (points[j] - low) / (high - low), (high - points[j]) / (high - low), samples[j]
                over_t, over_u = 1 / t, 1 / u
                for k in range(count):
                    a, b = (sample[k] - t * peak[k]) * over_u, (sample[k] - u * peak[k]) * over_t
                    left[k], right[k] = a if a > left[k] else left[k], b if b > right[k] else right[k]
        _raise(result[interval, line:], left, count, beyond, factors[interval])
        _raise(result[interval + 1, line:], right, count, beyond, factors[interval])


@compiled
def _raise(row: Floats, to: Floats, count: int, extra: float, factor: float) -> None:
    for k in range(count):
        new = (to[k] + extra) * factor
        row[k] = new if new > row[k] else row[k]


def _level(axis: Axis, values: NDArray[Any], ceiling: float, result: Floats, lines: range) -> None:
    """Both ends of an interval without sub-steps get the largest value in its band, plus all the mass elsewhere."""
    wide = axis.wide
    lost = wide.off_grid + wide.beyond * ceiling
    for first in lines:
        tile = np.array(values[first : min(first + lines.step, lines.stop)].T, np.float64, order="C")
        peak = np.empty(tile.shape[1])
        _band_maxima(tile, wide.intervals, wide.starts, wide.stops, lost, ceiling, peak, result, first)


@compiled
def _band_maxima(
    tile: Floats,
    intervals: Ints,
    starts: Ints,
    stops: Ints,
    lost: Floats,
    ceiling: float,
    peak: Floats,
    result: Floats,
    line: int,
) -> None:
    for i in range(intervals.size):
        for k in range(peak.size):
            peak[k] = 0.0
        for cell in range(starts[i], stops[i]):
            _raise(peak, tile[cell], peak.size, 0.0, 1.0)
        for k in range(peak.size):
            level = (peak[k] + lost[i]) * ROUNDING
            peak[k] = level if level < ceiling else ceiling
        for node in range(intervals[i], intervals[i] + 2):
            _raise(result[node, line:], peak, peak.size, 0.0, 1.0)
