"""Guards on the affine bounds and the sorted cells of stage 1. Samples prove nothing, but can catch a wrong one."""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Pieces
from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.properties.sets import Box
from nnsbf.synthesis.check.enclosures import image_box
from nnsbf.synthesis.check.failure import CheckFailed
from nnsbf.synthesis.check.samples import SLACK

_IMAGES, _MEMBERS = 1 << 14, 128  # samples for a map, and for a set


def require_pieces(function: Map, regions: Floats, pieces: Pieces, ranges: Floats, extent: Floats) -> int:
    """At corners and inner points of regions, a piece holds the image, and so do the ranges.

    ``extent`` is the size of each output that matters. A point at which the map is undefined needs an unbounded piece.
    """
    rng, order = np.random.default_rng(0), np.argsort(pieces.region, kind="stable")
    if not len(order):
        return 0
    count = max(1, min(_IMAGES, 4 * _IMAGES // np.bincount(pieces.region).max()))
    chosen = rng.choice(pieces.region, count)
    low, high = regions[chosen].swapaxes(0, 1)
    points = np.clip(low + rng.uniform(-0.25, 1.25, low.shape) * (high - low), low, high)
    images = function(points)
    starts, stops = (np.searchsorted(pieces.region[order], chosen, side) for side in ("left", "right"))
    sample = np.repeat(np.arange(count), stops - starts)
    sampled = pieces.chosen(order[starts[sample] + np.arange(sample.size) - np.searchsorted(sample, sample)])
    at, image = points[sample], images[sample]
    least, most = (
        ends.T for ends in image_box(np.moveaxis(sampled.A, 0, -1), np.moveaxis(sampled.b, 0, -1), at.T, at.T)
    )
    room = SLACK * (np.abs(image) + extent)
    bounded = ((least - room <= image) & (image <= most + room)).all(axis=1) | ~np.isfinite(sampled.b).all(axis=(1, 2))
    applies = ((sampled.boxes[:, 0] <= at) & (at <= sampled.boxes[:, 1])).all(axis=1)
    held, met = (np.bincount(sample[which], minlength=count) > 0 for which in (applies & bounded, applies))
    held |= ~met & np.isnan(images).all(axis=1)  # past the modes or the stored bounds, where a barrier has no domain
    for name, holds in (("affine bounds", held), ("range", ~((images < ranges[0]) | (images > ranges[1])).any(axis=1))):
        if not holds.all():
            k = int(holds.argmin())
            raise CheckFailed(f"the model leaves its {name}: it takes {points[k].tolist()} to {images[k].tolist()}")
    return int(count)


def require_sorted(box: Box, lattice: Lattice, window: Ints, inside: Ints, cover: Ints) -> None:
    """Points of ``inside`` are in the set, and the set's points in the domain ``window`` are in ``cover``.

    ``inside`` and ``cover`` list boxes of the lattice's cells, as their first and last nodes ``[box, dir, x]``.
    """
    rng, shape = np.random.default_rng(0), (_MEMBERS, box.dim)
    if len(inside):
        low, high = inside[rng.integers(len(inside), size=_MEMBERS)].swapaxes(0, 1)
        points = lattice.points(low + rng.uniform(0.01, 0.99, shape) * (high - low))
        if not (holds := box.contains(points)).all():
            raise CheckFailed(f"a cell is taken to lie in {box}, but holds {points[holds.argmin()].tolist()}")
    ends = lattice.points(window + np.array([[0.01], [-0.01]]))
    if box.meets(*ends):
        low, high = ends.clip(box.low, box.high)
        points = rng.uniform(low, high, shape).clip(box.low, box.high)
        if box.constraints is not None:
            points = points[~(box.constraints.graph(points) > 0).any(axis=1)]
        low, high = np.ascontiguousarray(lattice.boxes(cover).transpose(1, 2, 0))
        for point in points if box.constraints is not None else points[:4]:
            if not ((low <= point[:, None]) & (point[:, None] <= high)).all(axis=0).any():
                raise CheckFailed(f"{point.tolist()} is in {box}, but in none of the cells that are taken to cover it")
