"""The probability that the state is unsafe, or not in a goal, at one time. Each is a normal tail past a plane."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from nnsbf.bounds.inclusion.branches import bound_branches
from nnsbf.models.arrays import TINY, Floats
from nnsbf.models.properties.sets import Box, Constraints, stack_boxes
from nnsbf.models.properties.specification import Specification

from .sources import Sources
from .spread import ROUNDING, Spread, diagonal, roots, scale_of, take, times

_SIDES = np.array([-1.0, 1.0])[:, None]
_SLICES = np.append(0.0, 2.0 ** np.arange(-6, 3.1, 0.25))  # of a tail, in units of its decay's length
_NEGLIGIBLE = 1e-15  # a tail that is not worth lowering
_TYPICAL = 4.0  # standard deviations, at which a plane's tail matters
_TURNS, _SWEEPS = 3, 2
_PAD = 1e-9  # relative; covers rounding, and keeps the checker's numbers below ours


class Position(NamedTuple):
    """``ends`` is the box around the bounded part."""

    spread: Spread
    ends: Floats
    sources: Sources

    def tails(self, gaps: Floats, std: Floats, closed: bool = False) -> Floats:
        """That a variable of the Gaussian part is above the gap, or also on it if ``closed``. Pieces come first."""
        exact = np.reshape(self.sources.exact, (-1, *[1] * (gaps.ndim - 1)))
        z = gaps / std * (1 - _PAD)
        tail = np.fmin(np.where(exact, ndtr(-z), np.exp(-z * z / 2)) + TINY, 1.0)  # 1 after an overflow
        return np.where(gaps > 0, np.where(std == 0, 0.0, tail), 1.0 - ((gaps == 0) & (std == 0) & (not closed)))


class Hazards:
    def __init__(self, spec: Specification) -> None:
        self._spec = spec
        self._obstacles, self._goals = (stack_boxes(boxes, spec.dim) for boxes in (spec.obstacles, spec.goal.sets))
        self.needs_ellipsoid = any(box.constraints for box in (spec.safe, *spec.obstacles, *spec.goal.sets))
        """Whether the numbers hold only where the Gaussian part is in its ellipsoid at that time."""

    def unsafe(self, now: Position, before: Position | None, slopes: Floats | None) -> tuple[Floats, Floats]:
        """The probability, and the normal of the plane that was tried against the obstacles.

        Given where the state was ``before``, crossings that were counted then are left out.
        """
        safe, std = self._spec.safe, roots(now.spread.covariance)[:, None]
        gaps, normal = _SIDES * (safe.corners - now.ends), np.zeros(now.spread.centre.shape)
        faces = now.tails(gaps, std)
        if before is not None and slopes is not None:
            faces = _first_crossings(faces, gaps, _SIDES * (safe.corners - before.ends), now, before, slopes)
        total = faces.sum(axis=(1, 2)) + _violations(safe, now)
        if len(self._obstacles):
            gaps = _SIDES * (self._obstacles[:, ::-1] - now.ends[:, None])
            entries = now.tails(gaps, std[:, None], closed=True).min(axis=(2, 3))
            for number, box in enumerate(self._spec.obstacles):
                if box.constraints is not None and entries[:, number].max() > 2 * TINY:
                    entries[:, number] = np.minimum(entries[:, number], _sides(box.constraints, now, 0).min(axis=1))
            if before is not None and entries.max() > _NEGLIGIBLE:
                each, worst = np.arange(len(entries)), entries.argmax(axis=1)
                normal = _parting(now.spread, self._obstacles[worst])
                nearest = normal * np.where(normal > 0, *self._obstacles[worst].swapaxes(0, 1))
                nearest[normal == 0] = 0.0
                offset = _PAD * np.abs(nearest).sum(axis=1, keepdims=True) - nearest.sum(axis=1, keepdims=True)
                entries[each, worst] = np.fmin(entries[each, worst], _past(now, normal[:, None], offset)[:, 0])
            total += entries.sum(axis=1)
        return np.asarray(total), normal

    def missed(self, now: Position) -> Floats:
        """The chance of being outside the goal's set, for the best of those sets; 0 if there is no goal."""
        if not len(self._goals):
            return np.zeros(len(now.ends))
        gaps = _SIDES * (self._goals - now.ends[:, None])
        misses = now.tails(gaps, roots(now.spread.covariance)[:, None, None]).sum(axis=(2, 3))
        for number, box in enumerate(self._spec.goal.sets):
            if misses[:, number].min() < 1:
                misses[:, number] += _violations(box, now)
        return np.asarray(misses.min(axis=1))


def _violations(box: Box, now: Position) -> Floats:
    return np.zeros(len(now.ends)) if box.constraints is None else _sides(box.constraints, now, 1).sum(axis=1)


