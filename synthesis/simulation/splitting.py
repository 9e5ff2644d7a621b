"""The risk of a rare failure, by sequential importance sampling with multilevel splitting.

A run is a function of independent standard normal numbers. A population of runs is led through the nested events
"comes at least this near to failing", and the risk is the product of the shares that pass each. Between levels, the
survivors multiply by moves that keep the normal law, given the event. A pilot population fixes the levels and the
sizes of the moves beforehand, so each further population gives an unbiased estimate, and their scatter is the error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.execution import Execution, single_threaded_blas
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.noise.laws import Discrete, Interval, Laplace, Law, Normal, Triangular, TruncatedNormal, Uniform

from .risk import CONFIDENCE
from .runs import Ends, Runs

_CHAIN = 6  # runs that a survivor becomes; one in as many passes a level
_LEVELS = 18  # which reach down to 1e-14
_JOBS, _GROUPS = 2, 6  # a job steps several populations at once, which saves the interpreter's time
_FEWEST_CHAINS, _MOST_CHAINS = 8, 256  # of a population; with fewer, most populations die out
_USUAL_LEVELS = 6  # for sharing out the work
_MOST_VALUES = 1 << 23  # normal numbers in a job
_ACCEPTANCE = 0.4  # of moves, near which such chains mix best

Level = tuple[float, float]
"""The slack that a run must not exceed, and the size of the moves among such runs."""


class Pilot(NamedTuple):
    """The levels, and the members of the last population that fail."""

    levels: list[Level]
    failing: Floats


def affordable_chains(runs: Runs, work: float) -> int:
    """How many Markov chains a population can have for this work; 0 if that is too few."""
    affordable = work / (runs.cost * runs.steps * _USUAL_LEVELS * _JOBS)
    fitting = _MOST_VALUES / (runs.steps * len(runs.system.noise.sources))
    chains = int(min(min(affordable, fitting) / (_GROUPS * _CHAIN), _MOST_CHAINS))
    return chains if chains >= _FEWEST_CHAINS else 0


def rare_risk(
    runs: Runs, start: Floats, seed: int, work: float, execution: Execution
) -> tuple[float, float, float] | None:
    """An estimate and its approximate interval; None if it would cost too much, or no failure is reached."""
    from scipy.special import stdtrit

    if not (chains := affordable_chains(runs, work)):
        return None
    splitter = Splitter(runs, start)
    with single_threaded_blas():
        pilot = splitter.pilot((seed, 6), 2 * chains)
    if pilot is None:
        return None
    jobs = [partial(splitter.estimates, (seed, 7, job), chains, pilot.levels) for job in range(_JOBS)]
    estimates = np.concatenate(list(execution.spread(jobs)))
    if np.count_nonzero(estimates) < len(estimates) / 2:
        return None
    mean = float(estimates.mean())
    error = estimates.std(ddof=1) / math.sqrt(len(estimates)) / mean
    factor = math.exp(stdtrit(len(estimates) - 1, (1 + CONFIDENCE) / 2) * error)  # such estimates are skewed
    return mean, mean / factor, min(mean * factor, 1.0)


@dataclass(frozen=True, eq=False)
class Splitter:
    """A population is ``normals[run, time, noisy source]``, with each run's slack, which is −∞ if it fails."""

    runs: Runs
    start: Floats

    def pilot(self, seed: tuple[int, ...], chains: int) -> Pilot | None:
        rng, levels, size = np.random.default_rng(seed), list[Level](), 0.8
        normals, slack = self._first(rng, chains * _CHAIN)
        while len(levels) < _LEVELS:
            lower = np.sort(slack[slack < (levels[-1][0] if levels else np.inf)])
            if not lower.size:
                return None
            level = float(lower[min(chains, lower.size) - 1])
            if level == -np.inf:
                return Pilot(levels, normals[slack == -np.inf])
            if len(levels) >= 2 and level > (levels[-2][0] - level) * (_LEVELS - len(levels)):
                return None  # even at twice this pace, the levels run out first
            levels.append((level, size))
            chosen = _resampled(rng, np.flatnonzero(slack <= level), chains)
            normals, slack, accepted = self._multiplied(rng, normals[chosen], slack[chosen], levels[-1])
            size = min(size * math.exp(1.5 * (accepted - _ACCEPTANCE)), 1.0)
        return None

    def estimates(self, seed: tuple[int, ...], chains: int, levels: list[Level]) -> Floats:
        """One for each of `_GROUPS` independent populations."""
        rng, members = np.random.default_rng(seed), chains * _CHAIN
        normals, slack = self._first(rng, _GROUPS * members)
        shares, groups = np.ones(_GROUPS), np.repeat(np.arange(_GROUPS), members)
        for level in levels:
            passed = [np.flatnonzero((groups == group) & (slack <= level[0])) for group in range(_GROUPS)]
            shares *= [survivors.size / members for survivors in passed]
            if not shares.any():
                return shares
            chosen = np.concatenate([_resampled(rng, survivors, chains) for survivors in passed if survivors.size])
            normals, slack, _ = self._multiplied(rng, normals[chosen], slack[chosen], level)
            groups = np.tile(groups[chosen], _CHAIN)
        return shares * np.bincount(groups[slack == -np.inf], minlength=_GROUPS) / members

    def _first(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        noisy = sum(1 for law in self.runs.system.noise.sources if law.spread)
        normals = rng.standard_normal((count, self.runs.steps, noisy))
        return normals, self._slack(normals)

    def _multiplied(
        self, rng: np.random.Generator, normals: Floats, slack: Floats, level: Level
    ) -> tuple[Floats, Floats, float]:
        """Every state of a Crank–Nicolson chain from each run, and the share of its moves that were accepted."""
        (limit, size), chain, accepted = level, [(normals, slack)], []
        for _ in range(_CHAIN - 1):
            moved = math.sqrt(1 - size**2) * normals + size * rng.standard_normal(normals.shape)
            found = self._slack(moved)
            accepted.append(found <= limit)
            normals, slack = np.where(accepted[-1][:, None, None], moved, normals), np.where(accepted[-1], found, slack)
            chain.append((normals, slack))
        all_normals, all_slack = map(np.concatenate, zip(*chain, strict=True))
        return all_normals, all_slack, float(np.mean(accepted))

    def _slack(self, normals: Floats) -> Floats:
        ends = self.play(normals, measure=True)
        return np.where(ends.failed, -np.inf, np.nan_to_num(ends.slack).clip(0.0))

    def play(self, normals: Floats, measure: bool = False, trace: bool = False) -> Ends:
        laws, columns = self.runs.system.noise.sources, iter(normals.T)
        drawn = np.empty((len(laws), *normals.shape[1::-1]))
        for row, law in zip(drawn, laws, strict=True):
            row[:] = from_normal(law, next(columns)) if law.spread else law.centre
        starts = np.tile(self.start, (len(normals), 1))
        return self.runs.play(starts, lambda time, alive: drawn[:, time].take(alive, axis=1).T, measure, trace)


def _resampled(rng: np.random.Generator, runs: Ints, count: int) -> Ints:
    """Systematically: each run is taken equally often on average, and as evenly as can be."""
    return np.asarray(rng.permutation(runs)[(rng.integers(runs.size) + np.arange(count) * runs.size) // count])


def from_normal(law: Law, z: Floats) -> Floats:
    """The rising function that turns a standard normal number into a draw from the law."""
    from scipy.special import log_ndtr, ndtr, ndtri

    match law:
        case Normal():
            return law.mean + law.std * z
        case Laplace():
            return np.asarray(-np.sign(z) * law.scale * (math.log(2) + log_ndtr(-np.abs(z))))
        case Uniform():
            return np.asarray(law.low + (law.high - law.low) * ndtr(z))
        case Triangular():
            inward = (law.high - law.low) * np.sqrt(ndtr(-np.abs(z)) / 2)
            return np.where(z < 0, law.low + inward, law.high - inward)
        case Interval():
            return np.where(z < 0, law.low, law.high)
        case TruncatedNormal() if law.low > 0:
            return -from_normal(law.mirrored(), -z)
        case TruncatedNormal():
            first, last = ndtr(law.low / law.std), ndtr(law.high / law.std)
            return np.asarray(np.clip(law.std * ndtri(first + (last - first) * ndtr(z)), law.low, law.high))
        case Discrete():
            values, weights = law.atoms
            return np.asarray(values[np.searchsorted(np.cumsum(weights[:-1]), ndtr(z), "right")])
    raise TypeError(f"the law {law.kind} has no quantile function")
