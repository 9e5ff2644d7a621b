"""Trace one step of an environment: find its state, and express the rest in that."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.limits import MAX_DIMENSION, MAX_HORIZON

from ..attributes import Attribute, attributes_of, layers, numbers, shaped_like
from ..rig import Result, Rig, choices_of, flat_observation, seeded
from .branches import Raised
from .interpreter import Interpreter, Refusal
from .library import objects, symbols_in
from .symbols import (
    Hint,
    Rewriting,
    Symbol,
    Value,
    assuming,
    causes,
    evaluate,
    is_a,
    is_constant,
    leaf,
    leaves,
    make,
    negated,
    ordered,
    plain,
    truth,
)

_EPISODES, _STEPS = 8, 25  # of random play, which shows the attributes that vary
_SPLITS = 4  # nested conditions on which an expression is split, to find the next state in it


@dataclass(frozen=True)
class Trace:
    """One step, as far as the episode goes on. All expressions are in ``states``, the action and the draws.

    Attributes:
        attributes: Those that hold the states.
        following: The next states.
        observation: What the agent sees at a state. An entry in ``firsts`` is the value of one step ago.
        firsts: For such an entry, its value at the start.
        ends: Conditions on the state, each of which ends the episode.
        horizon: The steps after which a counter ends it, or 0.
        laws: Each draw's, as a kind and its parameters.
        names: What the code calls each symbol.
        suspects: What the tracer passed over, each with its place.
        played: Steps under random actions.
    """

    attributes: list[Attribute]
    states: list[Symbol]
    following: list[Value]
    observation: list[Value]
    firsts: dict[int, float]
    ends: list[Value]
    horizon: int
    laws: dict[Symbol, tuple[Any, ...]]
    names: dict[Symbol, str]
    suspects: list[str]
    played: list[Result]


@dataclass(frozen=True)
class _Step:
    """``held`` has the symbols that were put into each attribute, and ``following`` what became of each.

    That, the observation and the ``ends`` are as they are while the episode goes on. ``anyway`` has the next states
    also where it ends, and the keys of ``ends`` are the conditions as they were traced.
    """

    held: dict[Attribute, list[Symbol]]
    following: dict[Symbol, Value]
    anyway: dict[Symbol, Value]
    observation: list[Value]
    ends: dict[Symbol, Value]
    laws: dict[Symbol, tuple[Any, ...]]
    machine: Interpreter


def random_action(rig: Rig, rng: np.random.Generator) -> Floats:
    space = rig.env.action_space
    if hasattr(space, "low"):
        return np.ravel(rng.uniform(np.nan_to_num(space.low, neginf=-1), np.nan_to_num(space.high, posinf=1)))
    return np.asarray(rng.integers(choices_of(space)) + np.ravel(getattr(space, "start", 0)), dtype=float)


def trace(env: Any, action: Sequence[Value]) -> Trace:
    """``action`` has a symbol for each entry. Raises `Refusal`, with the line and the cause."""
    rig = Rig(env)
    varying, played, firsts = _play(rig)
    while not isinstance(step := _follow(rig, action, varying), _Step):
        varying = step
    names, clocks = step.machine.names, _clocks(step)
    timing = [
        end for end in step.ends.values() if {*leaves([end], "state", "action", "draw", "opaque")} <= clocks.keys()
    ]
    ends = [end for end in step.ends.values() if end not in timing]
    kept = _needed(step, [*step.observation, *ends])
    for extra in sorted(step.held, key=lambda attribute: len(step.held[attribute])):  # it is set, and only observed
        larger = _needed(step, [x for attribute in (*kept, extra) for x in step.held[attribute]])
        if larger != kept and _unexpressed(step, larger, ends) < _unexpressed(step, kept, ends):
            kept = larger
    states = [state for attribute in kept for state in step.held[attribute]]
    following = [step.following[state] for state in states]
    if culprits := leaves([*following, *step.observation, *ends], "opaque"):
        raise Refusal(culprits[0].args[0])
    if not 1 <= len(states) <= MAX_DIMENSION:
        found = f"its state has {len(states)} numbers, past the limit of {MAX_DIMENSION}"
        raise Refusal(found if states else [*step.machine.suspects, "no attribute holds its state"][0])

    observation = [_in_next_state(entry, states, following, names) for entry in step.observation]
    late = [k for k, entry in enumerate(observation) if entry is None]
    if unknown := [k for k in late if np.ptp(firsts[:, k])]:
        raise Refusal(f"entry {unknown[0] + 1} of its observation depends on more than the attributes that it keeps")
    conditions = {end: _in_next_state(end, states, following, names) for end in ends}
    stated = {
        end: condition
        for end, condition in conditions.items()
        if condition is not None and not leaves([condition], "draw")
    }
    for state, value in zip(states, following, strict=True):
        if isinstance(names.get(state, Hint()), Hint) and not isinstance(names.get(value, Hint()), Hint):
            names[state] = names[value]
    # An end that no set can state, as within a frame skip, stays in the equations: it may leave the state in a set.
    covered = [traced for traced, end in step.ends.items() if end in (*timing, *stated)]
    exact = list(map(assuming(negated(make("or", *covered)), names), map(step.anyway.get, states)))
    if {*leaves(exact, "state", "opaque")} <= {*states}:
        following = exact
    return Trace(
        kept,
        states,
        following,
        [step.observation[k] if entry is None else entry for k, entry in enumerate(observation)],
        {k: float(str(np.float32(firsts[0, k]))) for k in late},
        list(stated.values()),
        _horizon(rig, step, clocks, timing),
        step.laws,
        names,
        step.machine.suspects,
        played,
    )


def _play(rig: Rig) -> tuple[list[Attribute], list[Result], Floats]:
    """The attributes that vary while an episode goes on, the steps that were taken, and the first observations."""
    rng, played, firsts = np.random.default_rng(0), list[Result](), []
    rig.reset(seeded(0))
    seen = {attribute: set[bytes | None]() for attribute in attributes_of(rig.env)}
    for episode in range(_EPISODES):
        result = rig.reset(shares := seeded(episode))
        firsts.append(result.observation)
        for _ in range(_STEPS):
            present = attributes_of(rig.env) if len(played) < _STEPS else seen
            for attribute in seen.keys() & present:
                seen[attribute].add(None if (numbers := _numbers(attribute, rig.env)) is None else numbers.tobytes())
            played.append(result := rig.step(random_action(rig, rng), shares))
            if result.ended:
                break
    varying = [attribute for attribute, values in seen.items() if len(values) > 1]
    regular = [
        attribute
        for attribute in varying
        if None not in seen[attribute] and len({len(x or b"") for x in seen[attribute]}) == 1
    ]
    return regular, played, np.array(firsts, dtype=float)


def _numbers(attribute: Attribute, env: Any) -> Floats | None:
    try:
        return numbers(attribute.get(env))
    except ValueError:
        return None


def _follow(rig: Rig, action: Sequence[Value], varying: Sequence[Attribute]) -> _Step | list[Attribute]:
    """The step, or more attributes to try again with, if it changes some that random play did not."""
    env, laws = rig.env, dict[Symbol, tuple[Any, ...]]()
    rig.reset(seeded(0))
    machine = Interpreter(lambda kind, *parameters: _draw(laws, kind, *parameters))
    before = {attribute: attribute.get(env) for attribute in attributes_of(env)}
    held = {
        attribute: [leaf("state", attribute.path, k) for k in range(attribute.read(env).size)] for attribute in varying
    }
    try:
        for attribute, symbols in held.items():
            attribute.set(env, shaped_like(before[attribute], objects(symbols)))
    except (AttributeError, TypeError, ValueError):
        raise Refusal(f"its attribute {attribute.path} takes only numbers, as that of a physics engine does") from None
    with machine.branches.undone():
        try:
            given = machine.call(env.step, [objects(action).reshape(env.action_space.shape)[()]], {})
        except Raised as error:
            raise Refusal([*machine.suspects, str(error)][0]) from None
        if not isinstance(given, tuple) or len(given) not in (4, 5):
            raise Refusal([*machine.suspects, "the source of its step cannot be found"][-1])
        after = {
            attribute: objects(machine.current(attribute.get(env))).flatten()
            for attribute in before
            if _is_there(attribute, env)
        }
        observation = [plain(entry) for entry in objects(flat_observation(rig.space, _deep(machine, given[0])))]
        ended = causes(make("or", *map(truth, given[2:-1])))
        machine.suspects[:0] = _hidden(env, machine, list(before))
    for attribute in held:
        attribute.set(env, before[attribute])

    going = assuming(negated(make("or", *ended)), machine.names)
    for attribute, symbols in held.items():
        if len(values := after.get(attribute, ())) != len(symbols) or not all(map(_is_number, values)):
            culprits = [x for x in values if is_a(x, "opaque")] or [
                machine.opaque(f"changes the size of {attribute.path}")
            ]
            after[attribute] = np.array(culprits[:1] * len(symbols))
    changed = [
        attribute
        for attribute, values in after.items()
        if attribute not in held
        and all(map(_is_number, values))
        and [going(plain(x)) for x in values] != objects(before[attribute]).ravel().tolist()
    ]
    if changed:
        return [attribute for attribute in before if attribute in (*held, *changed)]
    anyway = {x: plain(y) for attribute in held for x, y in zip(held[attribute], after[attribute], strict=True)}
    following, ends = {x: going(y) for x, y in anyway.items()}, {end: going.inside(end) for end in ended}
    return _Step(held, following, anyway, list(map(going, observation)), ends, laws, machine)


def _deep(machine: Interpreter, value: Any) -> Any:
    return {key: machine.current(item) for key, item in value.items()} if isinstance(value, dict) else value


def _is_number(value: Any) -> bool:
    return isinstance(value, Symbol) or numbers(value) is not None


def _is_there(attribute: Attribute, env: Any) -> bool:
    try:
        attribute.holder(env)
    except ValueError:
        return False
    return True


def _hidden(env: Any, machine: Interpreter, numeric: list[Attribute]) -> Iterator[str]:
    """Where the step reads what an earlier one has left, in a form that cannot be a state."""
    known = {attribute.path.partition(".")[0].partition("[")[0] for attribute in numeric}
    for layer in layers(env):
        for name, value in vars(layer).items():
            if name not in known and (id(layer), name) in machine.reads and any(True for _ in symbols_in(value)):
                form = "grows" if isinstance(value, list | deque | dict) else "is no number after reset"
                yield f"{machine.reads[id(layer), name]} reads {name}, a hidden state that {form}"


def _draw(laws: dict[Symbol, tuple[Any, ...]], kind: str, first: Any, second: Any) -> Value:
    """A law that depends on the state is a standard one, shifted and scaled."""

    def fresh(*law: Any) -> Symbol:
        whole = kind == "discrete" and all(isinstance(value, int) for value in first)
        low, high = (min(first), max(first)) if whole else (-np.inf, np.inf)
        laws[symbol := leaf("draw", len(laws), low=low, high=high, whole=whole)] = law
        return symbol

    if kind == "discrete":
        return fresh(kind, first, [float(weight) if not is_constant(weight) else weight for weight in second])
    if kind in ("uniform", "triangular"):
        if is_constant(first) and is_constant(second):
            return fresh(kind, first, second) if float(first) != float(second) else first
        return first + (second - first) * fresh(kind, 0, 1)
    if not is_constant(second):
        return first + second * fresh(kind, 0, 1)
    return first + fresh(kind, 0, second) if float(second) else first


def _clocks(step: _Step) -> dict[Symbol, float]:
    """The states that only count steps, each with its tick."""
    counts, clocks = np.array([0.0, 1.0, 1000.0]), dict[Symbol, float]()
    for state, value in step.following.items():
        if all(part is state or part.constant or part.op in ("+", "-") for part in ordered([value])):
            ticks = evaluate([value], {state: counts})[0] - counts
            clocks |= {state: float(ticks[0])} if ticks[0] and np.allclose(ticks, ticks[0]) else {}
    return clocks


def _horizon(rig: Rig, step: _Step, clocks: dict[Symbol, float], timing: Sequence[Value]) -> int:
    rig.reset(seeded(0))
    start = {
        x: value
        for attribute, held in step.held.items()
        for x, value in zip(held, attribute.read(rig.env), strict=True)
    }
    counts = {clock: np.cumsum([start[clock], *[tick] * (MAX_HORIZON - 1)]) for clock, tick in clocks.items()}
    [over] = evaluate([make("or", *timing)], counts)
    return int(np.argmax(over)) + 1 if np.any(over) else 0


def _needed(step: _Step, roots: Sequence[Value]) -> list[Attribute]:
    """The attributes on which the roots depend, in this step or through earlier ones."""
    read = set(leaves(roots, "state"))
    kept = [attribute for attribute, symbols in step.held.items() if read.intersection(symbols)]
    kept_states = [state for attribute in kept for state in step.held[attribute]]
    wider = leaves([*kept_states, *(step.following[state] for state in kept_states)], "state")
    return kept if len(wider) == len(kept_states) else _needed(step, wider)


def _unexpressed(step: _Step, kept: Sequence[Attribute], ends: Sequence[Value]) -> int:
    states = [state for attribute in kept for state in step.held[attribute]]
    following = [step.following[state] for state in states]
    return sum(_in_next_state(value, states, following, {}) is None for value in (*step.observation, *ends))


def _in_next_state(
    value: Value, states: Sequence[Symbol], following: Sequence[Value], names: dict[Symbol, str], splits: int = _SPLITS
) -> Value | None:
    """The value with each next state replaced by that state. None if more remains than draws of its own."""
    marks = [leaf("next", k) for k in range(len(states))]
    pairs = [(entry, mark) for entry, mark in zip(following, marks, strict=True) if not is_constant(entry)]
    marked = Rewriting(dict(pairs[::-1]), names)(value)
    if not leaves([marked], "state", "action") and not {*leaves([marked], "draw")} & {*leaves(following, "draw")}:
        return Rewriting(dict(zip(marks, states, strict=True)), names)(marked)
    # It may have been computed apart in each branch that sets the state.
    within = {part for symbol in ordered([value]) for part in (symbol, *symbol.parts)}
    choices = [
        entry.args[0]
        for entry in following
        if is_a(entry, "where") and {entry.args[0], negated(entry.args[0])} & within
    ]
    if not (choices and splits):
        return None
    sides = (assuming(fact, names) for fact in (choices[0], negated(choices[0])))
    found = [_in_next_state(side(value), states, list(map(side, following)), names, splits - 1) for side in sides]
    return None if None in found else max(found, key=lambda candidate: len(leaves([candidate], "state")))