def _sides(constraints: Constraints, now: Position, side: int) -> Floats:
    """``[piece, constraint]``: that it is above 0 (``side`` 1), or not above (0), by its bounds around the section.

    Different runs take different branches of a jump, so their tails add up.
    """
    around = now.spread.ends(np.reshape(now.sources.radius, (-1, 1)))
    piece, A, b = bound_branches(constraints.graph, np.nan_to_num(around), "crown")
    position = Position(take(now.spread, piece), now.ends[piece], take(now.sources, piece))
    total = np.zeros((len(around), A.shape[2]))
    np.add.at(total, piece, _past(position, A[:, side] * (2 * side - 1), b[:, side] * (2 * side - 1)))
    return total


def _past(now: Position, normals: Floats, offsets: Floats) -> Floats:
    """``[piece, plane]``: that ``normal · x + offset`` is 0 or more."""
    spread = now.spread

    def deviation(shape: Floats) -> Floats:
        sizes = times(np.abs(normals), roots(shape))
        return np.sqrt(((normals @ shape) * normals).sum(axis=2) + ROUNDING * sizes**2 + TINY)

    top = times(normals, spread.centre) + offsets + np.abs(normals @ spread.generators).sum(axis=2)
    size = times(np.abs(normals), np.abs(spread.centre) + spread.reach) + np.abs(offsets)
    return now.tails(-(top + deviation(spread.merged) + _PAD * size), deviation(spread.covariance), closed=True)


def _parting(spread: Spread, boxes: Floats) -> Floats:
    """The normal at the box's point that is nearest, in the metric of an ellipsoid around the section; by coordinate
    ascent on the dual. The ellipsoid is then made to touch the section in that direction, and this is repeated."""
    generators, gaps = spread.generators, boxes - spread.centre[:, None]
    shapes = np.stack([spread.merged, _TYPICAL**2 * spread.covariance], axis=1)
    scale = scale_of(spread.centre, spread.reach + _TYPICAL * roots(spread.covariance))
    normal, lengths = np.zeros(scale.shape), np.linalg.norm(generators / scale[..., None], axis=1) + 1e-50
    sizes = np.linalg.norm(roots(shapes) / scale[:, None], axis=2) + 1e-50
    for _ in range(_TURNS):
        shape = (generators / lengths[:, None]) @ generators.transpose(0, 2, 1)
        shape += (shapes / sizes[..., None, None]).sum(axis=1) + diagonal(1e-6 * scale**2)
        for x in [*range(scale.shape[1])] * _SWEEPS:
            others = (shape[:, x] * normal).sum(axis=1) - shape[:, x, x] * normal[:, x]
            normal[:, x] = (np.clip(others, gaps[:, 0, x], gaps[:, 1, x]) - others) / shape[:, x, x]
        unit = normal / (np.linalg.norm(normal * scale, axis=1, keepdims=True) + 1e-100)
        lengths = np.abs(unit[:, None] @ generators)[:, 0] + lengths / 20
        sizes = np.sqrt(np.abs((times(shapes, unit[:, None]) * unit[:, None]).sum(axis=2))) + sizes / 20
    return np.nan_to_num(unit, posinf=0.0, neginf=0.0)


def _first_crossings(
    tails: Floats, gaps: Floats, earlier: Floats, now: Position, before: Position, slopes: Floats
) -> Floats:
    """Hunter's bound: ``P(X > h, Y ≤ k)``, for a face's variable now and a step before, both of variance 1.

    It rises as h and the correlation fall and as k rises. Given X, the chance of ``Y ≤ k`` falls as X rises.
    """
    worth = (tails > _NEGLIGIBLE) & (tails < 1) & np.reshape(now.sources.exact, (-1, 1, 1))
    if not worth.any():
        return tails
    state_slopes, old = slopes[:, :, : slopes.shape[1]], before.spread
    std, old_std = roots(now.spread.covariance), roots(old.covariance)
    error = (
        times(np.abs(state_slopes), roots(old.doubt)) * roots(old.doubt)
        + _PAD * times(np.abs(state_slopes), old_std) * old_std
    )
    correlation = ((state_slopes * old.covariance).sum(axis=2) - error) / (std * old_std)
    least_std = np.sqrt(old_std**2 * (1 - _PAD) - roots(old.doubt) ** 2)
    worth &= ((correlation > 0) & (least_std > 0))[:, None] & (earlier > 0)
    h, k = (gaps / std[:, None])[worth, None] * (1 - _PAD), (earlier / least_std[:, None])[worth, None]
    rho = np.minimum(np.broadcast_to(correlation[:, None], gaps.shape)[worth, None], 1 - 1e-6)
    x = h + _SLICES / (h + 1)
    given, masses = ndtr((k - rho * x) / np.sqrt(1 - rho * rho)), ndtr(-x)
    joint = (given[:, :-1] * -np.diff(masses)).sum(axis=1) + given[:, -1] * masses[:, -1] + 1e-6 * masses[:, 0]
    result = tails.copy()
    result[worth] = np.minimum(tails[worth], joint)
    return result
