"""Windows cut into tiles, and the work that makes the values on one tile."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnsbf.models.arrays import Floats, Ints

FLOOR = 1e-30
"""Of the format: a smaller value, unless it is 0, counts as this. So no product underflows, and a zero is true."""
_TILE_CELLS = 1 << 18  # smaller tiles spend more on their borders, and larger ones leave the processor's cache


class Task(NamedTuple):
    """``work`` turns the later barrier on the window ``source`` into values on ``tile``."""

    tile: Ints
    source: Ints
    work: Callable[..., Floats]


def tiles_of(window: Ints, whole_lines: bool = False) -> Ints:
    """``[tile, dir, x]``: each cell is in one tile, so neighbours share the nodes of a face.

    With ``whole_lines``, the last axis is not cut.
    """
    cells = window[1] - window[0]
    counts, axes = np.ones_like(cells), slice(cells.size - whole_lines)
    while np.ceil(cells / counts).prod() > _TILE_CELLS and (counts < cells)[axes].any():
        counts[np.argmax((cells / counts)[axes])] += 1
    sides = [
        list(itertools.pairwise(first + size * k // count for k in range(count + 1)))
        for first, size, count in zip(window[0].tolist(), cells.tolist(), counts.tolist(), strict=True)
    ]
    return np.array(list(itertools.product(*sides)), dtype=np.int64).swapaxes(1, 2).copy()


def nodes_in(window: Ints) -> float:
    return float((window[1] - window[0] + 1).prod(dtype=np.float64))


def hull(windows: list[Ints]) -> Ints:
    return np.array([np.min(windows, axis=0)[0], np.max(windows, axis=0)[1]])


def floored(values: NDArray[Any]) -> Floats:
    """A contiguous float64 copy."""
    copy = np.array(values, dtype=np.float64, order="C")
    copy[(copy < FLOOR) & (copy > 0)] = FLOOR
    return copy
