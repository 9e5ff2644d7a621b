"""Composition: the value function after a map, with the map's random inputs integrated out, cell by cell.

tests/synthesis/iteration/oracles.py has the same in a few lines of numpy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.bounds.runtime.inlining import compiled, inlined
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
    numbers,
    rows,
    sqrt,
    store_whole,
    vectors,
)
from nnsbf.models.arrays import Floats, Ints

from .majorant import (
    CENTRE,
    COUNT,
    ERROR,
    RADIUS,
    ROUNDING,
    SLOPES,
    Target,
    Work,
    at_corners,
    locate,
    majorise,
    mixture,
)

UNBOUNDED = 1e100
"""A remainder from this on stands for no bound. Vectors keep clear of infinity."""
_INDEX, _MIDDLE, _HALF, _ROWS = range(4)  # the rows of `_Cells.inputs` for each input


class Models(NamedTuple):
    """Stage 1 on a tree of regions. The inputs are the lattice's axes, in nodes, and then the random ones."""

    tree: Ints  # as in `RegionTree`
    leaves: Floats
    """For each: its first piece and their number; then for each input, the middle and the half-width of its window,
    the middle of its box, and one over the box's half-width."""
    terms: Floats  # [piece, y, term]: the polynomial's coefficients, and then the remainder


class Draws(NamedTuple):
    """The cells of all random inputs, one input after another."""

    starts: Ints  # [input + 1]
    ends: Floats  # [cell, dir]
    weights: Floats  # [cell, power + 1]
    outside: Floats  # [input]


class _Cells(NamedTuple):
    """Work space for the cells that are under way, one in each lane."""

    inputs: Floats  # the cell's number on each axis, and its middle and half-width in its region's coordinates
    leaves: Ints  # [lane]: where the region's entries start
    pieces: Ints
    image: Floats
    lanes: Floats  # those still pending, and those chosen
    branch: Floats  # [corner, lane]
    corners: Floats
    sums: Floats


def compose(
    cells: Ints, window: Ints, models: Models, draws: Draws, target: Target, overshoot: float, most_reads: int
) -> Floats:
    """The largest corner value at each node, from that of the first cell on, in the flat order of the window.

    ``cells`` holds the flat numbers of the cells' lowest nodes, rising.
    """
    shape, outputs = window[1] - window[0] + 1, target.shape.size
    inputs, strides = shape.size + draws.outside.size, np.append(np.cumprod(shape[:0:-1])[::-1], 1)
    corners = (np.arange(1 << shape.size)[:, None] >> np.arange(shape.size) & 1) @ strides
    nodes = np.zeros(cells[-1] - cells[0] + corners[-1] + 1)
    own = _Cells(
        rows(_ROWS * inputs),
        *np.zeros((2, LANES), np.int64),
        *map(rows, (outputs * (SLOPES + inputs), 2, 1 << inputs, 1 << inputs, 1 << inputs)),
    )
    work = Work.allocate(inputs, outputs, most_reads)
    _compose(cells, window[0].copy(), strides, corners, models, draws, target, overshoot, own, work, nodes)
    return nodes


