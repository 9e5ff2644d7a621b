"""Where the runs from several pieces are at one time, and how a step moves that. Rounding only ever widens it.

While the Gaussian part has stayed in its ellipsoids, the state is ``centre + generators · a + q + z``, with
``|a| ≤ 1``, q in the ellipsoid of the shape ``merged``, and z the Gaussian part. The covariance of z lies between
``covariance − doubt`` and ``covariance``, in the order of positive semidefinite matrices.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import numpy as np

from nnsbf.models.arrays import EPS, TINY, Floats
from nnsbf.models.noise.noise import Noise
from nnsbf.synthesis.barriers.tube import remembered_steps

from .sources import Sources

Rows = TypeVar("Rows", bound=tuple[Any, ...])
ROUNDING = 512 * EPS
"""Relative to the size of a sum of products over states, disturbances or sources; there are at most 128."""


class Spread(NamedTuple):
    """The reachable set of each piece: a zonotope, a bounded ellipsoid, and the covariance of the Gaussian part.

    Each array has the piece as its first axis. The generators are the initial box's, then each step's in turn.
    """

    centre: Floats
    generators: Floats
    merged: Floats
    covariance: Floats
    doubt: Floats

    @classmethod
    def of_boxes(cls, boxes: Floats) -> Spread:
        centre = boxes[:, 0] / 2 + boxes[:, 1] / 2
        half = np.maximum(boxes[:, 1] - centre, centre - boxes[:, 0]) * (1 + 2 * EPS)
        return cls(centre, diagonal(half), *np.zeros((3, *centre.shape, centre.shape[1])))

    @property
    def reach(self) -> Floats:
        """The half width of the set without its Gaussian part, along each axis."""
        return np.asarray(np.abs(self.generators).sum(axis=2) + roots(self.merged))

    def ends(self, deviations: Any) -> Floats:
        """``[piece, dir, x]``, with so many standard deviations of the Gaussian part."""
        half = (self.reach + deviations * roots(self.covariance)) * (1 + 1e-11) + 2 * EPS * np.abs(self.centre)
        return np.stack([self.centre - half, self.centre + half], axis=1)


def take(rows: Rows, which: Any) -> Rows:
    return type(rows)(*(part[which] for part in rows))


def diagonal(vectors: Floats) -> Floats:
    return vectors[..., None] * np.eye(vectors.shape[-1])


def roots(shapes: Floats) -> Floats:
    return np.sqrt(np.diagonal(shapes, axis1=-2, axis2=-1))


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def scale_of(centre: Floats, extent: Floats) -> Floats:
    """The extent, kept well above rounding on every axis."""
    return np.asarray(extent + 1e-6 * np.abs(centre) + 1e-9 * extent.max(axis=1, keepdims=True) + 1e-30)


def with_disturbances(spread: Spread, sources: Sources, count: int) -> Spread:
    """The spread of a step's inputs."""
    if not count:
        return spread
    dim, disturbances = spread.centre.shape[1], slice(None, count)
    padded = (np.pad(part, ((0, 0), (0, count), (0, count))) for part in spread[1:])
    inputs = Spread(np.hstack([spread.centre, sources.centre[:, disturbances]]), *padded)
    variances, underflow = (
        diagonal(sources.std[:, disturbances] ** 2),
        diagonal(TINY * np.sign(sources.std[:, disturbances])),
    )
    inputs.generators[:, dim:, -count:] = diagonal(sources.reach[:, disturbances])
    inputs.covariance[:, dim:, dim:] = variances * (1 + 2 * EPS) + underflow
    inputs.doubt[:, dim:, dim:] = variances * 4 * EPS + 2 * underflow
    return inputs


