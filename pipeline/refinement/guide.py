"""Paths that show where a barrier's risk comes from, and how much each axis's resolution costs along them.

A cell takes the value of its worst point, so the bound grows by about ``|∂ log B| · h / 2`` for each axis and
step, averaged over the paths that end unsafe. Those paths are sampled with the barrier itself as a guide, which
finds them however rare they are. They also leave a window that is too small, and so widen the next one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.inclusion import System
from nnsbf.bounds.partition import Grid
from nnsbf.models.arrays import Floats
from nnsbf.synthesis.barriers import GridBarrier

from ..simulation import initial_points, mean_map

_CANDIDATES = 12
_SPREAD = 1.5  # of the candidates, in units of the noise
_LONGEST_PULL = 6.0


@dataclass(frozen=True, eq=False)
class Guide:
    """``paths[time, path, x]``, NaN once unsafe, and ``|∂ log B|`` at each of their points."""

    paths: Floats
    slopes: Floats


def follow(barrier: GridBarrier, system: System, count: int, rng: np.random.Generator) -> Guide:
    spec, step = barrier.spec, mean_map(system)
    paths, slopes = np.full((spec.horizon + 1, count, spec.dim), np.nan), np.zeros((spec.horizon + 1, count, spec.dim))
    paths[0] = _starts(barrier, count, rng)
    for time in range(spec.horizon):
        alive = spec.is_safe(paths[time])
        slope, worst = _log_slopes(barrier.grids[time], barrier.layers[time], paths[time, alive])
        slopes[time, alive] = np.abs(slope)
        paths[time + 1, alive] = _tilted_noise(barrier, time + 1, step(worst), system, rng)
    return Guide(paths, slopes)


def _starts(barrier: GridBarrier, count: int, rng: np.random.Generator) -> Floats:
    """Initial points, mostly where the barrier is near its largest."""
    grid, values = barrier.grids[0], barrier.layers[0]
    points = [initial_points(barrier.spec, 8 * count, rng)]
    for box in barrier.spec.initial[:count]:
        block = grid.meeting(box)
        peak = np.unravel_index(values[block].argmax(), values[block].shape)
        centre = [
            edges[cells.start + i : cells.start + i + 2].mean()
            for edges, cells, i in zip(grid.edges, block, peak, strict=True)
        ]
        points.append(np.tile(np.clip(centre, box.low, box.high), (count // 16 + 1, 1)))
    candidates = np.concatenate(points)
    risks = barrier(candidates)
    weights = (risks / risks.max()) ** 3
    return np.asarray(candidates[rng.choice(len(candidates), count, p=weights / weights.sum())])


def _log_slopes(grid: Grid, values: NDArray[np.float32], points: Floats) -> tuple[Floats, Floats]:
    """``∂ log B`` from the neighbouring cells, and the corner of each point's cell that it leads to."""
    index = [np.searchsorted(edges[1:-1], points[:, d], "right") for d, edges in enumerate(grid.edges)]
    slopes, corners = np.zeros(points.shape), points.copy()
    inside = grid.box.contains(points)
    for d, edges in enumerate(grid.edges):
        before, after = np.maximum(index[d] - 1, 0), np.minimum(index[d] + 1, edges.size - 2)
        left, right = (
            np.log(values[(*index[:d], side, *index[d + 1 :])], dtype=np.float64) for side in (before, after)
        )
        distance = (edges[after] + edges[after + 1] - edges[before] - edges[before + 1]) / 2
        np.divide(right - left, distance, out=slopes[:, d], where=inside & (distance > 0))
        ends = edges[index[d] + (slopes[:, d] > 0)]
        corners[:, d] = np.where(slopes[:, d] != 0, ends + (points[:, d] - ends) / 64, points[:, d])
    return slopes, corners


def _tilted_noise(barrier: GridBarrier, time: int, means: Floats, system: System, rng: np.random.Generator) -> Floats:
    """Next states, drawn roughly in proportion to the noise's density times the barrier at that time."""
    spec, noise, last = barrier.spec, system.noise, time == barrier.spec.horizon
    pull = np.zeros(means.shape)
    if not last:
        pull = _log_slopes(barrier.grids[time], barrier.layers[time], means)[0] * noise.std
        pull *= noise.std / np.maximum(np.linalg.norm(pull, axis=1, keepdims=True) / _LONGEST_PULL, 1.0)
    draws = noise.sample(rng, len(means) * _CANDIDATES).reshape(len(means), _CANDIDATES, spec.dim)
    offsets = pull[:, None] + _SPREAD * draws
    states = means[:, None] + offsets
    if last:
        values = np.where(barrier.grids[time].box.contains(states) & spec.is_safe(states), 1e-30, 1.0)
    else:
        values = barrier(states, time)
    scores = np.log(values) + noise.log_density(offsets) - noise.log_density(draws) + rng.gumbel(size=values.shape)
    return np.asarray(states[np.arange(len(means)), scores.argmax(axis=1)])
