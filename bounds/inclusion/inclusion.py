"""Piecewise affine inclusions: the result of stage 1.

For every point x of region k, in real arithmetic, ``A[k, 0] x + b[k, 0] ≤ f(x) ≤ A[k, 1] x + b[k, 1]``.
Where nothing is known of f, the row of ``A`` is zero and ``b`` is infinite.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import EPS, TINY, Arrays, Bools, Floats, Ints, digest, nest, section
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.noise.noise import Noise

if TYPE_CHECKING:
    from nnsbf.bounds.partition.grids import Grid, Partition


class Pieces(NamedTuple):
    """Affine bounds that keep a map's branches apart.

    For every point x of region k at which the map is defined, some piece p with ``region[p] = k`` has x in ``boxes[p]``
    and ``A[p, 0] x + b[p, 0] ≤ f(x) ≤ A[p, 1] x + b[p, 1]``. Where the map may be undefined, a piece is unbounded.
    """

    region: Ints
    boxes: Floats
    A: Floats
    b: Floats

    def chosen(self, which: np.ndarray) -> Pieces:
        return Pieces(*(part[which] for part in self))


def joined(parts: Iterable[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Inclusion:
    """``A[region, dir, y, x]`` and ``b[region, dir, y]`` on a partition.

    ``dynamics_hash`` names the dynamics that were bounded; it is empty for another tool's file. ``branches`` are
    the pieces of the regions that have several, in the regions' order. There, ``A`` and ``b`` enclose them all.
    """

    partition: Partition
    A: Floats
    b: Floats
    dynamics_hash: str = ""
    branches: Pieces | None = None

    @property
    def dim(self) -> int:
        return self.partition.dim

    @staticmethod
    def bytes_for(grid: Grid | Partition) -> int:
        return grid.size * (16 * grid.dim * (grid.dim + 3) + 4)

    @property
    def bounded(self) -> Bools:
        """The regions whose bounds are all finite."""
        return np.asarray(np.isfinite(self.b).all(axis=(1, 2)))

    @property
    def pieces(self) -> Pieces:
        """Each region's branches, or else its own bounds."""
        whole = Pieces(np.arange(self.partition.size), self.partition.regions, self.A, self.b)
        if self.branches is None:
            return whole
        return joined([whole.chosen(~np.isin(whole.region, self.branches.region)), self.branches])

    @property
    def gaps(self) -> Floats:
        return mean_gaps(self.A, self.b, self.partition.regions)

    @property
    def hash(self) -> str:
        return digest(self.to_arrays())

    def midpoint(self, points: Floats) -> Floats:
        """The function halfway between the bounds: one of those that the inclusion stands for.

        Where there are branches it follows one, since the middle of their hull may lie in none. A point's last digits
        say which, so that simulated runs see them all.
        """
        flat = points.reshape(-1, self.dim)
        region = self.partition.locate(flat)
        A, b = self.A[region], self.b[region]
        if self.branches is not None:
            inherited = _inherited(self.branches, region, np.stack([flat, flat], axis=1))
            if inherited is not None:
                place, first, count = np.unique(inherited.region, return_index=True, return_counts=True)
                chosen = first + flat[place].sum(axis=1, dtype=np.float64).view(np.int64) % count
                A[place], b[place] = inherited.A[chosen], inherited.b[chosen]
        with np.errstate(invalid="ignore"):
            images = (np.einsum("kyx,kx->ky", A[:, 0] + A[:, 1], flat) + (b[:, 0] + b[:, 1])) / 2
        return np.where(region[:, None] >= 0, images, np.nan).reshape(points.shape)

    def on(self, grid: Grid, execution: Execution) -> Inclusion:
        """The same bounds on the cells of a grid inside the partition, cut where a cell straddles regions."""
        if not self.partition.box.encloses(grid.box):
            raise InputError(f"the bounds cover {self.partition.box}, not all of {grid.box}: use a smaller safe set")
        finer = grid.cut_by(self.partition.grid)
        execution.require_memory(Inclusion.bytes_for(finer), f"bounds on {finer.size:,} cells")
        source = self.partition.owner[np.ix_(*self.partition.positions(finer))].ravel()
        partition = self.partition.from_grid(finer)
        branches = self.branches and _inherited(self.branches, source.astype(np.int64), partition.regions)
        return Inclusion(partition, self.A[source], self.b[source], self.dynamics_hash, branches)

    def to_arrays(self) -> Arrays:
        parts = {} if self.branches is None else self.branches._asdict()
        branches = nest("branches", {name: np.asarray(part, np.float64) for name, part in parts.items()})
        return {"regions": self.partition.regions, "A": self.A, "b": self.b, **branches}

    @classmethod
    def from_arrays(cls, arrays: Arrays, dynamics_hash: str = "") -> Inclusion:
        from nnsbf.bounds.partition.grids import Partition

        partition, stored = Partition.from_regions(arrays["regions"]), section("branches", arrays)
        branches = checked_branches(stored, partition.regions) if stored else None
        return cls(partition, arrays["A"], arrays["b"], dynamics_hash, branches)


