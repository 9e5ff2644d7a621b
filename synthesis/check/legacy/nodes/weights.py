"""A law in units of nodes, and the weights with which it mixes them. Every weight is rounded up.

The nudges are the format's. They only raise weights, and the proof does not lean on them but where a comment says so.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.noise.laws import Discrete, Law
from nnsbf.synthesis.check import laws
from nnsbf.synthesis.check.enclosures import EPS, TINY
from nnsbf.synthesis.check.failure import CheckFailed
from nnsbf.synthesis.check.laws import Enclosure

from .tiles import FLOOR

_NUDGE = 2.0**-24  # a node's weight gains this share of the mass near it, and a cell's ends move out by as much
_NEAR = 1 + 1 / 16
SUBSTEPS = 128  # of a cell, at which the mass past an end of the window is sampled
_LEAST_WEIGHT = 1e-100  # but for 0, so that no product with a value underflows
_EARLY = 2.0**-16
_NARROW = 1024  # nodes in a band, past which the format has kinks weighed by Jensen's inequality alone
_FARTHEST = 2**28  # in nodes, so that a position's rounding is far below `_EARLY`


@dataclass(frozen=True)
class Spread:
    """The law of ``w = (scale · v + shift) / spacing``, for v of the given law. The spacing is exact."""

    law: Law
    scale: float
    shift: float
    spacing: Fraction

    @property
    def mirrored(self) -> Spread:
        return Spread(self.law, -self.scale, -self.shift, self.spacing)

    @property
    def lost(self) -> float:
        """At least the mass off the band."""
        return 0.0 if math.isfinite(sum(laws.support(self.law))) else 2 * FLOOR

    def band(self) -> tuple[int, int]:
        low, high = -self.mirrored._top(), self._top()
        if max(-low, high) >= _FARTHEST or abs(self.shift) >= _FARTHEST * self.spacing:
            raise CheckFailed(f"the noise {self.law} reaches across more than {_FARTHEST:,} cells")
        return low, high

    def _top(self) -> int:
        if not self.lost:
            return math.ceil(max(map(self._exactly, laws.support(self.law))) + Fraction(_NUDGE))
        nodes = range(-_FARTHEST, _FARTHEST)
        return nodes.start + bisect.bisect(
            nodes, False, key=lambda n: bool(self._tail(np.array(n - _NUDGE))[1] <= FLOOR)
        )

    def _exactly(self, value: float) -> Fraction:
        return (Fraction(self.scale) * Fraction(value) + Fraction(self.shift)) / self.spacing

    def _values(self, positions: Floats, roundings: int = 4) -> Floats:
        """Values of v at which w is at least, and at most, each position."""
        lengths = positions * float(self.spacing)
        error = roundings * (EPS * (np.abs(lengths) + abs(self.shift)) + TINY)
        return np.stack([lengths - self.shift + error, lengths - self.shift - error]) / self.scale

    def _tail(self, positions: Floats, roundings: int = 4) -> Enclosure:
        least, most = (laws.tail if self.scale > 0 else laws.lower_tail)(self.law, self._values(positions, roundings))
        return least[0], most[1]

    def _ramps(self, cells: Floats) -> Enclosure:
        """``E[clip(w − c, 0, 1)]``, for a run of cells c."""
        values = self._values(np.append(cells, cells[-1] + 1))
        least, most = (laws.excess if self.scale > 0 else laws.shortfall)(self.law, values)
        unit = abs(self.scale) / float(self.spacing)
        return (
            (least[0, :-1] - most[1, 1:]).clip(0) * unit * (1 - 4 * EPS),
            (most[1, :-1] - least[0, 1:]) * unit * (1 + 4 * EPS),
        )

    def mixing(self, nodes: Floats) -> tuple[Floats, Floats]:
        """For a run of nodes: the expectation of each hat function, and a kink's weight on the worse of its cells."""
        if isinstance(self.law, Discrete):
            hats, left, right = self._from_atoms(self.law, nodes)
        else:
            own, other = self._from_tails(nodes), self.mirrored._from_tails(-nodes[::-1])
            hats, left, right = (np.minimum(own[k], other[j][::-1]) for k, j in ((0, 0), (1, 2), (2, 1)))
        kinks = np.divide(left, left + right, out=np.zeros_like(left), where=left != 0) * right  # by Jensen
        if not isinstance(self.law, Discrete) and nodes.size <= _NARROW:
            kinks = np.minimum(kinks, self._worst_point(np.append(nodes[0] - 1, nodes)))
        return hats, np.maximum(kinks[:-1], kinks[1:]) * (1 + _NUDGE)

    def _worst_point(self, cells: Floats) -> Floats:
        """For each cell, at least ``E[min(z, s) (1 − max(z, s))]`` at every share z, where w is at the share s.

        That is how far a unit kink at s lifts the point z above the chord. Both are known to within a sub-step.
        """
        ends = np.arange(SUBSTEPS + 1) / SUBSTEPS
        lows, highs = cells[:, None] + ends[:-1] - _NUDGE, cells[:, None] + ends[1:] + _NUDGE
        from_right = self._tail(lows)[1] - self._tail(highs)[0]
        from_left = self.mirrored._tail(-highs)[1] - self.mirrored._tail(-lows)[0]
        lifts = np.minimum(ends[1:], ends[1:, None]) * (1 - np.maximum(ends[:-1], ends[:-1, None]))
        return np.asarray((np.minimum(from_right, from_left).clip(0) @ lifts).max(axis=1))

    def on_cells(self, first: int, last: int) -> tuple[Floats, float]:
        """For a density: ``[cell, dir]``, the weights of each cell's two ends; and the mass past these two nodes."""
        nodes = np.arange(first + 1, last + 1, dtype=np.float64)
        own, other = self._from_tails(nodes), self.mirrored._from_tails(-nodes[::-1])
        masses = np.stack([np.minimum(own[k], other[j][::-1])[:-1] for k, j in ((1, 2), (2, 1))], axis=1)
        outside = self.passing(np.array([float(last)])) + self.mirrored.passing(np.array([-float(first)]))
        masses, outside = summable(self.law, [masses, outside], 4 * nodes.size)
        return masses, outside.item()

    def _from_tails(self, nodes: Floats) -> tuple[Floats, Floats, Floats]:
        """The hats, and ``E[1 − s]`` and ``E[s]`` on the cells around the nodes. These are sharp far to the right."""
        cells = np.append(nodes[0] - 1, nodes)
        least, most = self._ramps(cells)
        near = self._tail(nodes - _NEAR)[1] - self._tail(nodes + _NEAR)[0]
        left, right = self._tail(cells - _NUDGE)[1] - least, most - self._tail(cells + 1 + _NUDGE)[0]
        return most[:-1] - least[1:] + _NUDGE * near, left.clip(0), right.clip(0)

    def _from_atoms(self, law: Discrete, nodes: Floats) -> tuple[Floats, Floats, Floats]:
        """The same, but exactly 0 between atoms. The nudge of the hats covers the rounding of each atom's share."""
        kept = np.flatnonzero(np.array(law.probabilities) > 0)
        masses = np.array(law.probabilities)[kept, None] / math.fsum(law.probabilities) * (1 + (kept.size + 8) * EPS)
        positions, steps = [self._exactly(law.values[atom]) for atom in kept.tolist()], np.arange(-1, 2)
        places = np.array([round(position) for position in positions])[:, None] + steps - int(nodes[0] - 1)
        past = np.array([float(position - round(position)) for position in positions])[:, None] - steps
        listed, in_cell = (places >= 0) & (places <= nodes.size), (past >= -_NUDGE) & (past <= 1 + _NUDGE)

        def total(shares: Floats) -> Floats:
            return np.bincount(places[listed], ((masses + TINY) * shares)[listed], nodes.size + 1).astype(np.float64)

        hats = total((1 - np.abs(past)).clip(0) + _NUDGE * (np.abs(past) <= _NEAR))[1:]
        return hats, total(in_cell * (1 - past).clip(0, 1)), total(in_cell * past.clip(0, 1))

    def beyond(self, nodes: Floats) -> Floats:
        """For a run of nodes: the sum of the hats after each."""
        return np.minimum(self._ramps(nodes)[1] + _NUDGE * self._tail(nodes + 1 - _NEAR)[1], 1.0)

    def passing(self, positions: Floats) -> Floats:
        """At least ``P(w > position)``. Starting early covers the rounding of the position."""
        return self._tail(positions - _EARLY, 0)[1]

    def passing_between(self, nodes: Floats) -> Floats:
        """For a run of nodes: values whose interpolant is at least ``P(w > z)`` at every z, which falls with z."""
        shares = np.arange(SUBSTEPS + 1) / SUBSTEPS
        samples = self.passing(np.append(nodes[0] - 1, nodes)[:, None] + shares)
        chords = np.outer(samples[:, 0], 1 - shares) + np.outer(samples[:, -1], shares)
        lifts = (samples[:, :-1] - np.minimum(chords[:, :-1], chords[:, 1:])).max(axis=1).clip(0)
        return np.asarray((samples[1:, 0] + np.maximum(lifts[:-1], lifts[1:])) * (1 + _NUDGE))


def summable(law: Law, tables: list[Floats], terms: int) -> list[Floats]:
    """Weights raised for the rounding of the sums that use them, whose terms are all positive."""
    if not all(np.isfinite(table).all() for table in tables):
        raise CheckFailed(f"the masses of the noise {law} cannot be enclosed on the barrier's cells")
    return [np.maximum(own * (1 + (terms + 16) * EPS), _LEAST_WEIGHT * (own > 0)) for own in tables]
