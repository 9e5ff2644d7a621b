"""A batch of runs, each followed until it fails or succeeds. All of this can be pickled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.properties.specification import Specification

from .adversaries import Adversary, intervals
from .gauge import Gauge
from .paths import evaluation_cost, membership_cost, uniform_points
from .risk import Trajectory

Draws = Callable[[int, Ints], Floats]
"""From the time and the numbers of the runs that go on, to ``[run, source]``."""


@dataclass(frozen=True, eq=False)
class Ends:
    """For each run. ``slack`` is how near it came to failing, if that was measured.

    If they were traced, ``history`` has for each time the numbers and the states of the runs that reached it.
    """

    failed: Bools
    undecided: Bools
    durations: Ints
    slack: Floats
    history: Sequence[tuple[Ints, Floats]] = ()

    def paths(self, runs: Ints) -> list[Floats]:
        """``[time, x]`` for each of these runs, to its end."""
        lengths = self.durations[runs] + 1
        paths = np.empty((len(runs), lengths.max(initial=0), self.history[0][1].shape[1]))
        for time, (alive, states) in enumerate(self.history[: paths.shape[1]]):
            paths[lengths > time, time] = states[np.searchsorted(alive, runs[lengths > time])]
        return [path[:length] for path, length in zip(paths, lengths, strict=True)]

    @property
    def trajectory(self) -> Trajectory:
        """The states of the first run that failed, if any did."""
        points = (point for path in self.paths(np.flatnonzero(self.failed)[:1]) for point in path.tolist())
        return tuple(tuple(value if np.isfinite(value) else None for value in point) for point in points)


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs of at most ``steps`` steps. If that is short of the horizon, those that still go on are undecided."""

    system: System
    spec: Specification
    steps: int
    gauge: Gauge
    adversary: Adversary

    @property
    def cost(self) -> int:
        """The cost of one step of one run, in multiply-adds."""
        return (evaluation_cost(self.system) + membership_cost(self.spec)) * (1 + self.adversary.evaluations)

    @property
    def is_random(self) -> bool:
        noisy = any(law.spread and (law.random or self.adversary.is_random) for law in self.system.noise.sources)
        return noisy or self.spec.start == "uniform"

    def fresh_draws(self, seed: tuple[int, ...], width: int) -> Draws:
        """Runs whose numbers differ by ``width`` meet the same noise, until most runs have ended."""
        rng, laws = np.random.default_rng(seed), self.system.noise.sources
        fixed = [None if law.spread else law.centre for law in laws]

        def draws(_time: int, alive: Ints) -> Floats:
            count = width if 4 * len(alive) > width else len(alive)
            drawn = np.empty((len(laws), count))
            for row, law, value in zip(drawn, laws, fixed, strict=True):
                row[:] = law.sample(rng, count) if value is None else value
            return (drawn if count == len(alive) else drawn.take(alive % width, axis=1)).T

        return draws

    def play(self, starts: Floats, draws: Draws, measure: bool = False, trace: bool = False) -> Ends:
        spec, goal, count, picked = self.spec, self.spec.goal, len(starts), intervals(self.system)
        failed, durations, slack = np.zeros(count, bool), np.full(count, self.steps), np.full(count, np.inf)
        alive, states, history = np.arange(count), starts, []
        with np.errstate(all="ignore"):
            for time in range(self.steps + 1):
                if time:
                    drawn = draws(time - 1, alive)
                    if (chosen := self.adversary.choose(self.system, self.gauge, states)) is not None:
                        drawn[:, picked] = chosen
                    states = self.system.step(states, drawn)
                    if measure:
                        slack[alive] = np.minimum(slack[alive], self.gauge.clearance(states))
                if trace:
                    history.append((alive, states))
                safe = spec.is_safe(states)
                going = safe & ~goal.arrived(states) if goal.ends_early else safe
                if not going.all():
                    failed[alive[~safe]], durations[alive[~going]] = True, time
                    alive, states = alive[going], states.T.compress(going, axis=1).T  # each state stays contiguous
                    if not alive.size:
                        break
            undecided = np.zeros(count, bool)
            if self.steps != spec.horizon:
                undecided[alive] = True
            elif alive.size:
                failed[alive] = ~goal.accepts_last(states)
                if measure and goal.sets:
                    slack[alive] = np.minimum(slack[alive], self.gauge.depth(goal.sets, states))
        if measure and goal.ends_early:  # a late arrival is a near miss
            slack = np.minimum(slack, self.steps - durations)
        return Ends(failed, undecided, durations, slack, history)

    def count(self, start: Floats, seed: tuple[int, ...], runs: int) -> tuple[int, int, Trajectory]:
        """The failures and the undecided among fresh runs from one start, and the path of a failure.

        Under a uniform start, only the hidden states are taken from ``start``.
        """
        distinct = runs if self.is_random else 1
        starts = np.tile(start, (distinct, 1))
        if self.spec.start == "uniform":
            starts[:, : self.spec.visible_dim] = uniform_points(self.spec, runs, np.random.default_rng((*seed, 1)))
        ends = self.play(starts, self.fresh_draws(seed, distinct), trace=True)
        alike = runs // distinct
        return alike * int(ends.failed.sum()), alike * int(ends.undecided.sum()), ends.trajectory
