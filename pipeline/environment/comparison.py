"""Compare a problem's whole closed loop with its environment: observation, action, next state, noise and the end."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress
from typing import NoReturn

import numpy as np

from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.errors import SoundnessError
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.sets import in_any
from nnsbf.pipeline.problem import Problem
from nnsbf.synthesis.simulation.paths import initial_points

from .description import Environment, Finding
from .opening import label, opened
from .pairing import Link, Pair, link_draws, repeats
from .residuals import Allowance, unexplained
from .rig import Site, listed, seeded
from .runs import Start, Steps, joined, own_start, random_shares, run_both
from .typed import TypedLoop
from .vectorised import unstacked

_POINTS, _EDGES, _RESETS, _PROBES = 512, 128, 32, 6  # starts: in the safe set, near its edges, by reset, and for links
_LONG_RUNS, _LONGEST, _SHORT = 3, 500, 12  # a few runs last an episode, up to so many steps, and the others are short
_HALVINGS = 12  # by which a next state is brought to the edge of a set
_IN_LAW = 3000  # steps, where the draws cannot be matched
_FLOAT32 = 2e-6  # some thirty roundings of a float32, in which most environments give observations and take actions
_OF_CHANGE = 1e-3  # but no more than this share of one step's change, so that a large offset hides nothing
_FIX = "A bound would be about another system, so none is given"


class Mismatch(SoundnessError):
    """The problem and the environment differ."""


def compare_environment(problem: Problem, noise: Noise, environment: Environment, states: Floats) -> Finding:
    """Raises `SoundnessError` for a mismatch. ``states`` are points of the safe set, in a random order."""
    loop = TypedLoop(problem, noise)
    if not len(states):
        return Finding(text="not compared with the environment, as no run takes a step", notes=[], doubts=[])
    with opened(environment.make, environment.arguments) as made:
        pair, name = Pair(loop, unstacked(made, loop), environment), label(environment.make)
        resets = [own_start(pair, seed) for seed in range(_RESETS)]
        probes = np.array([start.state for start in _moved(pair, resets[:1] * _PROBES, states)])
        is_ours = repeats(pair, probes)
        links, complete = link_draws(pair, probes) if is_ours else ({}, False)
        extra = sorted({*loop.free} - {link.source for link in links.values()})
        in_law = not complete
        if complete:
            steps = _steps(pair, resets, states, links)
            try:
                _require_equal(pair, steps)
            except Mismatch:
                if not (in_law := bool(links and extra)):  # several sources may add up to one draw
                    raise
        if in_law:
            steps = _require_same_law(pair, resets, states, is_ours)
        _require_same_ends(pair, steps)
        if not (in_law or any(link.lag for link in links.values())):
            _require_first_observation(pair, resets)
    how = "in law, as its draws could not be matched" if in_law else "draw for draw" if links else ""
    text = f"the closed loop agrees with {name} at {len(steps.number):,} steps{how and ', ' + how}"
    return Finding(text=text, notes=list(_notes(pair, steps, resets, [] if in_law else extra)), doubts=[])


def _moved(pair: Pair, resets: Sequence[Start], states: Floats) -> list[Start]:
    """Each state after one of the resets, whose hidden states it takes."""
    dim = pair.loop.dim
    return [Start(np.concatenate([x[:dim], own.state[dim:]]), own.seed) for own, x in zip(resets, states, strict=False)]


def _steps(pair: Pair, resets: list[Start], states: Floats, links: Mapping[Site, Link], quiet: bool = False) -> Steps:
    """Along runs, from points of the safe set, and onto its edges. If ``quiet``, every draw is at its median."""
    loop, spec = pair.loop, pair.loop.spec
    inside = list(compress(resets, spec.is_running(np.array([start.state for start in resets]))))
    episodes = [*inside, *_moved(pair, resets[len(inside) :], initial_points(spec, _RESETS, np.random.default_rng(0)))]
    longest, again = _LONGEST if spec.forever else min(spec.steps, _LONGEST), resets * (_POINTS // _RESETS)
    batches = (
        (episodes[:_LONG_RUNS], longest, quiet),
        (episodes[_LONG_RUNS:], min(longest, _SHORT + loop.remembered), quiet),
        (_moved(pair, again, states), 1 + min(loop.remembered, 2), quiet),
        (_moved(pair, again, _before_edges(loop, loop.completed(states))), 1, True),
    )
    parts = []
    for starts, count, at_median in (batch for batch in batches if batch[0]):
        shape = (count + 1, len(starts), len(loop.noise.sources))
        shares = np.full(shape, 0.5) if at_median else random_shares(shape)
        parts.append(run_both(pair, starts, shares, links, (lambda _: lambda _: 0.5) if quiet else seeded))
    if not any(len(part.number) for part in parts):
        raise Mismatch(f"the plant is undefined wherever it was tried. {_FIX}: correct the equations")
    return joined(parts)


def _before_edges(loop: TypedLoop, states: Floats) -> Floats:
    """States from which a step without noise only just goes on. There an obstacle that is too small shows."""

    def after(points: Floats) -> Floats:
        return loop.system.step(points, loop.resting(len(points)))

    stays = loop.spec.is_running(images := after(states))
    if stays.all() or not stays.any():
        return states[:0]
    shape = (_EDGES, states.shape[1])
    inner, outer = np.resize(states[stays], shape), np.resize(np.hstack([states, images])[~stays], shape)
    for _ in range(_HALVINGS):
        goes_on = loop.spec.is_running(after(middle := (inner + outer) / 2))[:, None]
        inner, outer = np.where(goes_on, middle, inner), np.where(goes_on, outer, middle)
    return inner


def _tolerance(values: Floats, changes: Floats) -> Floats:
    """``[row, entry]``: how far rounding may move the environment's values."""
    finite = np.nan_to_num(np.abs(values), posinf=0.0)
    size = finite + np.median(finite, axis=0)
    moved = np.nan_to_num(np.abs(changes), posinf=0.0)
    limit = np.where(values == values.astype(np.float32), 0.2 * _FLOAT32, 1e-12) * size
    return np.asarray(np.minimum(_FLOAT32 * (size + moved), _OF_CHANGE * (moved + moved.mean(axis=0)) + limit))


