"""Policies that pick the values of intervals. Each sees the state and never the step's draws, so each is allowed."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.models.arrays import Floats
from nnsbf.models.noise.laws import Interval

from .gauge import Gauge
from .paths import centres

_MOST_CHOICES = 8  # corners of the intervals' box: all of them up to three intervals, and a sample beyond
_FORESIGHTS = (1, 4)  # a force moves a position only after some steps


@dataclass(frozen=True, eq=False)
class Adversary:
    """Leaves the draws as they are: for an interval, one of its ends at random."""

    words: ClassVar[str] = "random ends of the intervals"
    is_random: ClassVar[bool] = True

    @property
    def evaluations(self) -> int:
        """How many evaluations of the dynamics one choice takes."""
        return 0

    def choose(self, system: System, gauge: Gauge, states: Floats) -> Floats | None:
        """``[point or 1, interval]``."""
        return None


@dataclass(frozen=True, eq=False)
class Constant(Adversary):
    words: ClassVar[str] = "constant values of the intervals"
    is_random: ClassVar[bool] = False
    values: Floats

    def choose(self, system: System, gauge: Gauge, states: Floats) -> Floats:
        return self.values[None]


@dataclass(frozen=True, eq=False)
class Greedy(Adversary):
    """The choice that, held for ``foresight`` steps without other noise, comes nearest to failing."""

    words: ClassVar[str] = "a greedy push by the intervals"
    is_random: ClassVar[bool] = False
    choices: Floats
    foresight: int
    from_goal: bool = False

    @property
    def evaluations(self) -> int:
        return len(self.choices) * self.foresight

    def choose(self, system: System, gauge: Gauge, states: Floats) -> Floats:
        draws = np.tile(centres(system), (len(self.choices) * len(states), 1))
        draws[:, intervals(system)] = np.repeat(self.choices, len(states), axis=0)
        ahead, room = np.tile(states, (len(self.choices), 1)), np.zeros(len(draws))
        for _ in range(self.foresight):
            ahead = system.step(ahead, draws)
            room += gauge.depth(gauge.spec.goal.sets, ahead) if self.from_goal else gauge.clearance(ahead)
        return np.asarray(self.choices[room.reshape(len(self.choices), -1).argmin(axis=0)])


def intervals(system: System) -> list[int]:
    """The sources that the adversary picks."""
    return [number for number, law in enumerate(system.noise.sources) if not law.random]


def adversaries(system: System, has_goal: bool) -> list[Adversary]:
    """The adversaries that are worth trying, the cheapest first."""
    laws = [law for law in system.noise.sources if isinstance(law, Interval)]
    if not laws:
        return [Adversary()]
    ends = np.array([law.support for law in laws])
    if len(laws) == 1 or math.prod(len(law.candidates) for law in laws) <= _MOST_CHOICES:
        choices = np.array(list(itertools.product(*(law.candidates for law in laws))))
    else:
        upper = np.random.default_rng(0).random((_MOST_CHOICES // 2, len(ends))) < 0.5
        upper[0] = True
        choices = np.where(np.vstack([upper, ~upper]), ends[:, 1], ends[:, 0])
    greedy = [Greedy(choices, foresight, aim) for aim in (False, True)[: 1 + has_goal] for foresight in _FORESIGHTS]
    return [*map(Constant, choices), Constant(ends.mean(axis=1)), Adversary(), *greedy]
