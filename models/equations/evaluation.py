"""The names that an expression may use, and its value."""

from __future__ import annotations

import logging
import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from nnsbf.models.arrays import finite_array
from nnsbf.models.errors import InputError, ResourceError, require_type
from nnsbf.models.graph.builder import Builder
from nnsbf.models.hints import hint

from .algebra import ARITY, SELECT, Algebra, Form, number
from .expressions import NAME, Expression, parse

MAX_OPERATIONS = 300_000
"""Most numbers, names and operators in a system's equations, counting each stage of an integrator."""

Scope = dict[str, Form]
Parameters = Mapping[str, float | str | Mapping[str, Sequence[float | str]]]
Place = tuple[str | int, ...]
"""An argument's name, then the keys and positions inside it."""

_CONSTANTS = {"pi": number(math.pi), "π": number(math.pi)}
_UNKNOWN = Form(((-1, Fraction(1)),))
_OTHER_SPELLINGS = {
    **dict.fromkeys(["step", "heaviside", "if", "ifelse"], "write where(a < b, x, y)"),
    "ceil": "write -floor(-x)",
    "sgn": "write sign(x)",
}


class PlacedError(InputError):
    """A fault in one entry of an argument, for which a problem file has a line."""

    place: Place = ()


@contextmanager
def placed(*place: str | int) -> Iterator[None]:
    try:
        yield
    except PlacedError:
        raise
    except InputError as error:
        fault = PlacedError(str(error))
        fault.place = place
        raise fault from None


@dataclass(frozen=True, eq=False)
class Value:
    """An entry of ``let``, an equation, or the next value of a hidden state."""

    name: str
    expression: Expression
    place: Place

    @property
    def names(self) -> set[str]:
        return self.expression.names


class Names:
    """Gives out each name once."""

    def __init__(self) -> None:
        self.roles: dict[str, str] = {}

    def claim(self, given: str, role: str) -> str:
        name = unicodedata.normalize("NFC", str(given))
        if not re.fullmatch(NAME, name):
            raise InputError(f"the {role} {name!r} cannot stand in an equation: use letters, digits and _")
        if name in self.roles:
            uses = f"a {role} and another" if self.roles[name] == role else f"a {self.roles[name]} and a {role}"
            raise InputError(f"the name {name} is used twice, for {uses}: give each its own")
        self.roles[name] = role
        return name


class Budget:
    """Parses texts until their operations, each done so many times, pass the limit."""

    def __init__(self, evaluations: int = 1) -> None:
        self._left = MAX_OPERATIONS // evaluations

    def parse(self, text: str, *, inequality: bool = False) -> Expression:
        if len(text) <= 30 * self._left:
            expression = parse(text, inequality=inequality)
            self._left -= len(expression.steps) + sum(len(memory.value.steps) for memory in expression.memories)
            if self._left >= 0:
                return expression
        raise ResourceError(
            f"the equations need more than the limit of {MAX_OPERATIONS:,} operations: "
            "shorten them, or use fewer substeps"
        )


