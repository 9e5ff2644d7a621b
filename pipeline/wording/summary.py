"""A result in plain words: its facts, how it was found, and what it rests on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.barriers.digits import risk_text
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.simulation.estimates import SimulatedRisk

from .claim import problem_facts, recorded_facts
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
    "values": "value iteration",
    "tube": "tubes around the nominal paths",
    "polynomial": "a polynomial barrier",
    "trivial": "the trivial barrier",
}


def simulated_risk(certificate: Certificate) -> SimulatedRisk | None:
    stored = certificate.record.get("simulated")
    return SimulatedRisk.from_json(stored) if stored else None


def facts(certificate: Certificate, stages: Mapping[str, Mapping[str, Any]]) -> list[tuple[str, str]]:
    result, simulated = certificate.result, simulated_risk(certificate)
    rows = [("Certified risk", f"at most {risk_text(result.risk_bound)}")]
    if simulated is not None:
        midpoint = "" if certificate.dynamics else ", for the midpoint of the stored bounds"
        rows.append(("Simulated risk", f"an estimate, not a proof{midpoint}: {simulated}"))
    rows += problem_facts(certificate) + recorded_facts(certificate)
    method = f"{result.method}: {_METHODS[result.barrier.kind]}"
    unit = "piece" if result.barrier.kind == "tube" else "cell"
    method += f", on {count(result.barrier.cells, unit)}" if result.barrier.cells else ""
    if result.eta is not None and result.beta is not None and result.risk_bound < 1:
        method += f"; η ≤ {risk_text(result.eta)}, β ≤ {risk_text(result.beta)}"
    rows.append(("Method", method))
    if (stop := certificate.record.get("stop", "")) in _STOPS:
        rows.append(("Stopped", _STOPS[stop]))
    if resumed := certificate.record.get("resumed"):
        rows.append(("Resumed", f"after {count(int(resumed), 'refinement')} that the cache had kept"))
    if stages:
        rows.append(("Stages", ", ".join(_stage(name, stage) for name, stage in stages.items())))
    return rows


def _stage(name: str, stage: Mapping[str, Any]) -> str:
    if not stage["cached"]:
        return f"{name} {stage['seconds']:.2f} s"
    if stage.get("reused"):
        regions = f"{stage['reused']:,} of {stage['regions']:,} regions"
        return f"{name} {stage['seconds']:.2f} s ({regions} reused)"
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
