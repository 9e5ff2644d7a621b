"""Where a barrier loses: visits times local error, along pilots that the barrier itself guides."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import Bools, Floats
from nnsbf.synthesis.barriers.values import ValueBarrier, interpolated

from .geometry import Geometry
from .pilots import Pilots, guided_pilots
from .settings import SETTINGS

_MOST_POINTS = 400  # at which a step's errors are measured


class Errors(NamedTuple):
    """Errors are relative to the risk, and weighted by ``weights[time]``, which falls as the bound is explained.

    ``interpolation[time, x]`` is the error of a chord along each axis, ``places[time, x]`` where that is made, and
    ``slopes[time, x]`` the cost of a shift by one cell. ``edge[time]`` is the weight of the pilots that leave the
    domain at safe states, and ``edge_share`` their share of all that end badly, if any do. ``exits[time]`` is the
    state of the heaviest, and ``leavers[time]`` has a sample of them all.
    """

    pilots: Pilots
    weights: Floats
    interpolation: Floats
    places: Floats
    slopes: Floats
    edge: Floats
    exits: Floats
    edge_share: float | None
    leavers: Sequence[Floats] = ()


def estimate_errors(geometry: Geometry, barrier: ValueBarrier, count: int) -> Errors:
    plan, spec, last = barrier.plan, barrier.spec, len(barrier.layers) - 1
    steps = min(geometry.most_steps, len(barrier.layers)) if barrier.drift is None else geometry.most_steps
    nodes, cells = lru_cache(1)(barrier.nodes), lru_cache(1)(lambda step: plan.steps[step].domains[0].cells())
    (errors, places, slopes, exits), (weights, left, failed) = np.zeros((4, steps, spec.dim)), np.zeros((3, steps))
    repeated = np.where(geometry.passed, SETTINGS.passed_error, 1.0)[:, None]
    leavers: list[Floats] = []

    def roots(time: int, points: Floats) -> Floats:
        time = min(time, last) if barrier.drift is None else 0
        return np.minimum(interpolated(plan.lattice(time), plan.window(time), nodes(time), points), 1.0)

    def bound(time: int, points: Floats) -> Floats:
        return np.asarray(np.maximum(np.nan_to_num(roots(time, points), nan=1.0) ** plan.power, 1e-100))

    def observe(time: int, points: Floats, shares: Floats) -> Bools:
        lattice, window = plan.lattice(time), plan.window(time)
        index = np.nan_to_num(np.floor((points - lattice.low) / lattice.spacing), nan=-1e18) - window[0]
        held = index.clip(0, window[1] - window[0] - 1)
        inside = (index == held).all(axis=1) & cells(time * (not plan.is_stationary))[tuple(held.astype(np.int64).T)]
        safe = spec.is_safe(points)
        running = safe & ~spec.goal.arrived(points)
        left[time], failed[time], weights[time] = (shares @ own for own in (running & ~inside, ~safe, running & inside))
        exits[time] = np.nan_to_num(points[(shares * (running & ~inside)).argmax()])
        leavers.append(_sample(points, shares * (running & ~inside), round(count * left[time])))
        if weights[time] > 0:
            measure(time, _sample(points, shares * (running & inside), _MOST_POINTS))
        return np.asarray(running & inside)

    def measure(time: int, points: Floats) -> None:
        lattice = plan.lattice(time)
        shifted = points + np.array([-1, 1])[:, None, None, None] * np.diag(lattice.spacing)[:, None]
        ends = lattice.points(plan.window(time))
        middle, (before, after) = roots(time, points), roots(time, shifted.clip(*ends))
        inner = ((shifted >= ends[0]) & (shifted <= ends[1])).all(axis=(0, 3))
        scale = plan.power / np.maximum(middle, 1e-9)
        local = np.minimum(np.abs(before + after - 2 * middle) * inner * scale / 4, 1.0) * repeated
        errors[time], places[time] = local.mean(axis=1), np.average(points, 0, local.sum(axis=0) + 1e-300)
        slopes[time] = np.minimum(np.abs(after - before) * scale / 2, plan.power).mean(axis=1)

    spacings = [plan.lattice(time).spacing * ~geometry.passed for time in range(steps)]
    pilots = guided_pilots(geometry.operators, spec, count, spacings, bound, observe)
    timed_out = weights[-1] if spec.goal.key and barrier.drift is None else 0.0
    weights **= SETTINGS.tempering
    ended = left.sum() + failed.sum() + timed_out
    share = float(left.sum() / ended) if ended > SETTINGS.covered else None
    return Errors(pilots, weights, errors * weights[:, None], places, slopes, left, exits, share, leavers)


def _sample(points: Floats, weights: Floats, count: int) -> Floats:
    sums = np.cumsum(weights)
    return points[np.searchsorted(sums, np.linspace(0, sums[-1], count + 2)[1:-1])]
