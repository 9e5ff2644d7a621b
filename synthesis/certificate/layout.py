"""The types and shapes that a certificate's contents must have, so that no reader meets a surprise."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.models.arrays import Arrays
from nnsbf.models.errors import InputError
from nnsbf.synthesis.barriers.constant import GridBarrier, StationaryBarrier, StepBarrier

from .certificate import Certificate
from .kinds import KINDS, SELF_CONTAINED

_WHOLE = {"horizon", "inputs", "nodes", "sources", "outputs", "starts", "targets"}
_WHOLE |= {"shapes", "substeps", "degree", "conditions", "noise_laws", "text", "start", "hidden", "pieces"}
_CHOICES = {
    "barrier_kind": tuple(KINDS),
    "imported": ("nothing", "bounds", "kernel"),
    "propagator": ("crown", "alpha-crown", "auto_lirpa"),
}
_MAY_BE_INFINITE = {
    "inclusion/b",
    "inclusion/branches/b",
    "problem/safe",
    "problem/obstacles",
    "problem/target",
    "problem/final",
}
_MOST_PARTS = 4096


def require_types(attributes: Mapping[str, Any], arrays: Arrays) -> None:
    for name, choices in _CHOICES.items():
        _require(str(attributes[name]) in choices, f"{name} is not one of {', '.join(choices)}")
    for name in ("horizon", "kernel_splits"):
        _require(isinstance(attributes[name], Integral), f"{name} is not a whole number")
    for name in ("risk_bound", "safety_bound", *(("eta", "beta") if {"eta", "beta"} & attributes.keys() else ())):
        value = attributes[name]
        _require(isinstance(value, float | Integral) and np.isfinite(float(value)), f"{name} is not a finite float64")
    _require(0 <= attributes["risk_bound"] <= 1, "risk_bound is not a probability")
    for name, array in arrays.items():
        if name.startswith("barrier/") and attributes["barrier_kind"] in SELF_CONTAINED:
            _require(array.dtype.kind in "if" and np.isfinite(array).all(), f"{name} does not hold finite numbers")
            continue
        if name.rpartition("/")[2] in _WHOLE:
            _require(array.dtype in (np.int32, np.int64), f"{name} does not hold 32-bit or 64-bit integers")
            continue
        wanted = np.dtype("f4" if (name, attributes["barrier_kind"]) == ("barrier/values", "grids") else "f8")
        _require(array.dtype == wanted, f"{name} does not hold {wanted} numbers")
        valid = ~np.isnan(array) if name in _MAY_BE_INFINITE or name.endswith("/where") else np.isfinite(array)
        if not valid.all():
            _require(False, f"{name} holds {array.flat[valid.argmin()]} in entry {valid.argmin() + 1}")


def require_shapes(certificate: Certificate) -> None:
    dim, noise, subject = certificate.spec.dim, certificate.noise, certificate.subject
    for name in ("noise", "dynamics", "inclusion", "kernel"):
        part = getattr(certificate, name)
        _require(part is None or part.dim == dim, f"the {name} and the safe set differ in their number of states")
    named = len(certificate.states), len(certificate.axes)
    _require(named == (certificate.spec.visible_dim, dim), "there is not one name for each state")
    _require(noise is not None or isinstance(subject, Kernel), "the noise is missing")
    splits = certificate.kernel_splits
    _require(splits >= 1 and splits**dim <= _MOST_PARTS, f"kernel_splits does not make 1 to {_MOST_PARTS:,} parts")
    if certificate.inclusion is not None:
        _require_inclusion(certificate.inclusion)
    if certificate.kernel is not None:
        _require_kernel(certificate.kernel)
    _require_result(certificate)


def _require_inclusion(inclusion: Inclusion) -> None:
    shape = (inclusion.partition.size, 2, inclusion.dim)
    shapes = inclusion.partition.regions.shape, inclusion.b.shape, inclusion.A.shape
    _require(shapes == (shape, shape, (*shape, inclusion.dim)), "the affine bounds do not match their regions")
    crossed = (inclusion.b[:, 0] == np.inf) | (inclusion.b[:, 1] == -np.inf)
    _require(not crossed.any(), "an affine bound is infinite on the wrong side")


def _require_kernel(kernel: Kernel) -> None:
    starts, targets = kernel.starts, kernel.targets
    _require(
        kernel.partition.regions.shape[1] == 2
        and starts.shape == (kernel.size + 1,)
        and targets.shape == kernel.lower.shape == kernel.upper.shape == (starts[-1],)
        and starts[0] == 0
        and (starts[1:] > starts[:-1]).all(),
        "the kernel does not have one row for each cell",
    )
    rising = np.append(targets[1:] > targets[:-1], True)
    rising[starts[1:] - 1] = targets[starts[1:] - 1] == kernel.size
    _require(
        rising.all() and targets.min() >= 0, "a row of the kernel does not rise through its cells to the unsafe set"
    )


def _require_result(certificate: Certificate) -> None:
    result, spec, barrier = certificate.result, certificate.spec, certificate.result.barrier
    stepwise, cells = isinstance(barrier, StepBarrier | GridBarrier), None
    entries = max(result.risk_by_horizon.size, 2) if spec.forever else spec.steps + 1
    _require(result.risk_by_horizon.shape == (entries,), "risk_by_horizon does not match the horizon")
    _require(
        (stepwise or barrier.kind in SELF_CONTAINED) == (result.eta is None),
        "a stationary barrier has eta and beta, and no other has",
    )
    if isinstance(barrier, GridBarrier):
        dims = {grid.dim for grid in (*barrier.grids, *barrier.nodes)}
        counts = len(barrier.grids) - 1, len(barrier.nodes)
        _require(dims == {spec.dim} and counts == (spec.steps,) * 2, "the barrier does not have a grid for each step")
        cells = barrier.grids[0].shape
    elif barrier.kind in (*SELF_CONTAINED, "trivial") and (implied := barrier.cell_risks()) is not None:
        stated = result.cell_risk
        _require(stated is None or np.array_equal(stated, implied), "cell_risk is not what the barrier implies")
        cells, stepwise = implied.shape, True
    elif isinstance(barrier, StationaryBarrier):
        cells = (barrier.cells,)
        _require(barrier.partition.regions.shape[1:] == (2, spec.dim), "the barrier's cells do not match the safe set")
        shape = (max(len(barrier.values), 1) if spec.forever else spec.steps, *cells) if stepwise else cells
        _require(barrier.values.shape == shape, "the barrier does not have one value for each cell and step")
    for name, wanted in (("cell_risk", cells), ("cell_beta", None if stepwise else cells)):
        claim = getattr(result, name)
        _require(claim is None or claim.shape == wanted, f"{name} does not match the barrier's cells")


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise InputError(f"the certificate is damaged ({fault}): make it again")
