"""A certificate in plain words: the claim, its facts, and what it rests on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.barriers.digits import risk_text, safety_text
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.simulation.estimates import SimulatedRisk

from .text import count

_STOPS = {
    Stop.GIVEN_GRID: "the grid was given, so it was not refined",
    Stop.TARGET: "the risk is at most target_risk",
    Stop.CLOSE: "the bound is within 5% of the simulated risk",
    Stop.PROVED: "the requirement is proved",
    Stop.REFUTED: "the simulation refutes the requirement",
    Stop.UNSAFE: "the system is unsafe",
    Stop.CONVERGED: "refining no longer lowers the bound",
    Stop.ESCAPES: "unbounded noise cannot stay in a bounded set for ever",
    Stop.NO_ENGINE: "no engine takes this problem",
    Stop.TIME: "the time limit",
    Stop.MEMORY: "the memory limit",
    Stop.CLUSTER: "the cluster failed; this is the best bound so far",
    Stop.INTERRUPTED: "interrupted; this is the best bound so far",
}
_METHODS = {
    "stationary": "one piecewise constant barrier",
    "steps": "one barrier for each step",
    "grids": "one barrier for each step",
    "nodes": "a multilinear barrier for each step",
    "tube": "tubes around the nominal paths",
    "polynomial": "a polynomial barrier",
    "trivial": "the trivial barrier",
}
_SHOWN = 4  # boxes of a union


def simulated_risk(certificate: Certificate) -> SimulatedRisk | None:
    stored = certificate.record.get("simulated")
    return SimulatedRisk.from_json(stored) if stored else None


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


def problem_facts(certificate: Certificate) -> list[tuple[str, str]]:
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
    for network in certificate.networks:
        rows += [(network.role.capitalize(), network.wiring), ("Comparison", network.finding)]
    found = {key: finding["text"] for key, finding in certificate.comparisons.items()}
    rows.append(("Environment", found.get("environment", "none was compared, so the plant is as typed")))
    if "transitions" in found:
        rows.append(("Logged data", found["transitions"]))
    return rows


def facts(certificate: Certificate, stages: Mapping[str, Mapping[str, Any]]) -> list[tuple[str, str]]:
    result, simulated = certificate.result, simulated_risk(certificate)
    rows = [("Certified risk", f"at most {risk_text(result.risk_bound)}")]
    if simulated is not None:
        midpoint = "" if certificate.dynamics else ", for the midpoint of the stored bounds"
        rows.append(("Simulated risk", f"an estimate, not a proof{midpoint}: {simulated}"))
    rows += problem_facts(certificate)
    method = f"{result.method}: {_METHODS[result.barrier.kind]}"
    unit = "piece" if result.barrier.kind == "tube" else "cell"
    method += f", on {count(result.barrier.cells, unit)}" if result.barrier.cells else ""
    if result.eta is not None and result.beta is not None and result.risk_bound < 1:
        method += f"; η ≤ {risk_text(result.eta)}, β ≤ {risk_text(result.beta)}"
    rows.append(("Method", method))
    if (stop := certificate.record.get("stop", "")) in _STOPS:
        rows.append(("Stopped", _STOPS[stop]))
    if stages:
        rows.append(("Stages", ", ".join(_stage(name, stage) for name, stage in stages.items())))
    return rows


def _stage(name: str, stage: Mapping[str, Any]) -> str:
    if not stage["cached"]:
        return f"{name} {stage['seconds']:.2f} s"
    return f"{name} reused from the cache" + (
        f" and refined in {stage['seconds']:.2f} s" if stage.get("refined") else ""
    )


def caveats(certificate: Certificate) -> list[str]:
    """What the claim rests on, and the method's own notes."""
    remarks = list(certificate.caveats)
    if certificate.imported:
        remarks.append(f"The result rests on the imported {certificate.imported} file: it holds if that file is sound.")
    if certificate.inclusion is not None and (unbounded := int((~certificate.inclusion.bounded).sum())):
        remarks.append(f"The dynamics have no finite bound in {count(unbounded, 'cell')}, treated as unsafe.")
    return [*remarks, *certificate.result.notes]
