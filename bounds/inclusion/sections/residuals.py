"""Bounds on the residual of a linear fit, on cells of sections.

A cell is a box in ``[−1, 1]^u``, in units of its section's extent in the frame, so that whole box covers the section.
For each point of the section that is in the cell and in the domain, and at which some mode applies, in real arithmetic
``bounds[cell, 0] ≤ residual ≤ bounds[cell, 1]``. A cell that has no such point may get ``(∞, −∞)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.pieces import Map, bound_pieces
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import EPS, TINY, Floats, Ints
from nnsbf.models.dynamics import Mode

from .geometry import Framed, Sections, framed

_SIDES = np.array([-1.0, 1.0])[:, None]
_FLOOR = 1e-150  # more than underflow does to the root of a sum of squares


class Residuals(NamedTuple):
    bounds: Floats  # [cell, dir, residual]
    scores: Floats  # [cell, u]: about how much halving each axis would help; zeros if that is not known


class ResidualBounds:
    """``domain`` is a box ``[dir, x]``. Without ``curved``, `method` bounds the box around each cell; with it,
    second-order forms are propagated from the cell itself, and `method` serves only where they fail."""

    def __init__(self, modes: tuple[Mode, ...], domain: Floats, method: str, curved: bool) -> None:
        self._modes, self._domain, self._method = modes, domain, method
        self._walks = []
        if curved:
            from .quadratic.walk import Walk

            self._walks = [Walk(mode.graph) for mode in modes]

    def prepare(self, sections: Sections) -> Framed:
        with np.errstate(all="ignore"):
            return framed(sections, self._domain)

    def __call__(self, sections: Sections, frames: Framed, owner: Ints, cells: Floats) -> Residuals:
        """``cells[cell, dir, u]`` are of the sections ``owner[cell]``."""
        cells = cells * frames.extent[owner, None]
        bounds = np.tile(_SIDES * np.inf, (len(cells), 1, sections.rows.shape[1]))
        scores = np.zeros(cells[:, 0].shape)
        usable = np.isfinite(frames.radius + frames.extent.sum(axis=1))[owner]
        with np.errstate(all="ignore"):
            if self._walks:
                chosen = np.flatnonzero(usable)
                bounds[chosen], scores[chosen] = self._by_forms(sections, frames, owner[chosen], cells[chosen])
            if (chosen := np.flatnonzero(usable & ~(_SIDES * bounds < np.inf).all(axis=(1, 2)))).size:
                bounds[chosen], scores[chosen] = self._by_boxes(sections, frames, owner[chosen], cells[chosen]), 0.0
        return Residuals(np.where(np.isnan(bounds), _SIDES * np.inf, bounds), scores)

    def _by_forms(self, sections: Sections, frames: Framed, owner: Ints, cells: Floats) -> tuple[Floats, Floats]:
        tops, scores = np.full((len(cells), 2, sections.rows.shape[1]), -np.inf), np.zeros(cells[:, 0].shape)
        for mode, walk in zip(self._modes, self._walks, strict=True):
            hull = frames.hull.copy()
            if mode.where is not None:
                states = hull[:, :, : mode.where.dim]
                states[:, 0], states[:, 1] = (
                    np.maximum(states[:, 0], mode.where.low),
                    np.minimum(states[:, 1], mode.where.high),
                )
            mode_tops, share = walk(sections, frames._replace(hull=hull), owner, cells)
            tops, scores = np.maximum(tops, mode_tops), scores + share
        return _SIDES * tops, scores

    def _by_boxes(self, sections: Sections, frames: Framed, owner: Ints, cells: Floats) -> Floats:
        dim = cells.shape[2]
        rounding = 4 * (2 * dim + 8) * EPS
        middle, half = cells.mean(axis=1), (cells[:, 1] - cells[:, 0]) / 2
        frame, centre = sections.frame[owner], sections.centre[owner]
        span = _times(np.abs(frame), frames.extent[owner])
        at, reach = centre + _times(frame, middle), _times(np.abs(frame), half) + rounding * (span + np.abs(centre))
        hull = frames.hull[owner]
        boxes = np.stack([np.maximum(at - reach - TINY, hull[:, 0]), np.minimum(at + reach + TINY, hull[:, 1])], axis=1)
        nearest = np.linalg.norm(np.clip(0.0, cells[:, 0], cells[:, 1]), axis=1)
        met = np.flatnonzero(~(boxes[:, 0] > boxes[:, 1]).any(axis=1) & (nearest <= frames.radius[owner] * (1 + 1e-9)))
        tops = np.full((len(cells), 2, sections.rows.shape[1]), -np.inf)
        if not met.size:
            return _SIDES * tops

        pieces = bound_pieces(Map(self._modes), boxes[met], self._method, Execution(threads=1))
        cell = met[pieces.region]
        known = np.asarray(np.isfinite(pieces.b).all(axis=(1, 2)))
        fit, centre, rows = sections.slopes[owner[cell]], centre[cell], sections.rows[owner[cell]]
        signed = np.concatenate([-rows, rows], axis=1)
        weights = np.concatenate([np.minimum(signed, 0.0), np.maximum(signed, 0.0)], axis=2)
        slopes = weights @ (pieces.A - fit[:, None]).reshape(len(cell), 2 * fit.shape[1], dim)
        at_centre = _times(pieces.A, centre[:, None]) + pieces.b
        offsets = pieces.boxes - centre[:, None]
        over_box = np.maximum(slopes * offsets[:, None, 0], slopes * offsets[:, None, 1]).sum(axis=2)
        turned = slopes @ frame[cell]
        over_cell = _times(turned, middle[cell]) + _times(np.abs(turned), half[cell])
        over_ball = (np.linalg.norm(turned, axis=2) + _FLOOR) * frames.radius[owner[cell], None]
        far = np.abs(centre) + np.abs(offsets).max(axis=1) + span[cell] * dim
        size = (_times(np.abs(pieces.A) + np.abs(fit[:, None]), far[:, None]) + np.abs(pieces.b)).sum(axis=1)
        top = _times(weights, at_centre.reshape(len(cell), weights.shape[2]))
        top += np.minimum(np.minimum(over_box, over_cell), over_ball) + rounding * _times(np.abs(signed), size) + _FLOOR
        top = np.where(known[:, None] & np.isfinite(top), top, np.inf)
        np.maximum.at(tops, cell, top.reshape(len(cell), *tops.shape[1:]))
        return _SIDES * tops


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
