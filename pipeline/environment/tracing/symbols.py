"""Expressions as a graph in which equal parts are one object.

A value is a `Symbol`, a number or a truth value. The constructors fold constants, and otherwise keep the arithmetic
as the environment wrote it. Conditions are built from ``<`` and ``<=`` by ``and`` and ``or``, with no negation.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

Value = Any

OPERATIONS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.float_power, "neg": np.negative},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")},
    **{name: getattr(np, name) for name in ("abs", "floor", "round", "sign", "mod", "clip", "where")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "erf": np.vectorize(math.erf)},
    **{"min": np.minimum, "max": np.maximum, "<": np.less, "<=": np.less_equal},
    "and": lambda *parts: functools.reduce(np.logical_and, parts),
    "or": lambda *parts: functools.reduce(np.logical_or, parts),
}
"""All but the leaves, which are a state, next state, action, draw, parameter, or something opaque."""
CONDITIONS = ("<", "<=", "and", "or")

_known: WeakValueDictionary[tuple[Any, ...], Symbol] = WeakValueDictionary()


class Untraceable(Exception):
    """Its text says what the code does, such as "calls solve_ivp"."""


class Hint(str):
    """A name that a symbol may take if it needs one, such as that of the array it is an entry of."""


def _operator(name: str, swapped: bool = False) -> Callable[[Symbol, Any], Any]:
    def apply(self: Symbol, other: Any) -> Any:
        if not is_scalar(other):
            return NotImplemented
        return make(name, other, self) if swapped else make(name, self, other)

    return apply


class Symbol:
    """A traced value from ``low`` to ``high``. Those are equal for a ``constant``: a function of parameters alone."""

    def __init__(self, op: str, args: tuple[Any, ...], low: float, high: float, whole: bool) -> None:
        self.op, self.args, self.low, self.high, self.whole = op, args, low, high, whole
        self.constant = op == "parameter" or (op in OPERATIONS and all(map(is_constant, args)))

    @property
    def parts(self) -> list[Symbol]:
        return [arg for arg in self.args if isinstance(arg, Symbol)]

    __add__, __sub__, __mul__, __truediv__, __pow__ = map(_operator, "+-*/^")
    __radd__, __rsub__, __rmul__, __rtruediv__, __rpow__ = (_operator(name, True) for name in "+-*/^")

    def __neg__(self) -> Value:
        return make("neg", self)

    def __deepcopy__(self, memo: object = None) -> Symbol:
        return self

    __copy__ = __deepcopy__

    def __float__(self) -> float:
        if not self.constant:
            raise Untraceable("needs a plain number where there is one that depends on the state")
        return self.low

    def __bool__(self) -> bool:
        return bool(float(self))


def is_scalar(value: Any) -> bool:
    return isinstance(value, Symbol | Real | np.bool_)


def is_constant(value: Value) -> bool:
    return not isinstance(value, Symbol) or value.constant


def is_a(value: Value, *ops: str) -> bool:
    return isinstance(value, Symbol) and value.op in ops


def plain(value: Any) -> Value:
    """A number of Python's own. A float32 becomes the shortest decimal that rounds to it."""
    if not is_scalar(value):
        raise Untraceable(f"computes with a {type(value).__name__}")
    return (
        float(str(value)) if isinstance(value, np.float32) else value.item() if isinstance(value, np.generic) else value
    )


def limits(value: Value) -> tuple[float, float]:
    return (value.low, value.high) if isinstance(value, Symbol) else (value, value)


def is_whole(value: Value) -> bool:
    return value.whole if isinstance(value, Symbol) else isinstance(value, int)


def leaf(op: str, *label: Any, low: float = -math.inf, high: float = math.inf, whole: bool = False) -> Symbol:
    key = (op, *label, low, high, whole)
    return _known.setdefault(key, Symbol(op, label, low, high, whole))


def parameter(name: str, value: float) -> Symbol:
    return leaf("parameter", name, low=value, high=value)


def node(op: str, *args: Value) -> Symbol:
    """Just as it is given."""
    if (known := _known.get(key := (op, *args))) is not None:
        return known
    lows, highs = zip(*map(limits, args), strict=True)
    low, high = (0.0, 1.0) if op in CONDITIONS else (0.0 if op in ("abs", "sqrt") else -math.inf, math.inf)
    if op in ("min", "max", "clip") or all(map(is_constant, args)):
        low, high = float(OPERATIONS[op](*lows)), float(OPERATIONS[op](*highs))
    elif op == "where":
        low, high = min(lows[1:]), max(highs[1:])
    keeps_whole = op in ("+", "-", "*", "neg", "abs", "min", "max", "mod", "clip", "where")
    whole = op in (*CONDITIONS, "floor", "round", "sign") or (keeps_whole and all(map(is_whole, args)))
    return _known.setdefault(key, Symbol(op, args, low, high, whole))


