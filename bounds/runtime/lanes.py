"""Vectors of `LANES` float64 numbers for compiled code, so that one loop serves that many cells at once.

numba vectorises only long, plain loops. With these, a kernel reads as the scalar algorithm: ``+``, ``-``, ``*`` and
``/`` act on each lane and take plain numbers too. A comparison gives a `Mask`, which has ``&``, ``|`` and ``~``, and
`where` stands in for ``if``. No index is checked. Where one argument is NaN, `maximum` and `minimum` give the second.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from nnsbf.models.arrays import Floats

LANES = 8
Vector = Any
Mask = Any
Vectors = Any
"""What `vectors` returns. Indexing it reads or writes one `Vector`."""

_IR, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)
_LANE = [ir.Constant(ir.IntType(32), lane) for lane in range(LANES)]


class _VectorType(types.Type):
    pass


class _MaskType(types.Type):
    pass


_VECTOR, _MASK = _VectorType("Vector"), _MaskType("Mask")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IR))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))


def rows(count: int, allocate: Callable[[int], Floats] = np.zeros) -> Floats:
    """Zeros ``[row, lane]``, aligned as `vectors` needs."""
    memory = allocate((count + 1) * LANES)
    first = -memory.ctypes.data % (8 * LANES) // 8
    return memory[first : first + count * LANES].reshape(count, LANES)


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _lift(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """A number, or a truth value, fills all lanes."""
    if kind in (_VECTOR, _MASK):
        return value
    whole = _BITS if isinstance(kind, types.Boolean) else _IR
    value = value if whole is _BITS else context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(whole(None), value, _LANE[0])
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _lifted(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    return [_lift(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True)]


def _operator(names: str, kind: Any, result: Any, build: Callable[..., Any]) -> None:
    """For two arguments, of which at least one is of this kind."""
    own, plain = type(kind), types.Number if kind == _VECTOR else types.Boolean
    for function in (getattr(operator, name) for name in names.split()):
        type_callable(function)(lambda _: lambda left, right: result if kind in (left, right) else None)
        for pair in ((own, own), (own, plain), (plain, own)):
            lower_builtin(function, *pair)(lambda context, b, *given: build(b, *_lifted(context, b, *given)))


for _names, _name in {"add iadd": "fadd", "sub isub": "fsub", "mul imul": "fmul", "truediv": "fdiv"}.items():
    _operator(_names, _VECTOR, _VECTOR, lambda b, x, y, name=_name: getattr(b, name)(x, y, flags=["contract"]))
for _names, _name in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _operator(_names, _VECTOR, _MASK, lambda b, x, y, name=_name: b.fcmp_ordered(name, x, y))
_operator("and_ iand", _MASK, _MASK, ir.IRBuilder.and_)
_operator("or_ ior", _MASK, _MASK, ir.IRBuilder.or_)
type_callable(operator.neg)(lambda _: lambda value: _VECTOR if value == _VECTOR else None)
type_callable(operator.invert)(lambda _: lambda mask: _MASK if mask == _MASK else None)
lower_builtin(operator.neg, _VectorType)(lambda _, builder, _signature, given: builder.fneg(*given))
lower_builtin(operator.invert, _MaskType)(lambda _, builder, _signature, given: builder.not_(*given))


def _unary(build: Callable[[Any, Any], Any]) -> Any:
    def typed(_typing: Any, value: Any) -> Any:
        return _VECTOR(value), lambda context, builder, *given: build(builder, *_lifted(context, builder, *given))

    return intrinsic(typed)


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(_typing: Any, left: Any, right: Any) -> Any:
        return _VECTOR(left, right), lambda context, builder, *given: build(builder, *_lifted(context, builder, *given))

    return intrinsic(typed)


def _builtin(name: str) -> Any:
    def build(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_IR, [_IR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), [value])

    return _unary(build)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


filled = _unary(lambda _, value: value)
absolute, floor, sqrt = _builtin("fabs"), _builtin("floor"), _builtin("sqrt")
maximum = _binary(_larger)
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
less = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), _IR([1.0] * LANES), _IR(None)))
"""1 in the lanes where the first is below the second, and else 0."""


@intrinsic
def where(_typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """As numpy's, of two vectors or numbers, or of two tuples of them."""
    several = isinstance(chosen, types.BaseTuple)
    result = types.UniTuple(_VECTOR, len(chosen)) if several else _VECTOR

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        options = (
            zip(kind, cgutils.unpack_tuple(builder, given), strict=True) if several else [(kind, given)]
            for kind, given in zip((chosen, other), arguments[1:], strict=True)
        )
        lifted = ([_lift(context, builder, *pair) for pair in option] for option in options)
        parts = [builder.select(arguments[0], *pair) for pair in zip(*lifted, strict=True)]
        return context.make_tuple(builder, result, parts) if several else parts[0]

    return result(_MASK, chosen, other), emit


@intrinsic
def anywhere(_typing: Any, mask: Any) -> Any:
    bits = ir.IntType(LANES)
    return types.boolean(mask), lambda _, b, _signature, given: b.icmp_unsigned("!=", b.bitcast(*given, bits), bits(0))


@intrinsic
def in_lane(_typing: Any, value: Any, lane: Any) -> Any:
    return types.float64(value, types.intp), lambda _, builder, _signature, given: builder.extract_element(*given)


@intrinsic
def vectors(_typing: Any, array: Any) -> Any:
    """The rows of an array from `rows`, or of a slice of one, as vectors."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(_data(context, builder, signature.args[0], arguments[0]), _IR.as_pointer())

    return types.CPointer(_VECTOR)(array), emit


@intrinsic
def gather(_typing: Any, array: Any, starts: Any, offset: Any) -> Any:
    """``array.flat[starts[lane] + offset]`` in each lane, for contiguous arrays."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, first = (_data(context, builder, signature.args[k], arguments[k]) for k in (0, 1))
        data, result = builder.gep(data, [arguments[2]]), _IR(None)
        for lane in _LANE:
            number = builder.load(builder.gep(data, [builder.load(builder.gep(first, [lane]))]))
            result = builder.insert_element(result, number, lane)
        return result

    return _VECTOR(array, starts, types.intp), emit


@intrinsic
def largest(_typing: Any, value: Any) -> Any:
    """The largest lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        [vector], count = arguments, LANES
        while count := count // 2:
            places = (ir.VectorType(ir.IntType(32), count)(_LANE[first : first + count]) for first in (0, count))
            vector = _larger(builder, *(builder.shuffle_vector(vector, vector, lanes) for lanes in places))
        return builder.extract_element(vector, _LANE[0])

    return types.float64(value), emit


@intrinsic
def numbers(_typing: Any, array: Any) -> Any:
    """The entries of a contiguous array in flat order. Indexing them skips the test for a negative index."""
    return types.CPointer(array.dtype)(array), lambda context, builder, _, given: _data(context, builder, array, *given)


@intrinsic
def store_whole(_typing: Any, array: Any, value: Any) -> Any:
    """Writes a vector of whole numbers to an array of int64."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        whole = builder.fptosi(arguments[1], ir.VectorType(ir.IntType(64), LANES))
        builder.store(whole, builder.bitcast(_data(context, builder, array, arguments[0]), whole.type.as_pointer()), 8)

    return types.none(array, value), emit
