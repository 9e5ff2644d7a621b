"""Bounds and kernels that are passed by hand are refused if they were made for another model or noise."""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError
from nnsbf.models.networks.agreement import other_tools_slack
from nnsbf.pipeline.problem import Problem


def require_match(problem: Problem, given: Inclusion | Kernel) -> None:
    what, dynamics = "kernel" if isinstance(given, Kernel) else "bounds", problem.dynamics
    again = f"make it again with `nnsbf {what}`, or leave it out"
    if given.dim != dynamics.dim:
        raise InputError(f"the {what} file has {given.dim} states but the problem has {dynamics.dim}: {again}")
    if isinstance(dynamics, Kernel) and given.hash != dynamics.hash:
        raise InputError(
            f"the problem's dynamics are a stored kernel, and the {what} file is not that one: leave it out"
        )
    accepted = {dynamics.hash, ""} if isinstance(dynamics, Dynamics) else {dynamics.hash, dynamics.dynamics_hash, ""}
    if given.dynamics_hash not in accepted:
        raise InputError(f"the {what} file was made for another model: {again}")
    if not given.partition.box.encloses(problem.spec.safe):
        raise InputError(f"the {what} file covers {given.partition.box}, not the whole safe set: {again}")
    if isinstance(given, Kernel):
        if given.noise_hash and problem.noise is not None and given.noise_hash != problem.noise.hash:
            raise InputError(f"the kernel file was made for another noise.std: {again}")
    elif isinstance(dynamics, Inclusion):
        if given.hash != dynamics.hash and not _is_cut_from(dynamics, given):
            raise InputError("the problem already names other stored bounds: leave out one of the two files")
    elif isinstance(dynamics, Dynamics) and not given.dynamics_hash:
        _require_enclosure(dynamics, given, other_tools_slack(problem.spec.safe, problem.noise), again)


def _is_cut_from(stored: Inclusion, given: Inclusion) -> bool:
    """Whether ``given`` is the stored bounds on other cells, as `nnsbf bounds` writes them."""
    grid = given.partition.grid
    return stored.partition.box.encloses(grid.box) and stored.on(grid, Execution()).hash == given.hash


def _require_enclosure(dynamics: Dynamics, inclusion: Inclusion, slack: Floats, again: str) -> None:
    """Another tool's file does not say what it was made for, so samples have to."""
    rng, partition = np.random.default_rng(0), inclusion.partition
    cells = rng.integers(partition.size, size=20_000)
    points = rng.uniform(partition.regions[cells, 0], partition.regions[cells, 1])
    bounds = np.einsum("ksyx,kx->ksy", inclusion.A[cells], points) + inclusion.b[cells]
    images = dynamics(points)
    inside = ((bounds[:, 0] - slack <= images) & (images <= bounds[:, 1] + slack)).all(axis=1)
    if (wrong := ~inside & inclusion.bounded[cells]).any():
        raise InputError(
            f"the bounds file was made for another model, which leaves them in cell {cells[wrong][0] + 1}: {again}"
        )