@compiled
def _compose(
    cells: Ints,
    origin: Ints,
    strides: Ints,
    offsets: Ints,
    models: Models,
    draws: Draws,
    target: Target,
    overshoot: float,
    own: _Cells,
    work: Work,
    nodes: Floats,
) -> None:
    states, inputs, corners, sums = strides.size, vectors(own.inputs), vectors(own.corners), vectors(own.sums)
    power, results, found = draws.weights.shape[1] - 1, numbers(nodes), numbers(own.corners)
    for first in range(0, cells.size, LANES):
        for lane in range(LANES):
            numbers(own.lanes)[lane] = numbers(cells)[min(first + lane, cells.size - 1)]
        rest = vectors(own.lanes)[0]
        for x in range(states):
            index = floor((rest + 0.5) * (1 / strides[x]))
            inputs[_ROWS * x + _INDEX], rest = index + origin[x], rest - index * strides[x]
        for draw in range(draws.outside.size):
            inputs[_ROWS * (states + draw) + _INDEX] = filled(0.0)
        draw = 0
        while draw >= 0:  # through all the draws' cells, the last draw fastest
            _bound_cells(models, draws, target, overshoot, own, work)
            draw = draws.outside.size - 1
            while draw >= 0:
                row, count = _ROWS * (states + draw) + _INDEX, 1 << (states + draw)
                cell = draws.starts[draw] + int(own.inputs[row, 0])
                _add_moments(corners, count, numbers(draws.weights[cell]), power, sums)
                if cell + 1 < draws.starts[draw + 1]:
                    inputs[row] += 1.0
                    break
                for k in range(count):
                    corners[k], sums[count + k] = root(sums[count + k] + draws.outside[draw], power), filled(0.0)
                inputs[row] = filled(0.0)
                draw -= 1
        if draws.outside.size:
            share, term = mixture(corners, offsets.size, overshoot)
            for k in range(offsets.size):
                corners[k] = share * corners[k] + term
        for k in range(offsets.size):
            offset = offsets[k] - cells[0]
            for lane in range(min(LANES, cells.size - first)):
                node = numbers(cells)[first + lane] + offset
                results[node] = max(results[node], found[k * LANES + lane])


@inlined
def _add_moments(corners: Vectors, count: int, weights: Floats, power: int, sums: Vectors) -> None:
    """The integrals over a draw's cell of the powers of linear functions, from their two ends (Lemma 5)."""
    for k in range(count):
        left, right = corners[k], corners[count + k]
        total, factor, square, right_square = (
            weights[power] * right + weights[power - 1] * left,
            left * left,
            left * left,
            right * right,
        )
        for j in range(power - 2, 0, -2):
            total = total * right_square + factor * (weights[j] * right + weights[j - 1] * left)
            factor *= square
        sums[count + k] += total * right + weights[0] * factor


@inlined
def root(value: Vector, power: int) -> Vector:
    """Rounded up, for a power of two."""
    while power > 1:
        value, power = sqrt(value), power >> 1
    return value * (1 + ROUNDING)


@inlined
def _bound_cells(models: Models, draws: Draws, target: Target, overshoot: float, own: _Cells, work: Work) -> None:
    """The corner values of each lane's cell of states and draws, on its worst branch."""
    inputs, outputs, image = len(own.inputs) // _ROWS, target.shape.size, vectors(own.image)
    corners, branch, pitch = vectors(own.corners), vectors(own.branch), SLOPES + inputs
    _find_leaves(models, draws, own)
    first, count = gather(models.leaves, own.leaves, 0), gather(models.leaves, own.leaves, 1)
    for k in range(1 << inputs):
        corners[k] = filled(0.0)
    for turn in range(int(largest(count))):
        pending = less(turn, count)
        store_whole(own.pieces, (first + turn * pending) * (models.terms.shape[1] * models.terms.shape[2]))
        while largest(pending) > 0:
            bounded = _enclose(models.terms, target, own)
            lost = pending * (1.0 - bounded * less(locate(image, pitch, target.shape), work.offsets.size + 1))
            chosen = _choose(pending - lost, own, pitch, work)
            pending -= lost + chosen
            majorise(target, image, pitch, work)
            at_corners(image, inputs, outputs, vectors(work.patch), vectors(work.spare), branch)
            share, term = mixture(branch, 1 << inputs, overshoot)
            share, term = share * chosen, term * chosen + lost
            for k in range(1 << inputs):
                corners[k] = maximum(corners[k], share * branch[k] + term)


