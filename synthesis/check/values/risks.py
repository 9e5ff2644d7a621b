"""Lemmas 8 and 9, and the risk that the layers prove for each horizon."""

from __future__ import annotations

import itertools
import math

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.barriers.values import ValueBarrier
from nnsbf.synthesis.check.failure import CheckFailed

from .sets import largest_corner, mean_bound, start_cells, worst_start

_ROUNDING = 1 + 1e-12
_MOST_WIDENING = 16


def drift_holds(before: Floats, after: Floats, power: int, drift: float) -> bool:
    """Lemma 9: whether the risk of the node values ``after`` is nowhere more than ``drift`` above that of ``before``.

    A cheap bound settles most cells. The others are tested by the largest pair of their corners.
    """
    rises = np.maximum(after - before, 0.0)
    slopes = sum(((before + rises) ** k * before ** (power - 1 - k) for k in range(power)), 0 * before) * _ROUNDING
    crude = largest_corner(rises) * np.minimum(largest_corner(slopes), power) * largest_corner(before < 1)
    cells = np.argwhere(~(crude * _ROUNDING <= drift))
    corners = [tuple((cells + corner).T) for corner in np.ndindex((2,) * before.ndim)]
    pairs = itertools.combinations_with_replacement([(rises[corner], slopes[corner]) for corner in corners], 2)
    return all(((a * n + b * m) / 2 * _ROUNDING <= drift).all() for (a, m), (b, n) in pairs)


def _start_risk(barrier: ValueBarrier, time: int) -> float:
    """The risk that the layer of this time proves for a start in the initial set."""
    plan, spec = barrier.plan, barrier.spec
    layer = spec, plan.lattice(time), plan.window(time), barrier.nodes(time)
    if spec.start == "worst":
        return float(min(min(worst_start(*layer), 1.0) ** plan.power * _ROUNDING, 1.0))
    return mean_bound(*(np.minimum(roots, 1.0) ** plan.power for roots in start_cells(*layer, plan.start_parts)))


def proved_share(barrier: ValueBarrier, risk: float) -> float:
    """At most the share of the initial set's volume from which the barrier proves a risk of at most this."""
    plan, spec = barrier.plan, barrier.spec
    left = math.inf if spec.forever else spec.steps
    time = int(max(len(barrier.layers) - left, 0))  # earlier layers are about a longer horizon
    lattice, window, nodes = plan.lattice(time), plan.window(time), barrier.nodes(time)
    # Nothing is known off the window, so it is widened by ones to hold the initial set, unless that is far larger.
    ends = (np.array([box.corners for box in spec.initial]) - lattice.low) / lattice.spacing
    beyond = np.ceil([window[0] - ends[:, 0].min(axis=0), ends[:, 1].max(axis=0) - window[1]]).clip(-1) + 1
    if (nodes.shape + beyond.sum(axis=0)).prod() <= _MOST_WIDENING * nodes.size:
        pads = beyond.astype(np.int64)
        window, nodes = window + pads * np.array([[-1], [1]]), np.pad(nodes, pads.T, constant_values=1)
    parts = start_cells(spec, lattice, window, nodes, plan.start_parts)
    return 1 - mean_bound(
        *(np.where(barrier.risks(roots, time, left) * _ROUNDING <= risk, 0.0, 1.0) for roots in parts)
    )


def require_risks(result: BarrierResult, barrier: ValueBarrier) -> None:
    """Each entry of ``risk_by_horizon`` is at least what the layers prove, and past them the drift (Lemma 8)."""
    spec, claimed, drift = barrier.spec, result.risk_by_horizon, barrier.drift
    if result.forever != spec.forever or claimed.shape != (max(claimed.size, 2) if spec.forever else spec.steps + 1,):
        raise CheckFailed(f"risk_by_horizon does not match the horizon, which is {spec.horizon}")
    known = [1.0] * (not barrier.settled) + [_start_risk(barrier, time) for time in range(len(barrier.layers))[::-1]]
    more = np.arange(1, claimed.size + 1)
    proved = np.append(known, np.ones(more.size) if drift is None else (known[-1] + more * drift) * _ROUNDING)
    for_ever = known[-1] if drift == 0 and not spec.goal.key else 1.0
    if spec.goal.ends_early:  # the risk falls with the horizon
        proved, for_ever = np.minimum.accumulate(proved), min(known)
    elif not spec.goal.key:  # it rises, and from one start with no step it is 0 or 1
        proved = np.minimum.accumulate(proved[::-1])[::-1]
        proved[0] = proved[0] >= 1 if spec.start == "worst" else proved[0]
    proved = np.append(proved[: claimed.size - 1], for_ever) if spec.forever else proved[: claimed.size]
    if not (holds := claimed >= np.minimum(proved, 1.0)).all():
        entry = int(np.flatnonzero(~holds)[-1])
        name = "risk_bound" if entry == claimed.size - 1 else f"risk_by_horizon[{entry}]"
        raise CheckFailed(f"{name} is {float(claimed[entry])!r}, but the barrier proves {float(proved[entry])!r}")
