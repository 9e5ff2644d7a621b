"""A stationary barrier by projected gradient descent with momentum, with no solver.

The loss is ``η + N β``, with each maximum softened. A cell's gradient is the weight that flows into it, from the
cells that reach it and from the initial set, less the weight of its own condition. Dividing by their sum gives
every cell a step of the same size, however rarely it is visited. Step and softness are fractions of the current
``loss / N``, so the same learning rate serves a risk of 0.5 and of 1e-6.
"""

import math

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.engine.options import DescentOptions

from .adversary import Columns, fill
from .chain import Chain

# Rows of the state: one number for each cell, and one more for the unsafe set.
VALUES, BEST, VELOCITY, WEIGHT, START = range(5)
_SWEEPS = 20


def solve(chain: Chain, options: DescentOptions, execution: Execution) -> BarrierResult:
    thin, total = chain.thinned(), options.num_iterations
    state = np.zeros((5, chain.size + 1))
    state[VALUES] = state[BEST] = np.append(_start(thin, chain.least_risk, execution), 1.0)
    work = np.arange(chain.size + 1), np.empty(thin.kernel.targets.size), np.empty((chain.size, 3))
    problem = thin.columns, chain.blocked, chain.initial, float(chain.spec.steps)
    record, batch = math.inf, max(1, 50_000_000 // thin.kernel.targets.size)
    for first in range(0, total, batch):
        if execution.seconds_left < 0:
            break
        count = np.arange(first, min(first + batch, total))
        rates = options.initial_lr * options.decay**count
        record = _descend(problem, rates, options.momentum, record, state, work)
        execution.report("Synthesising the barrier", first + count.size, total)
    return chain.certify("gd", state[BEST, :-1])


def _start(chain: Chain, least_risk: float, execution: Execution) -> Floats:
    """A rough barrier: some sweeps of ``b ← max(0, T b − β)``, for the best of a few values of β."""
    values = chain.blocked.astype(np.float64)
    best, beta, record = values, float(chain.expectations(values).max()), math.inf
    while beta * chain.spec.steps > least_risk / 2 and execution.seconds_left > 0:
        beta /= 2
        for _ in range(_SWEEPS):
            values = np.maximum(values, chain.expectations(values) - beta)
        loss = values[chain.initial].max() + chain.spec.steps * (chain.expectations(values) - values).max()
        if loss > record:
            break
        best, record = values, loss
    return best


@compiled
def _descend(
    problem: tuple[Columns, Bools, Bools, float],
    rates: Floats,
    momentum: float,
    record: float,
    state: Floats,
    work: tuple[Ints, Floats, Floats],
) -> float:
    """One iteration for each rate. Returns the least loss so far, whose barrier is in ``state[BEST]``."""
    columns, blocked, initial, horizon = problem
    order, masses, rows = work
    values, velocity, weight, start = state[VALUES], state[VELOCITY], state[WEIGHT], state[START]
    for rate in rates:
        _sort(order, values)
        fill(columns, values, order, masses, rows)
        eta = beta = 0.0
        for i in range(blocked.size):
            beta = max(beta, rows[i, 1] - values[i])
            eta = max(eta, values[i] if initial[i] else 0.0)
        if eta + horizon * beta < record:
            record = eta + horizon * beta
            for i in range(blocked.size):
                state[BEST, i] = values[i]
        step = rate * (eta / horizon + beta) + 1e-300
        weights = starts = 1e-300
        for i in range(blocked.size):
            weight[i] = math.exp(max((rows[i, 1] - values[i] - beta) / step, -300.0))
            start[i] = math.exp(max((values[i] - eta) / (step * horizon), -300.0)) if initial[i] else 0.0
            weights, starts = weights + weight[i], starts + start[i]
        for j in range(blocked.size):
            inflow = start[j] * weights / (starts * horizon)
            for entry in range(columns.starts[j], columns.starts[j + 1]):
                inflow += weight[columns.sources[entry]] * masses[entry]
            velocity[j] = momentum * velocity[j] + step * (weight[j] - inflow) / (weight[j] + inflow)
            moved = values[j] + velocity[j]
            values[j] = 1.0 if blocked[j] else min(max(moved, 0.0), 1.0)
            velocity[j] = velocity[j] if values[j] == moved else 0.0
    return record


@compiled
def _sort(order: Ints, values: Floats) -> None:
    """Shell sort by falling value, which is quick on the order of the iteration before."""
    gap = order.size // 8 + 1
    while gap > 0:
        for i in range(gap, order.size):
            moving, place = order[i], i
            while place >= gap and values[order[place - gap]] < values[moving]:
                order[place] = order[place - gap]
                place -= gap
            order[place] = moving
        gap = 0 if gap == 1 else gap // 5 + 1
