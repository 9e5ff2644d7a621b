"""The linear program that `dual` and `cegis` share, on HiGHS or on any of cvxpy's solvers.

Its variables lie in [0, 1] and begin with the cells' values, η and β. It minimises ``η + N β`` subject to
``b ≤ η`` on the initial cells, ``b = 1`` on the blocked ones, and the rows that an engine adds.
"""

from __future__ import annotations

import highspy
import numpy as np
from scipy import sparse

from nnsbf.bounds.execution import Execution
from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.errors import InputError, SolverError, TimeLimitError

from .chain import Chain

_DUAL, _PRIMAL = 1, 4  # HiGHS's simplex strategies


class LinearProgram:
    def __init__(self, chain: Chain, extra_variables: int, solver: str) -> None:
        self.width = chain.size + 2 + extra_variables
        self.cost, self._floor = np.zeros(self.width), np.zeros(self.width)
        self.cost[chain.size : chain.size + 2] = 1, chain.spec.horizon
        self._floor[: chain.size] = chain.blocked
        self._chain, self._solver = chain, solver.upper()
        self._rows: list[tuple[sparse.csr_array, Floats]] = []
        self._highs = self._start_highs() if self._solver == "HIGHS" else None
        cells = sparse.eye_array(chain.size, self.width, format="csr")[np.flatnonzero(chain.initial)]
        count = cells.shape[0]
        self.add_rows(cells - self.column(chain.size, count), np.zeros(count))

    def column(self, variable: int, rows: int) -> sparse.csr_array:
        """Rows with a 1 for one variable."""
        return sparse.csr_array((np.ones(rows), np.full(rows, variable), np.arange(rows + 1)), (rows, self.width))

    def add_rows(self, matrix: sparse.csr_array, limits: Floats) -> None:
        """``matrix @ variables ≤ limits``."""
        if self._highs is None:
            self._rows.append((matrix, limits))
            return
        free = np.full(limits.size, -highspy.kHighsInf)
        self._highs.addRows(limits.size, free, limits, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)

    def start_from(self, values: Floats, beta: float, basic: Bools, tight: Bools) -> None:
        """Begin at the vertex of the least barrier for ``beta``, whose positive cells have tight conditions.

        ``basic`` marks the engine's own variables that are basic there, and ``tight`` its rows.
        """
        if self._highs is None:
            return
        initial, status = values[self._chain.initial], highspy.HighsBasisStatus
        top = (np.arange(initial.size) == initial.argmax()) & (initial.max() > 0)
        columns = np.concatenate([(values > 0) & ~self._chain.blocked, [top.any(), False], basic])
        basis = highspy.HighsBasis()
        statuses = [status.kBasic if flag else status.kLower for flag in columns.tolist()]
        statuses[values.size + 1] = status.kUpper
        basis.col_status = statuses
        basis.row_status = [status.kUpper if flag else status.kBasic for flag in np.append(top, tight).tolist()]
        # The best β is no larger. As a bound, that makes the vertex feasible, so the primal simplex method suits.
        self._highs.changeColBounds(values.size + 1, 0.0, beta)
        self._highs.setBasis(basis)
        self._highs.setOptionValue("simplex_strategy", _PRIMAL)

    def solve(self, execution: Execution) -> Floats:
        """An optimal point, as far as the solver can tell. HiGHS goes on from its last basis."""
        execution.check_time()
        if self._highs is None:
            return self._solve_with_cvxpy()
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + max(execution.seconds_left, 1e-3))
        highs.run()
        highs.setOptionValue("simplex_strategy", _DUAL)  # for the rows that may follow
        if highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
            raise TimeLimitError("the linear program passed the time limit: raise it, or use --method auto")
        if not highs.getSolution().value_valid:
            status = highs.modelStatusToString(highs.getModelStatus())
            raise SolverError(f"HiGHS ended with status '{status}' and no point: try --method gd or auto")
        return np.array(highs.getSolution().col_value)

    def _start_highs(self) -> highspy.Highs:
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # Devex: exact weights take minutes to set up
        highs.setOptionValue("simplex_scale_strategy", 0)  # scaling for the tiny entries spoils the warm start
        highs.setOptionValue("primal_simplex_bound_perturbation_multiplier", 0.0)
        highs.addVars(self.width, self._floor, np.ones(self.width))
        highs.changeColsCost(self.width, np.arange(self.width, dtype=np.int32), self.cost)
        return highs

    def _solve_with_cvxpy(self) -> Floats:
        import cvxpy

        if self._solver not in cvxpy.installed_solvers():
            raise InputError(
                f"synthesis.linear_solver {self._solver} is not installed: install it, or use one of "
                f"{', '.join(cvxpy.installed_solvers())}"
            )
        point = cvxpy.Variable(self.width)
        rows = [matrix @ point <= limits for matrix, limits in self._rows]
        try:
            cvxpy.Problem(cvxpy.Minimize(self.cost @ point), [point >= self._floor, point <= 1, *rows]).solve(
                self._solver
            )
        except cvxpy.SolverError as error:
            raise SolverError(f"{self._solver} failed ({error}): try linear_solver: highs") from error
        if point.value is None:
            raise SolverError(f"{self._solver} returned no point: try linear_solver: highs")
        return np.asarray(point.value, dtype=np.float64)
