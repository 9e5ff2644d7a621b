"""Dense layers, forward and backward. Both are matrix products that skip zeros, such as ReLUs that are off."""

from __future__ import annotations

from typing import NamedTuple

from nnsbf.bounds.runtime.inlining import compiled, inlined
from nnsbf.bounds.runtime.lanes import Vector, Vectors, absolute, anywhere, filled, maximum, numbers, vectors
from nnsbf.models.arrays import TINY, Floats, Ints

from .rows import (
    AXES,
    END,
    FLOOR,
    HIGH,
    KNOWN,
    LOCAL,
    LOW,
    REMAINDER,
    SENSITIVITY,
    SIZE,
    STATE,
    TERMS,
    end,
    set_facts,
)

BLOCK = 6
"""Results that are summed together, which fit AVX2's registers. A matrix is ``[block, source, result]``."""


class Packed(NamedTuple):
    """For each column of the sources' rows, the entries that are not 0 in all lanes."""

    entries: Floats  # [column, place, lane]
    sources: Ints  # [column, place]
    counts: Ints  # [column]
    results: Floats  # [result, lane]


@inlined
def _pack(packed: Packed, column: int, source: int, entry: Vector) -> None:
    counts = numbers(packed.counts)
    place = column * packed.sources.shape[1] + counts[column]
    vectors(packed.entries)[place], numbers(packed.sources)[place] = entry, source
    counts[column] += anywhere(entry != 0)


@inlined
def _multiply(block: Floats, packed: Packed, column: int, out: Vectors, at: int, step: int) -> None:
    """One block of results, to ``out[at]``, ``out[at + step]`` and so on."""
    a = b = c = d = e = f = filled(0)
    entries, sources, weights = vectors(packed.entries[column]), numbers(packed.sources[column]), numbers(block)
    for place in range(packed.counts[column]):
        x, w = entries[place], BLOCK * sources[place]
        a, b, c = a + weights[w] * x, b + weights[w + 1] * x, c + weights[w + 2] * x
        d, e, f = d + weights[w + 3] * x, e + weights[w + 4] * x, f + weights[w + 5] * x
    out[at], out[at + step], out[at + 2 * step] = a, b, c
    out[at + 3 * step], out[at + 4 * step], out[at + 5 * step] = d, e, f


@compiled
def forward(
    rows: Floats,
    start: int,
    biases: Floats,
    sources: Ints,
    matrix: Floats,
    magnitudes: Floats,
    packed: Packed,
    rounding: float,
) -> None:
    """The rows from ``start`` on. A result has the state of the sources in which it has a weight.

    The columns `LOW` and `HIGH` first hold the middle and the radius of the range.
    """
    stop, most_axes, known = TERMS + 1, filled(0), True
    for column in range(packed.counts.size):
        packed.counts[column] = 0
    for i in range(sources.size):
        z = vectors(rows[sources[i]])
        stop, most_axes, known = max(stop, end(z)), maximum(most_axes, z[AXES]), known & ~anywhere(z[STATE] != KNOWN)
        _pack(packed, LOW, i, (z[LOW] + z[HIGH]) / 2)
        _pack(packed, HIGH, i, (z[HIGH] - z[LOW]) / 2 + rounding * maximum(-z[LOW], z[HIGH]))
        _pack(packed, REMAINDER, i, z[REMAINDER])
        _pack(packed, SIZE, i, z[SIZE])
        for column in range(TERMS, end(z)):
            _pack(packed, column, i, z[column])
    for first in range(0, biases.size, BLOCK):
        for column in range(stop):
            if not SIZE < column < TERMS:
                block = (magnitudes if HIGH <= column <= SIZE else matrix)[first * sources.size :]
                _multiply(block, packed, column, vectors(rows[start + first]), column, rows.shape[1])
    for k in range(biases.size):
        y, bias = vectors(rows[start + k]), biases[k]
        y[TERMS], y[END], y[AXES], y[STATE] = y[TERMS] + bias, filled(stop), most_axes, filled(KNOWN)
        middle, radius, size = y[LOW] + bias, y[HIGH] + (rounding * abs(bias) + TINY), y[SIZE] + abs(bias)
        set_facts(y, middle - radius, middle + radius, size, rounding * size + FLOOR, y[REMAINDER])
        for i in range(0 if known else sources.size):
            if matrix[(k - k % BLOCK) * sources.size + BLOCK * i + k % BLOCK]:
                y[STATE] = maximum(y[STATE], vectors(rows[sources[i]])[STATE])


@compiled
def backward(rows: Floats, start: int, size: int, sources: Ints, transposed: Floats, packed: Packed) -> Vector:
    """Pass the results' sensitivities on to the sources. Returns what the local errors amount to."""
    amount, packed.counts[SENSITIVITY], results = filled(0), 0, vectors(packed.results)
    for k in range(size):
        y = vectors(rows[start + k])
        _pack(packed, SENSITIVITY, k, y[SENSITIVITY])
        amount, y[SENSITIVITY] = amount + absolute(y[SENSITIVITY]) * y[LOCAL], filled(0)
    for first in range(0, sources.size if packed.counts[SENSITIVITY] else 0, BLOCK):
        _multiply(transposed[first * size :], packed, SENSITIVITY, results, 0, 1)
        for i in range(min(BLOCK, sources.size - first)):
            vectors(rows[sources[first + i]])[SENSITIVITY] += results[i]
    return amount
