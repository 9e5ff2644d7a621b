"""Checks one barrier for each step, each on its own grid and 1 off it: ``B_k(x) ≥ E[B_{k+1}(f(x) + w)]``."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.constant import GridBarrier
from nnsbf.synthesis.check.failure import CheckFailed

from .axis import Axis
from .images import Pieces, Surface, box_maximum, misses
from .smoothing import Smoothing

_MOST_SUBSTEPS = 1000
_WIDTHS = 1e-300, 1e300  # between nodes, so that their inverses keep all digits
_CHUNK = 1 << 16  # pieces in a task
_NEAR_MISS, _CLOSER_VALUES = 1.0001, 1 << 25


def check_grids(barrier: GridBarrier, std: Floats, inclusion: Inclusion, execution: Execution) -> Floats:
    """Confirms every step, and returns the largest value of each ``B_k`` on the initial set."""
    spec, grids = barrier.spec, barrier.grids
    _require_layout(barrier, inclusion, execution)
    later = np.zeros(grids[-1].shape, np.float32)
    for obstacle in spec.obstacles:
        later[_overlapping(grids[-1], obstacle)] = 1
    for step, values in enumerate(barrier.layers):
        _require_values(step, grids[step], values, spec)
    for step in reversed(range(spec.steps)):
        nodes = barrier.nodes[step].edges
        if step + 1 == spec.steps or not _repeats(barrier, step):
            evidence = zip(grids[step + 1].edges, nodes, barrier.substeps[step], std.tolist(), strict=True)
            smoothing = Smoothing([Axis(*axis, barrier.tail) for axis in evidence])
            pieces = Pieces.of(grids[step], inclusion)
        surface, count = Surface.of(nodes, smoothing(later, execution)), math.prod(pieces.shape)
        execution.each(
            partial(_require_pieces, barrier, step, pieces, surface, partial(closer_bound, later, smoothing.axes)),
            [range(first, min(first + _CHUNK, count)) for first in range(0, count, _CHUNK)],
        )
        del surface
        execution.report("Checking the barrier", spec.steps - step, spec.steps)
        later = barrier.layers[step]
    return np.array([_on_initial(grid, values, spec) for grid, values in zip(grids, barrier.layers, strict=False)])


def _repeats(barrier: GridBarrier, step: int) -> bool:
    """Whether a step has the grids, nodes and sub-steps of the one after it."""
    this, after = (
        (*barrier.grids[k].edges, *barrier.grids[k + 1].edges, *barrier.nodes[k].edges, *barrier.substeps[k])
        for k in (step, step + 1)
    )
    return all(map(np.array_equal, this, after))


def _require_pieces(
    barrier: GridBarrier, step: int, pieces: Pieces, surface: Surface, closer: Callable[[Floats], float], chosen: range
) -> None:
    values = barrier.layers[step].ravel()
    for cell, box, needed in misses(pieces, values, surface, chosen):
        value = float(values[cell])
        if not (needed < min(_NEAR_MISS * value, 1.0) and closer(box) <= value):
            raise CheckFailed(
                f"the expectation condition fails {_name(step, barrier.grids[step], cell)}: the barrier is "
                f"{value:.9g}, but its next value may average {np.fmin(needed, 1):.9g}"
            )


@np.errstate(all="ignore")
def closer_bound(later: NDArray[Any], axes: list[Axis], box: Floats) -> float:
    """A second bound on the expectation over ``box[y, end]``, with a node at every sub-step.

    A line above samples can magnify their last digits, so ours may lie above the engine's. This needs no line.
    """
    axes = [axis.around(*ends) for axis, ends in zip(axes, box, strict=True)]
    nodes = [axis.nodes for axis in axes]
    passing = math.prod(max(axis.edges.size, axis.nodes.size) for axis in axes)
    if passing > _CLOSER_VALUES + 4 * later.size or not _have_inverses(nodes):
        return math.inf
    return box_maximum(Surface.of(nodes, Smoothing(axes)(later, Execution(1))), box)


def _have_inverses(nodes: Sequence[Floats]) -> bool:
    widths = np.concatenate([np.diff(axis) for axis in nodes])
    return bool(_WIDTHS[0] < widths.min() and widths.max() < _WIDTHS[1])


def _require_layout(barrier: GridBarrier, inclusion: Inclusion, execution: Execution) -> None:
    for step, grid in enumerate(barrier.grids):
        for name, box in (("safe set", barrier.spec.safe), ("affine bounds", inclusion.partition.box)):
            if not box.encloses(grid.box):
                raise CheckFailed(f"the grid of step {step} covers {grid.box}, which reaches beyond the {name}")
    counts = np.concatenate([axis for step in barrier.substeps for axis in step])
    if not (0 < barrier.tail < 1 and counts.min() >= 0 and counts.max() <= _MOST_SUBSTEPS):
        raise CheckFailed(f"the barrier needs a tail between 0 and 1, and from 0 to {_MOST_SUBSTEPS} sub-steps")
    for later, nodes in zip(barrier.grids[1:], barrier.nodes, strict=True):
        if not _have_inverses(nodes.edges):
            raise CheckFailed(f"the barrier's nodes must be from {_WIDTHS[0]:g} to {_WIDTHS[1]:g} apart")
        passing = np.maximum(later.shape, np.add(nodes.shape, 1)).prod(dtype=float)
        execution.require_memory(16 * passing, "checking the certificate", "use a machine with more")


def _require_values(step: int, grid: Grid, values: NDArray[Any], spec: Specification) -> None:
    """They lie in [0, 1], and are 1 where an obstacle reaches inside a cell. Faces have probability 0 after a step."""
    valid = (values >= 0) & (values <= 1)
    for obstacle in spec.obstacles:
        block = _overlapping(grid, obstacle)
        valid[block] &= values[block] == 1
    if not valid.all():
        cell = int(valid.argmin())
        raise CheckFailed(
            f"the barrier is {values.flat[cell]:.9g} {_name(step, grid, cell)}: "
            "it must be from 0 to 1, and 1 on an obstacle"
        )


def _overlapping(grid: Grid, box: Box) -> tuple[NDArray[Any], ...]:
    return np.ix_(*((e[:-1] < high) & (e[1:] > low) for e, low, high in zip(grid.edges, *box.corners, strict=True)))


def _on_initial(grid: Grid, values: NDArray[Any], spec: Specification) -> float:
    worst = 0.0
    for box in spec.initial:
        met = ((e[:-1] <= high) & (e[1:] >= low) for e, low, high in zip(grid.edges, *box.corners, strict=True))
        worst = max(worst, float(values[np.ix_(*met)].max()) if grid.box.encloses(box) else 1.0)
    return worst


def _name(step: int, grid: Grid, cell: int) -> str:
    return f"at step {step} on cell {cell + 1}, {Box(*grid.regions(np.array([cell]))[0])}"
