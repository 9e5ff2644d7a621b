"""Stage 1: affine bounds on the dynamics in each cell, by any of the propagators."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial

import numpy as np

from nnsbf.bounds.partition.grids import Grid, Partition
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats, nest, section
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError
from nnsbf.models.properties.sets import Box, stack_boxes

from .branches import PROPAGATORS, Bounds, bound_modes, chunk_size, hull, require_work_space
from .inclusion import Inclusion, Pieces, joined


def compute_bounds(
    dynamics: Dynamics, grid: Grid | Partition, method: str = "crown", execution: Execution | None = None
) -> Inclusion:
    """Stage 1: an affine lower and upper bound on the dynamics in each cell of a grid, and on each branch there.

    ``method`` is "crown", "alpha-crown" or "auto_lirpa". The result has ``A[region, dir, y, x]`` and
    ``b[region, dir, y]``, where ``dir`` is the lower and then the upper bound.
    """
    execution = execution or Execution()
    if grid.dim != dynamics.dim:
        raise InputError(f"the grid has {grid.dim} axes but the model has {dynamics.dim} states: give one for each")
    require_tiling(dynamics, grid.box)
    execution.require_memory(Inclusion.bytes_for(grid), f"stage 1 on {grid.size:,} cells")
    partition = Partition.from_grid(grid) if isinstance(grid, Grid) else grid
    A, b, branches = bound_with_branches(dynamics, partition.regions, method, execution)
    inclusion = Inclusion(partition, A, b, dynamics.hash, branches)
    if unbounded := np.count_nonzero(~inclusion.bounded):
        logging.getLogger("nnsbf").warning(
            f"The dynamics have no finite bound in {unbounded:,} of {grid.size:,} cells (a divisor's range holds 0, "
            "or a value is undefined or overflows). Those cells count as unsafe unless they are split."
        )
    return inclusion


def require_tiling(dynamics: Dynamics, safe: Box) -> None:
    """Bounds hold where the dynamics are defined, so that must be the whole box."""
    boxes = [mode.where for mode in dynamics.modes if mode.where is not None]
    if len(boxes) < len(dynamics.modes):
        return
    safe = safe.faces
    parts = np.clip(stack_boxes(boxes, safe.dim), safe.low, safe.high)
    parts = parts[(parts[:, 0] < parts[:, 1]).all(axis=1)]
    if not len(parts) or (span := Box(parts[:, 0].min(axis=0), parts[:, 1].max(axis=0))) != safe:
        reach = f"span only {span} of" if len(parts) else "lie outside"
        raise InputError(f"the modes {reach} the safe set, {safe}, and leave a gap: their boxes must tile it")
    # An infinite face tiles like a finite one beyond all others.
    beyond = 2 * np.abs(parts[np.isfinite(parts)]).max(initial=0.0) + 1
    try:
        Partition.from_regions(parts.clip(-beyond, beyond))
    except InputError as error:
        raise InputError(str(error).replace("regions", "modes")) from None


def bound_regions(dynamics: Dynamics, regions: Floats, method: str, execution: Execution) -> Bounds:
    """``A`` and ``b`` for any boxes ``[cell, dir, x]``: the hull of each one's branches."""
    return bound_with_branches(dynamics, regions, method, execution)[:2]


def bound_with_branches(
    dynamics: Dynamics, regions: Floats, method: str, execution: Execution
) -> tuple[Floats, Floats, Pieces | None]:
    """The affine bounds A and b on each region, and the branches of the regions that have several.

    The work is done in chunks, whose size depends on the problem alone.
    """
    if method not in PROPAGATORS:
        raise InputError(f"bounds.method is {method!r}: give one of {', '.join(PROPAGATORS)}")
    if dynamics.disturbances:
        raise InputError(
            f"the dynamics have disturbances ({', '.join(dynamics.disturbances)}), but these bounds are functions of "
            "the state alone: use the method auto, which needs no bounds file, or state the disturbances as noise"
        )
    require_work_space(dynamics.modes, execution)
    count, dim = len(regions), dynamics.dim
    size = chunk_size(dynamics.modes, count)
    A, b, parts = np.empty((count, 2, dim, dim)), np.empty((count, 2, dim)), []

    def job(index: int) -> Callable[[], Arrays]:
        return partial(_bound_chunk, dynamics, regions[index * size : (index + 1) * size], method)

    for index, chunk in enumerate(execution.chunks("Bounding the dynamics", job, -(-count // size))):
        A[index * size : (index + 1) * size], b[index * size : (index + 1) * size] = chunk["A"], chunk["b"]
        if (branches := Pieces(**section("branches", chunk))).region.size:
            parts.append(branches._replace(region=branches.region + index * size))
    return A, b, joined(parts) if parts else None


def _bound_chunk(dynamics: Dynamics, regions: Floats, method: str) -> Arrays:
    pieces = bound_modes(dynamics.modes, regions, method)
    A, b = (pieces.A, pieces.b) if np.array_equal(pieces.region, np.arange(len(regions))) else hull(pieces, regions)
    several = np.flatnonzero(np.bincount(pieces.region)[pieces.region] > 1)
    branches = pieces.chosen(several[np.argsort(pieces.region[several], kind="stable")])
    return {"A": A, "b": b, **nest("branches", branches._asdict())}
