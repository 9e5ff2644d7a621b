"""The set that a piece's runs are in at each time, rebuilt from the stored fits, and rounded outward."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.noise.noise import Noise
from nnsbf.synthesis.barriers.tube import remembered_steps
from nnsbf.synthesis.check.enclosures import EPS
from nnsbf.synthesis.check.failure import CheckFailed

from .noise import Split

GAMMA = 512 * EPS  # of the size of a sum of products: none has more than 130 terms
_UNDER = 1e-300


@dataclass(frozen=True)
class ReachableSet:
    """``x = centre + Σ blocks[i] · aᵢ + q + z`` with ``|aᵢ| ≤ 1``, and q in the ellipsoid of shape ``old``.

    The Gaussian part z has a covariance Σ with ``upper − gap ⪯ Σ ⪯ upper``. ``blocks`` gives the number of
    ``generators`` of the initial box, and then of each step that is not yet in ``old``.
    """

    centre: Floats
    generators: Floats
    blocks: tuple[int, ...]
    old: Floats
    upper: Floats
    gap: Floats

    @property
    def bounded(self) -> Floats:
        """The half width, along each axis, of the set without its Gaussian part z."""
        return np.asarray(np.abs(self.generators).sum(axis=1) + deviations(self.old))


def deviations(shape: Floats) -> Floats:
    return np.sqrt(shape.diagonal(0, -2, -1))


def start(box: Floats) -> ReachableSet:
    centre = box[0] / 2 + box[1] / 2
    half, nothing = np.abs(box - centre).max(axis=0) * (1 + 2 * EPS), np.zeros((centre.size, centre.size))
    return ReachableSet(centre, np.diag(half), (centre.size,), nothing, nothing, nothing)


def inputs_of(reached: ReachableSet, parts: Split, count: int) -> ReachableSet:
    """The states and this step's disturbances, together."""
    if not count:
        return reached

    def beside(matrix: Floats, entries: Floats) -> Floats:
        both = np.zeros(np.add(matrix.shape, count))
        both[:-count, :-count], both[-count:, -count:] = matrix, np.diag(entries[:count])
        return both

    underflow = _UNDER * (parts.sigma > 0)
    return ReachableSet(
        np.append(reached.centre, parts.middle[:count]),
        beside(reached.generators, parts.slack),
        reached.blocks,
        beside(reached.old, np.zeros(count)),
        beside(reached.upper, parts.sigma**2 * (1 + 2 * EPS) + underflow),
        beside(reached.gap, parts.sigma**2 * 4 * EPS + 2 * underflow),
    )


def following(
    inputs: ReachableSet, A: Floats, T: Floats, residuals: Floats, noise: Noise, parts: Split
) -> ReachableSet:
    """Lemma 2: ``x' = A (input − centre) + r + added noise``, with ``T r`` between the two rows of ``residuals``."""
    dim, added = len(T), slice(len(noise.disturbances), None)
    U, inexact = _inverse(T, np.abs(residuals).max())
    middle, half = (residuals[0] + residuals[1]) / 2, (residuals[1] - residuals[0]) / 2
    F, slack = noise.matrix, parts.slack[added]
    centre = U @ middle + F @ parts.middle[added] + noise.mean
    generators = np.hstack([A @ inputs.generators, U * half, (F * slack)[:, slack > 0]])
    size = np.abs(A) @ np.abs(inputs.generators).sum(axis=1) + np.abs(U) @ (np.abs(middle) + np.abs(half))
    size = size + np.abs(F) @ (np.abs(parts.middle[added]) + slack) + np.abs(noise.mean)
    rounding = np.sqrt(dim) * (GAMMA * size + inexact + 1e-140)  # the half axes of an ellipsoid around the errors' box

    upper, allowance = _mapped(A, inputs.upper, F * parts.sigma[added])
    gap, old = _mapped(A, inputs.gap, F[:, :0])[0] + 3 * allowance, _mapped(A, inputs.old, F[:, :0])[0]
    blocks = (*inputs.blocks, generators.shape[1] - sum(inputs.blocks))
    extent = np.abs(generators).sum(axis=1) + deviations(old) + deviations(upper)
    units = extent + 1e-6 * np.abs(centre) + 1e-9 * extent.max() + 1e-30
    retired = generators[:, :0]
    if len(blocks) > 1 + remembered_steps(dim):
        first, retired, rest = np.split(generators, [dim, dim + blocks[1]], axis=1)
        generators, blocks = np.hstack([first, rest]), (dim, *blocks[2:])
    return ReachableSet(centre, generators, blocks, _summed(old, retired, rounding, units), upper, gap)


def _inverse(T: Floats, most: float) -> tuple[Floats, Floats]:
    """``r = U T r + (I − U T) r``. In units of U's row sums, r is under ``2 · most``, which bounds the last term."""
    try:
        U = np.linalg.inv(T)
    except np.linalg.LinAlgError:
        U = np.full(T.shape, np.nan)
    units = np.abs(U).sum(axis=1)
    left = (np.abs(np.eye(len(T)) - U @ T) + GAMMA * (np.abs(U) @ np.abs(T))) @ units
    if not (left < units / 3).all():
        raise CheckFailed("the directions of a step's residuals are not independent, so they do not bound it")
    return np.asarray(U, np.float64), 2 * most * left


def _mapped(A: Floats, shape: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """Above ``A · shape · Aᵀ + factor · factorᵀ``, and the diagonal matrix that was added for rounding.

    An error within ``γ s sᵀ``, entry by entry, is within ``n γ diag(s²)`` in the order of quadratic forms.
    """
    image = A @ shape @ A.T + factor @ factor.T
    allowance = np.diag(len(A) * GAMMA * ((np.abs(A) @ deviations(shape)) ** 2 + (factor**2).sum(axis=1)) + _UNDER)
    return np.asarray((image + image.T) / 2 + allowance), allowance


def _summed(shape: Floats, segments: Floats, half_axes: Floats, units: Floats) -> Floats:
    """An ellipsoid around the sum: by Cauchy and Schwarz, ``(Σ hᵢ)² ≤ Σ sᵢ · Σ hᵢ² / sᵢ`` for supports h and any s."""
    spans = np.column_stack([segments, deviations(shape), half_axes]) / units[:, None]
    s = np.sqrt((spans**2).sum(axis=0)) + 1e-100
    total = (segments / s[:-2]) @ segments.T + shape / s[-2] + np.diag(half_axes * (half_axes / s[-1]))
    total = (total + total.T) / 2 * s.sum()
    return np.asarray(total + np.diag(len(total) * GAMMA * total.diagonal() + _UNDER))
