"""The shapes that stored affine bounds, a stored kernel and a piecewise constant barrier must have."""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.synthesis.barriers.constant import GridBarrier, StationaryBarrier, StepBarrier

from .certificate import Certificate
from .damage import require_whole
from .kinds import SELF_CONTAINED


def require_cell_shapes(certificate: Certificate) -> None:
    if certificate.inclusion is not None:
        _require_inclusion(certificate.inclusion)
    if certificate.kernel is not None:
        _require_kernel(certificate.kernel)
    if certificate.result.barrier.kind not in (*SELF_CONTAINED, "trivial"):
        _require_barrier(certificate)


def _require_inclusion(inclusion: Inclusion) -> None:
    shape = (inclusion.partition.size, 2, inclusion.dim)
    shapes = inclusion.partition.regions.shape, inclusion.b.shape, inclusion.A.shape
    require_whole(shapes == (shape, shape, (*shape, inclusion.dim)), "the affine bounds do not match their regions")
    crossed = (inclusion.b[:, 0] == np.inf) | (inclusion.b[:, 1] == -np.inf)
    require_whole(not crossed.any(), "an affine bound is infinite on the wrong side")


def _require_kernel(kernel: Kernel) -> None:
    starts, targets = kernel.starts, kernel.targets
    require_whole(
        kernel.partition.regions.shape[1] == 2
        and starts.shape == (kernel.size + 1,)
        and targets.shape == kernel.lower.shape == kernel.upper.shape == (starts[-1],)
        and starts[0] == 0
        and (starts[1:] > starts[:-1]).all(),
        "the kernel does not have one row for each cell",
    )
    rising = np.append(targets[1:] > targets[:-1], True)
    rising[starts[1:] - 1] = targets[starts[1:] - 1] == kernel.size
    require_whole(
        rising.all() and targets.min() >= 0, "a row of the kernel does not rise through its cells to the unsafe set"
    )


def _require_barrier(certificate: Certificate) -> None:
    result, spec, barrier = certificate.result, certificate.spec, certificate.result.barrier
    stepwise, cells = isinstance(barrier, StepBarrier | GridBarrier), None
    if isinstance(barrier, GridBarrier):
        dims = {grid.dim for grid in (*barrier.grids, *barrier.nodes)}
        counts = len(barrier.grids) - 1, len(barrier.nodes)
        require_whole(
            dims == {spec.dim} and counts == (spec.steps,) * 2, "the barrier does not have a grid for each step"
        )
        cells = barrier.grids[0].shape
    elif isinstance(barrier, StationaryBarrier):
        cells = (barrier.cells,)
        require_whole(
            barrier.partition.regions.shape[1:] == (2, spec.dim), "the barrier's cells do not match the safe set"
        )
        shape = (max(len(barrier.values), 1) if spec.forever else spec.steps, *cells) if stepwise else cells
        require_whole(barrier.values.shape == shape, "the barrier does not have one value for each cell and step")
    for name, wanted in (("cell_risk", cells), ("cell_beta", None if stepwise else cells)):
        claim = getattr(result, name)
        require_whole(claim is None or claim.shape == wanted, f"{name} does not match the barrier's cells")
