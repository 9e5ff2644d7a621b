"""The part of a section in one cell, enclosed by a box, a ball and a half-space; and polynomials' maxima on it.

Its points are ``u = middle + half · t`` with t in ``[−1, 1]^u``, ``|u| ≤ radius`` and ``normal · t ≤ limit``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.vectors import add, dot, length
from nnsbf.models.arrays import Floats

SLACK = 1e-12
"""Relative to the size of a sum, more than rounding does to a few thousand terms."""
FLOOR = 1e-150
"""More than underflow does to a sum of squares' root."""
MIDDLE, HALF, NORMAL, INVERSE = range(4)  # the last is 1 / half
RADIUS, LIMIT, REACH, LARGE = range(4)
_LARGE = 0.413  # of the ball's squared radius: on a smaller cell, the ball is hardly tighter than the half-space
_TURNS = 3  # of the search for the half-space; more hardly move it
_PROBES = 16  # of the search for the ball's multiplier
_GOLDEN = 0.6180339887


class Region(NamedTuple):
    vectors: Floats  # [row, u]
    numbers: Floats  # REACH is the square of the farthest distance from the middle
    matrix: Floats  # [u + 1, u + 1], work space
    along: Floats  # [2, g], work space

    @classmethod
    def allocate(cls, dim: int, generators: int) -> Region:
        return cls(np.zeros((4, dim)), np.zeros(4), np.zeros((dim + 1, dim + 1)), np.zeros((2, generators)))


@compiled
def enclose(region: Region, cell: Floats, generators: Floats, shapes: Floats, slop: float, radius: float) -> bool:
    """False if the cell misses the section. ``generators[u, g]`` has one more row, with each one's 1-norm."""
    middle, half, normal = region.vectors[MIDDLE], region.vectors[HALF], region.vectors[NORMAL]
    dim, nearest, off_centre = middle.size, 0.0, False
    for j in range(dim):
        middle[j], half[j] = (cell[0, j] + cell[1, j]) / 2, (cell[1, j] - cell[0, j]) / 2
        half[j] += SLACK * (half[j] + abs(middle[j])) + FLOOR
        nearest += max(abs(middle[j]) - half[j], 0.0) ** 2
        normal[j] = middle[j]
        off_centre |= middle[j] != 0
    if nearest > radius * radius * (1 + SLACK):
        return False
    spare = 1.0
    if off_centre:
        for _ in range(_TURNS):
            _turn(region, generators, shapes)
        spare = _support(region, generators, shapes, slop)
        for j in range(dim):
            spare += abs(normal[j]) * (half[j] + SLACK * (half[j] + abs(middle[j]))) - normal[j] * middle[j]
        if spare < 0:
            return False
    if not (off_centre and spare < math.inf):
        spare = 1.0
        for j in range(dim):
            normal[j] = 0.0
    limit, corner, distance, in_ball = spare * (1 + SLACK), 0.0, 0.0, radius * radius * (1 + SLACK)
    for j in range(dim):  # cut off what lies beyond the half-space, measured from the innermost corner
        if spare < 2 * abs(normal[j]) * half[j]:
            kept = spare / abs(normal[j]) / 2
            middle[j] -= math.copysign(half[j] - kept, normal[j])
            half[j] = kept + SLACK * (half[j] + abs(middle[j])) + FLOOR
            limit += 4 * SLACK * abs(normal[j]) * (cell[1, j] - cell[0, j] + abs(middle[j]) + FLOOR)
        normal[j], region.vectors[INVERSE, j] = normal[j] * half[j], 1 / half[j]
        limit -= abs(normal[j]) * (1 - SLACK)
        corner, distance = corner + half[j] ** 2, distance + middle[j] ** 2
        in_ball += abs(middle[j]) * (2 * half[j] * (1 + SLACK) - abs(middle[j]) * (1 - SLACK))  # |u − middle|² − |u|²
    region.numbers[RADIUS], region.numbers[LIMIT] = radius, limit
    region.numbers[REACH] = max(min(corner, in_ball, (radius + math.sqrt(distance)) ** 2), 0.0) * (1 + SLACK)
    region.numbers[LARGE] = corner > _LARGE * radius * radius
    return True