def make(op: str, *given: Any) -> Value:
    args = [plain(arg) for arg in given]
    if op in ("and", "or"):
        return _junction(op, args)
    if op == "where":
        return _where(*args)
    args = [int(arg) if isinstance(arg, bool) else arg for arg in args]
    if not any(isinstance(arg, Symbol) for arg in args):
        return plain(np.asarray(OPERATIONS[op](*args))[()])
    (low, high), (least, most) = limits(args[0]), limits(args[-1])
    call: Any = (op, *args)
    match call:
        case ("+", 0, x) | ("+" | "-", x, 0) | ("*", 1, x) | ("*" | "/" | "^", x, 1):
            return x
        case ("*", 0, _) | ("*", _, 0) | ("/", 0, _):
            return 0.0
        case ("-", 0, x) | ("*", -1, x) | ("*", x, -1):
            return make("neg", x)
        case ("-", x, y) if is_a(y, "neg") and y.args[0] is x:
            return make("*", 2, x)
        case ("neg", x) if x.op == "neg":
            return x.args[0]
        case ("<" | "<=", x, y):
            return _compared(op, x, y)
        case ("min" | "max", x, y) if (high <= least or most <= low) and not (is_constant(x) and is_constant(y)):
            return x if (high <= least) == (op == "min") else y
        case ("clip", x, floor, _) if limits(floor)[1] <= low and high <= least:
            return x
        case ("floor" | "round", x) if x.whole:
            return x
    return node(op, *args)


def _compared(op: str, x: Value, y: Value) -> Value:
    holds = operator.lt if op == "<" else operator.le
    if holds(limits(x)[1], limits(y)[0]) or not holds(limits(x)[0], limits(y)[1]):
        return bool(holds(limits(x)[1], limits(y)[0]))
    if _is_choice(x) and is_constant(y):  # a choice of actions, say, is told by what chose it
        return _where(x.args[0], *(make(op, side, y) for side in x.args[1:]))
    if _is_choice(y) and is_constant(x):
        return _where(y.args[0], *(make(op, x, side) for side in y.args[1:]))
    return node(op, x, y)


def _is_choice(value: Value) -> bool:
    return is_a(value, "where") and value.whole and all(is_constant(x) or _is_choice(x) for x in value.args[1:])


def equal(x: Value, y: Value) -> Value:
    """Whole numbers are told apart halfway between, where no bound on them is in doubt."""
    x, y = sorted((plain(x), plain(y)), key=is_constant)
    if is_a(x, *CONDITIONS) and is_constant(y):
        return x if float(y) == 1 else float(y) == 0 and negated(x)
    margin = 0.5 if is_whole(x) and (is_whole(y) or (is_constant(y) and float(y).is_integer())) else 0
    return make("and", make("<=", y - margin, x), make("<=", x, y + margin))


