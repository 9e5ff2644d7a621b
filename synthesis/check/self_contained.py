"""Finds the checker of a barrier that stores no result of stage 1, but only where to run it again."""

from __future__ import annotations

from importlib import import_module

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.dynamics import Dynamics
from nnsbf.synthesis.certificate.certificate import Certificate

_FOLDERS = {"nodes": "legacy.nodes"}  # any other kind's folder has its name


def checking_propagator(certificate: Certificate) -> str:
    """The method with which stage 1 is run again. It is never another tool's."""
    return certificate.propagator if certificate.propagator in ("crown", "alpha-crown") else "crown"


def check_self_contained(
    certificate: Certificate, dynamics: Dynamics | Inclusion, execution: Execution
) -> tuple[str, ...]:
    """Sentences on what was checked for these ``dynamics``. Raises `CheckFailed` if the claim does not follow."""
    assert certificate.noise is not None
    kind, system = certificate.result.barrier.kind, System(dynamics, certificate.noise)
    check = import_module(f"{__package__}.{_FOLDERS.get(kind, kind)}.verdict").check
    return tuple(check(certificate.result, system, certificate.spec, checking_propagator(certificate), execution))
