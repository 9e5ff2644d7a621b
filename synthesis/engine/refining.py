"""An engine that `auto` can run: it proves a bound quickly, and better ones as it is given more time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.result import BarrierResult

from .request import Request

_OF_GOAL, _OF_RISK = 30, 500  # it then adds 3% to a bound at the goal, and 0.2% to a larger one
_LEAST = 1e-24  # above the mass that the engines leave past their bands


@dataclass(frozen=True)
class Brief:
    """``goal`` is a risk that is good enough, and ``floor`` one that simulation puts below the true risk (maybe 0).

    With ``partly``, the goal cannot be met from every start, and is to be met from as many as can be.
    """

    request: Request
    system: System
    goal: float
    floor: float
    memory: float = math.inf
    partly: bool = False

    @property
    def negligible(self) -> float:
        """A risk that an engine may give away, by leaving rare paths out."""
        return max(self.goal / _OF_GOAL, self.floor / _OF_RISK, _LEAST)

    @property
    def spec(self) -> Specification:
        return self.request.spec

    @property
    def propagator(self) -> str:
        """One of our own, since a checker must be able to run it again."""
        return "alpha-crown" if self.request.propagator == "alpha-crown" else "crown"


class Engine(Protocol):
    """Its levels depend on the brief alone. The clock only decides which of them are run."""

    name: str

    def __init__(self, brief: Brief) -> None:
        """This does no work."""

    @staticmethod
    def refusal(brief: Brief) -> str:
        """Why it cannot take the problem, as in "it does not take …"; empty if it can."""

    def next_seconds(self, available: float) -> float:
        """About how long the next level takes, infinite if there is none. It may choose a smaller one to fit."""

    def advance(self, execution: Execution, bar: float) -> BarrierResult:
        """Run the next level. A risk of ``bar`` or more is of no use, so a level that is bound for one may stop.

        Raises `TimeLimitError` at the deadline, and `ResourceError` if the level does not fit in memory.
        """


@runtime_checkable
class Resumable(Protocol):
    """An engine that can go on in a later run."""

    def state(self) -> Arrays:
        """What it has learnt, after a level."""

    def resume(self, state: Arrays) -> None:
        """Before any level. It starts afresh if the state does not fit."""
