"""Stage 1 by Taylor models: a polynomial of degree two and a remainder for each branch of a map in each region.

docs/stage1.md states the claim and its lemmas.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats, Ints
from nnsbf.models.dynamics import Mode
from nnsbf.models.graph.graph import Affine, Graph

from .branches import Branches, bound_branches
from .plan import Plan, plan_of
from .stored import stored_branches

if TYPE_CHECKING:
    from nnsbf.bounds.inclusion.pieces import Map

__all__ = ["TaylorModels", "bound_taylor"]

_WORK = 2e8  # multiply-adds in one evaluation of a chunk of regions: a few tenths of a second to bound


class TaylorModels(NamedTuple):
    """At each point x of a region, some piece of it has ``|f_y(x) − polynomial_y(t)| ≤ remainder_y`` for all y.

    That is in real arithmetic, with ``t = (x − midpoint) / halfwidth``, and t = 0 on an axis without width. Points
    outside all modes, or all stored regions, are not spoken for. Where the map may be undefined or overflow, a piece
    has no coefficients and an infinite remainder.
    """

    region: Ints  # [piece], rising; every region has a piece
    coefficients: Floats  # [piece, y, term]: 1, then each tᵢ, then tᵢ tⱼ for each i and each j ≤ i
    remainder: Floats  # [piece, y]
    scores: Floats  # [region, x]: about how much halving the axis would shrink the remainders, or part the pieces


def bound_taylor(function: Map, regions: Floats, execution: Execution) -> TaylorModels:
    """Taylor models of a map on closed boxes ``regions[region, dir, x]``.

    Its pieces are the branches of its discontinuities, the modes that meet a region, or the stored pieces that overlap
    it. A region's result depends on the other regions, and on the machine, only by rounding.
    """
    regions, source = np.asarray(regions, dtype=np.float64), function.source
    cost = max(map(_cost, function.graphs), default=1)
    size = int(np.clip(min(_WORK / cost, max(len(regions) / 8, 256)), 8, 8192))
    count = max(1, -(-len(regions) // size))

    def job(index: int) -> Callable[[], Arrays]:
        return partial(_bound_chunk, source, regions[index * size : (index + 1) * size], index * size, function.outputs)

    if isinstance(source, Inclusion):  # too large to send, and too quick to be worth it
        chunks = execution.map(lambda index: job(index)(), range(count))
    else:
        chunks = execution.chunks("Bounding the dynamics", job, count)
    return TaylorModels(*map(np.concatenate, zip(*(TaylorModels(**chunk) for chunk in chunks), strict=True)))


def _cost(graph: Graph) -> float:
    """A chunk cannot be stopped, so it must be short. In a deep network, most neurons take a backward pass."""
    layers = sum(isinstance(node, Affine) and min(node.weight.shape) >= 8 for node in graph.nodes)
    return graph.cost * (1 + layers**2 / 16)


def _bound_chunk(source: tuple[Mode, ...] | Inclusion, regions: Floats, first: int, outputs: int) -> Arrays:
    count, _, dim = regions.shape
    parts = [stored_branches(source, regions)] if isinstance(source, Inclusion) else _bound_modes(source, regions)
    bare = np.setdiff1d(np.arange(count), np.concatenate([np.empty(0, np.int64), *(part.region for part in parts)]))
    parts.append(Branches.unbounded(bare, outputs, dim))
    found = Branches(*map(np.concatenate, zip(*parts, strict=True)))
    found = found.chosen(np.argsort(found.region, kind="stable"))
    return TaylorModels(found.region + first, found.coefficients, found.remainder, _scores(found, regions))._asdict()


_PLANS: WeakKeyDictionary[Graph, Plan] = WeakKeyDictionary()


def _bound_modes(modes: tuple[Mode, ...], regions: Floats) -> list[Branches]:
    parts = []
    for mode in modes:
        met, boxes = np.arange(len(regions)), regions
        if mode.where is not None:
            states = slice(mode.where.dim)
            met = np.flatnonzero(mode.where.meets(regions[:, 0, states], regions[:, 1, states]))
            boxes = regions[met]
            boxes[..., states] = np.clip(boxes[..., states], mode.where.low, mode.where.high)
        if mode.graph not in _PLANS:
            _PLANS[mode.graph] = plan_of(mode.graph)
        low, high = regions[met, 0, :, None], regions[met, 1, :, None]
        inputs = np.concatenate([low / 2 + high / 2, (high / 2 - low / 2) * np.eye(regions.shape[2])], axis=2)
        branches, cut = bound_branches(_PLANS[mode.graph], inputs, boxes), (boxes != regions[met]).any(axis=1)
        parts.append(branches._replace(region=met[branches.region], parting=branches.parting + cut[branches.region]))
    return parts


def _scores(found: Branches, regions: Floats) -> Floats:
    """The worst piece's, and the distance between the pieces. Where one is unbounded, any axis may help."""
    first, counts = np.searchsorted(found.region, np.arange(len(regions))), np.bincount(found.region)
    scores, unbounded = found.scores[first], np.zeros((len(regions), 1), bool)
    if (several := np.flatnonzero(counts > 1)).size:
        split = found.chosen(np.flatnonzero(counts[found.region] > 1))
        first = np.searchsorted(split.region, several)
        apart = np.maximum.reduceat(split.coefficients, first) - np.minimum.reduceat(split.coefficients, first)
        parting = np.add.reduceat(split.parting, first)
        shares = parting / (parting.sum(axis=1, keepdims=True) + 1e-9)
        scores[several] = np.maximum.reduceat(split.scores, first) + shares * apart.sum(axis=(1, 2))[:, None]
    unbounded[found.region[np.nonzero(np.isinf(found.remainder))[0]]] = True
    return np.where(unbounded, regions[:, 1] > regions[:, 0], np.nan_to_num(scores))
