"""The options of the default method, and its reasons to stop."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import ClassVar

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.properties.sets import Specification
from nnsbf.synthesis.algorithms import require_option
from nnsbf.synthesis.barriers.result import BarrierResult


class Stop(StrEnum):
    GIVEN_GRID = "given_grid"
    TARGET = "target_risk"
    CLOSE = "close_to_simulation"
    PROVED = "requirement_proved"
    REFUTED = "requirement_refuted"
    UNSAFE = "unsafe"
    CONVERGED = "converged"
    TIME = "time_limit"
    MEMORY = "memory_limit"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Auto:
    """One barrier for each step, on grids that are refined until the bound is good or a limit is reached.

    ``time_limit`` is in seconds.
    """

    name: ClassVar[str] = "auto"
    target_risk: float = 1e-6
    time_limit: float = 60.0

    def __post_init__(self) -> None:
        require_option(0 <= self.target_risk < 1, "target_risk", self.target_risk, "a number from 0 to below 1")
        require_option(self.time_limit > 0, "time_limit", self.time_limit, "a positive number of seconds")

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        from .search import solve

        return solve(self, system, spec, execution)
