"""One barrier for each step: ``B_N = 0`` on safe cells and ``B_k ≥ sup E[B_{k+1}]``, so ``B_0`` bounds the risk."""

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.synthesis.barriers.constant import StepBarrier
from nnsbf.synthesis.barriers.result import BarrierResult

from .chain import Chain


def solve(chain: Chain, execution: Execution) -> BarrierResult:
    horizon = chain.spec.steps
    execution.require_memory(8 * horizon * chain.size, "a barrier for each step", "use fewer cells or steps")
    values, later = np.empty((horizon, chain.size)), chain.blocked.astype(np.float64)
    for step in reversed(range(horizon)):
        execution.check_time()
        later = values[step] = np.where(chain.blocked, 1.0, chain.expectations(later))
        execution.report("Synthesising the barrier", horizon - step, horizon)
    risks = np.append(0.0, values[::-1, chain.initial].max(axis=1))
    return BarrierResult("dp", StepBarrier(chain.spec, chain.kernel.partition, values), risks, cell_risk=values[0])