def checked_branches(arrays: Arrays, regions: Floats) -> Pieces:
    """Stored branches, if they are well formed. That they hold is not shown."""
    count, dim = np.size(arrays.get("region", ())), regions.shape[-1]
    shapes = {"region": (count,), "boxes": (count, 2, dim), "A": (count, 2, dim, dim), "b": (count, 2, dim)}
    fitting = {name: part.shape for name, part in arrays.items()} == shapes
    if fitting and np.isin(arrays["region"], np.arange(len(regions))).all():
        region = arrays["region"].astype(np.int64)
        boxes, A, b = (arrays[name].astype(np.float64) for name in Pieces._fields[1:])
        if count and (np.diff(region) >= 0).all():
            corners = np.stack([regions[region, 0], boxes[:, 0], boxes[:, 1], regions[region, 1]])
            numbers = (np.abs(A) <= 1e200).all() and (b[:, 0] < np.inf).all() and (b[:, 1] > -np.inf).all()
            if numbers and (np.diff(corners, axis=0) >= 0).all():
                return Pieces(region, boxes, A, b)
    raise InputError("the stored branches are damaged, or do not match their regions: make the file again")


def _inherited(branches: Pieces, source: Ints, cells: Floats) -> Pieces | None:
    """The branches of each cell's ``source`` region that meet the cell."""
    first, last = (np.searchsorted(branches.region, source, side) for side in ("left", "right"))
    cell = np.repeat(np.arange(source.size), last - first)
    listed = branches.chosen(first[cell] + np.arange(cell.size) - np.searchsorted(cell, cell))
    low, high = np.maximum(listed.boxes[:, 0], cells[cell, 0]), np.minimum(listed.boxes[:, 1], cells[cell, 1])
    met = (low <= high).all(axis=1)
    return Pieces(cell, np.stack([low, high], axis=1), listed.A, listed.b).chosen(met) if met.any() else None


def mean_gaps(A: Floats, b: Floats, regions: Floats) -> Floats:
    """``[region, y]``: the mean distance between the two bounds."""
    return np.asarray(np.einsum("kyx,kx->ky", A[:, 1] - A[:, 0], regions.mean(axis=1)) + b[:, 1] - b[:, 0])


def affine_range(A: Floats, b: Floats, regions: Floats) -> tuple[Floats, Floats]:
    """``[..., y]`` twice: bounds, rounded outward, on ``A[..., y, x] x + b[..., y]`` over ``[..., dir, x]``."""
    at_low, at_high = A * regions[..., 0, None, :], A * regions[..., 1, None, :]
    size = np.maximum(np.abs(at_low), np.abs(at_high)).sum(axis=-1) + np.where(np.isfinite(b), np.abs(b), 0.0)
    margin = 4 * (A.shape[-1] + 2) * EPS * size + TINY
    return (
        np.minimum(at_low, at_high).sum(axis=-1) + b - margin,
        np.maximum(at_low, at_high).sum(axis=-1) + b + margin,
    )


def image_boxes(A: Floats, b: Floats, regions: Floats) -> tuple[Floats, Floats]:
    """A box around all of ``f(region)``: each output takes its own place between its two bounds."""
    return (
        affine_range(A[..., 0, :, :], b[..., 0, :], regions)[0],
        affine_range(A[..., 1, :, :], b[..., 1, :], regions)[1],
    )


@dataclass(frozen=True)
class System:
    """``x' = f(x, d) + w``, with f known exactly or through an inclusion."""

    dynamics: Dynamics | Inclusion
    noise: Noise

    def __post_init__(self) -> None:
        require_type(self.dynamics, Dynamics | Inclusion, "dynamics", "Dynamics, or what compute_bounds returns")
        require_type(self.noise, Noise, "noise", "Noise(…) or GaussianNoise(std)")
        fitted = (
            self.dynamics.fitted(self.noise) if isinstance(self.dynamics, Dynamics) else self.noise.fitted(self.dim)
        )
        object.__setattr__(self, "noise", fitted)

    def step(self, states: Floats, draws: Floats) -> Floats:
        """The next states, from what `Noise.draw` gives; by the midpoint of stored bounds."""
        if isinstance(self.dynamics, Inclusion):
            return self.dynamics.midpoint(states) + self.noise.added(draws)
        count = len(self.dynamics.disturbances)
        return self.dynamics(
            np.concatenate([states, draws[..., :count]], axis=-1) if count else states
        ) + self.noise.added(draws)

    @property
    def dim(self) -> int:
        return self.dynamics.dim
