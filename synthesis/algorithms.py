"""The synthesis methods as small values that hold their options, and the one call that runs them.

A method imports its engine only when it runs, so that naming one costs nothing.
"""

from __future__ import annotations

import dataclasses
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.execution import STARTING_GRACE, Execution
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification

from .barriers.constant import trivial_result
from .barriers.result import BarrierResult
from .engine.features import EVERYTHING, Feature, features_of
from .engine.options import CegisOptions, DescentOptions, SearchOptions, SosOptions
from .engine.request import Proof, Request

_SOS_CELLS = 256  # each cell adds a condition to the SDP, so `sos` gets fewer than the other methods
_SECONDS_TO_VERIFY = 5.0  # past the deadline, for a method that stops there with a barrier still to be verified
_ADDED_LAWS = frozenset({Feature.MEAN, Feature.LAWS, Feature.ATOMS})
_ON_A_KERNEL = _ADDED_LAWS | {Feature.INTERVALS, Feature.CONSTRAINTS}


class Algorithm(ABC):
    name: ClassVar[str]
    accepts: ClassVar[frozenset[Feature]] = frozenset()

    @abstractmethod
    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult: ...

    def prove(self, request: Request) -> Proof:
        """With the earlier stages that the method needs: by default, a kernel."""
        system, inclusion = request.system, None
        if isinstance(system, System) and request.stages is not None:
            inclusion = request.stages.bounds(system.dynamics)
            system = request.stages.kernel(inclusion)
        return Proof(self.solve(system, request.spec, request.execution), inclusion)

    def require_accepted(self, noise: Noise | None, spec: Specification) -> None:
        if refused := sorted(features_of(noise, spec) - self.accepts):
            raise InputError(f"the method {self.name} does not take {' or '.join(refused)}: use --method auto")


def synthesize_barrier(
    algorithm: Algorithm, system: System | Kernel, spec: Specification, execution: Execution | None = None
) -> BarrierResult:
    """Stage 3: find a barrier for the property ``spec`` with this ``algorithm``, and the risk bound that it proves.

    For `Dual`, `Cegis`, `GradientDescent` and `DynamicProgramming`, ``system`` is a `Kernel`. For the others it is a
    `System`.
    """
    require_type(algorithm, Algorithm, "algorithm", "one such as Cegis() or SumOfSquares()")
    require_type(system, System | Kernel, "system", "System(dynamics, noise), or a Kernel")
    return answer(algorithm, Request(system, spec, execution or Execution())).result


def answer(algorithm: Algorithm, request: Request) -> Proof:
    system, spec, started = request.system, request.spec, time.perf_counter()
    if isinstance(system, System) and isinstance(system.dynamics, Dynamics):
        _require_lowered(system.dynamics, spec)
    if system.dim != spec.dim:
        raise InputError(f"safe has {spec.dim} entries but the model has {system.dim} states: give one for each")
    algorithm.require_accepted(system.noise if isinstance(system, System) else None, spec)
    if (unsafe := request.execution.enforce(spec.unsafe_start, STARTING_GRACE)) is not None:
        verdict = "Safety is 0:" if spec.start == "worst" else "Every start must be safe for a proof, but"
        trivial = trivial_result(algorithm.name, spec, f"{verdict} {unsafe[0]}.")
        if not (isinstance(algorithm, Auto) and isinstance(system, System) and request.wants_share):
            return Proof(trivial)
        proof = algorithm.prove(request)  # for the starts that are safe
        notes = *trivial.notes, *proof.result.notes
        return dataclasses.replace(proof, result=dataclasses.replace(proof.result, notes=notes))
    if isinstance(algorithm, SearchOptions):  # a search enforces the limits on each of its parts, and keeps its best
        proof = algorithm.prove(request)
    else:
        proof = request.execution.enforce(partial(algorithm.prove, request), _SECONDS_TO_VERIFY)
    return dataclasses.replace(proof, result=dataclasses.replace(proof.result, seconds=time.perf_counter() - started))


def _require_lowered(dynamics: Dynamics, spec: Specification) -> None:
    made_for = dynamics.made_for or spec
    if len(dynamics.hidden) != spec.hidden or (made_for.safe, made_for.obstacles) != (spec.safe, spec.obstacles):
        raise InputError(
            "the dynamics have hidden states or bounded errors, which these sets were not prepared for: "
            "build a Problem, and give its dynamics, noise and spec"
        )


