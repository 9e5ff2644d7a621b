"""What a method is asked, and its answer."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Protocol, TypedDict

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.inclusion.pieces import Map, Pieces
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.result import BarrierResult


class Stages(Protocol):
    """Stages 1 and 2 of one problem, which may come from a cache."""

    def propagate(self, dynamics: Dynamics, grid: Grid) -> Inclusion: ...

    def bounds(self, source: Dynamics | Inclusion, cells: int = ...) -> Inclusion:
        """On the problem's grid, or on about this many cells."""

    def kernel(self, inclusion: Inclusion) -> Kernel: ...

    def pieces(self, function: Map, regions: Floats, method: str, execution: Execution) -> Pieces: ...

    def add_refinement(self, seconds: float, refined: bool) -> None:
        """Counts the time that an engine spent on bounds of its own toward stage 1."""


@dataclass(frozen=True)
class Request:
    """``grid`` is the user's, if any, and ``require`` a safety probability that is enough."""

    system: System | Kernel
    spec: Specification
    execution: Execution
    stages: Stages | None = None
    grid: Grid | None = None
    propagator: str = "crown"
    require: float | None = None


class Record(TypedDict, total=False):
    """About a run, and no part of its proof. ``cut_short`` is set if a limit left some of the work undone."""

    command: str
    stages: dict[str, dict[str, Any]]
    stop: str
    cut_short: bool
    levels: list[dict[str, Any]]
    simulated: dict[str, Any] | None


@dataclass(frozen=True)
class Proof:
    """A result, and the affine bounds that it rests on, if the certificate must hold them."""

    result: BarrierResult
    inclusion: Inclusion | None = None
    record: Record = field(default_factory=Record)
