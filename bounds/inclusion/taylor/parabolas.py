"""A parabola near an elementwise function on an interval: Lemmas 2 and 3 of docs/stage1.md.

Library functions are trusted to a few units in the last place; `_ERROR` is well above that.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import EPS, TINY, Bools, Floats
from nnsbf.models.graph.functions import FUNCTIONS

_ERROR = 256 * EPS
_POOR = 0.00437  # where the fourth derivative costs this share of the function's rise, the interval is cut into parts
_PARTS = 8
_DIPS = {"silu": (-1.29, -1.27, -0.278465), "gelu": (-0.76, -0.75, -0.169972)}  # around the minimum, and below it


class Parabola(NamedTuple):
    """For z = midpoint + u · halfwidth: ``|f(z) − constant − slope · u − bend · u²| ≤ miss`` and ``least ≤ f ≤ most``.

    Where f may be undefined or overflow, ``miss`` is not finite.
    """

    constant: Floats
    slope: Floats
    bend: Floats
    miss: Floats
    least: Floats
    most: Floats


def around_kink(corner: Floats, left: Floats, low: Floats, high: Floats, curved: Bools) -> Parabola:
    """For z right of the corner and a line of slope ``left`` before it, with the corner inside the interval.

    The corner or ``left`` is 0. The result is the best parabola, or where it may not be ``curved`` the best line.
    """
    half, turn = (high - low) / 2, 1 - left
    place = (corner - (low + high) / 2) / half
    before, after = (corner - low) / half, (high - corner) / half
    # |w| / 2 for w = u − place. The parabola is bend · w² + tilt · w, lowered by half its gap.
    long = np.maximum(before, after)
    short = np.minimum(np.minimum(before, after), long / 2)
    bend = curved * 4 * short / (2 * short + long) ** 2
    tilt = np.where(curved, np.sign(after - before) * (0.5 - bend * long), (after - before) / 4)
    gap = np.where(curved, bend * long * long / 4, -before * after / 2)
    scale, rise = turn * half, (1 + left) / 2 * half + turn * half * tilt
    at_low = corner + left * low
    margin = _ERROR * (1 + np.abs(left)) * np.maximum(-low, high) + TINY
    return Parabola(
        corner - rise * place + scale * (bend * place * place + np.abs(gap) / 2),
        rise - 2 * scale * bend * place,
        scale * bend,
        np.abs(scale * gap) / 2 + margin,
        np.minimum(at_low - margin * (left > 0), corner),
        np.maximum(at_low + margin * (left < 0), high),
    )


def around_curve(name: str, parameter: Floats, low: Floats, high: Floats, curved: Bools) -> Parabola:
    """For a smooth function, on vectors of intervals. It is a line where it may not be ``curved``."""
    fit, doubt = _interpolated(name, parameter, low, high)
    flat = np.where(curved, 0.0, fit.bend)
    fit = fit._replace(constant=fit.constant + flat / 2, bend=fit.bend - flat, miss=fit.miss + np.abs(flat) / 2)
    rise = fit.most - fit.least
    poor = np.flatnonzero(~(doubt <= _POOR * rise) & _is_wide(low, high, 64 * _PARTS))
    if poor.size:
        own = parameter if parameter.size == 1 else parameter[poor]
        for part, better in zip(fit, _by_parts(name, own, low[poor], high[poor], curved[poor]), strict=False):
            part[poor] = better
    fit = _or_constant(fit)
    fit.miss[~_defined(name, parameter, low, high)] = np.inf
    return fit


def _is_wide(low: Floats, high: Floats, factor: float = 1.0) -> Bools:
    """Whether rounding moves points of the interval by a negligible share of it."""
    return high - low > factor * (1e-10 * np.maximum(-low, high) + 1e-100)


def _interpolated(name: str, parameter: Floats, low: Floats, high: Floats) -> tuple[Parabola, Floats]:
    """From the cubic through u = ±1 and ±1/2, with u³ replaced by 3u/4. Also what that cubic may miss."""
    middle, half, reach = (low + high) / 2, (high - low) / 2, np.maximum(-low, high)
    at_low, before, after, at_high = (
        FUNCTIONS[name](z, parameter) for z in (low, middle - half / 2, middle + half / 2, high)
    )
    least, most = _extent(name, parameter, low, high, at_low, at_high)
    outer, inner, outer_rise, inner_rise = at_high + at_low, after + before, at_high - at_low, after - before
    slope, bend, wiggle = (outer_rise + inner_rise) / 3, (outer - inner) / 1.5, np.abs(outer_rise - 2 * inner_rise) / 6
    doubt = _fourth_derivative(name, parameter, low, high, least, most) * np.square(half * half) * (1.001 / 96)
    doubt[~_is_wide(low, high)] = np.inf
    floor = _ERROR * reach + TINY if name in _DIPS else TINY
    margin = _ERROR * (np.maximum(-least, most) + (np.abs(slope) + np.abs(bend) + wiggle) * (reach / half)) + floor
    least, most = least - _ERROR * np.abs(least) - floor, most + _ERROR * np.abs(most) + floor
    if name == "power":
        least = np.where((low >= 0) | (parameter % 2 == 0), np.maximum(least, 0.0), least)
    return Parabola(outer / 2 - bend, slope, bend, wiggle + doubt + margin, least, most), doubt


def _or_constant(fit: Parabola) -> Parabola:
    """In place: the middle of the range, where that is as good. Written so that a NaN, too, gives way to it."""
    worse = np.flatnonzero(~(fit.miss < 0.4937 * (fit.most - fit.least)))
    least, most = fit.least[worse], fit.most[worse]
    fit.constant[worse], fit.slope[worse], fit.bend[worse] = (least + most) / 2, 0.0, 0.0
    fit.miss[worse] = (most - least) / 2 + _ERROR * np.maximum(-least, most)
    return fit


def _by_parts(name: str, parameter: Floats, low: Floats, high: Floats, curved: Bools) -> tuple[Floats, ...]:
    """Constant, slope, bend and miss of a least-squares fit, which is compared with a parabola on each part."""
    shares = np.linspace(0, 1, _PARTS + 1)[:, None]
    edges = low * (1 - shares) + high * shares
    each = parameter if parameter.size == 1 else np.tile(parameter, _PARTS)
    parts = _or_constant(_interpolated(name, each, edges[:-1].ravel(), edges[1:].ravel())[0])
    constants, slopes, bends, misses = (part.reshape(_PARTS, -1) for part in parts[:4])
    u = shares[:-1] + shares[1:] - 1
    even = u * u - (u * u).mean()
    slope, bend = (constants * u).sum(0) / (u * u).sum(), curved * (constants * even).sum(0) / (even * even).sum()
    # The difference on each part, as a parabola in the part's own u. Its extremes are at the ends or the vertex.
    a, b, c = bends - bend / _PARTS**2, slopes - (slope + 2 * bend * u) / _PARTS, constants - (slope + bend * u) * u
    vertex = np.where(np.abs(b) < 2 * np.abs(a), -b / (2 * a), 1.0)
    extremes = np.stack([c + a - b, c + a + b, c + (a * vertex + b) * vertex])
    bottom, top = (extremes.min(0) - misses).min(0), (extremes.max(0) + misses).max(0)
    size = (np.abs(constants) + np.abs(slopes) + np.abs(bends) + misses).max(0)
    margin = _ERROR * (size + (np.abs(slope) + np.abs(bend)) * (np.maximum(-low, high) / (high - low)))
    return (top + bottom) / 2, slope, bend, (top - bottom) / 2 + margin


def _holds(low: Floats, high: Floats, point: float, period: float) -> Bools:
    """Whether the interval may hold the point, or one that is a whole number of periods from it."""
    slack = _ERROR * (1 + np.maximum(-low, high))
    return np.asarray(np.floor((high - point) / period + slack) >= (low - point) / period - slack)


def _defined(name: str, p: Floats, low: Floats, high: Floats) -> Bools:
    """Whether the function is real and continuous on the whole interval."""
    if name == "power":
        return np.where(p % 1 == 0, (p >= 0) | (low > 0) | (high < 0), (low > 0) | ((low == 0) & (p > 0)))
    return ~_holds(low, high, math.pi / 2, math.pi) if name == "tan" else low > (0 if name == "log" else -np.inf)


def _extent(name: str, p: Floats, low: Floats, high: Floats, at_low: Floats, at_high: Floats) -> tuple[Floats, Floats]:
    """The range over the interval, before rounding."""
    least, most = np.minimum(at_low, at_high), np.maximum(at_low, at_high)
    if name == "power":
        least[(p > 0) & (p % 2 == 0) & (low < 0) & (high > 0)] = 0.0
    elif name in _DIPS:
        first, last, bottom = _DIPS[name]
        least[(low < last) & (high > first)] = bottom
    elif name in ("sin", "cos"):
        peak = math.pi / 2 if name == "sin" else 0.0
        least[_holds(low, high, peak + math.pi, math.tau)], most[_holds(low, high, peak, math.tau)] = -1.0, 1.0
    return least, most


def _fourth_derivative(name: str, p: Floats, low: Floats, high: Floats, least: Floats, most: Floats) -> Floats:
    """A bound on its size, on an interval where the function ranges from ``least`` to ``most``."""
    if name in ("tanh", "sigmoid"):  # 8 y (1 − y²)(2 − 3 y²) at y = tanh z, and sigmoid z = (1 + tanh(z / 2)) / 2
        gain, least, most = (1.0, least, most) if name == "tanh" else (1 / 32, 2 * least - 1, 2 * most - 1)
        nearest = np.maximum(np.maximum(least, -most), 0.0)
        return gain * np.minimum(4.09, 8 * (1 + _ERROR - nearest * nearest))
    size, nearest = np.maximum(-least, most), np.maximum(np.maximum(low, -high), 0.0)
    match name:
        case "sin" | "cos" | "exp":
            bound = size + TINY
        case "power":
            factor = np.abs(p * (p - 1) * (p - 2) * (p - 3))
            steepest = np.where(p >= 4, np.maximum(-low, high), nearest)
            bound = np.where(factor == 0, 0.0, factor * (steepest ** (p - 4) + TINY))
        case "log":
            bound = 6 / low**4 + TINY
        case "tan":
            bound = 8 * size * (1 + size * size) * (2 + 3 * size * size)
        case "atan":
            bound = np.minimum(4.67, 24 / (1 + nearest * nearest) ** 2.5 + TINY)
        case "elu":  # it has none at 0; f″ lies in [0, 1], so the cubic misses by at most a third of halfwidth²
            bound = np.where(low >= 0, 0.0, np.where(high <= 0, np.exp(high) + TINY, 128 / (high - low) ** 2))
        case _:
            peak, tail = {"softplus": (0.125, 0.5), "silu": (0.5, 1.0), "gelu": (1.6, 3.0), "erf": (4.41, 7.0)}[name]
            bound = np.minimum(peak, tail * np.exp(-nearest / 2) + TINY)
    return np.asarray(bound)
