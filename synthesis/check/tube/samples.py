"""A guard on stage 1, which the checker shares with the engine. Samples prove nothing, but can catch a wrong bound."""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.inclusion.sections.geometry import Sections
from nnsbf.models.arrays import TINY, Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.synthesis.check.failure import CheckFailed

_POINTS = 32  # in each reachable set
_SLACK = 1e-9  # of the size of a residual's terms: the model is evaluated in float64, with no margin


def require_sampled_residuals(dynamics: Dynamics, domain: Floats, sections: Sections, bounds: Floats) -> int:
    """At points of the reachable sets within the box ``domain``, the model's residuals lie in ``bounds[set, dir]``.

    Returns the number of points. A point at which the model is undefined fails.
    """
    offsets = _offsets(sections, np.random.default_rng(0))
    points = sections.centre[:, None] + offsets
    inside = ((domain[0] <= points) & (points <= domain[1])).all(axis=2)
    images, slopes, rows = dynamics(points), sections.slopes.swapaxes(1, 2), sections.rows.swapaxes(1, 2)
    residuals = (images - offsets @ slopes) @ rows
    room = _SLACK * (np.abs(images) + (np.abs(points) + np.abs(offsets)) @ np.abs(slopes)) @ np.abs(rows)
    holds = ((bounds[:, None, 0] - room <= residuals) & (residuals <= bounds[:, None, 1] + room)).all(axis=2)
    if (wrong := inside & ~holds).any():
        point, image = points[wrong][0].tolist(), images[wrong][0].tolist()
        raise CheckFailed(f"the model leaves the bounds on a fit's residuals: it takes {point} to {image}")
    return int(inside.sum())


def _offsets(sections: Sections, rng: np.random.Generator) -> Floats:
    """``[set, point, x]``, from each centre: a set's extreme points in random directions, and points within."""
    count, dim = sections.centre.shape
    directions = rng.normal(size=(count, _POINTS, dim)) @ np.linalg.pinv(sections.frame)
    offsets = np.sign(directions @ sections.generators) @ sections.generators.swapaxes(1, 2)
    for shape in sections.shapes.swapaxes(0, 1):  # an ellipsoid's extreme point in the direction w is S w / √(wᵀ S w)
        scaled = directions @ shape
        rounding = _SLACK * ((np.abs(directions) @ np.abs(shape)) * np.abs(directions)).sum(axis=2, keepdims=True)
        offsets += scaled / np.sqrt((scaled * directions).sum(axis=2, keepdims=True) + rounding + TINY)
    return np.asarray(offsets * np.minimum(rng.uniform(0, 2, (count, _POINTS, 1)), 1 - _SLACK))