@compiled
def _turn(region: Region, generators: Floats, shapes: Floats) -> None:
    """Toward the direction that best separates the cell's middle from the section plus the cell's box: the normal,
    at the middle, of the ellipsoid around that sum which touches it in the present direction."""
    middle, half, normal, matrix = region.vectors[MIDDLE], region.vectors[HALF], region.vectors[NORMAL], region.matrix
    dim, norm, weights, scaled = middle.size, math.sqrt(dot(normal, normal)), region.along[0], region.along[1]
    for i in range(dim):
        normal[i] /= norm
    _project(weights, normal, generators)
    for g in range(weights.size):
        weights[g] = 1 / (abs(weights[g]) + 0.02 * generators[dim, g] + 1e-9)
    for i in range(dim):
        for g in range(weights.size):
            scaled[g] = weights[g] * generators[i, g]
        for j in range(i + 1):
            matrix[i, j] = dot(scaled, generators[j])
        matrix[i, i] += half[i] / (abs(normal[i]) + 0.03)
        matrix[dim, i] = middle[i]
    for shape in shapes:
        weight = 1 / (math.sqrt(_form(shape, normal)) + 1e-9)
        for i in range(dim):
            for j in range(i + 1):
                matrix[i, j] += weight * shape[i, j]
    if _factor(matrix, dim):
        for i in range(dim - 1, -1, -1):
            total = matrix[dim, i]
            for j in range(i + 1, dim):
                total -= matrix[j, i] * normal[j]
            normal[i] = total / matrix[i, i]


@compiled
def _form(shape: Floats, w: Floats) -> float:
    """At least ``wᵀ shape w``."""
    total = 0.0
    for i in range(w.size):
        for j in range(w.size):
            term = w[i] * shape[i, j] * w[j]
            total += term + SLACK * abs(term)
    return max(total, 0.0)


@compiled
def _project(along: Floats, w: Floats, generators: Floats) -> None:
    for g in range(along.size):
        along[g] = 0.0
    for j in range(w.size):
        add(along, w[j], generators[j])


@compiled
def _support(region: Region, generators: Floats, shapes: Floats, slop: float) -> float:
    w = region.vectors[NORMAL]
    _project(region.along[0], w, generators)
    total = length(region.along[0]) + length(w) * (slop + SLACK * length(generators[w.size]))
    for shape in shapes:
        total += math.sqrt(_form(shape, w))
    return total * (1 + SLACK) + FLOOR


@compiled
def _factor(matrix: Floats, dim: int) -> bool:
    """Cholesky's factor of the lower triangle, in place, with forward substitution in the row after it."""
    for i in range(dim + 1):
        for j in range(min(i + 1, dim)):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if i == j and not total > 1e-280:
                return False
            matrix[i, j] = math.sqrt(total) if i == j else total / matrix[j, j]
    return True


@compiled
def linear_top(region: Region, slopes: Floats, sign: float) -> float:
    """At least the maximum of ``sign · slopes · t``."""
    middle, inverse, normal = region.vectors[MIDDLE], region.vectors[INVERSE], region.vectors[NORMAL]
    top = norm = shift = size = 0.0
    for j in range(slopes.size):
        steep = sign * slopes[j] * inverse[j]
        top, norm = top + abs(slopes[j]), norm + steep * steep
        shift, size = shift + steep * middle[j], size + abs(steep * middle[j])
    best = top
    ball = region.numbers[RADIUS] * (math.sqrt(norm) + FLOOR) * (1 + SLACK) - shift + SLACK * size
    if ball < best:
        best = ball
    if region.numbers[LARGE] and ball < 1.7 * top:
        best = min(best, _box_and_ball(region, slopes, sign, math.sqrt(norm) / region.numbers[RADIUS]))
    for k in range(slopes.size):  # the best multiplier of the half-space cancels one slope
        if sign * slopes[k] * normal[k] > 0:
            multiplier = sign * slopes[k] / normal[k]
            cut = multiplier * (region.numbers[LIMIT] + SLACK * abs(region.numbers[LIMIT]))
            for j in range(slopes.size):
                cut += abs(sign * slopes[j] - multiplier * normal[j]) + SLACK * multiplier * abs(normal[j])
            if -math.inf < cut < best:
                best = cut
    return best + SLACK * top + FLOOR


