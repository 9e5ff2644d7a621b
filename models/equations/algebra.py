"""Arithmetic on the values of an equation, which emits graph nodes only where it must.

A value is an affine form in the graph's values, with rational coefficients. So a sum of any length is one node,
each of whose coefficients is rounded to float64 once, and a repeated subexpression is computed once.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from nnsbf.models.errors import InputError, ResourceError
from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import Builder, Tensor, apply

_MAX_TERMS = 2_000_000  # summed over all operations
_MAX_BITS = 4000  # a longer fraction is rounded to float64, so that arithmetic stays quick
_LARGEST = int(sys.float_info.max)

_UNARY = {
    **{name: (name, 0.0) for name in ("elu", "softplus", "silu", "gelu", "erf", "tanh", "sigmoid")},
    **{name: (name, 0.0) for name in ("sin", "cos", "tan", "atan", "exp", "log")},
    "relu": ("leaky", 0.0),
    "abs": ("leaky", -1.0),
    "sqrt": ("power", 0.5),
    "arctan": ("atan", 0.0),
    "ln": ("log", 0.0),
}
"""The name in an equation, and the graph's function with its parameter."""

_JUMPS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "floor": (jumps.floor, math.floor),
    "round": (jumps.rounded, round),
    "sign": (jumps.sign, lambda x: (x > 0) - (x < 0)),
    "asin": (jumps.asin, lambda x: math.asin(x) if abs(x) <= 1 else math.nan),
    "acos": (jumps.acos, lambda x: math.acos(x) if abs(x) <= 1 else math.nan),
    "atan2": (jumps.atan2, math.atan2),
    "mod": (jumps.mod, lambda x, y: x % y),
}
"""The function for values of the graph, and that for exact constants."""
_ALIASES = {"%": "mod", "arcsin": "asin", "arccos": "acos", "arctan2": "atan2"}

SELECT = "[]"
"""An operator that no text has: its first operand, rounded, numbers one of the others from 1."""

ARITY: dict[str, int | None] = {
    **dict.fromkeys([*_UNARY, "sinh", "cosh", "floor", "round", "sign", "asin", "acos", "arcsin", "arccos"], 1),
    **{"mod": 2, "atan2": 2, "arctan2": 2, "where": 3},
    **{"min": None, "max": None, "pow": 2, "leaky_relu": 2, "clip": 3, "clamp": 3},
}
"""The functions that an equation may call, and how many arguments each takes; None is two or more."""


class Form(NamedTuple):
    """``constant + Σ coefficient · value``, as pairs of a value's number and its coefficient, in order."""

    terms: tuple[tuple[int, Fraction], ...] = ()
    constant: Fraction = Fraction(0)


def number(value: float | Fraction) -> Form:
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError("a constant part is undefined or infinite")
    return Form((), _bounded(Fraction(value)))


def forms_of(tensor: Tensor) -> list[Form]:
    return [Form(((slot, Fraction(1)),)) for slot in tensor.slots.ravel().tolist()]


def total(*forms: Form) -> Form:
    terms: dict[int, Fraction] = {}
    constant = Fraction(0)
    for form in forms:
        constant = _bounded(constant + form.constant)
        for slot, coefficient in form.terms:
            terms[slot] = _bounded(terms[slot] + coefficient) if slot in terms else coefficient
    return Form(tuple(sorted(term for term in terms.items() if term[1])), constant)


def scaled(form: Form, factor: Fraction | int) -> Form:
    terms = ((slot, _bounded(coefficient * factor)) for slot, coefficient in form.terms)
    return Form(tuple(term for term in terms if term[1]), _bounded(form.constant * factor))


def _bounded(value: Fraction) -> Fraction:
    if abs(value) > _LARGEST:
        raise InputError("a coefficient is too large for a float64")
    return Fraction(float(value)) if value.denominator.bit_length() > _MAX_BITS else value


