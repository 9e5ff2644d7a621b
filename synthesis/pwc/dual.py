"""The best stationary barrier as one linear program, with each row's inner maximum replaced by its dual.

With a level λᵢ for each cell and an excess μᵢⱼ ≥ max(0, bⱼ − λᵢ) for each entry, cell i's condition is

    Σⱼ lowerᵢⱼ bⱼ + (1 − Σⱼ lowerᵢⱼ) λᵢ + Σⱼ (upperᵢⱼ − lowerᵢⱼ) μᵢⱼ ≤ bᵢ + β.
"""

from contextlib import closing

import numpy as np
from scipy import sparse

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.synthesis.barriers.result import BarrierResult

from .chain import Chain
from .fixed_point import tangents
from .linear_program import LinearProgram

_BYTES_PER_ENTRY = 1500  # measured for HiGHS


def solve(chain: Chain, solver: str, execution: Execution) -> BarrierResult:
    thin = chain.thinned(1e-7)
    kernel, cells = thin.kernel, chain.size
    execution.require_memory(_BYTES_PER_ENTRY * kernel.targets.size, "the dual program", "use --method cegis or auto")
    execution.check_time()
    sources, targets, entries = kernel.sources, kernel.targets, kernel.targets.size
    program = LinearProgram(thin, cells + entries, solver)
    level, excess = cells + 2 + np.arange(cells), 2 * cells + 2 + np.arange(entries)
    safe, each = targets < cells, np.arange(cells)

    def rows(count: int, *parts: tuple[np.ndarray | float, np.ndarray, np.ndarray]) -> sparse.csr_array:
        data, row, column = (
            np.concatenate(p) for p in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        return sparse.csr_array((data, (row, column)), (count, program.width))

    conditions = rows(
        cells,
        (kernel.lower[safe], sources[safe], targets[safe]),
        (thin.columns.spare, each, level),
        (kernel.upper - kernel.lower, sources, excess),
        (-1.0, each, each),
    )
    program.add_rows(conditions - program.column(cells + 1, cells), -kernel.lower[~safe])
    entry = np.arange(entries)
    excesses = rows(entries, (1.0, entry[safe], targets[safe]), (-1.0, entry, level[sources]), (-1.0, entry, excess))
    program.add_rows(excesses, np.where(safe, 0.0, -1.0))

    execution.check_time()
    guess = tangents(thin, execution)[-1]
    execution.check_time()
    above = np.append(guess.values, 1.0)[targets] - thin.levels(guess.values)[sources]
    tight = above > 0
    tight[np.minimum.reduceat(np.where(above == 0, entry, entries - 1), kernel.starts[:-1])] = True
    basic, going = np.append(np.ones(cells, dtype=bool), above > 0), (guess.values > 0) & ~chain.blocked
    program.start_from(guess.values, guess.beta, basic, np.append(going, tight))
    with closing(program):
        point = program.solve(execution)
    return chain.certify("dual", point[:cells], guess.values)
