"""Stage 1 for one `Map`: regions are halved where paths go and the affine bounds are wide."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from nnsbf.bounds.inclusion.inclusion import mean_gaps
from nnsbf.bounds.inclusion.pieces import Map, Pieces, joined
from nnsbf.bounds.partition.lattice import Lattice, halves
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.graph.graph import Affine

Bound = Callable[[Map, Floats], Pieces]

WIDE_GAP = 0.05
"""In cells. A gap moves the paths at every step, so from here on it costs more than interpolation."""
_INHERITED = 0.3  # of a region's visits, by each half: paths are too few to find every small region
_TOLERATED = 0.006  # a gap between the bounds, in cells, that is far below the error of interpolation
_WIDEST = 30.0  # in cells: a larger gap is no worse, since the cell's value is that of its surroundings anyway
_IDLE = 1e-3  # of the gain from halving an axis that the bounds do not depend on
_TRIED = 24  # regions on which each axis is tried, to see what halving it gains
_ROUND = 0.25  # of the regions, the most that are split before priorities are found again
_ROOTS = 64  # regions to begin with, about
_STRAY = 1e-5  # visits that a region has at least, so that a grid that was given is bounded everywhere


def cost_of(function: Map) -> float:
    """Of bounding one region, in nanoseconds. A smooth neuron adds a term to all later ones; most ReLUs do not."""
    costs = []
    for graph in function.graphs:
        terms, cost = graph.inputs + 4.0, 1500.0
        for node in graph.nodes:
            if isinstance(node, Affine):
                cost += 0.06 * node.weight.size * (graph.inputs + 6) + 1.0 * node.size * terms
            else:
                share = 0.1 if getattr(node, "function", "") == "leaky" else 1.0
                cost += share * node.size * (150 + 8 * terms)
                terms += share * node.size
        costs.append(cost)
    return max(costs, default=1e9)  # stored bounds cannot be sharpened


class Regions:
    """Windows on the map's input lattice, their pieces, and the visits of ``points``."""

    def __init__(self, function: Map, lattice: Lattice, points: Floats, bound: Bound) -> None:
        self.function, self.lattice, self._points, self._propagate = function, lattice, points, bound
        self.calls = 0
        """Boxes bounded so far, also those that were only tried."""
        self.windows = np.empty((0, 2, lattice.dim), np.int64)
        self._span: Ints | None = None
        self.typical_gap = 0.0
        """In cells, where the paths go and a split could still narrow it."""
        self.pieces = self._bounded(self.windows)
        self._home, self._visits = np.full(len(points), -1), np.empty(0)

    def cover(self, span: Ints) -> None:
        """Add regions for what the window has beyond those so far."""
        if self._span is None:
            graphs = self.function.graphs
            roots, self._span = span[None] if all(graph.is_affine for graph in graphs) else _aligned(span), span
        else:
            shells = [self.windows[:0]]
            for axis, side in itertools.product(range(self.lattice.dim), range(2)):
                if (span[side, axis] - self._span[side, axis]) * (2 * side - 1) > 0:
                    shell = self._span.copy()
                    shell[1 - side, axis], shell[side, axis] = self._span[side, axis], span[side, axis]
                    self._span = self._span.copy()
                    self._span[side, axis] = span[side, axis]
                    shells.append(shell[None])
            roots = np.concatenate(shells)
        first, stray = len(self.windows), np.flatnonzero(self._home < 0)
        positions = (self._points[stray] - self.lattice.low) / self.lattice.spacing
        for number, (low, high) in enumerate(roots, first):
            self._home[stray[((positions >= low) & (positions <= high)).all(axis=1)]] = number
        visits = np.bincount(self._home + 1, minlength=first + len(roots) + 1)[first + 1 :]
        fresh = self._bounded(roots)
        self.windows = np.concatenate([self.windows, roots])
        self.pieces = joined([self.pieces, fresh._replace(region=fresh.region + first)])
        self._visits = np.append(self._visits, visits + _STRAY * max(len(self._points), 1))

    @property
    def unbounded(self) -> int:
        return np.unique(self.pieces.region[~np.isfinite(self.pieces.b).all(axis=(1, 2))]).size

    def _bounded(self, windows: Ints) -> Pieces:
        return self._bound(self.lattice.boxes(windows))

    def _bound(self, boxes: Floats) -> Pieces:
        self.calls += len(boxes)
        return self._propagate(self.function, boxes)

    def move_to(self, finer: Lattice) -> None:
        factors = (finer.counts / self.lattice.counts).astype(np.int64)
        self.windows, self._span, self.lattice = (
            self.windows * factors,
            None if self._span is None else self._span * factors,
            finer,
        )

    def refine(self, after: Lattice, budget: int, usual: int) -> int:
        """Bound at most about ``budget`` new regions, and more than the ``usual`` number only while gaps are wide.

        Returns how many that were.
        """
        spent = 0
        while spent < budget and self.function.graphs:
            need = _need(self.pieces, len(self.windows), after)
            widths = self.windows[:, 1] - self.windows[:, 0]
            if spent >= usual and self._typical(need) < WIDE_GAP:
                break
            priority = need * self._visits * (need > _TOLERATED) * (widths.max(axis=1) > 1)
            count = min(int(np.count_nonzero(priority)), max(8, int(_ROUND * len(need))), (budget - spent) // 2 + 1)
            if not count:
                break
            chosen = np.argpartition(-priority, count - 1)[:count]
            gains = widths[chosen] * self._influence(chosen, need, after) * (widths[chosen] > 1)
            gains = gains * np.where(self._is_idle(chosen, need), _IDLE, 1.0)
            self._split(chosen, gains.argmax(axis=1))
            spent += 2 * count
        self.typical_gap = self._typical(_need(self.pieces, len(self.windows), after)) * bool(self.function.graphs)
        return spent

    def _typical(self, need: Floats) -> float:
        divisible = np.ptp(self.windows, axis=1).max(axis=1) > 1
        return float(np.average(np.minimum(need, 1.0) * divisible, weights=self._visits))

    def _is_idle(self, chosen: Ints, need: Floats) -> Bools:
        """``[region, x]``: whether close bounds have no slope on that axis, as behind a saturated control."""
        sloped = np.zeros((len(self.windows), self.lattice.dim), dtype=bool)
        pieces, axes = np.nonzero(self.pieces.A.any(axis=(1, 2)))
        sloped[self.pieces.region[pieces], axes] = True
        return np.asarray(~sloped[chosen] & (need[chosen, None] < 1))

    def _influence(self, chosen: Ints, need: Floats, after: Lattice) -> Floats:
        """For each axis, what a cell of width adds to the gap, from halving it on a sample."""
        sample = chosen[:: len(chosen) // _TRIED + 1]
        boxes, dim = self.lattice.boxes(self.windows[sample]), self.lattice.dim
        parts = np.tile(boxes, (dim, 2, 1, 1, 1))
        for axis in range(dim):
            parts[axis, 0, :, 1, axis] = parts[axis, 1, :, 0, axis] = boxes[:, :, axis].mean(axis=1)
        narrowed = _need(self._bound(parts.reshape(-1, 2, dim)), 2 * dim * len(sample), after, np.inf)
        whole = _need(self._bound(boxes), len(sample), after, np.inf)
        with np.errstate(all="ignore"):
            gains = np.nan_to_num(1 - narrowed.reshape(dim, 2, -1).mean(axis=1) / whole, nan=0.5, neginf=0.0)
        widths = (self.windows[sample, 1] - self.windows[sample, 0]).T
        return np.asarray(gains.clip(0.01, 1).sum(axis=1) / widths.sum(axis=1))

    def _split(self, chosen: Ints, axes: Ints) -> None:
        """The lower halves take their parents' places, and the upper halves come last."""
        count, parts = len(self.windows), halves(self.windows[chosen], axes)
        places = np.append(chosen, count + np.arange(len(chosen)))
        rank = np.full(count + 1, -1)  # the last is for the points in no region
        rank[chosen] = np.arange(len(chosen))
        fresh = self._bounded(parts)
        self.pieces = joined(
            [self.pieces.chosen(rank[self.pieces.region] < 0), fresh._replace(region=places[fresh.region])]
        )
        self.windows = np.concatenate([self.windows, parts[len(chosen) :]])
        self.windows[chosen] = parts[: len(chosen)]
        affected = np.flatnonzero(rank[self._home] >= 0)
        ranks = rank[self._home[affected]]
        cuts = self.lattice.points(parts[len(chosen) :, 0])[np.arange(len(chosen)), axes]
        self._home[affected] = places[ranks + len(chosen) * (self._points[affected, axes[ranks]] >= cuts[ranks])]
        own = np.bincount(self._home[affected], minlength=len(self.windows))[places]
        inherited = np.tile(self._visits[chosen], 2)
        self._visits = np.append(self._visits, np.zeros(len(chosen)))
        self._visits[places] = (1 - 2 * _INHERITED) * own + _INHERITED * inherited


def _need(pieces: Pieces, count: int, after: Lattice, most: float = _WIDEST) -> Floats:
    """For each region, in cells: the largest gap of a piece, plus how far apart its branches go."""
    with np.errstate(all="ignore"):
        gaps = (mean_gaps(pieces.A, pieces.b, pieces.boxes) / after.spacing).sum(axis=1)
        need = np.zeros(count)
        np.maximum.at(need, pieces.region, np.nan_to_num(gaps, nan=np.inf, posinf=np.inf))
        shared = pieces.chosen(np.bincount(pieces.region, minlength=count)[pieces.region] > 1)
        centres = np.einsum("pyx,px->py", shared.A[:, 0], shared.boxes.mean(axis=1)) + shared.b[:, 0]
        low, high = np.full((count, after.dim), np.inf), np.full((count, after.dim), -np.inf)
        np.fmin.at(low, shared.region, centres)
        np.fmax.at(high, shared.region, centres)
        return np.asarray(
            np.minimum(need + np.nan_to_num((high - low) / after.spacing, posinf=np.inf).clip(0).sum(axis=1), most)
        )


def _aligned(span: Ints) -> Ints:
    """A few windows that tile the span, cut at multiples of a power of two, as other spans would be."""
    sizes = 2 ** np.ceil(np.log2(np.maximum((span[1] - span[0]) / _ROOTS ** (1 / span.shape[1]), 1))).astype(np.int64)
    sides = [
        list(itertools.pairwise([low, *range((low // size + 1) * size, high, size), high]))
        for low, high, size in zip(*span.tolist(), sizes.tolist(), strict=True)
    ]
    return np.array(list(itertools.product(*sides)), dtype=np.int64).swapaxes(1, 2).copy()
