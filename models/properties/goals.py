"""What a run must do besides staying safe. A new goal needs a class here and its counterpart in the checker."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnsbf.models.arrays import Bools, Floats

from .sets import Box, in_any


@dataclass(frozen=True)
class Goal:
    """Safety alone: a run succeeds if it is safe at every step, so the risk rises with the horizon."""

    key: ClassVar[str] = ""
    """Of its sets, in a problem file and in a certificate."""
    ends_early: ClassVar[bool] = False
    """Whether a safe state in the sets ends the run as a success, at any step."""
    sets: tuple[Box, ...] = ()

    def arrived(self, points: Floats) -> Bools:
        """Whether a run that has been safe so far, here too, has succeeded whatever follows."""
        return in_any(self.sets if self.ends_early else (), points)

    def accepts_last(self, points: Floats) -> Bools:
        """Whether a run that has been safe throughout succeeds by ending here."""
        return in_any(self.sets, points) if self.key else np.ones(points.shape[:-1], dtype=bool)

    def words(self, safety: str, steps: str | None) -> str:
        """Completes "the system …". ``safety`` is as in "in the safe set"; ``steps`` is None for ever."""
        return f"stays {safety} for {steps or 'ever'}"


class Target(Goal):
    """Reach a set by the horizon, safe until then, that step included. The risk falls with the horizon."""

    key: ClassVar[str] = "target"
    ends_early: ClassVar[bool] = True

    def words(self, safety: str, steps: str | None) -> str:
        return f"reaches the target {f'within {steps}' if steps else 'at some time'}, and stays {safety} until then"


class Final(Goal):
    """Be safe throughout, and in a set at the last step. The risk need neither rise nor fall with the horizon."""

    key: ClassVar[str] = "final"

    def words(self, safety: str, steps: str | None) -> str:
        return f"stays {safety} for {steps}, and then is in the final set"
