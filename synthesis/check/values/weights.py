"""Confirms a certificate's weights against the laws: what Lemmas 5, 6 and 7 assume of them."""

from __future__ import annotations

import math

import numpy as np

from nnsbf.bounds.inclusion.moves import Add
from nnsbf.models.arrays import Floats
from nnsbf.models.noise.laws import Discrete, Law
from nnsbf.synthesis.barriers.stencil import PARTS, Quadrature, Stencil
from nnsbf.synthesis.check import laws
from nnsbf.synthesis.check.enclosures import EPS
from nnsbf.synthesis.check.failure import CheckFailed

_MARGIN = 1 + 1e-9
"""Covers the rounding of sums of weights, and a rotation that is orthogonal only to `_ORTHOGONAL` (Lemma 7)."""
_ORTHOGONAL, _FARTHEST_NORMAL = 1e-14, 40.0
_WIDEST_CELL = 1e200
"""In the units of a law, whose parameters are within 1e100. For a wider cell, s is off by far less than rounding."""


def require_rotation(rotation: Floats, count: int, draws: list[Quadrature]) -> None:
    """Lemma 7: the ``rotation`` of ``count`` normal draws is orthogonal, and their cells are not too far out."""
    orthogonal = (
        rotation.shape == (count, count) and (np.abs(rotation.T @ rotation - np.eye(count)) < _ORTHOGONAL).all()
    )
    if not orthogonal or (count > 1 and any(np.abs(draw.ends).max() > _FARTHEST_NORMAL for draw in draws)):
        raise CheckFailed("the normal draws are not rotated by an orthogonal matrix")


def require_quadrature(law: Law, draw: Quadrature, power: int) -> None:
    """Lemma 5: the stored weights W of a draw, and its mass in no cell, are at least those of the law."""
    low, high = draw.ends.T
    if isinstance(law, Discrete):
        points, masses = np.array(law.values), np.array(law.probabilities) / math.fsum(law.probabilities)
        cell = np.searchsorted(high, points).clip(max=high.size - 1)
        held = (low[cell] <= points) & (points <= high[cell])
        outside, (points, masses, cell) = masses[~held].sum(), (part[held] for part in (points, masses, cell))
    else:
        if not ((high[:-1] == low[1:]).all() and (low < high).all()):
            raise CheckFailed(f"the cells of the draw {law} leave gaps")
        points = np.linspace(low, high, draw.samples + 1, axis=1)
        masses, cell = _hat_masses(law, 1, points).ravel(), np.repeat(np.arange(low.size), draw.samples + 1)
        points, (least, most) = points.ravel(), laws.support(law)
        outside = (low[0] > least) * laws.lower_tail(law, low[0])[1] + (high[-1] < most) * laws.tail(law, high[-1])[1]
    widths, n, needed = (high - low)[cell], np.arange(power + 1), np.zeros(draw.weights.shape)
    after = np.divide(points - low[cell], widths, out=np.zeros(cell.size), where=widths > 0)[:, None]
    before = np.divide(high[cell] - points, widths, out=np.ones(cell.size), where=widths > 0)[:, None]
    binomials = [math.comb(power, order) for order in n]
    np.add.at(needed, cell, masses[:, None] * binomials * after**n * before ** (power - n))
    if not ((draw.weights >= needed * _MARGIN).all() and draw.outside >= outside * _MARGIN):
        raise CheckFailed(f"the weights of the draw {law} are below its masses")


def require_stencil(add: Add, spacing: float, stencil: Stencil, power: int) -> None:
    """Lemma 6: the stored hat masses, γ and mass off the band are at least those of the law.

    The noise is ``s = (scale · w + shift) / spacing`` cells, where w has the law.
    """
    sign, middle = (1 if add.scale > 0 else -1), add.shift / spacing
    unit = min(spacing / abs(add.scale), _WIDEST_CELL)
    shifts = (stencil.first + np.arange(stencil.weights.size)) / PARTS
    rounding = 8 * EPS * (stencil.reach + abs(middle))  # rounding moves a point by less, in cells
    masses = _hat_masses(add.law, sign, (shifts - middle) * unit)
    holds = (
        stencil.weights >= (masses + 4 * PARTS * rounding * np.convolve(masses, np.ones(3), "same")) * _MARGIN
    ).all()
    holds &= stencil.reach >= np.abs(shifts).max() and PARTS * rounding < 1e-3

    distances = np.arange(-stencil.reach * stencil.samples, stencil.reach * stencil.samples + 1) / stencil.samples
    off_band = np.zeros(())
    for side, edge, leaving in zip((-1, 1), (-shifts[0], shifts[-1]), stencil.leaving, strict=True):
        past, beyond, at_edge = (
            _tail(add.law, side * sign, (at - side * middle) * unit)
            for at in (distances[:-1] - rounding, edge + rounding, edge - rounding)
        )
        needed = np.where(distances[:-1] < edge, past[1] * _MARGIN - beyond[0], 0.0)
        allowed = np.interp(distances, np.arange(-stencil.reach, stencil.reach + 1), leaving) ** power
        holds &= (np.minimum(allowed[:-1], allowed[1:]) >= needed).all() and leaving[0] >= 1
        off_band += at_edge[1]
    if not (holds and stencil.rest >= off_band * _MARGIN):
        raise CheckFailed(f"the weights of the noise {add.law} are below its masses")


def _tail(law: Law, sign: int, z: Floats) -> laws.Enclosure:
    """A lower bound on ``P(sign · w > z)``, and an upper bound on ``P(sign · w ≥ z)``."""
    return laws.tail(law, z) if sign > 0 else laws.lower_tail(law, -z)


def _hat_masses(law: Law, sign: int, points: Floats) -> Floats:
    """At least the mean of each point's hat function of ``sign · w``, on the range of the rising ``points[..., j]``.

    It is the fall in the slope of ``E[max(w − z, 0)]``. That is accurate in the right tail, and its mirror image in
    the left.
    """

    def falls(sign: int, z: Floats) -> Floats:
        least, most = laws.excess(law, z) if sign > 0 else laws.shortfall(law, -z)
        steepest = (most[..., :-1] - least[..., 1:]) / np.diff(z) * (1 + 4 * EPS)
        gentlest = np.maximum(least[..., :-1] - most[..., 1:], 0.0) / np.diff(z) * (1 - 4 * EPS)
        first, last = _tail(law, sign, z[..., :1])[1], _tail(law, sign, z[..., -1:])[0]
        return np.asarray(np.concatenate([first, steepest], axis=-1) - np.concatenate([gentlest, last], axis=-1))

    return np.asarray(np.minimum(falls(sign, points), falls(-sign, -points[..., ::-1])[..., ::-1]))
