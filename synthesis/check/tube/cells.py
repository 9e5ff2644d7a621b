"""That the stored trees cover what they must, and that the stored bounds on the residuals hold on every cell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.membership import decide
from nnsbf.bounds.inclusion.sections.geometry import Sections
from nnsbf.bounds.inclusion.sections.residuals import ResidualBounds
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.synthesis.barriers.tube import LEAF, TubeBarrier
from nnsbf.synthesis.check.failure import CheckFailed

from .sections import Section


def needed_pieces(barrier: TubeBarrier) -> Bools:
    """Each piece holds its leaf of the initial set's trees. One is not needed if its leaf has no initial state."""
    nodes, needed = iter(barrier.splits.tolist()), list[bool]()
    for initial in barrier.spec.initial:
        waiting = [initial.corners]
        while waiting:
            box, axis = waiting.pop(), next(nodes, None)
            if axis is None or len(needed) == barrier.cells:
                raise CheckFailed(f"the pieces do not cover the initial box {initial}")
            if axis != LEAF:
                lower, upper = box.copy(), box.copy()
                lower[1, axis] = upper[0, axis] = box[0, axis] / 2 + box[1, axis] / 2
                waiting += [upper, lower]
                continue
            low, high = barrier.boxes[len(needed)]
            if not ((low <= box[0]) & (box[1] <= high)).all():
                raise CheckFailed(f"piece {len(needed) + 1} does not cover its part of the initial box {initial}")
            needed.append(initial.constraints is None or not decide(initial.constraints, box[None])[1][0])
    if len(needed) != barrier.cells:
        raise CheckFailed("some pieces are no part of the initial set's trees")
    return np.array(needed)


def leaves(trees: Sequence[np.ndarray], dim: int) -> tuple[Ints, Floats]:
    """The tree and the box of each leaf. Whatever the entries are, the leaves of a tree cover ``[−1, 1]^dim``."""
    nodes, sizes = np.concatenate(trees).astype(np.int64), np.array([len(tree) for tree in trees])
    ends = np.cumsum(sizes)
    unread, owner = ends - sizes, np.arange(len(trees))
    boxes, found = np.tile([[-1.0], [1.0]], (len(trees), 1, dim)), []
    while owner.size:
        places = unread[owner] + np.arange(owner.size) - np.searchsorted(owner, owner)
        unread = unread + np.bincount(owner, minlength=len(trees))
        if (unread > ends).any():
            raise CheckFailed("a section's tree ends before its cells cover the section")
        axes = nodes[places]
        found.append((owner[axes == LEAF], boxes[axes == LEAF]))
        owner, boxes, axes = (np.repeat(part[axes != LEAF], 2, axis=0) for part in (owner, boxes, axes))
        each = np.arange(owner.size)
        boxes[each, 1 - each % 2, axes] = (boxes[each, 0, axes] + boxes[each, 1, axes]) / 2
    return np.concatenate([own for own, _ in found]), np.concatenate([own for _, own in found])


class Steps(NamedTuple):
    """Successive steps of one piece. ``first`` is the place of the first in the barrier's arrays."""

    piece: int
    time: int
    first: int
    inputs: list[Section]
    trees: list[np.ndarray]


def require_residuals(barrier: TubeBarrier, steps: Steps, bounds: ResidualBounds) -> int:
    """Returns the number of cells."""
    own, radius = slice(steps.first, steps.first + len(steps.inputs)), barrier.radii[steps.piece]
    generators = np.zeros((len(steps.inputs), *max(section.generators.shape for section in steps.inputs)))
    for padded, section in zip(generators, steps.inputs, strict=True):
        padded[:, : section.generators.shape[1]] = section.generators
    shapes = np.array([(section.old, section.upper * (radius**2 * (1 + 1e-12))) for section in steps.inputs])
    centres = np.array([section.centre for section in steps.inputs])
    sections = Sections(centres, generators, shapes, barrier.frames[own], barrier.slopes[own], barrier.rows[own])
    owner, cells = leaves(steps.trees, centres.shape[1])
    found, stored = bounds(sections, bounds.prepare(sections), owner, cells).bounds, barrier.residuals[own][owner]
    if not (holds := (stored[:, 0] <= found[:, 0]) & (found[:, 1] <= stored[:, 1])).all():
        cell, row = np.argwhere(~holds)[0]
        raise CheckFailed(
            f"residual {row + 1} of piece {steps.piece + 1} at step {steps.time + owner[cell] + 1} is said to lie in "
            f"{stored[cell, :, row].tolist()}, but stage 1 gives {found[cell, :, row].tolist()} on one of its cells"
        )
    return len(cells)
