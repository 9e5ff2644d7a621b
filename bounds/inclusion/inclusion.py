"""Piecewise affine inclusions: the result of stage 1.

For every point x of region k, in real arithmetic, ``A[k, 0] x + b[k, 0] ≤ f(x) ≤ A[k, 1] x + b[k, 1]``.
Where nothing is known of f, the row of ``A`` is zero and ``b`` is infinite.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnsbf.bounds.partition.grids import Grid, Partition
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import EPS, TINY, Arrays, Bools, Floats, digest
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.noise.noise import Noise


@dataclass(frozen=True, eq=False)
class Inclusion:
    """``A[region, dir, y, x]`` and ``b[region, dir, y]`` on a partition.

    ``dynamics_hash`` names the dynamics that were bounded; it is empty for another tool's file.
    """

    partition: Partition
    A: Floats
    b: Floats
    dynamics_hash: str = ""

    @property
    def dim(self) -> int:
        return self.partition.dim

    @staticmethod
    def bytes_for(grid: Grid) -> int:
        return grid.size * (16 * grid.dim * (grid.dim + 3) + 4)

    @property
    def bounded(self) -> Bools:
        """The regions whose bounds are all finite."""
        return np.asarray(np.isfinite(self.b).all(axis=(1, 2)))

    @property
    def gaps(self) -> Floats:
        return mean_gaps(self.A, self.b, self.partition.regions)

    @property
    def hash(self) -> str:
        return digest(self.to_arrays())

    def midpoint(self, points: Floats) -> Floats:
        """The function halfway between the bounds: one of those that the inclusion stands for."""
        region = self.partition.locate(points)
        with np.errstate(invalid="ignore"):
            slopes, offsets = self.A[region, 0] + self.A[region, 1], self.b[region, 0] + self.b[region, 1]
        images = (np.einsum("...yx,...x->...y", slopes, points) + offsets) / 2
        return np.where(region[..., None] >= 0, images, np.nan)

    def on(self, grid: Grid, execution: Execution) -> Inclusion:
        """The same bounds on the cells of a grid inside the partition, cut where a cell straddles regions."""
        if not self.partition.box.encloses(grid.box):
            raise InputError(f"the bounds cover {self.partition.box}, not all of {grid.box}: use a smaller safe set")
        finer = grid.cut_by(self.partition.grid)
        execution.require_memory(Inclusion.bytes_for(finer), f"bounds on {finer.size:,} cells")
        source = self.partition.owner[np.ix_(*self.partition.positions(finer))].ravel()
        return Inclusion(Partition.from_grid(finer), self.A[source], self.b[source], self.dynamics_hash)

    def to_arrays(self) -> Arrays:
        return {"regions": self.partition.regions, "A": self.A, "b": self.b}

    @classmethod
    def from_arrays(cls, arrays: Arrays, dynamics_hash: str = "") -> Inclusion:
        return cls(Partition.from_regions(arrays["regions"]), arrays["A"], arrays["b"], dynamics_hash)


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
        names = self.dynamics.disturbances if isinstance(self.dynamics, Dynamics) else ()
        object.__setattr__(self, "noise", self.noise.fitted(self.dim, names))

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
