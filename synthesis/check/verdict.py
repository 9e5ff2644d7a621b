"""The checker's entry. It imports the code for a kind of barrier only when a file has that kind."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.certificate.kinds import SELF_CONTAINED
from nnsbf.synthesis.certificate.reading import from_stored, read_stored
from nnsbf.synthesis.engine.features import Feature, features_of

from .failure import CheckFailed
from .self_contained import check_self_contained


@runtime_checkable
class Statement(Protocol):
    """What a certificate may be about, such as a `Problem`."""

    @property
    def dynamics(self) -> Dynamics | Inclusion | Kernel: ...

    @property
    def noise(self) -> Noise | None: ...

    @property
    def spec(self) -> Specification: ...


@dataclass(frozen=True)
class Verdict:
    """The certificate proves its claim, provided that what ``trusted`` lists is right.

    ``notes`` say what the claim is about, such as an ODE's discretisation.
    """

    certificate: Certificate
    checked: tuple[str, ...]
    trusted: tuple[str, ...]
    notes: tuple[str, ...] = ()


def check_certificate(
    certificate: str | Path | Certificate, problem: Statement | None = None, execution: Execution | None = None
) -> Verdict:
    """Prove a certificate's claim again, with no solver and no cache, and that it is about ``problem`` if given.

    Raises `CheckFailed` if it does not hold up, and `InputError` for a file that cannot be read as a certificate.
    """
    require_type(certificate, str | Path | Certificate, "certificate", "a path, or an outcome's .certificate")
    require_type(problem, Statement | None, "problem", "a Problem, such as load_problem(path)")
    stored = _stored(certificate)
    with np.errstate(all="ignore"):  # every comparison fails for NaN
        loaded = _load(*stored)
        same = () if problem is None else (_require_same(loaded, problem),)
        checked, trusted = _prove(loaded, execution or Execution())
    doubted = [f"that the stored graph stands for the {n.role}, though {n.doubt}" for n in loaded.networks if n.doubt]
    doubted += [f"that the problem describes the system, though {doubt}" for doubt in loaded.remarks("doubts")]
    # No hash covers the stored caveat, so the problem's own is given too.
    caveat = problem.dynamics.caveat if problem and isinstance(problem.dynamics, Dynamics) else ""
    notes = tuple(dict.fromkeys(filter(None, (caveat, *loaded.caveats))))
    return Verdict(loaded, (*same, *checked), (*trusted, *doubted), notes)


def _stored(certificate: str | Path | Certificate) -> tuple[dict[str, Any], Arrays]:
    """A certificate in memory is checked as its file would be."""
    if not isinstance(certificate, Certificate):
        return read_stored(certificate)
    from nnsbf.synthesis.certificate.file import to_stored

    return to_stored(certificate)


def _load(attributes: Mapping[str, Any], arrays: Arrays) -> Certificate:
    try:
        certificate = from_stored(attributes, arrays)
    except InputError as error:
        raise CheckFailed(str(error)) from None
    _require_statement(certificate, attributes, arrays)
    return certificate


def _require_statement(certificate: Certificate, attributes: Mapping[str, Any], arrays: Arrays) -> None:
    """What the file says twice agrees, so confirming the loaded certificate confirms the file."""
    for name, value in certificate.hashes.items():
        if str(attributes.get(name)) != value:
            raise CheckFailed(f"{name} does not match the contents: the file has changed since it was written")
    if attributes["horizon"] != certificate.spec.to_arrays()["horizon"]:
        raise CheckFailed(f"horizon is {attributes['horizon']}, but the problem has {certificate.spec.horizon} steps")
    risk, safety = certificate.risk_bound, float(attributes["safety_bound"])
    if Fraction(risk) + Fraction(safety) > 1:
        raise CheckFailed(f"safety_bound is {safety!r}, which is more than 1 − risk_bound, with risk_bound {risk!r}")
    if (last := float(arrays["claim/risk_by_horizon"][-1])) != risk:
        raise CheckFailed(f"risk_bound is {risk!r}, but risk_by_horizon ends in {last!r}")


def _require_same(certificate: Certificate, problem: Statement) -> str:
    ours, theirs = certificate.spec, problem.spec
    noises = [
        noise and "; ".join(" ".join(row) for row in noise.facts()) for noise in (certificate.noise, problem.noise)
    ]
    same_noise = len({noise and noise.hash for noise in (certificate.noise, problem.noise)}) == 1
    kernel_alone = isinstance(certificate.subject, Kernel) and None in noises
    differences = {
        "the model": certificate.subject.hash != problem.dynamics.hash,
        f"the noise ({noises[0]}, not {noises[1]})": not same_noise and not kernel_alone,
        f"the safe set ({ours.safe}, not {theirs.safe})": ours.safe != theirs.safe,
        "the initial set": set(ours.initial) != set(theirs.initial),
        "the obstacles": set(ours.obstacles) != set(theirs.obstacles),
        "the target": set(ours.target) != set(theirs.target),
        "the final set": set(ours.final) != set(theirs.final),
        f"the start ({ours.start}, not {theirs.start})": ours.start != theirs.start,
        "the states that are hidden": ours.hidden != theirs.hidden,
        f"the horizon ({ours.horizon}, not {theirs.horizon})": ours.horizon != theirs.horizon,
    }
    if names := [name for name, differs in differences.items() if differs]:
        raise CheckFailed(f"the certificate is about another problem: it differs in {' and in '.join(names)}")
    return "the model, noise, sets and horizon are the given problem's"


def _prove(certificate: Certificate, execution: Execution) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Sentences on what was checked, and on what was taken on trust."""
    if (kind := certificate.result.barrier.kind) == "trivial":
        from .claims import require_trivial

        require_trivial(certificate.result)
        return ("a risk of at most 1 holds for any system",), ()
    # The other kinds let an adversary move before the draws.
    if Feature.HINDSIGHT in features_of(certificate.noise, certificate.spec) and kind != "tube":
        raise CheckFailed(f"a barrier of the kind {kind} proves nothing about {Feature.HINDSIGHT}")
    flow = _check_flow(certificate)
    dynamics = certificate.dynamics
    if dynamics is not None and any(mode.where is not None for mode in dynamics.modes):
        from .stage_one import require_modes

        require_modes(dynamics, certificate.spec.safe)
    if kind in SELF_CONTAINED and dynamics is not None and certificate.inclusion is None:
        conditions, trusted = check_self_contained(certificate, dynamics, execution), tuple[str, ...]()
    else:
        from .evidence import check_on_evidence

        conditions, trusted = check_on_evidence(certificate, execution)
    return (*flow, *conditions, "every stated bound follows from the barrier"), trusted


def _check_flow(certificate: Certificate) -> tuple[str, ...]:
    if certificate.dynamics is None or certificate.dynamics.flow is None:
        return ()
    from .flow import require_enclosure

    assert certificate.noise is not None
    return (require_enclosure(certificate.dynamics, certificate.noise, certificate.spec),)
