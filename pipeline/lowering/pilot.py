"""Where runs go. This chooses the domains on which errors are bounded, and enters no proof: guards enforce them."""

from __future__ import annotations

import dataclasses
from functools import cached_property

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.runtime.execution import single_threaded_blas
from nnsbf.models.arrays import Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.graph.flow import depending
from nnsbf.models.graph.graph import Graph
from nnsbf.models.noise.laws import Discrete, point
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.simulation.gauge import Gauge
from nnsbf.synthesis.simulation.paths import initial_points, sample_paths

_POINTS, _FEWEST_RUNS, _MOST_STEPS = 4096, 64, 2000
_BLUR = 8.0  # standard deviations over the runs, by which their states are moved to stand for rare ones
_TAIL = 1e-15  # of a disturbance, past which no value is tried


class Pilot:
    """Points are ``[point, state and then disturbance]``, and are the same at every call."""

    def __init__(self, dynamics: Dynamics, noise: Noise, spec: Specification) -> None:
        exact = {**dynamics.laws, **dict.fromkeys(dynamics.errors, point(0.0))}
        self.system, self._spec = System(dataclasses.replace(dynamics, laws=exact), noise), spec
        self.sees_all_steps = not spec.forever and spec.steps <= _MOST_STEPS

    @cached_property
    def units(self) -> Floats:
        """For each state, about the noise of one step."""
        return Gauge.of(self.system, self._spec).units

    @cached_property
    def near_runs(self) -> Floats:
        spec, rng = self._spec, np.random.default_rng(0)
        steps = spec.steps if self.sees_all_steps else _MOST_STEPS
        starts = initial_points(spec, max(_FEWEST_RUNS, _POINTS // steps), rng)
        with single_threaded_blas(), np.errstate(all="ignore"):
            paths = sample_paths(self.system, spec, starts, rng, steps=steps)
        seen = np.asarray(np.isfinite(paths).all(axis=2))
        spreads = [
            np.tile(states[visited].std(axis=0), (visited.sum(), 1))
            for states, visited in zip(paths, seen, strict=True)
            if visited.any()
        ]
        moves = _BLUR * np.maximum(np.vstack(spreads), self.units) * rng.uniform(-1, 1, (seen.sum(), spec.dim))
        return self._with_draws(np.vstack([paths[seen], paths[seen] + moves]).clip(*spec.safe.corners))

    @cached_property
    def all_over(self) -> Floats:
        """Over the safe set, and where it is unbounded, over the range of the runs."""
        faces, runs = self._spec.safe.corners, self.near_runs[:, : self._spec.dim]
        low, high = np.where(np.isfinite(faces), faces, [runs.min(axis=0), runs.max(axis=0)])
        shares = np.random.default_rng(1).uniform(-0.25, 1.25, (_POINTS, low.size)).clip(0, 1)
        return np.vstack([self.near_runs, self._with_draws(low + shares * (high - low))])

    def reads_draws(self, graph: Graph, outputs: slice) -> bool:
        """Whether these outputs of a graph of the states and disturbances depend on the step's random draws."""
        random = [bool(law.random and law.spread) for law in self.system.noise.disturbances.values()]
        marked = np.array([False] * self._spec.dim + random)[: graph.inputs]
        return bool(depending(graph, marked)[graph.outputs[outputs]].any())

    def _with_draws(self, states: Floats) -> Floats:
        rng, count = np.random.default_rng(2), len(states)
        draws = [
            law.sample(rng, count) if isinstance(law, Discrete) else rng.uniform(*law.reach(_TAIL), count)
            for law in self.system.noise.disturbances.values()
        ]
        return np.column_stack([states, *draws])


def box_around(points: Floats, margin: float) -> Floats:
    """``[dir, x]``, wider by ``margin`` times its width on each side. Its faces have few digits, so that another
    machine's rounding does not move them."""
    finite = points[np.isfinite(points).all(axis=1)]
    low, high = (finite.min(axis=0), finite.max(axis=0)) if len(finite) else np.zeros((2, points.shape[1]))
    width = np.where(high > low, high - low, np.maximum(np.abs(low), 1.0) / 16)
    unit = 2.0 ** np.floor(np.log2(width) - 4.3)
    return np.stack([np.floor((low - margin * width) / unit), np.ceil((high + margin * width) / unit)]) * unit


def rounded_up(bounds: Floats) -> Floats:
    """To four binary digits, and by at least 1%, for the same reason."""
    fractions, exponents = np.frexp(np.maximum(bounds * 1.01, 1e-90))
    return np.asarray(np.ldexp(np.ceil(fractions * 16) / 16, exponents))
