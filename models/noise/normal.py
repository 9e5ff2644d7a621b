"""Enclosures for the standard normal law. Tails are never formed as ``1 − Φ``, so 1e-200 keeps its digits."""

import math

import numpy as np

from nnsbf.models.arrays import EPS, TINY, Floats

Enclosure = tuple[Floats, Floats]
"""A lower and an upper bound."""

TAIL_ERROR = 2e-12
"""Relative error allowed in a tail Q(z). Rounding in z costs about 2 z² EPS, and Q underflows past z = 38."""


def upper_tail(z: Floats) -> Floats:
    from scipy.special import ndtr

    return np.asarray(ndtr(-z))


def density(z: Floats) -> Floats:
    return np.asarray(np.exp(-(np.clip(z, -40, 40) ** 2) / 2) / math.sqrt(2 * math.pi))


def between(start: Floats, stop: Floats, start_tail: Floats, stop_tail: Floats) -> Enclosure:
    """The mass of ``[start, stop]``, from the smaller tail at each end."""
    tails = start_tail + stop_tail
    mass = np.where((start < 0) & (stop > 0), 1 - tails, np.abs(start_tail - stop_tail))
    error = TAIL_ERROR * tails + 4 * EPS * mass + TINY
    return np.maximum(mass - error, 0.0), np.minimum(mass + error, 1.0)


def mass(start: Floats, stop: Floats) -> Enclosure:
    return between(start, stop, upper_tail(np.abs(start)), upper_tail(np.abs(stop)))
