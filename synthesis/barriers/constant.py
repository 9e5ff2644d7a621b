"""Piecewise constant barriers. Each is 1 on the unsafe set, and wherever it has no cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnsbf.bounds.partition.grids import Grid, Partition
from nnsbf.models.arrays import Arrays, Floats, Ints, nest, section
from nnsbf.models.errors import InputError
from nnsbf.models.properties.specification import Specification

from .result import BarrierResult, query


def _look_up(spec: Specification, cells: Grid | Partition, values: NDArray[Any], points: Floats) -> Floats:
    cell = cells.locate(points)
    return np.where((cell >= 0) & spec.is_safe(points), values.ravel()[cell], 1.0).astype(np.float64)


@dataclass(frozen=True, eq=False)
class StationaryBarrier:
    """``values[cell]``, the same at every step."""

    kind: ClassVar[str] = "stationary"
    spec: Specification
    partition: Partition
    values: Floats

    @property
    def cells(self) -> int:
        return self.partition.size

    def __call__(self, points: ArrayLike, step: int = 0) -> Floats:
        return _look_up(self.spec, self.partition, self.values, query(self.spec, points, step))

    def cell_risks(self) -> Floats | None:
        return None

    def to_arrays(self) -> Arrays:
        return {"regions": self.partition.regions, "values": self.values}

    @classmethod
    def from_arrays(cls, arrays: Arrays, spec: Specification) -> Any:
        return cls(spec, Partition.from_regions(arrays["regions"]), arrays["values"])


class StepBarrier(StationaryBarrier):
    """``values[step, cell]`` bounds the risk of the steps that remain. For ever, there is any number of steps."""

    kind: ClassVar[str] = "steps"

    def __call__(self, points: ArrayLike, step: int = 0) -> Floats:
        given = query(self.spec, points, step)
        # The system does not change with time, so for ever the first barrier also serves for the times past the last.
        return _look_up(self.spec, self.partition, self.values[step if step < len(self.values) else 0], given)

    def cell_risks(self) -> Floats:
        return np.asarray(self.values[0])


@dataclass(frozen=True, eq=False)
class GridBarrier:
    """One barrier for each step, each on a grid of its own. After the last step it is 0 on safe cells.

    ``grids`` runs from time 0 to the horizon, and ``values`` holds the steps one after another. The evidence for
    step k is where the next step's expectation was bounded: on the edges of ``nodes[k]``, with
    ``substeps[k][axis][i]`` sub-steps in interval i. With none, the maximum was taken over a band that leaves out
    the noise mass ``tail``.
    """

    kind: ClassVar[str] = "grids"
    spec: Specification
    grids: tuple[Grid, ...]
    values: NDArray[np.float32]
    nodes: tuple[Grid, ...]
    substeps: tuple[tuple[Ints, ...], ...]
    tail: float

    @property
    def cells(self) -> int:
        return max(grid.size for grid in self.grids[:-1])

    @cached_property
    def layers(self) -> list[NDArray[np.float32]]:
        """The values of each step, in the shape of its grid."""
        return split_layers(self.values, self.grids[:-1])

    def __call__(self, points: ArrayLike, step: int = 0) -> Floats:
        given = query(self.spec, points, step)
        return _look_up(self.spec, self.grids[step], self.layers[step], given)

    def cell_risks(self) -> NDArray[np.float32]:
        return self.layers[0]

    def to_arrays(self) -> Arrays:
        return {
            "values": self.values,
            "substeps": np.concatenate([axis for step in self.substeps for axis in step]),
            "tail": np.array(self.tail),
            **nest("grids", _pack(self.grids)),
            **nest("nodes", _pack(self.nodes)),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays, spec: Specification) -> GridBarrier:
        grids, nodes = _unpack(section("grids", arrays)), _unpack(section("nodes", arrays))
        intervals = [count for grid in nodes for count in grid.shape]
        cells = sum(grid.size for grid in grids[:-1])
        if (arrays["values"].shape, arrays["substeps"].shape) != ((cells,), (sum(intervals),)):
            raise InputError("the barrier does not have one value for each cell: make the certificate again")
        axes = iter(np.split(arrays["substeps"], np.cumsum(intervals)))
        substeps = tuple(tuple(next(axes) for _ in grid.edges) for grid in nodes)
        return cls(spec, grids, arrays["values"], nodes, substeps, float(arrays["tail"].item()))


def split_layers(values: NDArray[np.float32], grids: Sequence[Grid]) -> list[NDArray[np.float32]]:
    """Views of consecutive parts of the values, one in the shape of each grid."""
    parts = np.split(values, np.cumsum([grid.size for grid in grids])[:-1])
    return [part.reshape(grid.shape) for part, grid in zip(parts, grids, strict=True)]


def _pack(grids: Sequence[Grid]) -> Arrays:
    edges = np.concatenate([axis for grid in grids for axis in grid.edges])
    return {"shapes": np.array([grid.shape for grid in grids], dtype=np.int64), "edges": edges}


def _unpack(arrays: Arrays) -> tuple[Grid, ...]:
    axes = iter(np.split(arrays["edges"], np.cumsum(arrays["shapes"] + 1)))
    return tuple(Grid(tuple(next(axes) for _ in shape)) for shape in arrays["shapes"])


@dataclass(frozen=True)
class TrivialBarrier:
    """1 everywhere: it proves a risk of at most 1, for any system."""

    kind: ClassVar[str] = "trivial"
    spec: Specification
    cells: int = 0

    def __call__(self, points: ArrayLike, step: int = 0) -> Floats:
        return np.ones(query(self.spec, points, step).shape[:-1])

    def cell_risks(self) -> Floats:
        """One cell holds all states."""
        return np.ones((1,) * self.spec.dim)

    def to_arrays(self) -> Arrays:
        return {}

    @classmethod
    def from_arrays(cls, arrays: Arrays, spec: Specification) -> TrivialBarrier:
        return cls(spec)


def trivial_result(method: str, spec: Specification, note: str) -> BarrierResult:
    risks = np.ones(2 if spec.forever else spec.steps + 1)
    return BarrierResult(method, TrivialBarrier(spec), risks, eta=1.0, beta=0.0, notes=(note,), forever=spec.forever)
