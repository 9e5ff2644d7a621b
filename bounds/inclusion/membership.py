"""Which boxes lie wholly in a set with constraints, and which wholly outside it."""

from __future__ import annotations

import numpy as np

from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.properties.sets import Constraints

from .branches import bound_branches
from .inclusion import image_boxes


def decide(constraints: Constraints, boxes: Floats) -> tuple[Bools, Bools]:
    """For each box: whether every point satisfies the constraints, and whether none does."""
    region, A, b = bound_branches(constraints.graph, boxes, "crown")
    with np.errstate(all="ignore"):
        least, most = image_boxes(A, b, boxes[region])
    inside, outside = np.ones((2, len(boxes)), dtype=bool)
    inside[region[~(most <= 0).all(axis=1)]] = False
    outside[region[~(least > 0).any(axis=1)]] = False
    return inside, outside
