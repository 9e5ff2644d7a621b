"""Confirms stored affine bounds against the stored model: by propagating it again, and at samples."""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.inclusion.propagation import bound_with_branches, require_tiling
from nnsbf.bounds.partition.grids import Partition
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError
from nnsbf.models.properties.sets import Box

from .enclosures import EPS, image_box
from .failure import CheckFailed

_SAMPLES, _CHUNK = 1 << 16, 1 << 13


def require_modes(dynamics: Dynamics, safe: Box) -> None:
    try:
        require_tiling(dynamics, safe)
    except InputError as error:
        raise CheckFailed(str(error)) from None


def propagated(dynamics: Dynamics, partition: Partition, method: str, execution: Execution) -> Inclusion:
    A, b, branches = bound_with_branches(dynamics, partition.regions, method, execution)
    return Inclusion(partition, A, b, branches=branches)


def widened(stored: Inclusion, fresh: Inclusion) -> Inclusion:
    """The stored bounds, moved outward just enough to enclose the fresh ones, so that they hold if those do.

    Another processor may propagate to other last digits. No tolerance forgives that: the barrier has to hold on
    what this returns. Stored branches are never kept: the fresh ones take their place.
    """
    slopes, offsets = fresh.A - stored.A, fresh.b - stored.b
    corners = np.moveaxis(stored.partition.regions, 0, -1)
    # The margin of `image_box` is twice its own rounding, which covers the rounding of the two differences.
    ranges = image_box(np.moveaxis(slopes, 0, -1), np.moveaxis(offsets, 0, -1), *corners)
    sign = np.array([-1.0, 1.0])[:, None]
    excess = sign * np.moveaxis(np.array(ranges), -1, 0)
    implied = ((slopes == 0).all(axis=3) & (sign * offsets <= 0)) | (excess <= 0)
    moved = np.nextafter(stored.b + sign * excess, sign * np.inf)
    b = np.where(implied, stored.b, np.where(np.isfinite(moved), moved, sign * np.inf))
    return Inclusion(stored.partition, stored.A, b, branches=stored.branches and fresh.branches)


def rounding_slack(safe: Box) -> Floats:
    """How far a sample may miss our own bounds: the model is evaluated in float64, with no margin."""
    return np.asarray(1e-9 * (safe.high - safe.low) + 1024 * EPS * np.abs(safe.corners).max(axis=0))


def require_samples(dynamics: Dynamics, inclusion: Inclusion, safe: Box, slack: Floats, execution: Execution) -> int:
    """Evaluates the model at corners and inner points of every region, and returns their number.

    This proves nothing, but can catch a wrong propagator or file. A sample may miss by ``slack[state]``.
    """
    boxes = inclusion.partition.regions
    regions = np.flatnonzero(((boxes[:, 0] < safe.high) & (boxes[:, 1] > safe.low)).all(axis=1))
    regions = np.tile(regions, max(2, _SAMPLES // max(regions.size, 1)))

    @np.errstate(all="ignore")
    def task(first: int) -> None:
        chosen, rng = regions[first : first + _CHUNK], np.random.default_rng(first)
        low, high = np.clip(boxes[chosen], safe.low, safe.high).swapaxes(0, 1)
        points = np.clip(low + rng.uniform(-0.5, 1.5, low.shape) * (high - low), low, high)
        A, b = np.moveaxis(inclusion.A[chosen], 0, -1), np.moveaxis(inclusion.b[chosen], 0, -1)
        least, most = (ends.T for ends in image_box(A, b, points.T, points.T))
        images = dynamics(points)
        room = slack + 16 * EPS * np.abs(images)
        holds = ((least - room <= images) & (images <= most + room)) | ~np.isfinite(most - least)
        if not holds.all():
            k, y = divmod(int(holds.argmin()), safe.dim)
            raise CheckFailed(
                f"the model leaves its affine bounds in region {chosen[k] + 1}: at {points[k].tolist()}, output "
                f"{y + 1} is {images[k, y]:.12g}, outside [{least[k, y]:.12g}, {most[k, y]:.12g}]"
            )

    execution.each(task, range(0, regions.size, _CHUNK))
    return regions.size
