"""Give the numerical errors of the dynamics their bounds, which depend on the sets and on the noise."""

from __future__ import annotations

import dataclasses

from nnsbf.models.dynamics import Dynamics
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification

from .flow import with_enclosure
from .pilot import Pilot
from .rounding import with_rounding


def with_bounded_errors(stated: Dynamics, noise: Noise, spec: Specification) -> Dynamics:
    """The flow comes last, as it holds the controller's output with its rounding."""
    pilot = Pilot(stated, noise, spec)
    bounded = with_rounding(stated, spec, pilot)
    if stated.flow is not None:
        bounded = with_enclosure(bounded, spec, pilot)
    return dataclasses.replace(bounded, stated=stated, made_for=spec)
