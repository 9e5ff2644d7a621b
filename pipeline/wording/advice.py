"""Why a bound is weak, and what to try. Each sentence must be true of the run that it is shown for."""

from __future__ import annotations

import numpy as np

from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.barriers.digits import safety_text
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.simulation.estimates import SimulatedRisk, format_point

from .summary import simulated_risk

MOSTLY = 0.5
"""From this simulated risk on, the system is at fault and not the method."""

_SHOWN = 4  # states at each end of a trajectory
_SMALL, _WEAK = 1e-3, 1.5  # a bound is weak from this risk on, at this many times the simulated one
_FEW = 0.1  # a simulated risk below which a proof for less noise is worth a search
_GRID_STATES = 4  # beyond which no grid that fits in memory is fine


def advice(certificate: Certificate) -> list[str]:
    spec, simulated, risk = certificate.spec, simulated_risk(certificate), certificate.risk_bound
    stop = certificate.record.get("stop")
    if spec.unsafe_start() is not None:
        return ["Move the initial set into the safe set, and away from the obstacles."]
    if stop == Stop.ESCAPES and not certificate.result.notes:
        return ["Sooner or later, unbounded noise drives every run out of a bounded safe set: give a finite horizon."]
    if stop in (Stop.PROVED, Stop.ESCAPES, Stop.NO_ENGINE):  # for the last two, the search's notes name the cause
        return []
    if simulated is not None and (simulated.estimate >= MOSTLY or stop == Stop.REFUTED):
        most = safety_text(simulated.low)
        return [
            failure_text(simulated, spec),
            f"No method can prove a safety probability much above {most}: change the controller or the sets"
            f"{_easier_horizon(spec)}.",
        ]
    explained = _FEW if simulated is None else _WEAK * (simulated.estimate if simulated.undecided else simulated.high)
    if stop in (Stop.TARGET, Stop.CLOSE) or risk < min(1.0, max(_SMALL, explained)):
        return []
    return [*_doubts(simulated, spec), _cause(certificate, simulated), *_margin(certificate, simulated)]


def failure_text(simulated: SimulatedRisk, spec: Specification) -> str:
    spec, points = spec.visible, [format_point(point) for point in simulated.trajectory]
    shown = points if len(points) <= 2 * _SHOWN + 3 else [*points[:_SHOWN], "…", *points[-_SHOWN:]]
    verdict, how = "is unsafe", "does"
    if spec.goal.sets and points and spec.is_safe(np.array(simulated.trajectory[-1], dtype=np.float64)):
        verdict, how = "misses its goal", "has not reached the target" if spec.target else "is outside the final set"
    return (
        f"The system {verdict} {simulated.origin}: {simulated.failures:,} of {simulated.runs:,} "
        f"simulated runs fail. This one {how} at step {len(points) - 1:,}: {' → '.join(shown)}."
    )


def _easier_horizon(spec: Specification) -> str:
    """Only safety alone is sure to get easier with fewer steps, and only a target with more."""
    if spec.target:
        return "" if spec.forever else ", or lengthen the horizon"
    if spec.final or spec.horizon == 1:
        return ""
    return ", or give a finite horizon" if spec.forever else ", or shorten the horizon"


def _doubts(simulated: SimulatedRisk | None, spec: Specification) -> list[str]:
    if simulated is None or not simulated.undecided:
        return []
    if spec.target:
        return [
            f"{simulated.undecided:,} of {simulated.runs:,} simulated runs had not reached the target after "
            f"{simulated.steps:,} steps. One that never does has failed, so the true risk may be as high as the bound."
        ]
    return [
        f"The simulation covers only the first {simulated.steps:,} steps, so the true risk may be as high as the bound."
    ]


def _cause(certificate: Certificate, simulated: SimulatedRisk | None) -> str:
    spec, stop, kind = certificate.spec, certificate.record.get("stop"), certificate.result.barrier.kind
    weak = "If the bound is weak, it is" if simulated is None or simulated.undecided else "The bound is weak,"
    because, horizon = f"{weak} most likely because", _easier_horizon(spec)
    if stop is None and kind in ("stationary", "polynomial", "trivial"):
        return f"{because} this method uses one barrier for all steps: try --method auto."
    if certificate.imported == "kernel":
        return f"{because} the stored kernel's grid is coarse: start from the model."
    wide = _inclusion_is_wide(certificate)
    if wide and (certificate.imported or certificate.propagator != "alpha-crown"):
        fix = "start from the model" if certificate.imported else "try --set bounds.method=alpha-crown"
        return f"{because} the affine bounds are wide beside the noise: {fix}."
    if stop == Stop.CONVERGED:
        return f"Refining no longer lowers the bound, so more time will not help: narrow the initial set{horizon}."
    if stop in (Stop.INTERRUPTED, Stop.CLUSTER):
        return "The search was interrupted: it may lower the bound if it runs to its end."
    if stop in (Stop.TIME, Stop.MEMORY):
        flag = "--memory-limit" if stop == Stop.MEMORY else "--time-limit"
        if certificate.risk_bound >= 1 and spec.dim >= _GRID_STATES:
            return (
                f"The search reached its limit: raise {flag}, or narrow the initial set{horizon}. That may not be "
                f"enough: with {spec.dim} states a fine grid is very large, and a tube needs small noise."
            )
        causes = {"tube": "the tubes are still wide", "trivial": "the search ended too early"}
        coarse = causes.get(kind, "the grid is still coarse")
        return f"{because} {coarse}: raise {flag}{horizon}."
    return f"{because} the grid is coarse: raise --cells, or leave the grid to --method auto."


def _margin(certificate: Certificate, simulated: SimulatedRisk | None) -> list[str]:
    noisy = certificate.noise is not None and any(law.spread for law in certificate.noise.sources)
    if simulated is None or not noisy or certificate.risk_bound < MOSTLY or simulated.estimate >= _FEW:
        return []
    if simulated.undecided and certificate.spec.target:
        return []
    return [
        "Few simulated runs fail. To find how much noise the system can be proved to stand, and how much breaks it, "
        "run `nnsbf margin PROBLEM --require 0.999`."
    ]


def _inclusion_is_wide(certificate: Certificate) -> bool:
    """Whether the typical gap between the bounds is above both the noise and a cell's width."""
    inclusion, noise, cells = certificate.inclusion, certificate.noise, certificate.result.barrier.cells
    if inclusion is None or noise is None or not cells:
        return False
    box = inclusion.partition.box
    cell = (box.high - box.low) / cells ** (1 / box.dim)
    return bool((np.median(inclusion.gaps, axis=0) > np.maximum(noise.std, cell)).any())
