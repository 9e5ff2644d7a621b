"""The types and shapes that a certificate's contents must have, so that no reader meets a surprise."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from nnsbf.models.arrays import Arrays

from .certificate import Certificate
from .damage import require_whole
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
        require_whole(str(attributes[name]) in choices, f"{name} is not one of {', '.join(choices)}")
    for name in ("horizon", "kernel_splits"):
        require_whole(isinstance(attributes[name], Integral), f"{name} is not a whole number")
    for name in ("risk_bound", "safety_bound", *(("eta", "beta") if {"eta", "beta"} & attributes.keys() else ())):
        value = attributes[name]
        require_whole(
            isinstance(value, float | Integral) and np.isfinite(float(value)), f"{name} is not a finite float64"
        )
    require_whole(0 <= attributes["risk_bound"] <= 1, "risk_bound is not a probability")
    for name, array in arrays.items():
        if name.startswith("barrier/") and attributes["barrier_kind"] in SELF_CONTAINED:
            require_whole(array.dtype.kind in "if" and np.isfinite(array).all(), f"{name} does not hold finite numbers")
            continue
        if name.rpartition("/")[2] in _WHOLE:
            require_whole(array.dtype in (np.int32, np.int64), f"{name} does not hold 32-bit or 64-bit integers")
            continue
        wanted = np.dtype("f4" if (name, attributes["barrier_kind"]) == ("barrier/values", "grids") else "f8")
        require_whole(array.dtype == wanted, f"{name} does not hold {wanted} numbers")
        valid = ~np.isnan(array) if name in _MAY_BE_INFINITE or name.endswith("/where") else np.isfinite(array)
        if not valid.all():
            require_whole(False, f"{name} holds {array.flat[valid.argmin()]} in entry {valid.argmin() + 1}")


def require_shapes(certificate: Certificate) -> None:
    dim, noise, subject = certificate.spec.dim, certificate.noise, certificate.subject
    for name in ("noise", "dynamics", "inclusion", "kernel"):
        part = getattr(certificate, name)
        require_whole(part is None or part.dim == dim, f"the {name} and the safe set differ in their number of states")
    named = len(certificate.states), len(certificate.axes)
    require_whole(named == (certificate.spec.visible_dim, dim), "there is not one name for each state")
    require_whole(noise is not None or subject is certificate.kernel, "the noise is missing")
    splits = certificate.kernel_splits
    require_whole(splits >= 1 and splits**dim <= _MOST_PARTS, f"kernel_splits does not make 1 to {_MOST_PARTS:,} parts")
    _require_result(certificate)


def _require_result(certificate: Certificate) -> None:
    result, spec, barrier = certificate.result, certificate.spec, certificate.result.barrier
    entries = max(result.risk_by_horizon.size, 2) if spec.forever else spec.steps + 1
    require_whole(result.risk_by_horizon.shape == (entries,), "risk_by_horizon does not match the horizon")
    stationary = barrier.kind in ("stationary", "polynomial", "trivial")
    require_whole(stationary == (result.eta is not None), "a stationary barrier has eta and beta, and no other has")
    if barrier.kind in (*SELF_CONTAINED, "trivial"):
        implied = np.array_equal(np.asarray(result.cell_risk), np.asarray(barrier.cell_risks()))
        require_whole(implied, "cell_risk is not what the barrier implies")
        require_whole(result.cell_beta is None, "cell_beta does not match the barrier's cells")
    if barrier.kind not in SELF_CONTAINED or certificate.inclusion is not None or certificate.kernel is not None:
        from .cell_layout import require_cell_shapes

        require_cell_shapes(certificate)
