"""Stage 1 for `auto`: start coarse, and propagate again only where the inclusion's width limits the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from nnsbf.bounds.inclusion import Inclusion, mean_gaps
from nnsbf.bounds.partition import Grid, Partition
from nnsbf.bounds.propagation import on_a_switch
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.sets import Box

Propagate = Callable[[Floats], tuple[Floats, Floats]]

_BASE_CELLS = 1024
_GIVEN_CELLS = 1 << 17
_TOLERATED = 0.1  # a gap between the bounds, as a share of the width that a cell's image has anyway
_MOST_BYTES = 64e6
_MOST_LOOKUP = 3e7


def base_grid(dynamics: Dynamics, safe: Box, given: Grid | None) -> Grid:
    """The cells that are bounded first. They do not depend on the noise, the horizon or the initial set.

    A switch gets a sliver of its own, so that the cells beside it keep the bounds of one mode.
    """
    affine = all(mode.graph.is_affine for mode in dynamics.modes)
    if given is None or affine:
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
        sliver = 1e-9 * max(abs(axis[0]), abs(axis[-1]))
        switches = np.unique(sides[(sides[:, d] > axis[0]) & (sides[:, d] < axis[-1]), d])
        clear = (np.abs(axis[:, None] - switches) > 2 * sliver).all(axis=1)
        edges.append(
            np.unique(
                np.clip([*axis[clear], *axis[[0, -1]], *(switches - sliver), *(switches + sliver)], *axis[[0, -1]])
            )
        )
    return Grid(tuple(edges))


def split_where_wide(
    inclusion: Inclusion,
    dynamics: Dynamics,
    propagate: Propagate,
    demand: tuple[Sequence[Grid], Floats, Floats],
    budget: int,
) -> Inclusion:
    """Halve regions, those that matter most first, with at most ``budget`` new ones.

    ``demand`` is the grids that the inclusion will serve, the states that paths visit, and the noise's scale.
    """
    grids, visited, std = demand
    regions, A, b = inclusion.partition.regions, inclusion.A, inclusion.b
    home = inclusion.partition.locate(visited)
    budget = min(budget, int(_MOST_BYTES / (16 * dynamics.dim * (dynamics.dim + 3))) - len(regions))
    grids = list({id(grid): grid for grid in grids}.values())
    cell_widths = _cell_widths(regions, grids)
    need = _need(dynamics, regions, A, b, cell_widths, std)
    influence, edges = None, inclusion.partition.grid.edges
    while budget >= 2 and (wide := np.flatnonzero(need > 1)).size:
        priority = np.minimum(need[wide], 1e6) * (np.bincount(home, minlength=len(regions))[wide] + 0.05)
        chosen = wide[np.argsort(-priority, kind="stable")[: max(1, budget // 6)]]
        widths = regions[chosen, 1] - regions[chosen, 0]
        if influence is None:
            influence = _influence(regions[chosen[:: len(chosen) // 32 + 1]], propagate, std)
        known = np.isfinite(need[chosen, None])
        axes = np.where(
            widths >= 2 * cell_widths[chosen], widths * np.where(known, influence, 1 / cell_widths[chosen]), 0
        ).argmax(axis=1)
        halves = _halves(regions[chosen], axes)
        edges = tuple(np.union1d(axis, halves[:, :, d]) for d, axis in enumerate(edges))
        if math.prod(axis.size - 1 for axis in edges) > _MOST_LOOKUP:
            break
        new_A, new_b = propagate(halves)
        new_widths = _cell_widths(halves, grids)
        home = _move_in(home, visited, chosen, halves[len(chosen) :], len(regions))
        updates = (halves, new_A, new_b, new_widths, _need(dynamics, halves, new_A, new_b, new_widths, std))
        regions, A, b, cell_widths, need = (
            _replace(old, chosen, new) for old, new in zip((regions, A, b, cell_widths, need), updates, strict=True)
        )
        budget -= len(halves)
    if len(regions) == inclusion.partition.size:
        return inclusion
    return Inclusion(Partition.from_regions(regions), A, b, inclusion.dynamics_hash)


def _replace(old: Floats, chosen: Ints, halves: Floats) -> Floats:
    """The lower halves take their parents' places, and the upper halves come last."""
    joined = np.concatenate([old, halves[len(chosen) :]])
    joined[chosen] = halves[: len(chosen)]
    return joined


def _move_in(home: Ints, points: Floats, chosen: Ints, upper: Floats, count: int) -> Ints:
    """Each point's region after the split."""
    rank = np.full(count, -1)
    rank[chosen] = np.arange(len(chosen))
    moved = (rank[home] >= 0) & (points >= upper[rank[home], 0]).all(axis=1)
    return np.where(moved, count + rank[home], home)


def _halves(regions: Floats, axes: Ints) -> Floats:
    """All lower halves, then all upper halves."""
    lower, upper, each = regions.copy(), regions.copy(), np.arange(len(regions))
    lower[each, 1, axes] = upper[each, 0, axes] = regions[each, :, axes].mean(axis=1)
    return np.concatenate([lower, upper])


def _cell_widths(regions: Floats, grids: Sequence[Grid]) -> Floats:
    """``[region, x]``: the mean width of the finest cells in each region; infinite where it serves none."""
    finest = np.full(regions[:, 0].shape, np.inf)
    for grid in grids:
        box = grid.box
        served = np.flatnonzero(box.overlaps(regions[:, 0], regions[:, 1]))
        parts = np.clip(regions[served], box.low, box.high)
        for d, edges in enumerate(grid.edges):
            counts = np.diff(np.interp(parts[:, :, d], edges, np.arange(edges.size)), axis=1)[:, 0]
            widths = (parts[:, 1, d] - parts[:, 0, d]) / np.maximum(counts, 1e-300)
            finest[served, d] = np.minimum(finest[served, d], widths)
    return np.maximum(finest, 1e-12 * np.abs(regions).max(axis=1))


def _need(dynamics: Dynamics, regions: Floats, A: Floats, b: Floats, cell_widths: Floats, std: Floats) -> Floats:
    """A region's gap over the tolerated one; 0 where splitting it cannot help."""
    useful = (regions[:, 1] - regions[:, 0] >= 2 * cell_widths).any(axis=1) & ~on_a_switch(dynamics, regions)
    need = np.zeros(len(regions))
    images = np.einsum("kyx,kx->ky", np.abs(A[useful, 1]), cell_widths[useful])
    need[useful] = (mean_gaps(A[useful], b[useful], regions[useful]) / (_TOLERATED * (images + std / 100))).max(axis=1)
    return need


def _influence(sample: Floats, propagate: Propagate, std: Floats) -> Floats:
    """For each axis, how much halving a unit of its width narrows the bounds, from trying it on a sample."""

    def width(regions: Floats) -> Floats:
        return np.asarray((mean_gaps(*propagate(regions), regions) / std).sum(axis=1))

    before, influence = width(sample), []
    for d in range(sample.shape[2]):
        with np.errstate(invalid="ignore"):
            gain = 1 - width(_halves(sample, np.full(len(sample), d))).reshape(2, -1).mean(axis=0) / before
        influence.append(
            np.clip(np.nan_to_num(gain, nan=0.5), 0.01, 1).sum() / (sample[:, 1, d] - sample[:, 0, d]).sum()
        )
    return np.array(influence)
