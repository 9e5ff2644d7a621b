"""Correlated Gaussian noise as a matrix times independent normal numbers."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from nnsbf.models.arrays import Floats, finite_array
from nnsbf.models.errors import InputError
from nnsbf.models.limits import MAX_DIMENSION

_ROUNDING = Fraction(1, 10**13)  # of a variance: what a matrix computed in float64 may miss symmetry or rank by


def factorise(covariance: ArrayLike) -> tuple[Floats, Floats]:
    """``factor[x, source]`` and each source's σ, by exact elimination on the decimals as written, rounded once.

    Claims are about this factor. Its covariance differs from the given one by rounding alone.
    """
    given = finite_array(covariance, "noise.covariance", 2)
    size = len(given)
    if given.shape != (size, size) or size > MAX_DIMENSION:
        raise InputError(f"noise.covariance is {size} × {given.shape[1]}: give one row and one column for each state")
    matrix = np.array([[Fraction(repr(value)) for value in row] for row in given.tolist()], dtype=object)
    variances = matrix.diagonal().copy()
    negligible = np.outer(variances, variances) * _ROUNDING**2
    if min(variances) < 0:
        raise InputError("noise.covariance is not positive semidefinite, as a variance is negative: correct it")
    if (uneven := (matrix - matrix.T) ** 2 > negligible).any():
        i, j = np.argwhere(uneven)[0]
        raise InputError(
            f"noise.covariance is not symmetric, with {given[i, j]:g} in row {i + 1}, column {j + 1} but "
            f"{given[j, i]:g} in row {j + 1}, column {i + 1}: make them equal"
        )
    rest, columns, stds = (matrix + matrix.T) / 2, [], []
    while (rest**2 > negligible).any():
        shares = [rest[i, i] / variances[i] if variances[i] else Fraction(0) for i in range(size)]
        pivot = shares.index(max(shares))
        if shares[pivot] <= _ROUNDING:
            raise InputError(
                f"noise.covariance is not positive semidefinite, with the eigenvalue "
                f"{np.linalg.eigvalsh(given)[0]:.3g}: lower the entries off the diagonal, or give more digits"
            )
        columns.append(rest[pivot] / rest[pivot, pivot])
        stds.append(math.sqrt(rest[pivot, pivot]))
        rest = rest - np.outer(columns[-1], rest[pivot])
    return np.array(columns, dtype=np.float64).reshape(-1, size).T, np.array(stds)
