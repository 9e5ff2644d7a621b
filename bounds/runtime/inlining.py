"""Compiled helpers that are merged into their callers, and work space that the compiler can keep in registers."""

from typing import Any, cast

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiled import Function, compiled

MOST_AXES = 6
"""That `local` work space is sized for."""
Axes = tuple[int, ...]
"""Any tuple with an entry for each axis. Its length is part of its type, so loops over it are unrolled."""
Local = Any
"""A few numbers on the stack. No index is checked, and they last only until the function that made them returns."""


def inlined(function: Function) -> Function:
    """Passing a tuple of arrays to a function costs more than the work on a short line of cells."""
    dispatcher: Any = compiled(function)
    dispatcher.callee.targetoptions["forceinline"] = True
    return cast(Function, dispatcher)


@intrinsic(prefer_literal=True)
def local(_typing: Any, kind: Any, size: Any) -> Any:
    """Room for ``size`` numbers, which is a constant. An array might overlap any other, so is read anew each time."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        element = context.get_data_type(kind.instance_type)
        room = cgutils.alloca_once(builder, cgutils.ir.ArrayType(element, size.literal_value))
        return builder.bitcast(room, element.as_pointer())

    return types.CPointer(kind.instance_type)(kind, size), emit
