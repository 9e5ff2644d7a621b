"""Lemmas 2 to 4: corner values that bound a value function at the images of one cell.

Lengths are in cells of the function's lattice. Row y of ``image`` is a centre, an error, and a slope for each input:
the image of σ in ``[−1, 1]^x`` is within the error of the centre plus the slopes times σ. Axis k is bit k of a corner.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.models.arrays import Floats, Ints

ROUNDING = 1e-11
"""Times one more than the largest value: more than float64 loses on the way to a cell's corner values."""
CENTRE, ERROR, SLOPES = range(3)
at = np.uint64  # an index of this type is not tested for being negative


class ValueFunction(NamedTuple):
    """The node values of the function L that is read, as a flat array with its ``shape`` and ``strides``.

    ``walls[dir, y]`` is 1 if an image can pass that side of their window, and else 0 (step 1 of Lemma 2).
    """

    values: Floats
    shape: Ints
    strides: Ints
    walls: Floats


class Workspace(NamedTuple):
    """Arrays that are allocated once, and overwritten for each cell.

    For each axis, ``radii`` has the half width ρ of the box around the image, and ``firsts`` and ``counts`` the nodes
    under it. ``patch`` has the values at those nodes, read from ``offsets``; Lemma 2 turns them into the corner values
    of the majorant M. ``shares`` and ``partial`` hold intermediate results.
    """

    radii: Floats
    firsts: Ints
    counts: Ints
    offsets: Ints
    patch: Floats
    shares: Floats
    partial: Floats

    @classmethod
    def allocate(cls, inputs: int, outputs: int, reads: int) -> Workspace:
        firsts, counts, offsets = (np.zeros(size, np.int64) for size in (outputs, outputs, reads))
        patch, shares, partial = map(np.zeros, (reads, max(reads, 1 << inputs), 1 << (outputs + inputs)))
        return cls(np.zeros(outputs), firsts, counts, offsets, patch, shares, partial)


@inlined
def bound_cell(function: ValueFunction, image: Floats, overshoot: float, space: Workspace, corners: Floats) -> None:
    """Raises the cell's ``corners`` until their interpolant is above ``min(function, 1)`` at every image of the cell.

    They are never lowered, so calls for several branches leave the largest value of each corner.
    """
    if not _read_patch(function, image, space):
        for k in range(corners.size):
            corners[k] = max(corners[k], 1.0)
        return
    lines, rest = 1, 1
    for y in range(len(image)):
        rest *= space.counts[y]
    for y in range(len(image) - 1, -1, -1):
        rest //= space.counts[y]
        _chords(function, image, y, lines, rest, space)
        lines *= 2
    values = space.partial[: corners.size]
    _at_corners(image, space, corners.size)
    cap(values, overshoot)
    for k in range(corners.size):
        corners[k] = max(corners[k], values[k])


@inlined
def _read_patch(function: ValueFunction, image: Floats, space: Workspace) -> bool:
    """Copies the values at the nodes under the box around the image into ``space.patch``, the first axis fastest.

    Returns False if the nodes are too many, or the box is not finite.
    """
    size, offsets = 1, space.offsets
    offsets[0] = 0
    for y in range(len(image)):
        radius, last = image[y, ERROR], function.shape[y] - 1.0
        for x in range(SLOPES, image.shape[1]):
            radius += abs(image[y, x])
        if not abs(image[y, CENTRE]) + radius < 1e250:
            return False
        first = math.floor(min(max(image[y, CENTRE] - radius, 0.0), last - 1))
        count = max(math.ceil(min(max(image[y, CENTRE] + radius, 0.0), last)) - first + 1, 2)
        if size * count > offsets.size:
            return False
        space.radii[y], space.firsts[y], space.counts[y] = radius, first, count
        for j in range(count - 1, -1, -1):
            for k in range(size):
                offsets[at(j * size + k)] = offsets[at(k)] + (first + j) * function.strides[y]
        size *= count
    for k in range(size):
        space.patch[k] = function.values[at(offsets[k])]
    return True


