"""The options of the methods that have several. They are validated when they are given."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar

from nnsbf.models.errors import InputError


def require_option(holds: bool, name: str, value: object, wanted: str) -> None:
    if not holds:
        raise InputError(f"synthesis.{name} is {value!r}: give {wanted}")


def _require_count(name: str, value: object) -> None:
    require_option(isinstance(value, Integral) and int(value) >= 1, name, value, "a whole number of at least 1")


@dataclass(frozen=True)
class SearchOptions:
    target_risk: float = 1e-6
    time_limit: float = 60.0

    def __post_init__(self) -> None:
        require_option(0 <= self.target_risk < 1, "target_risk", self.target_risk, "a number from 0 to below 1")
        require_option(self.time_limit > 0, "time_limit", self.time_limit, "a positive number of seconds")


@dataclass(frozen=True)
class CegisOptions:
    linear_solver: str = "highs"
    num_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.num_iterations is not None:
            _require_count("num_iterations", self.num_iterations)


@dataclass(frozen=True)
class DescentOptions:
    num_iterations: int = 10_000
    initial_lr: float = 1e-2
    decay: float = 0.9999
    momentum: float = 0.9

    def __post_init__(self) -> None:
        _require_count("num_iterations", self.num_iterations)
        require_option(0 < self.initial_lr < float("inf"), "initial_lr", self.initial_lr, "a positive number")
        require_option(0 < self.decay <= 1, "decay", self.decay, "a number above 0 and at most 1")
        require_option(0 <= self.momentum < 1, "momentum", self.momentum, "a number from 0 to below 1")


@dataclass(frozen=True)
class SosOptions:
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
