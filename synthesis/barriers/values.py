"""The barrier of value iteration: for each step, a function L whose power is above the risk that remains."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.models.arrays import Arrays, Floats, Ints
from nnsbf.models.properties.specification import Specification

from . import values_file
from .plan import Layer, Plan
from .result import query

_MOST_CELL_RISKS = 1 << 22
_TOUCH = 1e-9  # cells: a point so near to a node is at it, but for rounding


@dataclass(frozen=True, eq=False)
class ValueBarrier:
    """``layers[t]`` is for time t of the plan, and bounds the risk with ``len(layers) − t`` steps to go.

    With a ``drift`` β, one more step raises the first layer's risk by at most β, which carries it to any horizon. If
    ``settled``, there is only that layer, and it counts for no steps. ``edges`` are those of an uneven grid that the
    user gave. They are no part of the proof, and only say which cells `cell_risks` is about.
    """

    kind: ClassVar[str] = "values"
    spec: Specification
    plan: Plan
    layers: tuple[Layer, ...]
    drift: float | None = None
    settled: bool = False
    edges: tuple[Floats, ...] = ()

    @property
    def cells(self) -> int:
        return max(step.domains[0].count for step in self.plan.steps)

    @property
    def size(self) -> int:
        """The number of stored values."""
        return sum(layer.values.size for layer in self.layers)

    def nodes(self, time: int) -> NDArray[np.float32]:
        return self.layers[time].nodes(self.plan.window(time))

    def __call__(self, points: ArrayLike, step: int = 0) -> Floats:
        """At least the risk from each point at that time."""
        given, spec = query(self.spec, points, step), self.spec
        left = math.inf if spec.forever else spec.steps - step
        time = int(max(len(self.layers) - left, 0)) if self.plan.is_stationary else min(step, len(self.layers) - 1)
        roots = interpolated(self.plan.lattice(time), self.plan.window(time), self.nodes(time), given)
        return np.where(spec.is_safe(given), self.risks(roots, time, left), 1.0)

    def risks(self, roots: NDArray[Any], time: int, left: float) -> Floats:
        """The risks with ``left`` steps to go, from ``roots`` that were read from the layer of this time."""
        risks = np.minimum(roots, 1, dtype=np.float64) ** self.plan.power * (1 + 1e-12)
        more = left - (0 if self.settled else len(self.layers) - time)
        if more > 0 and not self.spec.goal.ends_early and self.drift != 0:
            risks = risks + (1.0 if self.drift is None else more * self.drift)
        if more < 0 and self.spec.goal.key:  # fewer steps may be too few to arrive
            risks = risks + 1.0
        return np.asarray(np.minimum(risks, 1.0))

    def cell_risks(self) -> NDArray[np.floating]:
        """A bound on the risk from each cell of the ``edges``, or else of the first window.

        It is a single 1 if that window is too large to keep.
        """
        if self.plan.step(0).domains[0].size > _MOST_CELL_RISKS:
            return np.ones((1,) * self.spec.dim)
        roots, lattice, first = self.nodes(0), self.plan.lattice(0), self.plan.window(0)[0]
        for axis in range(roots.ndim):
            lines = np.moveaxis(roots, axis, 0)
            if self.edges:
                lines = _largest_between(
                    lines, (self.edges[axis] - lattice.low[axis]) / lattice.spacing[axis] - first[axis]
                )
            else:
                lines = np.maximum(lines[1:], lines[:-1])
            roots = np.moveaxis(lines, 0, axis)
        return self.risks(roots, 0, math.inf if self.spec.forever else self.spec.steps)

    def to_arrays(self) -> Arrays:
        arrays = values_file.to_arrays(self.plan, self.layers, self.drift, self.settled)
        return {**arrays, "edges": np.concatenate(self.edges)} if self.edges else arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays, spec: Specification) -> ValueBarrier:
        plan, layers, drift, settled = values_file.from_arrays(arrays, spec.dim)
        return cls(spec, plan, layers, drift, settled, values_file.edges_from(arrays, plan))


def _largest_between(lines: NDArray[Any], positions: Floats) -> NDArray[Any]:
    """The largest of ``lines[node, ...]`` under each interval between the rising positions; 1 past the nodes."""
    padded = np.pad(lines, [(1, 2), *[(0, 0)] * (lines.ndim - 1)], constant_values=1)
    ends = np.stack([np.floor(positions[:-1] + _TOUCH), np.ceil(positions[1:] - _TOUCH)], axis=1)
    ends = np.sort(ends).clip(-1, len(lines)).astype(np.int64) + np.array([1, 2])
    return np.maximum.reduceat(padded, ends.ravel())[::2]


def interpolated(lattice: Lattice, window: Ints, nodes: NDArray[Any], points: Floats) -> Floats:
    """The multilinear interpolant of the node values, to within rounding; 1 off the window."""
    positions, top = (points - lattice.low) / lattice.spacing - window[0], np.subtract(nodes.shape, 1)
    inside = ((positions >= -_TOUCH) & (positions <= top + _TOUCH)).all(axis=-1)
    positions = np.nan_to_num(positions).clip(0, top)
    first = np.minimum(positions.astype(np.int64), top - 1)
    corners = np.ravel_multi_index(np.indices((2,) * lattice.dim), nodes.shape)
    values = nodes.take(np.add.outer(corners, np.ravel_multi_index(tuple(np.moveaxis(first, -1, 0)), nodes.shape)))
    for share in np.moveaxis(positions - first, -1, 0):
        values = values[0] * (1 - share) + values[1] * share
    return np.where(inside, values, 1.0)
