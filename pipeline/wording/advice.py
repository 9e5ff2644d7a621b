"""Why a bound is weak, and what to try. Each sentence follows from the run's own figures."""

from __future__ import annotations

import math

import numpy as np

from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.barriers.digits import safety_text
from nnsbf.synthesis.barriers.result import proves
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.check.share import proved_share
from nnsbf.synthesis.engine.losses import Cause, Loss
from nnsbf.synthesis.simulation.estimates import SimulatedRisk, format_point

from . import losses
from .claim import share_text
from .summary import simulated_risk

MOSTLY = 0.5
"""From this simulated risk on, the system is at fault and not the method."""

_SHOWN = 4  # states at each end of a trajectory
_SMALL, _WEAK = 1e-3, 1.5  # a bound is weak from this risk on, at this many times the simulated one
_FEW = 0.1  # a simulated risk below which a proof for less noise is worth a search
_GOOD = 0.99  # the safety probability whose share of the starts is named, if none is required
_SPARE = 1.5  # times what the next refinement is thought to need, for a limit that is advised


def is_loose(certificate: Certificate) -> bool:
    """Whether the proof falls short of what was asked, or of what simulation says that the system does."""
    simulated, stop = simulated_risk(certificate), certificate.record.get("stop")
    if stop in (Stop.PROVED, Stop.ESCAPES, Stop.NO_ENGINE, Stop.TARGET, Stop.CLOSE) or _is_at_fault(certificate):
        return False
    require = certificate.record.get("require")
    if require is not None:
        return not proves(certificate.risk_bound, require)
    explained = _FEW if simulated is None else _WEAK * (simulated.estimate if simulated.undecided else simulated.high)
    return certificate.risk_bound >= min(1.0, max(_SMALL, explained))


def _is_at_fault(certificate: Certificate) -> bool:
    """Whether the system is, and not the proof."""
    simulated, refuted = simulated_risk(certificate), certificate.record.get("stop") == Stop.REFUTED
    return certificate.spec.unsafe_start() is not None or bool(simulated and (simulated.estimate >= MOSTLY or refuted))


def advice(certificate: Certificate) -> list[str]:
    spec, simulated, stop = certificate.spec, simulated_risk(certificate), certificate.record.get("stop")
    if spec.unsafe_start() is not None:
        return ["Move the initial set into the safe set, and away from the obstacles.", *_other_starts(certificate)]
    if stop == Stop.ESCAPES and not certificate.result.notes:
        return ["Sooner or later, unbounded noise drives every run out of a bounded safe set: give a finite horizon."]
    if stop in (Stop.PROVED, Stop.ESCAPES, Stop.NO_ENGINE):  # for the last two, the search's notes name the cause
        return []
    if simulated is not None and _is_at_fault(certificate):
        return [failure_text(simulated, spec), _change(certificate, simulated), *_other_starts(certificate)]
    if not is_loose(certificate):
        return []
    cause = _cause(certificate, simulated)
    return [*_doubts(simulated, spec), cause, *_other_starts(certificate), *_margin(certificate, simulated)]


def _change(certificate: Certificate, simulated: SimulatedRisk) -> str:
    """For a system that is at fault."""
    limit, record = (
        f"No method can prove a safety probability much above {safety_text(simulated.low)}",
        certificate.record,
    )
    if "require" in record and proved_share(certificate.result, record["require"]):
        more = " A second run goes on from this one, and may prove a larger part." * bool(record.get("cut_short"))
        return f"{limit} from there: start in the proved part, which the report draws, or change the controller.{more}"
    return f"{limit}: change the controller or the sets{_easier_horizon(certificate.spec, simulated)}."


def _other_starts(certificate: Certificate) -> list[str]:
    """For a barrier that was kept, although the worst start fails."""
    result = certificate.result
    if "require" in certificate.record or result.risk_bound < MOSTLY or not proved_share(result, _GOOD):
        return []
    return [
        f"Safety ≥ {_GOOD} is proved from {share_text(proved_share(result, _GOOD))}: with --require {_GOOD}, the "
        "report draws that part."
    ]