@inlined
def _chords(function: ValueFunction, image: Floats, y: int, lines: int, rest: int, space: Workspace) -> None:
    """Lemma 2 along axis y: replaces each line of nodes by the two ends of a chord above it.

    ``patch[line, node, rest]`` becomes ``patch[line, end, rest]``. ``lines`` counts the corners of the axes that are
    done, and ``rest`` the nodes of those to come.
    """
    patch, count, width = space.patch, space.counts[y], 2 * space.radii[y]
    low = image[y, CENTRE] - space.radii[y] - space.firsts[y]
    high = image[y, CENTRE] + space.radii[y] - space.firsts[y]
    left_wall = function.walls[0, y] if low < 0 else 0.0  # the box passes its nodes only at a side of the window
    right_wall = function.walls[1, y] if high > count - 1 else 0.0
    left_node, right_node = int(min(max(low, 0.0), count - 2)), int(min(max(high, 0.0), count - 2))
    left_share, right_share = min(max(low - left_node, 0.0), 1.0), min(max(high - right_node, 0.0), 1.0)
    first_inner, last_inner = int(min(max(low + 1, 0.0), count)), math.ceil(min(max(high, 0.0), count)) - 1
    inverse, lifts = 1 / width, space.shares
    for j in range(first_inner, last_inner + 1):
        t = (j - low) * inverse
        lifts[at(j - first_inner)] = 1 / (t * t + (1 - t) * (1 - t))
    for line in range(lines):
        for k in range(rest):
            start = line * count * rest + k
            patch[at(start)] = max(patch[at(start)], left_wall)
            patch[at(start + (count - 1) * rest)] = max(patch[at(start + (count - 1) * rest)], right_wall)
            a, b = at(start + left_node * rest), at(start + right_node * rest)
            left = (1 - left_share) * patch[a] + left_share * patch[a + at(rest)]
            right = (1 - right_share) * patch[b] + right_share * patch[b + at(rest)]
            for j in range(first_inner, last_inner + 1):
                t = (j - low) * inverse
                excess = max(patch[at(start + j * rest)] - (1 - t) * left - t * right, 0.0)
                excess *= lifts[at(j - first_inner)]
                left, right = left + (1 - t) * excess, right + t * excess
            rise = abs(right - left) * image[y, ERROR] * inverse
            patch[at(2 * line * rest + k)], patch[at((2 * line + 1) * rest + k)] = left + rise, right + rise


@inlined
def _at_corners(image: Floats, space: Workspace, count: int) -> None:
    """Lemma 3: leaves in ``space.partial`` the majorant M at the images of the ``count`` corners, plus the twist τ."""
    patch, shares, partial, outputs = space.patch, space.shares, space.partial, len(image)
    top = 0.0
    for k in range(1 << outputs):
        top = max(top, patch[k])
    excess = ROUNDING * (1 + top) if top > 0 else 0.0
    for y in range(outputs):
        for z in range(y):
            least, most, area = 0.0, 0.0, 4 * space.radii[y] * space.radii[z]
            for k in range(1 << outputs):
                if k >> y & k >> z & 1:
                    mixed = (
                        patch[k]
                        - patch[at(k - (1 << y))]
                        - patch[at(k - (1 << z))]
                        + patch[at(k - (1 << y) - (1 << z))]
                    )
                    least, most = min(least, mixed), max(most, mixed)
            along, across = 0.0, 0.0
            for x in range(SLOPES, image.shape[1]):
                product = image[y, x] * image[z, x]
                along, across = along + max(product, 0.0), across + min(product, 0.0)
            excess -= (along * least + across * most) / area
    for y in range(outputs - 1, -1, -1):  # interpolates M one axis at a time, for all corners at once
        shares[0], inverse = 0.5, 0.5 / space.radii[y]
        for x in range(image.shape[1] - SLOPES):
            slope = image[y, SLOPES + x] * inverse
            for k in range(1 << x):
                shares[at(k + (1 << x))], shares[k] = shares[k] + slope, shares[k] - slope
        for k in range(1 << y):
            lower, upper = partial[k * count :], partial[(k + (1 << y)) * count :]
            if y == outputs - 1:
                left, rise = patch[k] + excess, patch[at(k + (1 << y))] - patch[k]
                for corner in range(count):
                    lower[corner] = left + shares[corner] * rise
            else:
                for corner in range(count):
                    lower[corner] += shares[corner] * (upper[corner] - lower[corner])


@inlined
def cap(corners: Floats, overshoot: float) -> None:
    """Lemma 4: mixes the corner values with the constant 1, which is a bound too.

    Afterwards the highest is above 1 by at most ``overshoot`` times as much as the lowest was below it.
    """
    below, above = 0.0, 0.0
    for k in range(corners.size):
        below, above = max(below, 1 - corners[k]), max(above, corners[k] - 1)
    if above > overshoot * below:
        share = overshoot * below / above
        for k in range(corners.size):
            corners[k] = share * corners[k] + (1 - share) + (ROUNDING if share else 0.0)