def _nearby(states: Floats, reach: Floats) -> Iterator[Floats]:
    rng, padded = np.random.default_rng(5), np.pad(reach, ((0, 0), (0, states.shape[1] - reach.shape[1])))
    for signs in rng.choice([-1.0, 1.0], (16, states.shape[1])):
        yield from (states + signs * padded, states - signs * padded)


def _differing(
    found: Floats, allowed: Floats, ours: Callable[[Floats, Bools], Floats], states: Floats, reach: Floats
) -> Bools:
    """``[row, entry]``. A value passes if it lies among the problem's for states within ``reach``, as at a jump."""
    low = ours(states, np.ones(len(states), dtype=bool))
    high = low.copy()
    if (rows := ~(np.abs(found - low) <= allowed).all(axis=1)).any():
        around = np.array([low[rows], *(ours(moved, rows) for moved in _nearby(states[rows], reach[rows]))])
        low[rows], high[rows] = np.fmin.reduce(around), np.fmax.reduce(around)
    return np.asarray(~((low - allowed <= found) & (found <= high + allowed)))


def _reach(loop: TypedLoop, steps: Steps) -> Floats:
    return _tolerance(steps.found, steps.expected[:, : loop.dim] - steps.states[:, : loop.dim])


def _arrivals(loop: TypedLoop, steps: Steps) -> Floats:
    """The environment's next states, with the problem's hidden ones."""
    return np.hstack([steps.found, steps.expected[:, loop.dim :]])


def _require_equal(pair: Pair, steps: Steps) -> None:
    """Where both end the run, it does not matter where the environment leaves its state, unless that is unsafe."""
    loop, reach = pair.loop, _reach(pair.loop, steps)

    def after(states: Floats, rows: Bools) -> Floats:
        return loop.system.step(states, steps.draws[rows])[:, : loop.dim]

    wrong = _differing(steps.found, reach, after, steps.states, reach)
    over = steps.ended & ~steps.timed_out & ~loop.spec.is_running(steps.expected)
    wrong[over & (~loop.spec.is_safe(steps.expected) | loop.spec.is_safe(_arrivals(loop, steps)))] = False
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
        if unknown := _unknown_ranges(pair):
            fix += f"; or add the attribute that holds {unknown[0]} to environment.state"
        _refuse(loop, steps, row, cause, fix)
    _require_observation(pair, steps)


