"""Which cells of a lattice lie wholly in a set, and which nodes are beside it.

A mask of cells has its window's shape of nodes, and marks each cell at its lowest node.
"""

from __future__ import annotations

import math

import numpy as np

from nnsbf.bounds.partition.lattice import Lattice, halves, part_of, shape_of
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import EPS, Bools, Ints
from nnsbf.models.properties.sets import Box, Constraints

from .pieces import Map
from .taylor import bound_taylor


class CellSet:
    """A set, on the part ``span`` of a lattice. Its methods take any window in that part."""

    def __init__(self, box: Box, lattice: Lattice, span: Ints) -> None:
        ends = [
            [min(max(lattice.position(axis, face), first - 1), last + 1) for face in faces]
            for axis, (faces, first, last) in enumerate(zip(box.corners.T.tolist(), *span.tolist(), strict=True))
        ]
        self._within = np.array([[math.ceil(low), math.floor(high)] for low, high in ends]).T
        self._around = np.array([[math.floor(low), math.ceil(high)] for low, high in ends]).T
        self._read = np.zeros(box.dim, bool) if box.constraints is None else box.constraints.graph.reads_input
        self._holding = self._open = span[None]
        if box.constraints is not None:
            near = np.stack([self._around[0] - 1, self._around[1] + 1]).clip(*span)
            self._holding, self._open = _bisected(
                box.constraints, lattice, near[None][: int((near[0] < near[1]).all())]
            )

    def mark_cells(self, window: Ints, mask: Bools) -> None:
        """Marks cells of which every point is in the set."""
        last = np.array([[0], [1]], np.int64)
        self._mark(self._holding - last, self._within - last, window, mask)

    def mark_nodes(self, window: Ints, mask: Bools) -> None:
        """Marks every node at which a point that may be in the set has an interpolation weight."""
        self._mark(np.concatenate([self._holding, self._open]), self._around, window, mask)

    def _mark(self, windows: Ints, limits: Ints, window: Ints, mask: Bools) -> None:
        """The nodes of the windows, within the limits. Only the axes that the constraints read are painted."""
        part = np.stack([np.maximum(limits[0], window[0]), np.minimum(limits[1], window[1])])
        if (part[0] > part[1]).any():
            return
        if not self._read.any():
            mask[part_of(part, window)] |= len(windows) > 0
            return
        shape = np.where(self._read, shape_of(part), 1)
        ends = np.where(self._read, windows - part[0] + [[0], [1]], [[0], [1]]).clip(0, shape)
        counts = np.zeros(shape + 1, np.int32)
        for corner in np.ndindex(*(1 + self._read)):
            np.add.at(counts, tuple(ends[:, corner, range(shape.size)].T), (-1) ** sum(corner))
        for axis in np.flatnonzero(self._read):
            np.cumsum(counts, axis=axis, out=counts)
        mask[part_of(part, window)] |= counts[tuple(map(slice, shape))] > 0


def _bisected(constraints: Constraints, lattice: Lattice, windows: Ints) -> tuple[Ints, Ints]:
    """The parts in which the constraints hold, and the single cells in which that stays open."""
    holding, unsure = [windows[:0]], [windows[:0]]
    while len(windows):
        models = bound_taylor(Map.of(constraints.graph), lattice.boxes(windows), Execution(threads=1))
        middle, terms = models.coefficients[..., 0], models.coefficients.shape[2]
        radius = (np.abs(models.coefficients[..., 1:]).sum(axis=2) + models.remainder) * (1 + 2 * terms * EPS)
        inside, outside = np.ones((2, len(windows)), bool)
        inside[models.region[~(middle <= -radius).all(axis=1)]] = False
        outside[models.region[~(middle > radius).any(axis=1)]] = False
        holding.append(windows[inside])
        windows = windows[~inside & ~outside]
        widths = (windows[:, 1] - windows[:, 0]) * constraints.graph.reads_input
        single = widths.max(axis=1) <= 1
        unsure.append(windows[single])
        windows = halves(windows[~single], widths[~single].argmax(axis=1))
    return np.concatenate(holding), np.concatenate(unsure)