@inlined
def _find_leaves(models: Models, draws: Draws, own: _Cells) -> None:
    """Each lane's region, which is often its last one, and its cell's place in it."""
    count, inputs, tree = len(own.inputs) // _ROWS, vectors(own.inputs), numbers(models.tree)
    states, outside = count - draws.outside.size, filled(0.0)
    for x in range(count):
        distance = absolute(inputs[_ROWS * x + _INDEX] + 0.5 - gather(models.leaves, own.leaves, 2 + 4 * x))
        outside += less(gather(models.leaves, own.leaves, 3 + 4 * x), distance)
    vectors(own.lanes)[0], index = outside, numbers(own.inputs)
    for lane in range(LANES):
        if numbers(own.lanes)[lane]:
            at = 0
            while tree[at] >= 0:
                at = 3 * (tree[at + 2] + (index[(_ROWS * tree[at] + _INDEX) * LANES + lane] >= tree[at + 1]))
            numbers(own.leaves)[lane] = tree[at + 2] * models.leaves.shape[1]
    for x in range(count):
        centre, radius = inputs[_ROWS * x + _INDEX] + 0.5, 0.5
        if x >= states:
            cell = draws.starts[x - states] + int(index[(_ROWS * x + _INDEX) * LANES])
            low, high = draws.ends[cell, 0], draws.ends[cell, 1]
            centre, radius = filled((low + high) / 2), (high - low) / 2
        inverse = gather(models.leaves, own.leaves, 5 + 4 * x)
        inputs[_ROWS * x + _MIDDLE] = (centre - gather(models.leaves, own.leaves, 4 + 4 * x)) * inverse
        inputs[_ROWS * x + _HALF] = radius * inverse


@inlined
def _enclose(terms: Floats, target: Target, own: _Cells) -> Vector:
    """Linearises each lane's Taylor model on its cell (Lemma 1). Returns 1 in the lanes that have a bound."""
    count, inputs, image, bounded = len(own.inputs) // _ROWS, vectors(own.inputs), vectors(own.image), filled(1.0)
    for y in range(terms.shape[1]):
        term, at, scale = y * terms.shape[2], y * (SLOPES + count), target.scale[y]
        centre, error = gather(terms, own.pieces, term), gather(terms, own.pieces, term + terms.shape[2] - 1)
        bounded, product = bounded * less(error, UNBOUNDED), term + 1 + count
        for x in range(count):
            middle, half = inputs[_ROWS * x + _MIDDLE], inputs[_ROWS * x + _HALF]
            along, spread = gather(terms, own.pieces, term + 1 + x), filled(0.0)
            for other in range(x):
                mixed = gather(terms, own.pieces, product + other)
                along += mixed * inputs[_ROWS * other + _MIDDLE]
                spread += absolute(mixed) * inputs[_ROWS * other + _HALF]
                image[at + SLOPES + other] += mixed * middle
            square, product = gather(terms, own.pieces, product + x), product + x + 1
            bulge, along = square * half * half * 0.5, along + square * middle
            image[at + SLOPES + x] = along + square * middle
            centre += along * middle + bulge
            error += spread * half + absolute(bulge)
        radius = error = error * scale + target.margin[y]
        for x in range(count):
            image[at + SLOPES + x] *= inputs[_ROWS * x + _HALF] * scale
            radius += absolute(image[at + SLOPES + x])
        image[at + CENTRE], image[at + ERROR], image[at + RADIUS] = centre * scale + target.shift[y], error, radius
    return bounded


@inlined
def _choose(pending: Vector, own: _Cells, pitch: int, work: Work) -> Vector:
    """Those pending lanes whose nodes fit the work space together: as a rule, all. The others get a harmless box."""
    image, sizes, chosen = vectors(own.image), numbers(work.sizes), pending
    while True:
        together = 1.0
        for y in range(work.sizes.size):
            sizes[y] = max(int(largest(image[y * pitch + COUNT] * chosen)), 2)
            together *= sizes[y]
        if together <= work.offsets.size:
            break
        vectors(own.lanes)[0] = chosen
        lane = LANES - 1
        while not own.lanes[0, lane]:
            lane -= 1
        own.lanes[0, lane] = 0.0
        chosen = vectors(own.lanes)[0]
    if largest(1.0 - chosen) > 0:
        for row in range(work.sizes.size * pitch):
            image[row] = image[row] * chosen + (1.0 - chosen) * (0.5 if row % pitch in (CENTRE, RADIUS) else 0.0)
    return chosen
