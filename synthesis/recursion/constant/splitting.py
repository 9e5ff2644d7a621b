"""Stage 1 for `auto`: start coarse, and propagate again only where the inclusion's width limits the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, mean_gaps
from nnsbf.bounds.partition.grids import Grid, Partition
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.properties.sets import Box

Propagate = Callable[[Floats], tuple[Floats, Floats]]

_BASE_CELLS = 1024  # a first pass that is quick even for a large network
_GIVEN_CELLS = 1 << 17  # a user's finer grid is coarsened to this, and split again only where that pays
_SLIVER = 1e-13  # of the coordinates' size: some hundred roundings, and too thin to hold mass
_TOLERATED = 0.1  # a gap between the bounds, as a share of the width that a cell's image has anyway
_LEAST_IMAGE = 100  # an image counts as at least the noise's scale over this: a smaller gap costs next to nothing
# A region's edges become edges of every step's grid. So it is split only if it is this many cells across, or if its
# gap is at least the share `_WIDE` of the image and it is this many.
_CELLS_ACROSS, _CELLS_ACROSS_IF_WIDE = 4.0, 2.5
_WIDE = 0.5
_GAIN_RATIO = 3  # an axis that promises less than the best one over this waits for it, or regions become needles
_MOST_NEED = 1e6  # so that unbounded regions are ranked by their visits
_BUDGET_PER_SPLIT = 6  # a round spends a third of what is left, at two regions a split, so later rounds can react
_TRIAL_REGIONS = 32  # on which each axis's halving is tried: few, since it is paid for every axis
_UNKNOWN_GAIN, _LEAST_GAIN = 0.5, 0.01  # of a halving: that of a first-order gap, and a floor that rules no axis out
_MOST_BYTES = 64e6  # of the bounds, which the certificate stores
_MOST_LOOKUP = 3e7  # cells in the table that finds a point's region: 120 MB


def base_grid(dynamics: Dynamics, safe: Box, given: Grid | None) -> Grid:
    """The cells that are bounded first. They do not depend on the noise, the horizon or the initial set.

    A switch gets a sliver of its own, so that the cells beside it keep the bounds of one mode.
    """
    affine = all(mode.graph.is_affine for mode in dynamics.modes)
    if given is None or (affine and len(dynamics.modes) == 1):
        grid = Grid.uniform(safe, 1 if affine else 2 ** (int(math.log2(_BASE_CELLS)) // safe.dim))
    else:
        grid = given
        while grid.size > _GIVEN_CELLS:
            grid = Grid(
                tuple(
                    np.union1d(axis[::2], axis[-1:]) if axis.size > max(grid.shape) // 2 else axis
                    for axis in grid.edges
                )
            )
    sides = np.array([mode.where.corners for mode in dynamics.modes if mode.where]).reshape(-1, safe.dim)
    edges = []
    for d, axis in enumerate(grid.edges):
        sliver = _SLIVER * max(abs(axis[0]), abs(axis[-1]))
        switches = np.unique(sides[(sides[:, d] > axis[0]) & (sides[:, d] < axis[-1]), d])
        clear = (np.abs(axis[:, None] - switches) > 2 * sliver).all(axis=1)
        edges.append(
            np.unique(
                np.clip([*axis[clear], *axis[[0, -1]], *(switches - sliver), *(switches + sliver)], *axis[[0, -1]])
            )
        )
    return Grid(tuple(edges))


@dataclass(frozen=True, eq=False)
class Demand:
    """``points[point, x]`` that paths visit, the ``widths`` of the cells there, and `GaussianAxes.std`."""

    points: Floats
    widths: Floats
    std: Floats


def split_where_wide(inclusion: Inclusion, propagate: Propagate, demand: Demand, budget: int) -> Inclusion:
    """Halve regions, those that matter most first, with at most ``budget`` new ones."""
    regions, A, b = inclusion.partition.regions, inclusion.A, inclusion.b
    home, log_widths = inclusion.partition.locate(demand.points), np.log(demand.widths)
    room = int(_MOST_BYTES / (16 * inclusion.dim * (inclusion.dim + 3))) - len(regions)
    budget = min(budget, 2 * room)  # two halves take the place of one region
    influence, edges = None, inclusion.partition.grid.edges
    while budget >= 2:
        visits = np.bincount(home, minlength=len(regions))
        visited = np.flatnonzero(visits)
        typical = np.stack([np.bincount(home, axis)[visited] for axis in log_widths.T], axis=1)
        cell_widths = np.exp(typical / visits[visited, None])
        need = _need(regions[visited], A[visited], b[visited], cell_widths, demand.std)
        if not (need > 1).any():
            break
        if influence is None:
            wide = visited[need > 1]
            influence = _influence(regions[wide[:: len(wide) // _TRIAL_REGIONS + 1]], propagate, demand.std)
        gains = _gains(regions[visited], cell_widths, need, influence)
        priority = np.minimum(need, _MOST_NEED) * visits[visited] * gains.any(axis=1)
        best = np.argsort(-priority, kind="stable")[: min(np.count_nonzero(priority), budget // _BUDGET_PER_SPLIT + 1)]
        if not best.size:
            break
        chosen = visited[best]
        halves = _halves(regions[chosen], gains[best].argmax(axis=1))
        edges = tuple(np.union1d(axis, halves[:, :, d]) for d, axis in enumerate(edges))
        if math.prod(axis.size - 1 for axis in edges) > _MOST_LOOKUP:
            break
        _move_in(home, demand.points, chosen, halves[len(chosen) :], len(regions))
        updates = zip((regions, A, b), (halves, *propagate(halves)), strict=True)
        regions, A, b = (_replace(old, chosen, new) for old, new in updates)
        budget -= len(halves)
    if len(regions) == inclusion.partition.size:
        return inclusion
    return Inclusion(Partition.from_regions(regions), A, b, inclusion.dynamics_hash)


def _replace(old: Floats, chosen: Ints, halves: Floats) -> Floats:
    """The lower halves take their parents' places, and the upper halves come last."""
    joined = np.concatenate([old, halves[len(chosen) :]])
    joined[chosen] = halves[: len(chosen)]
    return joined


