"""The risk that the layers prove for each horizon."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.models.arrays import Floats, Ints
from nnsbf.synthesis.barriers.multilinear import NodeBarrier
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.check.enclosures import TINY
from nnsbf.synthesis.check.failure import CheckFailed

from .masks import on_cells

_ROUNDING = 1 + 1e-11  # an exponent is under 750 until its power underflows, and is off by a few roundings


def require_risks(result: BarrierResult, barrier: NodeBarrier, starts: Floats) -> None:
    """``starts`` has each layer's largest value on the initial set."""
    spec, claimed = barrier.spec, result.risk_by_horizon
    if result.forever != spec.forever or claimed.shape != (max(claimed.size, 2) if spec.forever else spec.steps + 1,):
        raise CheckFailed(f"risk_by_horizon does not match the horizon, which is {spec.horizon}")
    known = starts if barrier.settled else np.append(1.0, starts)
    steps, growth = np.arange(1, claimed.size + 1), barrier.growth
    proved = np.concatenate([known, np.ones(steps.size) if growth is None else _grown(known[-1], *growth, steps)])
    if spec.target:  # the risk falls with the horizon
        proved = np.minimum.accumulate(proved)
        for_ever = proved[-1]
    else:
        for_ever = known[-1] if growth == (0.0, 0.0) else 1.0
    if not spec.goal.key:  # it rises, and with no step it is 0 or 1
        proved = np.minimum.accumulate(proved[::-1])[::-1]
        proved[0] = proved[0] >= 1
    proved = np.append(proved[: claimed.size - 1], for_ever) if spec.forever else proved[: claimed.size]
    if not (holds := claimed >= proved).all():
        entry = int(np.flatnonzero(~holds)[-1])
        name = "risk_bound" if entry == claimed.size - 1 else f"risk_by_horizon[{entry}]"
        raise CheckFailed(f"{name} is {float(claimed[entry])!r}, but the barrier proves {float(proved[entry])!r}")
    if result.cell_risk is not None and not (result.cell_risk >= 1).all():
        _require_cell_risks(result.cell_risk, barrier)


def _require_cell_risks(claimed: NDArray[Any], barrier: NodeBarrier) -> None:
    """They are for the whole horizon, on the cells of the last layer, which is not past the horizon."""
    spec, proved = barrier.spec, on_cells(np.asarray(barrier.layers[-1]))
    left = math.inf if spec.forever else spec.steps - (0 if barrier.settled else len(barrier.layers))
    if left and not (spec.target or barrier.growth == (0.0, 0.0)):
        growth = None if spec.forever else barrier.growth
        proved = np.ones_like(proved) if growth is None else _grown(proved.astype(np.float64), *growth, left)
    if claimed.shape != proved.shape or not (claimed >= np.minimum(proved, 1)).all():
        raise CheckFailed("cell_risk is below what the barrier proves, or is not on its cells")


def _grown(start: Floats | float, alpha: float, beta: float, steps: Ints | float) -> Floats:
    """``u ↦ (1 − α) u + β``, so many times."""
    if not beta:
        return np.asarray(start + np.zeros(np.shape(steps)))
    exponents = steps * math.log1p(-alpha)
    sums = -np.expm1(exponents) / alpha if alpha > TINY else steps
    return np.asarray(np.minimum((start * np.exp(exponents) + beta * sums) * _ROUNDING + TINY, 1.0))
