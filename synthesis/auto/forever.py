"""Safety for ever under unbounded noise, which no search need be run for."""

from __future__ import annotations

import itertools
import math

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.inclusion.moves import Add, moves_of
from nnsbf.models.noise.laws import Law
from nnsbf.models.properties.specification import Specification

from .stops import Stop

_FIX = "give a horizon, or a bounded law such as truncated_normal"


def unbounded_noise(system: System, spec: Specification) -> tuple[Stop, str] | None:
    """Why nothing can be proved, and a note on it; None for any other problem."""
    if not spec.forever or spec.target or not any(map(_is_unbounded, system.noise.sources)):
        return None
    added = itertools.takewhile(lambda move: isinstance(move, Add), reversed(moves_of(system)))
    moved = [move.axis for move in added if isinstance(move, Add) and _is_unbounded(move.law)]
    moved += [axis for axis, row in enumerate(system.noise.matrix) if row.any() and system.noise.factor is not None]
    if any(math.isfinite(spec.safe.high[axis] - spec.safe.low[axis]) for axis in moved):
        return Stop.ESCAPES, f"Unbounded noise leaves a bounded set sooner or later, so the risk for ever is 1: {_FIX}."
    return Stop.NO_ENGINE, f"Safety for ever cannot be proved under unbounded noise: {_FIX}."


def _is_unbounded(law: Law) -> bool:
    return not math.isfinite(law.support[1] - law.support[0])