def _require_observation(pair: Pair, steps: Steps) -> None:
    loop, arrivals = pair.loop, _arrivals(pair.loop, steps)
    rows = np.flatnonzero(loop.spec.is_running(arrivals) & ~steps.ended & ~np.isnan(steps.observed).all(axis=1))
    if rows.size:
        _require_seen(pair, arrivals[rows], steps.then[rows], steps.observed[rows], _reach(loop, steps)[rows], "")


def _require_first_observation(pair: Pair, resets: list[Start]) -> None:
    """`reset` may compute it apart from `step`."""
    loop, rig = pair.loop, pair.rig
    inside = compress(resets, loop.spec.is_running(np.array([start.state for start in resets])))
    firsts = [(start.state, rig.reset(seeded(start.seed))) for start in inside]
    firsts = [(state, result) for state, result in firsts if np.array_equal(result.state, state[: loop.dim])]
    if firsts and pair.watched:
        states = np.array([state for state, _ in firsts])
        seen = np.array([pair.stacked([pair.seen(result)]) for _, result in firsts])
        reach = 0.1 * _FLOAT32 * np.abs(states[:, : loop.dim])
        _require_seen(pair, states, loop.resting(len(states)), seen, reach, "after reset, ")


def _require_seen(pair: Pair, states: Floats, draws: Floats, observed: Floats, reach: Floats, when: str) -> None:
    allowed = _FLOAT32 * (np.abs(observed) + np.nan_to_num(np.abs(observed)).mean(axis=0))
    wrong = _differing(observed, allowed, lambda moved, rows: pair.observations(moved, draws[rows]), states, reach)
    if wrong.any():
        row, entry = np.argwhere(wrong)[0]
        raise Mismatch(
            f"{when}at {_state(pair.loop, states[row])}, entry {entry + 1} of the observation is "
            f"{pair.observations(states, draws)[row, entry]:.8g} in the problem, but {observed[row, entry]:.8g} in the "
            f"environment. {_FIX}: make the {pair.watched[0].role}'s inputs the observation, after all wrappers"
        )


def _require_same_law(pair: Pair, resets: list[Start], states: Floats, is_ours: bool) -> Steps:
    """Without noise, where that can be had, the steps must still be equal."""
    loop = pair.loop
    sample = np.resize(states, (_IN_LAW, states.shape[1]))
    noisy_sight = bool(pair.watched) and pair.watched[0].feed.reads_input[loop.dynamics.dim :].any()
    is_quiet = is_ours and not any(loop.noise.sources[source].has_atoms for source in loop.free)
    steps = _steps(pair, resets, states, {}, is_quiet)
    if is_quiet:
        _require_equal(pair, steps)
    starts = [Start(start.state, seed) for seed, start in enumerate(_moved(pair, resets * _IN_LAW, sample))]
    if pair.ranges:  # each reset draws its own
        starts = _moved(pair, [own_start(pair, start.seed) for start in starts], sample)
    drawn = run_both(pair, starts, np.full((2, _IN_LAW, len(loop.noise.sources)), 0.5), {}, seeded)
    if not noisy_sight:
        _require_observation(pair, joined([steps, drawn]))

    rng, count = np.random.default_rng(6), len(drawn.number)
    outputs, seen = loop.outputs(drawn.states, drawn.draws), noisy_sight and not loop.remembered

    def simulate() -> Floats:
        now, then = (loop.draws(rng.uniform(1e-9, 1, drawn.draws.shape), loop.free) for _ in "12")
        after = loop.under(drawn.states, now, outputs)
        return np.hstack([after[:, : loop.dim], pair.observations(after, then) if seen else np.empty((count, 0))])

    observed = np.hstack([drawn.found, drawn.observed[:, : seen * drawn.observed.shape[1]]])
    names = [*(f"the next {name}" for name in loop.names), *(f"entry {k + 1} of the observation" for k in range(64))]
    inputs = dict(zip(loop.names, drawn.states.T, strict=False))
    slack = np.hstack([_reach(loop, drawn), _FLOAT32 * np.abs(observed[:, loop.dim :])])
    if faults := unexplained(
        observed,
        simulate,
        slack,
        names[: observed.shape[1]],
        inputs,
        lambda row: _state(loop, drawn.states[row]),
        Allowance(bias=0.02, spread=1.02),
    ):
        raise Mismatch(
            f"the problem's noise does not explain the environment's: {faults[0]}. {_FIX}: "
            "give each of the environment's draws as a disturbance, and check the equations"
        )
    return joined([steps, drawn])


