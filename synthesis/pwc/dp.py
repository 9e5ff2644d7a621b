"""One barrier for each step: ``B_k ≥ sup E[B_{k+1}]`` wherever a run goes on, so ``B_0`` bounds the risk.

After the last step, B is 0 on the cells in which a run may end, and 1 on the others. For ever, a run has succeeded
once it is in the target, or without one, in safe cells that it cannot leave. Any number of steps then gives a bound.
"""

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Bools, Floats
from nnsbf.synthesis.barriers.constant import StepBarrier, trivial_result
from nnsbf.synthesis.barriers.result import BarrierResult

from .cells import invariant_cells, within
from .chain import Chain

_SETTLED = 1e-6  # of the risk: once no cell gains more in a step, further steps are not worth their room
_NEGLIGIBLE = 1e-14  # what pruning costs in one step; with bounded noise, the risk may fall for ever
_MOST_STEPS, _MOST_VALUES = 10_000, 20_000_000  # for ever; the second keeps the barrier to 160 MB


def solve(chain: Chain, execution: Execution) -> BarrierResult:
    spec, accepted = chain.spec, ~chain.blocked
    if spec.goal.sets:
        accepted &= within(spec.goal.sets, chain.kernel.partition.regions)
    elif spec.forever:
        accepted = invariant_cells(chain.kernel, accepted)
    if not accepted.any() and (spec.goal.sets or spec.forever):
        return trivial_result("dp", spec, _why_hopeless(spec.goal.key))
    done = accepted & (spec.goal.ends_early or spec.forever)
    last = np.where(accepted, 0.0, 1.0)
    values = (_until_settled if spec.forever else _for_horizon)(chain, done, last, execution)
    start = last[chain.initial].max() if spec.goal.sets or spec.has_constraints else 0.0
    risks = np.append(start, values[::-1, chain.initial].max(axis=1))
    if spec.forever:
        risks = np.append(risks if spec.target else risks[-1], risks[-1])
    barrier = StepBarrier(spec, chain.kernel.partition, values)
    return BarrierResult("dp", barrier, risks, cell_risk=values[0], forever=spec.forever)


def _earlier(chain: Chain, done: Bools, later: Floats) -> Floats:
    return np.where(chain.blocked, 1.0, np.where(done, 0.0, chain.expectations(later)))


def _for_horizon(chain: Chain, done: Bools, later: Floats, execution: Execution) -> Floats:
    horizon = chain.spec.steps
    execution.require_memory(8 * horizon * chain.size, "a barrier for each step", "use fewer cells or steps")
    values = np.empty((horizon, chain.size))
    for step in reversed(range(horizon)):
        execution.check_time()
        later = values[step] = _earlier(chain, done, later)
        execution.report("Synthesising the barrier", horizon - step, horizon)
    return values


def _until_settled(chain: Chain, done: Bools, later: Floats, execution: Execution) -> Floats:
    """At the time limit, the steps so far are the answer."""
    most, steps = int(np.clip(_MOST_VALUES // chain.size, 1, _MOST_STEPS)), list[Floats]()
    execution.require_memory(16 * most * chain.size, "a barrier for each step", "use fewer cells")
    while len(steps) < most:
        steps.append(now := _earlier(chain, done, later))
        execution.report("Synthesising the barrier", len(steps), most)
        risk = now[chain.initial].max()
        if risk <= _NEGLIGIBLE or (later - now).max() <= _SETTLED * risk or execution.seconds_left < 0:
            break
        later = now
    return np.array(steps[::-1])


def _why_hopeless(key: str) -> str:
    if key:
        return f"No safe cell lies wholly in the {key} set: use more cells, or --method auto."
    return "A run can leave every set of safe cells, so nothing is proved for ever: give a horizon, or use more cells."
