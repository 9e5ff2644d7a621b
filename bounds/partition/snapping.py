"""Make stored regions tile their box exactly, where they miss only by rounding."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from nnsbf.models.arrays import EPS, Floats
from nnsbf.models.errors import InputError
from nnsbf.models.limits import MAX_DIMENSION
from nnsbf.models.properties.sets import Box

from .grids import Partition

SINGLE_ROUNDING = 4e-7
"""A few roundings to float32, relative to the size of the numbers."""
_DOUBLE_ROUNDING = 256 * EPS


def check_regions(regions: Floats) -> None:
    if not regions.size or regions.shape[2] > MAX_DIMENSION:
        raise InputError(
            f"there are {len(regions)} regions in {regions.shape[2]} states: "
            f"give at least one region, in 1 to {MAX_DIMENSION} states"
        )
    if not (np.abs(regions) <= 1e100).all():
        raise InputError("regions has an infinite or huge corner: give corners within ±1e100")
    if (empty := (regions[:, 0] >= regions[:, 1]).any(axis=1)).any():
        raise InputError(f"region {empty.argmax() + 1} is empty or has its corners reversed: each needs lower < upper")


def edge_tolerance(regions: Floats, relative: float = SINGLE_ROUNDING) -> Floats:
    """For each axis, the distance within which two edges are one: rounding, and far less than the thinnest cell."""
    thinnest = (regions[:, 1] - regions[:, 0]).min(axis=0)
    return np.asarray(np.minimum(relative * np.abs(regions).max(axis=(0, 1)), thinnest / 1000))


def snap_to_box(regions: Floats, box: Box) -> Floats:
    """The regions, with the edges that lie on a face of the box up to rounding moved onto it."""
    tolerance = edge_tolerance(regions)
    for face in box.corners:
        regions = np.where(np.abs(regions - face) <= tolerance, face, regions)
    return regions


def snapped_partition(regions: Floats) -> Partition:
    """The regions in their order, moved by float64's rounding or, only if they do not tile then, by float32's."""
    with suppress(InputError):
        return Partition.from_regions(_snap(regions, _DOUBLE_ROUNDING))
    return Partition.from_regions(_snap(regions, SINGLE_ROUNDING))


def _snap(regions: Floats, relative: float) -> Floats:
    snapped = np.empty_like(regions)
    for axis, tolerance in enumerate(edge_tolerance(regions, relative)):
        edges, position = np.unique(regions[:, :, axis], return_inverse=True)
        opens = np.r_[True, np.diff(edges) > tolerance]
        first, last = edges[opens], edges[np.r_[opens[1:], True]]
        chosen = np.clip(0.0, first, last)
        chosen[0], chosen[-1] = last[0], first[-1]  # the box never grows
        group = np.cumsum(opens) - 1
        is_rounding = (last - first <= 2 * tolerance)[group]  # a long chain of close edges is not
        snapped[:, :, axis] = np.where(is_rounding, chosen[group], edges)[position.reshape(-1, 2)]
    return snapped