def failure_text(simulated: SimulatedRisk, spec: Specification) -> str:
    spec, points = spec.visible, [format_point(point) for point in simulated.trajectory]
    shown = points if len(points) <= 2 * _SHOWN + 3 else [*points[:_SHOWN], "…", *points[-_SHOWN:]]
    verdict, how = "is unsafe" if simulated.estimate >= MOSTLY else "can fail", "does"
    if spec.goal.sets and points and spec.is_safe(np.array(simulated.trajectory[-1], dtype=np.float64)):
        verdict, how = "misses its goal", "has not reached the target" if spec.target else "is outside the final set"
    return (
        f"The system {verdict} {simulated.origin}: {simulated.failures:,} of {simulated.runs:,} "
        f"simulated runs fail. This one {how} at step {len(points) - 1:,}: {' → '.join(shown)}."
    )


def _easier_horizon(spec: Specification, simulated: SimulatedRisk) -> str:
    """More steps help runs that are safe but late, and fewer help those that are safe at first."""
    if not simulated.trajectory or spec.final:
        return ""
    if spec.target:
        late = spec.visible.is_safe(np.array(simulated.trajectory[-1], dtype=np.float64))
        return ", or lengthen the horizon" if late and not spec.forever else ""
    if len(simulated.trajectory) <= 2:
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
    stop, kind = certificate.record.get("stop"), certificate.result.barrier.kind
    weak = "If the bound is weak, it is" if simulated is None or simulated.undecided else "The bound is weak,"
    because, found = f"{weak} most likely because", losses.recorded(certificate)
    if stop in (Stop.INTERRUPTED, Stop.CLUSTER):
        return "The search was interrupted: run it again, and with the cache it goes on from here."
    if found:
        return f"{because} {losses.cause_text(certificate, found[0])}: {_remedy(certificate, found[0])}."
    if stop is None and kind in ("stationary", "polynomial", "trivial"):
        return f"{because} this method uses one barrier for all steps: try --method auto."
    if certificate.imported == "kernel":
        return f"{because} the stored kernel's grid is coarse: start from the model."
    if certificate.imported and _inclusion_is_wide(certificate):
        return f"{because} the affine bounds are wide beside the noise: start from the model."
    if stop == Stop.CONVERGED:
        return "Refining no longer lowers the bound, so more time will not help."
    if stop in (Stop.TIME, Stop.MEMORY):
        causes = {"tube": "the tubes are still wide", "trivial": "the search ended too early"}
        return f"{because} {causes.get(kind, 'the grid is still coarse')}: {_more_room(certificate)}."
    return f"{because} the grid is coarse: raise --cells, or leave the grid to --method auto."


def _remedy(certificate: Certificate, loss: Loss) -> str:
    stop = certificate.record.get("stop")
    if loss.cause == Cause.BOUNDS and certificate.imported:
        return "start from the model, or make the bounds file with more cells"
    if stop == Stop.GIVEN_GRID and loss.axis is not None:
        return f"give {losses.names(certificate)[loss.axis]} more cells in --cells, or leave the grid out"
    if stop == Stop.GIVEN_GRID:
        return "leave the grid out, so that the search can refine it"
    return _more_room(certificate) if stop in (Stop.TIME, Stop.MEMORY) else "refining no longer lowers it"


def _more_room(certificate: Certificate) -> str:
    """Only the limit that was reached is to be raised."""
    needs = losses.needs(certificate)
    if certificate.record.get("stop") == Stop.MEMORY:
        return "raise --memory-limit" + (f" to {_SPARE * needs.gigabytes:.2g} GB or more" if needs else "")
    if needs is None:
        return "raise --time-limit"
    seconds = 10 * math.ceil(_SPARE * needs.seconds / 10)
    return f"run it again with --time-limit {seconds} or more, and with the cache it goes on from here"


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