@compiled
def _box_and_ball(region: Region, slopes: Floats, sign: float, multiplier: float) -> float:
    """The maximum over the box of the line plus ``multiplier · (radius² − |u|²) / 2``, for two multipliers."""
    middle, half, inverse = region.vectors[MIDDLE], region.vectors[HALF], region.vectors[INVERSE]
    square, best = region.numbers[RADIUS] ** 2, math.inf
    for _ in range(2):
        if not multiplier > 1e-100:
            break
        top = size = multiplier * square / 2
        free = held = 0.0
        for j in range(slopes.size):
            steep = sign * slopes[j] * inverse[j]
            u = min(max(steep / multiplier, middle[j] - half[j]), middle[j] + half[j])
            top += steep * (u - middle[j]) - multiplier * u * u / 2
            size += (abs(middle[j]) + half[j]) * (abs(steep) + multiplier * (abs(middle[j]) + half[j]))
            share = min(max((half[j] - abs(u - middle[j])) * inverse[j] * 20, 0.0), 1.0)
            free, held = free + share * steep * steep, held + (1 - share) * u * u
        best = min(best, top + SLACK * size)
        multiplier = math.sqrt(free / max(square - held, square / 20))
    return best


@compiled
def ball_top(region: Region, slopes: Floats, squares: Floats, sign: float) -> float:
    """At least the maximum of ``sign · (slopes · t + Σ squares[ij] tᵢ tⱼ)``, from the ball alone; j ≤ i."""
    half, scale, term = region.vectors[HALF], 0.0, 0
    for i in range(half.size):
        scale += (slopes[i] / half[i] / region.numbers[RADIUS]) ** 2
        for j in range(i + 1):
            scale += (squares[term] / (half[i] * half[j])) ** 2
            term += 1
    low, high = 0.0, 2 * math.sqrt(scale)
    left, right = high * (1 - _GOLDEN), high * _GOLDEN
    at_left, at_right = _dual(region, slopes, squares, sign, left), _dual(region, slopes, squares, sign, right)
    for _ in range(_PROBES):
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = _dual(region, slopes, squares, sign, left)
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = _dual(region, slopes, squares, sign, right)
    return min(at_left, at_right)


@compiled
def _dual(region: Region, slopes: Floats, squares: Floats, sign: float, multiplier: float) -> float:
    """The maximum over all t of the polynomial plus ``multiplier · (radius² − |u|²)``, by completing the square.

    The computed factor is exact for a matrix that differs by rounding, and ``|t| ≤ 1`` bounds what that changes.
    """
    middle, half, matrix = region.vectors[MIDDLE], region.vectors[HALF], region.matrix
    dim, term = half.size, 0
    top = size = multiplier * region.numbers[RADIUS] ** 2
    for i in range(dim):
        for j in range(i + 1):
            matrix[i, j] = -sign * squares[term] / (1 if i == j else 2)
            size, term = size + abs(squares[term]), term + 1
        matrix[i, i] += multiplier * half[i] ** 2
        matrix[dim, i] = sign * slopes[i] / 2 - multiplier * half[i] * middle[i]
        top -= multiplier * middle[i] ** 2
        size += abs(slopes[i]) + multiplier * (half[i] + abs(middle[i])) ** 2
    if not _factor(matrix, dim):
        return math.inf
    for i in range(dim):
        top, size = top + matrix[dim, i] ** 2, size + matrix[dim, i] ** 2
    top += SLACK * size + FLOOR
    return top if top < math.inf else math.inf
