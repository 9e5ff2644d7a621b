"""Eight neighbouring float32 values as one SIMD register, for compiled code.

numba vectorises only long loops, and a cell has only a few differences. No bounds are checked, and NaN is not expected.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_ARRAY = types.Array(types.float32, 1, "C")


class _Singles(types.Type):
    def __init__(self) -> None:
        super().__init__("Singles")


@register_model(_Singles)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Singles) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Singles()


def _pointer(context: Any, builder: Any, array: Any, start: Any) -> Any:
    data = context.make_array(_ARRAY)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


@intrinsic
def zeros(_typing: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def larger(_typing: Any, lanes: Any, array: Any, start: Any, factors: Any, first: Any) -> Any:
    """Of the lanes, and ``array[start : start + WIDTH]`` times ``factors[first : first + WIDTH]``."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        loaded = builder.fmul(
            *(builder.load(_pointer(context, builder, *arguments[k : k + 2]), align=4) for k in (1, 3))
        )
        return builder.select(builder.fcmp_ordered(">", arguments[0], loaded), arguments[0], loaded)

    return _LANES(_LANES, _ARRAY, types.intp, _ARRAY, types.intp), emit


@intrinsic
def store(_typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, *arguments[:2]), align=4)

    return types.none(_ARRAY, types.intp, _LANES), emit
