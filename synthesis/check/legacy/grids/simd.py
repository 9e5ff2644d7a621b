"""The one loop that is written in vector instructions: numba vectorises only long rows, and an image's are short."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


@intrinsic
def line_maxima(_typing: Any, source: Any, at: Any, stride: Any, span: Any, shares: Any, target: Any, to: Any) -> Any:
    """With ``v[i] = source[at + i · stride :][:LANES]``, for i from 0 to ``span``, and the four ``shares`` s::

        target[to:][:LANES] = max(s[0] v[0] + s[1] v[1], v[1], …, v[span − 1], s[2] v[span − 1] + s[3] v[span])

    Both arrays are float64, and may be the same.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _, at, stride, span, shares, _, to = arguments
        source, target = (context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 5))
        zero, one = span.type(0), span.type(1)

        def vector_at(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array, [index]), _VECTOR.as_pointer())

        def v(i: Any) -> Any:
            return builder.load(vector_at(source, builder.add(at, builder.mul(i, stride))), align=8)

        def term(k: int, i: Any) -> Any:
            share = builder.insert_element(_VECTOR(None), builder.extract_value(shares, k), zero)
            share = builder.shuffle_vector(share, share, ir.VectorType(ir.IntType(32), LANES)(None))
            return builder.fmul(share, v(i), flags=["contract"])

        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", a, b), a, b)

        low = builder.fadd(term(0, zero), term(1, one), flags=["contract"])
        high = builder.fadd(term(2, builder.sub(span, one)), term(3, span), flags=["contract"])
        most, node = (cgutils.alloca_once_value(builder, value) for value in (larger(low, high), one))
        test, body, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        with builder.goto_block(test):
            builder.cbranch(builder.icmp_signed("<", builder.load(node), span), body, end)
        with builder.goto_block(body):
            builder.store(larger(builder.load(most), v(builder.load(node))), most)
            builder.store(builder.add(builder.load(node), one), node)
            # Most spans are 1 or 2, for which an unrolled loop is slower.
            builder.branch(test).set_metadata("llvm.loop", _rolled(builder.module))
        builder.position_at_end(end)
        builder.store(builder.load(most), vector_at(target, to), align=8)

    index = types.intp
    return types.none(source, index, index, index, types.UniTuple(types.float64, 4), target, index), emit


def _rolled(module: Any) -> Any:
    """LLVM's mark for a loop that is not to be unrolled. It has to refer to itself."""
    mark = ir.MDValue(module, [], name=str(len(module.metadata)))
    mark.operands = (mark, module.add_metadata(["llvm.loop.unroll.disable"]))
    return mark
