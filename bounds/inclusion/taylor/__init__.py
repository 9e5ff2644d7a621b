"""Stage 1 by Taylor models: a polynomial of degree two and a remainder for each branch of a map in each region.

docs/stage1.md states the claim and its lemmas.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import TINY, Arrays, Floats, Ints
from nnsbf.models.dynamics import Mode
from nnsbf.models.graph.graph import Affine, Graph

from .branches import Branches, bound_branches
from .plan import plan_of
from .stored import counted, stored_branches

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

    def of(self, regions: Ints) -> TaylorModels:
        """The models of these regions, which may repeat, numbered anew."""
        first, last = (np.searchsorted(self.region, regions, side) for side in ("left", "right"))
        region, offset = counted(last - first)
        pieces = first[region] + offset
        return TaylorModels(region, self.coefficients[pieces], self.remainder[pieces], self.scores[regions])


def bound_taylor(
    function: Map, regions: Floats, execution: Execution, networks: TaylorModels | None = None
) -> TaylorModels:
    """Taylor models of a map on closed boxes ``regions[region, dir, x]``.

    Its pieces are the branches of its discontinuities, the modes that meet a region, or the stored pieces that overlap
    it. A region's result depends on the other regions, and on the machine, only by rounding.

    If the map is one graph, its last inputs may be the outputs of ``networks``: models on the same regions, in their
    first few axes. The regions then have no axes for those inputs (Lemma 5).
    """
    regions, source = np.asarray(regions, dtype=np.float64), function.source
    cost = max(map(_cost, function.graphs), default=1)
    size = int(np.clip(min(_WORK / cost, max(len(regions) / 8, 256)), 8, 8192))
    count = max(1, -(-len(regions) // size))

    def job(index: int) -> Callable[[], Arrays]:
        own = np.arange(index * size, min((index + 1) * size, len(regions)))
        return partial(
            _bound_chunk, source, regions[own], networks and networks.of(own), index * size, function.outputs
        )

    if isinstance(source, Inclusion):  # too large to send, and too quick to be worth it
        chunks = execution.map(lambda index: job(index)(), range(count))
    else:
        chunks = execution.chunks("Bounding the dynamics", job, count)
    return TaylorModels(*map(np.concatenate, zip(*(TaylorModels(**chunk) for chunk in chunks), strict=True)))


def _cost(graph: Graph) -> float:
    """A chunk cannot be stopped, so it must be short. In a deep network, most neurons take a backward pass."""
    layers = sum(isinstance(node, Affine) and min(node.weight.shape) >= 8 for node in graph.nodes)
    return graph.cost * (1 + layers**2 / 16)


def _bound_chunk(
    source: tuple[Mode, ...] | Inclusion, regions: Floats, networks: TaylorModels | None, first: int, outputs: int
) -> Arrays:
    count, _, dim = regions.shape
    if isinstance(source, Inclusion):
        parts = [stored_branches(source, regions)]
    elif networks is None:
        parts = _bound_modes(source, regions)
    else:
        parts = [_bound_plant(source[0].graph, regions, networks)]
    bare = np.setdiff1d(np.arange(count), np.concatenate([np.empty(0, np.int64), *(part.region for part in parts)]))
    parts.append(Branches.unbounded(bare, outputs, dim))
    found = Branches(*map(np.concatenate, zip(*parts, strict=True)))
    found = found.chosen(np.argsort(found.region, kind="stable"))
    return TaylorModels(found.region + first, found.coefficients, found.remainder, _scores(found, regions))._asdict()


def _axes(regions: Floats, terms: int) -> Floats:
    """``[region, x]``: so many coefficients of each axis in t, and no remainder."""
    low, high = regions[:, 0, :, None], regions[:, 1, :, None]
    return np.concatenate([low / 2 + high / 2, (high / 2 - low / 2) * np.eye(regions.shape[2], terms)], axis=2)


def _bound_modes(modes: tuple[Mode, ...], regions: Floats) -> list[Branches]:
    parts, dim = [], regions.shape[2]
    for mode in modes:
        met, boxes = np.arange(len(regions)), regions
        if mode.where is not None:
            states = slice(mode.where.dim)
            met = np.flatnonzero(mode.where.meets(regions[:, 0, states], regions[:, 1, states]))
            boxes = regions[met]
            boxes[..., states] = np.clip(boxes[..., states], mode.where.low, mode.where.high)
        branches = bound_branches(plan_of(mode.graph), dim, _axes(regions[met], 1 + dim), boxes)
        cut = (boxes != regions[met]).any(axis=1)
        parts.append(branches._replace(region=met[branches.region], parting=branches.parting + cut[branches.region]))
    return parts


def _bound_plant(graph: Graph, regions: Floats, networks: TaylorModels) -> Branches:
    """One walk for each piece of the networks. What those cost is blamed on the axes as their own scores are."""
    regions, dim, states = regions[networks.region], regions.shape[2], networks.scores.shape[1]
    outputs = np.concatenate([networks.coefficients, networks.remainder[..., None]], axis=2)
    outputs = np.insert(outputs, [1 + states] * (dim - states), 0.0, axis=2)  # no slope along the other axes
    reach = np.abs(outputs).sum(axis=2) * (1 + 1e-9)
    inputs = np.concatenate([_axes(regions, outputs.shape[2] - 1), outputs], axis=1)
    boxes = np.concatenate([regions, np.stack([-reach, reach], axis=1)], axis=2)
    found = bound_branches(plan_of(graph), dim, inputs, boxes)
    region = networks.region[found.region]
    shares = (networks.scores / (networks.scores.sum(axis=1, keepdims=True) + TINY))[region]
    found.scores[:, :states] += found.scores[:, -1:] * shares
    found.parting[:, :states] += (np.bincount(networks.region)[region, None] > 1) * shares
    return found._replace(region=region)


def _scores(found: Branches, regions: Floats) -> Floats:
    """The worst piece's, and the distance between the pieces. Where one is unbounded, any axis may help."""
    first, counts = np.searchsorted(found.region, np.arange(len(regions))), np.bincount(found.region)
    found = found._replace(scores=found.scores[:, :-1])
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
