"""What a method is asked, and its answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypedDict, TypeVar

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.result import BarrierResult

Stored = TypeVar("Stored")


class Stages(Protocol):
    """Stages 1 and 2 of one problem, which may come from a cache."""

    def propagate(self, dynamics: Dynamics, grid: Grid) -> Inclusion: ...

    def bounds(self, source: Dynamics | Inclusion, cells: int = ...) -> Inclusion:
        """On the problem's grid, or on about this many cells."""

    def kernel(self, inclusion: Inclusion) -> Kernel: ...

    def add_refinement(self, seconds: float, computed: int, reused: int) -> None:
        """Counts toward stage 1 an engine's time on its own bounds, and its regions: new, and reused."""

    @property
    def keeps(self) -> bool:
        """Whether there is a cache. Without one, no progress is kept or found."""

    def keep_models(self, key: str, stored: Callable[[], Arrays]) -> None:
        """Taylor models of the map with this key, for any problem that has it. They are copied only if needed."""

    def recall_models(self, key: str) -> list[Arrays]:
        """Those of the cache, and those of a bounds file."""

    def keep_progress(self, name: str, arrays: Arrays) -> None:
        """For a later run of this very problem. It replaces what had that name, in one atomic step."""

    def recall_progress(self, name: str, build: Callable[[Arrays], Stored]) -> Stored | None: ...


@dataclass(frozen=True)
class Request:
    """``grid`` is the user's, if any, and ``require`` a safety probability that is enough.

    With ``partly``, a system that fails from some starts is still to be proved safe from as many as can be.
    """

    system: System | Kernel
    spec: Specification
    execution: Execution
    stages: Stages | None = None
    grid: Grid | None = None
    propagator: str = "crown"
    require: float | None = None
    partly: bool = True

    @property
    def wants_share(self) -> bool:
        """Whether the initial set has parts, and safety is asked of each start."""
        spec = self.spec.visible
        wide = any((box.low < box.high).any() for box in spec.initial)
        return self.partly and self.spec.start == "worst" and wide


class Record(TypedDict, total=False):
    """About a run, and no part of its proof. ``cut_short`` is set if a limit left some of the work undone."""

    command: str
    stages: dict[str, dict[str, Any]]
    stop: str
    cut_short: bool
    levels: list[dict[str, Any]]
    simulated: dict[str, Any] | None
    losses: list[dict[str, Any]]
    next_refinement: dict[str, float]
    require: float
    resumed: int


@dataclass(frozen=True)
class Proof:
    """A result, and the affine bounds that it rests on, if the certificate must hold them."""

    result: BarrierResult
    inclusion: Inclusion | None = None
    record: Record = field(default_factory=Record)
