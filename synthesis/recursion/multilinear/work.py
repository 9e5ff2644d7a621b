"""About how long a step of the recursion takes, in nanoseconds. The engine scales that by what it has measured."""

from __future__ import annotations

import itertools
import math

from nnsbf.bounds.inclusion.moves import Add, Move, draws_a_density
from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.bounds.partition.lattice import shape_of
from nnsbf.synthesis.barriers.multilinear import Windows

from .ellipsoids import Ellipsoid

_CORNER, _READING, _SMOOTHING = 3.0, 5.0, 15.0  # for a corner, a later cell that is read, and a noisy node
_SKIPPED = 0.05  # of the work on a cell, for one that is given up
JOINED = 0.6
"""The power of a draw's cells with which the work grows, since more and more of them are joined."""
_UNJOINED = 8  # cells of a draw, up to which none are


def cell_work(function: Map) -> float:
    return _CORNER * 2.0**function.inputs + _READING * 3.0**function.outputs


def work_of(moves: tuple[Move, ...], windows: tuple[Windows, ...], visited: tuple[Ellipsoid | None, ...]) -> float:
    """Of the average step."""
    total = 0.0
    for (own, inside), (number, move) in itertools.product(itertools.zip_longest(windows, visited), enumerate(moves)):
        *others, last = shape_of(own[number + (not isinstance(move, Map))])
        joined = is_joined(moves, number) and last > _UNJOINED
        nodes = math.prod(others) * (_UNJOINED * (last / _UNJOINED) ** JOINED if joined else last)
        each = cell_work(move) if isinstance(move, Map) else _SMOOTHING * isinstance(move, Add)
        total += nodes * each * (1.0 if number or inside is None else _SKIPPED + inside.share_of(own[0]))
    return total / len(windows)


def is_joined(moves: tuple[Move, ...], number: int) -> bool:
    """Whether the move is a map whose last axis is likely to be integrated out at once."""
    return number > 0 and isinstance(moves[number], Map) and draws_a_density(moves[number - 1])
