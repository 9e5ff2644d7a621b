"""The functions of numpy, ``math`` and Python itself, for arguments that hold symbols.

Arrays of symbols are numpy's arrays of objects, so what only rearranges, adds or multiplies needs no entry here.
"""

from __future__ import annotations

import ast
import functools
import math
import operator
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .symbols import Symbol, Untraceable, Value, equal, is_constant, is_scalar, is_whole, make, negated, plain, truth


def symbols_in(value: Any) -> Iterator[Symbol]:
    if isinstance(value, Symbol):
        yield value
    elif isinstance(value, list | tuple | deque | dict) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in (
            value.values() if isinstance(value, dict) else value.flat if isinstance(value, np.ndarray) else value
        ):
            yield from symbols_in(item)


def as_numbers(value: Any) -> Any:
    """The value with numbers for its symbols, for code that is not traced. All of them must be constant."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.array(as_numbers(value.tolist())).reshape(value.shape)
    if type(value) in (list, tuple):
        return type(value)(map(as_numbers, value))
    return float(value) if isinstance(value, Symbol) else value


def objects(value: Any) -> Any:
    """The value as a numpy array of Python objects."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return np.array([plain(item) for item in value.flat], dtype=object).reshape(value.shape)
    if isinstance(value, list | tuple | deque):
        return np.array([objects(item).tolist() for item in value], dtype=object)
    return np.asarray(value, dtype=object)


def each(function: Callable[..., Value]) -> Callable[..., Any]:
    """Entry by entry, with broadcasting."""

    def apply(*args: Any, dtype: Any = None) -> Any:
        if all(map(is_scalar, args)):
            return function(*args)
        return np.frompyfunc(function, len(args), 1)(*map(objects, args))

    return apply


def _op(name: str) -> Callable[..., Any]:
    return each(functools.partial(make, name))


def _reduction(function: Callable[..., Value], empty: Any = None) -> Callable[..., Any]:
    def apply(array: Any, axis: Any = None, keepdims: bool = False) -> Any:
        start = {} if empty is None else {"initial": empty}
        array = objects(array) if axis is not None or keepdims else objects(array).ravel()
        return np.frompyfunc(function, 2, 1).reduce(array, axis=axis or 0, keepdims=keepdims, **start)

    return apply


def _ceiling(x: Value) -> Value:
    return make("neg", make("floor", make("neg", x)))


def _truncated(x: Value) -> Value:
    if is_constant(x) or is_whole(x):
        return int(float(x)) if is_constant(x) else x
    return make("where", make("<", x, 0), _ceiling(x), make("floor", x))


def _cast(value: Any, dtype: Any = None, *_: Any, **__: Any) -> Any:
    kind = "f" if dtype is None else np.dtype(dtype).kind
    return each(truth if kind == "b" else _truncated if kind in "iu" else plain)(value)


def _array(value: Any, dtype: Any = None, *_: Any, ndmin: int = 0, **__: Any) -> Any:
    return np.array(_cast(objects(value), dtype), dtype=object, ndmin=ndmin)


def _same_array(value: Any, dtype: Any = None, **__: Any) -> Any:
    is_real = isinstance(value, np.ndarray) and (dtype is None or np.dtype(dtype).kind in "fO")
    return value if is_real else _array(value, dtype)


def _scalar(dtype: Any) -> Callable[[Any], Any]:
    return lambda value: _cast(objects(value).item(), dtype)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    def one(x: Value, low: Value, high: Value) -> Value:
        if low is None or low == -math.inf:
            return x if high is None else make("min", x, high)
        return make("max", x, low) if high is None or high == math.inf else make("clip", x, low, high)

    return each(one)(a, named.get("min", a_min), named.get("max", a_max))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord in (1, math.inf):
        return (np.sum if ord == 1 else _largest)(_op("abs")(objects(x)), axis=axis, keepdims=keepdims)
    if ord not in (None, 2) or (ord and axis is None and np.ndim(x) > 1):
        raise Untraceable(f"takes a norm of the order {ord}")
    return _op("sqrt")(np.sum(_op("^")(objects(x), 2), axis=axis, keepdims=keepdims))


