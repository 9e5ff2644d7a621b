"""Solve, verify, and add the conditions that fail, until the verified bound is close to the program's optimum.

A large family starts outside the program. It enters first as linear conditions at the samples that fail, which are
cheap, and then as sums of squares on the cells whose proof fails.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats

from . import lazy
from .conditions import Conditions, Family, Kind
from .program import Solver, Squares, assemble
from .sampling import Sampler
from .verify import Candidate, Proof, prove

EAGER = 16
"""A family of at most this many conditions is in the program from the start."""
MOST_ADDED = 48
"""The most conditions of a larger family that ever enter the program as sums of squares."""

_ROUNDS = 40
_ROWS_ADDED = 400  # for each family and round
_CLOSE = 0.01, 1e-9  # relative and absolute distance from the optimum that ends the search


@dataclass(frozen=True, eq=False)
class Round:
    """``claim`` is the solver's risk, ``remark`` says how it stopped short, and ``proof`` is what verified."""

    degree: int
    claim: float
    remark: str
    proof: Proof | None

    @property
    def risk(self) -> float:
        return 1.0 if self.proof is None else min(self.proof.risk, 1.0)

    @property
    def dear(self) -> bool:
        """Whether verification added much to the claim."""
        return self.risk > 1.05 * self.claim + 1e-8


class Search:
    def __init__(self, conditions: Conditions, solver: Solver, execution: Execution) -> None:
        self._conditions, self._solver, self._execution = conditions, solver, execution
        self._active = {family: np.full(len(family), len(family) <= EAGER) for family in conditions.families}
        self._rows = np.empty((0, len(conditions.smoothing) + 3))
        self._samplers = {family: Sampler(conditions, family) for family in conditions.families}

    def rounds(self) -> Iterator[Round]:
        """Each solution that was worth verifying; at least one."""
        for number in range(1, _ROUNDS + 1):
            self._execution.check_time()
            self._execution.report("sos: solving", number - 1, number)
            z, evidence, remark = self._solve()
            self._execution.report("sos: solving", number, number)
            claim = float(z[-2] + self._conditions.horizon * z[-1])
            if not claim < 1 - 1e-6:
                yield Round(self._conditions.degree, claim, remark, None)
                return
            slack = _CLOSE[0] * abs(claim) + _CLOSE[1]
            if number < _ROUNDS and self._add_samples(z, slack / 2):
                continue
            candidate = Candidate.of(self._conditions, z[:-2]).with_margin(evidence)
            added = candidate is not None and self._complete(candidate, z, slack, evidence)
            yield Round(
                self._conditions.degree, claim, remark, None if candidate is None else prove(candidate, evidence)
            )
            if not added:
                return

    def _solve(self) -> tuple[Floats, dict[tuple[int, ...], Squares], str]:
        families = [family[active] for family, active in self._active.items() if active.any()]
        program, free = assemble(self._conditions, families, self._rows)
        solution, z = self._solver(program, self._execution), np.zeros(self._rows.shape[1] - 1)
        z[free] = solution.z
        found = zip(families, solution.squares, strict=True)
        evidence = {name: one for family, squares in found for name, one in zip(family.names, squares, strict=True)}
        return z, evidence, solution.remark

    def _waiting(self, slack: float) -> Iterator[tuple[Family, Family, float]]:
        """Each family, its part outside the program, and the excess over its level that costs ``slack`` in risk."""
        for family, active in self._active.items():
            if not active.all():
                yield family, family[~active], slack / (self._conditions.horizon if family.kind is Kind.STEP else 1)

    def _add_samples(self, z: Floats, slack: float) -> bool:
        known = len(self._rows)
        for family, _, allowed in self._waiting(slack):
            rows = self._samplers[family].rows(z)[~self._active[family]]
            excess = -rows @ np.r_[z, 1]
            if excess.max() > allowed:
                worst = np.argsort(-excess)[:_ROWS_ADDED]
                self._rows = np.vstack([self._rows, rows[worst[excess[worst] > 0]]])
        return len(self._rows) > known

    def _complete(
        self, candidate: Candidate, z: Floats, slack: float, evidence: dict[tuple[int, ...], Squares]
    ) -> bool:
        """Adds evidence for the conditions outside the program; true if some failed, and have now entered it."""
        added = False
        for family, waiting, allowed in self._waiting(slack):
            level, active = float(family.level @ np.r_[z[-2:], 1]), self._active[family]
            found, levels = lazy.find_evidence(candidate, waiting, level + allowed / 4, allowed / 20, self._execution)
            evidence |= found
            if levels.max() > level + allowed:
                worst = np.argsort(-levels)[: min(EAGER, MOST_ADDED - int(active.sum()))]
                entering = np.flatnonzero(~active)[worst[levels[worst] > level + allowed / 4]]
                active[entering], added = True, added or entering.size > 0
        return added
