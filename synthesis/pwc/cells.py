"""Which cells are unsafe, initial, or in the goal's sets. Cells are closed, and ``regions`` is ``[cell, dir, x]``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nnsbf.bounds.inclusion.membership import decide
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification


def within(boxes: Sequence[Box], regions: Floats) -> Bools:
    """The cells that lie wholly in one of the sets."""
    found = np.zeros(len(regions), dtype=bool)
    for box in boxes:
        cells = np.flatnonzero(box.faces.contains(regions).all(axis=1) & ~found)
        if box.constraints is not None and cells.size:
            cells = cells[decide(box.constraints, regions[cells])[0]]
        found[cells] = True
    return found


def touching(boxes: Sequence[Box], regions: Floats) -> Bools:
    """The cells that may share a point with one of the sets."""
    found = np.zeros(len(regions), dtype=bool)
    for box in boxes:
        cells = np.flatnonzero(box.meets(regions[:, 0], regions[:, 1]) & ~found)
        if box.constraints is not None and cells.size:
            cells = cells[~decide(box.constraints, regions[cells].clip(box.low, box.high))[1]]
        found[cells] = True
    return found


def blocked_cells(kernel: Kernel, spec: Specification) -> Bools:
    """Cells that together hold every unsafe state that a run can be in.

    A row holds whichever cell a state on a face is counted in, so an obstacle's face is counted in the cell behind
    it. An obstacle without width has no such cell. Where its faces matter, it blocks every cell that it touches.
    """
    regions, hull = kernel.partition.regions, kernel.partition.box
    faces_matter = kernel.atoms or spec.has_constraints  # then an unsafe start may have been missed
    blocked = ~within([spec.safe], regions)
    for obstacle in spec.obstacles:
        solid = (np.maximum(obstacle.low, hull.low) < np.minimum(obstacle.high, hull.high)).all()
        behind = obstacle.overlaps(regions[:, 0], regions[:, 1]) if solid or not faces_matter else True
        blocked |= touching([obstacle], regions) & behind
    return blocked


def invariant_cells(kernel: Kernel, allowed: Bools) -> Bools:
    """The largest set of allowed cells that no step can leave."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    possible, lost, unsafe = kernel.upper > 0, np.flatnonzero(~allowed), kernel.size
    heads = np.append(kernel.targets[possible], np.full(lost.size, unsafe))
    tails = np.append(kernel.sources[possible], lost)
    backwards = csr_array((np.ones(heads.size), (heads, tails)), (unsafe + 1, unsafe + 1))
    invariant = np.ones(unsafe + 1, dtype=bool)
    invariant[breadth_first_order(backwards, unsafe, return_predecessors=False)] = False
    return invariant[:-1]
