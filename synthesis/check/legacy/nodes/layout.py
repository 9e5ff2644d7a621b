"""The lattices and windows fit the system's moves and the property. `NodeBarrier.from_arrays` has checked the rest."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.inclusion.moves import Add, Draw, Move
from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.models.arrays import Ints
from nnsbf.models.properties.sets import Box
from nnsbf.synthesis.barriers.multilinear import NodeBarrier
from nnsbf.synthesis.check.failure import CheckFailed
from nnsbf.synthesis.check.stage_one import require_modes

from .tiles import hull


def span_of(barrier: NodeBarrier, boundary: int) -> Ints:
    """Around the windows before this move, at all steps. The states have those after the last move, too."""
    boundaries = [boundary] if boundary % len(barrier.lattices) else [0, -1]
    return hull([own[k] for own in barrier.windows for k in boundaries])


def require_layout(barrier: NodeBarrier, moves: Sequence[Move], system: System) -> None:
    lattices, maps = barrier.lattices, [move for move in moves if isinstance(move, Map)]
    _require(len(lattices) == len(moves), f"it has {len(lattices)} lattices, but a step has {len(moves)} moves")
    _require(len(barrier.regions) == len(maps), f"it does not have regions for each of the {len(maps)} maps")
    for function, regions in zip(maps, barrier.regions, strict=True):
        _require(regions.shape[2] == function.inputs, "a map's regions do not have an axis for each input")
    for number, move in enumerate(moves):
        _require_move(barrier, number, move)
    _require_steps(barrier)
    # A cell counts as covered if one piece meets it, so the pieces must leave out no point of a window.
    span = span_of(barrier, 0)
    _require(_encloses(barrier.spec.safe, lattices[0], span), "a window reaches beyond the safe set")
    if isinstance(system.dynamics, Inclusion):
        starts = hull([own[0] for own in barrier.windows])
        _require(_encloses(system.dynamics.partition.box, lattices[0], starts), "a window reaches beyond the bounds")
    else:
        require_modes(system.dynamics, barrier.spec.safe)


def _require_move(barrier: NodeBarrier, number: int, move: Move) -> None:
    before, after = barrier.lattices[number], barrier.lattices[(number + 1) % len(barrier.lattices)]
    name = f"move {number + 1}"
    if isinstance(move, Map):
        _require((before.dim, after.dim) == (move.inputs, move.outputs), f"the lattices of {name} have other axes")
        return
    _require(after.dim == before.dim + isinstance(move, Draw), f"the lattices of {name} have other axes")
    frames = [np.stack([own.low, own.high, own.counts])[:, : before.dim] for own in (before, after)]
    _require(np.array_equal(frames[0], frames[1]), f"{name} is noise, but changes the lattice")
    _require(isinstance(move, Add) or after.low[-1] == 0, f"the axis that {name} draws does not start at 0")
    others = [axis for axis in range(before.dim) if not (isinstance(move, Add) and axis == move.axis)]
    for own in barrier.windows:
        same = np.array_equal(own[number][:, others], own[number + 1][:, others])
        _require(same, f"{name} is noise on one axis, but changes the window on another")


def _require_steps(barrier: NodeBarrier) -> None:
    windows, repeats = barrier.windows, len(barrier.layers) > 1 or barrier.growth is not None
    _require(barrier.spec.forever or len(barrier.layers) <= barrier.spec.steps, "it has more layers than steps")
    for later, own in itertools.pairwise(windows * 2 if len(windows) == 1 and repeats else windows):
        _require(np.array_equal(own[-1], later[0]), "a step does not end in the window of the next")
    if barrier.growth is not None:
        alpha, beta = barrier.growth
        _require(len(windows) == 1, "it has a growth, but not one window for all steps")
        _require(0 <= alpha <= beta and alpha < 1, f"its growth ({alpha!r}, {beta!r}) needs 0 ≤ α ≤ β and α < 1")
    if barrier.settled:
        _require(not barrier.spec.goal.key, "it is settled, which proves only safety")
        _require(
            barrier.growth is not None and len(barrier.layers) == 1, "it is settled, so needs one layer that grows"
        )


def _encloses(box: Box, lattice: Lattice, window: Ints) -> bool:
    return all(
        lattice.position(axis, low) <= first and last <= lattice.position(axis, high)
        for axis, (low, high, first, last) in enumerate(zip(*box.corners.tolist(), *window.tolist(), strict=True))
    )


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise CheckFailed(f"the barrier does not fit the problem: {fault}")
