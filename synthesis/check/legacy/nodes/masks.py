"""Sets of nodes or of cells, as Boolean arrays on a window."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.partition.lattice import grown_by, shape_of
from nnsbf.models.arrays import Bools, Ints

_FEW = 256  # windows are marked one by one up to this many


def marked(windows: Ints, whole: Ints) -> Bools:
    """The nodes of ``whole`` that are in one of the windows."""
    starts, stops = np.maximum(windows[:, 0], whole[0]) - whole[0], np.minimum(windows[:, 1], whole[1]) - whole[0] + 1
    ends, shape = np.stack([starts, stops])[:, (starts < stops).all(axis=1)], shape_of(whole)
    if ends.shape[1] <= _FEW:
        mask = np.zeros(shape, dtype=bool)
        for start, stop in zip(*ends.tolist(), strict=True):
            mask[tuple(map(slice, start, stop))] = True
        return mask
    depth = np.zeros(np.add(shape, 1), np.int32)  # signed corners, whose running sums count the windows
    for sides in itertools.product((0, 1), repeat=len(shape)):
        np.add.at(depth, tuple(ends[side, :, axis] for axis, side in enumerate(sides)), 1 - sum(sides) % 2 * 2)
    for axis in range(len(shape)):
        depth.cumsum(axis=axis, out=depth)
    return depth[(slice(-1),) * len(shape)] > 0


def cells_of(windows: Ints, whole: Ints) -> Bools:
    """The cells of ``whole`` that are in one of the windows."""
    return marked(grown_by(windows, 0, -1), grown_by(whole, 0, -1))


def on_cells(nodes: NDArray[Any]) -> NDArray[Any]:
    """The largest value at each cell's corners. For a mask, the cells with a corner in it."""
    for axis in range(nodes.ndim):
        before = (slice(None),) * axis
        nodes = np.maximum(nodes[(*before, slice(-1))], nodes[(*before, slice(1, None))])
    return nodes


def nodes_of(cells: Bools) -> Bools:
    """The corners of the cells."""
    framed = np.zeros(np.add(cells.shape, 2), dtype=bool)
    framed[(slice(1, -1),) * cells.ndim] = cells
    return on_cells(framed)
