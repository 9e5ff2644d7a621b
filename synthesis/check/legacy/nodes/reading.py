"""What the later barrier does on the box around one cell's image: its values, its bends, and a plane above it.

Positions count from the lattice's node 0, so that their rounding is small beside the margin in each gap. Every position
is clamped before it becomes an index. Shapes are tuples, which unrolls loops over axes, and indices are unsigned.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64 as u
from numpy.typing import NDArray

from nnsbf.bounds.runtime.inlining import MOST_AXES, Axes, Local, inlined, local
from nnsbf.models.arrays import Floats

from .bends import between, differentiate, offset
from .simd import raise_to_row, row_length

CORNERS, ROW = 1 << MOST_AXES, row_length(MOST_AXES)
_LEAN = 63 / 64
"""Of the shift at which rise and fall cost the same. So the steeper of the two keeps a 64th of the gap's margin to
spare, which is still far more than the rounding of a corner's position."""


class Source(NamedTuple):
    """The later barrier, flattened. No image is placed in the first cell of an axis, which only kinks read.

    A cell's row of ``differences`` is filled in on first use, and so is its largest value in ``peaks``, −1 until then.
    The row has three entries for each axis (kink, fall, rise), followed by two for each later axis (falling, rising).
    """

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    first: tuple[int, ...]
    values: Floats
    limits: Floats  # [dir, y]: an image that passes them may leave the window
    peaks: Floats
    differences: NDArray[np.float32]
    masks: NDArray[np.float32]
    vertices: Floats  # two rows of work space


class Reach(NamedTuple):
    """Of a cell's image, on each axis."""

    centres: Local
    gaps: Local
    shifts: Local  # from the affine image to where the corners are read
    radii: Local  # of the box
    halves: Local  # the same without the gap
    longest: Local  # of the lines in it
    others: Local  # what the kinks on the other lines weigh
    weights: Local  # of each mixed difference, at its place in a row
    starts: Local  # the first cell of the source that meets the box
    counts: Local  # of those cells


@inlined
def _locate(source: Source, y: int, position: float) -> tuple[int, float]:
    """The cell in the source, and the share of it."""
    inside = min(max(position - source.first[y], 1.0), source.shape[y] - 1.0)
    cell = min(int(inside), source.shape[y] - 2)
    return cell, inside - cell


@inlined
def value_at(source: Source, point: Local) -> float:
    outputs, corners, shares, cell = len(source.shape), local(np.float64, CORNERS), local(np.float64, MOST_AXES), 0
    for y in range(outputs):
        own, shares[y] = _locate(source, y, point[y])
        cell += own * source.strides[y]
    for corner in range(1 << outputs):
        corners[corner] = source.values[u(cell + offset(source.strides, corner, source.shape))]
    for y in range(outputs):
        for pair in range(1 << outputs - 1 - y):
            corners[pair] = (1 - shares[y]) * corners[2 * pair] + shares[y] * corners[2 * pair + 1]
    return float(corners[0])


@inlined
def stays(source: Source, reach: Reach) -> bool:
    """Whether the box is in the window. Finds the cells that it meets."""
    inside = True
    for y in range(len(source.shape)):
        low, high = reach.centres[y] - reach.radii[y], reach.centres[y] + reach.radii[y]
        inside &= (source.limits[0, y] <= low) & (high <= source.limits[1, y])
        reach.starts[y] = _locate(source, y, low)[0]
        reach.counts[y] = _locate(source, y, high)[0] + 1 - reach.starts[y]
    return inside


@inlined
def following(index: Local, counts: Local, axes: Axes) -> bool:
    """Counts on along as many of the first axes, the last first. False when all are back at 0."""
    for axis in range(len(axes) - 1, -1, -1):
        index[axis] += 1
        if index[axis] < counts[axis]:
            return True
        index[axis] = 0
    return False


@inlined
def largest(source: Source, reach: Reach, most: Local) -> float:
    """The largest value on the box, and in ``most`` the largest of each difference."""
    outputs, last, peak = len(source.shape), len(source.shape) - 1, 0.0
    index, more = local(np.int64, MOST_AXES), True
    for slot in range(ROW):
        most[slot] = 0.0
    for y in range(outputs):
        index[y] = 0
    while more:
        first, inner = reach.starts[last], 0  # a bit for each axis on which the cell's lower face is inside the box
        for y in range(last):
            first, inner = first + (reach.starts[y] + index[y]) * source.strides[y], inner | (index[y] > 0) << y
        for cell in range(first, first + reach.counts[last]):
            if source.peaks[u(cell)] < 0:
                source.peaks[u(cell)] = differentiate(source.values, source.strides, cell, source.differences[u(cell)])
            peak = max(peak, source.peaks[u(cell)])
            raise_to_row(most, source.differences, cell, source.masks, inner, source.shape)
            inner |= 1 << last
        more = following(index, reach.counts, source.shape[1:])
    return peak


