"""Comparisons of a value with a maximum or minimum that it is part of, as in ``q == q.max()``.

Such a comparison is a tie on a whole region. No bound could decide it, and an evaluation would decide it by rounding,
as the graph writes ``max(a, b)`` as ``b + relu(a − b)``. So the value is compared with the extreme of the others.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from .builder import Builder, Tensor, check_size, maximum
from .graph import Affine, Unary
from .layers import Value


class _Signed(NamedTuple):
    """A value of the graph, or its negative."""

    sign: float
    slot: int

    def __neg__(self) -> _Signed:
        return _Signed(-self.sign, self.slot)


def untied(left: Value, right: Value, strict: bool) -> tuple[Value, Value]:
    """Operands for which ``left > right`` (or ``≥``, unless ``strict``) means the same, without such ties."""
    builder = next((side.builder for side in (left, right) if isinstance(side, Tensor)), None)
    if builder is None:
        return left, right
    check_size(np.broadcast_shapes(left.shape, right.shape))
    sides = [np.array(slots) for slots in np.broadcast_arrays(*(builder.tensor(x).slots for x in (left, right)))]
    changed = False
    for place in np.ndindex(sides[0].shape):
        first, second = _operands(builder, int(sides[0][place]), int(sides[1][place]))
        # a > b is also −b > −a, which turns a minimum into a maximum.
        if found := _apart(builder, first, second, strict) or _apart(builder, -second, -first, strict):
            sides[0][place], sides[1][place] = (builder.tensor(side).slots for side in found)
            changed = True
    return (Tensor(builder, sides[0]), Tensor(builder, sides[1])) if changed else (left, right)


def _operands(builder: Builder, left: int, right: int) -> tuple[_Signed, _Signed]:
    """``a − b > 0`` compares a with b."""
    first, second = _plain(builder, _Signed(1.0, left)), _plain(builder, _Signed(1.0, right))
    if _terms(builder, second) == [] and len(terms := _terms(builder, first) or []) == 2:
        return _plain(builder, terms[0]), _plain(builder, -terms[1])
    if _terms(builder, first) == [] and len(terms := _terms(builder, second) or []) == 2:
        return _plain(builder, -terms[0]), _plain(builder, terms[1])
    return first, second


def _apart(builder: Builder, left: _Signed, right: _Signed, strict: bool) -> tuple[Value, Value] | None:
    """None unless one side is a maximum that the other is part of."""
    if others := _rivals(builder, left, right):
        return (0.0, 1.0) if strict else (_tensor(builder, left), _largest(builder, others))
    if others := _rivals(builder, right, left):
        return (_largest(builder, others), _tensor(builder, right)) if strict else (1.0, 0.0)
    return None


def _rivals(builder: Builder, member: _Signed, largest: _Signed) -> list[_Signed]:
    """The other arguments of the maximum, if it is one and has this member."""
    waiting, seen, others = [largest], {largest}, []
    while waiting:
        value = waiting.pop()
        if value == member:
            continue
        if pair := _arguments(builder, value):
            waiting += [argument for argument in dict.fromkeys(pair) if argument not in seen]
            seen.update(pair)
        else:
            others.append(value)
    return others if member in seen else []


def _arguments(builder: Builder, value: _Signed) -> tuple[_Signed, _Signed] | None:
    """a and b, if the value is ``b + relu(a − b)``."""
    if len(terms := _terms(builder, value) or []) != 2:
        return None
    base, excess = terms
    node, row = builder.origin(excess.slot)
    if excess.sign < 0 or not isinstance(node, Unary) or node.function != "leaky" or node.parameter[row]:
        return None
    difference = _terms(builder, _Signed(1.0, int(node.sources[row]))) or []
    if len(difference) != 2 or difference[1] != -base:
        return None
    return _plain(builder, difference[0]), _plain(builder, base)


def _terms(builder: Builder, value: _Signed) -> list[_Signed] | None:
    """The values of which this one is the plain sum, if it is one. Zero has none."""
    node, row = builder.origin(value.slot)
    if not isinstance(node, Affine) or node.bias[row]:
        return None
    used = np.flatnonzero(node.weight[row])
    if (np.abs(node.weight[row, used]) != 1).any():
        return None
    return [_Signed(value.sign * node.weight[row, k], int(node.sources[k])) for k in used]


def _plain(builder: Builder, value: _Signed) -> _Signed:
    """The value at the start of a chain of copies and negations, with its sign."""
    while len(terms := _terms(builder, value) or []) == 1:
        value = terms[0]
    return value


def _tensor(builder: Builder, value: _Signed) -> Tensor:
    return Tensor(builder, np.array(value.slot)) * value.sign


def _largest(builder: Builder, values: list[_Signed]) -> Value:
    return functools.reduce(maximum, (_tensor(builder, value) for value in values))
