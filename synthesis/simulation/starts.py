"""The search for the worst start, and for the worst adversary."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.properties.sets import in_any

from .adversaries import adversaries, intervals
from .paths import initial_points, inner_point, pulled_into
from .runs import Runs

_ROUNDS = ((8, 16), (4, 12), (3, 6), (3, 0), (1, 0))  # candidates kept, and new ones near the leader
_CORNERS, _SCATTERED = 256, 96
# Early rounds see few failures, and near misses can favour the wrong side. So these many corners stay to the last.
_LASTING_CORNERS = 4
_FEWEST_STEPS, _MOST_STEPS = 20, 200  # of a run in the search; by the second, the nearest miss shows the worst start
_MERGED = 0.1  # of one step's noise
_CONTESTED = 16  # starts on which adversaries are compared


def telling_steps(runs: Runs) -> int:
    """How long the search must follow a run: once runs that meet the same noise have merged, no start is worse."""
    spec, steps = runs.spec, min(runs.steps, _MOST_STEPS)
    if spec.goal.sets:
        return runs.steps
    if steps <= _FEWEST_STEPS or intervals(runs.system):
        return steps
    rng = np.random.default_rng(0)
    states = initial_points(spec, _SCATTERED, rng)
    with np.errstate(all="ignore"):
        for time in range(1, steps):
            states = runs.system.step(states, runs.system.noise.draw(rng, 1).repeat(len(states), axis=0))
            if time >= _FEWEST_STEPS and (np.ptp(states, axis=0) < _MERGED * runs.gauge.units).all():
                return time
    return steps


def worst_cases(runs: Runs, seed: int, effort: int) -> Iterator[tuple[Runs, Floats]]:
    """The leader after each round. Each has fewer candidates, and about ``effort`` plain runs in all."""
    spec, rng = runs.spec, np.random.default_rng([seed, 1])
    every_corner = (point for box in spec.initial for point in itertools.product(*box.corners.T))
    corners = set(itertools.islice(every_corner, _CORNERS))
    candidates = np.unique([*corners, *initial_points(spec, _SCATTERED, rng)], axis=0)
    candidates = candidates[in_any(spec.initial, candidates)]
    rivals = [dataclasses.replace(runs, adversary=each) for each in adversaries(runs.system, bool(spec.goal.sets))]
    if len(rivals) > 1:
        leaders = candidates[np.argsort(-_danger([runs], candidates, (seed, 3), effort)[0])[: _CONTESTED // 2]]
        contested = np.vstack([leaders, rng.permutation(candidates)[: _CONTESTED // 2]])
        runs = rivals[int(_danger(rivals, contested, (seed, 4), effort // 2).max(axis=1).argmax())]
    for stage, (keep, nearby) in enumerate(_ROUNDS):
        if len(candidates) > 1:
            [danger] = _danger([runs], candidates, (seed, 2, stage), effort)
            candidates = candidates[np.argsort(-danger, kind="stable")]
        lasting = [point for point in candidates if tuple(point) in corners][: _LASTING_CORNERS * (keep > 1)]
        yield runs, (leader := candidates[0])
        box = next(box for box in spec.initial if box.contains(leader))
        moves = rng.normal(size=(nearby, spec.dim)) * (box.high - box.low) / 8 / 2**stage
        # Pulled toward the leader, a point beyond a curved boundary would only come back to it.
        anchor = leader if box.constraints is None else inner_point(box, leader)
        candidates = np.unique([*candidates[:keep], *lasting, *pulled_into(box, leader + moves, anchor)], axis=0)


def _danger(rivals: list[Runs], candidates: Floats, seed: tuple[int, ...], effort: int) -> Floats:
    """``[rival, candidate]``: the share of failures, softened by how near the other runs came, which ranks rare
    events too. All candidates meet the same noise."""
    failures, misses = np.zeros((2, len(rivals), len(candidates)))
    plain = rivals[0].system.noise.is_plain and not rivals[0].spec.goal.sets
    for number, runs in enumerate(rivals):
        each = max(2, effort // (1 + runs.adversary.evaluations) // len(candidates)) if runs.is_random else 1
        ends = runs.play(np.repeat(candidates, each, axis=0), runs.fresh_draws(seed, each), measure=True)
        slack = np.nan_to_num(ends.slack, nan=0.0, posinf=np.inf).clip(0.0)
        finite = slack[np.isfinite(slack)]
        # With few runs, a sharp weight would leave the ranking to the one run that came nearest.
        sharpness = 3.0 if plain or not finite.size else 3 / max(1.0, 2 * finite.std())
        near = np.where(ends.failed, 0.0, np.exp(-sharpness * slack) + 1e-9 / (1 + slack))
        failures[number], misses[number] = (values.reshape(-1, each).mean(axis=1) for values in (ends.failed, near))
    weight = 1.0
    if failures.any() and not plain:
        # Bounded or clipped noise can bring a run to a face that it never crosses: failures must count for more.
        weight = min(0.5, failures.max() / max(2 * misses.max(), 1e-300))
    return np.asarray(failures + weight * misses)
