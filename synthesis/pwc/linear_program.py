"""The linear program that `dual` and `cegis` share, on HiGHS or on any of cvxpy's solvers.

Its variables lie in [0, 1] and begin with the cells' values, η and β. It minimises ``η + N β`` subject to
``b ≤ η`` on the initial cells, ``b = 1`` on the blocked ones, and the rows that an engine adds.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.bounds.runtime.isolation import Isolated
from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.errors import TimeLimitError

from .chain import Chain
from .solvers import Cvxpy, Highs, Rows, Vertex


class LinearProgram:
    """To be closed after use. Under a deadline the solver runs in a process that can be ended.

    Some solvers have no time limit of their own, and the others overlook theirs while they set up or factorise.
    """

    def __init__(self, chain: Chain, extra_variables: int, solver: str) -> None:
        self.width = chain.size + 2 + extra_variables
        self.cost, floor = np.zeros(self.width), np.zeros(self.width)
        self.cost[chain.size : chain.size + 2] = 1, chain.spec.steps
        floor[: chain.size] = chain.blocked
        self._chain, name = chain, solver.upper()
        self._solver = Highs(self.cost, floor) if name == "HIGHS" else Cvxpy(self.cost, floor, name)
        self._isolated: Isolated | None = None
        self._changes: list[Rows | Vertex] = []
        cells = sparse.eye_array(chain.size, self.width, format="csr")[np.flatnonzero(chain.initial)]
        count = cells.shape[0]
        self.add_rows(cells - self.column(chain.size, count), np.zeros(count))

    def column(self, variable: int, rows: int) -> sparse.csr_array:
        """Rows with a 1 for one variable."""
        return sparse.csr_array((np.ones(rows), np.full(rows, variable), np.arange(rows + 1)), (rows, self.width))

    def add_rows(self, matrix: sparse.csr_array, limits: Floats) -> None:
        """``matrix @ variables ≤ limits``."""
        self._changes.append(Rows(matrix, limits))

    def start_from(self, values: Floats, beta: float, basic: Bools, tight: Bools) -> None:
        """Begin at the vertex of the least barrier for ``beta``, whose positive cells have tight conditions.

        ``basic`` marks the engine's own variables that are basic there, and ``tight`` its rows.
        """
        initial = values[self._chain.initial]
        top = (np.arange(initial.size) == initial.argmax()) & (initial.max() > 0)
        columns = np.concatenate([(values > 0) & ~self._chain.blocked, [top.any(), False], basic])
        # The best β is no larger. As a bound, that makes the vertex feasible.
        self._changes.append(Vertex(columns, np.append(top, tight), values.size + 1, beta))

    def solve(self, execution: Execution) -> Floats:
        """An optimal point, as far as the solver can tell."""
        execution.check_time()
        changes, self._changes = self._changes, []
        if execution.deadline is None:
            return self._solver(changes)
        self._isolated = self._isolated or Isolated(self._solver)
        try:
            return self._isolated.call(execution.check_time, changes)
        except TimeLimitError:
            raise TimeLimitError("the linear program passed the time limit: raise it, or use --method auto") from None

    def close(self) -> None:
        if self._isolated is not None:
            self._isolated.close()
