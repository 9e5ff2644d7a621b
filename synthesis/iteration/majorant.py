"""One multilinear function above the value function on a small box, and its values at a cell's corners.

These are Lemmas 2 to 4 of docs/method.md, for `LANES` cells at once. Lengths are in cells of the lattice that is read.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.bounds.runtime.lanes import (
    LANES,
    Vector,
    Vectors,
    absolute,
    filled,
    floor,
    gather,
    largest,
    less,
    maximum,
    minimum,
    numbers,
    rows,
    store_whole,
    vectors,
)
from nnsbf.models.arrays import Floats, Ints

ROUNDING = 1e-11
"""Times one more than the largest value: more than float64 loses on the way to a cell's corner values."""
CENTRE, ERROR, RADIUS, FIRST, COUNT, ORIGIN, SLOPES = range(7)
"""The rows of an image for each axis y. The image of the point σ in ``[−1, 1]^x`` is within ERROR of CENTRE plus
SLOPES times σ, and so within RADIUS of CENTRE. COUNT nodes from FIRST on lie under that box."""
_LEFT, _RIGHT, _SHARE, _LIFT_LEFT, _LIFT_RIGHT, _ROWS = range(6)  # the rows of `Work.nodes` for each node


class Target(NamedTuple):
    """The value function that is read. A point y is at the node ``y · scale + shift`` of its array."""

    values: Floats
    shape: Ints
    scale: Floats
    shift: Floats
    margin: Floats  # more than rounding moves that node
    beyond: Floats  # [dir, y]: 1 if an image can pass that side of the window, and 0 if the map's range forbids it


class Work(NamedTuple):
    sizes: Ints  # [y]: the largest count among the lanes that are read together
    starts: Ints  # [lane]
    offsets: Ints
    nodes: Floats
    patch: Floats
    spare: Floats

    @classmethod
    def allocate(cls, inputs: int, outputs: int, most_reads: int) -> Work:
        sizes, starts, offsets = (np.zeros(size, np.int64) for size in (outputs, LANES, most_reads))
        spare = rows((outputs << inputs) + (1 << outputs))
        return cls(sizes, starts, offsets, rows(_ROWS * most_reads, np.empty), rows(most_reads, np.empty), spare)


@inlined
def locate(image: Vectors, pitch: int, shape: Ints) -> Vector:
    """Finds the nodes under each lane's box, and returns their number. Each axis has ``pitch`` rows of the image."""
    reads = filled(1.0)
    for y in range(shape.size):
        at, last = y * pitch, numbers(shape)[y] - 1.0
        low, high = image[at + CENTRE] - image[at + RADIUS], image[at + CENTRE] + image[at + RADIUS]
        image[at + FIRST] = floor(minimum(maximum(low, 0.0), last - 1))
        image[at + COUNT] = maximum(1.0 - floor(0.0 - minimum(high, last)) - image[at + FIRST], 2.0)
        reads *= image[at + COUNT]
    return reads


@inlined
def majorise(target: Target, image: Vectors, pitch: int, work: Work) -> None:
    """Leaves the majorant's corner values in ``work.patch``; axis y is bit y of a corner (Lemma 2).

    All lanes read ``work.sizes`` nodes, and give weight only to their own.
    """
    patch, offsets, outputs = vectors(work.patch), numbers(work.offsets), target.shape.size
    shape, sizes = numbers(target.shape), numbers(work.sizes)
    size, stride, start, offsets[0] = 1, target.values.size, filled(0.0), 0
    for y in range(outputs):
        image[y * pitch + ORIGIN], stride = minimum(image[y * pitch + FIRST], shape[y] - sizes[y]), stride // shape[y]
        start += image[y * pitch + ORIGIN] * stride
        for k in range(size, size * sizes[y]):
            offsets[k] = offsets[k - size] + stride
        size *= sizes[y]
    store_whole(work.starts, start)
    for k in range(size):
        patch[k] = gather(target.values, work.starts, offsets[k])
    for y in range(outputs - 1, -1, -1):
        at, last, lines, size = y * pitch, shape[y] - 1.0, 1 << (outputs - 1 - y), size // sizes[y]
        low, high = image[at + CENTRE] - image[at + RADIUS], image[at + CENTRE] + image[at + RADIUS]
        past_low, past_high = less(low, 0.0), less(last, high)
        passes = largest(past_low + past_high) > 0
        for j in range(sizes[y] if passes else 0):
            node = image[at + ORIGIN] + j
            wall = (
                past_low * less(node, 0.5) * target.beyond[0, y]
                + past_high * less(last - 0.5, node) * target.beyond[1, y]
            )
            for line in range(lines if largest(wall) > 0 else 0):
                for k in range((line * sizes[y] + j) * size, (line * sizes[y] + j + 1) * size):
                    patch[k] = maximum(patch[k], wall)
        _chords(image, at, last, vectors(work.nodes), patch, lines, sizes[y], size, 0 if passes else 1)