def _inverse(matrix: Any) -> Any:
    """The inverse of a matrix, by cofactors, which need no pivots."""
    matrix, size = objects(matrix), len(matrix)
    cofactors = [[(-1) ** (i + j) * _determinant(_minor(matrix, j, i)) for j in range(size)] for i in range(size)]
    return objects(cofactors) / _determinant(matrix)


def _minor(matrix: Any, row: int, column: int) -> Any:
    return np.delete(np.delete(matrix, row, 0), column, 1)


def _determinant(matrix: Any) -> Value:
    if len(matrix := objects(matrix)) > 6:
        raise Untraceable("inverts a matrix of more than 6 rows")
    if not len(matrix):
        return 1
    return sum(
        (-1) ** j * entry * _determinant(_minor(matrix, 0, j)) for j, entry in enumerate(matrix[0]) if entry != 0
    )


def best(scores: Any, lowest: bool = False) -> Value:
    """The place of the first largest entry, or of the first smallest."""
    scores, place = objects(scores).ravel(), np.size(scores) - 1
    for k in reversed(range(len(scores) - 1)):
        sides = (scores[k], _least(scores[k + 1 :])) if lowest else (_largest(scores[k + 1 :]), scores[k])
        place = make("where", make("<=", *sides), k, place)
    return place


def _interpolated(x: Any, xp: Any, fp: Any) -> Any:
    knots, values = as_numbers(objects(xp)), objects(fp)
    slopes = np.diff(values) / np.diff(knots)
    ramps = (slope * (_clip(x, a, b) - a) for slope, a, b in zip(slopes, knots, knots[1:], strict=False))
    return sum(ramps, values[0])


def _rounded(x: Any, decimals: int | None = None) -> Any:
    return _op("round")(x * 10 ** (decimals or 0)) / 10 ** (decimals or 0)


def _specimen(value: Any) -> Any:
    """For a symbol, a number of the type that the environment would see."""
    return (np.int64 if value.whole else np.float64)(0) if isinstance(value, Symbol) else value


