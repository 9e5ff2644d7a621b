"""Run a problem's closed loop and its environment side by side, with the same actions and draws.

The environment is put back on the problem's state before each step, so that rounding does not build up, while all else
that it keeps, such as a counter or a queue of actions, runs on.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.errors import SoundnessError

from .pairing import Link, Pair
from .rig import Shares, Site, seeded

_SECONDS = 10.0  # for one batch of runs. A slow environment is compared at fewer steps, and the record says how many.
_TAIL = 1e-6  # one draw in ten goes out as far as this share, where an environment may clip its noise


class Steps(NamedTuple):
    """One row for each step. A row of ``observed`` is NaN where it cannot be compared.

    ``then`` has the draws of the next step, which its observation may use. Whole ``turns`` have been taken off the
    angles in ``found``. ``timed_out`` marks the ends that come from
    the number of steps alone. ``success`` is 1 or 0 where the environment says so, and else NaN.
    """

    number: Ints
    states: Floats
    draws: Floats
    then: Floats
    actions: Floats
    expected: Floats
    found: Floats
    turns: Floats
    observed: Floats
    ended: Bools
    timed_out: Bools
    success: Floats


class Start(NamedTuple):
    """A state, hidden ones included, and the seed of the reset that comes before it."""

    state: Floats
    seed: int


def own_start(pair: Pair, seed: int) -> Start:
    """Where the environment's reset leads, with its own value for each parameter that has a range."""
    state = pair.loop.completed(pair.rig.reset(seeded(seed)).state[None])[0]
    for axis, attribute in pair.ranges.items():
        state[axis], hidden = attribute.read(pair.rig.env)[0], pair.loop.dynamics.hidden[axis - pair.loop.dim]
        if not hidden.low - 1e-7 * abs(hidden.low) <= state[axis] <= hidden.high + 1e-7 * abs(hidden.high):
            raise SoundnessError(
                f"the environment's {attribute.path} is {state[axis]:.8g}, outside the range of {hidden.name}, "
                f"{hidden.low:g} to {hidden.high:g}. A bound would not cover it, so none is given: widen the range"
            )
    return Start(state, seed)


def random_shares(shape: tuple[int, ...]) -> Floats:
    rng = np.random.default_rng(4)
    shares, far = rng.uniform(_TAIL, 1 - _TAIL, shape), _TAIL ** rng.uniform(0.2, 1, shape)
    return np.where(rng.random(shape) < 0.1, np.where(shares < 0.5, far, 1 - far), shares)


def run_both(
    pair: Pair, starts: list[Start], shares: Floats, links: Mapping[Site, Link], others: Callable[[int], Shares]
) -> Steps:
    """``shares`` is ``[step, start, source]``, for one step more than is taken.

    ``others`` gives the shares of the draws without a link, from a seed.
    """
    loop, rig, deadline = pair.loop, pair.rig, time.monotonic() + _SECONDS
    draws, path = loop.draws(shares, [link.source for link in links.values()]), [np.array([s.state for s in starts])]
    going = [loop.spec.is_running(path[0])]
    while len(path) < len(shares) and going[-1].any():
        path.append(loop.system.step(path[-1], draws[len(path) - 1]))
        going[-1] &= np.isfinite(path[-1]).all(axis=1)  # the proof counts an undefined step as a failure
        going.append(going[-1] & loop.spec.is_running(path[-1]))
    states, taken = np.array(path), np.array(going[:-1], dtype=bool).reshape(-1, len(starts))
    actions = pair.actions(states[:-1][taken], draws[: len(taken)][taken])
    places = np.cumsum(taken).reshape(taken.shape) - 1

    rows: list[tuple[Any, ...]] = []
    for run, start in enumerate(starts):
        first, unlinked = rig.reset(seeded(start.seed)), others(~start.seed)
        is_own = first.observation is not None and np.array_equal(first.state, start.state[: loop.dim])
        frames = [pair.seen(first)]
        for step in np.flatnonzero(taken[:, run]).tolist():

            def chosen(
                site: Site, step_shares: Floats = shares[step : step + 2, run], unlinked: Shares = unlinked
            ) -> float:
                if (link := links.get(site)) is None:
                    return unlinked(site)
                return float(
                    1 - step_shares[link.lag, link.source] if link.mirrored else step_shares[link.lag, link.source]
                )

            state, action = states[step, run], actions[places[step, run]]
            rig.put(state[: loop.dim])
            result, timed_out = rig.step(action, chosen), False
            if result.ended and (step or pair.clocks):
                anew = state[: loop.dim].copy()
                anew[pair.clocks] = rig.reset(seeded(start.seed)).state[pair.clocks]
                rig.put(anew)
                again = rig.step(action, chosen)
                has_moved = not np.array_equal(anew, state[: loop.dim])  # and so it may have met a set
                timed_out = not again.ended or (has_moved and not loop.spec.visible.is_running(again.state))
            frames.append(pair.seen(result))
            observed = pair.stacked(frames)
            if not is_own and step < loop.remembered:  # the environment may remember the state of its reset
                observed = observed * np.nan
            ours = (step, state, draws[step, run], draws[step + 1, run], action, states[step + 1, run])
            success = np.nan if result.success is None else float(result.success)
            turns = np.zeros(loop.dim)
            turns[pair.angles] = np.rint((result.state - states[step + 1, run, : loop.dim]) / math.tau)[pair.angles]
            rows.append((*ours, result.state - math.tau * turns, turns, observed, result.ended, timed_out, success))
            if result.ended:
                break
        if time.monotonic() > deadline and rows:
            break
    return Steps(*map(np.array, list(zip(*rows, strict=True)) or [()] * len(Steps._fields)))


def joined(parts: list[Steps]) -> Steps:
    return Steps(*map(np.concatenate, zip(*(part for part in parts if len(part.number)), strict=True)))
