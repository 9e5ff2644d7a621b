"""Simulated paths that show where a barrier is needed. They wander further than the system does, by as much as rare
failures and the recursion's own blur call for. No choice made from them can make a bound wrong.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nnsbf.bounds.inclusion.moves import Add, Draw, Move
from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.models.arrays import Floats
from nnsbf.models.noise.laws import Discrete, Law
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.simulation.estimates import initial_points

LONGEST = 300
"""Steps of a path. After them it is taken to have settled."""
_WORK = 6e9  # multiply-adds for all paths
_POINTS = 300_000  # for all paths and steps, at most
_FINEST = 3e6  # about the nodes of the last layer that a minute buys; the blur is that of such a lattice
_SEEN = 16  # paths: only about one in this many is bold and has a given extreme start
_HELD = 40.0  # times the variance, for an adversary or for ever: a draw is then held for about ten steps
_BESIDE = 1e-6  # of a coordinate: starts move so far, since a cell that touches a switch has both of its branches
_ANY_VALUE = 0.02  # of a bold path's draws are extreme at least, so that rare values of a discrete law are seen


@dataclass(frozen=True, eq=False)
class Cloud:
    """For each boundary between moves: ``paths[time, path, x]``, NaN where a path has ended."""

    paths: list[Floats]

    def points(self, boundary: int, time: int | None = None) -> Floats:
        """At one time, or at all."""
        paths = self.paths[boundary] if time is None else self.paths[boundary][time : time + 1]
        flat = paths.reshape(-1, paths.shape[2])
        return flat[np.isfinite(flat).all(axis=1)]

    def ranges(self, boundary: int) -> Floats:
        """``[time, dir, x]``. A time that no path lives to see has the range of the last one that some do."""
        paths = np.where(np.isfinite(self.paths[boundary]), self.paths[boundary], np.nan)
        ranges = np.stack([np.fmin.reduce(paths, axis=1), np.fmax.reduce(paths, axis=1)], axis=1)
        known = np.isfinite(ranges).all(axis=(1, 2))
        return np.nan_to_num(ranges[np.maximum.accumulate(np.arange(len(ranges)) * known)])


def sample_cloud(moves: tuple[Move, ...], spec: Specification, negligible: float) -> Cloud:
    """It is meant to miss no more than the risk ``negligible``."""
    steps = LONGEST if spec.forever else min(spec.steps, LONGEST)
    cost = sum(max((graph.cost for graph in move.graphs), default=3000) for move in moves if isinstance(move, Map))
    count = int(
        np.clip(min(_WORK / cost, _POINTS) / (steps if not spec.goal.ends_early else min(steps, 60)), 512, 16384)
    )
    rare = negligible / spec.dim / (1 if spec.forever else max(spec.steps / 20, 1))
    rough = _Sampler(moves, spec, rare, count).run(steps, count // 8, np.zeros(spec.dim))
    ranges = rough.ranges(0)
    widths = np.median(ranges[:, 1] - ranges[:, 0], axis=0) if is_brief(spec) else np.ptp(rough.points(0), axis=0)
    return _Sampler(moves, spec, rare, count).run(steps, count, widths / min(_FINEST ** (1 / spec.dim), 300) / 2)


def is_brief(spec: Specification) -> bool:
    """Whether each step gets a window of its own. Otherwise all are alike, and the recursion may end early."""
    return not spec.forever and not spec.goal.ends_early and spec.steps <= 50


class _Sampler:
    def __init__(self, moves: tuple[Move, ...], spec: Specification, rare: float, count: int) -> None:
        self.moves, self.spec, self.rng = moves, spec, np.random.default_rng(0)
        self.rare, self.common = min(rare, _SEEN / count), _SEEN / count
        self._stretch = NormalDist().inv_cdf(self.rare) / NormalDist().inv_cdf(self.common)
        self._unending = spec.forever and not spec.target

    def run(self, steps: int, count: int, blur: Floats) -> Cloud:
        spec, rng = self.spec, self.rng
        boldness = np.linspace(-1, 2, count).clip(0, 1)  # a third of the paths are the system's own
        held = [np.full(count, np.nan) for _ in self.moves]
        paths: list[list[Floats]] = [[] for _ in range(len(self.moves) + 1)]
        state = initial_points(spec, count, rng)
        nudges = _BESIDE * (np.abs(state) + _BESIDE) * rng.standard_normal(state.shape) * (boldness > 0)[:, None]
        state = (state + nudges).clip(spec.safe.low, spec.safe.high)
        for time in range(steps):
            alive = spec.is_running(state) | (spec.is_safe(state) & (time == 0))
            if time and not alive.any():
                break
            points = state[alive]
            for number, move in enumerate([*self.moves, None]):
                paths[number].append(np.full((count, points.shape[1]), np.nan))
                paths[number][-1][alive] = points
                if isinstance(move, Map):
                    points = move(points)
                elif isinstance(move, Draw):
                    points = np.c_[points, self._draws(move.law, boldness, held[number])[alive]]
                elif isinstance(move, Add):
                    points = points.copy()
                    points[:, move.axis] += (
                        move.scale * self._draws(move.law, boldness, held[number])[alive] + move.shift
                    )
            state = paths[-1][-1]
            blurred = state + rng.standard_normal(state.shape) * blur * (np.sqrt(boldness) * self._stretch)[:, None]
            state = np.where(spec.is_safe(state)[:, None], blurred.clip(spec.safe.low, spec.safe.high), np.nan)
        return Cloud([np.array(own) for own in paths])

    def _draws(self, law: Law, boldness: Floats, held: Floats) -> Floats:
        """Bold paths stretch an unbounded law. A bounded one gains as much variance from extreme and held draws."""
        rng, count = self.rng, boldness.size
        draws = law.sample(rng, count)
        if not math.isfinite(sum(law.support)):
            stretch = (law.reach(self.rare)[1] - law.centre) / (law.reach(self.common)[1] - law.centre)
            return np.asarray(law.centre + (draws - law.centre) * (1 + (stretch - 1) * boldness))
        choices = np.array(law.atoms[0] if isinstance(law, Discrete) else law.support)
        wanted = 1 + (self._stretch**2 - 1) * boldness if law.random and not self._unending else 1 + _HELD * boldness
        most = max(float(np.mean(((choices - law.centre) / (law.spread or 1.0)) ** 2)), 1.0)
        share = np.maximum((wanted - 1) / max(most - 1, 1e-9), _ANY_VALUE * boldness)
        draws = np.where(rng.random(count) < share, rng.choice(choices, count), draws)
        left = np.maximum(wanted / most, 1.0)  # holding with the chance p multiplies a sum's variance by (1+p) / (1−p)
        held[:] = np.where((rng.random(count) < (left - 1) / (left + 1)) & np.isfinite(held), held, draws)
        return held
