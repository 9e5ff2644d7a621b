"""Where a bound is lost, from the run's record, in words."""

from __future__ import annotations

from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.engine.losses import Cause, Loss, Needs


def names(certificate: Certificate) -> tuple[str, ...]:
    """The names of all axes, hidden states included."""
    return certificate.axes if certificate.states else tuple(f"x{axis + 1}" for axis in range(certificate.spec.dim))


def recorded(certificate: Certificate) -> list[Loss]:
    return [Loss.from_record(stored) for stored in certificate.record.get("losses") or ()]


def needs(certificate: Certificate) -> Needs | None:
    """The seconds and gigabytes that the next refinement would need, if they were recorded."""
    stored = certificate.record.get("next_refinement")
    return Needs(float(stored["seconds"]), float(stored["gigabytes"])) if stored else None


def cause_text(certificate: Certificate, loss: Loss) -> str:
    if loss.axis is not None:
        return f"the cells are too wide along {names(certificate)[loss.axis]}"
    if loss.cause == Cause.DOMAIN:
        return "safe runs leave the domain that the proof covers"
    return "the bounds file is coarse" if certificate.imported else "the bounds on the dynamics are wide"


def facts(certificate: Certificate) -> list[tuple[str, str]]:
    """Rows for a table."""
    rows = []
    for number, loss in enumerate(recorded(certificate), 1):
        first, last = loss.steps
        steps = f"step {first:,}" if first == last else f"steps {first:,} to {last:,}"
        place = ", ".join(f"{name} = {value:.3g}" for name, value in zip(names(certificate), loss.place, strict=True))
        rows.append((f"Loss {number}", f"{loss.share:.0%}: {cause_text(certificate, loss)}; {steps}, near {place}"))
    if (needed := needs(certificate)) is not None:
        seconds = f"{needed.seconds:,.0f}" if needed.seconds >= 10 else f"{needed.seconds:.2g}"
        rows.append(("Next refinement", f"about {seconds} s and {needed.gigabytes:.2g} GB"))
    return rows