@dataclass(frozen=True)
class Auto(SearchOptions, Algorithm):
    """The engines that suit the problem, refined by turns until the bound is good or a limit is reached.

    ``time_limit`` is in seconds.
    """

    name: ClassVar[str] = "auto"
    accepts: ClassVar[frozenset[Feature]] = EVERYTHING

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        return self.prove(Request(system, spec, execution)).result

    def prove(self, request: Request) -> Proof:
        if isinstance(request.system, Kernel):
            return answer(DynamicProgramming(), request)
        from .auto.search import search

        proof = search(self, request)
        return (
            proof if request.grid is None else dataclasses.replace(proof, result=_on_grid(proof.result, request.grid))
        )


def _on_grid(result: BarrierResult, grid: Grid) -> BarrierResult:
    """Value iteration takes only the numbers of a grid's cells, and spaces them evenly. ``cell_risk`` is to be about
    the grid's own."""
    from .barriers.values import ValueBarrier

    even = Grid.uniform(grid.box, grid.shape)
    if not isinstance(result.barrier, ValueBarrier) or all(map(np.array_equal, grid.edges, even.edges)):
        return result
    return dataclasses.replace(result, barrier=dataclasses.replace(result.barrier, edges=grid.edges), cell_risk=None)


@dataclass(frozen=True)
class Tube(SearchOptions, Algorithm):
    """The tube engine alone: it follows the nominal paths, and suits many states with little noise."""

    name: ClassVar[str] = "tube"
    accepts: ClassVar[frozenset[Feature]] = EVERYTHING

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        return self.prove(Request(system, spec, execution)).result

    def prove(self, request: Request) -> Proof:
        if isinstance(request.system, Kernel):
            raise InputError("the method tube needs dynamics, not a stored kernel: give the model, or use --method dp")
        from .auto.search import search

        return search(self, request, only=self.name)


@dataclass(frozen=True)
class DynamicProgramming(Algorithm):
    """One piecewise constant barrier for each step: never worse than a stationary one on the same kernel."""

    name: ClassVar[str] = "dp"
    accepts: ClassVar[frozenset[Feature]] = _ON_A_KERNEL | {Feature.TARGET, Feature.FINAL, Feature.FOREVER}

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        from .pwc import chain, dp

        return dp.solve(chain.Chain.of(system, spec, self.name), execution)


@dataclass(frozen=True)
class Dual(Algorithm):
    """The best stationary piecewise constant barrier, from one linear program."""

    name: ClassVar[str] = "dual"
    accepts: ClassVar[frozenset[Feature]] = _ON_A_KERNEL
    linear_solver: str = "highs"

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        from .pwc import chain, dual

        return dual.solve(chain.Chain.of(system, spec, self.name), self.linear_solver, execution)


@dataclass(frozen=True)
class Cegis(CegisOptions, Algorithm):
    """The same barrier by counterexamples: ``num_iterations`` rounds, or until the gap closes."""

    name: ClassVar[str] = "cegis"
    accepts: ClassVar[frozenset[Feature]] = _ON_A_KERNEL

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        from .pwc import cegis, chain

        return cegis.solve(chain.Chain.of(system, spec, self.name), self, execution)


@dataclass(frozen=True)
class GradientDescent(DescentOptions, Algorithm):
    """A stationary piecewise constant barrier by projected gradient descent with momentum."""

    name: ClassVar[str] = "gd"
    accepts: ClassVar[frozenset[Feature]] = _ON_A_KERNEL

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        from .pwc import chain, gd

        return gd.solve(chain.Chain.of(system, spec, self.name), self, execution)


@dataclass(frozen=True)
class SumOfSquares(SosOptions, Algorithm):
    """A polynomial barrier, verified after solving.

    ``lagrange_degree`` defaults to the barrier's degree, and ``sdp_solver`` to "builtin".
    """

    accepts: ClassVar[frozenset[Feature]] = _ADDED_LAWS

    def require_accepted(self, noise: Noise | None, spec: Specification) -> None:
        super().require_accepted(noise, spec)
        for law in noise.laws if noise else ():
            if law.moments(0) is None:
                raise InputError(f"the method sos needs exact moments, which {law} has not: use --method auto or dp")

    def solve(self, system: System | Kernel, spec: Specification, execution: Execution) -> BarrierResult:
        from .sos import engine

        return engine.solve(self, system, spec, execution)

    def prove(self, request: Request) -> Proof:
        """Polynomial dynamics need no stage 1."""
        from .sos import is_polynomial

        system, inclusion = request.system, None
        if isinstance(system, System) and request.stages is not None:
            if not isinstance(system.dynamics, Dynamics):
                inclusion = system.dynamics
            elif not is_polynomial(system.dynamics):
                inclusion = request.stages.bounds(system.dynamics, _SOS_CELLS)
                system = System(inclusion, system.noise)
        return Proof(self.solve(system, request.spec, request.execution), inclusion)
