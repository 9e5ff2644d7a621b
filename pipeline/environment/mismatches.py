"""Where steps of a problem and of its environment differ by more than rounding."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import compress

import numpy as np

from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.errors import SoundnessError

from .pairing import Pair
from .rig import listed, seeded
from .runs import Start, Steps
from .typed import TypedLoop

_TIES = 4  # steps that end on the very edge of a set, from which on that is no accident
FLOAT32 = 2e-6  # some thirty roundings of a float32, in which most environments give observations and take actions
_OF_CHANGE = 1e-3  # but no more than this share of one step's change, so that a large offset hides nothing


class Mismatch(SoundnessError):
    """The problem and the environment differ, maybe in the step from ``state``."""

    def __init__(self, cause: str, fix: str, state: Floats | None = None) -> None:
        super().__init__(cause, fix)
        self.cause, self.fix, self.state = cause, fix, state

    def __str__(self) -> str:
        return f"{self.cause}. A bound would be about another system, so none is given: {self.fix}"


class EndMismatch(Mismatch):
    """The problem and the environment differ only in where an episode ends."""


def _tolerance(values: Floats, changes: Floats) -> Floats:
    """``[row, entry]``: how far rounding may move the environment's values."""
    finite = np.nan_to_num(np.abs(values), posinf=0.0)
    size = finite + np.median(finite, axis=0)
    moved = np.nan_to_num(np.abs(changes), posinf=0.0)
    limit = np.where(values == values.astype(np.float32), 0.2 * FLOAT32, 1e-12) * size
    return np.asarray(np.minimum(FLOAT32 * (size + moved), _OF_CHANGE * (moved + moved.mean(axis=0)) + limit))


def nearby(states: Floats, reach: Floats) -> Iterator[Floats]:
    rng, padded = np.random.default_rng(5), np.pad(reach, ((0, 0), (0, states.shape[1] - reach.shape[1])))
    for signs in rng.choice([-1.0, 1.0], (16, states.shape[1])):
        yield from (states + signs * padded, states - signs * padded)


def _differing(
    found: Floats, allowed: Floats, ours: Callable[[Floats, Bools], Floats], states: Floats, reach: Floats
) -> Bools:
    """``[row, entry]``. A value passes if it lies among the problem's for states within ``reach``, as at a jump."""
    low = ours(states, np.ones(len(states), dtype=bool))
    high = low.copy()
    rows = np.asarray(~(np.abs(found - low) <= allowed).all(axis=1))
    if rows.any():
        around = np.array([low[rows], *(ours(moved, rows) for moved in nearby(states[rows], reach[rows]))])
        low[rows], high[rows] = np.fmin.reduce(around), np.fmax.reduce(around)
    return np.asarray(~((low - allowed <= found) & (found <= high + allowed)))


def rounding_of(loop: TypedLoop, steps: Steps) -> Floats:
    """With the remainder of an exact flow, which a step of the problem leaves out."""
    enclosure = loop.dynamics.flow and loop.dynamics.flow.enclosure
    tolerance = _tolerance(steps.found, steps.expected[:, : loop.dim] - steps.states[:, : loop.dim])
    return tolerance + enclosure.remainder if enclosure else tolerance


def arrivals_of(loop: TypedLoop, steps: Steps) -> Floats:
    """The environment's next states, with the problem's hidden ones."""
    return np.hstack([steps.found, steps.expected[:, loop.dim :]])


def require_equal(pair: Pair, steps: Steps) -> None:
    """Where both end the run, it does not matter where the environment leaves its state, unless that is unsafe."""
    loop, reach = pair.loop, rounding_of(pair.loop, steps)

    def after(states: Floats, rows: Bools) -> Floats:
        return loop.system.step(states, steps.draws[rows])[:, : loop.dim]

    wrong = _differing(steps.found, reach, after, steps.states, reach)
    over = steps.ended & ~steps.timed_out & ~loop.spec.is_running(steps.expected)
    wrong[over & (~loop.spec.is_safe(steps.expected) | loop.spec.is_safe(arrivals_of(loop, steps)))] = False
    if wrong.any():
        row, entry = np.argwhere(wrong)[0]
        cause = (
            f"the next {loop.names[entry]} is {steps.expected[row, entry]:.8g} in the problem, but "
            f"{steps.found[row, entry]:.8g} in the environment"
        )
        if not wrong[steps.number == 0].any():
            fix = "first steps agree, so the environment may keep more than its state: add that to the states"
        elif steps.draws[row].any() and not wrong[(steps.draws == loop.resting()).all(axis=1)].any():
            fix = "correct the noise or the equations; to prove it for more noise, use noise_scale"
        else:
            fix = "correct the equations, the parameters or the action"
        if unknown := unknown_ranges(pair):
            fix += f"; or add the attribute that holds {unknown[0]} to environment.state"
        raise Mismatch(f"{_step(loop, steps, row)}, {cause}", fix, steps.states[row])
    require_observation(pair, steps)


