"""Guards that evaluate the model itself. Samples prove nothing, but can catch a wrong stage 1 or a wrong lemma."""

from __future__ import annotations

import numpy as np
from scipy.special import rel_entr

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.inclusion.operators import Compose
from nnsbf.bounds.inclusion.taylor import TaylorModels
from nnsbf.models.arrays import Floats
from nnsbf.synthesis.barriers.values import ValueBarrier, interpolated
from nnsbf.synthesis.check.failure import CheckFailed

_POINTS, _STARTS, _DRAWS = 1024, 64, 128
_SLACK = 1e-9  # of a value's size: the model is evaluated in float64, with no margin
_SURPRISE = 50.0  # by Hoeffding's inequality, a true bound is refused with a chance of exp(−50) for each start


def require_models(operator: Compose, boxes: Floats, models: TaylorModels) -> int:
    """At corners and inner points of regions, some piece holds the image. Returns the number of samples."""
    if not (len(boxes) and operator.function.graphs):
        return 0
    rng = np.random.default_rng(0)
    region = rng.integers(len(boxes), size=min(_POINTS, 16 * len(boxes)))
    low, high = boxes[region].swapaxes(0, 1)
    points = np.clip(low + rng.uniform(-0.25, 1.25, low.shape) * (high - low), low, high)
    choices = (rng.choice(law.support, region.size) for law in operator.choices)
    images = (
        operator.function(np.column_stack([points, *choices])) + operator.offset()[rng.integers(2, size=region.size)]
    )
    t = np.where(high > low, ((points - low) + (points - high)) / (high - low), 0.0)
    rows, columns = np.tril_indices(t.shape[1])
    terms = np.column_stack([np.ones(region.size), t, t[:, rows] * t[:, columns]])
    first, last = (np.searchsorted(models.region, region, side) for side in ("left", "right"))
    held = np.isnan(images).any(axis=1) & (len(operator.function.graphs) > 1)  # no mode applies outside the safe set
    for branch in range((last - first).max()):
        piece = np.minimum(first + branch, last - 1)
        miss = np.abs(np.einsum("pyt,pt->py", models.coefficients[piece], terms) - images) - models.remainder[piece]
        room = _SLACK * np.abs(models.coefficients[piece]).sum(axis=2)
        held |= (miss <= room).all(axis=1) | np.isinf(models.remainder[piece]).any(axis=1)
    if not held.all():
        point, image = points[held.argmin()].tolist(), images[held.argmin()].tolist()
        raise CheckFailed(f"the model leaves its bounds: it takes {point} to {image}")
    return region.size


def require_step(barrier: ValueBarrier, system: System, time: int, later: int, drift: float = 0.0) -> int:
    """Simulates one step from some states, and returns the number of samples.

    Fails if the mean risk that the layer of the ``later`` time gives their ends is far above what this time's claims.
    """
    plan, spec, rng = barrier.plan, barrier.spec, np.random.default_rng(time)

    def risks(time: int, points: Floats) -> Floats:
        roots = interpolated(plan.lattice(time), plan.window(time), barrier.nodes(time), points)
        return np.asarray(np.minimum(roots, 1.0) ** plan.power)

    nodes, window = np.flatnonzero(barrier.nodes(time) < 1), plan.window(time)
    if not nodes.size:
        return 0
    places = np.transpose(np.unravel_index(rng.choice(nodes, _STARTS), window[1] - window[0] + 1)) + window[0]
    starts = plan.lattice(time).points(places + rng.uniform(-1, 1, places.shape))
    ends = system.step(np.repeat(starts, _DRAWS, axis=0), system.noise.draw(rng, _STARTS * _DRAWS))
    found = risks(later, ends).reshape(_STARTS, _DRAWS).mean(axis=1)
    found = np.where(spec.is_safe(starts), found * ~spec.goal.arrived(starts), 1.0)
    claimed = np.minimum(risks(time, starts) + drift + _SLACK, 1.0)
    surprise = _DRAWS * (rel_entr(found, claimed) + rel_entr(1 - found, 1 - claimed)) * (found > claimed)
    if surprise.max() > _SURPRISE:
        k = surprise.argmax()
        raise CheckFailed(
            f"from {starts[k].tolist()} the barrier is {claimed[k]:.3g}, but a step gives about {found[k]:.3g}"
        )
    return _STARTS * _DRAWS
