"""Bounds on where a step from a cell lands, and the worst expectation of a barrier within them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, Pieces
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.partition.grids import Partition
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.sets import Box

from ..enclosures import EPS, TINY, batches, image_box
from ..failure import CheckFailed
from .masses import Axis, axes_of

_MARGINS = 4  # around an image, for its band: as many as stage 2 has
_ENTRIES = 1 << 17


class Rows(NamedTuple):
    """``[cell, entry]``: disjoint sets that hold all the mass, each with the cell whose value bounds it.

    An upper bound of 0 is exact.
    """

    targets: Ints  # the number of cells stands for the unsafe set
    lower: Floats
    upper: Floats


Batches = Iterator[tuple[Ints, Callable[[], Rows]]]


def worst_expectation(rows: Rows, values: Floats) -> Floats:
    """For any level λ, ``Σ p v = λ + Σ p (v − λ) ≤ λ + Σ upper (v − λ)⁺ − Σ lower (λ − v)⁺``.

    The sort only finds a good level: where the mass that the lower bounds leave runs out, filling from the top.
    """
    reached, each = values[rows.targets], np.arange(len(rows.targets))
    order = np.argsort(-reached, axis=1)
    filled = np.take_along_axis(rows.upper - rows.lower, order, axis=1).cumsum(axis=1)
    last = (filled[:, :-1] < 1 - rows.lower.sum(axis=1, keepdims=True)).sum(axis=1)
    level = reached[each, order[each, last]]
    excess = reached - level[:, None]
    terms = excess * np.where(excess > 0, rows.upper, rows.lower)
    size, count, roundings = level + np.abs(terms).sum(axis=1), terms.shape[1], 4
    while count > 1:  # a sum in pairs rounds each term once for each halving
        half = (count + 1) // 2
        terms[:, : count - half] += terms[:, half:count]
        count, roundings = half, roundings + 1
    return np.fmin(level + terms[:, 0] + (roundings * EPS * size + TINY), 1.0)


def stays_within(rows: Rows, cells: Bools) -> Bools:
    """Whether a step surely lands in the given cells."""
    return np.asarray((np.append(cells, False)[rows.targets] | (rows.upper == 0)).all(axis=1))


def computed_rows(
    inclusion: Inclusion, noise: Noise, splits: int, partition: Partition, cells: Ints, execution: Execution
) -> Batches:
    """The rows of some cells of a partition, from the affine bounds of the region that holds each."""
    boxes = partition.regions[cells]
    home = inclusion.partition.locate(boxes[:, 0])
    regions = inclusion.partition.regions[home]
    if (astray := (home < 0) | (boxes[:, 1] > regions[:, 1]).any(axis=1)).any():
        cell = astray.argmax()
        raise CheckFailed(f"cell {cells[cell] + 1}, {Box(*boxes[cell])}, lies in no one region of the affine bounds")
    sources = [np.moveaxis(array, 0, -1) for array in (inclusion.A[home], inclusion.b[home], *boxes.swapaxes(0, 1))]
    A, b, low, high = sources
    least, most = image_box(A, b, low, high, margins=_MARGINS)
    known = (np.isfinite(most - least) & (least <= most)).all(axis=0)
    yield from _given_up(cells[~known], partition.size)
    cells, sources, inner = cells[known], [array[..., known] for array in sources], partition.grid.edges
    owners = np.empty(0, dtype=np.int64) if inclusion.branches is None else inclusion.branches.region
    begin, end = (np.searchsorted(owners, home[known], side) for side in ("left", "right"))
    axes = axes_of(noise.fitted(partition.dim))
    reach = [axis.reach(np.abs(edges).max()) for axis, edges in zip(axes, inner, strict=True)]
    first, last = (
        np.array([np.searchsorted(inner[d][1:-1], ends[d, known] + reach[d][side]) for d in range(len(axes))])
        for side, ends in enumerate((least, most))
    )
    shapes = np.vstack([last - first + 1, end - begin + 1])
    for batch, (*shape, pieces) in batches(shapes, _ENTRIES // splits ** len(axes)):
        needed = 40 * np.prod(shape, dtype=float) * pieces * splits ** len(axes) * execution.threads
        execution.require_memory(needed, "checking the certificate", "use a machine with more")
        parts = [array[..., batch] for array in sources]
        if count := pieces - 1:  # of branches
            assert inclusion.branches is not None
            parts = _branches(inclusion.branches.chosen((begin[batch, None] + np.arange(count)).ravel()), parts, count)
        lowest, highest = (ends.reshape(len(axes), batch.size, -1) for ends in _part_images(parts, splits))
        images = lowest, highest
        yield cells[batch], partial(_band, partition, axes, images, first[:, batch], shape)


def _given_up(cells: Ints, unsafe: int) -> Batches:
    if cells.size:
        ones = np.ones((cells.size, 1))
        yield cells, partial(Rows, np.full(ones.shape, unsafe), ones, ones)


def _branches(pieces: Pieces, cells: list[Floats], count: int) -> list[Floats]:
    """In place of each cell's bounds, those of its ``count`` branches, on their parts of the cell."""
    low, high = (np.repeat(corner, count, axis=-1) for corner in cells[2:])
    A, b, boxes = (np.moveaxis(array, 0, -1) for array in (pieces.A, pieces.b, pieces.boxes))
    return [A, b, *np.clip(boxes, low, high)]


