"""Sum-of-squares synthesis: from the options and the system to a verified result."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution, single_threaded_blas
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, TimeLimitError
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.constant import trivial_result
from nnsbf.synthesis.barriers.result import BarrierResult, stationary_risk
from nnsbf.synthesis.engine.options import SosOptions

from . import solvers
from .barrier import PolynomialBarrier
from .conditions import Conditions
from .dynamics import MAX_DEGREE, degree_of
from .program import Solver
from .regions import Regions
from .search import Round, Search
from .sizing import Degrees, require_room
from .verify import Proof

_LOG = logging.getLogger("nnsbf")


def solve(options: SosOptions, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
    system, name = _require_system(system), (options.sdp_solver or "builtin").lower()
    solver, regions = solvers.named(name), Regions.of(system.dynamics, spec)
    degrees = Degrees.of(int(options.barrier_degree), options.lagrange_degree)
    require_room(system, regions, degrees, name, execution)
    notes = _setting_notes(options, degrees, regions)
    with single_threaded_blas(), np.errstate(all="ignore"):  # whatever overflows fails verification
        rounds = _until_deadline(_rounds(system, regions, degrees, spec.steps, solver, execution))
    best, late = min(rounds, key=lambda one: one.risk, default=None), execution.seconds_left < 0
    if best is None or best.proof is None or best.risk == 1:
        if best is None or late:
            raise TimeLimitError("the time limit passed before sos had a bound: raise it, or lower barrier_degree")
        return trivial_result(options.name, spec, " ".join([*notes, _why_trivial(best)]))
    if late:
        notes.append("The time limit ended the search: a longer one may give a better bound.")
    elif best.degree < degrees.barrier:
        notes.append(f"The solver lost accuracy at degree {degrees.barrier}; degree {best.degree} proves more.")
    elif best.remark:
        notes.append(f"The SDP solver stopped {best.remark}. The bound is verified, but may not be this degree's best.")
    if best.dear:
        notes.append(f"Verification raised the solver's risk of {best.claim:.3g}, to cover its errors.")
    proof = best.proof
    risks = stationary_risk(proof.eta, proof.beta, np.arange(spec.steps + 1))
    return BarrierResult(options.name, _barrier(proof), risks, proof.eta, proof.beta, notes=tuple(notes))


def _require_system(system: System | Kernel) -> System:
    if not isinstance(system, System):
        raise InputError("sos needs the dynamics or their affine bounds, not a kernel: give those, or use dp")
    if isinstance(system.dynamics, Dynamics) and any(degree_of(mode.graph) is None for mode in system.dynamics.modes):
        raise InputError(
            f"the dynamics are not a polynomial of degree at most {MAX_DEGREE}: give sos their affine bounds on a grid"
        )
    return system


def _rounds(
    system: System, regions: Regions, degrees: Degrees, horizon: int, solver: Solver, execution: Execution
) -> Iterator[Round]:
    """At the degree asked for, and then at lower ones for as long as rounding spoils the answer."""
    while True:
        conditions = Conditions.of(system, regions, degrees.barrier, int(degrees.multipliers), horizon)
        for latest in Search(conditions, solver, execution).rounds():
            _LOG.debug(
                "sos at degree %d: the solver claims %g, and %g verifies", latest.degree, latest.claim, latest.risk
            )
            yield latest
        if degrees.barrier == 2 or not (latest.remark or latest.dear):
            return
        degrees = Degrees.of(max(2, degrees.barrier * 3 // 8 * 2), None)


def _until_deadline(rounds: Iterator[Round]) -> list[Round]:
    finished = []
    with suppress(TimeLimitError):
        for one in rounds:
            finished.append(one)
    return finished


def _setting_notes(options: SosOptions, degrees: Degrees, regions: Regions) -> list[str]:
    notes = []
    if degrees.barrier < options.barrier_degree:
        notes.append(
            f"With lagrange_degree {options.lagrange_degree} the barrier's terms above degree {degrees.barrier} must "
            f"vanish: leave lagrange_degree out to use degree {options.barrier_degree}."
        )
    if regions.unbounded:
        notes.append(f"The dynamics have no finite bounds on {len(regions.unbounded):,} cells, which count as unsafe.")
    return notes


def _why_trivial(best: Round) -> str:
    if best.dear and not best.remark:
        return (
            f"The solver claimed a risk of {best.claim:.3g}, but no bound below 1 verified: "
            "try another sdp_solver or another method."
        )
    if best.remark or not np.isfinite(best.claim):
        return (
            "The SDP solver did not converge, and found no barrier that proves a risk below 1. "
            "The system may be unsafe; if it is not, try another method."
        )
    return (
        f"No barrier of degree {best.degree} was found that proves a risk below 1. The system may be unsafe; "
        "if it is not, try a higher barrier_degree or another method."
    )


def _barrier(proof: Proof) -> PolynomialBarrier:
    candidate, table, factors = proof.candidate, [], [np.empty(0)]
    for name in (name for family in candidate.conditions.families for name in family.names):
        squares = proof.evidence.get(name)
        table.append((*name, 0 if squares is None else squares.order))
        if squares is not None:
            factors += [lower[np.tril_indices(len(lower))] for lower in (squares.main, *squares.multipliers)]
    evidence = {
        "margin": candidate.margin,
        "conditions": np.array(table, dtype=np.int64),
        "factors": np.concatenate(factors),
        "levels": np.array([proof.eta, proof.beta]),
    }
    conditions = candidate.conditions
    return PolynomialBarrier(conditions.domain, conditions.degree, candidate.coefficients, evidence)
