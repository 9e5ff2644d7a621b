"""The outcomes that a discontinuity may have in a region, and a Taylor model that covers them. Rounding only adds some.

A comparison or an argmax has its arguments' differences as further arguments: see `plan`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import EPS, Bools, Floats
from nnsbf.models.graph.graph import Jump

from .rules import FLOOR, Models, Step, enclosure

_WHOLE = 2.0**48  # floor division is exact for quotients below this


class Outcomes(NamedTuple):
    """``[value, region]``: whole numbers from ``least`` to ``most``, or NaN. A selection's are those of its index."""

    least: Floats
    most: Floats
    winners: Bools | None = None  # [outcome, value, region], of an argmax

    @property
    def number(self) -> Floats:
        if self.winners is not None:
            return np.where(self.least == self.most, 1.0, self.winners.sum(axis=0))
        return np.where(np.maximum(-self.least, self.most) >= _WHOLE, np.inf, self.most - self.least + 1)


def outcomes_of(node: Jump, given: Models) -> Outcomes:
    low, high = (end.reshape(-1, node.size, end.shape[1]) for end in (given.low, given.high))
    if node.function == "argmax":  # no other score exceeds a winner's on the whole region; equal scores keep both
        count = (math.isqrt(8 * len(low) + 1) - 1) // 2
        later, earlier = np.tril_indices(count, -1)
        beaten = high[:count] < low[:count].max(axis=0)
        np.logical_or.at(beaten, earlier, low[count:] > 0)
        np.logical_or.at(beaten, later, high[count:] < 0)
        return Outcomes(1.0 * beaten.argmin(axis=0), count - 1.0 - beaten[::-1].argmin(axis=0), ~beaten)
    if node.function in ("round", "select"):
        return Outcomes(np.rint(low[0]), np.rint(high[0]))
    if node.function == "quotient":
        corners = np.stack([low[0], high[0]])[:, None] // np.stack([low[1], high[1]])
        corners = np.where((low[1] <= 0) & (high[1] >= 0), np.nan, corners)
        margin = np.where(np.abs(corners) < _WHOLE, 0.0, 8 * EPS * np.abs(corners) + 1)
        return Outcomes((corners - margin).min(axis=(0, 1)), (corners + margin).max(axis=(0, 1)))
    below, above = np.maximum(low[0] - high[1], low[2]), np.minimum(high[0] - low[1], high[2])  # with exact signs
    holds = np.greater if node.function == "greater" else np.greater_equal
    return Outcomes(1.0 * holds(below, 0), 1.0 * holds(above, 0))


def options_taken(node: Jump, least: Floats, most: Floats) -> Bools:
    """``[argument, value, region]``: the options that a selection may take. Its index is none."""
    option = np.arange(-1, node.sources.size // node.size - 1)[:, None, None]
    return (least <= option) & (option <= most) & (option >= 0)


def jump(node: Jump, given: Models, outcomes: Outcomes, rounding: float) -> Step:
    """One outcome is exact, and several are enclosed. A whole number stays near what was rounded."""
    least, most, _ = outcomes
    if node.function not in ("select", "round", "quotient"):
        return enclosure(least, most, rounding)
    remainder, low, high, size = (part.reshape(-1, *least.shape) for part in given[2:])
    gains = np.zeros(low.shape)
    if node.function == "select":
        taken, valid = options_taken(node, least, most), (least >= 0) & (most < len(low) - 1)
        follows, offset, miss = least == most, 0.0, 0.0
        gains += taken & follows
        least, most = np.where(taken, low, np.inf).min(axis=0), np.where(taken, high, -np.inf).max(axis=0)
        least = np.where(valid, least, np.nan)
    else:
        follows, offset, miss = most - least > 1, 0.0, 0.5
        gains[0] = follows
        if node.function == "quotient":
            follows &= (low[1] == high[1]) & (np.abs(low[1]) > FLOOR) & (np.abs(low[1]) < 1 / FLOOR)
            gains[0], offset = np.where(follows, 1 / low[1], 0.0), -0.5
    hull = enclosure(least, most, rounding).models
    if not follows.any():
        return Step(hull, hull.remainder)
    coefficients = (gains * given.coefficients.reshape(-1, *gains.shape)).sum(axis=1)
    coefficients[0] += np.where(follows, offset, hull.coefficients[0])
    total = (np.abs(gains) * size).sum(axis=0) + hull.size + miss
    local = np.where(follows, miss + rounding * total + FLOOR, hull.remainder)
    remainder = (np.abs(gains) * remainder).sum(axis=0) + local
    return Step(Models(given.axes, coefficients, remainder, least, most, total + local), local, gains)
