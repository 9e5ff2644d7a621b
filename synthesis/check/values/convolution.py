"""Lemma 6: the expectation over noise that is added along one axis."""

from __future__ import annotations

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.synthesis.barriers.stencil import PARTS, Stencil

from .cell import ROUNDING

_NODES, _ROWS = 1 << 15, 32  # that are taken at a time; neither changes a result


def convolved(values: Floats, axis: int, stencil: Stencil, power: int) -> Floats:
    """One convolution, taken backward: the node values v of Lemma 6, for each line of ``values`` along ``axis``.

    The result's window is wider by the stencil's pads. The sum over the hat masses is a product with a Toeplitz matrix.
    """
    moved = np.moveaxis(values, axis, -1)
    lines, size, count = moved.reshape(-1, moved.shape[-1]), moved.shape[-1], moved.shape[-1] + sum(stencil.pads)
    result, nodes = np.ones((len(lines), count)), np.arange(count) - stencil.pads[0]
    leaving = np.stack([stencil.past_end(0, nodes), stencil.past_end(1, size - 1 - nodes)]) ** power
    toeplitz = np.zeros((PARTS * (_ROWS - 1) + stencil.weights.size, _ROWS))
    for row in range(_ROWS):
        toeplitz[PARTS * row : PARTS * row + stencil.weights.size, row] = stencil.weights
    points = PARTS * nodes[0] + stencil.first + np.arange(PARTS * (count + _ROWS) + stencil.weights.size)
    # The line continues flat past its ends. From one cell beyond them on, no kink lifts it.
    points = np.where(points < PARTS * size, np.maximum(points + PARTS, 0), PARTS * size)

    varying = np.flatnonzero((lines != 1).any(axis=1))  # the other lines are all 1, and stay so
    for chosen in np.array_split(varying, varying.size * count // _NODES + 1):
        powers = _lifted(lines[chosen])
        for _ in range(power.bit_length() - 1):
            powers *= powers
        powers = powers.take(points, axis=1)
        sums = [powers[:, PARTS * row : PARTS * row + len(toeplitz)] @ toeplitz for row in range(0, count, _ROWS)]
        jumps = np.maximum(1 - lines[chosen][:, [0, -1]] ** power, 0.0)
        total = np.hstack(sums)[:, :count] + jumps @ leaving + stencil.rest
        for _ in range(power.bit_length() - 1):
            np.sqrt(total, out=total)
        result[chosen] = total * (1 + ROUNDING)
    return np.ascontiguousarray(np.moveaxis(result.reshape(*moved.shape[:-1], count), -1, axis))


def _lifted(lines: Floats) -> Floats:
    """The lifted line F of Lemma 6, at the quarter points of each cell and of one more cell on each side.

    It is the line itself at a node. Inside a cell it is higher by a quarter of the larger concave kink at the cell's
    ends.
    """
    padded = np.pad(lines, ((0, 0), (2, 2)), "edge")
    slopes = np.diff(padded)
    kinks = np.maximum(-np.diff(slopes), 0.0)
    lifted = np.empty((len(lines), lines.shape[1] + 1, PARTS))
    lifted[..., 0] = left = padded[:, 1:-2]
    lift, right = np.maximum(kinks[:, :-1], kinks[:, 1:]) / 4, padded[:, 2:-1]
    for part in range(1, PARTS):
        lifted[..., part] = left * (1 - part / PARTS) + right * (part / PARTS) + lift
    return lifted.reshape(len(lines), PARTS * (lines.shape[1] + 1))
