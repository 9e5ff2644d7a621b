"""Compare a problem's whole closed loop with its environment: observation, action, next state, noise and the end."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.sets import in_any
from nnsbf.pipeline.problem import Problem
from nnsbf.synthesis.simulation.paths import initial_points

from .description import Environment, Finding
from .mismatches import (
    FLOAT32,
    Mismatch,
    arrivals_of,
    nearby,
    require_equal,
    require_first_observation,
    require_observation,
    require_same_ends,
    rounding_of,
    state_text,
    unknown_ranges,
)
from .opening import label, opened
from .pairing import Link, Pair, angles, clocks, link_draws, repeats
from .residuals import Allowance, unexplained
from .rig import Site, seeded
from .runs import Start, Steps, joined, own_start, random_shares, run_both
from .typed import TypedLoop
from .vectorised import unstacked

_POINTS, _EDGES, _RESETS, _PROBES = 512, 128, 32, 6  # starts: in the safe set, near its edges, by reset, and for links
_LONG_RUNS, _LONGEST, _SHORT = 3, 500, 12  # a few runs last an episode, up to so many steps, and the others are short
_HALVINGS = 12  # by which a next state is brought to the edge of a set
_IN_LAW = 3000  # steps, where the draws cannot be matched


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
        pair.clocks, pair.angles = clocks(loop, loop.completed(states)), angles(pair, probes) if is_ours else []
        links, drawn = _draw_for_draw(pair, resets, states, probes) if is_ours else ({}, None)
        steps, in_law = drawn or _require_same_law(pair, resets, states, is_ours), drawn is None
        require_same_ends(pair, steps)
        if not (in_law or any(link.lag for link in links.values())):
            require_first_observation(pair, resets)
    how = "in law, as its draws could not be matched" if in_law else "draw for draw" if links else ""
    text = f"the closed loop agrees with {name} at {len(steps.number):,} steps{how and ', ' + how}"
    return Finding(
        text=text, notes=list(_notes(pair, steps, resets, [] if in_law else _unlinked(loop, links))), doubts=[]
    )


def _draw_for_draw(
    pair: Pair, resets: list[Start], states: Floats, probes: Floats
) -> tuple[Mapping[Site, Link], Steps | None]:
    """The links, and the steps that agree under them; None if only the laws can be compared."""
    links, is_complete = link_draws(pair, probes)
    while is_complete:
        try:
            require_equal(pair, steps := _steps(pair, resets, states, links))
            return links, steps
        except Mismatch as mismatch:
            if mismatch.state is not None and pair.rig.sites.keys() - links.keys():  # a draw may act only there
                probes, known = np.vstack([probes, mismatch.state]), len(links)
                links, is_complete = link_draws(pair, probes)
                if len(links) > known or not is_complete:
                    continue
            if not (links and _unlinked(pair.loop, links)):  # otherwise several sources may add up to one draw
                raise
            break
    return {}, None


def _unlinked(loop: TypedLoop, links: Mapping[Site, Link]) -> list[int]:
    return sorted({*loop.free} - {link.source for link in links.values()})


def _moved(pair: Pair, resets: Sequence[Start], states: Floats) -> list[Start]:
    """Each state after one of the resets, whose hidden states it takes."""
    dim = pair.loop.dim
    return [
        Start(np.concatenate([x[:dim], reset.state[dim:]]), reset.seed)
        for reset, x in zip(resets, states, strict=False)
    ]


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
        raise Mismatch("the plant is undefined wherever it was tried", "correct the equations")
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


def _require_same_law(pair: Pair, resets: list[Start], states: Floats, is_ours: bool) -> Steps:
    """Without noise, where that can be had, the steps must still be equal."""
    loop = pair.loop
    sample = np.resize(states, (_IN_LAW, states.shape[1]))
    noisy_sight = bool(pair.watched) and pair.watched[0].feed.reads_input[loop.dynamics.dim :].any()
    is_quiet = is_ours and not any(loop.noise.sources[source].has_atoms for source in loop.free)
    steps = _steps(pair, resets, states, {}, is_quiet)
    if is_quiet:
        require_equal(pair, steps)
    starts = [Start(start.state, seed) for seed, start in enumerate(_moved(pair, resets * _IN_LAW, sample))]
    if pair.ranges:  # each reset draws its own
        starts = _moved(pair, [own_start(pair, start.seed) for start in starts], sample)
    drawn = run_both(pair, starts, np.full((2, _IN_LAW, len(loop.noise.sources)), 0.5), {}, seeded)
    if not noisy_sight:
        require_observation(pair, joined([steps, drawn]))

    rng, count = np.random.default_rng(6), len(drawn.number)
    outputs, seen = loop.outputs(drawn.states, drawn.draws), noisy_sight and not loop.remembered

    def simulate() -> Floats:
        now, then = (loop.draws(rng.uniform(1e-9, 1, drawn.draws.shape), loop.free) for _ in "12")
        after = loop.under(drawn.states, now, outputs)
        return np.hstack([after[:, : loop.dim], pair.observations(after, then) if seen else np.empty((count, 0))])

    observed = np.hstack([drawn.found, drawn.observed[:, : seen * drawn.observed.shape[1]]])
    names = [*(f"the next {name}" for name in loop.names), *(f"entry {k + 1} of the observation" for k in range(64))]
    inputs = dict(zip(loop.names, drawn.states.T, strict=False))
    slack = np.hstack([rounding_of(loop, drawn), FLOAT32 * np.abs(observed[:, loop.dim :])])
    if faults := unexplained(
        observed,
        simulate,
        slack,
        names[: observed.shape[1]],
        inputs,
        lambda row: state_text(loop, drawn.states[row]),
        Allowance(bias=0.02, spread=1.02),
    ):
        raise Mismatch(
            f"the problem's noise does not explain the environment's: {faults[0]}",
            "give each of the environment's draws as a disturbance, and check the equations",
        )
    return joined([steps, drawn])


def _notes(pair: Pair, steps: Steps, resets: list[Start], extra: Sequence[int]) -> Iterator[str]:
    """Where the problem goes beyond the environment, and what was not compared."""
    loop, spec = pair.loop, pair.loop.spec
    if extra:
        names = ", ".join(loop.sources[source] for source in extra)
        yield f"The environment does not draw {names}: the comparison left that out, and the claim is with it."
    if loop.dynamics.laws:
        yield "The comparison with the environment left out the networks' own sampling, rounding and choice of member."
    if turned := [loop.names[axis] for axis in pair.angles if steps.turns[:, axis].any()]:
        yield f"The problem and the environment wrap {', '.join(turned)} differently, so it was compared modulo 2π."
    if unknown := unknown_ranges(pair):
        yield f"The environment was compared with the middle of the range of {', '.join(unknown)} alone."
    if not hasattr(pair.rig.env, "step"):
        yield "A step function has no observation and no end of an episode, so those are as typed."
        return
    if not pair.watched:
        yield "There is no controller, so the environment's observation was not compared."
    starts = np.array([start.state for start in resets])
    reach = FLOAT32 * np.abs(starts[:, : loop.dim])
    within = in_any(spec.initial, np.array([starts, *nearby(starts, reach)])).any(axis=0)
    if outside := int((~within).sum()):
        yield f"Of {len(resets)} resets, {outside} lie outside the initial set: the claim omits those."
    if (spec.goal.arrived(steps.expected) & spec.goal.arrived(arrivals_of(loop, steps)) & ~steps.ended).any():
        yield "The environment's episode goes on in some of the target, where the claim counts a success."
    counted = steps.number[steps.timed_out & (steps.number > 0)] + 1
    if counted.size and (last := int(counted.max())) != spec.horizon:
        yield f"The environment's episode ends after {last:,} steps, before the horizon."