def _require_same_ends(pair: Pair, steps: Steps) -> None:
    """The problem's run may end sooner, as its sets are the user's choice, but never later."""
    loop, spec, reach = pair.loop, pair.loop.spec, _reach(pair.loop, steps)
    ended = steps.ended & ~steps.timed_out
    if not spec.target:  # to go on after a success is only stricter
        ended &= steps.success != 1
    places = (_arrivals(loop, steps)[ended], steps.expected[ended])  # it may keep its last state, as after a crash
    around = np.array([moved for place in places for moved in _nearby(place, reach[ended])])
    running = spec.is_running(around)
    goes_on, succeeds = running.all(axis=0), (spec.is_safe(around) & ~running).all(axis=0)
    for wrong, cause in (
        (goes_on, "ends the episode at {}, where the problem's run goes on"),
        (succeeds & (steps.success[ended] == 0), "reports a failure at {}, where the problem's run has succeeded"),
    ):
        if wrong.any():
            row = np.flatnonzero(ended)[wrong.argmax()]
            fix = "let safe, obstacles and target cover all that ends an episode"
            _refuse(loop, steps, row, f"the environment {cause.format(_state(loop, steps.found[row]))}", fix)


def _state(loop: TypedLoop, state: Floats) -> str:
    return f"({', '.join(loop.names)}) = {listed(state[: loop.dim])}"


def _refuse(loop: TypedLoop, steps: Steps, row: int, cause: str, fix: str) -> NoReturn:
    given = [f"the action {listed(steps.actions[row])}"] * bool(steps.actions.size)
    given += [f"{loop.sources[k]} = {steps.draws[row, k]:.8g}" for k in loop.free]
    when = f", in step {steps.number[row] + 1} of a run" * bool(steps.number[row])
    raise Mismatch(
        f"from {_state(loop, steps.states[row])}{when}{', with ' * bool(given)}{', '.join(given)}, {cause}. "
        f"{_FIX}: {fix}"
    )


def _unknown_ranges(pair: Pair) -> list[str]:
    hidden = enumerate(pair.loop.dynamics.hidden, pair.loop.dim)
    return [state.name for axis, state in hidden if state.constant and axis not in pair.ranges]


def _notes(pair: Pair, steps: Steps, resets: list[Start], extra: Sequence[int]) -> Iterator[str]:
    """Where the problem goes beyond the environment, and what was not compared."""
    loop, spec = pair.loop, pair.loop.spec
    if extra:
        names = ", ".join(loop.sources[source] for source in extra)
        yield f"The environment does not draw {names}: the comparison left that out, and the claim is with it."
    if unknown := _unknown_ranges(pair):
        yield f"The environment was compared with the middle of the range of {', '.join(unknown)} alone."
    if not hasattr(pair.rig.env, "step"):
        yield "A step function has no observation and no end of an episode, so those are as typed."
        return
    if not pair.watched:
        yield "There is no controller, so the environment's observation was not compared."
    starts = np.array([start.state for start in resets])
    reach = _FLOAT32 * np.abs(starts[:, : loop.dim])
    within = in_any(spec.initial, np.array([starts, *_nearby(starts, reach)])).any(axis=0)
    if outside := int((~within).sum()):
        yield f"Of {len(resets)} resets of the environment, {outside} lie outside the initial set, and so the claim."
    if (spec.goal.arrived(steps.expected) & spec.goal.arrived(_arrivals(loop, steps)) & ~steps.ended).any():
        yield "The environment's episode goes on in some of the target, where the claim counts a success."
    if steps.timed_out.any() and (last := int(steps.number[steps.timed_out].min()) + 1) != spec.horizon:
        yield f"The environment's episode ends after {last:,} steps, before the horizon."
