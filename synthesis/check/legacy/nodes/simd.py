"""The one operation that is written in vector instructions: numba vectorises only long rows, and these are short."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

_LANES = 8


def row_length(dim: int) -> int:
    """Room for the differences of one cell, in whole vectors."""
    return -(-dim * (dim + 2) // _LANES) * _LANES


def kink_masks(dim: int) -> NDArray[np.float32]:
    """A row for each set of axes, as bits: 0 at the kinks of the other axes, and else 1."""
    masks = np.ones((1 << dim, row_length(dim)), np.float32)
    for axis in range(dim):
        masks[:, axis * (2 * dim + 2 - axis)] = np.arange(1 << dim) >> axis & 1
    return masks


@intrinsic
def raise_to_row(_typing: Any, most: Any, table: Any, row: Any, masks: Any, chosen: Any, shape: Any) -> Any:
    """``most[:] = maximum(most, table[row] * masks[chosen])``, for float32 rows of ``row_length(len(shape))``."""
    vector = ir.VectorType(ir.FloatType(), row_length(len(shape)))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def row_of(place: int) -> Any:
            entries = context.make_array(signature.args[place])(context, builder, arguments[place]).data
            start = builder.mul(arguments[place + 1], arguments[place + 1].type(vector.count))
            return builder.load(builder.bitcast(builder.gep(entries, [start]), vector.as_pointer()), align=4)

        out = builder.bitcast(arguments[0], vector.as_pointer())
        before, masked = builder.load(out, align=4), builder.fmul(row_of(1), row_of(3))
        builder.store(builder.select(builder.fcmp_ordered(">", before, masked), before, masked), out, align=4)

    return types.none(most, table, types.intp, masks, types.intp, shape), emit
