"""An upper bound on ``g(y) = E[B(y + w)]`` for a barrier B that is constant on cells and 1 off its grid.

The result is one number for each node of a second grid, such that their multilinear interpolant is at least g.
The noise is applied one axis at a time, each a banded matrix product. On one axis, g is sampled at sub-steps of
each interval between nodes; the interval gets a line above all its samples, times the noise's chord factor; and a
node takes the higher of the two lines that end at it. An interval without sub-steps gets the barrier's maximum
within reach instead, which suits intervals far wider than the noise.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import EPS, Floats, Ints
from nnsbf.models.noise.gaussian import GaussianAxes

TAIL = 1e-26
"""The noise mass beyond a band. It is charged in full, which also keeps every value clear of denormal numbers."""

_BLOCK_SAMPLES = 96
_GROUP_WEIGHTS = 1 << 22
_TILE_VALUES = 1 << 15


@dataclass(frozen=True, eq=False)
class _Block:
    """Neighbouring intervals from ``first`` on, and the weights of the cells in their ``band``."""

    first: int
    band: slice
    weights: Floats  # [sample, cell]
    escape: Floats  # [sample]: what the mass beyond the grid and the band adds
    points: Floats  # [sample]
    substeps: Ints  # [interval]
    factors: Floats  # [interval]


@dataclass(frozen=True, eq=False)
class _Axis:
    """One pass. ``ceiling`` is at least 1, and at least every value that goes in."""

    number: int
    edges: Floats
    nodes: Floats
    substeps: Ints
    noise: GaussianAxes
    ceiling: float

    def reach(self, low: Any, high: Any) -> tuple[Ints, Ints]:
        """The cells within the band of means in ``[low, high]``."""
        radius = self.noise.radius(TAIL)[self.number]
        radius = radius + 4 * EPS * (radius + np.maximum(np.abs(low), np.abs(high)))
        return np.searchsorted(self.edges[1:], low - radius, "left"), np.searchsorted(
            self.edges[:-1], high + radius, "right"
        )

    def escape(self, low: Floats, high: Floats) -> Floats:
        return self.noise.escape_range(self.number, self.edges[0], self.edges[-1], low, high)[1] + self.ceiling * TAIL

    def groups(self) -> Iterator[list[range]]:
        """The sampled intervals, as blocks, in groups whose weights fit in a fixed amount of memory."""
        start, stop = self.reach(self.nodes[:-1], self.nodes[1:])
        group: list[range] = []
        counts, widths = self.substeps.tolist(), (stop - start).tolist()
        first = samples = weights = 0
        for i, count in enumerate(counts):
            first, samples, weights = first if samples else i, samples + count, weights + count * widths[i]
            full = samples >= _BLOCK_SAMPLES or samples * widths[i] > _GROUP_WEIGHTS // 4
            if samples and (full or i + 1 == len(counts) or not counts[i + 1]):
                group.append(range(first, i + 1))
                samples = 0
                if weights > _GROUP_WEIGHTS:
                    yield group
                    group, weights = [], 0
        yield group

    def block(self, intervals: range) -> _Block:
        nodes, substeps = self.nodes[intervals.start : intervals.stop + 1], self.substeps[intervals]
        starts = np.cumsum(substeps) - substeps
        shares = (np.arange(substeps.sum()) - np.repeat(starts, substeps)) / np.repeat(substeps, substeps)
        points = np.append(np.repeat(nodes[:-1], substeps) + np.repeat(np.diff(nodes), substeps) * shares, nodes[-1])
        start, stop = map(int, self.reach(nodes[0], nodes[-1]))
        weights = self.noise.masses(self.number, self.edges[start : stop + 1], points[:, None])[1]
        factors = self.noise.chord_factor(self.number, np.maximum.reduceat(np.diff(points), starts) * (1 + 2 * EPS))
        factors = factors * (1 + (stop - start + 64) * EPS)
        weights = np.maximum(weights, TAIL**2)
        return _Block(
            intervals.start, slice(start, stop), weights, self.escape(points, points), points, substeps, factors
        )


class Smoothing:
    """From a barrier on the grid to values at the nodes. Steps that share both share the weights."""

    def __init__(self, grid: Grid, nodes: Grid, substeps: tuple[Ints, ...], noise: GaussianAxes) -> None:
        self._grid, self._nodes, self._substeps, self._noise = grid, nodes, substeps, noise
        self._kept: dict[int, list[_Block]] = {}

    def __call__(self, values: NDArray[Any], execution: Execution) -> Floats:
        """Each pass consumes the last axis and puts its nodes first."""
        ceiling = 1.0
        for d in reversed(range(self._grid.dim)):
            axis = _Axis(d, self._grid.edges[d], self._nodes.edges[d], self._substeps[d], self._noise, ceiling)
            groups = self._groups(axis, execution)
            values, ceiling = _smooth_axis(axis, groups, values.reshape(-1, self._grid.shape[d]), execution)
        return values.reshape([edges.size for edges in self._nodes.edges])

    def _groups(self, axis: _Axis, execution: Execution) -> Iterable[list[_Block]]:
        """The weights are kept if they are one group."""
        if axis.number not in self._kept:
            groups = list(axis.groups())
            computed = (list(execution.map(axis.block, group)) for group in groups)
            if len(groups) > 1:
                return computed
            self._kept[axis.number] = next(computed)
        return [self._kept[axis.number]]


def _smooth_axis(
    axis: _Axis, groups: Iterable[list[_Block]], values: NDArray[Any], execution: Execution
) -> tuple[Floats, float]:
    """``[line, cell] → [node, line]``, and a ceiling for the result."""
    lines, result = len(values), np.zeros((axis.nodes.size, len(values)))
    tile = min(512, max(64, _TILE_VALUES // values.shape[1]))
    share = tile * min(32, math.ceil(lines / tile / 8))
    tasks = [range(first, min(first + share, lines), tile) for first in range(0, lines, share)]
    growth = 1.0
    for blocks in groups:
        growth = max([growth, *(block.factors.max() for block in blocks)])
        execution.each(partial(_apply, blocks, values, result), tasks)
    if (wide := np.flatnonzero(axis.substeps == 0)).size:
        ends = axis.nodes[wide], axis.nodes[wide + 1]
        rule = wide, *axis.reach(*ends), axis.escape(*ends), axis.ceiling
        execution.each(lambda task: _nearby_maximum(rule, values, task.start, task.stop, result), tasks)
    return result, axis.ceiling * growth * (1 + 1e-6)


def _apply(blocks: list[_Block], values: NDArray[Any], result: Floats, task: range) -> None:
    if not blocks:
        return
    work = np.empty((3, task.step))
    offset, stop = blocks[0].band.start, blocks[-1].band.stop
    for first in task:
        tile = np.asarray(values[first : min(first + task.step, task.stop), offset:stop], dtype=np.float64).T
        for block in blocks:
            samples = block.weights @ tile[block.band.start - offset : block.band.stop - offset]
            rule = block.escape, block.points, block.substeps, block.factors
            _lift(samples, rule, work, result[block.first :], first)


@compiled
def _lift(samples: Floats, rule: tuple[Floats, Floats, Ints, Floats], work: Floats, result: Floats, line: int) -> None:
    """With M the largest sample, each end goes as low as it can while the other end is at M.

    One of the two ends then is M itself, so the line through both lies above every sample.
    """
    escape, points, substeps, factors = rule
    count, first = samples.shape[1], 0
    peak, left, right = work[0], work[1], work[2]
    for interval in range(substeps.size):
        last = first + substeps[interval]
        start, end, start_escape, end_escape = samples[first], samples[last], escape[first], escape[last]
        for k in range(count):
            left[k], right[k] = start[k] + start_escape, end[k] + end_escape
            peak[k] = max(left[k], right[k])
        for j in range(first + 1, last):
            row, extra = samples[j], escape[j]
            for k in range(count):
                peak[k] = max(peak[k], row[k] + extra)
        width = points[last] - points[first]
        for j in range(first + 1, last):
            if points[first] < points[j] < points[last]:
                row, extra = samples[j], escape[j]
                t, u = (points[j] - points[first]) / width, (points[last] - points[j]) / width
                over_t, over_u = 1 / t, 1 / u
                for k in range(count):
                    left[k] = max(left[k], (row[k] + extra - t * peak[k]) * over_u)
                    right[k] = max(right[k], (row[k] + extra - u * peak[k]) * over_t)
        before, after, factor = result[interval, line:], result[interval + 1, line:], factors[interval]
        for k in range(count):
            before[k] = max(before[k], left[k] * factor)
        for k in range(count):
            after[k] = max(after[k], right[k] * factor)
        first = last


@compiled
def _nearby_maximum(
    rule: tuple[Ints, Ints, Ints, Floats, float], values: NDArray[Any], first: int, stop: int, result: Floats
) -> None:
    intervals, starts, stops, escape, ceiling = rule
    for line in range(first, stop):
        for i in range(intervals.size):
            peak = 0.0
            for cell in range(starts[i], stops[i]):
                peak = max(peak, values[line, cell])
            peak = min((peak + escape[i]) * (1 + 4 * EPS), ceiling)
            for node in range(intervals[i], intervals[i] + 2):
                result[node, line] = max(result[node, line], peak)
