"""Pilot trajectories, which show where a plan must look. They enter no proof."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.operators import Compose, Operator
from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.noise.laws import Discrete, Law, Normal
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.simulation.paths import initial_points

from .settings import SETTINGS

_HELD = 0.9  # the chance that a bold path keeps an extreme of bounded noise for another step, at most


class Pilots(NamedTuple):
    """``states[time]`` has all that arrive then. ``inputs[time][number]`` has, for those that go on, the input and the
    draws of each composition, and ``masses[time]`` is their share of what set out."""

    states: list[Floats]
    inputs: list[list[Floats]]
    masses: list[float]


def bold_pilots(
    operators: tuple[Operator, ...],
    spec: Specification,
    count: int,
    rare: float,
    blur: Sequence[Sequence[Floats]],
    push: float = 0.0,
    starts: Floats | None = None,
) -> Pilots:
    """With noise so much wider that they reach what has the probability ``rare`` in a step.

    ``blur[time]`` has the spacing of the first few compositions' lattices; they take a step for each entry. The edge
    of a domain moves inward at each step, so each path is also pushed steadily, by ``push`` cells a step. One that
    fails is replaced by a copy of another. They end when nearly all have reached the target. A third of them set out
    from the ``starts``, if those are given.
    """
    rng, pilots, mass = np.random.default_rng(0), Pilots([], [], []), 1.0
    noise, state = _Noise(rng, rare, spec.forever and not spec.target), initial_points(spec, count, rng)
    directions, weights = _directions(rng, count, spec.dim), np.ones(count)
    if starts is not None:
        state[::3] = rng.choice(starts, len(state[::3]))
    for time in range(len(blur) + 1):
        pilots.states.append(state[np.isfinite(state).all(axis=1)])
        safe = spec.is_safe(state)
        running = safe & ~spec.goal.arrived(state)
        mass *= float(weights[running].sum()) / max(float(weights[safe].sum()), 1e-300)
        if time == len(blur) or mass < SETTINGS.covered:
            break
        kept = np.flatnonzero(running)
        weights = weights[kept] / weights[kept].sum()
        crowding = _crowding(state[kept], weights, SETTINGS.crowd_cells * blur[time][0]) if push else np.ones(kept.size)
        sums, wanted = np.cumsum(weights / crowding), max(round(mass * count), kept.size)
        chosen = np.searchsorted(sums[:-1], (np.arange(wanted) + rng.random()) / wanted * sums[-1])
        kept, weights = kept[chosen], crowding[chosen]
        state, directions = _step(operators, spec, state[kept], noise, blur[time], pilots), directions[kept]
        pilots.masses.append(mass)
        if push:
            state += push * directions * blur[time][0]
            turning = rng.random(kept.size) < SETTINGS.turning
            directions[turning] = _directions(rng, int(turning.sum()), spec.dim)
    return pilots


def _crowding(points: Floats, weights: Floats, sizes: Floats) -> Floats:
    """A power of the mass around each point. Splitting and merging by it spreads pilots as a weighted ensemble."""
    sizes = np.minimum(sizes, np.maximum(points.std(axis=0), sizes / SETTINGS.crowd_cells))
    bins = np.floor(points / sizes) @ np.pi ** np.arange(points.shape[1])
    own = np.unique(bins, return_inverse=True)[1]
    return np.asarray(np.maximum(np.bincount(own, weights)[own], SETTINGS.thinnest) ** SETTINGS.spreading)


def _directions(rng: np.random.Generator, count: int, dim: int) -> Floats:
    directions = rng.standard_normal((count, dim))
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


def guided_pilots(
    operators: tuple[Operator, ...],
    spec: Specification,
    count: int,
    spacings: Sequence[Floats],
    bound: Callable[[int, Floats], Floats],
    observe: Callable[[int, Floats, Floats], Bools],
) -> Pilots:
    """Sequential Monte Carlo in proportion to visits times a ``bound(time, states)`` on the risk.

    Interpolation acts like noise. So each step adds as much to the system's own as explains the bound before it, and
    the paths end where the bound comes from. ``observe(time, states, shares)`` is told each one's share of the bound
    at the start, and says which go on.
    """
    rng, pilots, mass = np.random.default_rng(1), Pilots([], [], []), 1.0
    noise, state = _Noise(rng, SETTINGS.covered, False), initial_points(spec, count, rng)
    before = bound(0, state) ** -SETTINGS.focus if spec.start == "worst" else np.ones(count)
    for time, spacing in enumerate(spacings):
        plain, jitter = state, rng.standard_normal(state.shape) * spacing
        for size in SETTINGS.jitters if time else [0.0]:
            state = plain + size * jitter
            after = bound(time, state)
            if (after / before).mean() >= 1:
                break
        shares = after / before / (after / before).sum()
        shares *= observe(time, state, mass * shares)
        if not shares.any():
            break
        mass *= shares.sum()
        chosen = np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(count) + rng.random()) / count)
        chosen = np.minimum(chosen, np.flatnonzero(shares)[-1])
        pilots.states.append(state[chosen])
        pilots.masses.append(mass)
        state, before = _step(operators, spec, state[chosen], noise, (), pilots), after[chosen]
    return pilots


def tolerances(operators: tuple[Operator, ...], spec: Specification, widths: Floats, steps: int) -> Floats:
    """For each axis, the noise to add to it in each step so that half of the runs fail that otherwise would not.

    Sizes up to twice the ``widths`` are tried, evenly in their logarithm. So the share that fails gives the median.
    """
    rng, (count, octaves) = np.random.default_rng(3), SETTINGS.trials
    noise, state = _Noise(rng, SETTINGS.covered, False), initial_points(spec, count * (spec.dim + 1), rng)
    sizes = np.kron(np.eye(spec.dim + 1, spec.dim) * widths, 2 ** np.linspace(1 - octaves, 1, count)[:, None])
    running, failed = np.ones(len(state), bool), np.zeros(len(state), bool)
    for time in range(steps + 1):
        failed |= running & ~spec.is_safe(state)
        running &= ~failed & ~spec.goal.arrived(state)
        if time < steps and running.any():
            state[running] = _step(operators, spec, state[running], noise, (), Pilots([], [], []))
            state += sizes * rng.standard_normal(state.shape) * (time + 1 < steps)
    shares = (failed | (running & spec.goal.ends_early)).reshape(-1, count).mean(axis=1)
    more = (shares[:-1] - shares[-1]) / max(1 - shares[-1], 1 / count)
    return np.asarray(widths * 2 ** (1 - octaves * more.clip(0, 1)))


def strays(
    operators: tuple[Operator, ...], spec: Specification, exits: Sequence[Floats], blur: Sequence[Sequence[Floats]]
) -> Pilots:
    """Where paths go on to that left a domain at the states ``exits[time]``."""
    pilots, state = Pilots([], [], []), np.empty((0, spec.dim))
    noise = _Noise(np.random.default_rng(2), SETTINGS.covered, False)
    for time, spacings in enumerate(blur):
        state = np.concatenate([state[np.isfinite(state).all(axis=1)], *exits[time : time + 1]])
        pilots.states.append(state)
        state = state[spec.is_safe(state) & ~spec.goal.arrived(state)]
        state = _step(operators, spec, state, noise, spacings, pilots)
    return pilots


@np.errstate(invalid="ignore")
def _step(
    operators: tuple[Operator, ...],
    spec: Specification,
    state: Floats,
    noise: _Noise,
    blur: Sequence[Floats],
    pilots: Pilots,
) -> Floats:
    inputs: list[Floats] = []
    for number, operator in enumerate(operators):
        if isinstance(operator, Compose):
            if len(inputs) < len(blur):
                state = state + SETTINGS.blur * noise.rng.standard_normal(state.shape) * blur[len(inputs)]
                state = state if inputs else state.clip(spec.safe.low, spec.safe.high)
            laws = (*operator.draws, *operator.choices)
            given = np.column_stack(
                [state, *(noise((number, k), law, False, len(state)) for k, law in enumerate(laws))]
            )
            inputs.append(given[:, : operator.dim + len(operator.draws)])
            state = operator.function(given)
        else:
            state = state.copy()
        for k, add in enumerate(operator.offsets if isinstance(operator, Compose) else [operator]):
            state[:, add.axis] += add.scale * noise((number, -1 - k), add.law, True, len(state)) + add.shift
    pilots.inputs.append(inputs)
    return state


class _Noise:
    """Draws that are stretched until the common ones reach as far as the ``rare`` ones of the law itself.

    An adversary, and bounded noise that has for ever, holds an extreme for many steps.
    """

    def __init__(self, rng: np.random.Generator, rare: float, for_ever: bool) -> None:
        self.rng, self._rare, self._for_ever = rng, min(rare, SETTINGS.covered), for_ever
        self._held: dict[tuple[int, int], Floats] = {}

    def __call__(self, source: tuple[int, int], law: Law, added: bool, count: int) -> Floats:
        rng = self.rng
        if not law.random or self._for_ever:
            choices = law.atoms[0] if isinstance(law, Discrete) else law.support
            fresh = np.where(rng.random(count) < 0.8, rng.choice(choices, count), law.sample(rng, count))
            kept = rng.random(count) < np.linspace(0, _HELD, count) ** 0.2
            self._held[source] = np.where(kept, np.resize(self._held.get(source, fresh), count), fresh)
            return self._held[source]
        shape = Normal(1.0) if math.isfinite(sum(law.support)) else law
        stretch = (shape.reach(self._rare)[1] - shape.centre) / (shape.reach(SETTINGS.covered)[1] - shape.centre)
        if isinstance(law, Discrete):
            values, chances = law.atoms[0], law.atoms[1] ** stretch**-2
            draws = rng.choice(values, count, p=chances / chances.sum())
            return np.asarray(law.centre + (draws - law.centre) * rng.uniform(1, stretch, count) if added else draws)
        draws = law.centre + (law.sample(rng, count) - law.centre) * stretch
        return np.asarray(draws if added else draws.clip(*law.support))
