"""Compiled helpers that are merged into their callers."""

from typing import Any, cast

from .compiled import Function, compiled


def inlined(function: Function) -> Function:
    """Passing a tuple of arrays to a function costs more than the work on a short line of cells."""
    dispatcher: Any = compiled(function)
    dispatcher.targetoptions["forceinline"] = True
    return cast(Function, dispatcher)
