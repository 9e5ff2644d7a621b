"""The part of the initial set from which a barrier proves a requirement."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from nnsbf.synthesis.barriers.result import BarrierResult, proves
from nnsbf.synthesis.barriers.tube import LEAF, TubeBarrier
from nnsbf.synthesis.barriers.values import ValueBarrier


def proved_share(result: BarrierResult, safety: float) -> float:
    """At most the share of the initial set's volume in which each start is proved to have this safety probability.

    A start counts only if it does so for all values of the hidden states. This holds once the result has been checked.
    """
    barrier, risk = result.barrier, allowed_risk(safety)
    averaged = isinstance(barrier, ValueBarrier) and barrier.spec.start == "uniform"
    if risk >= 1 or (proves(result.risk_bound, safety) and not averaged):
        return 1.0
    if isinstance(barrier, ValueBarrier):
        from .values import risks

        return risks.proved_share(barrier, risk)
    return _of_pieces(barrier, risk) if isinstance(barrier, TubeBarrier) else 0.0


def allowed_risk(safety: float) -> float:
    """The largest float that `proves` the safety probability."""
    risk = float(1 - Fraction(repr(float(safety))))
    return risk if proves(risk, safety) else math.nextafter(risk, 0.0)


def _of_pieces(barrier: TubeBarrier, risk: float) -> float:
    """Each piece covers one leaf of the tree of halvings. Only a single box with no constraints has a known volume."""
    spec = barrier.spec
    if len(spec.initial) > 1 or spec.initial[0].constraints is not None or (barrier.splits >= spec.visible_dim).any():
        return 0.0
    waiting, risks, proved = [(spec.initial[0].corners, 1.0)], iter(barrier.risks.tolist()), 0.0
    for axis in barrier.splits.tolist():
        box, share = waiting.pop()
        if axis == LEAF:
            proved += share * (next(risks) <= risk)
            continue
        (low, high), (lower, upper) = box[:, axis].tolist(), np.stack([box, box])
        lower[1, axis] = upper[0, axis] = middle = low / 2 + high / 2
        parts = ((middle - low) / (high - low), (high - middle) / (high - low)) if low < high else (0.5, 0.5)
        waiting += [(upper, share * parts[1]), (lower, share * parts[0])]
    return proved * (1 - 1e-9)
