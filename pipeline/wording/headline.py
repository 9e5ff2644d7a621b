"""What a result says first."""

from __future__ import annotations

from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.barriers.result import proves
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.check.share import proved_share
from nnsbf.synthesis.simulation.estimates import format_point

from .advice import MOSTLY
from .claim import behaviour, claim, share_text
from .summary import simulated_risk


def unsafe_from(certificate: Certificate) -> tuple[float, ...] | None:
    """A start that is unsafe itself, or from which simulated runs fail mostly, or more often than is required."""
    spec, simulated = certificate.spec, simulated_risk(certificate)
    if spec.start == "worst" and (start := spec.unsafe_start()) is not None:
        return tuple(start[1][: spec.visible_dim].tolist())
    if simulated is not None and (simulated.estimate >= MOSTLY or certificate.record.get("stop") == Stop.REFUTED):
        return simulated.start
    return None


def proved_part(certificate: Certificate) -> tuple[float, float] | None:
    """The safety probability that the run required and the share of the starts that have it, if only some do."""
    require = certificate.record.get("require")
    if require is None or proves(certificate.risk_bound, require):
        return None
    return (require, share) if (share := proved_share(certificate.result, require)) else None


def _proved(certificate: Certificate) -> str:
    if (part := proved_part(certificate)) is None:
        return claim(certificate)
    start, comma = share_text(part[1]), "," if certificate.spec.goal.sets else ""
    text = f"Proved in part: from {start}, the system {behaviour(certificate.spec)}{comma}"
    text += f" with probability at least {part[0]}."
    return text if certificate.risk_bound >= 1 else f"{text} {claim(certificate)}"


def headline(certificate: Certificate) -> str:
    """The claim, after what is known against the system. That comes from the record, so `check` does not repeat it."""
    spec, simulated = certificate.spec, simulated_risk(certificate)
    if (start := unsafe_from(certificate)) is None:
        return _proved(certificate)
    if spec.start == "worst" and (reason := spec.unsafe_start()) is not None:
        return f"The system is unsafe from {format_point(start)}, where {reason[0]}. {_proved(certificate)}"
    assert simulated is not None
    subject = "The system" if certificate.dynamics else "The midpoint of the stored bounds"
    verdict = "is unsafe" if simulated.estimate >= MOSTLY else "is less safe than required"
    counts = f"{simulated.failures:,} of {simulated.runs:,} simulated runs fail"
    return f"{subject} {verdict} {simulated.origin}: {counts}. {_proved(certificate)}"
