"""A kernel together with a specification, and the one place where a stationary barrier's claim is computed."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.models.arrays import EPS, Bools, Floats
from nnsbf.models.errors import InputError
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.constant import StationaryBarrier
from nnsbf.synthesis.barriers.result import BarrierResult, stationary_risk

from . import adversary
from .cells import blocked_cells, touching

_HEADROOM = 1 + 1e-10
"""Keeps every bound above what a checker finds with rounding of its own."""


@dataclass(frozen=True, eq=False)
class Chain:
    """``blocked`` cells hold unsafe states, so a barrier is 1 there. ``initial`` cells meet the initial set."""

    kernel: Kernel
    spec: Specification
    blocked: Bools
    initial: Bools

    @classmethod
    def of(cls, kernel: System | Kernel, spec: Specification, method: str) -> Chain:
        if not isinstance(kernel, Kernel):
            raise InputError(f"the {method} method works on a kernel: pass compute_kernel(system, grid)")
        for name, box in [*(("initial", box) for box in spec.initial), ("safe", spec.safe)]:
            if not kernel.partition.box.encloses(box):
                raise InputError(
                    f"the kernel's cells cover {kernel.partition.box}, which does not hold the {name} set {box}: "
                    "change that set, or use a kernel made for it"
                )
        initial = touching(spec.initial, kernel.partition.regions)
        if not initial.any():
            raise InputError("no state meets the initial set's constraints: loosen them")
        return cls(kernel, spec, blocked_cells(kernel, spec), initial)

    @property
    def size(self) -> int:
        return self.kernel.size

    @cached_property
    def columns(self) -> adversary.Columns:
        kernel = self.kernel
        entries = np.arange(kernel.targets.size)
        by_target = sparse.csr_array((entries, kernel.targets, kernel.starts), (self.size, self.size + 1)).tocsc()
        return adversary.Columns(
            by_target.indptr.astype(np.uint64),
            by_target.indices.astype(np.uint32),
            kernel.lower[by_target.data],
            kernel.upper[by_target.data],
            np.maximum(1 - np.add.reduceat(kernel.lower, kernel.starts[:-1]), 0.0),
        )

    def _fill(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        padded = np.append(values, 1.0)
        masses, rows = np.empty(self.kernel.targets.size), np.empty((self.size, 3))
        adversary.fill(self.columns, padded, np.argsort(-padded, kind="stable"), masses, rows)
        return padded, masses, rows

    def expectations(self, values: Floats) -> Floats:
        """For values in [0, 1], a rigorous bound on ``E[B(x')]`` from each cell."""
        padded, _, rows = self._fill(values)
        result = np.empty(self.size)
        adversary.bound(self.columns, padded, rows[:, 2].copy(), np.zeros((self.size, 3)), result)
        return np.minimum(result * _HEADROOM, 1.0)

    def levels(self, values: Floats) -> Floats:
        """For each cell, the value of the last target that its worst distribution fills."""
        return self._fill(values)[2][:, 2]

    def worst_case(self, values: Floats) -> sparse.csc_array:
        """``[source, target]``: the distributions that are worst for the values, the unsafe set last."""
        structure = self.columns.sources.astype(np.int32), self.columns.starts.astype(np.int64)
        return sparse.csc_array((self._fill(values)[1], *structure), (self.size, self.size + 1))

    @cached_property
    def least_risk(self) -> float:
        """What a barrier for each step proves. No stationary one proves less."""
        values = self.blocked.astype(np.float64)
        for _ in range(min(self.spec.steps, 100)):
            values = np.where(self.blocked, 1.0, self.expectations(values))
        return float(values[self.initial].max())

    def thinned(self, risk: float = 1.0) -> Chain:
        """The chain with its smallest entries charged to the unsafe set, for at most this much risk, and 0.1%."""
        kernel, risk = self.kernel, min(risk, 1e-3 * self.least_risk)
        lengths = np.diff(kernel.starts)
        small = kernel.upper < np.repeat(risk / self.spec.steps / lengths, lengths)
        small[kernel.starts[1:] - 1] = False
        starts = np.append(0, np.cumsum(~small)[kernel.starts[1:] - 1])
        lower, upper = kernel.lower[~small], kernel.upper[~small]
        lost = np.add.reduceat(kernel.upper * small, kernel.starts[:-1])
        upper[starts[1:] - 1] = np.minimum(upper[starts[1:] - 1] + lost, 1.0)
        thin = Kernel(kernel.partition, starts, kernel.targets[~small], lower, upper, atoms=kernel.atoms)
        return dataclasses.replace(self, kernel=thin)

    def certify(self, method: str, *candidates: Floats) -> BarrierResult:
        """The best of some proposed barriers, with η and β computed here and not taken from their source."""
        results = [self._certify(method, values) for values in (*candidates, np.ones(self.size))]
        return min(results, key=lambda result: result.risk_bound + (result.risk_bound >= 1) * (result.eta != 1))

    def _certify(self, method: str, proposed: Floats) -> BarrierResult:
        values = np.where(self.blocked | ~(proposed < 1), 1.0, np.maximum(proposed, 0.0))
        cell_beta = np.maximum(self.expectations(values) - values, 0.0) * (1 + 2 * EPS)
        eta, beta, horizon = float(values[self.initial].max()), float(cell_beta.max()), self.spec.steps
        return BarrierResult(
            method,
            StationaryBarrier(self.spec, self.kernel.partition, values),
            stationary_risk(eta, beta, np.arange(horizon + 1)),
            eta,
            beta,
            cell_beta,
            cell_risk=stationary_risk(values, beta, horizon),
        )