def _part_images(sources: list[Floats], splits: int) -> tuple[Floats, Floats]:
    """``[y, cell, part]`` twice: the images of the parts that cutting each axis ``splits`` times makes."""
    A, b, low, high = sources
    cuts = np.linspace(low, high, splits + 1, axis=-1)
    index = np.indices([splits] * len(low)).reshape(len(low), 1, -1)
    return image_box(A[..., None], b[..., None], *(np.take_along_axis(cuts, index + side, 2) for side in (0, 1)))


def _band(partition: Partition, axes: list[Axis], images: tuple[Floats, Floats], first: Ints, shape: list[int]) -> Rows:
    """A block of the grid that the partition's edges span, and then all the rest, as unsafe.

    The axes are independent, so a cell's mass is a product, and so is the mass of the whole block.
    """
    count, parts = images[0].shape[1:]
    rounding = (len(axes) + 1) * EPS
    lower, upper = np.full((count, parts, 1), 1 - rounding), np.full((count, parts, 1), 1 + rounding)
    places, rest = np.zeros((count, 1), dtype=np.int64), np.zeros((count, parts))
    possible = np.ones((count, 1), dtype=bool)  # whatever underflows
    for d, (least, most) in enumerate(zip(*images, strict=True)):
        index = first[d, :, None] + np.arange(shape[d] + 1)
        edges = partition.grid.edges[d][index]
        bounds = axes[d].masses(edges[:, None], least[..., None], most[..., None])
        lower = (lower[..., None] * bounds[0][:, :, None]).reshape(count, parts, -1)
        upper = (upper[..., None] * bounds[1][:, :, None]).reshape(count, parts, -1)
        possible = (possible[..., None] & (bounds[1] != 0).any(axis=1)[:, None]).reshape(count, -1)
        places = (places[..., None] * partition.grid.shape[d] + index[:, None, :-1]).reshape(count, -1)
        leaves = axes[d].outside(edges[:, :1], edges[:, -1:], least, most)
        rest += leaves * (1 - rest)
    return Rows(
        np.c_[partition.owner.ravel()[places], np.full(count, partition.size)],
        np.c_[np.maximum(lower.min(axis=1) - TINY, 0.0), np.zeros(count)],
        np.c_[upper.max(axis=1) + TINY * possible, rest.max(axis=1) * (1 + 4 * rounding)],
    )


def stored_rows(kernel: Kernel, partition: Partition, cells: Ints) -> Batches:
    """The rows of some cells, as a stored kernel has them. A row that holds no distribution would prove anything."""
    if not np.array_equal(kernel.partition.regions, partition.regions):
        raise CheckFailed("the barrier's cells are not the stored kernel's")
    starts, lengths = kernel.starts[:-1], np.diff(kernel.starts)
    ordered = (kernel.lower >= 0) & (kernel.lower <= kernel.upper) & (kernel.upper <= 1)
    valid = np.logical_and.reduceat(ordered, starts) & (np.add.reduceat(kernel.lower, starts) <= 1 + lengths * EPS)
    valid &= np.add.reduceat(kernel.upper, starts) >= 1 - lengths * EPS
    if not valid.all():
        raise CheckFailed(f"no distribution fits the stored kernel's row for cell {valid.argmin() + 1}")

    def take(entries: Ints) -> Rows:
        return Rows(kernel.targets[entries].astype(np.int64), kernel.lower[entries], kernel.upper[entries])

    for batch, (length,) in batches(lengths[None, cells], _ENTRIES):
        yield cells[batch], partial(take, starts[cells[batch], None] + np.arange(length))
