"""Eight neighbouring float32 values as one SIMD register, for compiled code.

numba vectorises only long loops, and a cell has only a few differences. No bounds are checked, and NaN is not expected.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

WIDTH = 8
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


@intrinsic
def raise_lanes(_typing: Any, most: Any, lane: Any, array: Any, start: Any, factors: Any, first: Any) -> Any:
    """Raises ``most[lane:]``, on the stack, to ``array[start:]`` times ``factors[first:]``, for `WIDTH` values."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = [
            arguments[0],
            *(context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (2, 4)),
        ]
        places = [
            builder.bitcast(builder.gep(own, [index]), _VECTOR.as_pointer())
            for own, index in zip(data, arguments[1::2], strict=True)
        ]
        before, values, scales = (builder.load(place, align=4) for place in places)
        scaled = builder.fmul(values, scales)
        builder.store(builder.select(builder.fcmp_ordered(">", before, scaled), before, scaled), places[0], align=4)

    return types.none(most, types.intp, array, types.intp, factors, types.intp), emit