def listed(texts: Sequence[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else [str(text) for text in texts]


def exact(value: float, name: str) -> Fraction:
    """The decimal that the user wrote, so that a parameter and the same number in the text give one graph."""
    array = finite_array(value, name, 1)
    if array.size != 1:
        raise InputError(f"{name} has {array.size} entries: give one number")
    return Fraction(repr(array.item()))


class SortedParameters(NamedTuple):
    """Those that are numbers, those that lie in a range, and those that are computed from the latter."""

    known: Scope
    ranges: dict[str, tuple[float, float]]
    derived: dict[str, Expression]


def constants(parameters: Parameters | None, names: Names | None = None) -> Scope:
    """The value of each parameter. An expression that uses one which is not known is refused."""
    known, ranges, derived = sort_parameters(parameters, names)
    return known | dict.fromkeys([*ranges, *derived], _UNKNOWN)


def sort_parameters(parameters: Parameters | None, names: Names | None = None) -> SortedParameters:
    """Sorts parameters into known ones, ranges, and ones derived from ranges. Each may use those before it."""
    require_type(parameters, Mapping | None, "parameters", "a mapping from names to numbers")
    names, budget, algebra = names or Names(), Budget(), Algebra(Builder(1))
    claimed, scope, (known, ranges, derived) = {}, dict(_CONSTANTS), (found := SortedParameters({}, {}, {}))
    for given, value in (parameters or {}).items():
        with placed("parameters", given):
            claimed[names.claim(given, "parameter")] = given, value
    waiting = set(claimed)
    for name, (given, value) in claimed.items():
        with placed("parameters", given):
            if isinstance(value, Mapping):
                low, high = _range(value, known | dict.fromkeys([*ranges, *derived], _UNKNOWN))
                if low < high:
                    ranges[name] = low, high
                else:
                    known[name] = scope[name] = number(exact(low, "range"))
            elif isinstance(value, str):
                require_defined(expression := budget.parse(value), waiting)
                if any(other in ranges or other in derived for other in expression.names):
                    if varying := sorted(expression.names - {*scope, *ranges, *derived}):
                        raise _unknown("name", varying[0], [*known, *ranges, *derived], expression)
                    derived[name] = expression
                else:
                    known[name] = scope[name] = evaluate(expression, scope, algebra)
            else:
                known[name] = scope[name] = number(exact(value, f"the parameter {name}"))
        waiting.remove(name)
    return found


def _range(given: Mapping[str, Sequence[float | str]], known: Scope) -> tuple[float, float]:
    ends = given.get("range")
    if len(given) != 1 or isinstance(ends, str) or not isinstance(ends, Collection) or len(ends) != 2:
        raise InputError("this is neither a number nor a range: write an unknown constant as {range: [low, high]}")
    low, high = (constant(end, known) if isinstance(end, str) else float(exact(end, "range")) for end in ends)
    if low > high:
        raise InputError(f"the range [{low:g}, {high:g}] is reversed: swap its ends")
    return low, high


def constant(text: str | Expression, parameters: Scope) -> float:
    expression = Budget().parse(text) if isinstance(text, str) else text
    return float(evaluate(expression, _CONSTANTS | parameters, Algebra(Builder(1))).constant)


def require_defined(expression: Expression, waiting: set[str]) -> None:
    if early := sorted(expression.names & waiting):
        raise InputError(f"{early[0]} is used before it is defined, in {expression}: define it above this entry")


def state_scope(states: Sequence[str], values: Sequence[Form]) -> Scope:
    """The user's names, over ours: pi, x[1] and, unless the user's states are numbered too, x1."""
    scope = _CONSTANTS | {f"x[{d}]": x for d, x in enumerate(values, 1)}
    if not any(re.fullmatch(r"x\d+", name) for name in states):
        scope |= {f"x{d}": x for d, x in enumerate(values, 1)}
    if len(values) == 1:
        scope["x"] = values[0]
    return scope | dict(zip(states, values, strict=True))


def evaluate(expression: Expression, scope: Scope, algebra: Algebra) -> Form:
    [value] = evaluate_sides(expression, scope, algebra)
    return value


def evaluate_sides(expression: Expression, scope: Scope, algebra: Algebra) -> list[Form]:
    """One value for each side of an inequality."""
    stack: list[Form] = []
    for kind, value, operands in expression.steps:
        if isinstance(value, Fraction):
            stack.append(number(value))
        elif kind == "name":
            if value not in scope:
                known = [name for name in scope if re.fullmatch(NAME, name) and name != "π"]
                raise _unknown("name", value, known, expression)
            if scope[value] is _UNKNOWN:
                raise InputError(
                    f"{value} has a range, so {expression} is no fixed number: use it in the dynamics only"
                )
            stack.append(scope[value])
        else:
            if kind == "call":
                _check_call(value, operands, scope, expression)
            try:
                given = stack[-operands:]
                result = algebra.call(value, given) if kind == "call" else algebra.where(value.split(), given)
            except InputError as error:
                raise InputError(f"{error} in {expression}: correct the expression") from None
            stack[-operands:] = [result]
    return stack


def require_unambiguous(expression: Expression, names: Mapping[str, object]) -> None:
    """``2x`` is a product, so ``2e1`` may be one where there is a name ``e1``.

    Beside a plain ``e``, ``1e-3`` is still a number, as in Python and Julia.
    """
    for written, name in expression.lookalikes:
        if name in names and name in ("e", "E"):
            logging.getLogger("nnsbf").info(
                f"{written} in {expression} is read as a number, not a product with {name}."
            )
        elif name in names:
            raise InputError(
                f"{written} in {expression} may be a power of ten, or a product with {name}: "
                f"write the number without an exponent, or put * before {name}"
            )


def _check_call(function: str, operands: int, scope: Scope, expression: Expression) -> None:
    if function in ("+", "-", "*", "/", "^", "%", SELECT):
        return
    if function not in ARITY:
        if function in scope:
            raise InputError(f"{function} is called like a function in {expression}: write {function}*(…)")
        raise _unknown("function", function, sorted(ARITY), expression)
    if operands != (ARITY[function] or max(operands, 2)):
        raise InputError(
            f"{function} is given {operands} argument{'s' * (operands > 1)} in {expression}: "
            f"give {ARITY[function] or 'two or more'}"
        )


def _unknown(kind: str, name: str, known: Sequence[str], expression: Expression) -> InputError:
    fix = hint(name, known, kind, chosen_by_user=kind == "name")
    if name.startswith("previous("):
        return InputError(f"{expression} has no earlier step: use previous in equations, let or a network's inputs")
    if name.endswith("[0]"):
        fix = "indices count from 1"
    elif kind == "function" and name in _OTHER_SPELLINGS:
        fix = _OTHER_SPELLINGS[name]
    elif kind == "name" and name in ARITY:
        fix = f"write {name}(…)"
    return InputError(f"unknown {kind} {name[:50]} in {expression}: {fix}")
