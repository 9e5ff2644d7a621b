"""Which functions are followed line by line, and their syntax trees."""

from __future__ import annotations

import ast
import functools
import linecache
import sys
from types import CodeType, FunctionType
from typing import Any

_LIBRARIES = {"numpy", "scipy", "torch", "jax", "pandas", "matplotlib", "nnsbf", *sys.stdlib_module_names}
_HELPERS = tuple(f"{gym}.{part}" for gym in ("gym", "gymnasium") for part in ("spaces", "logger", "utils", "vector"))

Definition = ast.FunctionDef | ast.Lambda


def definition(function: Any) -> Definition | None:
    """None for a library's function, and for one without source."""
    if not isinstance(function, FunctionType):
        return None
    module, code = str(function.__globals__.get("__name__")), function.__code__
    if module.partition(".")[0] in _LIBRARIES or module.startswith(_HELPERS):
        return None
    return _found(code, code.co_filename)


@functools.lru_cache(maxsize=1024)
def _found(code: CodeType, file: str) -> Definition | None:
    linecache.checkcache(file)
    candidates = [
        node
        for node in _definitions("".join(linecache.getlines(file)))
        if getattr(node, "name", "<lambda>") == code.co_name
        and min(part.lineno for part in (node, *getattr(node, "decorator_list", ()))) == code.co_firstlineno
    ]
    spans = {(line, start, end) for line, _, start, end in code.co_positions()}
    if len(candidates) > 1:  # lambdas on one line
        bodies = ((node, node.body) for node in candidates if isinstance(node, ast.Lambda))
        candidates = [node for node, body in bodies if (body.lineno, body.col_offset, body.end_col_offset) in spans]
    return candidates[0] if candidates else None


@functools.lru_cache(maxsize=32)
def _definitions(source: str) -> list[Definition]:
    try:
        return [node for node in ast.walk(ast.parse(source)) if isinstance(node, Definition)]
    except SyntaxError:
        return []
