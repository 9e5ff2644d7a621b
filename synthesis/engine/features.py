"""What a problem may have beyond plain noise, bounded boxes and safety. Each engine lists those that it accepts."""

from __future__ import annotations

from enum import StrEnum

from nnsbf.models.noise.laws import Error, Normal
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification


class Feature(StrEnum):
    DISTURBANCES = "disturbances"
    COVARIANCE = "correlated noise"
    MEAN = "noise with a mean"
    LAWS = "noise that is not normal"
    ATOMS = "discrete noise, or a state without noise"
    INTERVALS = "noise that an adversary picks"
    HINDSIGHT = "a numerical error that depends on the draws of the same step"
    CONSTRAINTS = "sets with constraints"
    INFINITE_FACES = "a safe set with an infinite face"
    TARGET = "a target"
    FINAL = "a final set"
    FOREVER = "the horizon forever"


EVERYTHING = frozenset(Feature)


def features_of(noise: Noise | None, spec: Specification) -> frozenset[Feature]:
    present = {
        Feature.CONSTRAINTS: spec.has_constraints,
        Feature.INFINITE_FACES: not spec.safe.is_bounded,
        Feature.TARGET: bool(spec.target),
        Feature.FINAL: bool(spec.final),
        Feature.FOREVER: spec.forever,
    }
    if noise is not None:
        present |= {
            Feature.DISTURBANCES: bool(noise.disturbances),
            Feature.COVARIANCE: noise.factor is not None,
            Feature.MEAN: bool(noise.mean.any()) or any(isinstance(law, Normal) and law.mean for law in noise.laws),
            Feature.LAWS: any(law.spread and not isinstance(law, Normal) for law in noise.laws),
            Feature.ATOMS: any(law.has_atoms and law.random for law in noise.laws),
            Feature.HINDSIGHT: any(isinstance(law, Error) and law.hindsight for law in noise.sources),
            Feature.INTERVALS: not all(law.random for law in noise.laws),
        }
    return frozenset(feature for feature, has in present.items() if has)