class Algebra:
    """The operators and functions of equations, on one `Builder`."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self._known: dict[Hashable, Tensor] = {}
        self._maxima: dict[Form, tuple[Form, ...]] = {}  # the arguments of each
        self._terms = 0

    def vector(self, forms: Sequence[Form]) -> Tensor:
        """The forms as values of the graph, through at most one new node."""
        if all(len(form.terms) == 1 and form.terms[0][1] == 1 and not form.constant for form in forms):
            return Tensor(self.builder, np.array([form.terms[0][0] for form in forms], dtype=np.int64))
        return self._once(tuple(forms), lambda: self._affine(forms))

    def call(self, function: str, arguments: Sequence[Form]) -> Form:
        """An operator, or a function of `ARITY` with the right number of arguments."""
        self._count(*arguments)
        if (function := _ALIASES.get(function, function)) in _JUMPS:
            return self._jump(function, arguments)
        if function == SELECT:
            index = self._jump("round", [total(arguments[0], number(-1))])
            return self._of(_select, [index, *arguments[1:]])
        match function, arguments:
            case "+", _:
                return total(*arguments)
            case "-", [x]:
                return scaled(x, -1)
            case "*", [x, y]:
                return self._product(x, y)
            case "/", [x, y]:
                return self._product(x, self._power(y, number(-1)))
            case "^" | "pow", [x, y]:
                return self._power(x, y)
            case "max", _:
                return reduce(self._larger, arguments)
            case "min", _:
                return reduce(self._smaller, arguments)
            case "clip" | "clamp", [x, low, high]:
                if not (low.terms or high.terms) and low.constant > high.constant:
                    raise InputError(f"the limits of {function}(x, low, high) are reversed")
                return self._smaller(self._larger(x, low), high)
            case "leaky_relu", [x, slope]:
                if slope.terms:
                    raise InputError("the slope of leaky_relu is not a number")
                return self._unary("leaky", x, float(slope.constant))
            case "sinh" | "cosh", [x]:
                rising, falling = self._unary("exp", x), self._unary("exp", scaled(x, -1))
                return scaled(total(rising, scaled(falling, -1 if function == "sinh" else 1)), Fraction(1, 2))
        name, parameter = _UNARY[function]
        return self._unary(name, arguments[0], parameter)

    def where(self, relations: Sequence[str], operands: Sequence[Form]) -> Form:
        """The operands are the sides of the relations, the value where all of them hold, and the value elsewhere."""
        self._count(*operands)
        *sides, result, otherwise = operands
        for relation, (left, right) in reversed(list(zip(relations, pairwise(sides), strict=True))):
            strict = "=" not in relation
            gap = self._gap(left, right, strict) if ">" in relation else self._gap(right, left, strict)
            result = self._switch(gap, strict, result, otherwise)
        return result

    def _gap(self, upper: Form, lower: Form, strict: bool) -> Form:
        """``upper − lower``, or a form that compares with 0 in the same way.

        A value ties with a maximum that it is part of on a whole region, so it is compared with the other arguments.
        """
        for high, low in ((upper, lower), (scaled(lower, -1), scaled(upper, -1))):  # the second serves minima
            if rivals := self._rivals(high, low):
                return number(-1) if strict else total(high, scaled(reduce(self._larger, rivals), -1))
            if rivals := self._rivals(low, high):
                return total(reduce(self._larger, rivals), scaled(low, -1)) if strict else number(1)
        return total(upper, scaled(lower, -1))

    def _rivals(self, member: Form, largest: Form) -> list[Form]:
        arguments = self._maxima.get(largest, ())
        return [argument for argument in arguments if argument != member] if member in arguments else []

    def _switch(self, gap: Form, strict: bool, above: Form, below: Form) -> Form:
        """A condition and its opposite share one node, so that they make two branches and not four."""
        if not gap.terms:
            return above if gap.constant > 0 or (gap.constant == 0 and not strict) else below
        if gap.terms[0][1] < 0:
            gap, strict, above, below = scaled(gap, -1), not strict, below, above
        compare = jumps.greater if strict else jumps.greater_equal
        holds = self._once((compare, gap), lambda: self.builder.tensor(compare(self.vector([gap]), 0.0)))
        return self._of(jumps.where, [*forms_of(holds), above, below])

    def _jump(self, function: str, arguments: Sequence[Form]) -> Form:
        of_values, of_constants = _JUMPS[function]
        if function == "mod" and arguments[1] == number(0):
            raise InputError("there is a division by zero")
        if any(argument.terms for argument in arguments):
            return self._of(of_values, arguments)
        return number(of_constants(*(argument.constant for argument in arguments)))

    def _of(self, function: Callable[..., Any], arguments: Sequence[Form]) -> Form:
        def make() -> Tensor:
            return self.builder.tensor(
                function(*(self.vector([x]) if x.terms else float(x.constant) for x in arguments))
            )

        return forms_of(self._once((function, *arguments), make))[0]

    def _count(self, *forms: Form) -> None:
        self._terms += sum(len(form.terms) for form in forms)
        if self._terms > _MAX_TERMS:
            raise ResourceError(f"the equations expand past the limit of {_MAX_TERMS:,} terms: shorten them")

    def _once(self, key: Hashable, make: Callable[[], Tensor]) -> Tensor:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def _affine(self, forms: Sequence[Form]) -> Tensor:
        column = {slot: place for place, slot in enumerate(sorted({slot for f in forms for slot, _ in f.terms}))}
        weight = np.zeros((len(forms), len(column)))
        for row, form in zip(weight, forms, strict=True):
            row[[column[slot] for slot, _ in form.terms]] = [float(coefficient) for _, coefficient in form.terms]
        sources = Tensor(self.builder, np.array(list(column), dtype=np.int64))
        return sources.affine(weight, [float(form.constant) for form in forms])

    def _unary(self, function: str, x: Form, parameter: float = 0.0) -> Form:
        if not x.terms:
            return number(float(apply(function, float(x.constant), parameter)))
        return forms_of(self._once((function, x, parameter), lambda: apply(function, self.vector([x]), parameter)))[0]

    def _product(self, x: Form, y: Form) -> Form:
        if not (x.terms and y.terms):
            return scaled(x, y.constant) if x.terms else scaled(y, x.constant)
        (left, first), (right, second) = sorted([_factored(x), _factored(y)])
        product = self._once(("*", left, right), lambda: self.vector([left]) * self.vector([right]))
        return scaled(forms_of(product)[0], first * second)

    def _power(self, base: Form, exponent: Form) -> Form:
        if exponent.terms:
            return self._unary("exp", self._product(exponent, self._unary("log", base)))
        power = exponent.constant
        if power in (0, 1):
            return base if power else number(1)
        if not base.terms and power < 0 and not base.constant:
            raise InputError("there is a division by zero")
        if not base.terms and power.denominator == 1 and abs(power) <= 64:
            return number(base.constant ** int(power))
        return self._unary("power", base, float(power))

    def _larger(self, x: Form, y: Form) -> Form:
        self._count(x, y)
        gap = total(x, scaled(y, -1))
        if not gap.terms:
            return x if gap.constant > 0 else y
        if x.terms and y.terms:
            largest = total(y, self._unary("leaky", gap))
            self._maxima[largest] = tuple(dict.fromkeys((*self._maxima.get(x, [x]), *self._maxima.get(y, [y]))))
            return largest
        variable, floor = (x, y.constant) if x.terms else (y, x.constant)
        return self._unary("at_least" if floor else "leaky", variable, float(floor))

    def _smaller(self, x: Form, y: Form) -> Form:
        return scaled(self._larger(scaled(x, -1), scaled(y, -1)), -1)


def _select(index: Tensor, *options: Any) -> Any:
    return jumps.lookup(options, index)


def _factored(form: Form) -> tuple[Form, Fraction]:
    """A multiple of one value as that value and the multiple; any other form as it is, times one."""
    if len(form.terms) == 1 and not form.constant:
        return Form(((form.terms[0][0], Fraction(1)),)), form.terms[0][1]
    return form, Fraction(1)
