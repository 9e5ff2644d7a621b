"""Stored affine bounds, read as Taylor models."""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, affine_range
from nnsbf.models.arrays import EPS, Floats, Ints

from .branches import Branches


def stored_branches(inclusion: Inclusion, regions: Floats) -> Branches:
    """The pieces of the stored regions whose interiors overlap each region."""
    region, stored = _overlapping(inclusion, regions)
    boxes, A, b = inclusion.partition.regions[stored], inclusion.A[stored], inclusion.b[stored]
    if (branches := inclusion.branches) is not None:
        first, last = (np.searchsorted(branches.region, stored, side) for side in ("left", "right"))
        pair, offset = counted(last - first)
        listed, whole = branches.chosen(first[pair] + offset), first == last
        region = np.concatenate([region[whole], region[pair]])
        boxes, A, b = (
            np.concatenate([part[whole], more]) for part, more in zip((boxes, A, b), listed[1:], strict=True)
        )
    low, high = np.maximum(boxes[:, 0], regions[region, 0]), np.minimum(boxes[:, 1], regions[region, 1])
    met = (low <= high).all(axis=1)
    region, boxes, A, b = region[met], np.stack([low, high], axis=1)[met], A[met], b[met]

    around, slopes = regions[region], A.mean(axis=1)
    middle, half = around.mean(axis=1)[:, None], (around[:, 1] - around[:, 0])[:, None] / 2
    coefficients = Branches.unbounded(region, inclusion.dim, inclusion.dim).coefficients
    with np.errstate(invalid="ignore", over="ignore"):
        least, most = affine_range(A - slopes[:, None], b, boxes[:, None])
        least, most = least[:, 0], most[:, 1]
        size = (np.abs(A).sum(axis=1) * (np.abs(middle) + half)).sum(axis=-1) + np.abs(least) + np.abs(most)
        coefficients[..., 0] = (least + most) / 2 + (slopes * middle).sum(axis=-1)
        coefficients[..., 1 : inclusion.dim + 1] = slopes * half
        remainder = (most - least) / 2 + 4 * (inclusion.dim + 4) * EPS * size
        unbounded = ~np.isfinite(remainder + coefficients.sum(axis=-1)).all(axis=1)
        coefficients[unbounded], remainder[unbounded] = 0.0, np.inf
    widths = boxes[:, 1] - boxes[:, 0]
    scores = np.pad(np.abs(A[:, 1] - A[:, 0]).sum(axis=1) * widths / 4, ((0, 0), (0, 1)))
    return Branches(region, coefficients, remainder, scores, 1.0 * (widths < around[:, 1] - around[:, 0]))


def counted(counts: Ints) -> tuple[Ints, Ints]:
    """Each place of ``counts`` so many times, and beside it 0, 1, 2 and so on."""
    place = np.repeat(np.arange(counts.size), counts)
    return place, np.arange(place.size) - (np.cumsum(counts) - counts)[place]


def _overlapping(inclusion: Inclusion, regions: Floats) -> tuple[Ints, Ints]:
    """Pairs of a region and a stored one. Together, the latter cover all that the partition has of the former."""
    partition = inclusion.partition
    region, cell = np.arange(len(regions)), np.zeros(len(regions), np.int64)
    for axis, edges in enumerate(partition.grid.edges):
        first = np.searchsorted(edges[1:-1], regions[:, 0, axis], side="right")
        last = np.maximum(np.searchsorted(edges[1:-1], regions[:, 1, axis], side="left"), first)
        pair, offset = counted((last - first + 1)[region])
        region = region[pair]
        cell = cell[pair] * (edges.size - 1) + first[region] + offset
    return np.divmod(np.unique(region * partition.size + partition.owner.ravel()[cell]), partition.size)
