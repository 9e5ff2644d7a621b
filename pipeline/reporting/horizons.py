"""Which horizons have a bound of their own."""

from __future__ import annotations

import numpy as np

from nnsbf.models.arrays import Ints
from nnsbf.synthesis.certificate.certificate import Certificate


def informative_horizons(certificate: Certificate) -> Ints:
    """The finite horizons whose bound is neither trivial nor just another one's, and the problem's own.

    A bound on safety alone holds for every shorter horizon too, and one on reaching a target for every longer one.
    """
    spec, risks = certificate.spec, certificate.result.risk_by_horizon
    informative = risks < 1
    if spec.target:
        informative[1:] &= risks[1:] < risks[:-1]
    elif not spec.final:
        informative[:-1] &= risks[:-1] < risks[1:]
    informative[0], informative[-1] = False, not spec.forever
    return np.flatnonzero(informative)


def thinned(horizons: Ints, most: int, logarithmic: bool = False) -> Ints:
    """At most that many, with the last."""
    if horizons.size <= most:
        return horizons
    if logarithmic:
        return np.asarray(horizons[np.unique(np.geomspace(1, horizons.size, most).round().astype(int)) - 1])
    return np.asarray(horizons[np.ceil(np.arange(1, most + 1) * horizons.size / most).astype(int) - 1])
