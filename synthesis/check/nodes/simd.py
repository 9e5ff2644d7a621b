"""The one loop that is written in vector instructions: numba vectorises only long rows, and these are short."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

_LANES = 8


def row_length(dim: int) -> int:
    """Room for the differences of one cell, in whole vectors."""
    return -(-dim * (dim + 1) // _LANES) * _LANES


def kink_masks(dim: int) -> NDArray[np.float32]:
    """A row for each set of axes, as bits: 0 at the kinks of the other axes, and else 1."""
    masks = np.ones((1 << dim, row_length(dim)), np.float32)
    for axis in range(dim):
        masks[:, axis * (2 * dim + 1 - axis)] = np.arange(1 << dim) >> axis & 1
    return masks


@intrinsic
def column_maxima(
    _typing: Any, table: Any, rows: Any, masks: Any, chosen: Any, count: Any, shape: Any, result: Any
) -> Any:
    """``result[:] = (table[rows[:count]] * masks[chosen[:count]]).max(axis=0, initial=0)``.

    The rows are float32, and of ``row_length(len(shape))``.
    """
    vector = ir.VectorType(ir.FloatType(), row_length(len(shape)))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        *arrays, out = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1, 2, 3, 6)
        )

        def row_of(entries: Any, numbers: Any, index: Any) -> Any:
            number = builder.load(builder.gep(numbers, [index]))
            start = builder.gep(entries, [builder.mul(number, number.type(vector.count))])
            return builder.load(builder.bitcast(start, vector.as_pointer()), align=4)

        most = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, arguments[4]) as loop:
            row = builder.fmul(row_of(arrays[0], arrays[1], loop.index), row_of(arrays[2], arrays[3], loop.index))
            before = builder.load(most)
            builder.store(builder.select(builder.fcmp_ordered(">", before, row), before, row), most)
        builder.store(builder.load(most), builder.bitcast(out, vector.as_pointer()), align=4)

    return types.none(table, rows, masks, chosen, types.intp, shape, result), emit
