"""The directions along which a step's residual is bounded. A box along poor ones is far larger than what it holds."""

from __future__ import annotations

import numpy as np

from nnsbf.models.arrays import Floats

_ALIKE = 0.6  # the squared correlation from which one state's residual is measured relative to another's


def candidates(scatter: Floats) -> Floats:
    """``[piece, candidate, x, residual]``, for residuals of this covariance: the states' own axes, those axes
    sheared, and the principal ones."""
    identity = np.broadcast_to(np.eye(scatter.shape[1]), scatter.shape)
    return np.stack([identity, _sheared(scatter), np.linalg.eigh(scatter)[1]], axis=1)


def _sheared(scatter: Floats) -> Floats:
    """Cholesky's factor with pivoting, less the entries that explain little."""
    count, dim = scatter.shape[:2]
    each, left = np.arange(count), np.ones((count, dim), dtype=bool)
    axes, rest = np.tile(np.eye(dim), (count, 1, 1)), scatter.copy()
    for _ in range(dim - 1):
        variances = np.diagonal(rest, axis1=1, axis2=2)
        pivot = np.where(left, variances, -np.inf).argmax(axis=1)
        left[each, pivot] = False
        column, size = rest[each, pivot], np.abs(variances[each, pivot, None]) + 1e-200
        shear = np.clip(column / size, -1, 1) * (left & (column**2 > _ALIKE * size * variances))
        axes[each, :, pivot] += shear
        rest = rest - shear[:, :, None] * column[:, None]
        rest = rest - rest[each, :, pivot][:, :, None] * shear[:, None]
    return axes
