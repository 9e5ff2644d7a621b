"""Stage 1: affine bounds on the dynamics in each cell, by any of the propagators."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial

import numpy as np

from nnsbf.bounds.partition.grids import Grid, Partition
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats
from nnsbf.models.dynamics import Dynamics, Mode
from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph
from nnsbf.models.properties.sets import Box, stack_boxes

from .inclusion import Inclusion, affine_range

Bounds = tuple[Floats, Floats]
_SIGNS = np.array([-1.0, 1.0])[:, None]


def _crown(graph: Graph, regions: Floats) -> Bounds:
    from .crown.walk import bound_cells

    return bound_cells(graph, regions)


def _alpha_crown(graph: Graph, regions: Floats) -> Bounds:
    """CROWN with tuned slopes. A tuned bound is taken only where both its mean and its extreme are no worse."""
    from .crown.walk import bound_cells

    centres = regions.mean(axis=1)[:, None, None, :]
    radii = (regions[:, 1] - regions[:, 0])[:, None, None, :] / 2

    def scores(A: Floats, b: Floats) -> Floats:
        mean = _SIGNS * ((A * centres).sum(axis=-1) + b)
        return np.stack([mean, mean + (np.abs(A) * radii).sum(axis=-1)])

    A, b = bound_cells(graph, regions)
    for lean in (0.0, 0.5):
        tuned_A, tuned_b = bound_cells(graph, regions, iterations=16, lean=lean)
        better = (scores(tuned_A, tuned_b) <= scores(A, b)).all(axis=0)
        A[better], b[better] = tuned_A[better], tuned_b[better]
    return A, b


def _auto_lirpa(graph: Graph, regions: Floats) -> Bounds:
    from .lirpa.bounding import bound_cells

    return bound_cells(graph, regions)


PROPAGATORS: dict[str, Callable[[Graph, Floats], Bounds]] = {
    "crown": _crown,
    "alpha-crown": _alpha_crown,
    "auto_lirpa": _auto_lirpa,
}


def compute_bounds(
    dynamics: Dynamics, grid: Grid, method: str = "crown", execution: Execution | None = None
) -> Inclusion:
    """An affine lower and upper bound on the dynamics in each cell of the grid."""
    execution = execution or Execution()
    if grid.dim != dynamics.dim:
        raise InputError(f"the grid has {grid.dim} axes but the model has {dynamics.dim} states: give one for each")
    require_tiling(dynamics, grid.box)
    execution.require_memory(Inclusion.bytes_for(grid), f"stage 1 on {grid.size:,} cells")
    partition = Partition.from_grid(grid)
    inclusion = Inclusion(partition, *bound_regions(dynamics, partition.regions, method, execution), dynamics.hash)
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
    parts = np.clip(stack_boxes(boxes, safe.dim), safe.low, safe.high)
    parts = parts[(parts[:, 0] < parts[:, 1]).all(axis=1)]
    if not len(parts) or (span := Box(parts[:, 0].min(axis=0), parts[:, 1].max(axis=0))) != safe:
        reach = f"span only {span} of" if len(parts) else "lie outside"
        raise InputError(f"the modes {reach} the safe set, {safe}, and leave a gap: their boxes must tile it")
    try:
        Partition.from_regions(parts)
    except InputError as error:
        raise InputError(str(error).replace("regions", "modes")) from None


def bound_regions(dynamics: Dynamics, regions: Floats, method: str, execution: Execution) -> Bounds:
    """``A`` and ``b`` for any boxes ``[cell, dir, x]``, in chunks whose size depends on the problem alone."""
    from .crown.walk import work_space_bytes

    if method not in PROPAGATORS:
        raise InputError(f"bounds.method is {method!r}: give one of {', '.join(PROPAGATORS)}")
    graphs = [mode.graph for mode in dynamics.modes]
    execution.require_memory(execution.threads * max(map(work_space_bytes, graphs)), "stage 1", "use a smaller model")
    count, dim = len(regions), dynamics.dim
    size = int(np.clip(min(4e8 / max(graph.cost for graph in graphs), count / 8), 64, 16384))
    A, b = np.empty((count, 2, dim, dim)), np.empty((count, 2, dim))

    def job(index: int) -> Callable[[], Arrays]:
        return partial(_bound_chunk, dynamics, regions[index * size : (index + 1) * size], method)

    for index, chunk in enumerate(execution.chunks("Bounding the dynamics", job, -(-count // size))):
        A[index * size : (index + 1) * size], b[index * size : (index + 1) * size] = chunk["A"], chunk["b"]
    return A, b


def _bound_chunk(dynamics: Dynamics, regions: Floats, method: str) -> Arrays:
    """Each mode is bounded on its part of a cell. A cell on a switch gets bounds that hold for all its modes."""
    propagate = PROPAGATORS[method]
    if dynamics.modes[0].where is None:
        return dict(zip("Ab", propagate(dynamics.modes[0].graph, regions), strict=True))
    count, dim = len(regions), dynamics.dim
    A, b = np.zeros((count, 2, dim, dim)), np.tile(_SIGNS * np.inf, (count, 1, dim))
    spans = np.full(regions.shape, np.nan)  # the box around each cell's parts so far
    for mode in dynamics.modes:
        cells, pieces = _part(mode, regions)
        own_A, own_b = propagate(mode.graph, pieces)
        shared = ~np.isnan(spans[cells, 0, 0])
        met = cells[shared]
        own_A[shared], own_b[shared] = _merged(
            (A[met], b[met], spans[met]), (own_A[shared], own_b[shared], pieces[shared]), regions[met].mean(axis=1)
        )
        A[cells], b[cells] = own_A, own_b
        spans[cells, 0], spans[cells, 1] = (
            np.fmin(spans[cells, 0], pieces[:, 0]),
            np.fmax(spans[cells, 1], pieces[:, 1]),
        )
    return {"A": A, "b": b}


def _merged(first: tuple[Floats, Floats, Floats], second: tuple[Floats, Floats, Floats], centres: Floats) -> Bounds:
    """From two sets of ``A``, ``b`` and boxes: each bound is the tighter of the two, once it encloses the other."""
    slopes, offsets = (
        np.stack([first[0], second[0]]),
        np.stack([cover(*first[:2], *second), cover(*second[:2], *first)]),
    )
    means = _SIGNS * (np.einsum("cksyx,kx->cksy", slopes, centres) + offsets)
    with np.errstate(invalid="ignore"):  # a tie must not hang on rounding, or machines would differ
        better = means[1] < means[0] - 1e-9 * np.abs(means[0]).sum(axis=1, keepdims=True)
    b = np.where(better, offsets[1], offsets[0])
    return np.where(better[..., None], slopes[1], slopes[0]), b


def _part(mode: Mode, regions: Floats) -> tuple[np.ndarray, Floats]:
    """The cells that meet a mode, and their parts in it."""
    if mode.where is None:
        return np.arange(len(regions)), regions
    cells = np.flatnonzero(mode.where.meets(regions[:, 0], regions[:, 1]))
    return cells, np.clip(regions[cells], mode.where.low, mode.where.high)


def cover(A: Floats, b: Floats, inner_A: Floats, inner_b: Floats, regions: Floats) -> Floats:
    """``b``, moved outward where needed, so that ``A x + b`` encloses the inner bounds on the regions."""
    least, most = affine_range(inner_A - A, inner_b, regions[:, None])
    return np.stack([np.minimum(b[:, 0], least[:, 0]), np.maximum(b[:, 1], most[:, 1])], axis=1)
