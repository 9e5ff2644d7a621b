"""A verification problem, validated when it is built."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.inclusion.propagation import require_tiling
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.partition.grids import Grid
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.networks.wiring import default_states
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.algorithms import Algorithm, Auto

from .lowering.hidden import lowered_grid, lowered_specification

PROPAGATORS = ("crown", "alpha-crown", "auto_lirpa")
_SAMPLES = 4096  # points, and then boxes at one time, in which a point of an initial set is looked for
_HALVINGS = 60  # of those boxes, by which one axis reaches the resolution of float64


@dataclass(frozen=True, eq=False)
class Problem:
    """The system, the property, and how to prove it.

    ``noise`` is None for a system without any, or for a stored kernel's own. ``propagator`` is the method of
    stage 1, and ``kernel_splits`` the number of parts for each axis of a cell whose images stage 2 bounds one by one.

    ``noise``, ``spec`` and ``grid`` are given in the user's own ``states``. The fields hold them as the methods see
    them: with the hidden states of the dynamics last, and with the disturbances that the dynamics bring.

    Every run compares the problem with ``environment``: an `Environment`, or just what that takes as ``make``. It also
    tests it against ``transitions``: a file, or ``(states, actions, next_states)``. If ``noise`` is a scaled one, both
    use ``unscaled_noise``.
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
    environment: Any = None
    transitions: Any = None
    unscaled_noise: Noise | None = None

    def __post_init__(self) -> None:
        wanted = "Dynamics.from_graph(load_model(…)), from_equations(…), an Inclusion or a Kernel"
        require_type(self.dynamics, Dynamics | Inclusion | Kernel, "dynamics", wanted)
        require_type(self.noise, Noise | None, "noise", "Noise(…) or GaussianNoise(std)")
        require_type(self.spec, Specification, "spec", "Specification(safe, initial, obstacles, horizon)")
        require_type(self.grid, Grid | None, "grid", "Grid.uniform(safe, cells)")
        require_type(self.method, Algorithm, "method", "an algorithm, such as Auto() or SumOfSquares()")
        object.__setattr__(self, "spec", self.spec.visible)
        dim = self.dynamics.visible_dim if isinstance(self.dynamics, Dynamics) else self.dynamics.dim
        written = self.dynamics.states if isinstance(self.dynamics, Dynamics) else ()
        object.__setattr__(self, "states", tuple(self.states) or written or tuple(default_states(dim)))
        for key, count in (("safe", self.spec.dim), ("states", len(self.states))):
            if count != dim:
                raise InputError(f"{key} has {count} entries but the model has {dim} states: give one for each")
        if len(set(self.states)) != dim:
            raise InputError("states has a name twice: give each state its own")
        if isinstance(self.dynamics, Dynamics):
            self._lower(self.dynamics.stated or self.dynamics)
        elif not self.dynamics.partition.box.encloses(self.spec.safe):
            raise InputError(
                f"the stored cells span {self.dynamics.partition.box} and do not cover the safe set, "
                f"{self.spec.safe}: make safe smaller, or leave it out"
            )
        object.__setattr__(self, "noise", _noise_for(self.dynamics, self.noise))
        self.method.require_accepted(self.noise, self.spec)
        if self.propagator not in PROPAGATORS:
            raise InputError(f"bounds.method is {self.propagator!r}: give one of {', '.join(PROPAGATORS)}")
        if not 1 <= self.kernel_splits**self.spec.dim <= 4096 or self.kernel_splits < 1:
            raise InputError(f"kernel.splits is {self.kernel_splits}: give at least 1, and at most 4,096 parts a cell")
        if self.grid is not None and self.grid.box != self.spec.safe.faces:
            require_griddable(self.spec.safe)
            raise InputError(f"the grid covers {self.grid.box}, not the safe set: build it on the safe set")
        for box in self.spec.initial:
            require_a_point(box)

    def _lower(self, dynamics: Dynamics) -> None:
        if self.states != tuple(default_states(len(self.states))):
            dynamics = dynamics.named(self.states)
        spec = lowered_specification(dynamics, self.spec)
        require_tiling(dynamics, spec.safe)
        if dynamics.errors:
            from .lowering.errors import with_bounded_errors

            dynamics = with_bounded_errors(dynamics, self.noise or Noise(), spec)
        for name, value in (
            ("dynamics", dynamics),
            ("spec", spec),
            ("grid", self.grid and lowered_grid(self.grid, spec)),
        ):
            object.__setattr__(self, name, value)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the user's states, and then of the hidden ones."""
        hidden = self.dynamics.hidden if isinstance(self.dynamics, Dynamics) else ()
        return (*self.states, *(state.name for state in hidden))


def require_griddable(safe: Box) -> None:
    if not safe.is_bounded:
        raise InputError("a grid cannot cover a safe set with an infinite face: leave grid out, or make safe finite")


def require_a_point(initial: Box) -> None:
    """Refuse a set that is proved empty, about which any claim would hold. A thin one may stay undecided."""
    if initial.constraints is None:
        return
    shares = np.random.default_rng(0).uniform(-0.25, 1.25, (_SAMPLES, initial.dim))
    widths = initial.high - initial.low
    if initial.contains(np.clip(initial.low + shares * widths, initial.low, initial.high)).any():
        return
    from nnsbf.bounds.inclusion.membership import decide

    boxes = initial.corners[None]
    for axis in np.resize(np.flatnonzero(widths), _HALVINGS):
        boxes = boxes[~decide(initial.constraints, boxes)[1]]
        if not len(boxes):
            raise InputError(
                f"the initial set is empty, as no point of {initial.faces} has {initial.constraints}: "
                "correct the constraints, or widen the box"
            )
        if len(boxes) > _SAMPLES or initial.contains(boxes.mean(axis=1)).any():
            return
        lower, upper = boxes.copy(), boxes.copy()
        lower[:, 1, axis] = upper[:, 0, axis] = boxes[:, :, axis].mean(axis=1)
        boxes = np.concatenate([lower, upper])


def _noise_for(dynamics: Dynamics | Inclusion | Kernel, noise: Noise | None) -> Noise | None:
    """The noise with one entry for each state, if it suits the dynamics."""
    if not isinstance(dynamics, Kernel):
        if noise is None:
            noise = Noise()
            if not (isinstance(dynamics, Dynamics) and dynamics.laws):
                logging.getLogger("nnsbf").warning(
                    "There is no noise and no disturbance, so the system is deterministic."
                )
        fitted = System(dynamics, noise).noise
        if unused := [name for name in noise.disturbances if name not in fitted.disturbances]:
            if isinstance(dynamics, Inclusion):
                raise InputError("disturbances cannot enter stored bounds: give the dynamics, or leave them out")
            logging.getLogger("nnsbf").warning(f"The dynamics do not use the disturbance {', '.join(unused)}.")
        return fitted
    if noise is not None:
        if noise.disturbances:
            raise InputError("disturbances cannot enter a stored kernel: give the dynamics, or leave them out")
        noise = System(Dynamics.linear(np.eye(dynamics.dim)), noise).noise
        if dynamics.noise_hash not in ("", noise.hash):
            given = f"std = {noise.std.tolist()}" if noise.is_plain else "the one given"
            raise InputError(
                f"the kernel was made for another noise than {given}: "
                "make it again with `nnsbf kernel`, or leave noise out"
            )
    return noise
