"""Stage 1's pieces in units of nodes, and the part of them that one tile needs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.pieces import Pieces
from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import EPS, Floats, Ints
from nnsbf.synthesis.barriers.multilinear import MOST_READS

_MARGIN = 2.0**16 * EPS
"""Of the size of a position's terms. Far more than their rounding, so that a checker's own rounding hardly moves it."""
_LEAST_GAP = 2.0**-30  # in nodes: more than counting positions from another node rounds away


class Images(NamedTuple):
    """A piece's node ``cells[0] + t`` goes to within ``gap`` of ``origin + slope · t``, or anywhere."""

    cells: Ints  # [piece, dir, x]
    origin: Floats  # [piece, y]
    slope: Floats  # [piece, y, x]
    gap: Floats  # [piece, y]


def images_of(pieces: Pieces, regions: Ints, before: Lattice, after: Lattice) -> Images:
    """The pieces in units of nodes. A piece that is unbounded, or far too wide, gets an infinite gap."""
    own, whole = regions[pieces.region], before.boxes(regions[pieces.region])
    positions = (pieces.boxes - before.low) / before.spacing
    rounded = positions + [[-1.0], [1.0]] * (_MARGIN * (np.abs(pieces.boxes) + np.abs(before.low)) / before.spacing)
    cut = np.stack([np.floor(rounded[:, 0]), np.ceil(rounded[:, 1])], axis=1).clip(own[:, :1], own[:, 1:])
    cells = np.where(pieces.boxes == whole, own, cut).astype(np.int64)
    cells[:, 0] = np.minimum(cells[:, 0], own[:, 1] - 1)
    cells[:, 1] = np.maximum(cells[:, 1], cells[:, 0] + 1)
    with np.errstate(all="ignore"):
        A, b = pieces.A[:, 0] / 2 + pieces.A[:, 1] / 2, pieces.b[:, 0] / 2 + pieces.b[:, 1] / 2
        apart = pieces.A[:, 1] / 2 - pieces.A[:, 0] / 2
        widest = np.maximum(apart * pieces.boxes[:, None, 0], apart * pieces.boxes[:, None, 1]).sum(axis=2)
        reach = np.abs(before.points(cells)).max(axis=1) + np.abs(before.low)
        size = np.einsum("pyx,px->py", np.abs(pieces.A).max(axis=1), reach) + np.abs(pieces.b).max(axis=1)
        gap = (widest + pieces.b[:, 1] / 2 - pieces.b[:, 0] / 2).clip(0) + _MARGIN * (size + np.abs(after.low))
        origin = np.einsum("pyx,px->py", A, before.points(cells[:, 0])) + b - after.low
        origin, slope, gap = (
            origin / after.spacing,
            A * before.spacing / after.spacing[:, None],
            gap / after.spacing + _LEAST_GAP,
        )
        usable = (np.abs(slope).sum(axis=2) + 2 * gap + 2).prod(axis=1) <= MOST_READS
    usable &= np.isfinite(origin).all(axis=1)
    origin[~usable], slope[~usable], gap[~usable] = 0.0, 0.0, np.inf
    order = np.lexsort(cells[:, 0].T[::-1])  # so that a piece finds its neighbour's values in the cache
    return Images(cells[order], origin[order], slope[order], gap[order])


def within(images: Images, window: Ints) -> tuple[Images, Floats, int]:
    """With cells that count from the window's first node; a box around the bounded images; and the most nodes of one.

    It is compiled since steps with windows of their own ask it of every piece, for each tile.
    """
    window, chosen = np.ascontiguousarray(window), np.empty(len(images.cells), np.int64)
    count = _meeting(images.cells, window, chosen)
    kept = Images._make(np.empty((count, *part.shape[1:]), part.dtype) for part in images)
    box = np.multiply.outer([np.inf, -np.inf], np.ones(images.origin.shape[1]))
    return kept, box, _clip(images, chosen, window, kept, box)


@compiled
def _meeting(cells: Ints, window: Ints, chosen: Ints) -> int:
    count = 0
    for piece in range(len(cells)):
        meets = True
        for x in range(window.shape[1]):
            meets &= (cells[piece, 0, x] < window[1, x]) & (cells[piece, 1, x] > window[0, x])
        chosen[count], count = piece, count + meets
    return count


@compiled
def _clip(images: Images, chosen: Ints, window: Ints, kept: Images, box: Floats) -> int:
    largest = 0
    for at in range(len(kept.cells)):
        piece, nodes = chosen[at], 1
        for x in range(window.shape[1]):
            kept.cells[at, 0, x] = max(images.cells[piece, 0, x], window[0, x]) - window[0, x]
            kept.cells[at, 1, x] = min(images.cells[piece, 1, x], window[1, x]) - window[0, x]
            nodes *= kept.cells[at, 1, x] - kept.cells[at, 0, x] + 1
        largest = max(largest, nodes)
        for y in range(box.shape[1]):
            origin, gap, below, above = images.origin[piece, y], images.gap[piece, y], 0.0, 0.0
            for x in range(window.shape[1]):
                slope = kept.slope[at, y, x] = images.slope[piece, y, x]
                origin += slope * max(window[0, x] - images.cells[piece, 0, x], 0)
                span = slope * (kept.cells[at, 1, x] - kept.cells[at, 0, x])
                below, above = below + min(span, 0.0), above + max(span, 0.0)
            kept.origin[at, y], kept.gap[at, y] = origin, gap
            if gap < np.inf:
                box[0, y], box[1, y] = min(box[0, y], origin + below - gap), max(box[1, y], origin + above + gap)
    return largest