@inlined
def _chords(
    image: Vectors, at: int, last: float, nodes: Vectors, patch: Vectors, lines: int, count: int, rest: int, skip: int
) -> None:
    """Replaces each line of ``patch[line, node, rest]`` by two ends whose chord lies above it, at any shift within the
    image's error. The ``skip`` outermost nodes lie inside no lane's box."""
    low, high = image[at + CENTRE] - image[at + RADIUS], image[at + CENTRE] + image[at + RADIUS]
    left_end, right_end = minimum(maximum(low, 0.0), last), minimum(maximum(high, 0.0), last)
    inverse = image[at + RADIUS] = 0.5 / image[at + RADIUS]
    shift, lefts, rights = image[at + ERROR] * inverse, 0, count
    for j in range(count):
        node, row = image[at + ORIGIN] + j, _ROWS * j
        nodes[row + _LEFT] = maximum(1.0 - absolute(left_end - node), 0.0)
        nodes[row + _RIGHT] = maximum(1.0 - absolute(right_end - node), 0.0)
        lefts = j + 1 if largest(nodes[row + _LEFT]) > 0 else lefts
        rights = j if rights == count and largest(nodes[row + _RIGHT]) > 0 else rights
        if skip <= j < count - skip:
            inner = less(low, node) * less(node, high)
            share = (node - low) * inverse * inner
            lift = inner / (share * share + (1.0 - share) * (1.0 - share))
            nodes[row + _SHARE], nodes[row + _LIFT_RIGHT] = share, share * lift
            nodes[row + _LIFT_LEFT] = (1.0 - share) * lift
    for line in range(lines):
        for k in range(rest):
            first, left, right = line * count * rest + k, filled(0.0), filled(0.0)
            for j in range(lefts):
                left += patch[first + j * rest] * nodes[_ROWS * j + _LEFT]
            for j in range(rights, count):
                right += patch[first + j * rest] * nodes[_ROWS * j + _RIGHT]
            for j in range(skip, count - skip):
                excess = maximum(patch[first + j * rest] - left - nodes[_ROWS * j + _SHARE] * (right - left), 0.0)
                left += excess * nodes[_ROWS * j + _LIFT_LEFT]
                right += excess * nodes[_ROWS * j + _LIFT_RIGHT]
            rise = shift * absolute(right - left)
            patch[2 * line * rest + k], patch[(2 * line + 1) * rest + k] = left + rise, right + rise


@inlined
def at_corners(image: Vectors, inputs: int, outputs: int, patch: Vectors, spare: Vectors, results: Vectors) -> None:
    """The majorant at the images of the cell's corners, plus its twist (Lemma 3). Input x is bit x of a corner.

    `majorise` has left one over the box's width in the row RADIUS.
    """
    pitch, top = SLOPES + inputs, filled(0.0)
    for k in range(1 << outputs):
        top = maximum(top, patch[k])
    excess = ROUNDING * (less(0.0, top) + top)
    for y in range(outputs):
        at, first, bit = y * pitch + SLOPES, y << inputs, 1 << y
        spare[first] = filled(0.5)  # where each corner's image lies in the box, as a share of its width
        for x in range(inputs):
            slope = image[at + x] = image[at + x] * image[y * pitch + RADIUS]
            for k in range(first, first + (1 << x)):
                spare[k + (1 << x)], spare[k] = spare[k] + slope, spare[k] - slope
        for other in range(y):
            other_bit, most, least = 1 << other, filled(0.0), filled(0.0)
            for k in range(1 << outputs):
                if not k & (bit | other_bit):
                    twist = patch[k + bit] + patch[k + other_bit] - patch[k + bit + other_bit] - patch[k]
                    most, least = maximum(most, twist), minimum(least, twist)
            for x in range(inputs):
                bend = image[at + x] * image[other * pitch + SLOPES + x]
                excess += maximum(bend * most, bend * least)
    # The first two axes are interpolated in registers, and each later one halves the list of partial results.
    partial, second, squares = outputs << inputs, min(outputs - 1, 1) << inputs, max(1 << outputs >> 2, 1)
    if outputs == 1:
        patch[2], patch[3] = patch[0], patch[1]
    for k in range(0, 4 * squares, 4):
        a, b, c, d = patch[k], patch[k + 1], patch[k + 2], patch[k + 3]
        patch[k], patch[k + 1], patch[k + 2], patch[k + 3] = a + excess, b - a, c - a, (d - c) - (b - a)
    for corner in range(1 << inputs):
        s, t = spare[corner], spare[second + corner]
        for k in range(squares):
            spare[partial + k] = patch[4 * k] + s * patch[4 * k + 1] + t * (patch[4 * k + 2] + s * patch[4 * k + 3])
        for y in range(outputs - 1, 1, -1):
            share, count = spare[(y << inputs) + corner], 1 << (y - 2)
            for k in range(partial, partial + count):
                spare[k] += share * (spare[k + count] - spare[k])
        results[corner] = spare[partial]


@inlined
def mixture(values: Vectors, count: int, overshoot: float) -> tuple[Vector, Vector]:
    """A factor and a term that mix corner values with the constant 1, so that they pass it by at most
    ``overshoot`` times as much as they fall short of it (Lemma 4)."""
    least, most = filled(1.0), filled(1.0)
    for k in range(count):
        least, most = minimum(least, values[k]), maximum(most, values[k])
    allowed = overshoot * (1.0 - least)
    share = allowed / maximum(maximum(most - 1.0, allowed), 1e-300)
    return share, 1.0 - share + ROUNDING * less(0.0, share) * less(share, 1.0)
