"""Gaussian masses and affine images, rounded outward. Every other file of the checker builds on these."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from nnsbf.models.arrays import Floats, Ints

EPS = 2.0**-52  # twice the unit roundoff
TINY = 1e-305  # more than underflow can lose


def tail(z: ArrayLike) -> tuple[Floats, Floats]:
    """``Q(z) = P(w > z σ)`` and a bound on its error, for a z that has itself been rounded twice.

    A relative change d in z changes Q by about ``z² d``. Our two roundings and those in `ndtr` cost under 3 z² EPS.
    """
    value = ndtr(np.negative(z))
    return value, (4 * np.clip(z, 0, 40) ** 2 + 64) * EPS * value + TINY


def masses(edges: Floats, mean: Floats | float, std: float) -> tuple[Floats, Floats]:
    """Bounds on ``P(edges[j] ≤ mean + w ≤ edges[j + 1])``, for each j along the last axis."""
    z = (edges - mean) / std
    value, error = tail(np.abs(z))
    left, right = value[..., :-1], value[..., 1:]
    mass = np.where((z[..., :-1] < 0) & (z[..., 1:] > 0), 1 - (left + right), np.abs(left - right))
    error = error[..., :-1] + error[..., 1:] + 2 * EPS * mass
    upper, widths = np.minimum(mass + error, 1.0), np.diff(edges) / std
    if ((widths > 0) & (widths < 1e-6)).any():  # the tails cancel, so the largest density is the better bound
        distance = np.maximum(z[..., :-1], -z[..., 1:]).clip(0, 37)
        density = np.exp(-distance * distance / 2) / np.sqrt(2 * np.pi) * (1 + (4 * distance**2 + 64) * EPS)
        upper = np.minimum(upper, widths * density + TINY)
    return np.maximum(mass - error, 0.0), upper


def mass_range(edges: Floats, least: Floats, most: Floats, std: float) -> tuple[Floats, Floats]:
    """`masses` over all means in ``[least, most]``. A mass falls as the mean leaves the centre of its interval."""
    at_least, at_most = masses(edges, least, std), masses(edges, most, std)
    low, high = edges[..., :-1], edges[..., 1:]
    centred = (2 * least <= low + high) & (low + high <= 2 * most)  # rounding is monotone, so none is missed
    peak = masses(np.stack([low - high, high - low], axis=-1), 0.0, 2 * std)[1][..., 0]
    return np.minimum(at_least[0], at_most[0]), np.where(centred, peak, np.maximum(at_least[1], at_most[1]))


def outside(low: Floats, high: Floats, mean: Floats, std: float) -> Floats:
    """At least ``P(mean + w is outside [low, high])``. Over a range of means, it is largest at an end."""
    return np.minimum(np.add(*tail((mean - low) / std)) + np.add(*tail((high - mean) / std)), 1.0)


def image_box(A: Floats, b: Floats, low: Floats, high: Floats, *, margins: int = 1) -> tuple[Floats, Floats]:
    """``[y, cell]`` twice: the least of ``A[0] x + b[0]`` and the most of ``A[1] x + b[1]`` over ``[low, high]``.

    The arguments are ``A[dir, y, x, cell]``, ``b[dir, y, cell]`` and the corners ``[x, cell]``.
    """
    least, most, size = b[0], b[1], np.abs(b)
    for x in range(len(low)):
        at_low, at_high = A[:, :, x] * low[x], A[:, :, x] * high[x]
        least, most = least + np.minimum(at_low[0], at_high[0]), most + np.maximum(at_low[1], at_high[1])
        size = size + np.maximum(np.abs(at_low), np.abs(at_high))
    margin = margins * (len(low) + 2) * EPS * size + TINY
    return least - margin[0], most + margin[1]


def batches(shapes: Ints, entries: int) -> Iterator[tuple[Ints, list[int]]]:
    """The cells of ``shapes[axis, cell]`` in batches of one shape, each of about ``entries`` entries or one cell."""
    if not shapes.size:
        return
    order = np.lexsort(shapes.astype(np.min_scalar_type(shapes.max())))
    for cells in np.split(order, 1 + np.flatnonzero(np.diff(shapes[:, order]).any(axis=0))):
        shape = shapes[:, cells[0]]
        count = max(1, int(entries / shape.prod(dtype=float)))
        yield from ((cells[first : first + count], shape.tolist()) for first in range(0, cells.size, count))
