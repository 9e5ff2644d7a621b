"""From a piece's reachable sets, the probability at each time of being unsafe, and of missing the goal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nnsbf.bounds.inclusion.branches import bound_branches
from nnsbf.models.arrays import Floats
from nnsbf.models.properties.sets import Box, Constraints
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.check.enclosures import EPS, TINY, tail

from .noise import Split
from .reachable import GAMMA, ReachableSet, deviations

_STRIPS = np.append(0.0, 2.0 ** np.arange(-6, 3.01, 0.125))  # of a tail, in units of its decay's length
_SUMS = 2e-12  # relative; more than rounding does to a sum over all generators


class Stretch:
    """Successive reachable sets of one piece. If the first is the initial one, ``box`` is that set exactly."""

    def __init__(self, sets: Sequence[ReachableSet], parts: Split, box: Floats | None) -> None:
        self._sets, self._parts = sets, parts
        self._centres, self._bounded = np.array([s.centre for s in sets]), np.array([s.bounded for s in sets])
        self._upper = np.array([reached.upper for reached in sets])
        self._std = deviations(self._upper)
        self._low, self._high = self.around(0.0).swapaxes(0, 1)
        if box is not None:
            self._low[0], self._high[0] = box

    def around(self, radius: float) -> Floats:
        """The box ``[time, dir, x]`` around each set, with ``radius`` standard deviations of its Gaussian part."""
        reach = (self._bounded + radius * self._std) * (1 + _SUMS) + EPS * np.abs(self._centres)
        return np.stack([self._centres - reach, self._centres + reach], axis=1)

    def _beyond(self, room: Floats, std: Floats, touching: bool) -> Floats:
        """The chance that a Gaussian part with this ``std`` passes ``room``, or with ``touching`` reaches it."""
        z = np.minimum(room / std * (1 - _SUMS), 40.0)
        chance = np.add(*tail(z)) if self._parts.normal else np.exp(-z * z / 2) + TINY
        never = (std == 0) & ((room > 0) if touching else (room >= 0))
        return np.where(never, 0.0, np.where(room > 0, chance, 1.0))

    def _room(self, box: Box) -> Floats:
        return np.stack([self._low - box.low, box.high - self._high], axis=1)

    def unsafe(self, spec: Specification, slopes: Floats, normals: Floats) -> Floats:
        """The chance of being unsafe at each time, leaving out runs that were past the same face a step before.

        ``slopes`` lead to each set but the first; ``normals`` are of planes that may separate it from an obstacle.
        """
        room = self._room(spec.safe)
        faces = self._beyond(room, self._std[:, None], False)
        if self._parts.normal and len(slopes):
            faces[1:] = np.fmin(faces[1:], self._newly_past(room, slopes[:, :, : spec.dim], faces[1:]))
        total = faces.sum(axis=(1, 2)) + self._violated(spec.safe)
        for box in spec.obstacles:
            apart = np.stack([box.low - self._high, self._low - box.high], axis=1)
            entered = self._beyond(apart, self._std[:, None], True).min(axis=(1, 2))
            if box.constraints is not None and entered.max() > 1e-300:
                entered = np.minimum(entered, self._signs(box.constraints, False).min(axis=1))
            for time in np.flatnonzero(normals.any(axis=1) & (entered[1:] > 1e-300)).tolist():
                normal = normals[time]
                terms = (normal * np.where(normal > 0, box.low, box.high))[normal != 0]  # at the box's first corner
                offset = np.array([_SUMS * np.abs(terms).sum() - terms.sum()])
                entered[time + 1] = min(entered[time + 1], self._reaches(time + 1, normal[None], offset)[0])
            total += entered
        return np.asarray(total)

    def missed(self, spec: Specification) -> Floats:
        least = np.full(len(self._std), 1.0 if spec.goal.sets else 0.0)
        for box in spec.goal.sets:
            faces = self._beyond(self._room(box), self._std[:, None], False).sum(axis=(1, 2))
            if faces.min() < 1:
                least = np.minimum(least, faces + self._violated(box))
        return least

    def _violated(self, box: Box) -> Floats:
        return np.zeros(len(self._std)) if box.constraints is None else self._signs(box.constraints, True).sum(axis=1)

    def _signs(self, constraints: Constraints, positive: bool) -> Floats:
        """``[time, constraint]``: the chance that z is in its ellipsoid and the constraint may have the given sign.

        The state picks the branch of a discontinuity, so the event is the union of the branches' events.
        """
        boxes = self.around(self._parts.radius)
        chances = np.zeros((len(boxes), constraints.graph.outputs.size))
        for time, A, b in zip(*bound_branches(constraints.graph, boxes, "crown"), strict=True):
            planes = (A[1], b[1]) if positive else (-A[0], -b[0])
            chances[time] += self._reaches(time, *planes)
        return chances

    def _reaches(self, time: int, normals: Floats, offsets: Floats) -> Floats:
        """For each plane, the chance that ``normal · x + offset ≥ 0`` at this time."""
        reached = self._sets[time]
        old, std = (
            np.sqrt(((normals @ S) * normals).sum(axis=1) + GAMMA * (np.abs(normals) @ deviations(S)) ** 2 + TINY)
            for S in (reached.old, reached.upper)
        )
        most = normals @ reached.centre + offsets + np.abs(normals @ reached.generators).sum(axis=1) + old
        size = np.abs(normals) @ (np.abs(reached.centre) + self._bounded[time]) + np.abs(offsets)
        return self._beyond(np.where(np.isfinite(size + std), -most - _SUMS * size, -1.0), std, True)

    def _newly_past(self, room: Floats, A: Floats, faces: Floats) -> Floats:
        """Hunter's bound: at least ``P(X > h and Y ≤ k)``, for each face's variable X, and Y a step before; or 1.

        By Slepian's inequality a lower correlation only raises it. Each strip of X takes the chance at its start.
        """
        doubts = deviations(np.array([reached.gap for reached in self._sets[:-1]]))
        before, after = self._std[:-1], self._std[1:]
        covariance = np.einsum("tij,tji->ti", A, self._upper[:-1])
        for sizes, share in ((doubts, 1 + _SUMS), (before, _SUMS)):
            covariance -= share * np.einsum("tij,tj->ti", np.abs(A), sizes) * sizes
        variance = before**2 * (1 - _SUMS) - doubts**2
        chosen = (faces > 1e-16) & (room[1:] > 0) & (room[:-1] > 0) & ((covariance > 0) & (variance > 0))[:, None]
        time, _, axis = np.nonzero(chosen)
        rho = np.minimum(covariance / (before * after), 1 - 1e-6)[time, axis, None]
        h = (room[1:][chosen] / after[time, axis] * (1 - _SUMS))[:, None]
        k = (room[:-1][chosen] / np.sqrt(variance[time, axis]))[:, None]
        edges = h + _STRIPS / (1 + h)
        stays = np.add(*tail((rho * edges - k) / np.sqrt((1 - rho) * (1 + rho)) - 1e-9))
        past = np.add(*tail(edges))
        result = np.ones(faces.shape)  # summed by parts, with the margin for the chances that rounding left uneven
        result[chosen] = stays[:, 0] * past[:, 0] + (np.diff(stays) * past[:, 1:]).sum(axis=1) + 1e-8 * past[:, 0]
        return result
