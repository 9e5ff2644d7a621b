"""The weights of each law, rounded up far enough that the checker's own enclosures confirm them."""

from __future__ import annotations

import math

import numpy as np

from nnsbf.bounds.inclusion.moves import Add
from nnsbf.models.arrays import EPS, Floats
from nnsbf.models.noise.laws import Discrete, Law
from nnsbf.synthesis.barriers.stencil import PARTS, Quadrature, Stencil

from .settings import SETTINGS

_PAD = 1e-8  # relative
_WIDTHS = 50  # times the width of a law's own enclosures, since the checker's may be wider
_MOST_MASS = 1 + 1e-4  # of all weights of a draw, with their rounding
_MOST_OF_FEW_SAMPLES = 1 + 5e-4  # with more, the draw gets fewer cells, since each step multiplies the bound by it
_WIDEST_CELL = 1e40  # times the noise. A wider one would overflow, and `_PAD` covers the difference.
_LEAST = 1e-100  # no positive weight is smaller, so that no product underflows


def _hat_masses(law: Law, points: Floats) -> Floats:
    """The mean of each point's hat function, over the range of the rising ``points[..., j]`` (Lemma 5)."""

    def from_the_right(own: Law, at: Floats) -> Floats:
        (least, most), tails, steps = own.excess(at), own.tail(at[..., [0, -1]]), np.diff(at)
        slopes = np.concatenate([tails[1][..., :1], -np.diff(most) / steps, tails[0][..., 1:]], axis=-1)
        doubt = (most - least + 4 * EPS * most)[..., :-1] / steps
        doubt = np.concatenate([doubt[..., :1] + (tails[1] - tails[0]).min(axis=-1, keepdims=True), doubt], axis=-1)
        return np.asarray(np.maximum(-np.diff(slopes), 0.0) + _WIDTHS * 4 * doubt)

    masses = np.minimum(from_the_right(law, points), from_the_right(law.mirrored(), -points[..., ::-1])[..., ::-1])
    return _rounded_up(masses)


def _rounded_up(masses: Floats | float) -> Floats:
    """A mass that is not a number counts as 1."""
    return np.where(np.less_equal(masses, 0), 0.0, np.nan_to_num(masses, nan=1.0) * (1 + _PAD) + _LEAST)


def _outside(law: Law, low: float, high: float) -> float:
    tails = law.mirrored().tail(np.array(-low))[1] + law.tail(np.array(high))[1]
    return float(_rounded_up(tails))


