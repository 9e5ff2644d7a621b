"""The backward recursion: ``B_N = 0`` on safe cells, and ``B_k(x) ≥ E[B_{k+1}(f(x) + w)]`` on every cell.

Each ``B_k`` is 1 on the unsafe set and off its grid, so any window is sound, and ``B_0`` bounds the risk.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Ints
from nnsbf.models.errors import InputError
from nnsbf.models.noise.gaussian import GaussianAxes
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.constant import GridBarrier
from nnsbf.synthesis.barriers.result import BarrierResult

from .nodes import choose_nodes
from .pullback import PullBack
from .smoothing import TAIL, Smoothing


def memory_needed(grids: Sequence[Grid]) -> int:
    """Bytes: float32 for every step's barrier, and two float64 arrays that pass through the smoothing."""
    return 4 * sum(grid.size for grid in grids) + 28 * max(grid.size for grid in grids)


def solve(
    inclusion: Inclusion,
    noise: Noise,
    spec: Specification,
    grids: Sequence[Grid],
    execution: Execution,
    least_nodes: int = 1 << 14,
    revise: Callable[[Sequence[Grid], int], Sequence[Grid]] | None = None,
) -> BarrierResult:
    """``grids`` has one grid for each time from 0 to the horizon.

    ``revise(grids, time)`` may replace those before that time by others of the same boxes, with fewer cells in all.
    """
    for box in {grid.box for grid in grids}:
        if not (spec.safe.encloses(box) and inclusion.partition.box.encloses(box)):
            raise InputError(f"the grid covers {box}, beyond the safe set or the bounds: use a smaller one")
    axes = GaussianAxes.of(noise)
    cells = max(grid.size for grid in grids)
    execution.require_memory(memory_needed(grids), f"a barrier on {cells:,} cells for {spec.steps:,} steps")
    values = np.empty(sum(grid.size for grid in grids[:-1]), np.float32)
    layer, start = _block_obstacles(np.zeros(grids[-1].shape, np.float32), grids[-1], spec), values.size
    risks = []
    evidence: list[tuple[Grid, tuple[Ints, ...]]] = []
    for step in reversed(range(spec.steps)):
        grids = revise(grids, step + 1) if revise and evidence else grids
        grid, later = grids[step], grids[step + 1]
        if not (evidence and grid is later is grids[step + 2]):
            nodes, substeps = choose_nodes(inclusion, grid, later, axes, least_nodes, spec.steps)
            passing = math.prod(max(a, b + 1) for a, b in zip(later.shape, nodes.shape, strict=True))
            execution.require_memory(16 * passing, f"a step on {cells:,} cells")
            smooth, pull_back = Smoothing(later, nodes, substeps, axes), PullBack(inclusion, grid, nodes)
        evidence.append((nodes, substeps))
        start -= grid.size
        after, layer = layer, values[start : start + grid.size].reshape(grid.shape)
        layer[...] = pull_back(smooth(after, execution), execution)
        _block_obstacles(_shorten(layer, spec.steps), grid, spec)
        risks.append(_initial_risk(grid, layer, spec))
        execution.report(f"Barrier on {cells:,} cells", len(evidence), spec.steps)
    # The layer with m steps to go bounds the horizon m, where it covers the initial set. So does any later horizon.
    by_horizon = np.append(0.0, np.minimum.accumulate(risks[::-1])[::-1])
    all_nodes, all_substeps = zip(*reversed(evidence), strict=True)
    barrier = GridBarrier(spec, tuple(grids), values[start:], all_nodes, all_substeps, TAIL)
    return BarrierResult("auto", barrier, by_horizon, cell_risk=layer, inclusion=inclusion)


def _initial_risk(grid: Grid, values: NDArray[np.float32], spec: Specification) -> float:
    if not all(grid.box.encloses(box) for box in spec.initial):
        return 1.0
    return max(float(values[grid.meeting(box)].max()) for box in spec.initial)


def _block_obstacles(values: NDArray[np.float32], grid: Grid, spec: Specification) -> NDArray[np.float32]:
    for obstacle in spec.obstacles:
        values[grid.overlapping(obstacle)] = 1
    return values


def _shorten(values: NDArray[np.float32], horizon: int) -> NDArray[np.float32]:
    """Round up to fewer digits, so that a certificate compresses well. All steps together add at most 0.2%."""
    spare = np.uint32((1 << max(0, 14 - math.ceil(math.log2(horizon)))) - 1)
    bits = values.view(np.uint32)
    bits += spare
    bits &= ~spare
    return values
