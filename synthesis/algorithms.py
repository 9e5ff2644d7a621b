"""The synthesis methods as small values that hold their options, and the one call that runs them."""

from __future__ import annotations

import dataclasses
import time
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar, Protocol, runtime_checkable

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.properties.sets import Specification

from .barriers.result import BarrierResult


@runtime_checkable
class Algorithm(Protocol):
    """An engine imports its solver inside `solve`, so that naming a method costs nothing."""

    name: ClassVar[str]

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult: ...


def synthesize_barrier(
    algorithm: Algorithm, system: System | Kernel, spec: Specification, execution: Execution | None = None
) -> BarrierResult:
    """Find a barrier, and the bound that it proves.

    `Dual`, `Cegis`, `GradientDescent` and `DynamicProgramming` take a `Kernel`. The others take a `System`.
    """
    require_type(algorithm, Algorithm, "algorithm", "one such as Cegis() or SumOfSquares()")
    require_type(system, System | Kernel, "system", "System(dynamics, noise), or a Kernel")
    if system.dim != spec.dim:
        raise InputError(f"safe has {spec.dim} entries but the model has {system.dim} states: give one for each")
    started = time.perf_counter()
    if (unsafe := spec.unsafe_start()) is not None:
        from .barriers.constant import trivial_result

        return trivial_result(algorithm.name, spec, f"Safety is 0: {unsafe[0]}.")
    result = algorithm.solve(system, spec, execution or Execution())
    return dataclasses.replace(result, seconds=time.perf_counter() - started)


def require_option(holds: bool, name: str, value: object, wanted: str) -> None:
    if not holds:
        raise InputError(f"synthesis.{name} is {value!r}: give {wanted}")


def _require_count(name: str, value: object) -> None:
    require_option(isinstance(value, Integral) and int(value) >= 1, name, value, "a whole number of at least 1")


@dataclass(frozen=True)
class DynamicProgramming:
    """One piecewise constant barrier for each step: never worse than a stationary one on the same kernel."""

    name: ClassVar[str] = "dp"

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        from .pwc import chain, dp

        return dp.solve(chain.Chain.of(system, spec, self.name), execution)


@dataclass(frozen=True)
class Dual:
    """The best stationary piecewise constant barrier, from one linear program."""

    name: ClassVar[str] = "dual"
    linear_solver: str = "highs"

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        from .pwc import chain, dual

        return dual.solve(chain.Chain.of(system, spec, self.name), self.linear_solver, execution)


@dataclass(frozen=True)
class Cegis:
    """The same barrier by counterexamples: ``num_iterations`` rounds, or until the gap closes."""

    name: ClassVar[str] = "cegis"
    linear_solver: str = "highs"
    num_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.num_iterations is not None:
            _require_count("num_iterations", self.num_iterations)

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        from .pwc import cegis, chain

        return cegis.solve(chain.Chain.of(system, spec, self.name), self, execution)


@dataclass(frozen=True)
class GradientDescent:
    """A stationary piecewise constant barrier by projected gradient descent with momentum."""

    name: ClassVar[str] = "gd"
    num_iterations: int = 10_000
    initial_lr: float = 1e-2
    decay: float = 0.9999
    momentum: float = 0.9

    def __post_init__(self) -> None:
        _require_count("num_iterations", self.num_iterations)
        require_option(0 < self.initial_lr < float("inf"), "initial_lr", self.initial_lr, "a positive number")
        require_option(0 < self.decay <= 1, "decay", self.decay, "a number above 0 and at most 1")
        require_option(0 <= self.momentum < 1, "momentum", self.momentum, "a number from 0 to below 1")

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        from .pwc import chain, gd

        return gd.solve(chain.Chain.of(system, spec, self.name), self, execution)


@dataclass(frozen=True)
class SumOfSquares:
    """A polynomial barrier, verified after solving.

    ``lagrange_degree`` defaults to the barrier's degree, and ``sdp_solver`` to "builtin".
    """

    name: ClassVar[str] = "sos"
    barrier_degree: int = 4
    lagrange_degree: int | None = None
    sdp_solver: str | None = None

    def __post_init__(self) -> None:
        for name, least in (("barrier_degree", 2), ("lagrange_degree", 0)):
            degree = getattr(self, name)
            valid = isinstance(degree, Integral) and int(degree) >= least and int(degree) % 2 == 0
            wanted = f"an even degree of at least {least}, because a sum of squares has no odd degree"
            require_option(valid or (degree is None and name == "lagrange_degree"), name, degree, wanted)

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        from .sos import engine

        return engine.solve(self, system, spec, execution)
