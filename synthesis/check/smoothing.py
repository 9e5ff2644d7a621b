"""Values at nodes whose multilinear interpolant is at least ``g(y) = E[B(y + w)]``, for B on a grid and 1 off it.

Expectation is linear and monotone and the noise's axes are independent, so the axes are taken one at a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints

from .enclosures import EPS, masses, outside, tail

MAX_SUBSTEPS = 1000
ROUNDING = 1 + 1e-9
"""Covers a few thousand roundings of sums and products of positive numbers."""

_REACH = 13.0  # in σ. The mass beyond any reach is charged in full.
_LEAST_WEIGHT = 1e-100  # keeps products clear of underflow
_SAMPLES, _LINES, _ENTRIES = 60, 2048, 1 << 22


@dataclass(frozen=True, eq=False)
class Axis:
    """The cells' edges, the nodes, and the evidence: each interval's sub-steps, and the tail of those with none."""

    edges: Floats
    nodes: Floats
    substeps: Ints
    std: float
    tail: float

    def band(self, low: Floats, high: Floats, reach: float) -> tuple[Ints, Ints]:
        """The first and the end of the cells within ``reach · σ`` of ``[low, high]``."""
        radius = reach * self.std
        start = np.searchsorted(self.edges[1:], np.nextafter(low - radius, -np.inf), "right")
        return start, np.searchsorted(self.edges[:-1], np.nextafter(high + radius, np.inf), "left")

    def around(self, low: float, high: float) -> Axis:
        """Only the intervals that hold ``[low, high]``, with each sub-step as an interval of its own."""
        chosen = range(int(np.searchsorted(self.nodes, low, "right")) - 1, int(np.searchsorted(self.nodes, high)))
        points = [np.linspace(self.nodes[i], self.nodes[i + 1], max(self.substeps[i], 1) + 1) for i in chosen]
        nodes = np.unique(np.concatenate(points))
        substeps = self.substeps[np.searchsorted(self.nodes, nodes[:-1], "right") - 1]
        return Axis(self.edges, nodes, np.minimum(substeps, 1), self.std, self.tail)

    def lost(self, means: Floats, reach: float, ceiling: float) -> Floats:
        """What the mass off the grid and the mass beyond the band add to g."""
        return outside(self.edges[0], self.edges[-1], means, self.std) + 2 * np.add(*tail(reach)) * ceiling


def smooth(values: NDArray[Any], axes: list[Axis], execution: Execution) -> Floats:
    """Each pass turns ``[line, cell]`` into ``[node, line]``. A node takes the larger of its intervals' values."""
    for axis in reversed(axes):
        values = values.reshape(-1, axis.edges.size - 1)
        result = np.zeros((axis.nodes.size, len(values)))
        bound = partial(_ends, axis, values, float(values.max(initial=1.0)))
        for (intervals, lines), ends in execution.map(bound, _tasks(axis, len(values), execution)):
            for shift, end in enumerate(ends):
                nodes = result[intervals.start + shift : intervals.stop + shift, lines]
                np.maximum(nodes, end, out=nodes)
        values = result
    return values.reshape([axis.nodes.size for axis in axes])


def _tasks(axis: Axis, lines: int, execution: Execution) -> Iterator[tuple[slice, slice]]:
    """Some neighbouring intervals with equally many sub-steps, and some lines."""
    start, stop = axis.band(axis.nodes[:-1], axis.nodes[1:], _REACH)
    for first, end in pairwise([0, *(1 + np.flatnonzero(np.diff(axis.substeps))), axis.substeps.size]):
        samples, width = int(axis.substeps[first]) + 1, int((stop - start)[first:end].max(initial=1))
        execution.require_memory(80.0 * samples * width, "checking the certificate", "use a machine with more")
        count, tile = max(1, min(_SAMPLES, _ENTRIES // width) // samples), min(_LINES, 16 + _ENTRIES // width)
        for interval in range(first, end, count):
            for line in range(0, lines, tile):
                yield slice(interval, min(interval + count, end)), slice(line, line + tile)


@np.errstate(all="ignore")
def _ends(
    axis: Axis, values: NDArray[Any], ceiling: float, task: tuple[slice, slice]
) -> tuple[tuple[slice, slice], tuple[Floats, Floats]]:
    """``[interval, line]`` twice: the ends of a straight line above g. ``ceiling`` is at least 1 and every value."""
    intervals, lines = task
    low, high, count = axis.nodes[:-1][intervals], axis.nodes[1:][intervals], int(axis.substeps[intervals.start])
    if count:
        return task, _line_above(axis, values[lines], ceiling, low, high, count)
    reach = float(-ndtri(axis.tail / 2))
    nearby = [values[lines, a:b].max(axis=1, initial=0) for a, b in zip(*axis.band(low, high, reach), strict=True)]
    lost = np.maximum(axis.lost(low, reach, ceiling), axis.lost(high, reach, ceiling))
    level = np.minimum((np.array(nearby, dtype=np.float64) + lost[:, None]) * ROUNDING, ceiling)
    return task, (level, level)


def _line_above(
    axis: Axis, values: NDArray[Any], ceiling: float, low: Floats, high: Floats, count: int
) -> tuple[Floats, Floats]:
    """``log g(y) + y²/2σ²`` is convex, so between samples h apart, g is at most ``exp(h²/8σ²)`` times its chord.

    With M the largest sample, each end is the least that keeps the line above all samples if the other end is M.
    One of the ends comes out as M, so the line is above them all.
    """
    points = np.minimum(low + (high - low) * (np.arange(count + 1) / count)[:, None], high)  # [sample, interval]
    points[-1] = high
    start, stop = axis.band(low[0], high[-1], _REACH)
    weights = np.maximum(masses(axis.edges[start : stop + 1], points.reshape(-1, 1), axis.std)[1], _LEAST_WEIGHT)
    samples = (weights @ values[:, start:stop].astype(np.float64, copy=False).T).reshape(*points.shape, -1)
    samples += axis.lost(points, _REACH, ceiling)[..., None]
    left, right, peak = samples[0], samples[-1], samples.max(axis=0)
    for point, sample in zip(points[1:-1], samples[1:-1], strict=True):
        t, u = ((point - low) / (high - low))[:, None], ((high - point) / (high - low))[:, None]
        inner = (t > 0) & (u > 0)  # a point that rounds to an end is that end's sample again
        left = np.maximum(left, (sample - t * peak) * np.where(inner, 1 / u, 0.0))
        right = np.maximum(right, (sample - u * peak) * np.where(inner, 1 / t, 0.0))
    factor = np.exp((np.diff(points, axis=0).max(axis=0) / axis.std) ** 2 / 8)[:, None]
    factor *= ROUNDING * (1 + (stop - start) * EPS)
    return left * factor, right * factor
