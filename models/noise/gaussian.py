"""Plain noise, axis by axis: normal, of mean 0, and on every state. Each pair encloses the exact probability."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from nnsbf.models.arrays import EPS, TINY, Floats

from .noise import Noise
from .normal import TAIL_ERROR, Enclosure, between, upper_tail

_THIN = 1e-6  # in σ. Below it, width × density is closer to a mass than the difference of two tails.


@dataclass(frozen=True, eq=False)
class GaussianAxes:
    std: Floats

    @classmethod
    def of(cls, noise: Noise) -> GaussianAxes:
        if not noise.is_plain:
            raise TypeError("only plain noise has Gaussian axes")
        return cls(noise.std)

    @property
    def dim(self) -> int:
        return self.std.size

    def masses(self, axis: int, edges: Floats, mean: Floats) -> Enclosure:
        """``P(edges[j] ≤ mean + w ≤ edges[j + 1])`` for each j along the last axis; the arguments broadcast."""
        z = (edges - mean) / self.std[axis]
        tail = upper_tail(np.abs(z))
        lower, upper = between(z[..., :-1], z[..., 1:], tail[..., :-1], tail[..., 1:])
        widths = np.diff(edges) / self.std[axis]
        if ((widths > 0) & (widths < _THIN)).any():
            nearest = np.clip(0.0, z[..., :-1], z[..., 1:]).clip(-37.0, 37.0)
            densest = np.exp(-(nearest**2) / 2) / math.sqrt(2 * math.pi)
            upper = np.minimum(upper, np.where(widths < _THIN, widths * densest * (1 + TAIL_ERROR) + TINY, 1.0))
        return lower, upper

    def mass_range(self, axis: int, edges: Floats, least: Floats, most: Floats) -> Enclosure:
        """The range of `masses` over all means in ``[least, most]``.

        A mass falls with the distance from the mean to the centre of its interval. So it is smallest at an
        end of the range, and largest at an end unless the centre lies inside.
        """
        lower_least, upper_least = self.masses(axis, edges, least)
        lower_most, upper_most = self.masses(axis, edges, most)
        low, high = edges[..., :-1], edges[..., 1:]
        centre, slack = (low + high) / 2, 2 * EPS * (np.abs(low) + np.abs(high))
        inside = (least <= centre + slack) & (most >= centre - slack)
        upper = np.maximum(upper_least, upper_most)
        half = np.broadcast_to((high - low) / (2 * self.std[axis]), inside.shape)[inside]
        tail = upper_tail(half)
        upper[inside] = between(-half, half, tail, tail)[1]
        return np.minimum(lower_least, lower_most), upper

    def escape_range(self, axis: int, low: ArrayLike, high: ArrayLike, least: Floats, most: Floats) -> Enclosure:
        """The range of ``P(mean + w is outside [low, high])`` over all means in ``[least, most]``."""
        low, high, std = np.asarray(low, np.float64), np.asarray(high, np.float64), self.std[axis]
        ends = [upper_tail((mean - low) / std) + upper_tail((high - mean) / std) for mean in (least, most)]
        centre, slack = (low + high) / 2, 2 * EPS * (np.abs(low) + np.abs(high))
        inside = (least <= centre + slack) & (most >= centre - slack)
        lower = np.where(inside, 2 * upper_tail((high - low) / (2 * std)), np.minimum(*ends))
        return (
            np.maximum(lower * (1 - TAIL_ERROR) - TINY, 0.0),
            np.minimum(np.maximum(*ends) * (1 + TAIL_ERROR) + TINY, 1.0),
        )

    def radius(self, tail: float) -> Floats:
        """For each axis, a distance that ``|w|`` exceeds with probability at most ``tail``."""
        return self.std * (-NormalDist().inv_cdf(tail / 2) * (1 + 1e-9))
