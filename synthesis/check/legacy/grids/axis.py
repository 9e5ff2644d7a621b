"""One axis of the smoothing: which cells each interval between nodes reads, and with which weights.

Cell 0 is everything before the grid, and the last cell everything after it. The barrier is 1 on both.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from nnsbf.models.arrays import Floats, Ints
from nnsbf.synthesis.check.enclosures import EPS, masses, outside, tail

ROUNDING = 1 + 1e-9
"""Covers a few thousand roundings of sums and products of positive numbers."""

REACH = 13.0
"""Of a band, in σ. The mass beyond any reach is charged in full."""

_LONGEST_SUBSTEP = 8.0  # in σ. Past it, samples are of no use, and their factor could overflow.
_LEAST_WEIGHT = 1e-100  # keeps products clear of underflow
_SAMPLES, _WEIGHTS = 40, 1 << 19  # in a block: more samples would widen its band, and more weights take memory
_SMALL, _SHORT = 1 << 13, 2 * REACH  # a block grows on while it has fewer samples on all lines, and spans fewer σ


class Block(NamedTuple):
    """Neighbouring intervals with sub-steps. Each shares its last sample with the next."""

    first: int
    cells: slice
    weights: Floats  # [sample, cell]
    points: Floats  # [sample]
    substeps: Ints  # [interval]
    factors: Floats  # [interval]: how far the expectation may exceed a line above the samples


class Wide(NamedTuple):
    """The intervals without sub-steps. Their bands count only the grid's own cells, from 0."""

    intervals: Ints
    starts: Ints
    stops: Ints
    off_grid: Floats
    beyond: float


@dataclass(frozen=True, eq=False)
class Axis:
    """The cells' edges, the nodes, and the evidence: each interval's sub-steps, and the tail of those with none."""

    edges: Floats
    nodes: Floats
    substeps: Ints
    std: float
    tail: float

    @cached_property
    def _counts(self) -> Ints:
        useful = np.diff(self.nodes) / self.std <= _LONGEST_SUBSTEP * self.substeps
        return np.where(useful, self.substeps, 0).astype(np.int64)

    @cached_property
    def _padded(self) -> Floats:
        return np.concatenate([[-np.inf], self.edges, [np.inf]])

    def _band(self, edges: Floats, low: Floats, high: Floats, reach: float) -> tuple[Ints, Ints]:
        """The first and the end of the cells within ``reach · σ`` of ``[low, high]``."""
        radius = reach * self.std
        start = np.searchsorted(edges[1:], np.nextafter(low - radius, -np.inf), "right")
        return start, np.searchsorted(edges[:-1], np.nextafter(high + radius, np.inf), "left")

    def around(self, low: float, high: float) -> Axis:
        """Only the intervals that hold ``[low, high]``, with each sub-step as an interval of its own."""
        chosen = range(int(np.searchsorted(self.nodes, low, "right")) - 1, int(np.searchsorted(self.nodes, high)))
        points = [np.linspace(self.nodes[i], self.nodes[i + 1], max(self._counts[i], 1) + 1) for i in chosen]
        nodes = np.unique(np.concatenate(points))
        substeps = self._counts[np.searchsorted(self.nodes, nodes[:-1], "right") - 1]
        return Axis(self.edges, nodes, np.minimum(substeps, 1), self.std, self.tail)

    def runs(self, lines: int) -> Iterator[tuple[range, int]]:
        """The intervals of each block, and its number of weights."""
        starts, stops = (ends.tolist() for ends in self._band(self._padded, self.nodes[:-1], self.nodes[1:], REACH))
        counts, places = self._counts.tolist(), (self.nodes / self.std).tolist()
        first = samples = 0
        for i, count in enumerate(counts):
            first, samples = (first if samples else i), samples + count
            weights = (samples + 1) * (stops[i] - starts[first])
            small = samples < _SAMPLES or (samples * lines < _SMALL and places[i + 1] - places[first] < _SHORT)
            if samples and (not small or weights >= _WEIGHTS or i + 1 == len(counts) or not counts[i + 1]):
                yield range(first, i + 1), weights
                samples = 0

    @np.errstate(all="ignore")
    def block(self, intervals: range) -> Block:
        """``log g(y) + y²/2σ²`` is convex, so between samples h apart, g is at most ``exp(h²/8σ²)`` times its chord."""
        nodes, counts = self.nodes[intervals.start : intervals.stop + 1], self._counts[intervals.start : intervals.stop]
        firsts, owner = np.cumsum(counts) - counts, np.repeat(np.arange(counts.size), counts)
        low, high, shares = nodes[owner], nodes[owner + 1], (np.arange(owner.size) - firsts[owner]) / counts[owner]
        points = np.append(np.minimum(low + (high - low) * shares, high), nodes[-1])
        start, stop = map(int, self._band(self._padded, nodes[0], nodes[-1], REACH))
        weights = masses(self._padded[start : stop + 1], points[:, None], self.std)[1]
        weights = np.maximum(np.fmin(weights, 1.0), _LEAST_WEIGHT)
        factors = np.exp((np.maximum.reduceat(np.diff(points), firsts) / self.std) ** 2 / 8)
        factors *= ROUNDING * (1 + (stop - start) * EPS)
        return Block(intervals.start, slice(start, stop), weights, points, counts, factors)

    @cached_property
    def wide(self) -> Wide:
        intervals, reach = np.flatnonzero(self._counts == 0), float(-ndtri(self.tail / 2))
        ends = self.nodes[intervals], self.nodes[intervals + 1]
        off_grid = np.maximum(*(outside(self.edges[0], self.edges[-1], end, self.std) for end in ends))
        return Wide(intervals, *self._band(self.edges, *ends, reach), off_grid, mass_beyond(reach))


def mass_beyond(reach: float) -> float:
    return float(2 * np.add(*tail(reach)))
