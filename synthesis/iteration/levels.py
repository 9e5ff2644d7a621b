"""Which cells to halve. ``levels[group, x]`` counts the halvings of the base lattice's cells."""

from __future__ import annotations

import numpy as np

from nnsbf.models.arrays import Floats, Ints

from .errors import Errors
from .geometry import Geometry
from .layout import cell_work
from .settings import SETTINGS

Halving = tuple[tuple[int, int], float]
"""A group and an axis, and about the work of all steps once it and the halvings before it are made."""

_DEARER = 1.8  # a halving does not double the cells, since margins are counted in cells


def first_levels(geometry: Geometry) -> Ints:
    spacing = geometry.widths / max(SETTINGS.first_cells ** (1 / geometry.widths.size), 3)
    spacing *= np.where(geometry.passed, 2, 1)
    levels = np.round(np.log2(geometry.base.spacing / spacing)).clip(0).astype(np.int64)
    return np.tile(levels * (not geometry.given), (geometry.groups, 1))


def with_halvings(levels: Ints, chosen: list[Halving]) -> Ints:
    levels = levels.copy()
    for place, _ in chosen:
        levels[place] += 1
    return levels


def halvings(
    geometry: Geometry, levels: Ints, costs: Floats, errors: Errors | None, doubt: float, work: float
) -> list[Halving]:
    """By falling gain for their cost, until they pass the ``work``. ``costs`` is the present work of each group.

    A halving takes three quarters off its error. A share ``doubt`` of the error is taken to be spread over the groups,
    and as much again over the axes too, by how coarse their cells are.
    """
    levels, costs, gains = levels.copy(), np.maximum(costs, 1.0), np.zeros(levels.shape)
    if errors is not None:
        np.add.at(gains, [geometry.group(time) for time in range(len(errors.weights))], errors.interpolation)
    coarse = (geometry.base.spacing / 2.0**levels / geometry.widths) ** 2
    coarse *= np.where(geometry.passed, SETTINGS.passed_error, 1.0)
    spread = coarse / coarse.sum(axis=0) * gains.sum(axis=0) + coarse / coarse.sum() * (gains.sum() or 1.0)
    gains = (1 - 2 * doubt) * gains + doubt * spread

    def factors(group: int) -> Floats:
        """Of its work, by halving each axis; draws may get more cells too."""
        tried = levels[group] + np.eye(levels.shape[1] + 1, levels.shape[1], dtype=np.int64)
        each = np.array([sum(map(cell_work, geometry.maps, geometry.draw_counts(own))) for own in tried])
        return np.asarray(_DEARER * each[:-1] / each[-1])

    dearer = np.array(list(map(factors, range(len(levels)))))
    order: list[Halving] = []
    while costs.sum() <= work or not order:
        group, axis = divmod(int((gains / (costs[:, None] * (dearer - 1))).argmax()), gains.shape[1])
        levels[group, axis] += 1
        costs[group] *= dearer[group, axis]
        dearer[group] = factors(group)
        gains[group, axis] /= 4
        order.append(((group, axis), float(costs.sum())))
    return order
