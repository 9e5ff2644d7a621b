"""Bounds and kernels that are passed by hand are refused if they were made for another model or noise."""

from __future__ import annotations

import logging
from collections.abc import Mapping

import numpy as np

from nnsbf.bounds.inclusion.file import NO_AFFINE_BOUNDS
from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError
from nnsbf.models.networks.agreement import other_tools_slack
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.storage.bounds_file import StoredBounds
from nnsbf.synthesis.engine.options import SearchOptions

Given = StoredBounds | Inclusion | Kernel


def put_to_use(problem: Problem, given: Given | None) -> tuple[Inclusion | Kernel | None, Mapping[str, Arrays]]:
    """What stands in for the model, and the Taylor models that a search starts from.

    A search on the model that a file was made for refines stage 1 where it must, so it is as tight as without the file.
    """
    dynamics, searches = problem.dynamics, isinstance(problem.method, SearchOptions)
    if not (searches and isinstance(dynamics, Dynamics) and isinstance(given, StoredBounds | Inclusion)):
        return affine_part(given), {}
    if given.dynamics_hash != dynamics.hash:
        return affine_part(given), {}
    models = given.models if isinstance(given, StoredBounds) else {}
    if not models:
        logging.getLogger("nnsbf").info("The bounds file has no Taylor models, so the search bounds the model itself.")
    return None, models


def affine_part(given: Given | None) -> Inclusion | Kernel | None:
    if isinstance(given, StoredBounds) and given.inclusion is None:
        raise InputError(NO_AFFINE_BOUNDS)
    return given.inclusion if isinstance(given, StoredBounds) else given


def require_match(problem: Problem, given: Given) -> None:
    given = (given.inclusion or given) if isinstance(given, StoredBounds) else given
    box = given.safe if isinstance(given, StoredBounds) else given.partition.box
    what, dynamics = "kernel" if isinstance(given, Kernel) else "bounds", problem.dynamics
    again = f"make it again with `nnsbf {what}`, or leave it out"
    if box.dim != dynamics.dim:
        raise InputError(f"the {what} file has {box.dim} states but the problem has {dynamics.dim}: {again}")
    if isinstance(dynamics, Kernel) and (isinstance(given, StoredBounds) or given.hash != dynamics.hash):
        raise InputError(
            f"the problem's dynamics are a stored kernel, and the {what} file is not that one: leave it out"
        )
    accepted = {dynamics.hash, ""} if isinstance(dynamics, Dynamics) else {dynamics.hash, dynamics.dynamics_hash, ""}
    if given.dynamics_hash not in accepted:
        raise InputError(f"the {what} file was made for another model: {again}")
    if not box.encloses(problem.spec.safe):
        raise InputError(f"the {what} file covers {box}, not the whole safe set: {again}")
    if isinstance(given, StoredBounds):
        return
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
