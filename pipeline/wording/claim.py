"""What a certificate claims, and about which problem, in plain words."""

from __future__ import annotations

import math
from collections.abc import Sequence

from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.digits import safety_text
from nnsbf.synthesis.certificate.certificate import Certificate

from .text import count

_SHOWN = 4  # boxes of a union


def _union(boxes: Sequence[Box]) -> str:
    rest = f" and {len(boxes) - _SHOWN:,} more" if len(boxes) > _SHOWN else ""
    return " ∪ ".join(map(str, boxes[:_SHOWN])) + rest


def behaviour(spec: Specification) -> str:
    """Completes "the system …"."""
    safety = f"in the safe set{' and out of the obstacles' if spec.obstacles else ''}"
    return spec.goal.words(safety, None if spec.forever else count(spec.steps, "step"))


def claim(certificate: Certificate) -> str:
    spec, risk = certificate.spec, certificate.risk_bound
    if risk >= 1:
        return f"Nothing is proved: 0 is the best bound on the probability that the system {behaviour(spec)}."
    comma = "," if spec.goal.sets else ""
    probability = f"at least {safety_text(risk)}" if risk else "1"
    return f"Proved: {_premise(certificate)}, the system {behaviour(spec)}{comma} with probability {probability}."


def _premise(certificate: Certificate) -> str:
    uniform, hidden = certificate.spec.start == "uniform", certificate.dynamics.hidden if certificate.dynamics else ()
    start = "from a start that is drawn evenly from the initial set" if uniform else "from every initial state"
    return start + "".join(f", for every {s.name} in {Box(s.low, s.high)}" for s in hidden if s.low < s.high)


def share_text(share: float) -> str:
    """Rounded down."""
    return f"at least {math.floor(1000 * share) / 10:g}% of the initial set"


def requirement_fact(safety: float, met: bool, share: float) -> tuple[str, str]:
    part = f" from every start, but from {share_text(share)}" if share and not met else ""
    return "Requirement", f"safety ≥ {safety}: {'' if met else 'NOT '}proved{part}"


def problem_facts(certificate: Certificate) -> list[tuple[str, str]]:
    """Rows for a table: the sets and the noise, which the proof is about."""
    spec, hidden = certificate.spec.visible, certificate.dynamics.hidden if certificate.dynamics else ()
    rows = [
        ("States", ", ".join(certificate.states)),
        ("Safe set", str(spec.safe)),
        ("Initial set", _union(spec.initial)),
    ]
    if spec.obstacles:
        rows.append(("Obstacles", _union(spec.obstacles)))
    if spec.goal.sets:
        rows.append(("Target" if spec.target else "Final set", _union(spec.goal.sets)))
    rows += [("Unknown constant", f"{s.name} in {Box(s.low, s.high)}") for s in hidden if s.constant]
    if remembered := [state.name for state in hidden if not state.constant]:
        rows.append(("Memory", "; ".join(remembered)))
    if certificate.noise is not None:
        rows += certificate.noise.facts(len(hidden))
    return rows


def recorded_facts(certificate: Certificate) -> list[tuple[str, str]]:
    """Rows for a table: what the run recorded of the model's origin, which no checker can confirm."""
    rows = []
    for network in certificate.networks:
        rows += [(network.role.capitalize(), network.wiring), ("Comparison", network.finding)]
    found = {key: finding["text"] for key, finding in certificate.comparisons.items()}
    rows.append(("Environment", found.get("environment", "none was compared, so the plant is as typed")))
    if "transitions" in found:
        rows.append(("Logged data", found["transitions"]))
    return rows
