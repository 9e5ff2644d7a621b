"""The hot loop: for each cell and piece, corner values whose interpolant lies above the later barrier at the image.

With p the later barrier at the corners' affine images, e the excess, and L the largest value around the image or 1,
the corners ``λ (p + e) + (1 − λ) L`` do so for any λ from 0 to 1. How λ is chosen is no part of the proof.

Positions count from the lattice's node 0, so that their rounding is small beside the margin in each gap. Every position
is clamped before it becomes an index. Shapes are tuples, which unrolls loops over axes, and indices are unsigned.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64 as u
from numpy.typing import NDArray

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.inlining import inlined
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.synthesis.check.enclosures import EPS

from .bends import anywhere, between, differentiate, offset
from .simd import column_maxima

_SLACK = 2.0**-20  # of the excess and of the largest value: it covers their rounding, and the differences' float32
_OVERSHOOT, _RAMP = 0.5, 0.25  # the format's rule for λ, where no stored values show what it was


class Branches(NamedTuple):
    """In nodes: on a piece's ``cells``, one branch takes the point t to within ``gap`` of ``origin + slope · t``.

    numba tells named tuples apart by their names and fields, so each call would be slow if the engine had the same.
    """

    cells: Ints  # [piece, dir, x]
    origin: Floats  # [piece, y]
    slope: Floats  # [piece, y, x]
    gap: Floats  # [piece, y]


class Source(NamedTuple):
    """The later barrier, flattened. No image is placed in the first cell of an axis, which only kinks read.

    A cell's row of ``differences`` is filled in on first use, and so is its largest value in ``peaks``, −1 until then.
    The row has two entries for each axis (kink, slope), each followed by two for each later axis (falling, rising).
    """

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    first: tuple[int, ...]
    values: Floats
    limits: Floats  # [dir, y]: an image that passes them may leave the window
    peaks: Floats
    differences: NDArray[np.float32]


class Tile(NamedTuple):
    """Flattened arrays on its nodes. A cell goes by its first node."""

    strides: tuple[int, ...]
    first: tuple[int, ...]
    wanted: Bools  # the cells that need a bound
    ceiling: Floats  # the stored values, or none
    covered: Bools
    needed: Floats


class Scratch(NamedTuple):
    starts: Floats  # [y]: the image of a line's first node or centre
    steps: Floats  # [y]: from one to the next
    radii: Floats  # [y]
    shares: Floats  # [y]
    corners: Floats
    pulled: Floats  # p at each node
    levels: Floats  # L and e along one line
    excesses: Floats
    reads: Ints
    inner: Ints  # for each read, a bit for each axis on which its lower face is inside the image's box
    masks: NDArray[np.float32]
    lines: Floats  # [y]: the affine image's half-width, the longest line in it, and what the other lines' kinks weigh
    weights: Floats  # of each difference
    most: NDArray[np.float32]


@compiled
def lift(images: Branches, source: Source, tile: Tile, scratch: Scratch) -> None:
    """Raises ``tile.needed`` for each piece, line by line along the last axis. The pieces' cells lie in the tile."""
    last = len(tile.strides) - 1
    for piece in range(len(images.cells)):
        low, high, slope = images.cells[piece, 0], images.cells[piece, 1], images.slope[piece]
        _weigh(slope, images.gap[piece], scratch)
        for extra in range(1, -1, -1):  # nodes, of which there is one more on each axis, and then cells
            lines, count = 1, high[last] - low[last] + extra
            for x in range(last):
                lines *= high[x] - low[x] + extra
            for line in range(lines):
                at, rest = 0, line
                for y in range(len(source.shape)):
                    scratch.starts[y] = images.origin[piece, y]
                for x in range(last, -1, -1):
                    size = 1 if x == last else high[x] - low[x] + extra
                    node, rest = low[x] + rest % size, rest // size
                    at += (node - tile.first[x]) * tile.strides[x]
                    for y in range(len(source.shape)):
                        scratch.starts[y] += slope[y, x] * (node + (1 - extra) / 2)
                if extra:
                    _interpolate(source, scratch, at, count)
                else:
                    _survey(source, tile.wanted, scratch, at, count)
                    _mix(tile, scratch, at, count)


