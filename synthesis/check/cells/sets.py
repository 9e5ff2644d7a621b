"""How closed cells lie to the property's sets. Stage 1 bounds the constraints."""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.inclusion.membership import decide
from nnsbf.bounds.partition.grids import Partition
from nnsbf.models.arrays import Bools
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification


def inside(box: Box, partition: Partition) -> Bools:
    """The cells of which every point is in the set."""
    cells = partition.regions
    found = np.asarray(((box.low <= cells[:, 0]) & (cells[:, 1] <= box.high)).all(axis=1))
    if box.constraints is not None and found.any():
        found[found.copy()] = decide(box.constraints, cells[found])[0]
    return found


def met(box: Box, partition: Partition) -> Bools:
    """The cells of which some point may be in the set."""
    cells = partition.regions
    found = np.asarray(((cells[:, 0] <= box.high) & (box.low <= cells[:, 1])).all(axis=1))
    if box.constraints is not None and found.any():
        found[found.copy()] = ~decide(box.constraints, np.clip(cells[found], box.low, box.high))[1]
    return found


def unsafe_cells(spec: Specification, partition: Partition, atoms: bool) -> Bools:
    """Each unsafe state of the partition is in one of these, unless no run can be in it.

    A box with an interior is covered by the cells that its interior meets. A flat one may lie between cells. A run
    can be there only if the noise has atoms, or at the start, which `claims` rules out for sets without constraints.
    """
    low, high = partition.regions[:, 0], partition.regions[:, 1]
    unsafe = ~inside(spec.safe, partition)
    for obstacle in spec.obstacles:
        least, most = np.clip(obstacle.corners, partition.box.low, partition.box.high)
        cells = met(obstacle, partition)
        if (least < most).all() or not (atoms or spec.has_constraints):
            cells &= ((low < obstacle.high) & (high > obstacle.low)).all(axis=1)
        unsafe |= cells
    return unsafe
