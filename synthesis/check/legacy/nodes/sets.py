"""The property's sets on the states' lattice: where a barrier must be 1, where it may be anything, and its start."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.membership import decide
from nnsbf.bounds.partition.lattice import Lattice, grown_by, halves, part_of
from nnsbf.models.arrays import Bools, Ints
from nnsbf.models.properties.sets import Box, Constraints
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.check.enclosures import EPS, TINY

from .masks import cells_of, marked, on_cells
from .samples import require_sorted


def sort_cells(box: Box, lattice: Lattice, window: Ints) -> tuple[Ints, Ints]:
    """Two lists of windows in the window: the first lie in the set, and the second cover what the window has of it.

    One of the second kind may have no width, where the set has none.
    """
    ends = [
        [min(max(lattice.position(axis, face), first - 1), last + 1) for face in faces]
        for axis, (faces, first, last) in enumerate(zip(box.corners.T.tolist(), *window.tolist(), strict=True))
    ]
    within = np.array([[math.ceil(low), math.floor(high)] for low, high in ends]).T.clip(*window)[None]
    around = np.array([[math.floor(low), math.ceil(high)] for low, high in ends]).T.clip(*window)[None]
    if any(low > last or high < first for (low, high), first, last in zip(ends, *window.tolist(), strict=True)):
        return within[:0], around[:0]
    within = within[(within[:, 0] < within[:, 1]).all(axis=1)]
    if box.constraints is None:
        return within, around
    return _bisect(box.constraints, lattice, within)[0], np.concatenate(_bisect(box.constraints, lattice, around))


def _bisect(constraints: Constraints, lattice: Lattice, windows: Ints) -> tuple[Ints, Ints]:
    """The parts in which the constraints hold, and the single cells in which that stays open."""
    holding, unsure = [windows[:0]], [windows[:0]]
    while len(windows):
        inside, outside = decide(constraints, lattice.boxes(windows))
        holding.append(windows[inside])
        windows = windows[~inside & ~outside]
        widths = windows[:, 1] - windows[:, 0]
        single = widths.max(axis=1) <= 1
        unsure.append(windows[single])
        windows = halves(windows[~single], widths[~single].argmax(axis=1))
    return np.concatenate(holding), np.concatenate(unsure)


def _sorted(boxes: Sequence[Box], lattice: Lattice, window: Ints) -> tuple[Ints, Ints]:
    """Windows that lie in the union, and windows that cover what the window has of it."""
    within, around = [window[None][:0]], [window[None][:0]]
    for box in boxes:
        inside, cover = sort_cells(box, lattice, window)
        require_sorted(box, lattice, window, inside, cover)
        within.append(inside)
        around.append(cover)
    return np.concatenate(within), np.concatenate(around)


@dataclass(frozen=True, eq=False)
class Sets:
    """Lists of windows in ``span``, which holds every window of the states and lies within the safe faces."""

    span: Ints
    safe: Ints
    obstacles: Ints
    target: Ints
    accepted: Ints  # where a run may be at the last step

    @classmethod
    def of(cls, spec: Specification, lattice: Lattice, span: Ints) -> Sets:
        safe, goal = (_sorted(boxes, lattice, span)[0] for boxes in ([spec.safe], spec.target or spec.final))
        obstacles, accepted = _sorted(spec.obstacles, lattice, span)[1], goal if spec.goal.key else span[None]
        return cls(span, safe, obstacles, goal if spec.target else goal[:0], accepted)

    def unsafe(self, window: Ints) -> Bools:
        """The nodes at which a barrier must be at least 1, so that it is at every unsafe state."""
        return marked(self.obstacles, window) | self._off(self.safe, window)

    def running(self, window: Ints) -> Bools:
        """The cells that do not lie in the target."""
        return ~cells_of(self.target, window)

    def last(self, window: Ints) -> NDArray[np.float32]:
        """A barrier for no steps."""
        return (self.unsafe(window) | self._off(self.accepted, window)).astype(np.float32)

    def _off(self, windows: Ints, window: Ints) -> Bools:
        """The nodes with a cell of the span that is in none of the windows."""
        wider = grown_by(window, 1, 1)
        return on_cells(cells_of(self.span[None], wider) & ~cells_of(windows, wider))


class Initial:
    """The largest value on the initial set of a barrier on this window, or 1 if that is less."""

    def __init__(self, spec: Specification, lattice: Lattice, window: Ints) -> None:
        ends = [
            [(Fraction(lattice.position(x, low)), Fraction(lattice.position(x, high))) for x, (low, high) in faces]
            for faces in (enumerate(box.corners.T.tolist()) for box in spec.initial)
        ]
        self._held = all(
            first <= low and high <= last
            for own in ends
            for (low, high), first, last in zip(own, *window.tolist(), strict=True)
        )
        self._window = window
        self._boxes = [own for own, box in zip(ends, spec.initial, strict=True) if box.constraints is None]
        curved = [box for box in spec.initial if box.constraints is not None and self._held]
        self._curved = marked(_sorted(curved, lattice, window)[1], window) if curved else None

    def __call__(self, values: NDArray[Any]) -> float:
        if not self._held:
            return 1.0
        curved = 0.0 if self._curved is None else float(values.max(where=self._curved, initial=0.0))
        return min(max([curved, *(self._on_box(values, ends) for ends in self._boxes)]), 1.0)

    def _on_box(self, values: NDArray[Any], ends: list[tuple[Fraction, Fraction]]) -> float:
        """A multilinear function is largest at a corner, so the outer nodes of each axis are moved to the faces."""
        around = np.array([(math.floor(low), math.ceil(high)) for low, high in ends]).T
        block = values[part_of(around, self._window)].astype(np.float64)
        underflow = TINY if block.any() else 0.0
        for axis, (low, high) in enumerate(ends):
            lines = np.moveaxis(block, axis, 0)
            if len(lines) > 1:
                lower, upper = low - math.floor(low), math.ceil(high) - high
                lines[0], lines[-1] = (
                    float(1 - lower) * lines[0] + float(lower) * lines[1],
                    float(1 - upper) * lines[-1] + float(upper) * lines[-2],
                )
        return float(block.max()) * (1 + 4 * len(ends) * EPS) + underflow
