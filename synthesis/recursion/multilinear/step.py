"""One step of the recursion: the system's moves, last to first, and then the property's sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.moves import Add, Draw, Move, draws_a_density
from nnsbf.bounds.inclusion.pieces import Map, Pieces
from nnsbf.bounds.inclusion.ranges import output_ranges
from nnsbf.bounds.partition.lattice import Lattice, grown_by
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.synthesis.barriers.multilinear import Windows

from .cells import LAST_SLACK, SLACK
from .ellipsoids import Ellipsoid
from .images import Images, images_of
from .pullback import Drawn, clamped_sides, pull_back_tasks
from .sets import Marks, Start
from .smoothing import LEAST_WEIGHT, Weights, smoothing_tasks, worst_case_tasks
from .tiles import Task, tiling
from .weights import Spread

HEADROOM = 1 + 2.0**-15
"""Each layer is raised by this. It covers all relative rounding, and lets a settled layer pass the next step's."""
_CHECKED = 1 + 2.0**-17  # what the growth is measured with: more than a checker's own rounding, and less than HEADROOM
_DROPPED = np.uint32((1 << 8) - 1)  # bits of a float32 that are rounded away, so that files compress


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a recursion works: see `NodeBarrier`. ``bounds`` has the regions of each `Map`, and their pieces.

    If there are ellipsoids, they go with the windows, and a step that begins with a `Map` bounds only the cells inside.
    """

    moves: tuple[Move, ...]
    lattices: tuple[Lattice, ...]
    windows: tuple[Windows, ...]
    bounds: dict[int, tuple[Ints, Pieces]]
    visited: tuple[Ellipsoid | None, ...] = ()

    def lattice_after(self, number: int) -> Lattice:
        return self.lattices[(number + 1) % len(self.moves)]

    def span(self, boundary: int) -> Ints:
        """The window around that of every step."""
        ends = {0, len(self.moves)} if boundary in (0, len(self.moves)) else {boundary}
        windows = np.array([own[end] for own in self.windows for end in ends])
        return np.array([windows[:, 0].min(axis=0), windows[:, 1].max(axis=0)])

    @cached_property
    def _images(self) -> dict[int, tuple[Images, Floats]]:
        return {
            number: (
                images_of(*self.bounds[number][::-1], self.lattices[number], self.lattice_after(number)),
                output_ranges(move),
            )
            for number, move in enumerate(self.moves)
            if isinstance(move, Map)
        }

    @cached_property
    def _noises(self) -> dict[int, tuple[int, Weights | tuple[int, int]]]:
        """The axis of each other move, and its weights, or its adversary's band."""
        noises: dict[int, tuple[int, Weights | tuple[int, int]]] = {}
        for number, move in enumerate(self.moves):
            if isinstance(move, Map):
                continue
            drawn = isinstance(move, Draw)
            added = move if isinstance(move, Add) else Add(self.lattices[number].dim, move.law)
            spread = Spread(added.law, added.scale, added.shift, float(self.lattice_after(number).spacing[added.axis]))
            first, last = (0, 0) if drawn else self.span(number)[:, added.axis]
            low, high = self.span(number + 1)[:, added.axis]
            weights = Weights(spread, low - last - 2, high - first + 2, not drawn) if move.law.random else spread.band
            noises[number] = added.axis, weights
        return noises

    def _drawn(self, number: int, window: Ints) -> Drawn | None:
        """A density just before a map is integrated cell by cell, if each cell has one branch."""
        (regions, pieces), move, lattice = self.bounds[number], self.moves[number - 1], self.lattices[number]
        if not (number and draws_a_density(move)):
            return None
        if (np.bincount(pieces.region, minlength=len(regions)) != 1).any():
            return None
        spread, (low, high) = Spread(move.law, 1.0, 0.0, float(lattice.spacing[-1])), window[:, -1].astype(np.float64)
        masses = spread.ends(np.arange(low, high)).T
        outside = spread.passing(high[None]) + spread.mirrored.passing(-low[None])
        return Drawn(window[:, -1], np.maximum(masses, LEAST_WEIGHT * (masses > 0), order="C"), outside.item())

    def tasks(self, step: int) -> list[tuple[Ints, list[Task]]]:
        """The window that each stage fills, and its tasks, in the order in which the recursion takes them."""
        visited = self.visited[step] if self.visited else None
        windows, stages, number = self.windows[step], [], len(self.moves) - 1
        while number >= 0:
            later = windows[number + 1]
            if number in self._images:
                images, ranges = self._images[number]
                clamped = clamped_sides(ranges, self.lattice_after(number), later)
                drawn, slack = self._drawn(number, windows[number]), SLACK if number else LAST_SLACK
                inside = None if number else visited
                number -= drawn is not None
                tasks = pull_back_tasks(images, windows[number], later, clamped, slack, drawn, inside)
            else:
                axis, weights = self._noises[number]
                make: Any = smoothing_tasks if isinstance(weights, Weights) else worst_case_tasks
                tasks = make(weights, axis, windows[number], later)
            stages.append((windows[number], tasks))
            number -= 1
        return stages