def stencil_of(add: Add, spacing: float, farthest: int, negligible: float, power: int) -> Stencil:
    """For cells of this spacing, and windows up to ``farthest`` cells wide. The band leaves out a negligible mass."""
    law, middle = add.law if add.scale > 0 else add.law.mirrored(), add.shift / spacing
    unit = min(spacing / abs(add.scale), _WIDEST_CELL * float(np.abs(law.reach(negligible)).max()))
    low, high = np.add(np.divide(law.reach(SETTINGS.pad_mass), unit), middle)
    pads = [min(max(math.ceil(own) + 1, 0), 2 * farthest) for own in (high, -low)]
    most = farthest + max(pads)
    low, high = np.clip(np.add(np.divide(law.reach(negligible), unit), middle), -most, most) * PARTS
    first = math.floor(low) - 1
    shifts = (first + np.arange(4 * math.ceil((high + 2 - first) / 4))) / PARTS
    slip = 64 * EPS * (np.abs(shifts).max() + abs(middle) + 1)  # of a position, in cells
    points = (shifts - middle) * unit
    masses = _hat_masses(law, points)
    weights = masses + 64 * PARTS * slip * np.convolve(masses, np.ones(3), "same")
    rest = _outside(law, points[0] + slip * unit, points[-1] - slip * unit)
    reach = math.ceil(np.abs(shifts).max()) + 1
    samples = int(np.clip(SETTINGS.tail_points // reach, 2, SETTINGS.tail_samples))
    distances = np.arange(-reach * samples, reach * samples) / samples
    leaving = []
    for own, sign, edge in ((law.mirrored(), -1, -shifts[0]), (law, 1, shifts[-1])):
        past, beyond = (own.tail((at - sign * middle) * unit) for at in (distances - slip, np.array(edge + slip)))
        in_band = np.where(distances < edge, np.maximum(past[1] * (1 + _PAD) - beyond[0] * (1 - _PAD), 0.0), 0.0)
        leaving.append(_above(_rounded_up(in_band).reshape(-1, samples) ** (1 / power)))
    return Stencil(first, weights, rest, np.array(leaving), samples, (pads[0], pads[1]))


def _above(steps: Floats) -> Floats:
    """Node values whose interpolant is above a falling step function, given as ``[cell, step]``. The first is 1."""
    shares = np.arange(1, steps.shape[1] + 1) / steps.shape[1]
    left, right = steps[:, :1], steps[:, -1:]
    excess = np.maximum(steps - left - shares * (right - left), 0.0).max(axis=1, keepdims=True)
    flat = left + right + 2 * excess >= 2 * left
    left, right = (np.where(flat, left, own + excess)[:, 0] for own in (left, right))
    return np.asarray(np.maximum(np.append(left, 0.0), np.append(1.0, right)) * (1 + _PAD))


def quadrature_of(law: Law, count: int, negligible: float, power: int) -> Quadrature:
    """About ``count`` cells, narrow where the law is dense. Doubling the count keeps their ends."""
    if isinstance(law, Discrete):
        values, atom = np.unique(law.atoms[0], return_inverse=True)
        groups = np.array_split(np.arange(values.size), min(values.size, max(count, SETTINGS.single_atoms)))
        ends = np.array([values[group[[0, -1]]] for group in groups])
        masses: Floats = np.bincount(atom, law.atoms[1]).astype(np.float64)
        shares = [(values[own] - low) / (high - low or 1.0) for own, (low, high) in zip(groups, ends, strict=True)]
        weights = [masses[own] @ _bernstein(at, power) for own, at in zip(groups, shares, strict=True)]
        return Quadrature(ends, _rounded_up(np.array(weights) + _slip(ends, np.array(weights))), 0.0, 1)
    fine = np.linspace(*law.reach(negligible), SETTINGS.tail_samples + 1)
    density = np.cumsum(np.append(0.0, _hat_masses(law, fine).reshape(-1)[1:] ** SETTINGS.draw_tempering))
    density += density[-1] - density[::-1] if law == law.mirrored() else 0.0
    edges = np.interp(np.arange(count + 1) / count, density / density[-1], fine)
    edges[[0, -1]] = fine[[0, -1]]
    ends, samples = np.stack([edges[:-1], edges[1:]], axis=1), SETTINGS.draw_samples
    while True:  # a law's own enclosures may be too wide for points this close together
        points = np.linspace(edges[:-1], edges[1:], samples + 1, axis=1)
        masses = _hat_masses(law, points)
        if masses.sum() < _MOST_MASS or samples <= 4:
            break
        samples //= 2
    if masses.sum() > _MOST_OF_FEW_SAMPLES and count > 1:
        return quadrature_of(law, count // 2, negligible, power)
    basis = _bernstein((points - ends[:, :1]) / np.diff(ends), power)
    weights = np.einsum("cj,cjk->ck", masses, basis)
    outside = 0.0 if (edges[0], edges[-1]) == law.support else _outside(law, edges[0], edges[-1])
    return Quadrature(ends, _rounded_up(weights), outside, samples)


def _slip(ends: Floats, weights: Floats) -> Floats:
    """More than rounding an atom's share can move its weights."""
    return np.asarray(64 * weights.shape[1] * EPS * weights.sum(axis=1, keepdims=True) * (np.diff(ends) > 0))


def _bernstein(shares: Floats, power: int) -> Floats:
    k, t = np.arange(power + 1), shares[..., None]
    return np.asarray([math.comb(power, own) for own in k.tolist()] * t**k * (1 - t) ** (power - k))
