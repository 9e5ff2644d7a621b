"""Dense layers, forward and backward. Both are one matrix product that skips zeros, such as ReLUs that are off."""

from __future__ import annotations

from typing import NamedTuple

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.bounds.runtime.simd import Pointer, Quad, abs_but_first, load, pointer, quad_of, splat, store, total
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
    SENSITIVITIES,
    SIZE,
    STATE,
    TERMS,
    length,
    set_facts,
)

BLOCK = 8
"""Results that are summed together. A matrix is stored as ``[block, column, result in the block]``."""


class Packed(NamedTuple):
    """For each four columns of the sources' rows, those that are not all 0."""

    quads: Floats  # [column / 4, 4 · place]
    sources: Ints  # [column / 4, place]
    counts: Ints  # [column / 4]
    results: Floats  # [result, 4]


@inlined
def _pack(packed: Packed, part: int, source: int, quad: Quad) -> None:
    count = pointer(packed.counts, part)
    store(pointer(packed.quads, part), 4 * count[0], quad)
    pointer(packed.sources, part)[count[0]] = source
    count[0] += total(abs(quad)) != 0


@inlined
def _weight(number: float, signed: bool) -> Quad:
    return splat(number) if signed else abs_but_first(splat(number))


@inlined
def _multiply(
    matrix: Floats, at: int, packed: Packed, part: int, signed: bool, out: Pointer, column: int, step: int
) -> None:
    """One block of results. Unless ``signed``, all but the first of each four are multiplied by the weights' sizes."""
    a = b = c = d = e = f = g = h = splat(0.0)
    quads, sources = pointer(packed.quads, part), pointer(packed.sources, part)
    for place in range(packed.counts[part]):
        x, w = load(quads, 4 * place), pointer(matrix, at + BLOCK * sources[place])
        a, b = a + _weight(w[0], signed) * x, b + _weight(w[1], signed) * x
        c, d = c + _weight(w[2], signed) * x, d + _weight(w[3], signed) * x
        e, f = e + _weight(w[4], signed) * x, f + _weight(w[5], signed) * x
        g, h = g + _weight(w[6], signed) * x, h + _weight(w[7], signed) * x
    for result, sums in enumerate((a, b, c, d, e, f, g, h)):
        store(out, column + result * step, sums)


@compiled
def forward(
    rows: Floats, start: int, biases: Floats, sources: Ints, matrix: Floats, packed: Packed, rounding: float
) -> None:
    """The rows from ``start`` on. A result has the state of the sources in which it has a weight."""
    end, axes, known = TERMS + 4, 0.0, True
    for part in range(packed.counts.size):
        packed.counts[part] = 0
    for i in range(sources.size):
        z = pointer(rows, sources[i])
        known &= z[STATE] == KNOWN
        if z[SIZE]:
            end, axes, radius = max(end, int(z[END])), max(axes, z[AXES]), (z[HIGH] - z[LOW]) / 2
            radius += rounding * max(-z[LOW], z[HIGH])
            _pack(packed, 0, i, quad_of((z[LOW] + z[HIGH]) / 2, radius, z[REMAINDER], z[SIZE]))
            for column in range(TERMS, int(z[END]), 4):
                _pack(packed, column >> 2, i, load(z, column))
    for first in range(0, biases.size, BLOCK):
        out, at = pointer(rows, start + first), first * sources.size
        _multiply(matrix, at, packed, 0, False, out, LOW, rows.shape[1])
        for column in range(TERMS, end, 4):
            _multiply(matrix, at, packed, column >> 2, True, out, column, rows.shape[1])
    for k in range(biases.size):
        y, bias = pointer(rows, start + k), biases[k]
        y[END], y[AXES], y[STATE] = end, axes, KNOWN
        centre, local = y[TERMS] + bias, rounding * (y[SIZE] + abs(bias)) + FLOOR
        spread = length(y) - abs(y[TERMS]) + y[REMAINDER]
        middle, radius = y[LOW] + bias, y[HIGH] + rounding * abs(bias) + TINY
        low, high = max(centre - spread - 2 * local, middle - radius), min(centre + spread + 2 * local, middle + radius)
        y[TERMS] = centre
        set_facts(y, low, high, abs(centre) + spread + 0.0 * (middle + radius), local, y[REMAINDER])
        for i in range(0 if known else sources.size):
            if matrix[(k - k % BLOCK) * sources.size + BLOCK * i + k % BLOCK]:
                y[STATE] = max(y[STATE], rows[sources[i], STATE])


@compiled
def backward(rows: Floats, start: int, size: int, sources: Ints, transposed: Floats, packed: Packed) -> Quad:
    """Pass the results' sensitivities on to the sources. Returns what the local errors amount to."""
    amount, packed.counts[0] = splat(0.0), 0
    for k in range(size):
        y = pointer(rows, start + k)
        _pack(packed, 0, k, load(y, SENSITIVITIES))
        amount = amount + abs(load(y, SENSITIVITIES)) * splat(y[LOCAL])
        store(y, SENSITIVITIES, splat(0.0))
    for first in range(0, sources.size if packed.counts[0] else 0, BLOCK):
        _multiply(transposed, first * size, packed, 0, True, pointer(packed.results, 0), 0, 4)
        for i in range(min(BLOCK, sources.size - first)):
            z = pointer(rows, sources[first + i])
            store(z, SENSITIVITIES, load(z, SENSITIVITIES) + load(pointer(packed.results, i), 0))
    return amount
