"""Paths that show where a barrier's risk comes from, and how much each axis's resolution costs along them.

A cell takes the value of its worst point, so the bound grows by about ``|∂ log B| · h / 2`` for each axis and
step, averaged over the paths that end unsafe. Those paths are sampled with the barrier itself as a guide, which
finds them however rare they are. They also leave a window that is too small, and so widen the next one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System, mean_gaps
from nnsbf.models.arrays import Floats
from nnsbf.models.noise.gaussian import GaussianAxes
from nnsbf.synthesis.barriers.constant import GridBarrier
from nnsbf.synthesis.simulation.estimates import initial_points, mean_map

_CANDIDATES = 12  # for each next state: enough to find the costly side, and the guide's time grows with it
_SPREAD = 1.5  # of the candidates, in units of the noise: wider than it, so that their weights stay bounded
_LONGEST_PULL = 6.0  # in units of the noise: a longer shift has a probability below 1e-9, and the slope is local
_BLURRED = 2  # in units of the noise: nodes closer than this add nothing to an image, as the noise blurs them
_START_CANDIDATES = 8  # for each path, so that there are some near the barrier's peak to choose from
_PATHS_PER_PEAK = 16  # one candidate at each box's peak for this many paths, as random points miss a narrow one
_START_POWER = 3  # of the barrier, as a start's weight: only the worst start counts, but it moves between levels
_SAFE_AT_LAST = 1e-30  # stands for a barrier of 0, whose logarithm is needed
# Paths follow these powers of the barrier by turns. The lower ones find the ways to fail that do not dominate yet,
# but would once their cells were made wider.
_POWERS = np.array([1.0, 1.0, 0.6, 0.3])


@dataclass(frozen=True, eq=False)
class Guide:
    """``paths[time, path, x]``, NaN once unsafe, and ``|∂ log B|`` at each of their points."""

    paths: Floats
    slopes: Floats


def follow(barrier: GridBarrier, inclusion: Inclusion, system: System, count: int, rng: np.random.Generator) -> Guide:
    """Like the recursion, a path goes on from a corner of the box around its cell's image.

    Nodes that are far apart beside the noise enlarge that box.
    """
    spec, step, noise = barrier.spec, mean_map(system), GaussianAxes.of(system.noise)
    paths, slopes = np.full((spec.steps + 1, count, spec.dim), np.nan), np.zeros((spec.steps + 1, count, spec.dim))
    paths[0] = _starts(barrier, count, rng)
    powers = np.resize(_POWERS, count)[:, None]
    for time in range(spec.steps):
        alive = spec.is_safe(paths[time])
        grid, points = barrier.grids[time], paths[time, alive]
        cell = grid.locate(points)
        cells = np.where(cell[:, None, None] >= 0, grid.regions(np.maximum(cell, 0)), points[:, None])
        centres = cells.mean(axis=1)
        region = inclusion.partition.locate(centres)
        gains, images = np.abs(inclusion.A[region].mean(axis=1)), step(centres)
        gaps = np.nan_to_num(mean_gaps(inclusion.A[region], inclusion.b[region], cells), posinf=0.0)
        radii = np.einsum("pyx,px->py", gains, cells[:, 1] - centres) + gaps / 2
        radii += np.maximum(barrier.nodes[time].widths_at(images) - _BLURRED * noise.std, 0.0)
        paths[time + 1, alive] = _tilted_noise(barrier, time + 1, (images, radii), powers[alive], noise, rng)
        through_box = np.einsum("pyx,py->px", gains, np.abs(_log_slopes(barrier, time + 1, paths[time + 1, alive])))
        slopes[time, alive] = np.maximum(np.abs(_log_slopes(barrier, time, points)), through_box) * powers[alive]
    return Guide(paths, slopes)


def _starts(barrier: GridBarrier, count: int, rng: np.random.Generator) -> Floats:
    """Initial points, mostly where the barrier is near its largest."""
    grid, values = barrier.grids[0], barrier.layers[0]
    points = [initial_points(barrier.spec, _START_CANDIDATES * count, rng)]
    for box in barrier.spec.initial[:count]:
        block = grid.meeting(box)
        peak = np.unravel_index(values[block].argmax(), values[block].shape)
        centre = [
            edges[cells.start + i : cells.start + i + 2].mean()
            for edges, cells, i in zip(grid.edges, block, peak, strict=True)
        ]
        points.append(np.tile(np.clip(centre, box.low, box.high), (count // _PATHS_PER_PEAK + 1, 1)))
    candidates = np.concatenate(points)
    risks = barrier(candidates)
    weights = (risks / risks.max()) ** _START_POWER
    return np.asarray(candidates[rng.choice(len(candidates), count, p=weights / weights.sum())])


def _log_slopes(barrier: GridBarrier, time: int, points: Floats) -> Floats:
    """``∂ log B`` from the neighbouring cells; 0 off the grid, and after the last step."""
    slopes = np.zeros(points.shape)
    if time == barrier.spec.steps:
        return slopes
    grid, values = barrier.grids[time], barrier.layers[time]
    index = [np.searchsorted(edges[1:-1], points[:, d], "right") for d, edges in enumerate(grid.edges)]
    inside = grid.box.contains(points)
    for d, edges in enumerate(grid.edges):
        before, after = np.maximum(index[d] - 1, 0), np.minimum(index[d] + 1, edges.size - 2)
        left, right = (np.log(values[(*index[:d], at, *index[d + 1 :])], dtype=np.float64) for at in (before, after))
        distance = (edges[after] + edges[after + 1] - edges[before] - edges[before + 1]) / 2
        np.divide(right - left, distance, out=slopes[:, d], where=inside & (distance > 0))
    return slopes


def _tilted_noise(
    barrier: GridBarrier,
    time: int,
    images: tuple[Floats, Floats],
    powers: Floats,
    noise: GaussianAxes,
    rng: np.random.Generator,
) -> Floats:
    """Next states, drawn roughly in proportion to the noise's density times a power of the barrier at that time.

    ``images`` is the centres and half-widths of the boxes that the noise is added to.
    """
    spec, (centres, radii) = barrier.spec, images
    pull = _log_slopes(barrier, time, centres) * noise.std * powers
    pull *= noise.std / np.maximum(np.linalg.norm(pull, axis=1, keepdims=True) / _LONGEST_PULL, 1.0)
    draws = noise.sample(rng, len(centres) * _CANDIDATES).reshape(len(centres), _CANDIDATES, spec.dim)
    corners = rng.choice([-1.0, 1.0], draws.shape)
    corners[:, ::2] = np.sign(pull)[:, None]
    offsets = pull[:, None] + _SPREAD * draws
    states = centres[:, None] + corners * radii[:, None] + offsets
    if time == spec.steps:
        values = np.where(barrier.grids[time].box.contains(states) & spec.is_safe(states), _SAFE_AT_LAST, 1.0)
    else:
        values = barrier(states, time)
    scores = powers * np.log(values) + noise.log_density(offsets) - noise.log_density(draws)
    return np.asarray(states[np.arange(len(centres)), (scores + rng.gumbel(size=values.shape)).argmax(axis=1)])
