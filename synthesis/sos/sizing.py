"""The degrees that the options ask for, and the memory that they need, known before anything is built."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.errors import ResourceError

from .basis import count
from .dynamics import degree_of
from .regions import Regions
from .search import EAGER, MOST_ADDED

MAX_DEGREE = 60


@dataclass(frozen=True)
class Degrees:
    """Of the barrier, and of the multipliers on a box where the dynamics are affine."""

    barrier: int
    multipliers: int

    @classmethod
    def of(cls, barrier: int, lagrange: int | None) -> Degrees:
        """A multiplier times a box's quadratic must reach the barrier's degree, or B's higher terms have to vanish.

        It passes the barrier's degree only on request: ``lagrange_degree`` above ``barrier_degree``.
        """
        lagrange = barrier if lagrange is None else lagrange
        return cls(min(barrier, lagrange + 2), lagrange if lagrange > barrier else min(lagrange, barrier - 2))


def require_room(system: System, regions: Regions, degrees: Degrees, solver: str, execution: Execution) -> None:
    """Refuses degrees that do not fit, and names the largest that does."""
    highest = max(degrees.barrier, degrees.multipliers)
    if highest <= MAX_DEGREE and memory(system, regions, degrees, solver) <= execution.memory:
        return
    lower = range(min(degrees.barrier, MAX_DEGREE), 0, -2)
    fits = next((d for d in lower if memory(system, regions, Degrees.of(d, None), solver) <= execution.memory), None)
    fix = f"use barrier_degree {fits}" if fits else "no degree fits, so use another method"
    if fits and degrees.multipliers > degrees.barrier:
        fix += " and leave lagrange_degree out"
    if solver != "builtin":
        fix += ", or leave sdp_solver out"
    if highest > MAX_DEGREE:
        raise ResourceError(f"degree {highest} is past the limit of {MAX_DEGREE} for sos: {fix}")
    work = f"sos at degree {highest} in {system.dim} dimensions"
    execution.require_memory(memory(system, regions, degrees, solver), work, fix)


def memory(system: System, regions: Regions, degrees: Degrees, solver: str) -> float:
    """Bytes at the peak, taking no credit for symmetry."""
    dim, order, size = system.dim, degrees.multipliers // 2 + 1, count(system.dim, degrees.barrier)
    families = [(2 * dim, dim, degrees.barrier // 2, 1), (1, dim, order, dim)]
    families += [(len(boxes), dim, order, dim) for boxes in (regions.initial, regions.obstacles, regions.unbounded)]
    if isinstance(system.dynamics, Inclusion):
        families.append((len(regions.steps), 2 * dim, order, 2 * dim))
    else:
        growths = [degree_of(mode.graph) or 1 for mode in system.dynamics.modes]
        for growth, pieces in Counter(growths[mode] for mode, _ in regions.steps).items():
            families.append((pieces, dim, order + degrees.barrier * (growth - 1) // 2, dim))
    kept, passing = 3 * size**2, 0
    for index, (conditions, variables, half, weights) in enumerate(families):
        terms, grams = count(variables, 2 * half), [count(variables, half), *[count(variables, half - 1)] * weights]
        entries = [side * (side + 1) // 2 for side in grams]
        if solver == "builtin":
            each = terms * (sum(entries) + 2 * sum(grams) + terms + 6 * size) + 40 * sum(entries)
        elif solver == "clarabel":  # it factors a dense block for each Gram matrix
            each = 8 * sum(entry**2 for entry in entries) + 12 * terms * (size + sum(entries))
        else:
            each = 12 * terms * size + 200 * sum(entries) + (solver != "scs") * 4 * terms * sum(entries)
        solved = min(conditions, MOST_ADDED) if index and conditions > EAGER else conditions
        kept += solved * each + conditions * (4 * sum(entries) + 2 * weights * count(variables, 2))
        passing = max(passing, bool(conditions) * (16 * terms**2 + terms * sum(entries)))
    return 8.0 * min(kept + passing, 10**200) + 2e8
