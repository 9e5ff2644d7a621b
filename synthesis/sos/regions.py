"""The boxes on which the conditions are stated. A box is an array ``[dir, x]``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, ResourceError
from nnsbf.models.properties.sets import Box, stack_boxes
from nnsbf.models.properties.specification import Specification

MAX_PIECES = 200_000

Pieces = dict[tuple[int, int], Floats]
"""Boxes by the number of their source (a mode, cell, obstacle or initial box) and their number within it."""


@dataclass(frozen=True, eq=False)
class Regions:
    """``domain`` is the smallest box around the safe set less the obstacles; the barrier is at least 1 outside it.

    ``steps`` cover the rest of the domain, but for the ``unbounded`` cells, which count as obstacles.
    """

    domain: Floats
    initial: Pieces
    obstacles: Pieces
    unbounded: Pieces
    steps: Pieces

    @classmethod
    def of(cls, dynamics: Dynamics | Inclusion, spec: Specification) -> Regions:
        obstacles = stack_boxes(spec.obstacles, spec.dim)
        free = np.array(_subtract(spec.safe.corners, obstacles))
        domain = np.stack([free[:, 0].min(axis=0), free[:, 1].max(axis=0)])
        if isinstance(dynamics, Inclusion):
            sources, known, hull = dynamics.partition.regions, dynamics.bounded, [dynamics.partition.box.corners]
        else:
            hull = [domain if mode.where is None else mode.where.corners for mode in dynamics.modes]
            sources, known = np.array(hull), np.ones(len(hull), dtype=bool)
        if gaps := _subtract(domain, np.array(hull)):
            raise InputError(f"the dynamics are not given on {Box(*gaps[0])}: they must cover the safe set")
        inside = _overlap(sources, domain)
        _limit(int(inside.sum()))
        steps: Pieces = {}
        for (source, _), box in _clip(sources, inside & known, domain).items():
            steps |= {(source, number): piece for number, piece in enumerate(_subtract(box, obstacles))}
            _limit(len(steps))
        return cls(
            domain,
            {(number, 0): box.corners for number, box in enumerate(spec.initial)},
            _clip(obstacles, _overlap(obstacles, domain), domain),
            _clip(sources, inside & ~known, domain),
            steps,
        )


def _overlap(boxes: Floats, other: Floats) -> Bools:
    return np.asarray(((boxes[..., 0, :] < other[1]) & (boxes[..., 1, :] > other[0])).all(axis=-1))


def _clip(boxes: Floats, chosen: Bools, domain: Floats) -> Pieces:
    return {(int(number), 0): np.clip(boxes[number], *domain) for number in np.flatnonzero(chosen)}


def _subtract(box: Floats, holes: Floats) -> list[Floats]:
    """Closed boxes that cover the box less the holes. The order is part of the certificate's format."""
    pieces, waiting = [], [(box, holes)]
    while waiting:
        piece, later = waiting.pop()
        later = later[_overlap(later, piece)]
        if len(later):
            waiting += [(slab, later[1:]) for slab in reversed(_around(piece, later[0]))]
        else:
            pieces.append(piece)
            _limit(len(pieces))
    return pieces


def _around(box: Floats, hole: Floats) -> Sequence[Floats]:
    """The slabs below and above the hole, one axis after another."""
    rest, slabs = box.copy(), []
    for axis in range(box.shape[1]):
        for side, sticks_out in enumerate((box[0, axis] < hole[0, axis], hole[1, axis] < box[1, axis])):
            if sticks_out:
                slabs.append(rest.copy())
                slabs[-1][1 - side, axis] = rest[side, axis] = hole[side, axis]
    return slabs


def _limit(pieces: int) -> None:
    if pieces > MAX_PIECES:
        raise ResourceError(
            f"the cells and obstacles cut the safe set into more than {MAX_PIECES:,} pieces, too many for sos: "
            "use fewer, or another method"
        )