def _extreme(reduce: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, default=None: reduce([objects(x).item() for x in (args if len(args) > 1 else args[0])])


_least, _largest = (_reduction(functools.partial(make, name)) for name in ("min", "max"))
_any, _all = _reduction(functools.partial(make, "or"), False), _reduction(functools.partial(make, "and"), True)
_differs, _floor_of_ratio = each(lambda x, y: negated(equal(x, y))), each(lambda x, y: make("floor", x / y))

OPERATORS: dict[type, tuple[Callable[..., Any], Callable[..., Any] | None]] = {
    ast.Add: (operator.add, _op("+")),
    ast.Sub: (operator.sub, _op("-")),
    ast.Mult: (operator.mul, _op("*")),
    ast.Div: (operator.truediv, _op("/")),
    ast.Pow: (operator.pow, _op("^")),
    ast.Mod: (operator.mod, _op("mod")),
    ast.FloorDiv: (operator.floordiv, _floor_of_ratio),
    ast.MatMult: (operator.matmul, lambda a, b: objects(a) @ objects(b)),
    ast.BitAnd: (operator.and_, _op("and")),
    ast.BitOr: (operator.or_, _op("or")),
    ast.BitXor: (operator.xor, None),
    ast.LShift: (operator.lshift, None),
    ast.RShift: (operator.rshift, None),
    ast.USub: (operator.neg, _op("neg")),
    ast.UAdd: (operator.pos, each(plain)),
    ast.Invert: (operator.invert, each(negated)),
    ast.Not: (operator.not_, negated),
    ast.Lt: (operator.lt, _op("<")),
    ast.LtE: (operator.le, _op("<=")),
    ast.Gt: (operator.gt, lambda a, b: _op("<")(b, a)),
    ast.GtE: (operator.ge, lambda a, b: _op("<=")(b, a)),
    ast.Eq: (operator.eq, each(equal)),
    ast.NotEq: (operator.ne, _differs),
}
"""For plain values, and for symbols."""

_BY_NAME: dict[str, Callable[..., Any] | None] = {
    **{name: _op(name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "erf")},
    **{name: _op(name) for name in ("asin", "acos", "atan", "atan2", "floor", "sign", "mod", "where")},
    "abs fabs": _op("abs"),
    "pow float_power": _op("^"),
    "minimum fmin": _op("min"),
    "maximum fmax": _op("max"),
    "rint": _op("round"),
    "round around": _rounded,
    "ceil": each(_ceiling),
    "trunc fix": each(_truncated),
    "fmod": each(lambda x, y: make("sign", x) * make("mod", make("abs", x), make("abs", y))),
    "copysign": each(lambda x, y: make("abs", x) * make("where", make("<", y, 0), -1, 1)),
    "square": each(lambda x: x**2),
    "reciprocal": each(lambda x: 1 / x),
    "log1p": each(lambda x: make("log", 1 + x)),
    "log2": each(lambda x: make("log", x) / math.log(2)),
    "log10": each(lambda x: make("log", x) / math.log(10)),
    "expm1": each(lambda x: make("exp", x) - 1),
    "radians deg2rad": each(lambda x: x * math.pi / 180),
    "degrees rad2deg": each(lambda x: x * 180 / math.pi),
    "hypot": each(lambda *sides: _norm(sides)),
    "dist": lambda p, q: _norm(objects(p) - objects(q)),
    "fsum": sum,
    "isnan isinf": each(lambda _: False),
    "isfinite": each(lambda _: True),
    "isscalar": is_scalar,
    "nan_to_num": lambda x, *_, **__: x,
    "logical_and": _op("and"),
    "logical_or": _op("or"),
    "logical_not": each(negated),
    "less": OPERATORS[ast.Lt][1],
    "less_equal": OPERATORS[ast.LtE][1],
    "greater": OPERATORS[ast.Gt][1],
    "greater_equal": OPERATORS[ast.GtE][1],
    "equal": each(equal),
    "min amin": _least,
    "max amax": _largest,
    "any": _any,
    "all": _all,
    "argmax": best,
    "argmin": lambda scores: best(scores, lowest=True),
    "clip": _clip,
    "interp": _interpolated,
    "array copy": _array,
    "asarray asanyarray ascontiguousarray": _same_array,
    "float16 float32 float64": _cast,
    "int32 int64": lambda value: _cast(value, int),
    "bool_": each(truth),
    "zeros_like empty_like": lambda a, *_, **__: np.zeros(np.shape(a)),
    "ones_like": lambda a, *_, **__: np.ones(np.shape(a)),
    "full": lambda shape, fill_value, *_, **__: np.full(shape, fill_value, dtype=object),
    "norm": _norm,
    "inv": _inverse,
    "det": _determinant,
    "solve": lambda a, b: _inverse(a) @ objects(b),
}

FUNCTIONS: dict[Any, Callable[..., Any] | None] = {
    **{
        vars(module)[name]: function
        for names, function in _BY_NAME.items()
        for name in names.split()
        for module in (np, np.linalg, math)
        if name in vars(module)
    },
    **{abs: _op("abs"), pow: _op("^"), round: _rounded, min: _extreme(_least), max: _extreme(_largest)},
    **{any: _any, all: _all, float: _scalar(float), int: _scalar(int), bool: truth, sum: sum},
    **{divmod: lambda x, y: (_floor_of_ratio(x, y), _op("mod")(x, y))},
    isinstance: lambda x, kinds: isinstance(_specimen(x), kinds),
}
"""What stands in for each function."""

METHODS: dict[str, Callable[..., Any] | None] = {
    **{
        name: FUNCTIONS[getattr(np, name)] for name in ("min", "max", "any", "all", "argmax", "argmin", "clip", "round")
    },
    "astype": _array,
}
"""Those of an array that do not work on objects."""