def require_observation(pair: Pair, steps: Steps) -> None:
    loop, arrivals = pair.loop, arrivals_of(pair.loop, steps)
    rows = np.flatnonzero(loop.spec.is_running(arrivals) & ~steps.ended & ~np.isnan(steps.observed).all(axis=1))
    if rows.size:
        _require_seen(pair, arrivals[rows], steps.then[rows], steps.observed[rows], rounding_of(loop, steps)[rows], "")


def require_first_observation(pair: Pair, resets: list[Start]) -> None:
    """`reset` may compute it apart from `step`."""
    loop, rig = pair.loop, pair.rig
    inside = compress(resets, loop.spec.is_running(np.array([start.state for start in resets])))
    firsts = [(start.state, rig.reset(seeded(start.seed))) for start in inside]
    firsts = [(state, result) for state, result in firsts if np.array_equal(result.state, state[: loop.dim])]
    if firsts and pair.watched:
        states = np.array([state for state, _ in firsts])
        seen = np.array([pair.stacked([pair.seen(result)]) for _, result in firsts])
        reach = 0.1 * FLOAT32 * np.abs(states[:, : loop.dim])
        _require_seen(pair, states, loop.resting(len(states)), seen, reach, "after reset, ")


def _require_seen(pair: Pair, states: Floats, draws: Floats, observed: Floats, reach: Floats, when: str) -> None:
    allowed = FLOAT32 * (np.abs(observed) + np.nan_to_num(np.abs(observed)).mean(axis=0))
    wrong = _differing(observed, allowed, lambda moved, rows: pair.observations(moved, draws[rows]), states, reach)
    if wrong.any():
        row, entry = np.argwhere(wrong)[0]
        raise Mismatch(
            f"{when}at {state_text(pair.loop, states[row])}, entry {entry + 1} of the observation is "
            f"{pair.observations(states, draws)[row, entry]:.8g} in the problem, but {observed[row, entry]:.8g} in the "
            "environment",
            f"make the {pair.watched[0].role}'s inputs the observation, after all wrappers",
        )


def require_same_ends(pair: Pair, steps: Steps) -> None:
    """The problem's run may end sooner, as its sets are the user's choice, but never later."""
    loop, spec, reach = pair.loop, pair.loop.spec, rounding_of(pair.loop, steps)
    ended = steps.ended & ~steps.timed_out
    if not spec.target:  # to go on after a success is only stricter
        ended &= steps.success != 1
    places = (arrivals_of(loop, steps)[ended], steps.expected[ended])  # it may keep its last state, as after a crash
    around = np.array([moved for place in places for moved in nearby(place, reach[ended])])
    running = spec.is_running(around)
    goes_on, succeeds = running.all(axis=0), (spec.is_safe(around) & ~running).all(axis=0)
    if np.unique(steps.states[ended][stays := spec.is_running(places[1])], axis=0).shape[0] >= _TIES:
        goes_on = goes_on if goes_on.any() else stays  # no rounding: the state is clipped to a limit that ends the run
    for wrong, cause in (
        (goes_on, "ends the episode at {}, where the problem's run goes on"),
        (succeeds & (steps.success[ended] == 0), "reports a failure at {}, where the problem's run has succeeded"),
    ):
        if wrong.any():
            row = np.flatnonzero(ended)[wrong.argmax()]
            fix = "let safe, obstacles and target cover all that ends an episode"
            raise EndMismatch(
                f"{_step(loop, steps, row)}, the environment {cause.format(state_text(loop, steps.found[row]))}", fix
            )


def state_text(loop: TypedLoop, state: Floats) -> str:
    return f"({', '.join(loop.names)}) = {listed(state[: loop.dim])}"


def _step(loop: TypedLoop, steps: Steps, row: int) -> str:
    given = [f"the action {listed(steps.actions[row])}"] * bool(steps.actions.size)
    given += [f"{loop.sources[k]} = {steps.draws[row, k]:.8g}" for k in loop.free]
    when = f", in step {steps.number[row] + 1} of a run" * bool(steps.number[row])
    return f"from {state_text(loop, steps.states[row])}{when}{', with ' * bool(given)}{', '.join(given)}"


def unknown_ranges(pair: Pair) -> list[str]:
    hidden = enumerate(pair.loop.dynamics.hidden, pair.loop.dim)
    return [state.name for axis, state in hidden if state.constant and axis not in pair.ranges]
