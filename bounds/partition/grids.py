"""Tensor grids, and partitions of a box into boxes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnsbf.models.arrays import Floats, Ints, finite_array
from nnsbf.models.errors import InputError, ResourceError
from nnsbf.models.limits import MAX_CELLS
from nnsbf.models.properties.sets import Box

MAX_LOOKUP = 200_000_000
"""Most cells in the grid that the edges of an uneven partition span."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The product of one list of increasing edges for each axis. Cells are numbered with the last axis fastest."""

    edges: tuple[Floats, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "edges", tuple(finite_array(axis, "a grid axis", 1) for axis in self.edges))
        if not self.edges or any(axis.size < 2 or (np.diff(axis) <= 0).any() for axis in self.edges):
            raise InputError("the grid has a cell without width: give increasing edges, or use fewer cells")
        _limit_cells(self.size)

    @classmethod
    def uniform(cls, box: Box, cells: int | Sequence[int]) -> Grid:
        """Equal cells that end exactly at the box."""
        counts = [cells] * box.dim if isinstance(cells, int) else list(cells)
        if len(counts) != box.dim or any(count < 1 or count != int(count) for count in counts):
            raise InputError(
                f"grid.cells is {counts} but there are {box.dim} states: give a positive whole number for each"
            )
        _limit_cells(math.prod(int(count) for count in counts))
        if max(counts) > MAX_LOOKUP // 10:
            raise ResourceError(
                f"one axis has {max(counts):,} cells, past the limit of {MAX_LOOKUP // 10:,}: use fewer"
            )
        return cls(tuple(np.linspace(box.low[d], box.high[d], int(count) + 1) for d, count in enumerate(counts)))

    @classmethod
    def from_half_width(cls, box: Box, half_width: ArrayLike) -> Grid:
        """The fewest equal cells whose half-width is at most the given one, up to rounding."""
        half = finite_array(half_width, "grid.half_width", 1)
        if half.size not in (1, box.dim) or (half <= 0).any():
            raise InputError(
                f"grid.half_width is {half.tolist()} but there are {box.dim} states: give a positive number for each"
            )
        with np.errstate(over="ignore"):
            counts = np.clip(np.ceil((box.high - box.low) / (2 * half) * (1 - 1e-7)), 1, 1e18)
        return cls.uniform(box, [int(count) for count in counts])

    @property
    def dim(self) -> int:
        return len(self.edges)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size - 1 for axis in self.edges)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def box(self) -> Box:
        return Box([axis[0] for axis in self.edges], [axis[-1] for axis in self.edges])

    def regions(self, cells: Ints | None = None) -> Floats:
        """``[cell, dir, x]``: the corners of the numbered cells, or of all."""
        index = np.unravel_index(np.arange(self.size) if cells is None else cells, self.shape)
        corners = np.empty((index[0].size, 2, self.dim))
        for d, (axis, position) in enumerate(zip(self.edges, index, strict=True)):
            corners[:, 0, d], corners[:, 1, d] = axis[position], axis[position + 1]
        return corners

    def locate(self, points: Floats) -> Ints:
        """The number of a cell that holds each point, or −1."""
        cell = np.zeros(points.shape[:-1], dtype=np.int64)
        for d, axis in enumerate(self.edges):
            cell = cell * (axis.size - 1) + np.searchsorted(axis[1:-1], points[..., d], side="right")
        return np.where(self.box.contains(points), cell, -1)

    def cut_by(self, other: Grid) -> Grid:
        """This grid, with the other's edges added where they fall inside."""
        return Grid(
            tuple(
                np.union1d(axis, cuts[(cuts > axis[0]) & (cuts < axis[-1])])
                for axis, cuts in zip(self.edges, other.edges, strict=True)
            )
        )

    def snapped_to(self, boxes: Sequence[Box]) -> Grid:
        """Inner edges that miss a box's side by rounding alone are moved onto it."""
        edges = [axis.copy() for axis in self.edges]
        for box in boxes:
            for axis, sides in zip(edges, box.corners.T, strict=True):
                for side in sides:
                    axis[1:-1][np.abs(axis[1:-1] - side) < 1e-9 * np.diff(axis).min()] = side
        return Grid(tuple(edges))


def _limit_cells(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ResourceError(f"the grid has {cells:,} cells, past the limit of {MAX_CELLS:,}: use fewer")


@dataclass(frozen=True, eq=False)
class Partition:
    """Boxes ``regions[cell, dir, x]`` that tile a box, in any order and of any sizes.

    ``grid`` is spanned by all their edges, and ``owner`` names the region that holds each of its cells.
    """

    regions: Floats
    grid: Grid
    owner: NDArray[np.int32]

    @classmethod
    def from_grid(cls, grid: Grid) -> Partition:
        return cls(grid.regions(), grid, np.arange(grid.size, dtype=np.int32).reshape(grid.shape))

    @classmethod
    def from_regions(cls, regions: Floats) -> Partition:
        """Refuses gaps and overlaps, however thin."""
        if not len(regions) or not (regions[:, 0] < regions[:, 1]).all():
            raise InputError("a region is empty or has its corners reversed: each needs lower < upper")
        edges = tuple(np.unique(regions[:, :, d]) for d in range(regions.shape[2]))
        if math.prod(axis.size - 1 for axis in edges) > MAX_LOOKUP:
            raise InputError(f"the regions' edges span more than {MAX_LOOKUP:,} cells: align them to a grid")
        grid = Grid(edges)
        span = np.stack([np.searchsorted(axis, regions[:, :, d]) for d, axis in enumerate(edges)], axis=2)
        sizes = (span[:, 1] - span[:, 0]).prod(axis=1)
        owner = np.full(grid.shape, -1, dtype=np.int32)
        single = np.flatnonzero(sizes == 1)
        owner[tuple(span[single, 0].T)] = single
        if sizes.sum() <= 2 * grid.size:
            for region in np.flatnonzero(sizes > 1):
                owner[tuple(map(slice, *span[region].tolist()))] = region
        if sizes.sum() > np.count_nonzero(owner >= 0):
            raise InputError("some regions overlap: they must tile the safe set")
        if (owner < 0).any():
            hole = Box(*grid.regions(np.array([owner.argmin()]))[0])
            raise InputError(f"the regions leave a gap at {hole}: they must tile the safe set")
        return cls(regions, grid, owner)

    @property
    def size(self) -> int:
        return len(self.regions)

    @property
    def dim(self) -> int:
        return self.grid.dim

    @cached_property
    def box(self) -> Box:
        return self.grid.box

    def locate(self, points: Floats) -> Ints:
        """The number of a region that holds each point, or −1."""
        cell = self.grid.locate(points)
        return np.where(cell >= 0, self.owner.ravel()[cell], -1).astype(np.int64)

    def positions(self, finer: Grid) -> list[Ints]:
        """For each axis of a grid that has all our edges, the interval of ours that holds each of its own."""
        return [
            np.searchsorted(ours[1:-1], theirs[:-1], side="right")
            for ours, theirs in zip(self.grid.edges, finer.edges, strict=True)
        ]
