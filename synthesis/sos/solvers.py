"""The SDP solvers by name. The libraries get the `Program` as sparse arrays: QICS directly, the rest through cvxpy."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.errors import InputError, SolverError

from . import basis, interior
from .program import Group, Program, Solution, Solver, Squares

LIBRARIES = ("clarabel", "scs", "qics", "mosek")

_Answer = tuple[Floats | None, list[Floats], str]
"""z, the Gram matrices, and the status."""


def named(name: str) -> Solver:
    if name == "builtin":
        return interior.solve
    if name not in LIBRARIES:
        raise InputError(f"synthesis.sdp_solver is {name!r}: give one of builtin, {', '.join(LIBRARIES)}")
    if find_spec(name) is None:
        raise InputError(
            f"synthesis.sdp_solver is {name!r}, which is not installed: run `pip install {name}`, or leave it out"
        )
    return partial(_solve, name)


class _SparseForm:
    """``grams · (the flattened Gram matrices, of these sides) = linear · z + constant``."""

    def __init__(self, program: Program) -> None:
        self.sides: list[int] = []
        conditions = []
        for group in program.groups:
            for weights in group.weights:
                maps = [table for block in group.shape.blocks for table in _gram_maps(group, weights, *block)]
                self.sides += [math.isqrt(table.shape[1]) for table in maps]
                conditions.append(sparse.hstack(maps))
        self.grams = sparse.block_diag(conditions, format="csr")
        self.linear = sparse.vstack([sparse.csr_array(part) for group in program.groups for part in group.linear])
        self.constant = np.concatenate([group.constant.ravel() for group in program.groups])


def _solve(name: str, program: Program, execution: Execution) -> Solution:
    form, seconds = _SparseForm(program), min(max(execution.seconds_left, 0.01), 1e9)
    fix = "leave sdp_solver out, or lower barrier_degree"
    try:
        with warnings.catch_warnings(action="ignore"):  # about accuracy, which verification measures
            z, grams, status = (_qics if name == "qics" else partial(_cvxpy, name))(program, form, seconds)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Clarabel's Rust is no Exception
        execution.check_time()
        raise SolverError(f"{name} crashed ({type(error).__name__}: {error}): {fix}") from error
    if z is None:  # B = 1 is feasible and the cost is not negative, so this is the solver's failure
        raise SolverError(f"{name} gave no answer (status {status}): {fix}")
    remaining = iter(grams)
    squares = [_squares(group, remaining) for group in program.groups]
    return Solution(z, squares, "" if status == "optimal" else f"with status {status}")


def _cvxpy(name: str, program: Program, form: _SparseForm, seconds: float) -> _Answer:
    import cvxpy

    z, grams = cvxpy.Variable(len(program.cost)), [cvxpy.Variable((side, side), PSD=True) for side in form.sides]
    entries = cvxpy.hstack([cvxpy.vec(gram, order="C") for gram in grams])
    problem = cvxpy.Problem(
        cvxpy.Minimize(program.cost @ z),
        [form.grams @ entries == form.linear @ z + form.constant, program.rows[:, :-1] @ z + program.rows[:, -1] >= 0],
    )
    options: dict[str, dict[str, Any]] = {
        "clarabel": {"time_limit": seconds},
        "scs": {"time_limit_secs": seconds, "eps_abs": 1e-7, "eps_rel": 1e-7},
        "mosek": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}},
    }
    problem.solve(solver=name.upper(), **options[name])
    return z.value, [gram.value for gram in grams], problem.status


def _qics(program: Program, form: _SparseForm, seconds: float) -> _Answer:
    """It gets the dual program, which has few variables, and whose multipliers are z and the Gram matrices."""
    import qics

    rows = program.rows
    model = qics.Model(
        c=np.r_[form.constant, rows[:, -1]][:, None],
        A=sparse.vstack([form.linear, sparse.csr_array(rows[:, :-1])]).T.toarray(),
        b=program.cost[:, None].copy(),
        G=sparse.csr_matrix(-sparse.block_diag([form.grams.T, sparse.eye_array(len(rows))])),
        h=np.zeros((form.grams.shape[1] + len(rows), 1)),
        cones=[*map(qics.cones.PosSemidefinite, form.sides), qics.cones.NonNegOrthant(len(rows))],
    )
    found = qics.Solver(model, verbose=0, max_time=seconds).solve()
    grams = [np.reshape(found["z_opt"][index], (side, side)) for index, side in enumerate(form.sides)]
    return found["y_opt"].ravel(), grams, found["sol_status"]


def _gram_maps(group: Group, weights: Floats, weighted: bool, members: Ints) -> list[Any]:
    """For each Gram matrix of one condition's block, the sparse map from its entries to the matched coefficients."""
    variables, order = group.shape.variables, group.shape.order - weighted
    entries = (members[:, None] * basis.count(variables, order) + members).ravel()
    square = basis.product(variables, order, order)[:, entries]
    if not weighted:
        return [square[group.shape.terms]]
    times = basis.product(variables, 2, 2 * order)[group.shape.terms]
    return [times @ sparse.kron(sparse.csr_array(weight[:, None]), square) for weight in weights]


def _squares(group: Group, grams: Iterator[Floats]) -> list[Squares]:
    """Takes the group's Gram matrices, and makes each semidefinite. What that changes shows in the residual."""
    found = []
    for weights in group.weights:
        roots = []
        for weighted, _ in group.shape.blocks:
            block = np.array([[next(grams) for _ in range(len(weights) if weighted else 1)]])
            eigenvalues, vectors = np.linalg.eigh(np.where(np.isfinite(block), block, 0.0))
            roots.append(vectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :])
        found += group.shape.squares(roots)
    return found
