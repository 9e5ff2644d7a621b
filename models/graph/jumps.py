"""Comparisons, selections and whole numbers, for tensors and constants alike. Operands broadcast as in numpy.

Constants alone give a constant array.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .builder import Operand, Tensor, apply, check_size, maximum
from .choices import CHOICES
from .extremes import untied
from .graph import Jump
from .layers import ELEMENTWISE, Value

_ORIGIN = 1e-150  # below this, squares underflow; `atan2` takes a point so near the origin to be this far from it


def greater(a: Operand, b: Operand) -> Value:
    """1 where ``a > b``, else 0."""
    return _jump("greater", untied(_value(a), _value(b), strict=True))


def greater_equal(a: Operand, b: Operand) -> Value:
    """1 where ``a ≥ b``, else 0."""
    return _jump("greater_equal", untied(_value(a), _value(b), strict=False))


def equal(a: Operand, b: Operand) -> Value:
    """1 where ``a = b``, else 0."""
    return where(greater(a, b), 0.0, greater_equal(a, b))


def unequal(a: Operand, b: Operand) -> Value:
    return where(greater(a, b), 1.0, greater(b, a))


def is_nonzero(x: Operand) -> Value:
    return unequal(x, 0.0)


def both(a: Operand, b: Operand) -> Value:
    """The logical and of two values that are 0 or 1."""
    return where(a, b, 0.0)


def either(a: Operand, b: Operand) -> Value:
    """The logical or of two values that are 0 or 1."""
    return where(a, 1.0, b)


def where(condition: Operand, x: Operand, y: Operand) -> Value:
    """``x`` where the condition is 1, and ``y`` where it is 0. The one not taken may be undefined."""
    return lookup([y, x], condition)


def lookup(table: Operand | Sequence[Operand], index: Operand) -> Value:
    """``table[index]``, undefined unless ``0 ≤ index < len(table)``.

    An array or tensor is indexed along its first axis, as in numpy. The entries of a list broadcast with the index.
    """
    index = _value(index)
    if isinstance(table, list | tuple):
        options = [_value(option) for option in table]
    else:
        rows = _value(table)
        options = [rows[row] for row in range(rows.shape[0])]
        index = index[(..., *[None] * (len(rows.shape) - 1))]
    if not options:
        raise ValueError("a lookup needs a table with an entry")
    if not isinstance(index, Tensor) and index.size and np.isin(index.flat[0], range(len(options))):
        taken = options[int(index.flat[0])]
        if (index == index.flat[0]).all():
            return _spread(taken, np.broadcast_shapes(index.shape, *(option.shape for option in options)))
    return _jump("select", [index, *options])


def argmax(scores: Operand) -> Value:
    """The place of the first maximum along the last axis."""
    scores = _value(scores)
    if not scores.shape or not scores.shape[-1]:
        raise ValueError("an argmax needs an axis with an entry")
    return _jump("argmax", [scores[..., place] for place in range(scores.shape[-1])])


def quotient(x: Operand, y: Operand) -> Value:
    """``x // y``."""
    return _jump("quotient", [x, y])


def floor(x: Operand) -> Value:
    return quotient(x, 1.0)


def ceil(x: Operand) -> Value:
    return -quotient(x, -1.0)


def truncated(x: Operand, y: Operand = 1.0) -> Value:
    """``x / y``, rounded towards 0."""
    down = quotient(x, y)
    return where(greater_equal(down, 0.0), down, -quotient(x, -_value(y)))


def rounded(x: Operand) -> Value:
    """To the nearest whole number, and from a half to the even one."""
    return _jump("round", [x])


def sign(x: Operand) -> Value:
    return where(greater(x, 0.0), 1.0, where(greater(0.0, x), -1.0, 0.0))


def mod(x: Operand, y: Operand) -> Value:
    """``x % y`` as in Python: it has the sign of ``y``."""
    x, y = _value(x), _value(y)
    if isinstance(x, Tensor) or isinstance(y, Tensor):
        return x - quotient(x, y) * y
    with np.errstate(all="ignore"):
        return np.asarray(np.mod(x, y))


def fmod(x: Operand, y: Operand) -> Value:
    """The remainder as in C: it has the sign of ``x``."""
    return _value(x) - truncated(x, y) * _value(y)


def atan2(y: Operand, x: Operand) -> Value:
    """The angle of (x, y) in ``(−π, π]``, and 0 at the origin. It uses the half angle, so no branch divides by 0."""
    y, x = _value(y), _value(x)
    if not isinstance(x, Tensor) and not isinstance(y, Tensor):
        return np.asarray(np.arctan2(y + 0.0, x + 0.0))
    right, radius = greater_equal(x, 0.0), (x**2.0 + y**2.0) ** 0.5
    angle = apply("atan", y / maximum(radius + where(right, x, -x), _ORIGIN)) * 2.0
    return where(right, angle, where(greater_equal(y, 0.0), math.pi, -math.pi) - angle)


def asin(x: Operand) -> Value:
    return _inverse("asin", np.arcsin, x)


def acos(x: Operand) -> Value:
    return _inverse("acos", np.arccos, x)


def _inverse(name: str, of_constant: np.ufunc, x: Operand) -> Value:
    with np.errstate(all="ignore"):
        return ELEMENTWISE[name](x) if isinstance(x, Tensor) else np.asarray(of_constant(_value(x)))


def _value(operand: Any) -> Value:
    return operand if isinstance(operand, Tensor) else np.asarray(operand, dtype=np.float64)


def _spread(value: Value, shape: tuple[int, ...]) -> Value:
    if isinstance(value, Tensor):
        return value.rearrange(lambda slots: np.broadcast_to(slots, shape))
    return np.broadcast_to(value, shape)


def _jump(function: str, operands: Sequence[Operand]) -> Value:
    values = [_value(operand) for operand in operands]
    shape = np.broadcast_shapes(*(value.shape for value in values))
    check_size([len(values), *shape])
    builder = next((value.builder for value in values if isinstance(value, Tensor)), None)
    if builder is None:
        with np.errstate(all="ignore"):
            return np.asarray(CHOICES[function].function(np.stack([_spread(value, shape) for value in values])))
    sources = np.concatenate([_spread(builder.tensor(value), shape).slots.ravel() for value in values])
    return builder.emit(Jump(sources, function, math.prod(shape)), shape)
