"""Jumps that a region lies on one side of. Where it may not, the walk gives up."""

from __future__ import annotations

import math

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import Ints
from nnsbf.models.graph.choices import JUMP_CODES

from .forms import FILLED, HIGH, LOW, USED, Forms, combine, constant, copy, measure
from .region import FLOOR, SLACK, Region

_GREATER, _GREATER_EQUAL, _QUOTIENT, _ROUND, _ARGMAX, _SELECT = (
    JUMP_CODES[name] for name in ("greater", "greater_equal", "quotient", "round", "argmax", "select")
)


@compiled
def jump(forms: Forms, region: Region, code: int, sources: Ints, size: int, result: int) -> bool:
    """The arguments are every ``size``-th of the sources."""
    facts, first, count = forms.facts, sources[0], (sources.size + size - 1) // size
    if code in (_GREATER, _GREATER_EQUAL, _ARGMAX):
        best = 0
        for i in range(count):
            measure(forms, region, sources[i * size])
            candidate, other = sources[i * size], sources[best * size]
            best = (
                i if facts[LOW, candidate] + facts[HIGH, candidate] > facts[LOW, other] + facts[HIGH, other] else best
            )
        for i in range(count):
            if i != best and not _above(forms, region, sources[best * size], sources[i * size], result):
                return False
        constant(forms, result, float(best if code == _ARGMAX else 1 - best))
        return True
    measure(forms, region, first)
    low, high = facts[LOW, first], facts[HIGH, first]
    if code == _QUOTIENT:
        least, most = facts[LOW, sources[size]], facts[HIGH, sources[size]]
        if not least * most > 0:
            return False
        ratios = low / least, low / most, high / least, high / most
        low, high = min(ratios), max(ratios)
    elif code in (_ROUND, _SELECT):
        low, high = low + 0.5, high + 0.5
    else:
        return False
    margin = SLACK * (abs(low) + abs(high)) + FLOOR
    whole = np.floor(low - margin)
    if not high + margin < whole + 1:
        return False
    if code != _SELECT:
        constant(forms, result, whole)
    elif 0 <= whole < count - 1:
        copy(forms, sources[(int(whole) + 1) * size], result)
    return code != _SELECT or 0 <= whole < count - 1


@compiled
def _above(forms: Forms, region: Region, a: int, b: int, spare: int) -> bool:
    """Whether a > b throughout, by the form of their difference, which is then taken back."""
    if forms.facts[LOW, a] > forms.facts[HIGH, b]:
        return True
    filled, used = forms.counts[FILLED], forms.counts[USED]
    combine(forms, spare, (a, b), (1.0, -1.0, 0.0, 0.0), 0.0, (-math.inf, math.inf))
    measure(forms, region, spare)
    forms.counts[FILLED], forms.counts[USED] = filled, used
    return bool(forms.facts[LOW, spare] > 0)
