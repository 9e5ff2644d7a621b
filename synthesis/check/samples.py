"""Guards on stage 1, which the checker shares with the engine. Samples prove nothing, but can catch a wrong one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.inclusion.moves import Add, Draw, Move
from nnsbf.bounds.inclusion.pieces import Map, bound_pieces
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats
from nnsbf.models.noise.laws import Law
from nnsbf.synthesis.check import laws
from nnsbf.synthesis.check.enclosures import EPS, image_box
from nnsbf.synthesis.check.failure import CheckFailed

_STEPS = 512
SLACK = 1e-9  # of a value's size: the model is evaluated in float64, with no margin
_SIDES = np.array([[-1.0], [1.0]])


def require_chain(moves: Sequence[Move], system: System, states: Floats) -> int:
    """Compares the chain of moves with the system's own step, from the box ``states[dir, x]``.

    Returns the number of samples. Where the two differ in float64, as they may at a discontinuity, their enclosures
    must meet. The chain may be undefined where the system is not, since that counts as a failure.
    """
    rng, sources = np.random.default_rng(0), system.noise.sources
    points, draws = rng.uniform(states[0], states[1], (_STEPS, system.dim)), system.noise.draw(rng, _STEPS)
    _require_sources(moves, sources)
    chained, stepped = _chained(moves, points, draws), system.step(points, draws)
    room = SLACK * (np.abs(stepped) + np.abs(states).max(axis=0))
    differing = np.flatnonzero(~(np.abs(chained - stepped) <= room).all(axis=1) & np.isfinite(chained).all(axis=1))
    if differing.size:
        points, draws, stepped, room = (part[differing] for part in (points, draws, stepped, room))
        ours, theirs = _chain_enclosure(moves, points, draws), _step_enclosure(system, points, draws)
        meet = ((ours[0] <= theirs[1] + room) & (theirs[0] - room <= ours[1])).all(axis=1)  # never, if it is undefined
        if not (agree := meet | ~np.isfinite(ours).all(axis=(0, 2))).all():
            raise CheckFailed(f"the moves of a step differ from the system at {points[agree.argmin()].tolist()}")
    return _STEPS


def _require_sources(moves: Sequence[Move], sources: Sequence[Law]) -> None:
    """The moves are averaged over independently, so no two may share a source."""
    unused = dict(enumerate(sources))
    for number, move in enumerate(moves, 1):
        if isinstance(move, Map) or (move.source is None and len(set(laws.support(move.law))) == 1):
            continue
        if move.source is None or unused.pop(move.source, None) != move.law:
            raise CheckFailed(f"the moves of a step differ from the system: move {number} has no source of its own")


def _drawn(move: Add | Draw, draws: Floats) -> Floats:
    return np.full(len(draws), laws.support(move.law)[0]) if move.source is None else draws[:, move.source]


def _chained(moves: Sequence[Move], points: Floats, draws: Floats) -> Floats:
    for move in moves:
        if isinstance(move, Add):
            points = points.copy()
            points[:, move.axis] += move.scale * _drawn(move, draws) + move.shift
        else:
            points = np.c_[points, _drawn(move, draws)] if isinstance(move, Draw) else move(points)
    return points


def _chain_enclosure(moves: Sequence[Move], points: Floats, draws: Floats) -> Floats:
    """``[dir, point, x]``: a box around the exact result of the moves."""
    ends = np.array([points, points])
    for move in moves:
        if isinstance(move, Add):
            term, line = move.scale * _drawn(move, draws), ends[:, :, move.axis]
            line += term + move.shift + _SIDES * 4 * EPS * (np.abs(line) + np.abs(term) + abs(move.shift))
        elif isinstance(move, Draw):
            ends = np.dstack([ends, np.tile(_drawn(move, draws), (2, 1))])
        else:
            ends = enclosure(move, ends)
    return ends


def _step_enclosure(system: System, points: Floats, draws: Floats) -> Floats:
    dynamics, inputs = system.dynamics, np.c_[points, draws[:, : len(system.noise.disturbances)]]
    function = Map(dynamics if isinstance(dynamics, Inclusion) else dynamics.modes)
    return enclosure(function, np.array([inputs, inputs])) + system.noise.added(draws)


def enclosure(function: Map, ends: Floats) -> Floats:
    """``[dir, box, y]``: a box around all branches of the image of each box ``ends[dir, box, x]``, by stage 1."""
    finite = np.flatnonzero(np.isfinite(ends).all(axis=(0, 2)))
    pieces = bound_pieces(function, ends[:, finite].swapaxes(0, 1), "crown", Execution(threads=1))
    least, most = image_box(
        *(np.moveaxis(part, 0, -1) for part in (pieces.A, pieces.b)), *pieces.boxes.transpose(1, 2, 0)
    )
    images = np.full((2, ends.shape[1], function.outputs), np.nan)
    np.fmin.at(images[0], finite[pieces.region], least.T)
    np.fmax.at(images[1], finite[pieces.region], most.T)
    return np.where(np.isnan(images), _SIDES[..., None] * np.inf, images)
