"""Which cells to halve. ``levels[group, x]`` counts the halvings of the base lattice's cells, maybe in part."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import Floats

from .errors import Errors
from .geometry import Geometry
from .layout import cell_work
from .settings import SETTINGS


class Halving(NamedTuple):
    """With about the ``work`` and the ``gain`` of itself and the halvings before it."""

    group: int
    axis: int
    work: float
    gain: float


_FITTING = 0.88, 1.03  # shares of the work that are near enough
_DEARER = 1.8  # a halving does not double the cells, since margins are counted in cells


def first_levels(geometry: Geometry) -> Floats:
    spacing = geometry.scales / max(SETTINGS.first_cells ** (1 / geometry.widths.size), 3)
    spacing *= np.where(geometry.passed, 2, 1)
    levels = np.round(np.log2(geometry.base.spacing / spacing)).clip(0)
    return np.tile(levels * (not geometry.given), (geometry.groups, 1))


def with_halvings(levels: Floats, order: list[Halving], count: float) -> Floats:
    """The last one may be made in part."""
    levels = levels.copy()
    for number, halving in enumerate(order[: math.ceil(count)]):
        levels[halving.group, halving.axis] += min(count - number, 1)
    return np.log2(np.round(2.0**levels))


def halvings(
    geometry: Geometry, levels: Floats, costs: Floats, errors: Errors | None, doubt: float, work: float
) -> list[Halving]:
    """By falling gain for their cost, until they pass the ``work``. ``costs`` is the present work of each group.
    If it has only the first few, the others are not run again.

    An axis's error grows as the square of `Geometry.resolution`. A share ``doubt`` of the error is taken to be spread
    over the groups, and as much again over the axes too, by how coarse their cells are.
    """
    levels, costs, sizes = levels.copy(), np.maximum(costs, 1.0), np.zeros(levels.shape)
    if errors is not None:
        np.add.at(sizes, [geometry.group(time) for time in range(len(errors.weights))], errors.interpolation)
    resolution = geometry.resolution(levels)
    sizes *= resolution / geometry.base.spacing * 2.0**levels  # not its square, since errors at fronts do not grow so
    coarse = (resolution / geometry.scales) ** 2 * np.where(geometry.passed, SETTINGS.passed_error, 1.0)
    spread = coarse / coarse.sum(axis=0) * sizes.sum(axis=0) + coarse / coarse.sum() * (sizes.sum() or 1.0)
    curvatures = ((1 - 2 * doubt) * sizes + doubt * spread) / resolution**2

    def prospects(group: int) -> tuple[Floats, Floats]:
        """By halving each axis: what its error falls by, and the factor of its work. Draws may get more cells too."""
        tried = levels[group] + np.eye(levels.shape[1] + 1, levels.shape[1])
        left = geometry.resolution(tried) ** 2 @ curvatures[group]
        each = np.array([sum(map(cell_work, geometry.maps, geometry.wanted_draws(own))) for own in tried])
        return left[-1] - left[:-1], _DEARER * each[:-1] / each[-1]

    gains, dearer = np.array(list(map(prospects, range(len(costs))))).transpose(1, 0, 2)
    order: list[Halving] = []
    while costs.sum() <= work or not order:
        group, axis = divmod(int((gains / (costs[:, None] * (dearer - 1))).argmax()), gains.shape[1])
        levels[group, axis] += 1
        costs[group] *= dearer[group, axis]
        order.append(Halving(group, axis, float(costs.sum()), gains[group, axis] + (order[-1].gain if order else 0.0)))
        gains[group], dearer[group] = prospects(group)
    return order


def best_prefix(
    geometry: Geometry, levels: Floats, costs: Floats, errors: Errors | None, doubt: float, work: float
) -> int:
    """The number of first groups to run again, for the most gain by this work.

    The iteration goes backward, so the later groups' values can be kept. But so are their domains and their stage 1.
    """

    def gain(groups: int) -> float:
        order = halvings(geometry, levels, costs[:groups], errors, doubt, work)
        found = max((own.gain for own in order if own.work <= work), default=0.0)
        return found * (SETTINGS.whole_preferred if groups == len(costs) else 1)

    return max(range(1, len(costs) + 1), key=gain)


def fit(order: list[Halving], present: float, work: float, in_part: bool, share: Callable[[float], float]) -> None:
    """Tries numbers of halvings until one takes about the whole ``share``, since their work was only guessed.

    A halving ``in_part`` keeps none of stage 1's regions, so it only serves to fill the time.
    """
    works, counts = np.log([max(present, 1.0), *(own.work for own in order)]), np.arange(len(order) + 1)
    count, misses = 0.0, {0.0: 0.0}  # by the counts tried, the logarithm of the true work over the guess
    for attempt in itertools.count():
        tried = sorted(misses)
        expected = np.maximum.accumulate(works + np.interp(counts, tried, [misses[own] for own in tried]))
        better = float(np.interp(math.log(work) - 0.02 * attempt**2, expected, counts))
        better = max(better, 0.25) if in_part else max(math.floor(better + 0.2), 1)
        if better == count:
            return
        count, taken = better, share(better)
        if taken < _FITTING[1] and (attempt > 1 or taken > _FITTING[0]):
            return
        misses[count] = math.log(taken * work) - float(np.interp(count, counts, works))