def _move_in(home: Ints, points: Floats, chosen: Ints, upper: Floats, count: int) -> None:
    """Update each point's region for the split."""
    rank = np.full(count, -1)
    rank[chosen] = np.arange(len(chosen))
    affected = np.flatnonzero(rank[home] >= 0)
    moved = affected[(points[affected] >= upper[rank[home[affected]], 0]).all(axis=1)]
    home[moved] = count + rank[home[moved]]


def _halves(regions: Floats, axes: Ints) -> Floats:
    """All lower halves, then all upper halves."""
    lower, upper, each = regions.copy(), regions.copy(), np.arange(len(regions))
    lower[each, 1, axes] = upper[each, 0, axes] = regions[each, :, axes].mean(axis=1)
    return np.concatenate([lower, upper])


def _need(regions: Floats, A: Floats, b: Floats, cell_widths: Floats, std: Floats) -> Floats:
    """A region's gap over the tolerated one."""
    images = np.einsum("kyx,kx->ky", np.abs(A[:, 1]), cell_widths)
    return np.asarray((mean_gaps(A, b, regions) / (_TOLERATED * (images + std / _LEAST_IMAGE))).max(axis=1))


def _gains(regions: Floats, cell_widths: Floats, need: Floats, influence: Floats) -> Floats:
    """``[region, x]``: what halving each axis promises; 0 where it should wait for finer cells, or is not needed."""
    widths = regions[:, 1] - regions[:, 0]
    gains = widths * np.where(np.isfinite(need[:, None]), influence, 1 / cell_widths)
    across = np.where(need * _TOLERATED > _WIDE, _CELLS_ACROSS_IF_WIDE, _CELLS_ACROSS)
    worthwhile = (need[:, None] > 1) & (gains >= gains.max(axis=1, keepdims=True) / _GAIN_RATIO)
    return np.where(worthwhile & (widths >= across[:, None] * cell_widths), gains, 0.0)


def _influence(sample: Floats, propagate: Propagate, std: Floats) -> Floats:
    """For each axis, how much halving a unit of its width narrows the bounds, from trying it on a sample."""

    def width(regions: Floats) -> Floats:
        return np.asarray((mean_gaps(*propagate(regions), regions) / std).sum(axis=1))

    before, influence = width(sample), []
    for d in range(sample.shape[2]):
        with np.errstate(invalid="ignore"):
            gain = 1 - width(_halves(sample, np.full(len(sample), d))).reshape(2, -1).mean(axis=0) / before
        gain = np.clip(np.nan_to_num(gain, nan=_UNKNOWN_GAIN), _LEAST_GAIN, 1)
        influence.append(gain.sum() / (sample[:, 1, d] - sample[:, 0, d]).sum())
    return np.array(influence)
