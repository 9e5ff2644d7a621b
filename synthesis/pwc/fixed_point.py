"""A warm start for the linear programs, by policy iteration.

For a fixed β the best barrier is the least solution of ``b = max(0, T b − β)``, where T is the worst expectation.
That is the value of a stopping problem. ``η(β) + N β`` is convex, and its slope is N less the expected number of
steps before stopping, so a few tangents find the minimum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import gmres

from nnsbf.bounds.execution import Execution, single_threaded_blas
from nnsbf.models.arrays import Floats

from .chain import Chain

_LEAST_BETA = 1e-14


@dataclass(frozen=True, eq=False)
class Tangent:
    beta: float
    risk: float
    slope: float
    values: Floats


def tangents(chain: Chain, execution: Execution) -> list[Tangent]:
    """The least barriers just below the best β, if one was found, and just above it."""
    start = chain.blocked.astype(np.float64)
    beta = float(chain.expectations(start)[~chain.blocked].max(initial=0.0))
    right = Tangent(beta, start[chain.initial].max() + chain.spec.horizon * beta, chain.spec.horizon, start)
    left = None
    with single_threaded_blas():
        for _ in range(80):
            if execution.seconds_left < 0 or right.beta < _LEAST_BETA:
                break
            beta = right.beta / 4
            if left is not None:
                beta = (right.risk - left.risk + left.slope * left.beta - right.slope * right.beta) / (
                    left.slope - right.slope
                )
                floor = right.risk + right.slope * (beta - right.beta)
                if not left.beta < beta < right.beta or min(left.risk, right.risk) - floor < 1e-9 * floor:
                    break
            tangent = _least_solution(chain, beta, right.values)
            left, right = (tangent, right) if tangent.slope < 0 else (left, tangent)
    return [right] if left is None else [left, right]


def _least_solution(chain: Chain, beta: float, values: Floats) -> Tangent:
    """Starts from values below the solution, and only raises them."""
    steps = np.zeros(chain.size)
    for _ in range(50):
        worst = chain.worst_case(values)
        gain = np.where(chain.blocked, -1.0, worst @ np.append(values, 1.0) - beta - values)
        going = np.flatnonzero(~chain.blocked & (gain + values > 0))
        if not going.size:
            break
        matrix = sparse.eye_array(going.size, format="csr") - worst[:, going].tocsr()[going]
        if gain.max() < 1e-10 * beta + 1e-15:
            break
        raised = np.clip(values[going] + _solve(matrix, gain[going]), values[going], 1.0)
        values = values.copy()
        values[going] = raised
    if going.size:
        steps[going] = _solve(matrix, np.ones(going.size))
    cell = np.flatnonzero(chain.initial)[values[chain.initial].argmax()]
    return Tangent(beta, values[cell] + chain.spec.horizon * beta, chain.spec.horizon - steps[cell], values)


def _solve(matrix: sparse.csr_array, right_side: Floats) -> Floats:
    return np.nan_to_num(gmres(matrix, right_side, rtol=1e-8, restart=60, maxiter=3)[0])
