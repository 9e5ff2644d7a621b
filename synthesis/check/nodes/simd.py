"""The one loop that is written in vector instructions: numba vectorises only long rows, and these are short."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LANES = 8


def row_length(dim: int) -> int:
    """Room for the differences of one cell, in whole vectors."""
    return -(-dim * (dim + 1) // _LANES) * _LANES


@intrinsic
def column_maxima(_typing: Any, table: Any, rows: Any, count: Any, shape: Any, result: Any) -> Any:
    """``result[:] = table[rows[:count]].max(axis=0, initial=0)``, for float32 rows of ``row_length(len(shape))``."""
    vector = ir.VectorType(ir.FloatType(), row_length(len(shape)))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        entries, numbers, out = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1, 4)
        )
        most = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, arguments[2]) as loop:
            number = builder.load(builder.gep(numbers, [loop.index]))
            start = builder.gep(entries, [builder.mul(number, number.type(vector.count))])
            row, before = builder.load(builder.bitcast(start, vector.as_pointer()), align=4), builder.load(most)
            builder.store(builder.select(builder.fcmp_ordered(">", before, row), before, row), most)
        builder.store(builder.load(most), builder.bitcast(out, vector.as_pointer()), align=4)

    return types.none(table, rows, types.intp, shape, result), emit
