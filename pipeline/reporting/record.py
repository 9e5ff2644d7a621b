"""The certificate's record of its run. It is no part of the proof, and any of it may be missing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.pipeline.wording import losses
from nnsbf.pipeline.wording.summary import facts, simulated_risk
from nnsbf.synthesis.barriers.result import require_safety
from nnsbf.synthesis.certificate.certificate import Certificate


class Level(NamedTuple):
    """One round of refinement, with the best bound and the time up to its end."""

    cells: int
    risk_bound: float
    seconds: float
    engine: str


class Stage(NamedTuple):
    name: str
    seconds: float
    cached: bool


def levels(certificate: Certificate) -> list[Level]:
    stored = certificate.record.get("levels") or ()
    return [
        Level(int(level["cells"]), float(level["risk_bound"]), float(level["seconds"]), str(level.get("engine", "")))
        for level in stored
    ]


def stages(certificate: Certificate) -> list[Stage]:
    stored = certificate.record.get("stages") or {}
    return [Stage(str(name), float(stage["seconds"]), bool(stage["cached"])) for name, stage in stored.items()]


def equations(certificate: Certificate) -> list[str]:
    return [str(line) for line in certificate.record.get("equations") or ()]


def require_readable(certificate: Certificate) -> None:
    """Loading a certificate does not look into its record."""
    try:
        levels(certificate), stages(certificate), equations(certificate), facts(certificate, {})
        losses.facts(certificate)
        require_safety(certificate.record.get("require"))
        if (simulated := simulated_risk(certificate)) is not None:
            points = [simulated.start, *simulated.trajectory]
            np.array(points, dtype=np.float64).reshape(len(points), certificate.spec.visible_dim)
            np.array(simulated.full_start, dtype=np.float64).reshape(certificate.spec.dim)
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(f"the certificate's record of its run is damaged ({error!r}): make it again") from None


def require_recorded(certificate: Certificate, figure: str) -> None:
    if figure == "refinement" and not levels(certificate):
        raise InputError(
            "the certificate records no refinement, which only the methods auto and tube do: choose another figure"
        )
    if figure == "stages" and not stages(certificate):
        raise InputError("the certificate records no times: make it with `nnsbf run`, or choose another figure")
