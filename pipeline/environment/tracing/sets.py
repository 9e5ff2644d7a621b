"""Suggest a problem's sets: the start from an environment's ``reset``, and the others from what ends an episode."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, product

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.errors import InputError

from ..rig import Result, Rig, seeded
from .interpreter import Refusal
from .plant import Trace, random_action
from .symbols import Rewriting, Symbol, Value, evaluate, is_a, is_constant, make, node, terms
from .tidying import tidied

_RESETS = 200
_THREE_SIGMA = 0.0013499  # the share of a normal law below its mean less 3σ
_MOST_SETS = 256
_TRIALS = 12  # steps into a set, whose rewards tell a success from a failure


@dataclass
class Region:
    """A box, whose faces are constants, cut by comparisons."""

    low: list[Value]
    high: list[Value]
    constraints: list[Symbol] = field(default_factory=list)


@dataclass(frozen=True)
class Sets:
    """``is_cut`` says that starts are unbounded, so that ``initial`` holds them only up to 3σ."""

    initial: Region
    is_cut: bool
    safe: Region
    obstacles: list[Region]
    target: list[Region]


def suggested_sets(rig: Rig, trace: Trace) -> Sets:
    whole, likely = (_starts(rig, share) for share in (1e-12, _THREE_SIGMA))
    unbounded = np.ptp(whole, axis=0) > 1.2 * np.ptp(likely, axis=0)
    box = np.array([[float(f"{x:.7g}") for x in side] for side in np.where(unbounded, likely, whole).round(10)])
    sets = Sets(Region(*box.tolist()), bool(unbounded.any()), _everywhere(trace), [], [])
    tidy = Rewriting({}, {}, tidied)
    cases = list(islice((case for end in trace.ends for case in _cases(_simplified(tidy(end)))), _MOST_SETS + 1))
    if len(cases) > _MOST_SETS:
        raise Refusal(f"its episode ends in more than {_MOST_SETS} ways")
    for case in cases:
        region = _region(trace, case, _everywhere(trace))
        if any(float(low) > float(high) for low, high in zip(region.low, region.high, strict=True)):
            continue
        if _is_success(rig, trace, case, [other for other in cases if other is not case], box):
            sets.target.append(region)
        elif len(case) == 1 and _is_wall(trace, case[0]):
            _region(trace, [node("<=", *case[0].args[::-1])], sets.safe)
        else:
            sets.obstacles.append(region)
    return sets


def _starts(rig: Rig, tail: float) -> Floats:
    """The box around resets at which most draws are as far out as this share."""
    rng = random.Random(0)
    states = [
        rig.reset(lambda _: rng.choice([tail, 1 - tail, rng.uniform(tail, 1 - tail)])).state for _ in range(_RESETS)
    ]
    return np.array([np.min(states, axis=0), np.max(states, axis=0)])


def _everywhere(trace: Trace) -> Region:
    return Region([-math.inf] * len(trace.states), [math.inf] * len(trace.states))


def _simplified(condition: Value) -> Value:
    """With each comparison solved for its innermost part, so that a distance becomes a disc and a limit a face."""
    if not is_a(condition, "<", "<="):
        return make(condition.op, *map(_simplified, condition.args)) if isinstance(condition, Symbol) else condition
    is_upper = is_constant(condition.args[1])
    x, limit = condition.args[:: 1 if is_upper else -1]
    if not is_constant(limit):
        return condition

    def bound(part: Value, value: Value, flipped: bool = False) -> Value:
        return _simplified(make(condition.op, *(part, value)[:: 1 if is_upper != flipped else -1]))

    match x.op, *x.args:
        case ("+", a, b) | ("+", b, a) if is_constant(b):
            return bound(a, limit - b)
        case ("-", a, b) if is_constant(a) or is_constant(b):
            return bound(a, limit + b) if is_constant(b) else bound(b, a - limit, True)
        case ("*" | "/", a, b) if is_constant(b) and float(b):
            return bound(a, limit / b if x.op == "*" else limit * b, float(b) < 0)
        case ("neg", a):
            return bound(a, -limit, True)
        case ("sqrt", a) if float(limit) >= 0:
            return bound(a, node("^", limit, 2))
        case ("abs", a):
            return make("and" if is_upper else "or", bound(a, limit), bound(a, -limit, True))
        case ("min" | "max", a, b):
            return make("or" if is_upper == (x.op == "min") else "and", bound(a, limit), bound(b, limit))
    return condition


def _cases(condition: Value) -> Iterator[list[Symbol]]:
    """Lists of comparisons, such that the condition holds where all of one list do."""
    for part in terms("or", condition):
        if is_a(part, "and"):
            yield from ([x for case in cases for x in case] for cases in product(*map(_cases, part.args)))
        elif isinstance(part, Symbol):
            yield [part]


def _face(trace: Trace, comparison: Symbol) -> tuple[int, Value, bool] | None:
    """The axis, the limit and whether it is the upper one, if the comparison is of a state with a constant."""
    for is_upper, (x, limit) in ((True, comparison.args), (False, comparison.args[::-1])):
        if x in trace.states and is_constant(limit):
            return trace.states.index(x), limit, is_upper
    return None


def _is_wall(trace: Trace, comparison: Symbol) -> bool:
    """A face of the safe set is safe. That will not do where a state can come to rest on a limit that ends the run."""
    if (face := _face(trace, comparison)) is None:
        return False
    value = trace.following[face[0]]
    is_smooth = is_a(value, "+", "-") and not any(map(is_constant, value.args))
    return comparison.op == "<" or is_smooth


def _region(trace: Trace, case: list[Symbol], region: Region) -> Region:
    for comparison in case:
        if (face := _face(trace, comparison)) is None:
            region.constraints.append(node("<=", *comparison.args))
            continue
        axis, limit, is_upper = face
        side = region.high if is_upper else region.low
        side[axis] = (min if is_upper else max)(side[axis], limit, key=float)
    return region


def _is_success(rig: Rig, trace: Trace, case: list[Symbol], others: list[list[Symbol]], box: Floats) -> bool:
    """By ``info``, or else by a reward that stands out, or that ends an even penalty. In doubt it is a failure."""
    rng, results = np.random.default_rng(0), list[Result]()
    for state in _inside(trace, case, others, box, rng):
        rig.reset(seeded(0))
        rig.put(state)
        try:
            results.append(rig.step(random_action(rig, rng), seeded(len(results))))
        except InputError:  # it was not made for steps from there
            continue
    results = [x for x in results if x.ended and _violation(trace, case, x.state[None])[0] <= 0]
    usual = [result.reward for result in trace.played if not result.ended]
    if not (results and usual):
        return False
    if flags := [result.success for result in results if result.success is not None]:
        return bool(np.mean(flags) > 0.5)
    rewards = [result.reward for result in results]
    return bool(np.quantile(rewards, 0.25) > np.quantile(usual, 0.9) or (np.ptp([*usual, *rewards]) == 0 > usual[0]))


def _violation(trace: Trace, case: list[Symbol], states: Floats) -> Floats:
    gaps = evaluate(
        [make("-", *comparison.args) for comparison in case], dict(zip(trace.states, states.T, strict=True))
    )
    return np.nan_to_num(np.max(np.broadcast_arrays(*gaps, np.full(len(states), -np.inf)), axis=0), nan=np.inf)


def _inside(
    trace: Trace, case: list[Symbol], others: list[list[Symbol]], box: Floats, rng: np.random.Generator
) -> Floats:
    """States in this set alone, found from the start by the cross-entropy method."""
    mean, spread = box.mean(axis=0), np.ptp(box, axis=0) / 2 + 0.01
    for _ in range(40):
        states = mean + spread * rng.standard_normal((1000, len(mean)))
        alone = np.all([_violation(trace, other, states) > 0 for other in others], axis=0)
        violation = _violation(trace, case, states)
        if ((found := (violation <= 0) & alone).sum()) >= _TRIALS:
            break
        elite = states[np.argsort(np.where(alone, violation, np.inf))[:100]]
        mean, spread = elite.mean(axis=0), np.hypot(elite.std(axis=0), elite.mean(axis=0) - mean)
    return np.asarray(states[found][:_TRIALS])