def moved(
    inputs: Spread, slopes: Floats, rows: Floats, residuals: Floats, noise: Noise, sources: Sources, step: int
) -> Spread:
    """The spread after step ``step``, given that ``rows · (f − slopes · (input − centre))`` is within ``residuals``."""
    dim, first = rows.shape[1], len(noise.disturbances)
    middle, half = residuals.mean(axis=1), (residuals[:, 1] - residuals[:, 0]) / 2
    axes, inexact = _inverse(rows, np.abs(residuals).max(axis=1))
    mixing, added = noise.matrix, slice(first, None)
    centre = times(axes, middle) + sources.centre[:, added] @ mixing.T + noise.mean
    born = [axes * half[:, None], mixing * sources.reach[:, None, added]]
    generators = np.concatenate([slopes @ inputs.generators, *born[: 1 + bounded_noise(noise)]], axis=2)
    size = times(np.abs(slopes), np.abs(inputs.generators).sum(axis=2)) + times(np.abs(axes), np.abs(middle) + half)
    size += (np.abs(sources.centre) + sources.reach)[:, added] @ np.abs(mixing).T + np.abs(noise.mean)
    error = ROUNDING * size + inexact + 1e-140

    fresh = mixing * sources.std[:, None, added]
    covariance, margin = _image(slopes, inputs.covariance, fresh)
    doubt = _image(slopes, inputs.doubt)[0] + 3 * margin
    spread = Spread(centre, generators, _image(slopes, inputs.merged)[0], covariance, doubt)
    return _reduced(spread, error, born_each_step(noise) if step >= remembered_steps(dim) else 0)


def bounded_noise(noise: Noise) -> bool:
    """Whether what is added to the state has generators."""
    return any(law.spread and law.kind != "normal" for law in noise.laws)


def born_each_step(noise: Noise) -> int:
    return len(noise.disturbances) + noise.dim + len(noise.laws) * bounded_noise(noise)


def _inverse(rows: Floats, most: Floats) -> tuple[Floats, Floats]:
    """U near the inverse, and a bound on ``r − U · rows · r`` for any r with ``|rows · r| ≤ most``."""
    axes = np.asarray(np.linalg.inv(rows), np.float64)
    weights = np.abs(axes).sum(axis=2)
    defect = np.abs(np.eye(rows.shape[1]) - axes @ rows) + ROUNDING * (np.abs(axes) @ np.abs(rows))
    pull = times(defect, weights)
    sure = (pull < weights / 4).all(axis=1, keepdims=True)
    return axes, np.where(sure, 2 * pull * most.max(axis=1, keepdims=True), np.nan)


def _image(slopes: Floats, shape: Floats, fresh: Floats | None = None) -> tuple[Floats, Floats]:
    """At least ``slopes · shape · slopesᵀ + fresh · freshᵀ``, and the margin that went into it."""
    image, sizes = slopes @ shape @ slopes.transpose(0, 2, 1), times(np.abs(slopes), roots(shape)) ** 2
    if fresh is not None:
        image, sizes = image + fresh @ fresh.transpose(0, 2, 1), sizes + (fresh**2).sum(axis=2)
    margin = diagonal(slopes.shape[1] * ROUNDING * sizes + TINY)
    return np.asarray((image + image.transpose(0, 2, 1)) / 2 + margin), margin


def _reduced(spread: Spread, error: Floats, count: int) -> Spread:
    """The box of the errors and the oldest ``count`` generators after the initial ones go into the ellipsoid.

    For any positive weights s, a sum of ellipsoids lies in the one of shape ``Σ s · Σ (S / s)``.
    """
    dim = error.shape[1]
    scale = scale_of(spread.centre, spread.reach + roots(spread.covariance))
    old, sides = spread.generators[:, :, dim : dim + count], np.sqrt(dim) * error
    lengths = np.linalg.norm(old / scale[..., None], axis=1) + 1e-100
    retired, rounded = (
        np.linalg.norm(part / scale, axis=1)[:, None] + 1e-100 for part in (roots(spread.merged), sides)
    )
    shape = (old / lengths[:, None]) @ old.transpose(0, 2, 1) + spread.merged / retired[..., None]
    shape = (shape + shape.transpose(0, 2, 1)) / 2 + diagonal(sides * (sides / rounded))
    shape *= (lengths.sum(axis=1, keepdims=True) + retired + rounded)[..., None]
    merged = shape + diagonal(dim * ROUNDING * roots(shape) ** 2 + TINY)
    return spread._replace(generators=np.delete(spread.generators, slice(dim, dim + count), axis=2), merged=merged)