class Summary(NamedTuple):
    """Of a tile of a layer: the least β for each α that was tried, its least value, and its sum."""

    growth: list[float]
    least: float
    total: float


@dataclass(frozen=True, eq=False)
class Seal:
    """Makes a tile of a layer from what the last ``move`` gives. If ``rising``, it is never below the layer before."""

    move: Callable[[Floats], Floats]
    marks: Marks
    tile: Ints
    rising: bool

    @cached_property
    def _masks(self) -> tuple[Bools | None, Bools | None]:
        unsafe, arrived = self.marks.unsafe(self.tile), self.marks.arrived(self.tile)
        return unsafe if unsafe.any() else None, arrived if arrived.any() else None

    def __call__(
        self, later: Floats, before: NDArray[np.float32] | None, alphas: Sequence[float]
    ) -> tuple[NDArray[np.float32], Summary]:
        needed, (unsafe, arrived) = self.move(later), self._masks
        if arrived is not None:
            needed = np.where(arrived, 0.0, needed)
        if unsafe is not None:
            needed = np.maximum(needed, unsafe)
        values = (needed * HEADROOM).astype(np.float32)
        bits = values.view(np.uint32)
        bits += _DROPPED
        bits &= ~_DROPPED
        growth = []
        if before is not None:
            rise = needed * _CHECKED - before
            growth = [(rise + np.float64(alpha) * before).max() if alpha else rise.max() for alpha in alphas]
            if self.rising:
                np.maximum(values, before, out=values)
        return values, Summary(list(map(float, growth)), float(values.min()), float(values.sum(dtype=np.float64)))


class _StartWithin(Start):
    """For the part of the initial set that lies in a smaller window."""

    def __init__(self, whole: Start, window: Ints) -> None:
        self.holds, self.window, self._painted = True, window, None
        self.curved = whole.curved[_meets(whole.curved, window)]
        self.boxes = [
            (around.clip(*window), [_clipped(own, *sides) for own, sides in zip(ends, window.T.tolist(), strict=True)])
            for around, ends in whole.boxes
            if _meets(around, window)
        ]


def _meets(windows: Ints, other: Ints) -> Any:
    return ((windows[..., 0, :] <= other[1]) & (windows[..., 1, :] >= other[0])).all(axis=-1)


def _clipped(ends: list[Fraction], low: int, high: int) -> list[Fraction]:
    return [min(max(end, Fraction(low)), Fraction(high)) for end in ends]


def start_tasks(start: Start, window: Ints) -> list[Task]:
    """The largest of their results is a layer's on the initial set. There are none if the window does not hold it."""
    if not start.holds:
        return []
    met = np.concatenate([start.curved, *(around[None] for around, _ in start.boxes)])
    hull, tiles = np.array([met[:, 0].min(axis=0), met[:, 1].max(axis=0)]), tiling(window)
    parts = [part for part in grown_by(tiling(hull), 0, 1).clip(*hull) if _meets(met, part).any()]
    return [Task.reading(_StartWithin(start, part), part, tiles) for part in parts]
