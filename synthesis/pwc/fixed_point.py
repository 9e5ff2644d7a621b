"""A warm start for the linear programs, by policy iteration.

For a fixed β the best barrier is the least solution of ``b = max(0, T b − β)``, where T is the worst expectation.
That is the value of a stopping problem. ``η(β) + N β`` is convex, and its slope is N less the expected number of
steps before stopping, so a few tangents find the minimum.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import gmres, splu

from nnsbf.bounds.runtime.execution import Execution, single_threaded_blas
from nnsbf.models.arrays import Floats

from .chain import Chain

_LEAST_BETA = 1e-14
_DIRECT = 3000  # unknowns up to which a factorisation beats iteration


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
    right = Tangent(beta, start[chain.initial].max() + chain.spec.steps * beta, chain.spec.steps, start)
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
                beta *= 1 + 1e-8  # tangents meet below the best β, and the last barrier should be above it
                if not left.beta < beta < right.beta or right.risk - floor < 1e-7 * floor:
                    break
            tangent = _least_solution(chain, beta, right.values, execution)
            if tangent is None:
                break
            left, right = (tangent, right) if tangent.slope < 0 else (left, tangent)
    return [right] if left is None else [left, right]


def _least_solution(chain: Chain, beta: float, values: Floats, execution: Execution) -> Tangent | None:
    """Starts from values below the solution, and only raises them. None if time runs out."""
    steps = np.zeros(chain.size)
    for _ in range(50):
        if execution.seconds_left < 0:
            return None
        worst = chain.worst_case(values)
        gain = worst @ np.append(values, 1.0) - beta - values
        going = np.flatnonzero(~chain.blocked & (gain + values > 0))
        if not going.size:
            break
        solve = _solver(sparse.eye_array(going.size, format="csc") - worst[:, going][going])
        if gain[going].max() < 1e-9 * beta + 1e-15:
            break
        values = values.copy()
        values[going] = np.clip(values[going] + np.nan_to_num(solve(gain[going])), values[going], 1.0)
    if going.size:
        steps[going] = np.nan_to_num(solve(np.ones(going.size)))
    cell = np.flatnonzero(chain.initial)[values[chain.initial].argmax()]
    return Tangent(beta, values[cell] + chain.spec.steps * beta, chain.spec.steps - steps[cell], values)


def _solver(matrix: sparse.csc_array) -> Callable[[Floats], Floats]:
    if matrix.shape[0] <= _DIRECT:
        with suppress(RuntimeError):  # singular to working precision
            return splu(matrix).solve
    return lambda right_side: gmres(matrix, right_side, rtol=1e-8, restart=60, maxiter=3)[0]
