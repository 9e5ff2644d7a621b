"""Where a condition fails, by sampling. Nothing here is part of a proof."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from nnsbf.models.arrays import Floats

from . import basis
from .conditions import Conditions, Family

_SAMPLES = 64
_MOVES = 24
_RADII = (2.0, 2.0, 1.0, 0.5, 0.2)
_RESTARTS = (0.3, 0.2, 0.1, 0.1)  # shares of the conditions
_FEW = 32
_NUMBERS = 200_000  # in one batch


class Sampler:
    """Keeps the worst point found for each condition of a family, and searches around it as the barrier changes."""

    def __init__(self, conditions: Conditions, family: Family) -> None:
        self._conditions, self._family, self._rng = conditions, family, np.random.default_rng(0)
        self._worst = np.zeros((len(family), family.variables))

    def rows(self, z: Floats) -> Floats:
        """For each condition, the row on ``(z, 1)`` that states it at the point where z fares worst."""
        family, smoothing = self._family, self._conditions.smoothing
        self._worst, slack = self._search(family, z, self._worst, (None, *_RADII[::2]))
        for share in _RESTARTS:  # a condition has many local minima: start afresh where it is closest to failing
            close = np.argsort(slack)[: max(_FEW, int(share * len(family)))]
            points, fresh = self._search(family[close], z, np.zeros_like(self._worst[close]), (None, *_RADII))
            better = fresh < slack[close]
            self._worst[close[better]], slack[close[better]] = points[better], fresh[better]
        here, image = self._basis_values(family, self._worst[:, None])
        rows = family.sign * here[:, 0] - image[:, 0] @ smoothing
        return np.hstack([rows, np.tile(family.level, (len(family), 1))])

    def _search(
        self, family: Family, z: Floats, starts: Floats, radii: Sequence[float | None]
    ) -> tuple[Floats, Floats]:
        """Random descent, one step for each radius: the points reached, and the polynomial's values there."""
        now, later = family.sign * z[:-2], self._conditions.smoothing @ z[:-2]
        points, slack, size = starts.copy(), np.empty(len(family)), max(1, _NUMBERS // (_SAMPLES * now.size))
        for batch in (slice(start, start + size) for start in range(0, len(family), size)):
            for radius in radii:
                trials = np.concatenate([points[batch, None], self._trials(points[batch], radius)], axis=1)
                here, image = self._basis_values(family[batch], trials)
                values = here @ now - image @ later
                points[batch], slack[batch] = trials[np.arange(len(trials)), values.argmin(axis=1)], values.min(axis=1)
        return points, slack

    def _trials(self, centres: Floats, radius: float | None) -> Floats:
        """Anywhere, and often on faces; or else moves of about two coordinates each."""
        if radius is None:
            return np.clip(self._rng.uniform(-3, 3, (len(centres), _SAMPLES, centres.shape[1])), -1, 1)
        shape = _MOVES, centres.shape[1]
        moves = self._rng.normal(0, radius, shape) * (self._rng.random(shape) < 2 / shape[1])
        return np.clip(centres[:, None] + moves, -1, 1)

    def _basis_values(self, family: Family, points: Floats) -> tuple[Floats, Floats]:
        points = place(family, points, self._conditions.dim)
        terms, degree = basis.values(points, family.growth), self._conditions.degree
        here = basis.values(
            points if family.here is None else terms[..., : 1 + family.variables] @ family.here.mT, degree
        )
        return here, np.zeros_like(here) if family.image is None else basis.values(terms @ family.image.mT, degree)


def place(family: Family, points: Floats, dim: int) -> Floats:
    """Moves ``[condition, point, variable]`` from ``[−1, 1]ᵛ`` into each condition's set, between a cell's bounds."""
    if family.variables == dim:
        return points
    terms = np.flatnonzero(~basis.exponents(family.variables, 2)[:, dim:].any(axis=1))
    # Without its term in T_2(t) = 2 t² − 1, an output's weight is the square of its reach, less ½.
    reach = basis.values(points[..., :dim], 2) @ family.weights[:, dim:, terms].mT + 0.5
    return np.concatenate([points[..., :dim], points[..., dim:] * np.sqrt(np.maximum(reach, 0))], axis=-1)


@cache
def spread(variables: int) -> Floats:
    """Fixed points of ``[−1, 1]ᵛ``, many of them on its faces and corners."""
    return np.clip(np.random.default_rng(0).uniform(-3, 3, (4 * _SAMPLES, variables)), -1, 1)
