"""The property on a lattice: where a value function must be 1, where it may be 0, and what it says of the start."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.cell_sets import CellSet
from nnsbf.bounds.partition.lattice import Lattice, part_of, shape_of
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.plan import Plan

from .settings import SETTINGS


def without_rim(cells: Bools) -> Bools:
    """Clears, in place, the nodes that are the lowest of no cell."""
    for axis in range(cells.ndim):
        np.moveaxis(cells, axis, 0)[-1] = False
    return cells


def to_nodes(cells: Bools) -> Bools:
    """The nodes of the marked cells. The argument is spent."""
    nodes = without_rim(cells).ravel()
    for stride in cells.strides:
        nodes[stride:] = nodes[stride:] | nodes[:-stride]
    return cells


def to_cells(nodes: Bools) -> Bools:
    """The cells that have a marked node. The argument is spent."""
    cells = nodes.ravel()
    for stride in nodes.strides:
        cells[:-stride] = cells[:-stride] | cells[stride:]
    return without_rim(nodes)


class Sets:
    """On the part ``span`` of the states' lattice. The methods take any window in it."""

    def __init__(self, spec: Specification, lattice: Lattice, span: Ints) -> None:
        self._spec, self._lattice = spec, lattice
        self._safe = [CellSet(spec.safe, lattice, span)]
        self._obstacles, self._goal, self._initial = (
            [CellSet(box, lattice, span) for box in boxes] for boxes in (spec.obstacles, spec.goal.sets, spec.initial)
        )
        self._starts = [
            [[Fraction(lattice.position(axis, face)) for face in faces] for axis, faces in enumerate(box.corners.T)]
            for box in spec.initial
        ]
        starts = np.array(self._starts, object)
        self._hull = np.stack([starts[..., 0].min(axis=0), starts[..., 1].max(axis=0)])
        self._drawn = (self._hull[0] < self._hull[1]) & (np.arange(spec.dim) < spec.visible_dim)
        self._cut: dict[int, tuple[Bools, Bools]] = {}

    def decided(self, window: Ints) -> Bools:
        """The cells in which every run has ended: those in a target or in an obstacle."""
        return _union(self._obstacles, window) | self._arrived(window)

    def _arrived(self, window: Ints) -> Bools:
        return _union(self._goal if self._spec.goal.ends_early else [], window)

    def ones(self, window: Ints, computed: Bools) -> Bools:
        """The nodes beside unsafe states, and those of the cells that are neither ``computed`` nor in a target."""
        cells = ~(computed | self._arrived(window))
        nodes = to_nodes(cells | ~_union(self._safe, window))
        for obstacle in self._obstacles:
            obstacle.mark_nodes(window, nodes)
        return nodes

    def last(self, window: Ints) -> Bools:
        """The value function with no step to go."""
        return self.ones(window, _union(self._goal, window) if self._goal else np.ones(shape_of(window), bool))

    def start_risk(self, window: Ints, nodes: NDArray[Any], plan: Plan) -> float:
        """From the initial set, as the property counts it; 1 if the window does not hold that."""
        if self._spec.start == "worst" or not self._drawn.any():
            return self._worst_start(window, nodes) ** plan.power
        first, last = np.floor(self._hull[0]).astype(np.int64), np.ceil(self._hull[1]).astype(np.int64)
        if (first < window[0]).any() or (last > window[1]).any():
            return 1.0
        block, parts = nodes[part_of(np.stack([first, last]), window)].astype(np.float64), plan.start_parts
        for axis in np.flatnonzero(~self._drawn).tolist():
            block = np.expand_dims(_largest_on_box(np.moveaxis(block, axis, 0), [self._hull[:, axis].tolist()]), axis)
        for axis in np.flatnonzero(self._drawn).tolist():
            lines, (cell, part) = (
                np.moveaxis(block, axis, -1),
                np.divmod(np.arange((block.shape[axis] - 1) * parts + 1), parts),
            )
            lines = lines[..., cell] * (1 - part / parts) + lines[..., cell + (part > 0)] * (part / parts)
            block = np.moveaxis(np.maximum(lines[..., 1:], lines[..., :-1]), -1, axis)
        inside, partly = self._start_cells(parts, tuple(first.tolist()), tuple(last.tolist()))
        risks = np.minimum(block, 1.0) ** plan.power
        sums = risks[inside].sum() + np.cumsum(np.sort(risks[partly])[::-1])
        means = sums / (np.count_nonzero(inside) + 1 + np.arange(sums.size))
        return float(means.max(initial=risks[inside].mean() if inside.any() else 1.0 * (not sums.size))) * (1 + 1e-8)

    @property
    def start_parts(self) -> int:
        """Into which each cell can be cut on each axis, within `Settings.start_cells`."""
        cells = (np.ceil(self._hull[1]) - np.floor(self._hull[0])).astype(float)[self._drawn]
        return 1 << max(int(math.log2(SETTINGS.start_cells / cells.prod()) / max(cells.size, 1)), 0)

    def _start_cells(self, parts: int, first: tuple[int, ...], last: tuple[int, ...]) -> tuple[Bools, Bools]:
        """Of the cut cells, those in the initial set and those partly in it. An axis that is not drawn has one."""
        if parts not in self._cut:
            lattice, drawn, fixed = self._lattice, self._drawn, self._spec.initial[0]
            ends = np.where(
                drawn, [lattice.low, lattice.high], [fixed.low, fixed.high + 1e-9 * (1 + np.abs(fixed.high))]
            )
            fine, window = (
                Lattice(ends[0], ends[1], np.where(drawn, lattice.counts * parts, 1)),
                np.where(drawn, np.multiply([first, last], parts), [[0], [1]]),
            )
            free = np.where(drawn, 0.0, np.inf)
            boxes = [Box(box.low - free, box.high + free, box.constraints) for box in self._spec.initial]
            sets = [CellSet(box, fine, window) for box in boxes]
            inside, beside, cells = _union(sets, window), np.zeros(shape_of(window), bool), (slice(-1),) * lattice.dim
            for own in sets:
                own.mark_nodes(window, beside)
            self._cut[parts] = inside[cells], (~inside & ~to_cells(~beside))[cells]
        return self._cut[parts]

    def _worst_start(self, window: Ints, nodes: NDArray[Any]) -> float:
        """At least the largest value on the initial set."""
        peaks = []
        for box, initial, ends in zip(self._spec.initial, self._initial, self._starts, strict=True):
            around = np.array([[math.floor(low), math.ceil(high)] for low, high in ends], dtype=object).T
            if not ((around[0] >= window[0]) & (around[1] <= window[1])).all():
                return 1.0
            block = nodes[part_of(around := around.astype(np.int64), window)]
            peaks.append(float(_largest_on_box(block, ends)))
            if box.constraints is not None:
                initial.mark_nodes(around, beside := np.zeros(block.shape, bool))
                peaks[-1] = min(peaks[-1], float(block[beside].max(initial=0.0)))
        return min(max(peaks), 1.0)


def _union(sets: list[CellSet], window: Ints) -> Bools:
    cells = np.zeros(shape_of(window), bool)
    for own in sets:
        own.mark_cells(window, cells)
    return cells


def _largest_on_box(values: NDArray[Any], ends: list[list[Fraction]]) -> Floats:
    """Along one axis the largest value is at an end or at a node between. The first axes are taken."""
    block: Floats = values.astype(np.float64)
    for low, high in ends:
        if len(block) == 1:
            block = block[0]
            continue
        before, after = low - math.floor(low), math.ceil(high) - high
        first = float(1 - before) * block[0] + float(before) * block[1]
        last = float(1 - after) * block[-1] + float(after) * block[-2]
        block = np.maximum(np.maximum(first, last), block[1:-1].max(axis=0, initial=0.0))
    return block * (1 + 1e-9)
