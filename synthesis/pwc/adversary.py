"""The worst expectation of a barrier over a row of intervals.

The worst distribution starts from the lower bounds and fills the targets in order of falling value. Whatever
that finds, weak duality makes the result rigorous: for any level λ, and any p in the row with Σ p = 1,

    Σ p b = λ + Σ p (b − λ) ≤ λ + Σ upper · (b − λ)⁺ − Σ lower · (λ − b)⁺.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, TINY, Floats, Ints


class Columns(NamedTuple):
    """A kernel's entries by target, so that one sort of the values orders every row."""

    starts: NDArray[np.uint64]
    sources: NDArray[np.uint32]
    lower: Floats
    upper: Floats
    spare: Floats  # [source]: 1 − Σ lower


@compiled
def fill(columns: Columns, values: Floats, order: Ints, masses: Floats, rows: Floats) -> None:
    """Write the worst ``masses[entry]``; ``rows[source]`` ends as (mass left, expectation, level)."""
    starts, sources, lower, upper, spare = columns
    for source in range(spare.size):
        rows[source, 0], rows[source, 1], rows[source, 2] = spare[source], 0.0, 1.0
    for target in order:
        value = values[target]
        for entry in range(starts[target], starts[target + 1]):
            source = sources[entry]
            left = rows[source, 0]
            extra = min(upper[entry] - lower[entry], left)
            masses[entry] = lower[entry] + extra
            rows[source, 0] = left - extra
            rows[source, 1] += (lower[entry] + extra) * value
            rows[source, 2] = value if left > 0 else rows[source, 2]


@compiled
def bound(columns: Columns, values: Floats, levels: Floats, sums: Floats, expectations: Floats) -> None:
    """The dual bound at the given levels, rounded up. ``sums[source]`` is work space for three zeros."""
    starts, sources, lower, upper, _ = columns
    for target in range(values.size):
        for entry in range(starts[target], starts[target + 1]):
            source = sources[entry]
            excess = values[target] - levels[source]
            term = excess * (upper[entry] if excess > 0 else lower[entry])
            sums[source, 0] += term
            sums[source, 1] += abs(term)
            sums[source, 2] += 1
    for source in range(levels.size):
        margin = 4 * (sums[source, 2] + 8) * EPS * (levels[source] + sums[source, 1]) + TINY
        total = levels[source] + sums[source, 0] + margin
        expectations[source] = total if total < 1 else 1.0
