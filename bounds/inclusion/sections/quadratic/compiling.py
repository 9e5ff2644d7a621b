"""`compiled` watches one folder for changes, but the code here also takes in CROWN's curves and the jumps' codes."""

from pathlib import Path

from nnsbf.bounds.inclusion.crown import curves, relaxations
from nnsbf.bounds.runtime import compiled as runtime
from nnsbf.models.arrays import digest
from nnsbf.models.graph import choices

_BORROWED = digest([Path(str(module.__file__)).read_bytes() for module in (curves, relaxations, choices)])[:8]


def compiled(function: runtime.Function) -> runtime.Function:
    function.__qualname__ += f"_{_BORROWED}"
    return runtime.compiled(function)
