"""Which cells of a lattice lie wholly in a set, and which may touch it."""

from __future__ import annotations

import math

import numpy as np

from nnsbf.bounds.partition.lattice import Lattice, halves
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.properties.sets import Box, Constraints

from .inclusion import image_boxes
from .pieces import bound_branches


def decide(constraints: Constraints, boxes: Floats) -> tuple[Bools, Bools]:
    """For each box: whether every point satisfies the constraints, and whether none does."""
    region, A, b = bound_branches(constraints.graph, boxes, "crown")
    with np.errstate(all="ignore"):
        least, most = image_boxes(A, b, boxes[region])
    inside, outside = np.ones((2, len(boxes)), dtype=bool)
    inside[region[~(most <= 0).all(axis=1)]] = False
    outside[region[~(least > 0).any(axis=1)]] = False
    return inside, outside


def sort_cells(box: Box, lattice: Lattice, window: Ints) -> tuple[Ints, Ints]:
    """Two lists of windows in the window: the first lie in the set, and the second cover what the window has of it.

    One of the second kind may have no width, where the set has none.
    """
    ends = [
        [min(max(lattice.position(axis, face), first - 1), last + 1) for face in faces]
        for axis, (faces, first, last) in enumerate(zip(box.corners.T.tolist(), *window.tolist(), strict=True))
    ]
    within = np.array([[math.ceil(low), math.floor(high)] for low, high in ends]).T.clip(*window)[None]
    around = np.array([[math.floor(low), math.ceil(high)] for low, high in ends]).T.clip(*window)[None]
    if any(low > last or high < first for (low, high), first, last in zip(ends, *window.tolist(), strict=True)):
        return within[:0], around[:0]
    within = within[(within[:, 0] < within[:, 1]).all(axis=1)]
    if box.constraints is None:
        return within, around
    return _bisect(box.constraints, lattice, within)[0], np.concatenate(_bisect(box.constraints, lattice, around))


def _bisect(constraints: Constraints, lattice: Lattice, windows: Ints) -> tuple[Ints, Ints]:
    """The parts in which the constraints hold, and the single cells in which that stays open."""
    holding, unsure = [windows[:0]], [windows[:0]]
    while len(windows):
        inside, outside = decide(constraints, lattice.boxes(windows))
        holding.append(windows[inside])
        windows = windows[~inside & ~outside]
        widths = windows[:, 1] - windows[:, 0]
        single = widths.max(axis=1) <= 1
        unsure.append(windows[single])
        windows = halves(windows[~single], widths[~single].argmax(axis=1))
    return np.concatenate(holding), np.concatenate(unsure)
