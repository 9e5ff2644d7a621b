"""The risk from each cell at time 0, for the barriers that imply it. A certificate need not store it for those."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .constant import GridBarrier, StepBarrier
from .multilinear import NodeBarrier, grown
from .result import Barrier

MOST_NODES = 1 << 22
"""In a multilinear barrier's layer. A larger one is never held whole, and has no such array: call the barrier."""


def cell_risks(barrier: Barrier) -> NDArray[Any] | None:
    if isinstance(barrier, GridBarrier):
        return barrier.layers[0]
    if not isinstance(barrier, NodeBarrier):
        return barrier.values[0] if isinstance(barrier, StepBarrier) else None
    if barrier.layers[-1].size > MOST_NODES:
        return None
    risks, spec = np.asarray(barrier.layers[-1]), barrier.spec
    for axis in range(risks.ndim):
        lines = np.moveaxis(risks, axis, 0)
        risks = np.moveaxis(np.maximum(lines[1:], lines[:-1]), 0, axis)
    left = math.inf if spec.forever else spec.steps - len(barrier.layers) * (not barrier.settled)
    if barrier.growth is not None:
        return grown(risks.astype(np.float64), barrier.growth, left)
    return np.minimum(risks, 1) if not left or spec.goal.ends_early else np.ones_like(risks)
