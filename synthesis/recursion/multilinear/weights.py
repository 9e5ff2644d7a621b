"""The weights with which a law mixes the nodes of one axis. Positions are in nodes, and every weight is rounded up."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nnsbf.models.arrays import EPS, Floats
from nnsbf.models.errors import ResourceError
from nnsbf.models.noise.laws import Discrete, Law
from nnsbf.models.noise.normal import Enclosure
from nnsbf.synthesis.barriers.multilinear import FLOOR

_NUDGE = 2.0**-24
"""More than rounding moves a position. A weight gains this share of the mass near it, and cells widen by it."""
_NEAR = 1 / 16  # what counts as near: wide enough that its mass does not hang on rounding
_SUBSTEPS = 128  # of a cell, at which the mass past a face is sampled: that moves the face by 1% of a cell
_EARLY = 2.0**-16  # of a cell: the mass past a point is taken from this far before it, which covers rounding
_NARROW = 512
"""Cells in a band. A wider law leaves kinks so small that the masses of sub-steps are not worth their time."""
_PARTS = np.arange(_SUBSTEPS)
_TENTS = (np.minimum.outer(_PARTS, _PARTS) + 1) * (_SUBSTEPS - np.maximum.outer(_PARTS, _PARTS)) / _SUBSTEPS**2
"""The most that a unit kink in one sub-step lifts a point in another above the cell's chord."""
_FINEST = _NUDGE / (16 * EPS)  # nodes between 0 and a law's centre, past which rounding exceeds the nudge


@dataclass(frozen=True)
class Spread:
    """The law of ``(scale · w + shift) / spacing``."""

    law: Law
    scale: float
    shift: float
    spacing: float

    def __post_init__(self) -> None:
        if abs(self.shift) + max(map(abs, self.law.reach(FLOOR))) * abs(self.scale) > _FINEST * self.spacing:
            raise ResourceError("the noise reaches too many cells: use fewer cells, or move its mean into the dynamics")

    @property
    def mirrored(self) -> Spread:
        return Spread(self.law, -self.scale, -self.shift, self.spacing)

    @property
    def band(self) -> tuple[int, int]:
        """Whole numbers of nodes, with all the mass between them but `lost`."""
        low, high = sorted((self.scale * end + self.shift) / self.spacing for end in self.law.reach(FLOOR))
        return math.floor(low - _NUDGE), math.ceil(high + _NUDGE)

    @property
    def lost(self) -> float:
        return 0.0 if math.isfinite(sum(self.law.support)) else 4 * FLOOR

    def _rising(self, positions: Floats) -> tuple[Law, Floats]:
        return self.law if self.scale > 0 else self.law.mirrored(), (positions * self.spacing - self.shift) / abs(
            self.scale
        )

    @np.errstate(over="ignore")
    def tail(self, positions: Floats) -> Enclosure:
        law, z = self._rising(positions)
        return law.tail(z)

    @np.errstate(over="ignore", invalid="ignore")
    def ramp(self, starts: Floats) -> Enclosure:
        """``E[clip(w − start, 0, 1)]``."""
        law, z = self._rising(np.stack([starts, starts + 1]))
        error, unit = 4 * EPS * (np.abs(z) + abs(self.shift / self.scale)), abs(self.scale) / self.spacing
        least, most = law.excess(z + error)[0], law.excess(z - error)[1]
        if math.isfinite(top := law.support[1]):  # sharp at the law's end, where the excess is lost in rounding
            most = np.minimum(most, law.tail(z - error)[1] * (top - (z - error)).clip(0) * (1 + 4 * EPS))
        if not np.isfinite([least, most]).all():  # the compiled loops' maxima would drop a NaN, and leave 0
            raise ResourceError(
                f"the noise {self.law}, times {self.scale:g}, is too small beside a cell for float64: leave it out"
            )
        return (least[0] - most[1]) * unit * (1 - 4 * EPS), (most[0] - least[1]) * unit * (1 + 4 * EPS)

    def _halves(self, cells: Floats) -> Floats:
        """At least ``E[1 − s]`` and ``E[s]`` on each closed cell, where s is the place in it. Sharp on the right."""
        (least, most), after = self.ramp(cells), self.tail(cells + 1 + _NUDGE)[0]
        return np.array([self.tail(cells - _NUDGE)[1] - least, most - after]).clip(0)

    def _hat(self, nodes: Floats) -> Floats:
        near = self.tail(nodes - 1 - _NEAR)[1] - self.tail(nodes + 1 + _NEAR)[0]
        return (self.ramp(nodes - 1)[1] - self.ramp(nodes)[0]).clip(0) + _NUDGE * near

    def hats(self, nodes: Floats) -> Floats:
        """The expectation of each node's hat function."""
        return np.minimum(self._hat(nodes), self.mirrored._hat(-nodes))

    def beyond(self, nodes: Floats) -> Floats:
        """The sum of `hats` from each node on."""
        return np.minimum(self.ramp(nodes - 1)[1] + _NUDGE * self.tail(nodes - 1 - _NEAR)[1], 1.0)

    def ends(self, cells: Floats) -> Floats:
        """``[dir, cell]``: the weights of each closed cell's two ends, if its values are its own."""
        return np.asarray(np.minimum(self._halves(cells), self.mirrored._halves(-cells - 1)[::-1]) * (1 + _NUDGE))

    def kinks(self, nodes: Floats) -> Floats:
        """For a run of nodes: how far a unit kink at each lifts the expectation above its chord, in the worse cell.

        At the share s it lifts no point by more than ``s (1 − s)``, whose mean Jensen's inequality bounds. But only one
        point is lifted so far, so for a density the worst point's mean is about half of that.
        """
        cells = np.append(nodes[0] - 1, nodes)
        left, right = self.ends(cells)
        lifts = left * (right / (left + right + 1e-300))
        if not isinstance(self.law, Discrete) and cells.size <= _NARROW:
            masses = np.minimum(self._parts(cells), self.mirrored._parts(-cells - 1)[:, ::-1])
            lifts = np.minimum(lifts, (masses @ _TENTS).max(axis=1) * (1 + _NUDGE))
        return np.asarray(np.maximum(lifts[:-1], lifts[1:]))

    def _parts(self, cells: Floats) -> Floats:
        """``[cell, part]``: at least the mass of each closed sub-step. Sharp on the right."""
        edges = cells[:, None] + np.arange(_SUBSTEPS + 1) / _SUBSTEPS
        return np.asarray((self.tail(edges[:, :-1] - _NUDGE)[1] - self.tail(edges[:, 1:] + _NUDGE)[0]).clip(0))

    def passing(self, nodes: Floats) -> Floats:
        """At least ``P(w > node)``."""
        return self.tail(nodes - _EARLY)[1]

    def passing_between(self, nodes: Floats) -> Floats:
        """For a run of nodes: values whose interpolant is at least ``P(w > z)`` at every z."""
        cells, shares = np.append(nodes[0] - 1, nodes)[:, None], np.arange(_SUBSTEPS + 1) / _SUBSTEPS
        samples = self.passing(cells + shares)
        chords = samples[:, :1] * (1 - shares[1:]) + samples[:, -1:] * shares[1:]
        lifts = (samples[:, :-1] - chords).max(axis=1).clip(0)
        return np.asarray((samples[1:, 0] + np.maximum(lifts[:-1], lifts[1:])) * (1 + _NUDGE))
