"""Each source of noise as a centre, plus a bounded part, plus a Gaussian or sub-Gaussian part."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, ndtri

from nnsbf.models.arrays import EPS, TINY, Floats
from nnsbf.models.noise.laws import Discrete, Laplace, Law, Normal, Triangular, TruncatedNormal, Uniform
from nnsbf.models.noise.noise import Noise

_LAPLACE_SHARE = 0.5  # of the escape probability, if there is a Gaussian part too


class Sources(NamedTuple):
    """But for the probability ``lost`` at each step, every source is within ``reach`` of ``centre`` plus a variable
    of variance ``std²``: normal if ``exact``, else sub-Gaussian. The Gaussian part of a step's inputs leaves the
    ellipsoid of ``radius`` with a probability of at most ``outside``."""

    centre: Floats
    reach: Floats
    std: Floats
    exact: bool
    radius: float
    cut: float
    outside: float
    lost: float


def can_average(noise: Noise) -> bool:
    return any(_proxy(law, 1.0) for law in noise.sources)


def sources_for(noise: Noise, escape: float, averaged: bool) -> Sources:
    """``escape`` is the probability to spend on each step."""
    laplaces = sum(isinstance(law, Laplace) for law in noise.sources)
    exact = not (averaged and can_average(noise))
    gaussian = not exact or any(isinstance(law, Normal) for law in noise.sources)
    share = (_LAPLACE_SHARE if gaussian else 1.0) if laplaces else 0.0
    cut = max(math.log(laplaces / (share * escape)), 1.0) if laplaces else 0.0
    std = np.array([law.std if isinstance(law, Normal) else _proxy(law, cut) * (not exact) for law in noise.sources])
    centre, reach = np.array(
        [_bounded(law, cut, deviation > 0) for law, deviation in zip(noise.sources, std, strict=True)]
    ).T
    radius = outside = 0.0
    if std.any():
        axes = noise.dim + int(np.count_nonzero(std[: len(noise.disturbances)]))
        radius, outside = _ellipsoid(axes, escape * (1 - share), exact)
    return Sources(centre, reach, std, exact, radius, cut, outside, laplaces * math.exp(-cut))


def _proxy(law: Law, cut: float) -> float:
    """A σ for which the law is sub-Gaussian about its centre, or 0. A Laplace variable counts as 0 past its cut."""
    if isinstance(law, Laplace):
        return law.scale * cut / -float(ndtri(math.exp(-cut) / 2)) * (1 + 1e-9)
    half = (law.support[1] - law.support[0]) / 2 * (1 + 8 * EPS)
    if isinstance(law, Uniform | Triangular):
        return half / math.sqrt(3 if isinstance(law, Uniform) else 6)
    if isinstance(law, TruncatedNormal) and law.low == -law.high:
        return min(law.std, half / math.sqrt(3))
    return half if isinstance(law, Discrete) else 0.0


def _bounded(law: Law, cut: float, gaussian: bool) -> tuple[float, float]:
    if isinstance(law, Normal):
        return law.mean, 0.0
    if isinstance(law, Laplace):
        return 0.0, 0.0 if gaussian else cut * law.scale * (1 + 8 * EPS)
    low, high = law.support
    if low == high:
        return low, 0.0
    rounding = 8 * EPS * max(-low, high)
    return (law.centre, rounding) if gaussian else (low / 2 + high / 2, (high - low) / 2 + rounding)


def _ellipsoid(axes: int, probability: float, exact: bool) -> tuple[float, float]:
    """A radius, and the probability outside it: by the χ² law, or by Chernoff's bound on it."""
    square = float(chdtri(axes, probability))
    if exact:
        return math.sqrt(square), float(chdtrc(axes, square)) + TINY
    square = max(square, 2.0 * axes)
    for _ in range(30):
        square = axes + axes * math.log(square / axes) - 2 * math.log(probability)
    return math.sqrt(square), math.exp((axes * math.log(square / axes) + axes - square) / 2)
