"""The SDP solvers by name. All but our own get the `Program` through cvxpy, as sparse arrays."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from nnsbf.bounds.execution import Execution
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.errors import InputError, SolverError

from . import basis, interior
from .program import Group, Program, Solution, Solver

# The package that each solver needs, and its options for a time limit and for accuracy.
_LIBRARIES: dict[str, tuple[str, str, dict[str, float]]] = {
    "clarabel": ("clarabel", "time_limit", {}),
    "scs": ("scs", "time_limit_secs", {"eps_abs": 1e-7, "eps_rel": 1e-7}),
    "qics": ("qics", "max_time", {}),
    "mosek": ("Mosek", "MSK_DPAR_OPTIMIZER_MAX_TIME", {}),
}


def named(name: str) -> Solver:
    if name == "builtin":
        return interior.solve
    if name not in _LIBRARIES:
        raise InputError(f"synthesis.sdp_solver is {name!r}: give one of builtin, {', '.join(_LIBRARIES)}")
    import cvxpy

    if name.upper() not in cvxpy.installed_solvers():
        raise InputError(
            f"synthesis.sdp_solver is {name!r}, which cvxpy does not find: "
            f"run `pip install --upgrade cvxpy {_LIBRARIES[name][0]}`, or leave sdp_solver out"
        )
    return partial(_solve, name)


def _solve(name: str, program: Program, execution: Execution) -> Solution:
    import cvxpy

    z = cvxpy.Variable(len(program.cost))
    constraints, grams = [program.rows[:, :-1] @ z + program.rows[:, -1] >= 0], []
    for group in program.groups:
        blocks: list[list[Any]] = [[] for _ in group.shape.blocks]
        for condition, (linear, constant) in enumerate(zip(group.linear, group.constant, strict=True)):
            terms = []
            for block, (weighted, members) in zip(blocks, group.shape.blocks, strict=True):
                maps = _gram_maps(group, condition, weighted, members)
                block.append([cvxpy.Variable((members.size, members.size), PSD=True) for _ in maps])
                terms += [table @ cvxpy.vec(gram, order="C") for table, gram in zip(maps, block[-1], strict=True)]
            constraints.append(sum(terms) == sparse.csr_array(linear) @ z + constant)
        grams.append(blocks)
    problem = cvxpy.Problem(cvxpy.Minimize(program.cost @ z), constraints)
    _run(problem, name, execution)
    if z.value is None:  # B = 1 is feasible and the cost is not negative, so this is the solver's failure
        raise SolverError(f"{name} gave no answer ({problem.status}): leave sdp_solver out, or lower barrier_degree")
    squares = [
        group.shape.squares([_root(np.array([[gram.value for gram in row] for row in block])) for block in blocks])
        for group, blocks in zip(program.groups, grams, strict=True)
    ]
    return Solution(z.value, squares, "" if problem.status == cvxpy.OPTIMAL else f"with status {problem.status}")


def _run(problem: Any, name: str, execution: Execution) -> None:
    _, time_option, accuracy = _LIBRARIES[name]
    limit = {time_option: max(execution.seconds_left, 0.01)} if execution.deadline is not None else {}
    options = {"mosek_params": limit} if name == "mosek" else accuracy | limit
    try:
        with warnings.catch_warnings(action="ignore"):  # about accuracy, which verification measures
            problem.solve(solver=name.upper(), **options)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Clarabel's Rust is no Exception
        execution.check_time()
        raise SolverError(
            f"{name} crashed ({type(error).__name__}: {error}): leave sdp_solver out, or lower barrier_degree"
        ) from error


def _gram_maps(group: Group, condition: int, weighted: bool, members: Ints) -> list[Any]:
    """For each Gram matrix of a block, the sparse map from its entries to the matched coefficients."""
    variables, order = group.shape.variables, group.shape.order - weighted
    entries = (members[:, None] * basis.count(variables, order) + members).ravel()
    square = basis.product(variables, order, order)[:, entries]
    if not weighted:
        return [square[group.shape.terms]]
    times = basis.product(variables, 2, 2 * order)[group.shape.terms]
    return [times @ sparse.kron(sparse.csr_array(weight[:, None]), square) for weight in group.weights[condition]]


def _root(grams: Floats) -> Floats:
    """R with ``R Rᵀ`` the nearest semidefinite matrix. What is not finite counts as zero, and shows in the residual."""
    eigenvalues, vectors = np.linalg.eigh(np.where(np.isfinite(grams), grams, 0.0))
    return np.asarray(vectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :])
