"""The solvers of a linear program that grows: minimise ``cost @ x`` for ``floor ≤ x ≤ 1`` and the rows so far.

Each is called with what is new since its last call, and can be pickled until its first.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.errors import InputError, SolverError

_DUAL, _PRIMAL = 1, 4  # HiGHS's simplex strategies


@dataclass(frozen=True, eq=False)
class Rows:
    """``matrix @ x ≤ limits``."""

    matrix: sparse.csr_array
    limits: Floats


@dataclass(frozen=True, eq=False)
class Vertex:
    """A feasible vertex of the rows so far, once the variable ``capped`` is at most ``cap``, which it is there."""

    basic: Bools
    tight: Bools
    capped: int
    cap: float


@dataclass(eq=False)
class Highs:
    """Goes on from its last basis."""

    cost: Floats
    floor: Floats
    _highs: Any = None

    def __call__(self, changes: list[Rows | Vertex]) -> Floats:
        highs = self._highs = self._highs or self._start()
        for change in changes:
            if isinstance(change, Vertex):
                self._move_to(change)
                continue
            matrix, limits = change.matrix, change.limits
            free = np.full(limits.size, -highspy.kHighsInf)
            highs.addRows(limits.size, free, limits, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
        highs.run()
        highs.setOptionValue("simplex_strategy", _DUAL)  # for the rows that may follow
        if not highs.getSolution().value_valid:
            status = highs.modelStatusToString(highs.getModelStatus())
            raise SolverError(f"HiGHS ended with status '{status}' and no point: try --method gd or auto")
        return np.array(highs.getSolution().col_value)

    def _start(self) -> highspy.Highs:
        highs, width = highspy.Highs(), self.cost.size
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # Devex: exact weights take minutes to set up
        highs.setOptionValue("simplex_scale_strategy", 0)  # scaling for the tiny entries spoils the warm start
        highs.setOptionValue("primal_simplex_bound_perturbation_multiplier", 0.0)
        highs.addVars(width, self.floor, np.ones(width))
        highs.changeColsCost(width, np.arange(width, dtype=np.int32), self.cost)
        return highs

    def _move_to(self, vertex: Vertex) -> None:
        basis, status = highspy.HighsBasis(), highspy.HighsBasisStatus
        statuses = [status.kBasic if flag else status.kLower for flag in vertex.basic.tolist()]
        statuses[vertex.capped] = status.kUpper
        basis.col_status = statuses
        basis.row_status = [status.kUpper if flag else status.kBasic for flag in vertex.tight.tolist()]
        self._highs.changeColBounds(vertex.capped, 0.0, vertex.cap)
        self._highs.setBasis(basis)
        self._highs.setOptionValue("simplex_strategy", _PRIMAL)  # which suits a feasible start


@dataclass(eq=False)
class Cvxpy:
    """Any of cvxpy's solvers. It starts afresh each time, and has no use for a vertex."""

    cost: Floats
    floor: Floats
    name: str
    _rows: list[Rows] = field(default_factory=list)

    def __post_init__(self) -> None:
        import cvxpy

        if self.name not in cvxpy.installed_solvers():
            raise InputError(
                f"synthesis.linear_solver {self.name} is not installed: install it, or use one of "
                f"{', '.join(cvxpy.installed_solvers())}"
            )

    def __call__(self, changes: list[Rows | Vertex]) -> Floats:
        import cvxpy

        self._rows += [change for change in changes if isinstance(change, Rows)]
        point = cvxpy.Variable(self.cost.size)
        conditions = [point >= self.floor, point <= 1, *(rows.matrix @ point <= rows.limits for rows in self._rows)]
        try:
            cvxpy.Problem(cvxpy.Minimize(self.cost @ point), conditions).solve(self.name)
        except cvxpy.SolverError as error:
            raise SolverError(f"{self.name} failed ({error}): try linear_solver: highs") from error
        if point.value is None:
            raise SolverError(f"{self.name} returned no point: try linear_solver: highs")
        return np.asarray(point.value, dtype=np.float64)
