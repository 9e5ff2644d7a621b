"""The property on the nodes of the states' lattice: where a barrier must be 1, where it may be 0, and its start."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.membership import sort_cells
from nnsbf.bounds.partition.lattice import Lattice, grown_by, part_of, shape_of
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification

_FEW = 64  # windows are painted one by one up to this many


def painted(windows: Ints, whole: Ints) -> Bools:
    """Whether each node of ``whole`` is in one of the windows."""
    shape, dim = shape_of(whole), whole.shape[1]
    met = ((windows[:, 0] <= whole[1]) & (windows[:, 1] >= whole[0])).all(axis=1)
    ends = windows[met].clip(*whole) - whole[0] + [[0], [1]]
    if len(ends) <= _FEW:
        marks = np.zeros(shape, dtype=bool)
        for low, high in ends.tolist():
            marks[tuple(map(slice, low, high))] = True
        return marks
    counts = np.zeros(np.add(shape, 1), np.int32)
    for corner in np.ndindex(*[2] * dim):
        np.add.at(counts, tuple(ends[:, corner, range(dim)].T), (-1) ** sum(corner))
    for axis in range(dim):
        np.cumsum(counts, axis=axis, out=counts)
    return counts[tuple(map(slice, shape))] > 0


def _surrounded(cells: Ints, tile: Ints, window: Ints) -> Bools:
    """Whether all the window's cells at each node of the tile are in the listed windows."""
    around = grown_by(tile, 1, 0)
    inside = painted(grown_by(cells, 0, -1), around) | ~painted(grown_by(window, 0, -1)[None], around)
    for axis in range(tile.shape[1]):
        lines = np.moveaxis(inside, axis, 0)
        inside = np.moveaxis(lines[1:] & lines[:-1], 0, axis)
    return inside


@dataclass(frozen=True, eq=False)
class Marks:
    """The property's sets as lists of windows, within one window."""

    window: Ints
    safe: Ints | None  # None where the whole window is
    obstacles: Ints
    goal: Ints
    ends_early: bool
    has_goal: bool

    @classmethod
    def of(cls, spec: Specification, lattice: Lattice, window: Ints) -> Marks:
        def sorted_cells(boxes: Sequence[Box], side: int) -> Ints:
            return np.concatenate([window[None][:0], *(sort_cells(box, lattice, window)[side] for box in boxes)])

        safe, goal = sorted_cells([spec.safe], 0) if spec.safe.constraints else None, spec.goal
        return cls(
            window, safe, sorted_cells(spec.obstacles, 1), sorted_cells(goal.sets, 0), goal.ends_early, bool(goal.key)
        )

    def unsafe(self, tile: Ints) -> Bools:
        blocked = painted(self.obstacles, tile)
        return blocked if self.safe is None else blocked | ~_surrounded(self.safe, tile, self.window)

    def arrived(self, tile: Ints) -> Bools:
        return _surrounded(self.goal if self.ends_early else self.goal[:0], tile, self.window)

    def last(self, tile: Ints) -> NDArray[np.float32]:
        """The barrier with no step to go."""
        missed = ~_surrounded(self.goal, tile, self.window) if self.has_goal else False
        return (self.unsafe(tile) | missed).astype(np.float32)


class Start:
    """The largest value of a layer on the initial set, tile by tile; 1 if the window does not hold the set."""

    def __init__(self, spec: Specification, lattice: Lattice, window: Ints) -> None:
        self.boxes: list[tuple[Ints, list[list[Fraction]]]] = []
        curved, self.holds = [window[None][:0]], True
        for box in spec.initial:
            ends = [[Fraction(lattice.position(x, face)) for face in faces] for x, faces in enumerate(box.corners.T)]
            around = np.array([[math.floor(low), math.ceil(high)] for low, high in ends], dtype=object).T
            if not ((around[0] >= window[0]) & (around[1] <= window[1])).all():
                self.holds = False
            elif box.constraints is None:
                self.boxes.append((around.astype(np.int64), ends))
            else:
                curved.append(sort_cells(box, lattice, window)[1])
        self.curved = np.concatenate(curved)
        self._painted: Bools | None = None
        self.window = window

    def __call__(self, values: NDArray[Any]) -> float:
        if not self.holds:
            return 1.0
        if self._painted is None and len(self.curved):
            self._painted = painted(self.curved, self.window)
        peaks = [_on_box(values[part_of(around, self.window)], ends) for around, ends in self.boxes]
        peaks += [0.0 if self._painted is None else float(values[self._painted].max())]
        return min(max(peaks), 1.0)


def _on_box(values: NDArray[Any], ends: list[list[Fraction]]) -> float:
    """Along one axis the largest value is at an end or at a node between. The axes are taken in order."""
    block: Floats = values.astype(np.float64)
    for low, high in ends:
        if len(block) == 1:
            block = block[0]
            continue
        before, after = low - math.floor(low), math.ceil(high) - high
        first = float(1 - before) * block[0] + float(before) * block[1]
        last = float(1 - after) * block[-1] + float(after) * block[-2]
        block = np.maximum(np.maximum(first, last), block[1:-1].max(axis=0, initial=0.0))
    return float(block) * (1 + 1e-9) + (1e-300 if values.any() else 0.0)
