"""What a tube may assume of the noise, given its radius, its cut and whether it averages."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.special import erfcinv, gammaincc

from nnsbf.models.arrays import Floats
from nnsbf.models.noise.laws import Discrete, Interval, Laplace, Law, Normal, Triangular, TruncatedNormal, Uniform
from nnsbf.models.noise.noise import Noise
from nnsbf.synthesis.check.enclosures import EPS, TINY
from nnsbf.synthesis.check.failure import CheckFailed


@dataclass(frozen=True)
class Split:
    """Unless a Laplace source passes its cut, each source is ``middle``, plus at most ``slack``, plus a variable of
    mean 0 that is independent of the past: normal with this ``sigma``, or, unless ``normal``, sub-Gaussian with it."""

    middle: Floats
    slack: Floats
    sigma: Floats
    normal: bool
    radius: float
    past_cut: float
    """The probability that some Laplace source passes its cut, at one step."""
    past_radius: float
    """The probability that the Gaussian part of one step's states and disturbances is outside its ellipsoid."""


def split(noise: Noise, radius: float, cut: float, averaged: bool) -> Split:
    middle, slack, sigma = np.array([_parts(law, cut, averaged) for law in noise.sources]).T
    axes, square = noise.dim + np.count_nonzero(sigma[: len(noise.disturbances)]), radius * radius
    if not sigma.any():
        outside = 0.0
    elif not averaged:
        outside = float(gammaincc(axes / 2, square / 2)) * (1 + 1e-9) + TINY
    elif square > axes:  # E exp(λ |z|²) ≤ (1 − 2 λ)^(−axes / 2), at the best λ
        outside = math.exp(axes / 2 * (1 + math.log(square / axes)) - square / 2) * (1 + 1e-8) + TINY
    else:
        outside = 1.0
    past_cut = sum((math.exp(-cut) * (1 + 1e-9) + TINY for law in noise.sources if isinstance(law, Laplace)), 0.0)
    return Split(middle, slack, sigma, not averaged, radius, past_cut, outside)


def _parts(law: Law, cut: float, averaged: bool) -> tuple[float, float, float]:
    if isinstance(law, Normal):
        return law.mean, 0.0, law.std
    if isinstance(law, Laplace) and averaged and 1 <= cut <= 600:
        # This normal law's tail equals the Laplace tail at 0 and at the cut, and being log-concave is above it between.
        return 0.0, 0.0, law.scale * cut / (math.sqrt(2) * float(erfcinv(math.exp(-cut)))) * (1 + 1e-9)
    if isinstance(law, Laplace):
        return 0.0, law.scale * cut * (1 + 8 * EPS), 0.0
    if isinstance(law, Discrete):
        atoms = [(Fraction(v), Fraction(p)) for v, p in zip(law.values, law.probabilities, strict=True) if p]
        low, high = float(min(atoms)[0]), float(max(atoms)[0])
    elif isinstance(law, Uniform | Triangular | TruncatedNormal | Interval):
        low, high = law.low, law.high
    else:
        raise CheckFailed(f"a tube proves nothing about a {law.kind} law")
    middle, half, rounding = low / 2 + high / 2, (high - low) / 2, 8 * EPS * max(abs(low), abs(high))
    if not half:
        return low, 0.0, 0.0
    if not averaged or isinstance(law, Interval) or (isinstance(law, TruncatedNormal) and middle):
        return middle, half + rounding, 0.0
    half *= 1 + 8 * EPS
    if isinstance(law, Discrete):  # Hoeffding's lemma
        return float(sum(v * p for v, p in atoms) / sum(p for _, p in atoms)), rounding, half
    if isinstance(law, Triangular):  # a sum of two uniform variables, each sub-Gaussian with its own variance
        return middle, rounding, half / math.sqrt(6)
    # A symmetric truncated normal law is a mixture of narrower uniform ones, and more concentrated than the normal.
    return middle, rounding, min(half / math.sqrt(3), law.std if isinstance(law, TruncatedNormal) else math.inf)
