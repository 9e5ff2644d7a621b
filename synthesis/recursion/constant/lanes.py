"""Four neighbouring float64 values as one SIMD register, for compiled code.

numba vectorises only long loops, and a cell's image spans only a few nodes. LLVM lowers these operations to
whatever the processor has. No bounds are checked, and NaN is not expected.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ARRAY = types.Array(types.float64, 1, "C")


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _pointer(context: Any, builder: Any, array: Any, start: Any) -> Any:
    data = context.make_array(_ARRAY)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


@intrinsic
def load(_typing: Any, array: Any, start: Any) -> Any:
    """``array[start : start + WIDTH]``."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, *arguments), align=8)

    return _LANES(_ARRAY, types.intp), emit


@intrinsic
def store(_typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, *arguments[:2]), align=8)

    return types.none(_ARRAY, types.intp, _LANES), emit


@intrinsic
def mix(_typing: Any, a: Any, x: Any, b: Any, y: Any) -> Any:
    """``a x + b y``, for numbers a and b."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first, products = ir.VectorType(ir.IntType(32), WIDTH)(None), []
        for number, lanes in (arguments[:2], arguments[2:]):
            single = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
            products.append(builder.fmul(builder.shuffle_vector(single, single, first), lanes, flags=["contract"]))
        return builder.fadd(*products, flags=["contract"])

    return _LANES(types.float64, _LANES, types.float64, _LANES), emit


@intrinsic
def larger(_typing: Any, x: Any, y: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _LANES(_LANES, _LANES), emit
