"""Four numbers in one register, and pointers into arrays, for compiled loops too short for the compiler to vectorise.

A `Quad` has ``+``, ``*`` and ``abs``, entry by entry. No index of a `Pointer` is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Quad = Any
Pointer = Any
_VECTOR, _BITS = (cgutils.ir.VectorType(kind, 4) for kind in (cgutils.ir.DoubleType(), cgutils.ir.IntType(64)))
_MAGNITUDE = (1 << 63) - 1


class _QuadType(types.Type):
    pass


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_QUAD = _QuadType("quad")


def _emitting(signature: Any, emit: Callable[..., Any]) -> Any:
    return signature, lambda _context, builder, _signature, arguments: emit(builder, *arguments)


def _lane(place: int) -> Any:
    return cgutils.ir.Constant(cgutils.ir.IntType(32), place)


def _address(builder: Any, pointer: Any, place: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [place]), _VECTOR.as_pointer())


def _masked(builder: Any, quad: Any, masks: list[int]) -> Any:
    return builder.bitcast(builder.and_(builder.bitcast(quad, _BITS), cgutils.ir.Constant(_BITS, masks)), _VECTOR)


@intrinsic
def pointer(_typing: Any, array: Any, index: Any) -> Any:
    """To ``array[index]``: an entry of a vector, or a row of a matrix. The array is contiguous."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        given = context.make_array(array)(context, builder, arguments[0])
        step = builder.extract_value(given.shape, 1) if array.ndim == 2 else arguments[1].type(1)
        return builder.gep(given.data, [builder.mul(arguments[1], step)])

    return types.CPointer(array.dtype)(array, types.int64), emit


@intrinsic
def load(_typing: Any, row: Any, place: Any) -> Any:
    return _emitting(_QUAD(row, types.int64), lambda b, row, place: b.load(_address(b, row, place), align=8))


@intrinsic
def store(_typing: Any, row: Any, place: Any, quad: Any) -> Any:
    def emit(builder: Any, row: Any, place: Any, quad: Any) -> Any:
        builder.store(quad, _address(builder, row, place), align=8)
        return quad

    return _emitting(_QUAD(row, types.int64, _QUAD), emit)


@intrinsic
def quad_of(_typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(builder: Any, *numbers: Any) -> Any:
        quad = cgutils.ir.Constant(_VECTOR, None)
        for place, number in enumerate(numbers):
            quad = builder.insert_element(quad, number, _lane(place))
        return quad

    return _emitting(_QUAD(*[types.float64] * 4), emit)


@intrinsic
def splat(_typing: Any, number: Any) -> Any:
    """Four times the same."""

    def emit(builder: Any, number: Any) -> Any:
        first = builder.insert_element(cgutils.ir.Constant(_VECTOR, None), number, _lane(0))
        return builder.shuffle_vector(first, first, cgutils.ir.Constant(cgutils.ir.VectorType(_lane(0).type, 4), None))

    return _emitting(_QUAD(types.float64), emit)


@intrinsic
def total(_typing: Any, quad: Any) -> Any:
    def emit(builder: Any, quad: Any) -> Any:
        a, b, c, d = (builder.extract_element(quad, _lane(place)) for place in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return _emitting(types.float64(_QUAD), emit)


@intrinsic
def abs_but_first(_typing: Any, quad: Any) -> Any:
    return _emitting(_QUAD(_QUAD), lambda builder, quad: _masked(builder, quad, [-1, *[_MAGNITUDE] * 3]))


@intrinsic
def _abs(_typing: Any, quad: Any) -> Any:
    return _emitting(_QUAD(_QUAD), lambda builder, quad: _masked(builder, quad, [_MAGNITUDE] * 4))


@intrinsic
def _add(_typing: Any, left: Any, right: Any) -> Any:
    return _emitting(_QUAD(_QUAD, _QUAD), lambda builder, left, right: builder.fadd(left, right, flags=["contract"]))


@intrinsic
def _multiply(_typing: Any, left: Any, right: Any) -> Any:
    return _emitting(_QUAD(_QUAD, _QUAD), lambda builder, left, right: builder.fmul(left, right, flags=["contract"]))


overload(abs)(lambda a: (lambda a: _abs(a)) if a == _QUAD else None)
overload(operator.add)(lambda a, b: (lambda a, b: _add(a, b)) if a == b == _QUAD else None)
overload(operator.mul)(lambda a, b: (lambda a, b: _multiply(a, b)) if a == b == _QUAD else None)