def truth(value: Any) -> Value:
    """A condition, or True or False."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if is_constant(value):
        return bool(value)
    return value if value.op in CONDITIONS else negated(equal(value, 0))


def negated(value: Any) -> Value:
    if isinstance(condition := truth(value), bool):
        return not condition
    if condition.op in ("and", "or"):
        return node("or" if condition.op == "and" else "and", *map(negated, condition.args))
    return node("<=" if condition.op == "<" else "<", *condition.args[::-1])


def terms(op: str, condition: Value) -> list[Value]:
    """The parts of an ``and`` or an ``or``; anything else is its one part."""
    return list(condition.args) if is_a(condition, op) else [condition]


def _junction(op: str, given: Iterable[Value]) -> Value:
    decisive, other = op == "or", "and" if op == "or" else "or"
    parts = list(dict.fromkeys(part for item in given for part in terms(op, truth(item)) if part is not (not decisive)))
    opposites = set(map(negated, parts))
    if decisive in parts or opposites & {*parts}:
        return decisive
    # a or (not a and b) is a or b
    shorter = [
        make(other, *(x for x in part.args if x not in opposites)) if part.op == other else part for part in parts
    ]
    if shorter != parts:
        return _junction(op, shorter)
    return node(op, *parts) if len(parts) > 1 else parts[0] if parts else not decisive


def _where(given: Value, yes: Value, no: Value) -> Value:
    if isinstance(condition := truth(given), bool):
        return yes if condition else no
    yes, no = _given(condition, yes), _given(negated(condition), no)
    if yes is no or (not isinstance(yes, Symbol) and not isinstance(no, Symbol) and yes == no):
        return yes
    if all(isinstance(side, bool) or is_a(side, *CONDITIONS) for side in (yes, no)):
        if yes is True or no is False:
            return make("or", condition, no) if yes is True else make("and", condition, yes)
        return make("or", make("and", condition, yes), make("and", negated(condition), no))
    return node("where", condition, *(int(side) if isinstance(side, bool) else side for side in (yes, no)))


def _given(fact: Symbol, value: Value) -> Value:
    """The value, simplified by dropping outermost choices that the fact decides."""
    facts = {fact, *terms("and", fact)}
    while is_a(value, "where") and {value.args[0], negated(value.args[0])} & facts:
        value = value.args[1 if value.args[0] in facts else 2]
    if is_a(value, *CONDITIONS) and {value, negated(value)} & facts:
        return value in facts
    return value


def ordered(roots: Iterable[Value], ends: Any = ()) -> list[Symbol]:
    """All symbols within the roots, each after its parts, and none from within those in ``ends``."""
    done: dict[Symbol, None] = {}
    waiting = [root for root in roots if isinstance(root, Symbol)][::-1]
    while waiting:
        if missing := [part for part in waiting[-1].parts if part not in done and waiting[-1] not in ends]:
            waiting += missing[::-1]
        else:
            done[waiting.pop()] = None
    return list(done)


def leaves(roots: Iterable[Value], *ops: str) -> list[Symbol]:
    return [symbol for symbol in ordered(roots) if symbol.op in ops]


class Rewriting:
    """Maps a value to its copy with some parts replaced, and the others made again by ``rule``.

    ``names`` is extended to the copies.
    """

    def __init__(
        self, replaced: Mapping[Symbol, Value], names: dict[Symbol, str], rule: Callable[..., Value] = make
    ) -> None:
        self._done, self._names, self._rule = dict(replaced), names, rule

    def __call__(self, value: Value) -> Value:
        for symbol in ordered([value], self._done):
            if symbol not in self._done:
                self._done[symbol] = self.inside(symbol)
                if symbol in self._names and isinstance(self._done[symbol], Symbol):
                    self._names.setdefault(self._done[symbol], self._names[symbol])
        return self._done[value] if isinstance(value, Symbol) else value

    def inside(self, value: Value) -> Value:
        """Even if the value itself is among the replaced."""
        if not is_a(value, *OPERATIONS):
            return value
        return self._rule(value.op, *(self._done[x] if x in self._done else self(x) for x in value.args))


def assuming(condition: Value, names: dict[Symbol, str]) -> Rewriting:
    facts = [fact for fact in (condition, *terms("and", condition)) if isinstance(fact, Symbol)]
    return Rewriting(dict.fromkeys(facts, True) | dict.fromkeys(map(negated, facts), False), names)


def causes(condition: Value) -> list[Symbol]:
    """Conditions whose ``or`` it is. Each comparison that alone makes it true stands by itself."""

    def given(part: Value, fact: Symbol) -> Value:
        if is_a(part, "and", "or"):
            return make(part.op, *(given(inner, fact) for inner in part.args))
        return part is fact if part in (fact, negated(fact)) else part

    def comparisons(part: Value) -> list[Symbol]:
        return [x for inner in part.args for x in comparisons(inner)] if is_a(part, "and", "or") else [part]

    found = []
    for comparison in dict.fromkeys(comparisons(condition)):
        if isinstance(condition, Symbol) and given(condition, comparison) is True:
            found.append(comparison)
            condition = given(condition, negated(comparison))
    return found + [part for part in terms("or", condition) if isinstance(part, Symbol)]


def evaluate(roots: list[Value], given: Mapping[Symbol, Any]) -> list[Any]:
    """Evaluates symbols on numbers or arrays. A leaf that is not given is at its lower limit, as a parameter is."""
    values = dict(given)
    for symbol in ordered(roots, given):
        if symbol not in values:
            args = (values[arg] if isinstance(arg, Symbol) else arg for arg in symbol.args)
            values[symbol] = 1.0 * OPERATIONS[symbol.op](*args) if symbol.op in OPERATIONS else symbol.low
    return [values[root] if isinstance(root, Symbol) else root for root in roots]
