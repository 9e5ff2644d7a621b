"""The checker's entry. It imports the code for a kind of barrier only when a file has that kind."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, require_type
from nnsbf.synthesis.barriers.result import proves
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.certificate.kinds import SELF_CONTAINED
from nnsbf.synthesis.certificate.reading import from_stored, read_stored
from nnsbf.synthesis.engine.features import Feature, features_of

from .failure import CheckFailed
from .self_contained import check_self_contained

if TYPE_CHECKING:
    from .same_problem import Statement

_NOT_SHOWN = (
    "The texts of some constraints are not shown, since they could not be confirmed to state what was verified. "
    "Give --problem, or write the constraints in the problem's own state names."
)


@dataclass(frozen=True)
class Verdict:
    """The ``certificate`` proves its claim, provided that what ``trusted`` lists is right.

    ``checked`` says what was proved again. ``notes`` say what the claim is about, such as an ODE's discretisation;
    those in ``recorded`` are only the file's word. ``shown`` is the certificate as it may be printed: with no text of
    a constraint that is not confirmed, and with the names and texts of the problem, if one was given.
    """

    certificate: Certificate
    checked: tuple[str, ...]
    trusted: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def proves(self, safety: float) -> bool:
        """Whether the claim implies this safety probability."""
        return proves(self.certificate.risk_bound, safety)

    def proved_share(self, safety: float) -> float:
        """At most the share of the initial set's volume in which each start has this safety probability."""
        from .share import proved_share

        return proved_share(self.certificate.result, safety)

    recorded: tuple[str, ...] = ()
    shown: Certificate | None = None


def check_certificate(
    certificate: str | Path | Certificate, problem: Statement | None = None, execution: Execution | None = None
) -> Verdict:
    """Prove a certificate's claim again, with no solver and no cache, and that it is about ``problem`` if given.

    ``certificate`` is a file, a folder with a certificate.nc, or a certificate in memory. Raises `CheckFailed` if it
    does not hold up, and `InputError` for a file that cannot be read as a certificate.
    """
    require_type(certificate, str | Path | Certificate, "certificate", "a path, or an outcome's .certificate")
    stored, same = _stored(certificate), list[str]()
    with np.errstate(all="ignore"):  # every comparison fails for NaN
        loaded = _load(*stored)
        shown, all_confirmed = _with_confirmed_texts(loaded)
        if problem is not None:
            from .same_problem import in_words_of, require_same

            require_same(loaded, problem)
            shown, all_confirmed = in_words_of(problem, loaded), True
            same.append("the model, noise, sets and horizon are the given problem's")
        checked, trusted = _prove(loaded, execution or Execution())
    doubted = [f"that the stored graph stands for the {n.role}, though {n.doubt}" for n in loaded.networks if n.doubt]
    doubted += [f"that the problem describes the system, though {doubt}" for doubt in loaded.remarks("doubts")]
    known = [
        problem.dynamics.caveat if problem and isinstance(problem.dynamics, Dynamics) else "",
        loaded.dynamics.flow.claim if loaded.dynamics and loaded.dynamics.flow else "",
        "" if all_confirmed else _NOT_SHOWN,
    ]
    recorded = tuple(note for note in loaded.caveats if note not in known)
    return Verdict(loaded, (*same, *checked), (*trusted, *doubted), (*filter(None, known), *recorded), recorded, shown)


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


def _with_confirmed_texts(certificate: Certificate) -> tuple[Certificate, bool]:
    """Without the texts of constraints that cannot be confirmed, and whether there was none. The parser is large."""
    if not certificate.spec.has_constraints:
        return certificate, True
    from .texts import with_confirmed_texts

    spec, all_confirmed = with_confirmed_texts(certificate.spec, certificate.states)
    return replace(certificate, spec=spec), all_confirmed


def _prove(certificate: Certificate, execution: Execution) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Sentences on what was checked, and on what was taken on trust."""
    if (kind := certificate.result.barrier.kind) == "trivial":
        from .claims import require_trivial

        require_trivial(certificate.result)
        return ("a risk of at most 1 holds for any system",), ()
    # The other kinds let an adversary move before the draws.
    if Feature.HINDSIGHT in features_of(certificate.noise, certificate.spec) and kind not in ("tube", "values"):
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
