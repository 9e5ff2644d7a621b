"""That the stored trees cover what they must, and that the stored bounds on the residuals hold on every cell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.sections.geometry import Sections
from nnsbf.bounds.inclusion.sections.residuals import ResidualBounds
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.properties.sets import Box
from nnsbf.synthesis.barriers.tube import LEAF, TubeBarrier
from nnsbf.synthesis.check.failure import CheckFailed

from .reachable import ReachableSet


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
            needed.append(_may_meet(initial, box))
    if len(needed) != barrier.cells:
        raise CheckFailed("some pieces are no part of the initial set's trees")
    return np.array(needed)


def _may_meet(initial: Box, box: Floats) -> bool:
    if initial.constraints is None:
        return True
    from nnsbf.bounds.inclusion.membership import decide

    return not decide(initial.constraints, box[None])[1][0]


class Nodes(NamedTuple):
    """The nodes of several trees of halvings. A root's parent is −1."""

    tree: Ints
    parent: Ints
    is_leaf: Bools
    boxes: Floats


def unfolded(trees: Sequence[np.ndarray], dim: int) -> Nodes:
    """Whatever the entries are, each root is ``[−1, 1]^dim``, and a node that is no leaf is covered by its children."""
    entries, sizes = np.concatenate(trees).astype(np.int64), np.array([len(tree) for tree in trees])
    ends = np.cumsum(sizes)
    unread, tree, parent = ends - sizes, np.arange(len(trees)), np.full(len(trees), -1)
    boxes, levels, count = np.tile([[-1.0], [1.0]], (len(trees), 1, dim)), [], 0
    while tree.size:
        places = unread[tree] + np.arange(tree.size) - np.searchsorted(tree, tree)
        unread = unread + np.bincount(tree, minlength=len(trees))
        if (unread > ends).any():
            raise CheckFailed("a reachable set's tree ends before its cells cover the reachable set")
        axes = entries[places]
        levels.append(Nodes(tree, parent, axes == LEAF, boxes))
        halved = np.repeat(np.flatnonzero(axes != LEAF), 2)
        tree, parent, boxes, axes, count = tree[halved], count + halved, boxes[halved], axes[halved], count + tree.size
        each = np.arange(tree.size)
        boxes[each, 1 - each % 2, axes] = (boxes[each, 0, axes] + boxes[each, 1, axes]) / 2
    return Nodes(*map(np.concatenate, zip(*levels, strict=True)))


class Steps(NamedTuple):
    """Successive steps of one piece. ``first`` is the place of the first in the barrier's arrays."""

    piece: int
    time: int
    first: int
    inputs: list[ReachableSet]
    trees: list[np.ndarray]

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + len(self.inputs))


def reachable_sets(barrier: TubeBarrier, steps: Steps) -> Sections:
    """The reachable sets of the steps' inputs, with the stored fits, as stage 1 takes them."""
    places, radius = steps.places, barrier.radii[steps.piece]
    generators = np.zeros((len(steps.inputs), *max(reached.generators.shape for reached in steps.inputs)))
    for padded, reached in zip(generators, steps.inputs, strict=True):
        padded[:, : reached.generators.shape[1]] = reached.generators
    shapes = np.array([(reached.old, reached.upper * (radius**2 * (1 + 1e-12))) for reached in steps.inputs])
    centres = np.array([reached.centre for reached in steps.inputs])
    return Sections(centres, generators, shapes, barrier.frames[places], barrier.slopes[places], barrier.rows[places])


def require_residuals(steps: Steps, sections: Sections, stored: Floats, bounds: ResidualBounds) -> int:
    """Each stored bound must be confirmed on each leaf, or on a node above it. Returns the number of leaves."""
    nodes, frames = unfolded(steps.trees, sections.centre.shape[1]), bounds.prepare(sections)
    known, holds = np.zeros(nodes.tree.size, dtype=bool), np.zeros((nodes.tree.size, *stored.shape[1:]), dtype=bool)
    at = np.flatnonzero(nodes.is_leaf)
    doubted = ~holds[at]
    while at.size:
        if (fresh := np.unique(at[~known[at]])).size:
            found = bounds(sections, frames, nodes.tree[fresh], nodes.boxes[fresh]).bounds
            claimed, known[fresh] = stored[nodes.tree[fresh]], True
            holds[fresh, 0], holds[fresh, 1] = claimed[:, 0] <= found[:, 0], found[:, 1] <= claimed[:, 1]
        doubted &= ~holds[at]
        at, doubted = at[doubted.any(axis=(1, 2))], doubted[doubted.any(axis=(1, 2))]
        if (roots := np.flatnonzero(nodes.parent[at] < 0)).size:
            step, row = nodes.tree[at[roots[0]]], doubted[roots[0]].any(axis=0).argmax()
            raise CheckFailed(
                f"residual {row + 1} of piece {steps.piece + 1} at step {steps.time + step + 1} is said to lie in "
                f"{stored[step, :, row].tolist()}, which stage 1 does not confirm on one of its cells"
            )
        at = nodes.parent[at]
    return int(nodes.is_leaf.sum())
