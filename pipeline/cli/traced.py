"""An environment's traced plant and suggested sets, as the parts of a problem file."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from nnsbf.pipeline.environment.rig import Rig
from nnsbf.pipeline.environment.tracing.plant import Trace, trace
from nnsbf.pipeline.environment.tracing.sets import Region, Sets, suggested_sets
from nnsbf.pipeline.environment.tracing.symbols import Hint, Rewriting, Value, leaf, leaves
from nnsbf.pipeline.environment.tracing.tidying import as_number, tidied
from nnsbf.pipeline.environment.tracing.writing import Writer, number_text

from .agent import Acting, Space, limits
from .environments import Environment, Plant
from .model import listed

_HORIZON = 100  # for an environment that does not limit its episodes


def traced_plant(env: Any, space: Space, acting: Acting, task: Environment | None) -> tuple[Plant, list[str]]:
    """The plant, and what the tracer passed over. A known ``task`` brings its names, disturbance and property."""
    ranges = limits(space).T.tolist() if acting.is_within else [(-math.inf, math.inf)] * len(acting.actions)
    action = [
        leaf("action", name, low=low, high=high, whole=space["space"] != "Box")
        for name, (low, high) in zip(acting.actions, ranges, strict=True)
    ]
    found = trace(env, action)
    writer = Writer(found.names, [*acting.outputs, *acting.actions, *["e"] * bool(task)])
    states = [
        writer.name(*named) for named in zip(found.states, task.states if task else _names(found, acting), strict=True)
    ]
    following = _disturbed(found, task.disturbed) if task else found.following
    tidy = Rewriting({}, found.names, tidied)
    roots = [as_number(tidy(value)) for value in (*found.observation, *following)]
    found = replace(found, following=roots[-len(states) :])
    draws = [draw for draw in found.laws if draw in leaves(roots, "draw")]
    for number, draw in enumerate(draws, 1):
        writer.name(draw, found.names.get(draw, f"w{number}"))
    texts = writer.texts(roots)
    observation = [
        f"previous({text}, {number_text(found.firsts[k])})" if k in found.firsts else text
        for k, text in enumerate(texts[: -len(states)])
    ]
    if task:
        rest = task.task.splitlines()
    else:
        rest = list(_noise(writer, {writer.name(draw, ""): found.laws[draw] for draw in draws}))
        rest += _sets(writer, suggested_sets(Rig(env, found.attributes), found))
    comment = (
        "The steps of one episode." if found.horizon else "The environment sets no limit, so this is a placeholder."
    )
    rest += ["", f"# {comment}", f"horizon: {found.horizon or _HORIZON}"]
    held = [attribute.path for attribute in found.attributes]
    return Plant(states, observation, writer.parameters, writer.let, texts[-len(states) :], rest, held), found.suspects


def _names(found: Trace, acting: Acting) -> Iterator[str]:
    """A scalar attribute's own; for an entry of an array, that of the first variable to hold it."""
    for state in found.states:
        path, place = state.args
        stem = path.replace("]", "").replace("[", ".").rpartition(".")[2].strip("'_")
        is_alone = sum(other.args[0] == path for other in found.states) == 1
        name = Hint() if found.names.get(state) in (None, *acting.outputs, *acting.actions) else found.names[state]
        yield stem if is_alone and stem.isidentifier() else f"{stem}{place + 1}" if isinstance(name, Hint) else name


def _disturbed(found: Trace, variable: str) -> list[Value]:
    """The next states, with e added to the first variable of this name."""
    named = [symbol for symbol, name in found.names.items() if name == variable][:1]
    return list(
        map(Rewriting({symbol: symbol + leaf("action", "e") for symbol in named}, found.names), found.following)
    )


def _noise(writer: Writer, laws: dict[str, tuple[Any, ...]]) -> Iterator[str]:
    if not laws:
        yield from ["# The environment draws nothing. To add noise to each next state:", "# noise: {std: 0.01}"]
        return
    yield from ["# The environment's draws, which are made afresh at each step.", "disturbances:"]
    for name, (kind, first, second) in laws.items():
        if kind == "discrete":
            law = f"{{values: {_numbers(writer, first)}, probabilities: {_numbers(writer, second)}}}"
        elif kind in ("normal", "laplace"):
            law = f"{{{'std' if kind == 'normal' else 'scale'}: {_numbers(writer, [second])[1:-1]}}}"
        else:
            law = _numbers(writer, [first, second])
        yield f"  {name}: {{{kind}: {law}}}"


def _numbers(writer: Writer, values: Sequence[Value]) -> str:
    return listed(writer.texts(values, inline=True))


def _sets(writer: Writer, sets: Sets) -> Iterator[str]:
    def text(region: Region) -> str:
        faces = [f"low: {_numbers(writer, region.low)}", f"high: {_numbers(writer, region.high)}"]
        if not region.constraints:
            return f"{{{', '.join(faces)}}}"
        constraints = f"constraints: {_numbers(writer, region.constraints)}"
        return f"{{{', '.join([*faces * _has_face(region), constraints])}}}"

    cut = ", and its unbounded draws up to 3σ" * sets.is_cut
    yield from ["", f"# The box around the starts that `reset` gives{cut}.", f"initial: {text(sets.initial)}", ""]
    if _has_face(sets.safe) or sets.obstacles or sets.target:
        yield "# What ends an episode, sorted into failures and successes by its rewards. Make sure that this is right."
        yield f"safe: {text(sets.safe)}"
    else:
        ends = list(zip(sets.initial.low, sets.initial.high, strict=True))
        wider = [[round(end[side] + (2 * side - 1) * max(end[1] - end[0], 1), 3) for end in ends] for side in (0, 1)]
        yield "# Nothing ends an episode early, so this is a placeholder: put in the box that the state must stay in."
        yield f"safe: {text(Region(wider[0], wider[1]))}"
    for key, regions in (("obstacles", sets.obstacles), ("target", sets.target)):
        yield from [f"{key}:"] * bool(regions) + [f"  - {text(region)}" for region in regions]


def _has_face(region: Region) -> bool:
    return any(math.isfinite(float(face)) for face in (*region.low, *region.high))
