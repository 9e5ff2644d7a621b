"""A requirement that fails from some starts may hold from others. This ranks barriers by how many, from samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.simulation.paths import uniform_points

_STARTS, _HIDDEN = 4000, 8  # samples of the user's states, and for each of them of the hidden ones
_USUAL_RISK = 0.01  # that is wanted of each start, if there is no requirement
_LEAST_GAIN = 0.005  # of the share, for which one more refinement is run
_LEAST_FALL = 1.1  # the same for the bound at the best start, while no start is proved


class Standing(NamedTuple):
    """The sampled ``share`` of starts that a barrier proves, and its ``least`` bound at any. They enter no proof."""

    share: float = 0.0
    least: float = 1.0

    def beats(self, other: Standing) -> bool:
        return (self.share, -self.least) > (other.share, -other.least)

    def has_settled_since(self, earlier: Standing) -> bool:
        if self.share or earlier.share:
            return earlier.share > 0 and abs(self.share - earlier.share) < _LEAST_GAIN * self.share
        return self.least <= earlier.least < min(_LEAST_FALL * self.least, 1 / _LEAST_FALL)


class Starts:
    """Even samples of the initial set, from each of which a risk of at most ``allowed`` is wanted."""

    def __init__(self, spec: Specification, require: float | None) -> None:
        self.allowed = _USUAL_RISK if require is None else 1 - require
        rng, own = np.random.default_rng(0), spec.visible_dim
        low, high = spec.initial[0].corners[:, own:]
        shares = rng.random((_HIDDEN if (low < high).any() else 1, spec.hidden))
        shares[:2] = np.arange(len(shares[:2]))[:, None]
        self.points: Floats = np.empty((_STARTS, len(shares), spec.dim))
        self.points[..., :own] = uniform_points(spec, _STARTS, rng)[:, None]
        self.points[..., own:] = low + shares * (high - low)

    def standing(self, result: BarrierResult) -> Standing:
        risks = result.barrier(self.points).max(axis=1)
        return Standing(float((risks <= self.allowed).mean()), float(risks.min()))
