"""Regions for a bounds file, made small where affine bounds would be wide. Any choice of them is sound."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from nnsbf.bounds.partition.grids import Grid, Partition
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.dynamics import Dynamics

from .pieces import Map
from .taylor import bound_taylor

GROWTH = 4
"""The most regions, over the cells of the grid that they start from."""
_SPANNED = 64  # the most cells of the grid that their edges span, on which stage 2 works, over the same
_HALVED = 0.25  # the share of the regions that one round halves, at most
_NEGLIGIBLE = 1e-9  # a gap, as a share of the grid's width, that is only rounding


def adapted(dynamics: Dynamics, grid: Grid, execution: Execution) -> Partition:
    """The grid's cells, of which those with the largest gap × volume are halved in rounds."""
    function, execution = Map(dynamics.modes), replace(execution, store=None)
    regions, units = grid.regions(), grid.box.high - grid.box.low
    costs, axes = _assessed(function, regions, units, execution)
    most = GROWTH * grid.size
    while room := min(most - len(regions), math.ceil(_HALVED * len(regions)), int(np.count_nonzero(costs))):
        chosen = np.argsort(-costs, kind="stable")[:room]
        lower, upper, place = regions[chosen], regions[chosen], (np.arange(room), axes[chosen])
        lower[:, 1][place] = upper[:, 0][place] = regions[chosen].mean(axis=1)[place]
        halves = np.concatenate([lower, upper])
        finer = np.concatenate([np.delete(regions, chosen, axis=0), halves])
        if math.prod(np.unique(ends).size - 1 for ends in finer.transpose(2, 0, 1)) > _SPANNED * grid.size:
            break
        new_costs, new_axes = _assessed(function, halves, units, execution)
        costs, axes = np.append(np.delete(costs, chosen), new_costs), np.append(np.delete(axes, chosen), new_axes)
        regions = finer
    return Partition.from_regions(regions[np.lexsort(regions[:, 0].T[::-1])])


def _assessed(function: Map, regions: Floats, units: Floats, execution: Execution) -> tuple[Floats, Ints]:
    """Each region's gap × volume, and the axis to halve. A plane misses a Taylor model's products and remainder."""
    models, dim = bound_taylor(function, regions, execution), units.size
    first = np.searchsorted(models.region, np.arange(len(regions)))
    products = np.maximum.reduceat(np.abs(models.coefficients[..., dim + 1 :]), first)
    apart = np.maximum.reduceat(models.coefficients, first) - np.minimum.reduceat(models.coefficients, first)
    gaps = (np.maximum.reduceat(models.remainder, first) + products.sum(axis=2) + apart.sum(axis=2)) / units
    gaps, widths = np.minimum(gaps.sum(axis=1), 1.0), regions[:, 1] - regions[:, 0]
    i, j = np.tril_indices(dim)
    scores = models.scores + products.sum(axis=1) @ (np.eye(dim)[i] + np.eye(dim)[j]) / 2
    axes = np.where(gaps < 1, scores.argmax(axis=1), (widths / units).argmax(axis=1))
    halvable = (widths > 1e-9 * np.abs(regions).max(axis=1))[np.arange(len(axes)), axes]
    return gaps * (widths / units).prod(axis=1) * (halvable & (gaps > _NEGLIGIBLE)), axes
