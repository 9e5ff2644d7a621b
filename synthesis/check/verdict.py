"""The checker's entry: which evidence is used, which check each kind of barrier gets, and what is left on trust."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.networks.agreement import other_tools_slack
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.constant import GridBarrier, StationaryBarrier, StepBarrier
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.certificate.file import from_stored, read_stored, to_stored
from nnsbf.synthesis.certificate.kinds import SELF_CONTAINED
from nnsbf.synthesis.engine.features import Feature, features_of

from . import claims, stage_one
from .cells.verdict import check_stationary, check_steps
from .failure import CheckFailed
from .polynomial.verdict import check_polynomial

_OWN_PROPAGATORS = ("crown", "alpha-crown")
_WITH_MOMENTS = {Feature.MEAN, Feature.LAWS, Feature.ATOMS}
_WITH_MASSES = _WITH_MOMENTS | {Feature.INTERVALS, Feature.CONSTRAINTS}
_PROVABLE = {
    "grids": set(),
    "polynomial": _WITH_MOMENTS,
    "stationary": _WITH_MASSES,
    "steps": _WITH_MASSES | {Feature.TARGET, Feature.FINAL, Feature.FOREVER},
}
"""What the checks of these kinds take into account. The other kinds' checks refuse for themselves."""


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


class _Evidence(NamedTuple):
    source: Dynamics | Inclusion | Kernel
    checked: tuple[str, ...] = ()
    trusted: tuple[str, ...] = ()


def check_certificate(
    certificate: str | Path | Certificate, problem: Statement | None = None, execution: Execution | None = None
) -> Verdict:
    """Prove a certificate's claim again, with no solver and no cache, and that it is about ``problem`` if given.

    Raises `CheckFailed` if it does not hold up, and `InputError` for a file that cannot be read as a certificate.
    """
    require_type(certificate, str | Path | Certificate, "certificate", "a path, or an outcome's .certificate")
    require_type(problem, Statement | None, "problem", "a Problem, such as load_problem(path)")
    stored = to_stored(certificate) if isinstance(certificate, Certificate) else read_stored(certificate)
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


def _load(attributes: Mapping[str, Any], arrays: Arrays) -> Certificate:
    try:
        certificate = from_stored(attributes, arrays)
    except InputError as error:
        raise CheckFailed(str(error)) from None
    claims.require_statement(certificate, attributes, arrays)
    return certificate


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
    """From the first evidence that carries the proof. If none does, the last failure stands."""
    if certificate.result.barrier.kind == "trivial":
        claims.require_trivial(certificate.result)
        return ("a risk of at most 1 holds for any system",), ()
    _require_provable(certificate)
    flow = _check_flow(certificate)
    failure = CheckFailed("the certificate has no affine bounds or kernel for its barrier to rest on")
    for evidence in _evidence(certificate, execution):
        try:
            conditions = _check_barrier(certificate, evidence.source, execution)
        except CheckFailed as error:
            failure = error
        else:
            return (
                *flow,
                *evidence.checked,
                *conditions,
                "every stated bound follows from the barrier",
            ), evidence.trusted
    raise failure


def _check_flow(certificate: Certificate) -> tuple[str, ...]:
    if certificate.dynamics is None or certificate.dynamics.flow is None:
        return ()
    from .flow import require_enclosure

    assert certificate.noise is not None
    return (require_enclosure(certificate.dynamics, certificate.noise, certificate.spec),)


def _require_provable(certificate: Certificate) -> None:
    kind, present = certificate.result.barrier.kind, features_of(certificate.noise, certificate.spec)
    if certificate.dynamics is not None and certificate.dynamics.disturbances:
        present |= {Feature.DISTURBANCES}
    if Feature.HINDSIGHT in present and kind != "tube":  # the others let an adversary move before the draws
        raise CheckFailed(f"a barrier of the kind {kind} proves nothing about {Feature.HINDSIGHT}")
    if kind not in SELF_CONTAINED and (refused := sorted(present - _PROVABLE[kind])):
        raise CheckFailed(f"a barrier of the kind {kind} proves nothing about {refused[0]}")


def _evidence(certificate: Certificate, execution: Execution) -> Iterator[_Evidence]:
    """What the barrier may rest on, the least trusting first."""
    dynamics, inclusion, barrier = certificate.dynamics, certificate.inclusion, certificate.result.barrier
    method = certificate.propagator if certificate.propagator in _OWN_PROPAGATORS else "crown"
    if dynamics is not None:
        stage_one.require_modes(dynamics, certificate.spec.safe)
    if dynamics is None and inclusion is not None:
        yield _Evidence(inclusion, trusted=("the imported affine bounds, as no model is stored",))
    elif dynamics is not None and inclusion is not None:
        yield from _bounds_evidence(certificate, dynamics, inclusion, method, execution)
    elif dynamics is not None and isinstance(barrier, StationaryBarrier):
        fresh = stage_one.propagated(dynamics, barrier.partition, method, execution)
        yield _Evidence(fresh, (f"affine bounds on {barrier.cells:,} cells, propagated by {method}",))
    elif dynamics is not None and barrier.kind in ("polynomial", *SELF_CONTAINED):
        yield _Evidence(dynamics)
    if certificate.kernel is not None and isinstance(barrier, StationaryBarrier):
        fits = "a distribution fits each row of the stored kernel"
        yield _Evidence(certificate.kernel, (fits,), ("the imported kernel's transition probabilities",))


def _bounds_evidence(
    certificate: Certificate, dynamics: Dynamics, stored: Inclusion, method: str, execution: Execution
) -> Iterator[_Evidence]:
    foreign = certificate.imported == "bounds" or certificate.propagator not in _OWN_PROPAGATORS
    safe = certificate.spec.safe
    slack = other_tools_slack(safe, certificate.noise) if foreign else stage_one.own_slack(safe)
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
        assert noise is not None
        assert not isinstance(source, Kernel)
        method = certificate.propagator if certificate.propagator in _OWN_PROPAGATORS else "crown"
        folder = "legacy.nodes" if barrier.kind == "nodes" else barrier.kind
        check = import_module(f"{__package__}.{folder}.verdict").check
        return tuple(check(result, System(source, noise), spec, method, execution))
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
