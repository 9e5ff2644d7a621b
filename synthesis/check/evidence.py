"""Checks a barrier that rests on affine bounds or a kernel, and says what of those is left on trust."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.networks.agreement import other_tools_slack
from nnsbf.synthesis.barriers.constant import GridBarrier, StationaryBarrier, StepBarrier
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.certificate.kinds import SELF_CONTAINED
from nnsbf.synthesis.engine.features import Feature, features_of

from . import claims, stage_one
from .cells.verdict import check_stationary, check_steps
from .failure import CheckFailed
from .polynomial.verdict import check_polynomial
from .self_contained import check_self_contained, checking_propagator

_WITH_MOMENTS = {Feature.MEAN, Feature.LAWS, Feature.ATOMS}
_WITH_MASSES = _WITH_MOMENTS | {Feature.INTERVALS, Feature.CONSTRAINTS}
_PROVABLE = {
    "grids": set(),
    "polynomial": _WITH_MOMENTS,
    "stationary": _WITH_MASSES,
    "steps": _WITH_MASSES | {Feature.TARGET, Feature.FINAL, Feature.FOREVER},
}
"""What the checks of these kinds take into account. The other kinds' checks refuse for themselves."""


class _Evidence(NamedTuple):
    source: Dynamics | Inclusion | Kernel
    checked: tuple[str, ...] = ()
    trusted: tuple[str, ...] = ()


def check_on_evidence(certificate: Certificate, execution: Execution) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """What was checked and what was trusted, with the first evidence that carries the proof.

    If none does, the last `CheckFailed` is raised.
    """
    _require_provable(certificate)
    failure = CheckFailed("the certificate has no affine bounds or kernel for its barrier to rest on")
    for evidence in _evidence(certificate, execution):
        try:
            conditions = _check_barrier(certificate, evidence.source, execution)
        except CheckFailed as error:
            failure = error
        else:
            return (*evidence.checked, *conditions), evidence.trusted
    raise failure


def _require_provable(certificate: Certificate) -> None:
    kind, present = certificate.result.barrier.kind, features_of(certificate.noise, certificate.spec)
    if certificate.dynamics is not None and certificate.dynamics.disturbances:
        present |= {Feature.DISTURBANCES}
    if kind not in SELF_CONTAINED and (refused := sorted(present - _PROVABLE[kind])):
        raise CheckFailed(f"a barrier of the kind {kind} proves nothing about {refused[0]}")


def _evidence(certificate: Certificate, execution: Execution) -> Iterator[_Evidence]:
    """What the barrier may rest on, the least trusting first."""
    dynamics, inclusion, barrier = certificate.dynamics, certificate.inclusion, certificate.result.barrier
    method = checking_propagator(certificate)
    if dynamics is None and inclusion is not None:
        yield _Evidence(inclusion, trusted=("the imported affine bounds, as no model is stored",))
    elif dynamics is not None and inclusion is not None:
        yield from _bounds_evidence(certificate, dynamics, inclusion, method, execution)
    elif dynamics is not None and isinstance(barrier, StationaryBarrier):
        fresh = stage_one.propagated(dynamics, barrier.partition, method, execution)
        yield _Evidence(fresh, (f"affine bounds on {barrier.cells:,} cells, propagated by {method}",))
    elif dynamics is not None and barrier.kind == "polynomial":
        yield _Evidence(dynamics)
    if certificate.kernel is not None and isinstance(barrier, StationaryBarrier):
        fits = "a distribution fits each row of the stored kernel"
        yield _Evidence(certificate.kernel, (fits,), ("the imported kernel's transition probabilities",))


def _bounds_evidence(
    certificate: Certificate, dynamics: Dynamics, stored: Inclusion, method: str, execution: Execution
) -> Iterator[_Evidence]:
    foreign = certificate.imported == "bounds" or certificate.propagator != method
    safe = certificate.spec.safe
    slack = other_tools_slack(safe, certificate.noise) if foreign else stage_one.rounding_slack(safe)
    count = stage_one.require_samples(dynamics, stored, safe, slack, execution)
    sampled = f"the model is within the affine bounds at {count:,} samples"
    confirmed = stage_one.widened(stored, stage_one.propagated(dynamics, stored.partition, method, execution))
    moved = int((confirmed.b != stored.b).any(axis=(1, 2)).sum())
    again = f"the affine bounds on {_counted(stored.partition.size, 'region')}, propagated again by {method}"
    yield _Evidence(confirmed, (again + (f" and widened in {moved:,}" if moved else ""), sampled))
    if foreign and moved:
        origin = "the imported affine bounds" if certificate.imported == "bounds" else "auto_LiRPA's affine bounds"
        yield _Evidence(
            stored, (sampled,), (f"{origin}, which {method} does not confirm in {_counted(moved, 'region')}",)
        )


def _check_barrier(
    certificate: Certificate, source: Dynamics | Inclusion | Kernel, execution: Execution
) -> tuple[str, ...]:
    result, spec, noise, barrier = certificate.result, certificate.spec, certificate.noise, certificate.result.barrier
    if barrier.kind in SELF_CONTAINED:
        assert not isinstance(source, Kernel)
        return check_self_contained(certificate, source, execution)
    if isinstance(barrier, GridBarrier):
        from .legacy.grids.verdict import check_grids

        assert noise is not None
        assert isinstance(source, Inclusion)
        initial = np.append(check_grids(barrier, noise.std, source, execution), 0.0)
        claims.require_stepwise(result, spec, initial, barrier.layers[0])
    elif isinstance(barrier, StationaryBarrier):
        assert not isinstance(source, Dynamics)
        if isinstance(barrier, StepBarrier):
            claims.require_stepwise(result, spec, check_steps(certificate, source, execution), barrier.values[0])
        else:
            claims.require_stationary(result, spec, check_stationary(certificate, source, execution), barrier.values)
    else:
        assert noise is not None
        assert not isinstance(source, Kernel)
        claims.require_stationary(result, spec, check_polynomial(barrier.to_arrays(), spec, noise, source), None)
        return ("the polynomial barrier's sums of squares, in exact arithmetic",)
    masses = "the stored kernel" if isinstance(source, Kernel) else "the noise's masses computed again"
    return (
        "the barrier is 1 on the unsafe set, and nowhere below 0",
        f"the expectation condition for {_counted(barrier.values.size, 'barrier value')}, with {masses}",
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
