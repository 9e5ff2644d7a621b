"""The best stationary barrier by counterexamples.

A linear program proposes a barrier that holds for the distributions seen so far, which bounds the optimum from
below. The distributions that are worst for it give its true value, and become new rows. The loop stops on the gap
between the two, because it would go on for long over counterexamples too small to matter.
"""

import dataclasses
import itertools
from contextlib import closing

import numpy as np
from scipy import sparse

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats
from nnsbf.models.errors import TimeLimitError
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.engine.options import CegisOptions

from .chain import Chain
from .fixed_point import tangents
from .linear_program import LinearProgram

GAP = 2e-7
_PATIENCE = 10  # rounds without progress on the gap, once the solver's tolerances are what is left of it


def solve(chain: Chain, options: CegisOptions, execution: Execution) -> BarrierResult:
    thin = chain.thinned(GAP / 10)
    with closing(LinearProgram(thin, 0, options.linear_solver)) as program:
        return _search(program, chain, thin, options, execution)


def _search(
    program: LinearProgram, chain: Chain, thin: Chain, options: CegisOptions, execution: Execution
) -> BarrierResult:
    cells = chain.size
    guesses = tangents(thin, execution)
    best = chain.certify("cegis", *(guess.values for guess in guesses))
    values, free = guesses[-1].values, ~chain.blocked
    _add_counterexamples(program, thin, values, -np.inf)
    program.start_from(values, guesses[-1].beta, np.empty(0, dtype=bool), values[free] > 0)
    for guess in guesses[:-1]:
        _add_counterexamples(program, thin, guess.values, -np.inf)
    gaps: list[float] = []
    for _ in range(options.num_iterations) if options.num_iterations else itertools.count():
        try:
            point = program.solve(execution)
        except TimeLimitError:
            return dataclasses.replace(best, notes=("The time limit ended the search for counterexamples.",))
        best = min(best, chain.certify("cegis", point[:cells]), key=lambda result: result.risk_bound)
        gaps.append(best.risk_bound - float(program.cost @ point))
        stalled = len(gaps) > _PATIENCE and gaps[-1] > gaps[-1 - _PATIENCE] - GAP / 100
        if gaps[-1] <= GAP or stalled or not _add_counterexamples(program, thin, point[:cells], point[cells + 1]):
            break
    if gaps[-1] > 5 * GAP:
        return dataclasses.replace(
            best, notes=(f"The best stationary barrier may prove up to {gaps[-1]:.2g} less risk.",)
        )
    return best


def _add_counterexamples(program: LinearProgram, chain: Chain, values: Floats, beta: float) -> bool:
    """Add the worst distribution of each cell where the values need more than ``beta``; say if there was one."""
    values = np.clip(values, 0.0, 1.0)
    worst = chain.worst_case(values)
    failing = np.flatnonzero(~chain.blocked & (worst @ np.append(values, 1.0) - values > beta + 1e-11))
    rows = worst[:, :-1].tocsr()[failing] - sparse.eye_array(chain.size, format="csr")[failing]
    rows.resize(failing.size, program.width)
    program.add_rows(rows - program.column(chain.size + 1, failing.size), -worst[:, [-1]].toarray()[failing, 0])
    return bool(failing.size)
