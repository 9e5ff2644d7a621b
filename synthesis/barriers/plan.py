"""Every choice that a run of value iteration made. Any plan gives a sound bound; a good one gives a tight bound."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.partition.lattice import Lattice, shape_of
from nnsbf.models.arrays import Bools, Floats, Ints

from .stencil import Quadrature, Stencil

MOST_AXES, MOST_INPUTS = 6, 8
"""The most axes of a lattice, and the most inputs of a composition, draws included. Each doubles a cell's corners."""
LEAF, UNBOUNDED = -1, -2


class Domain(NamedTuple):
    """The cells of a window on which a composition is computed; at the others the value function is 1.

    ``bits`` has one for each node of the window, and marks each cell at its lowest node.
    """

    window: Ints
    bits: NDArray[np.uint8]

    @classmethod
    def of(cls, window: Ints, cells: Bools) -> Domain:
        return cls(window, np.packbits(cells))

    @property
    def size(self) -> int:
        """The window's number of nodes."""
        return math.prod(shape_of(self.window))

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(np.bitwise_count(self.bits).sum())

    def cells(self) -> Bools:
        return np.unpackbits(self.bits, count=self.size).view(bool).reshape(shape_of(self.window))


class Layer(NamedTuple):
    """The node values of L on a window. ``bits`` marks those that are not 1, and ``values`` lists them."""

    bits: NDArray[np.uint8]
    values: NDArray[np.float32]

    @classmethod
    def of(cls, nodes: NDArray[np.float32]) -> Layer:
        listed = nodes != 1
        return cls(np.packbits(listed), nodes[listed])

    def nodes(self, window: Ints) -> NDArray[np.float32]:
        nodes = np.ones(shape_of(window), np.float32)
        nodes.ravel()[np.unpackbits(self.bits, count=nodes.size).view(bool)] = self.values
        return nodes


class RegionTree(NamedTuple):
    """The regions of stage 1, as windows of a lattice's cells and then of the draws' cells.

    A row of ``nodes`` is an axis, a cut on it, and the row of the lower part, which the upper part follows. The axis of
    a region is `LEAF`, or `UNBOUNDED` if stage 1 is not run on it, and its last entry is its place among the regions.
    """

    root: Ints
    nodes: Ints

    def regions(self) -> tuple[Ints, Bools]:
        """The windows of the regions, and whether each is bounded."""
        leaves = self.nodes[:, 0] < 0
        windows, rows = np.zeros((len(self.nodes), *self.root.shape), np.int64), np.zeros(1, np.int64)
        windows[0] = self.root
        while (rows := rows[~leaves[rows]]).size:
            axis, cut, lower = self.nodes[rows].T
            windows[lower] = windows[lower + 1] = windows[rows]
            windows[lower, 1, axis] = windows[lower + 1, 0, axis] = cut
            rows = np.unique([lower, lower + 1])
        return windows[leaves], self.nodes[leaves, 0] == LEAF


class Discretisation(NamedTuple):
    """How one composition is discretised.

    It has the ``lattice`` of its input, the cells of each of its ``draws``, the number of ``parts`` into which each of
    the adversary's choices is cut, and the ``tree`` of the regions of stage 1.
    """

    lattice: Lattice
    draws: tuple[Quadrature, ...]
    parts: tuple[int, ...]
    tree: RegionTree

    def boxes(self, windows: Ints) -> Floats:
        """The boxes ``[region, dir, x]`` of these windows of cells, rounded outward."""
        return region_boxes(self.lattice, self.draws, windows)


def region_boxes(lattice: Lattice, draws: tuple[Quadrature, ...], windows: Ints) -> Floats:
    cells = np.moveaxis(windows[..., lattice.dim :] - [[0], [1]], -1, 0)
    drawn = (draw.ends[cell, [0, 1]][..., None] for draw, cell in zip(draws, cells, strict=True))
    return np.concatenate([lattice.boxes(windows[..., : lattice.dim]), *drawn], axis=-1)


Phase = tuple[Discretisation | Stencil, ...]
"""An entry for each operator of the system's step. Several steps in a row share one."""


class Step(NamedTuple):
    phase: int
    domains: tuple[Domain, ...]  # one for each composition


@dataclass(frozen=True, eq=False)
class Plan:
    """``steps`` has an entry for each time from 0 on, and one more, whose first window is that of the last value
    function. A *stationary* plan has a single entry, for all times.

    Values are the ``power``-th root of a risk, and ``overshoot`` is κ of Lemma 4. A cell whose image lies over more
    than ``most_reads`` nodes gets 1. ``rotations`` has a matrix for each composition's normal draws. For a mean over
    the initial set, cells are cut into ``start_parts`` on each axis.
    """

    power: int
    overshoot: float
    most_reads: int
    start_parts: int
    rotations: tuple[Floats, ...]
    phases: tuple[Phase, ...]
    steps: tuple[Step, ...]

    @property
    def is_stationary(self) -> bool:
        return len(self.steps) == 1

    def step(self, time: int) -> Step:
        return self.steps[0 if self.is_stationary else time]

    def lattice(self, time: int) -> Lattice:
        """The lattice of the states at this time."""
        first = self.phases[self.step(time).phase][0]
        assert isinstance(first, Discretisation)
        return first.lattice

    def window(self, time: int) -> Ints:
        return self.step(time).domains[0].window

    def span(self, phase: int) -> Ints:
        """The window around the states' windows of a phase."""
        windows = np.array([step.domains[0].window for step in self.steps if step.phase == phase])
        return np.stack([windows[:, 0].min(axis=0), windows[:, 1].max(axis=0)])