@inlined
def _weigh(slope: Floats, gap: Floats, scratch: Scratch) -> None:
    outputs, inputs = slope.shape
    weights, slot = scratch.weights, 0
    for y in range(outputs):
        scratch.steps[y], scratch.radii[y] = slope[y, inputs - 1], gap[y]
        weights[slot + 1], width, longest, others = gap[y], 0.0, 0, 0.0
        for x in range(inputs):
            width += abs(slope[y, x])
            longest = x if abs(slope[y, x]) > abs(slope[y, longest]) else longest
        for x in range(inputs):
            others += 0.0 if x == longest else anywhere(abs(slope[y, x]))
        scratch.radii[y] += width / 2
        scratch.lines[y, 0], scratch.lines[y, 1], scratch.lines[y, 2] = width / 2, abs(slope[y, longest]), others
        slot += 2
        for z in range(y + 1, outputs):
            weights[slot] = weights[slot + 1] = 0.0
            for x in range(inputs):
                product = slope[y, x] * slope[z, x]
                weights[slot + (product < 0)] += abs(product) / 4
            slot += 2


@inlined
def _locate(position: float, first: int, nodes: int) -> tuple[int, float]:
    """The cell in the source, and the share of it."""
    inside = min(max(position, first + 1.0), first + nodes - 1.0)
    start = min(np.floor(inside), first + nodes - 2.0)
    return int(start) - first, inside - start


@inlined
def _is_still(source: Source, scratch: Scratch) -> bool:
    """Whether all of a line has one image."""
    still = True
    for y in range(len(source.shape)):
        still &= scratch.steps[y] == 0
    return still


@inlined
def _interpolate(source: Source, scratch: Scratch, at: int, count: int) -> None:
    outputs, corners = len(source.shape), scratch.corners
    for k in range(count):
        if k and _is_still(source, scratch):
            scratch.pulled[u(at + k)] = corners[0]
            continue
        cell = 0
        for y in range(outputs):
            own, scratch.shares[y] = _locate(scratch.starts[y] + k * scratch.steps[y], source.first[y], source.shape[y])
            cell += own * source.strides[y]
        share = scratch.shares[outputs - 1]
        for corner in range(1 << outputs - 1):
            node = cell + offset(source.strides, corner)
            corners[corner] = (1 - share) * source.values[u(node)] + share * source.values[u(node + 1)]
        for y in range(outputs - 2, -1, -1):
            share = scratch.shares[y]
            for corner in range(1 << y):
                corners[corner] = (1 - share) * corners[corner] + share * corners[corner + (1 << y)]
        scratch.pulled[u(at + k)] = corners[0]


