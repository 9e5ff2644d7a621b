"""How near a state is to failing. This ranks starts, moves and runs, and never decides whether a run has failed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.models.arrays import Floats
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification

from .paths import initial_points

_PAIRS = 64
_MOST_VALUES = 1 << 20  # of constraints, at a time
_FAINTEST = 1e-3  # of an axis' extent: its unit where no noise reaches it


@dataclass(frozen=True, eq=False)
class Gauge:
    """Distances to the sets' boundaries, in ``units[x]`` of about one step's noise."""

    spec: Specification
    units: Floats

    @classmethod
    def of(cls, system: System, spec: Specification) -> Gauge:
        """Noise that is not added to a state is measured by how fast it parts two runs from one start."""
        spec = spec.unfenced  # a hidden state on its face is no near miss
        if system.noise.is_plain:
            return cls(spec, system.noise.std)
        rng, units = np.random.default_rng(0), np.zeros(spec.dim)
        states = starts = np.tile(initial_points(spec, _PAIRS, rng), (2, 1))
        with np.errstate(all="ignore"):
            for time in range(1, spec.dim + 3):  # by then it has passed through any chain of integrators
                states = system.step(states, system.noise.draw(rng, len(states)))
                gaps = np.nan_to_num(states[:_PAIRS] - states[_PAIRS:], nan=0.0, posinf=0.0, neginf=0.0)
                units = np.maximum(units, np.abs(gaps).mean(axis=0) / time**0.5)
                states = np.where(spec.is_safe(states)[:, None], states, starts)
        extent = spec.safe.high - spec.safe.low
        return cls(spec, np.where(units > 0, units, _FAINTEST * np.where(np.isfinite(extent), extent, 1.0)))

    def clearance(self, states: Floats) -> Floats:
        """``[point]``: from the unsafe states; negative among them."""
        distance = self._depth(self.spec.safe, states)
        for obstacle in self.spec.obstacles:
            distance = np.minimum(distance, -self._depth(obstacle, states))
        return np.where(np.isnan(distance), -np.inf, distance)

    def depth(self, sets: Sequence[Box], states: Floats) -> Floats:
        """``[point]``: how far inside the union; negative outside."""
        return np.asarray(np.fmax.reduce([self._depth(box, states) for box in sets]))

    def _depth(self, box: Box, states: Floats) -> Floats:
        depth = (np.minimum(states - box.low, box.high - states) / self.units).min(axis=1)
        if box.constraints is not None:
            graph, shifts = box.constraints.graph, np.vstack([0 * self.units, np.diag(self.units)])[:, None]
            size = max(1, _MOST_VALUES // (len(shifts) * graph.outputs.size))
            for part in (slice(first, first + size) for first in range(0, len(states), size)):
                values = graph(states[part] + shifts)
                slopes = np.sqrt(np.nansum((values[1:] - values[0]) ** 2, axis=0))
                depth[part] = np.minimum(depth[part], (-values[0] / np.maximum(slopes, 1e-100)).min(axis=1))
        return np.asarray(depth)