@inlined
def choose_shifts(source: Source, reach: Reach, most: Local, allowance: float) -> bool:
    """By the format's rule, and whether any may be other than 0. Any shift within the gap is sound."""
    outputs, plain = len(source.shape), 0.0
    for y in range(outputs):
        kink = y * (2 * outputs + 2 - y)
        plain += reach.gaps[y] * max(most[kink + 1], most[kink + 2])
    share = _LEAN * min(plain / allowance - 1, 1.0) if plain > allowance else 0.0
    for y in range(outputs):
        kink = y * (2 * outputs + 2 - y)
        fall, rise = np.float64(most[kink + 1]), np.float64(most[kink + 2])
        reach.shifts[y] = reach.gaps[y] * share * ((rise - fall) / (rise + fall)) if rise != fall else 0.0
    return share > 0


@inlined
def excess_over(source: Source, reach: Reach, most: Local) -> float:
    """How far the barrier at the true image can be above the interpolant of the shifted corners' values."""
    outputs, excess = len(source.shape), 0.0
    for y in range(outputs):
        kink, gap, shift = y * (2 * outputs + 2 - y), reach.gaps[y], reach.shifts[y]
        excess += max(most[kink + 1] * (gap + shift), most[kink + 2] * (gap - shift))
        if most[kink] > 0:
            low, high = reach.centres[y] + shift - reach.halves[y], reach.centres[y] + shift + reach.halves[y]
            excess += most[kink] * (between(reach.longest[y], low, high) + reach.others[y])
        for slot in range(kink + 3, kink + 1 + 2 * (outputs - y)):
            excess += reach.weights[slot] * most[slot]
    return excess


@inlined
def plane(source: Source, reach: Reach, slopes: Local) -> float:
    """At the centre, a plane that is above the barrier on the box. Any slopes would do; these are the format's.

    Between the nodes and the box's faces, the barrier less the plane is multilinear. So it is largest at a point whose
    coordinates are each a node or a face.
    """
    outputs, size = len(source.shape), _on_vertices(source, reach)
    values = source.vertices[outputs % 2]
    for y in range(outputs):
        slopes[y] = 0.0
    for corner in range(1 << outputs):
        vertex = 0
        for y in range(outputs):
            vertex = vertex * (reach.counts[y] + 1) + reach.counts[y] * (corner >> y & 1)
        for y in range(outputs):
            slopes[y] += (2 * (corner >> y & 1) - 1) * values[u(vertex)]
    for y in range(outputs - 1, -1, -1):
        slopes[y] /= reach.radii[y] * (1 << outputs)
        count, first, row, at = reach.counts[y], source.first[y] + reach.starts[y], 0, 0
        while at < size:
            most = max(values[u(at)] + slopes[y] * reach.radii[y], values[u(at + count)] - slopes[y] * reach.radii[y])
            for node in range(1, count):
                most = max(most, values[u(at + node)] + slopes[y] * (reach.centres[y] - (first + node)))
            values[u(row)], row, at = most, row + 1, at + count + 1
        size = row
    return float(values[0])


@inlined
def _on_vertices(source: Source, reach: Reach) -> int:
    """Takes the nodes around the box, then moves each axis's ends onto its faces, and that axis to the back."""
    outputs, last, size = len(source.shape), len(source.shape) - 1, 0
    index, nodes, more = local(np.int64, MOST_AXES), local(np.int64, MOST_AXES), True
    for y in range(outputs):
        index[y], nodes[y] = 0, reach.counts[y] + 1
    while more:
        node, stop = reach.starts[last], size + nodes[last]
        for y in range(last):
            node += (reach.starts[y] + index[y]) * source.strides[y]
        while size < stop:
            source.vertices[0, u(size)], size, node = source.values[u(node)], size + 1, node + 1
        more = following(index, nodes, source.shape[1:])
    for y in range(outputs):
        old, new, count, lines = source.vertices[y % 2], source.vertices[1 - y % 2], reach.counts[y], 1
        low = _locate(source, y, reach.centres[y] - reach.radii[y])[1]
        high = _locate(source, y, reach.centres[y] + reach.radii[y])[1]
        for z in range(outputs):
            lines *= 1 if z == y else nodes[z]
        for line in range(lines):
            at, end = line * (count + 1), line + count * lines
            new[u(at)] = (1 - low) * old[u(line)] + low * old[u(line + lines)]
            new[u(at + count)] = (1 - high) * old[u(end - lines)] + high * old[u(end)]
            for node in range(1, count):
                new[u(at + node)] = old[u(line + node * lines)]
    return size
