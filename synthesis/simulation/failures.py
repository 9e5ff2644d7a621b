"""Failing runs that differ as much as can be, to train on. They are chosen, so they say nothing of the risk."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats
from nnsbf.models.properties.sets import stack_boxes

from .paths import initial_points, inner_point, pulled_into
from .runs import Ends, Runs
from .splitting import Splitter, affordable_chains

_CHOICE = 10  # failures to choose from, for each one that is wanted
_NEAREST = 8  # halvings of the initial set's width, down to which starts close in on the worst one
_END_WEIGHT = 1e-3  # of a run's last state beside its start, so that it only tells apart runs whose starts are alike


def failing_runs(
    runs: Runs, worst: Floats, wanted: int, batches: range, seed: int, work: float, execution: Execution
) -> Iterator[list[Floats]]:
    """Ever better choices of up to ``wanted`` runs, each ``[time, x]``. ``batches`` numbers the runs to try.

    Failures that are too rare for those are sought by splitting, from the ``worst`` start.
    """
    chosen, seen = list[Floats](), 0
    jobs = (partial(_batch, runs, worst, (seed, 8, first), batches.step, wanted) for first in batches)
    for failures, paths in execution.spread(jobs):
        chosen, seen = _most_distinct(runs, [*chosen, *paths], wanted), seen + failures
        yield chosen
        if seen >= _CHOICE * wanted:
            return
    if len(chosen) < wanted and runs.is_random and (chains := affordable_chains(runs, work)):
        splitter = Splitter(runs, worst)
        if (pilot := splitter.pilot((seed, 9), 2 * chains)) is not None:
            yield _most_distinct(runs, [*chosen, *_failed_paths(splitter.play(pilot.failing, trace=True))], wanted)


def _batch(runs: Runs, worst: Floats, seed: tuple[int, ...], size: int, wanted: int) -> tuple[int, list[Floats]]:
    """Half of the starts are from the whole initial set, and half from around the worst one."""
    rng = np.random.default_rng((*seed, 1))
    box = next(box for box in runs.spec.initial if box.contains(worst))
    reach = (box.high - box.low) / 2 ** rng.uniform(1, _NEAREST, (size // 2, 1))
    anchor = worst if box.constraints is None else inner_point(box, worst)
    near = pulled_into(box, worst + reach * rng.normal(size=reach.shape), anchor)
    starts = np.vstack([worst, near, initial_points(runs.spec, size - size // 2, rng)])
    ends = runs.play(starts, runs.fresh_draws(seed, len(starts)), trace=True)
    return int(ends.failed.sum()), _most_distinct(runs, _failed_paths(ends), wanted)


def _failed_paths(ends: Ends) -> list[Floats]:
    return ends.paths(np.flatnonzero(ends.failed))


def _most_distinct(runs: Runs, paths: list[Floats], wanted: int) -> list[Floats]:
    """Farthest-point sampling, from the first path on. Runs with the same start and end count once."""
    if not paths:
        return []
    widths = np.ptp(stack_boxes(runs.spec.initial, runs.spec.dim), axis=(0, 1))
    starts = np.array([path[0] for path in paths]) / np.where(widths > 0, widths, 1.0)
    ends = np.nan_to_num(np.array([path[-1] for path in paths]), posinf=0.0, neginf=0.0)
    sizes = np.abs(ends).max(axis=0)
    points = np.hstack([starts, _END_WEIGHT * ends / np.where(sizes > 0, sizes, 1.0)])
    chosen, distances = list[Floats](), np.full(len(paths), np.inf)
    while len(chosen) < wanted and distances[farthest := int(distances.argmax())] > 0:
        chosen.append(paths[farthest].copy())
        distances = np.minimum(distances, np.abs(points - points[farthest]).sum(axis=1))
    return chosen
