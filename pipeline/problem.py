"""A verification problem, validated when it is built."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.inclusion.propagation import require_tiling
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.partition.grids import Grid
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.networks.wiring import default_states
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.algorithms import Algorithm, Auto

PROPAGATORS = ("crown", "alpha-crown", "auto_lirpa")


@dataclass(frozen=True, eq=False)
class Problem:
    """The system, the property, and how to prove it.

    ``noise`` may be left out only for a stored kernel. ``propagator`` is the method of stage 1, and
    ``kernel_splits`` the number of parts for each axis of a cell whose images stage 2 bounds one by one.
    """

    dynamics: Dynamics | Inclusion | Kernel
    noise: Noise | None
    spec: Specification
    grid: Grid | None = None
    method: Algorithm = field(default_factory=Auto)
    propagator: str = "crown"
    kernel_splits: int = 1
    states: tuple[str, ...] = ()
    name: str = "problem"

    def __post_init__(self) -> None:
        wanted = "Dynamics.from_graph(load_model(…)), from_equations(…), an Inclusion or a Kernel"
        require_type(self.dynamics, Dynamics | Inclusion | Kernel, "dynamics", wanted)
        require_type(self.noise, Noise | None, "noise", "GaussianNoise(std)")
        require_type(self.spec, Specification, "spec", "Specification(safe, initial, obstacles, horizon)")
        require_type(self.grid, Grid | None, "grid", "Grid.uniform(safe, cells)")
        require_type(self.method, Algorithm, "method", "an algorithm, such as Auto() or SumOfSquares()")
        dim = self.dynamics.dim
        object.__setattr__(self, "states", tuple(self.states) or tuple(default_states(dim)))
        for key, count in (("safe", self.spec.dim), ("states", len(self.states))):
            if count != dim:
                raise InputError(f"{key} has {count} entries but the model has {dim} states: give one for each")
        if len(set(self.states)) != dim:
            raise InputError("states has a name twice: give each state its own")
        object.__setattr__(self, "noise", _noise_for(self.dynamics, self.noise))
        if isinstance(self.dynamics, Dynamics):
            if self.states != tuple(default_states(dim)):
                object.__setattr__(self, "dynamics", self.dynamics.named(self.states))
            require_tiling(self.dynamics, self.spec.safe)
        elif not self.dynamics.partition.box.encloses(self.spec.safe):
            raise InputError(
                f"the stored cells span {self.dynamics.partition.box} and do not cover the safe set, "
                f"{self.spec.safe}: make safe smaller, or leave it out"
            )
        self.method.require_accepted(self.noise, self.spec)
        if self.propagator not in PROPAGATORS:
            raise InputError(f"bounds.method is {self.propagator!r}: give one of {', '.join(PROPAGATORS)}")
        if not 1 <= self.kernel_splits**dim <= 4096 or self.kernel_splits < 1:
            raise InputError(f"kernel.splits is {self.kernel_splits}: give at least 1, and at most 4,096 parts a cell")
        if self.grid is not None and self.grid.box != self.spec.safe:
            raise InputError(f"the grid covers {self.grid.box}, not the safe set: build it on the safe set")


def _noise_for(dynamics: Dynamics | Inclusion | Kernel, noise: Noise | None) -> Noise | None:
    """The noise with one entry for each state, if it suits the dynamics."""
    if not isinstance(dynamics, Kernel):
        if noise is None:
            raise InputError("noise is missing: add `noise: {std: …}`")
        return System(dynamics, noise).noise
    if noise is not None:
        noise = System(Dynamics.linear(np.eye(dynamics.dim)), noise).noise
        if dynamics.noise_hash not in ("", noise.hash):
            raise InputError(
                f"the kernel was made for another noise than std = {noise.std.tolist()}: "
                "make it again with `nnsbf kernel`, or leave noise out"
            )
    return noise
