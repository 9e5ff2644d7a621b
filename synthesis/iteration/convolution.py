"""Convolution: the value function before noise that is added along one axis (Lemma 6 of docs/method.md).

tests/synthesis/iteration/oracles.py has the same in a few lines of numpy.
"""

from __future__ import annotations

import math

import numpy as np

from nnsbf.bounds.runtime.inlining import compiled, inlined
from nnsbf.bounds.runtime.lanes import (
    LANES,
    Vector,
    absolute,
    filled,
    gather,
    largest,
    less,
    maximum,
    numbers,
    rows,
    vectors,
)
from nnsbf.models.arrays import Floats, Ints
from nnsbf.synthesis.barriers.stencil import PARTS, Stencil

from .composition import root


def convolve(values: Floats, axis: int, stencil: Stencil, first: int, power: int, result: Floats, lines: range) -> None:
    """Fills some ``lines`` of the result along the axis. Its first node is node ``first`` of the values."""
    size, count = values.shape[axis], result.shape[axis]
    nodes = np.arange(first, first + count)
    beyond = np.stack([stencil.past_end(0, nodes), stencil.past_end(1, size - 1 - nodes)]) ** power
    work = rows(size + 2), rows(PARTS * count + stencil.weights.size), rows(1), np.zeros((2, LANES), np.int64)
    layout = size, count, math.prod(values.shape[axis + 1 :]), PARTS * first + stencil.first
    span = lines.start, lines.stop
    _convolve(values.ravel(), layout, stencil.weights, stencil.rest, beyond, power, span, *work, result.ravel())


@compiled
def _convolve(
    values: Floats,
    layout: tuple[int, int, int, int],
    weights: Floats,
    rest: float,
    beyond: Floats,
    power: int,
    span: tuple[int, int],
    line_rows: Floats,
    powered_rows: Floats,
    total_row: Floats,
    starts: Ints,
    result: Floats,
) -> None:
    size, count, stride, first_point = layout
    line, powered, points = vectors(line_rows), vectors(powered_rows), PARTS * (count - 1) + weights.size
    results, places, weight = numbers(result), numbers(starts[1]), numbers(weights)
    for first in range(span[0], span[1], LANES):
        for lane in range(LANES):
            outer, inner = divmod(min(first + lane, span[1] - 1), stride)
            starts[0, lane], starts[1, lane] = outer * size * stride + inner, outer * count * stride + inner
        shortfall = filled(0.0)
        for node in range(size):
            line[node + 1] = gather(values, starts[0], node * stride)
            shortfall = maximum(shortfall, absolute(1.0 - line[node + 1]))
        busy = less(0.0, shortfall)  # for a line of ones, 1 is a bound
        if largest(busy) == 0:
            for node in range(count):
                for lane in range(LANES):
                    results[places[lane] + node * stride] = 1.0
            continue
        line[0], line[size + 1] = line[1], line[size]
        _lifted_powers(line_rows, size, first_point, points, power, powered_rows)
        low_step, high_step = (
            maximum(1.0 - _raised(line[1], power), 0.0),
            maximum(1.0 - _raised(line[size], power), 0.0),
        )
        for node in range(count):
            at = PARTS * node
            even, odd = rest + low_step * beyond[0, node], high_step * beyond[1, node]
            for j in range(0, weights.size, 2):
                even, odd = even + weight[j] * powered[at + j], odd + weight[j + 1] * powered[at + j + 1]
            vectors(total_row)[0] = root(even + odd, power) * busy + (1.0 - busy)
            for lane in range(LANES):
                results[places[lane] + node * stride] = numbers(total_row)[lane]


@inlined
def _lifted_powers(
    line_rows: Floats, size: int, first_point: int, points: int, power: int, powered_rows: Floats
) -> None:
    """The powers of the line at every quarter of a cell, lifted by its concave kinks, and continued flat."""
    line, powered = vectors(line_rows), vectors(powered_rows)
    for cell in range(first_point // PARTS, (first_point + points - 1) // PARTS + 1):
        left, right = line[min(max(cell, 0), size - 1) + 1], line[min(max(cell + 1, 0), size - 1) + 1]
        before, after = line[min(max(cell - 1, 0), size - 1) + 1], line[min(max(cell + 2, 0), size - 1) + 1]
        lift = maximum(maximum(2.0 * left - before - right, 2.0 * right - left - after), 0.0) * 0.25
        for part in range(PARTS):
            point = PARTS * cell + part - first_point
            if 0 <= point < points:
                value = left * (1 - part / PARTS) + right * (part / PARTS) + lift if part else left
                powered[point] = _raised(value, power)


@inlined
def _raised(value: Vector, power: int) -> Vector:
    while power > 1:
        value, power = value * value, power >> 1
    return value
