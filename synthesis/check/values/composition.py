"""Lemmas 1 and 5: a value function after a map, in expectation over the map's draws."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.operators import Compose
from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.synthesis.barriers.plan import Discretisation, Plan
from nnsbf.synthesis.check.enclosures import EPS
from nnsbf.synthesis.check.failure import CheckFailed

from .cell import CENTRE, ERROR, ROUNDING, SLOPES, ValueFunction, Workspace, at, bound_cell, cap
from .samples import require_models

_CELLS = 1 << 16  # in one call of the compiled loop, counting those of the draws; this changes no result


class Regions(NamedTuple):
    """The regions of stage 1, with the Taylor model of each of their pieces (docs/stage1.md).

    Only ``windows`` is trusted to say that a cell is in a region. The ``tree`` helps to find that region.
    """

    tree: Ints
    windows: Ints  # [region, dir, x]
    frames: Floats  # [region, dir, x]: the same, but with the ends of the draws' cells
    pieces: Ints  # [region, dir]: the first, and one past the last; none where there is no bound
    coefficients: Floats  # [piece, y, term]
    remainders: Floats


def bounded_regions(operator: Compose, discretisation: Discretisation, execution: Execution) -> tuple[Regions, int]:
    """Runs stage 1 again on the stored regions. Also returns the number of samples that confirm its bounds."""
    (windows, bounded), dim = discretisation.tree.regions(), discretisation.lattice.dim
    limits = [len(draw.ends) for draw in discretisation.draws]
    if not (
        (windows[:, 0] < windows[:, 1]).all() and ((windows[..., dim:] >= 0) & (windows[..., dim:] <= limits)).all()
    ):
        raise CheckFailed("a region of stage 1 is empty, or lies outside the cells of the draws")
    size = 24.0 * operator.function.outputs * (operator.function.inputs + 2) ** 2 * math.prod(discretisation.parts)
    execution.require_memory(size * bounded.sum(), "stage 1 of the certificate", "use a machine with more")
    boxes = discretisation.boxes(windows)
    models = operator.bound(boxes[bounded], discretisation.parts, execution)
    region = np.flatnonzero(bounded)[models.region]
    # A box is its window, rounded outward. That and `_compose` misplace a cell by at most this share of it.
    farthest, widths = np.abs(boxes).max(axis=1), boxes[:, 1] - boxes[:, 0]
    farthest[:, :dim] += np.abs(discretisation.lattice.low)
    misplacement = 64 * EPS * np.where(widths > 0, farthest / widths, 0.0).max(axis=1)[region, None]
    sizes = np.abs(models.coefficients)
    rounding = 4 * misplacement * sizes[..., 1:].sum(axis=2) + 1e-13 * (sizes.sum(axis=2) + models.remainder)
    remainders = np.where(misplacement < 0.1, models.remainder + rounding, np.inf)
    pieces = np.stack([np.searchsorted(region, np.arange(len(windows)), side) for side in ("left", "right")], axis=1)
    frames = np.concatenate([windows[..., :dim], boxes[..., dim:]], axis=2, dtype=np.float64)
    regions = Regions(
        discretisation.tree.nodes, windows, frames, pieces, np.ascontiguousarray(models.coefficients), remainders
    )
    return regions, require_models(operator, boxes[bounded], models)


def composed(
    later: tuple[Floats, Lattice, Ints],
    ranges: Floats,
    discretisation: Discretisation,
    regions: Regions,
    window: Ints,
    cells: Bools,
    plan: Plan,
) -> Floats:
    """One composition, taken backward: the node values on ``window`` that Lemmas 1 to 5 give for the marked ``cells``.

    ``later`` is the value function after the map, with its lattice and window. ``ranges[dir, y]`` encloses the map's
    outputs, and tells which sides of that window an image can pass. A node of no marked cell gets 0.
    """
    values, lattice, extent = later
    walls = [
        [lattice.position(y, low) < int(extent[0, y]), lattice.position(y, high) > int(extent[1, y])]
        for y, (low, high) in enumerate(ranges.T.tolist())
    ]
    shape, strides = np.array(values.shape), np.array(values.strides) // values.itemsize
    function = ValueFunction(values.ravel(), shape, strides, np.ascontiguousarray(np.transpose(walls), np.float64))
    scale = lattice.counts / (lattice.high - lattice.low)
    margin = 1e-9 + 1e-13 * (np.abs(lattice.low * scale) + np.abs(extent).max(axis=0))
    to_cells = np.array([scale, -lattice.low * scale - extent[0], margin])

    counts = np.array([len(draw.ends) for draw in discretisation.draws], np.int64)
    table = np.zeros((counts.size, counts.max(initial=1), plan.power + 4))
    for rows, draw in zip(table, discretisation.draws, strict=True):
        rows[: len(draw.ends)] = np.c_[draw.ends, np.full(len(draw.ends), draw.outside), draw.weights]
    inputs, listed, result = cells.ndim + counts.size, np.flatnonzero(cells), np.zeros(cells.shape)
    offsets = (np.arange(1 << cells.ndim)[:, None] >> np.arange(cells.ndim) & 1) @ (np.array(result.strides) // 8)
    work = (
        np.zeros(inputs, np.int64),
        np.zeros((2, inputs)),
        np.zeros((lattice.dim, SLOPES + inputs)),
        np.zeros((2, 1 << inputs)),
    )
    space = Workspace.allocate(inputs, lattice.dim, plan.most_reads)
    for part in np.array_split(listed, listed.size * math.prod(counts.tolist()) // _CELLS + 1):
        places = np.ascontiguousarray(np.transpose(np.unravel_index(part, cells.shape)) + window[0])
        _compose(
            function,
            to_cells,
            regions,
            counts,
            table,
            plan.overshoot,
            places,
            part,
            offsets,
            work,
            space,
            result.ravel(),
        )
    return result


@compiled
def _compose(
    function: ValueFunction,
    to_cells: Floats,
    regions: Regions,
    counts: Ints,
    table: Floats,
    overshoot: float,
    places: Ints,
    nodes: Ints,
    offsets: Ints,
    work: tuple[Ints, Floats, Floats, Floats],
    space: Workspace,
    result: Floats,
) -> None:
    """For each cell of the states, bounds it with each cell of the draws, integrates those, and raises ``result``.

    ``places[cell]`` is a cell's index in the lattice and ``nodes[cell]`` its lowest node in ``result``, from which
    ``offsets`` lead to its corners. ``counts`` has each draw's number of cells. ``table[draw, cell]`` has the cell's
    two ends, the draw's mass outside all cells, and the cell's weights W.
    """
    index, extent, image, (corners, sums) = work[0], work[1], work[2], (work[3][0], work[3][1])
    states, power, region = places.shape[1], table.shape[2] - 4, 0
    for cell in range(nodes.size):
        for x in range(states):
            index[x] = places[cell, x]
        draw = 0
        while draw >= 0:
            region = _region_of(regions, index, region)
            first, last = (0, 0) if region < 0 else (regions.pieces[region, 0], regions.pieces[region, 1])
            corners[:] = 0.0 if first < last else 1.0
            for x in range(index.size if first < last else 0):
                low, high = float(index[x]), index[x] + 1.0
                if x >= states:
                    low, high = table[x - states, index[x], 0], table[x - states, index[x], 1]
                start, stop = regions.frames[region, 0, x], regions.frames[region, 1, x]
                inverse = 1 / (stop - start) if stop > start else 0.0
                extent[0, x], extent[1, x] = ((low - start) + (high - stop)) * inverse, (high - low) * inverse
            for piece in range(first, last):
                _linearise(regions.coefficients[piece], regions.remainders[piece], extent, to_cells, image)
                bound_cell(function, image, overshoot, space, corners)
            for draw in range(counts.size - 1, -2, -1):  # Lemma 5, the last draw first
                if draw < 0:
                    break
                x, half = states + draw, 1 << (states + draw)
                row = table[draw, index[x]]
                _integrate(corners[:half], corners[half:], row[3:], sums[half:], space)
                index[x] = (index[x] + 1) % counts[draw]
                if index[x]:
                    break
                for k in range(half):
                    corners[k], sums[half + k] = _root(sums[half + k] + row[2], power), 0.0
        if counts.size:
            cap(corners[: offsets.size], overshoot)
        for k in range(offsets.size):
            result[at(nodes[cell] + offsets[k])] = max(result[at(nodes[cell] + offsets[k])], corners[k])


@inlined
def _region_of(regions: Regions, index: Ints, guess: int) -> int:
    """A region that holds the cell with this index, or −1. It tries ``guess`` first, and then descends the tree."""
    for attempt in range(2):
        if attempt:
            node = 0
            while regions.tree[node, 0] >= 0:
                node = regions.tree[node, 2] + (index[regions.tree[node, 0]] >= regions.tree[node, 1])
            guess = regions.tree[node, 2]
        holds = guess >= 0
        for x in range(index.size):
            holds &= regions.windows[guess, 0, x] <= index[x] < regions.windows[guess, 1, x]
        if holds:
            return guess
    return -1


@inlined
def _linearise(coefficients: Floats, remainders: Floats, extent: Floats, to_cells: Floats, image: Floats) -> None:
    """Lemma 1: fills ``image`` with the centre c, the error e and the slopes a of each output.

    ``extent`` has the cell's middle m and half width h, in the Taylor model's coordinates. The rows of ``to_cells`` are
    the scale and the shift that turn an output into cells of the later lattice, and a margin for their rounding.
    """
    inputs, middle, half = extent.shape[1], extent[0], extent[1]
    for y in range(len(image)):
        terms, slopes, term = coefficients[y], image[y, SLOPES:], at(1 + inputs)
        centre, error = terms[0], remainders[y]
        for i in range(inputs):
            slope = terms[at(1 + i)]
            centre += slope * middle[i]
            for j in range(i):
                mixed, term = terms[term], term + at(1)
                centre, error = centre + mixed * middle[i] * middle[j], error + abs(mixed) * half[i] * half[j]
                slope, slopes[j] = slope + mixed * middle[j], slopes[j] + mixed * middle[i]
            square, term = terms[term], term + at(1)
            centre += square * (middle[i] * middle[i] + half[i] * half[i] / 2)
            slopes[i], error = slope + 2 * square * middle[i], error + abs(square) * half[i] * half[i] / 2
        for i in range(inputs):
            slopes[i] *= half[i] * to_cells[0, y]
        image[y, CENTRE], image[y, ERROR] = (
            centre * to_cells[0, y] + to_cells[1, y],
            error * to_cells[0, y] + to_cells[2, y],
        )


@inlined
def _integrate(left: Floats, right: Floats, weights: Floats, sums: Floats, space: Workspace) -> None:
    """Adds one cell's term of Lemma 5, ``Σ weights[n] · left^(q − n) · right^n``, to ``sums``, by Horner's rule."""
    total, factor = space.partial, space.shares
    for k in range(left.size):
        total[k], factor[k] = weights[0], 1.0
    for j in range(1, weights.size, 2):
        odd, even = weights[j], weights[j + 1]
        for k in range(left.size):
            once = factor[k] * right[k]
            factor[k] = twice = once * right[k]
            total[k] = (total[k] * left[k] + odd * once) * left[k] + even * twice
    for k in range(left.size):
        sums[k] += total[k]


@inlined
def _root(value: float, power: int) -> float:
    """At least ``value^(1/power)``, for a power of two."""
    while power > 1:
        value, power = math.sqrt(value), power >> 1
    return value * (1 + ROUNDING)
