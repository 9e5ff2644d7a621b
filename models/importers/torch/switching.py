"""Rules for the ATen operators that jump. Integers and truth values are held as the real numbers that they equal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from nnsbf.models.graph import jumps, layers
from nnsbf.models.graph.builder import Tensor, maximum, minimum
from nnsbf.models.graph.layers import Value, move
from nnsbf.models.networks.samples import UnsupportedError

from .. import indexing
from .rules import Arguments, Rule, axes_of

ORDERINGS = {"gt": (True, True), "ge": (True, False), "lt": (False, True), "le": (False, False)}
"""Whether each comparison asks for greater, and whether it is strict."""

KEEPING_WHOLE = {
    *("add", "sub", "rsub", "mul", "div", "neg", "abs", "relu", "sum", "prod", "cumsum", "mm", "mv", "dot"),
    *("maximum", "minimum", "max", "min", "amax", "amin", "clamp", "clamp_min", "clamp_max"),
    *("floor", "ceil", "trunc", "round", "sign", "sgn", "remainder", "fmod", "floor_divide", "argmax", "argmin"),
}
"""Operators whose result on whole numbers is the same as on real ones."""


def _round(a: Arguments) -> Value:
    if getattr(a, "decimals", 0):
        raise UnsupportedError("with decimals")
    return jumps.rounded(a.self)


def _logical(pair: Callable[[Value, Value], Value]) -> Rule:
    return lambda a: pair(jumps.is_nonzero(a.self), jumps.is_nonzero(a.other))


RULES: dict[str, Rule] = {
    "floor": lambda a: jumps.floor(a.self),
    "ceil": lambda a: jumps.ceil(a.self),
    "trunc": lambda a: jumps.truncated(a.self),
    "frac": lambda a: jumps.fmod(a.self, 1.0),
    "round": _round,
    "sign": lambda a: jumps.sign(a.self),
    "sgn": lambda a: jumps.sign(a.self),
    "remainder": lambda a: jumps.mod(a.self, a.other),
    "fmod": lambda a: jumps.fmod(a.self, a.other),
    "floor_divide": lambda a: jumps.quotient(a.self, a.other),
    "atan2": lambda a: jumps.atan2(a.self, a.other),
    "heaviside": lambda a: jumps.lookup([0.0, a.values, 1.0], jumps.sign(a.self) + 1.0),
    "hardshrink": lambda a: jumps.where(jumps.greater(layers.absolute(a.self), a.lambd), a.self, 0.0),
    "argmax": lambda a: indexing.arg_extreme(a.self, a.dim, a.keepdim),
    "argmin": lambda a: indexing.arg_extreme(a.self, a.dim, a.keepdim, largest=False),
}

TRUTH: dict[str, Rule] = {
    "eq": lambda a: jumps.equal(a.self, a.other),
    "ne": lambda a: jumps.unequal(a.self, a.other),
    "logical_not": lambda a: jumps.equal(a.self, 0.0),
    "logical_and": _logical(jumps.both),
    "logical_or": _logical(jumps.either),
    "logical_xor": _logical(jumps.unequal),
    "any": lambda a: layers.fold(maximum, jumps.is_nonzero(a.self), *axes_of(a)),
    "all": lambda a: layers.fold(minimum, jumps.is_nonzero(a.self), *axes_of(a)),
}
"""Operators that give 0 or 1, whatever the type of the result."""

ON_TRUTH: dict[str, Rule] = {
    "bitwise_not": lambda a: jumps.where(a.self, 0.0, 1.0),
    "bitwise_and": lambda a: jumps.both(a.self, a.other),
    "bitwise_or": lambda a: jumps.either(a.self, a.other),
    "bitwise_xor": lambda a: jumps.unequal(a.self, a.other),
    "mul": lambda a: jumps.both(a.self, a.other),
}
"""What these operators mean where the result is boolean."""


def _index(a: Arguments) -> Value:
    """torch's own reading of the other indices, applied to each value that the variable one may take."""
    variable = [axis for axis, index in enumerate(a.indices) if isinstance(index, Tensor)]
    if len(variable) > 1:
        raise UnsupportedError("with several indices that depend on the input")
    (axis,), index = variable, a.indices[variable[0]]

    def at(place: Any, source: Value) -> Value:
        where = [place if i is index else slice(None) if i is None else np.asarray(i, np.int64) for i in a.indices]
        return source[tuple(where)]

    length = a.self.shape[axis]
    layers.check_size((length, *index.shape))
    table = move(lambda *rows: np.stack(rows), *(at(np.full(index.shape, k), a.self) for k in range(length)))
    # Each entry of the result comes with the entry of the index that it is read by.
    shape = [index.slots.size if k == axis else n for k, n in enumerate(a.self.shape)]
    numbers = indexing.from_the_end(index, length).slots.reshape(-1, *[1] * (len(shape) - axis - 1))
    position = at(np.arange(index.slots.size).reshape(index.shape), np.broadcast_to(numbers, shape))
    return jumps.lookup([table[k] for k in range(length)], Tensor(index.builder, np.asarray(position)))


def _scatter(a: Arguments) -> Value:
    if getattr(a, "reduce", None):
        raise UnsupportedError("with a reduction")
    return indexing.scatter(a.self, a.index, a.dim, a.src if hasattr(a, "src") else np.asarray(a.value, np.float64))


BY_A_VARIABLE: dict[str, tuple[str, Rule]] = {
    "where": ("condition", lambda a: jumps.where(a.condition, a.self, a.other)),
    "masked_fill": ("mask", lambda a: jumps.where(a.mask, a.value, a.self)),
    "index": ("indices", _index),
    "index_select": ("index", lambda a: indexing.take(a.self, layers.reshape(a.index, [-1]), a.dim)),
    "embedding": ("indices", lambda a: indexing.take(a.weight, a.indices, 0)),
    "take": ("index", lambda a: indexing.take(layers.reshape(a.self, [-1]), a.index, 0)),
    "gather": ("index", lambda a: indexing.take_along(a.self, a.index, a.dim)),
    "scatter": ("index", _scatter),
}
"""Operators that move values: the argument that says where, and the rule for when it is a variable."""


def masked_put(a: Arguments) -> Value:
    """``x[mask] = number``."""
    mask, shape = a.indices[0], getattr(a.values, "shape", ())
    if len(a.indices) > 1 or a.accumulate or any(length != 1 for length in shape):
        raise UnsupportedError("by a mask that depends on the input, of more than one number")
    mask = layers.reshape(mask, (*mask.shape, *[1] * (len(a.self.shape) - len(mask.shape))))
    return jumps.where(mask, layers.reshape(a.values, ()) if shape else a.values, a.self)