@inlined
def _survey(source: Source, wanted: Bools, scratch: Scratch, at: int, count: int) -> None:
    """L and e, from the cells that meet the box around each image. L is 0 where nothing is needed."""
    outputs, reads, inner, lines = len(source.shape), scratch.reads, scratch.inner, scratch.lines
    for k in range(count):
        scratch.levels[k] = 0.0
        if not wanted[u(at + k)]:
            continue
        if k and wanted[u(at + k - 1)] and _is_still(source, scratch):
            scratch.levels[k], scratch.excesses[k] = scratch.levels[k - 1], scratch.excesses[k - 1]
            continue
        stays, found, reads[0], inner[0], base = True, 1, 0, 0, 0
        for y in range(outputs - 1, -1, -1):
            centre = scratch.starts[y] + k * scratch.steps[y]
            low, high = centre - scratch.radii[y], centre + scratch.radii[y]
            stays &= (source.limits[0, y] <= low) & (high <= source.limits[1, y])
            first = _locate(low, source.first[y], source.shape[y])[0]
            more = found * (_locate(high, source.first[y], source.shape[y])[0] - first)
            for read in range(more):
                reads[u(found + read)], inner[u(found + read)] = (
                    reads[u(read)] + source.strides[y],
                    inner[u(read)] | 1 << y,
                )
            kinks = between(lines[y, 1], centre - lines[y, 0], centre + lines[y, 0]) + lines[y, 2]
            scratch.weights[y * (2 * outputs + 1 - y)] = kinks
            base, found = base + first * source.strides[y], found + more
        if not stays:
            scratch.levels[k], scratch.excesses[k] = 1.0, np.inf
            continue
        peak = 0.0
        for read in range(found):
            cell = reads[u(read)] = reads[u(read)] + base
            if source.peaks[u(cell)] < 0:
                source.peaks[u(cell)] = differentiate(source.values, source.strides, cell, source.differences[u(cell)])
            peak = max(peak, source.peaks[u(cell)])
        if peak == 0:
            continue
        column_maxima(source.differences, reads, scratch.masks, inner, found, source.shape, scratch.most)
        excess = 0.0
        for slot in range(outputs * (outputs + 1)):
            excess += scratch.weights[slot] * scratch.most[slot]
        scratch.levels[k], scratch.excesses[k] = min(peak, 1.0), excess + _SLACK * (excess + peak)


@inlined
def _mix(tile: Tile, scratch: Scratch, at: int, count: int) -> None:
    for k in range(count):
        cell, level, excess = at + k, scratch.levels[k], scratch.excesses[k]
        tile.covered[u(cell)] = True
        if level == 0:
            continue
        if excess == np.inf:
            sloped = 0.0
        elif len(tile.ceiling):
            sloped = _fitting(tile.strides, tile.ceiling, scratch.pulled, cell, level, excess)
        else:
            sloped = _by_rule(tile.strides, scratch.pulled, cell, level, excess)
        sloped = min(sloped, 1.0) if sloped > 0 else 0.0
        # The slack in e covers the rounding of p's share, and the factor that of the rest.
        rest = (sloped * excess + (1 - sloped) * level) * (1 + 8 * EPS) if sloped else level
        for corner in range(1 << len(tile.strides)):
            node = u(cell + offset(tile.strides, corner))
            tile.needed[node] = max(tile.needed[node], sloped * scratch.pulled[node] + rest)


@inlined
def _fitting(
    strides: tuple[int, ...], ceiling: Floats, pulled: Floats, cell: int, level: float, excess: float
) -> float:
    """A λ that keeps every corner under the ceiling, if there is one."""
    sloped = flat = True
    for corner in range(1 << len(strides)):
        node = u(cell + offset(strides, corner))
        sloped &= pulled[node] + excess * (1 + 8 * EPS) <= ceiling[node]
        flat &= level <= ceiling[node]
    if sloped or flat:
        return 1.0 if sloped else 0.0
    least, most = 0.0, 1.0
    for corner in range(1 << len(strides)):
        node = u(cell + offset(strides, corner))
        rise, room = pulled[node] + excess - level, ceiling[node] - level
        if rise > 0:
            most = min(most, room / rise)
        elif rise < 0:
            least = max(least, room / rise)
    return (least + most) / 2


@inlined
def _by_rule(strides: tuple[int, ...], pulled: Floats, cell: int, level: float, excess: float) -> float:
    """As sloped as can be while no corner is far over L, and the mean stays below it."""
    total = highest = 0.0
    for corner in range(1 << len(strides)):
        value = pulled[u(cell + offset(strides, corner))]
        total, highest = total + value, max(highest, value)
    room, allowed = level - excess - total / (1 << len(strides)), _OVERSHOOT * level
    return min(room / (_RAMP * excess), allowed / max(highest + excess - level, allowed))
