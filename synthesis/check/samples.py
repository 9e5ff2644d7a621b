"""Guards on stage 1, which the checker shares with the engine. Samples prove nothing, but can catch a wrong one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.inclusion.moves import Add, Draw, Move
from nnsbf.bounds.inclusion.pieces import Map, Pieces
from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.properties.sets import Box
from nnsbf.synthesis.check import laws
from nnsbf.synthesis.check.enclosures import image_box
from nnsbf.synthesis.check.failure import CheckFailed

_STEPS, _IMAGES, _MEMBERS = 512, 1 << 14, 128  # samples for the chain, for a map, and for a set
_SLACK = 1e-9  # of a value's size: the model is evaluated in float64, with no margin
_UNSTABLE = 0.01  # of the steps: near a jump or a pole, two orders of rounding may give very different results


def require_chain(moves: Sequence[Move], system: System, states: Floats) -> int:
    """The moves do what the system does from the box ``states``, if each takes the draws of a source of its own.

    A move does not name its source. So sources of one law start with the same draws, and then move after move gets
    fresh ones, together with the one source that keeps the results equal. The sources that are left must not matter.
    """
    rng, sources = np.random.default_rng(0), system.noise.sources
    points = rng.uniform(states[0], states[1], (_STEPS, system.dim))
    shared = {law: law.sample(rng, _STEPS) for law in sources}
    draws, free = np.array([shared[law] for law in sources]).T, list(range(len(sources)))
    noises = {number: move.law for number, move in enumerate(moves) if not isinstance(move, Map)}
    taken = {number: shared.get(law, law.sample(rng, _STEPS)) for number, law in noises.items()}

    def agrees(chained: Floats, draws: Floats) -> bool:
        stepped = system.step(points, draws)
        close = np.abs(chained - stepped) <= _SLACK * (np.abs(stepped) + np.abs(states).max(axis=0))
        undefined = ~np.isfinite(chained).all(axis=1) & ~np.isfinite(stepped).all(axis=1)
        return bool((close.all(axis=1) | undefined).mean() >= 1 - _UNSTABLE)

    for number, law in noises.items():
        if len(set(laws.support(law))) == 1:
            continue
        taken[number] = law.sample(rng, _STEPS)
        chained = _chained(moves, points, taken)
        tried = {own: np.where(np.arange(len(sources)) == own, taken[number][:, None], draws) for own in free}
        source = next((own for own in free if sources[own] == law and agrees(chained, tried[own])), None)
        if source is None:
            raise CheckFailed(f"the moves of a step differ from the system: no source acts like move {number + 1}")
        draws = tried[source]
        free.remove(source)
    for source in free:
        draws[:, source] = sources[source].sample(rng, _STEPS)
    if not agrees(_chained(moves, points, taken), draws):
        raise CheckFailed("the moves of a step differ from the system at samples")
    return _STEPS


def _chained(moves: Sequence[Move], points: Floats, draws: dict[int, Floats]) -> Floats:
    for number, move in enumerate(moves):
        if isinstance(move, Add):
            points = points.copy()
            points[:, move.axis] += move.scale * draws[number] + move.shift
        else:
            points = np.c_[points, draws[number]] if isinstance(move, Draw) else move(points)
    return points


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
    own = pieces.chosen(order[starts[sample] + np.arange(sample.size) - np.searchsorted(sample, sample)])
    at, image = points[sample], images[sample]
    least, most = (ends.T for ends in image_box(np.moveaxis(own.A, 0, -1), np.moveaxis(own.b, 0, -1), at.T, at.T))
    room = _SLACK * (np.abs(image) + extent)
    bounded = ((least - room <= image) & (image <= most + room)).all(axis=1) | ~np.isfinite(own.b).all(axis=(1, 2))
    applies = ((own.boxes[:, 0] <= at) & (at <= own.boxes[:, 1])).all(axis=1)
    held, met = (np.bincount(sample[which], minlength=count) > 0 for which in (applies & bounded, applies))
    held |= ~met & np.isnan(images).all(axis=1)  # past the modes or the stored bounds, where no window is
    for name, holds in (("affine bounds", held), ("range", ~((images < ranges[0]) | (images > ranges[1])).any(axis=1))):
        if not holds.all():
            k = int(holds.argmin())
            raise CheckFailed(f"the model leaves its {name}: it takes {points[k].tolist()} to {images[k].tolist()}")
    return int(count)


def require_sorted(box: Box, lattice: Lattice, window: Ints, inside: Ints, cover: Ints) -> None:
    """Points of the windows ``inside`` are in the set, and the window's points of the set are in ``cover``."""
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
