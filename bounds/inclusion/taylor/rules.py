"""The Taylor model of each node's results, from those of its sources: Lemma 1 of docs/stage1.md.

Arrays are ``[value, region]``. A value's *error* is the value less its polynomial. Each rule writes its results'
errors as a linear function of its sources' errors, plus a *local* error of which it gives a bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import EPS, TINY, Bools, Floats
from nnsbf.models.graph.graph import Affine, Unary

from .parabolas import Parabola, around_curve, around_kink
from .polynomials import Axes, add_product, count_terms, split

FLOOR = 1e-100
"""In every local error. It covers what underflow loses, since no value is larger than `CEILING`."""
CEILING = 1e200
KINKS = ("leaky", "at_least")
_WORTH = 0.713  # products are kept if they leave less than this share of the error that leaving them out would
_LONG = 256.0  # see `_grade`


class Models(NamedTuple):
    """``|error| ≤ remainder``, ``low ≤ value ≤ high`` and ``Σ |coefficient| + remainder ≤ size``, but for rounding."""

    axes: Axes
    coefficients: Floats  # [term, value, region]
    remainder: Floats
    low: Floats
    high: Floats
    size: Floats


class Measured(NamedTuple):
    """A value is ``centre``, plus a linear part of at most ``linear``, plus at most ``rest``."""

    models: Models
    centre: Floats
    linear: Floats
    rest: Floats


class Step(NamedTuple):
    """The results of a node. ``gains[argument, value, region]`` multiply its sources' errors, unless it is affine."""

    models: Models
    local: Floats
    gains: Floats | None = None


def measure(models: Models, rounding: float) -> Measured:
    """Also narrows the ranges to those of the polynomials."""
    centre, linear, rest = split(models.coefficients, len(models.axes))
    rest += models.remainder
    size = np.abs(centre) + linear + 3 * rest
    rest += rounding * size
    low, high = np.maximum(models.low, centre - linear - rest), np.minimum(models.high, centre + linear + rest)
    return Measured(models._replace(low=low, high=high, size=size), centre, linear, rest)


def enclosure(low: Floats, high: Floats, rounding: float) -> Step:
    """Values of which only the range is known."""
    size = np.maximum(-low, high)
    local = (high - low) / 2 + rounding * size * (low < high)
    return Step(Models((), ((low + high) / 2)[None], local, low, high, size), local)


def _grade(numbers: Floats) -> Floats:
    """0 for zero, 1 for a multiple of 1/256 below 2¹⁴, else `_LONG`.

    A sum of products is exact if the same sum of their grades is below `_LONG`. No coefficient that was rounded has
    grade 1: see `factoring`.
    """
    scaled = numbers * 256.0
    return np.where((np.rint(scaled) == scaled) & (np.abs(scaled) < 2.0**22), numbers != 0, _LONG)


class AffineRule:
    """The ranges of a small node take no margin where they are exact, so whole numbers and limits stay as they are."""

    def __init__(self, node: Affine) -> None:
        self._weight, self._bias, self._magnitude = node.weight, node.bias[:, None], np.abs(node.weight)
        self._small = np.count_nonzero(node.weight) <= 64
        if self._small:
            plus, minus = np.maximum(node.weight, 0.0), np.maximum(-node.weight, 0.0)
            self._ends, self._offset = np.block([[plus, minus], [minus, plus]]), np.vstack([-self._bias, self._bias])
            used = np.count_nonzero(self._ends, axis=1)[:, None]
            copies = (used == 1) & (self._ends.sum(axis=1, keepdims=True) == 1) & (self._offset == 0)
            self._grades = _grade(self._ends), np.where((used == 0) | copies, -np.inf, _grade(self._offset))

    def __call__(self, given: Models, rounding: float) -> Step:
        coefficients = self._weight @ given.coefficients
        coefficients[0] += self._bias
        size = self._magnitude @ given.size + np.abs(self._bias)
        local = rounding * size + FLOOR
        remainder = self._magnitude @ given.remainder + local
        return Step(Models(given.axes, coefficients, remainder, *self._range(given, rounding), size), local)

    def _range(self, given: Models, rounding: float) -> tuple[Floats, Floats]:
        if self._small:
            ends = np.concatenate([-given.low, given.high])
            margin = rounding * (self._ends @ np.abs(ends) + np.abs(self._offset)) + TINY
            margin *= self._grades[0] @ _grade(ends) + self._grades[1] >= _LONG
            ends = self._ends @ ends + self._offset + margin
            return -ends[: len(self._bias)], ends[len(self._bias) :]
        middle = self._weight @ ((given.low + given.high) / 2) + self._bias
        radius = self._magnitude @ ((given.high - given.low) / 2 + rounding * np.maximum(-given.low, given.high))
        radius += rounding * np.abs(self._bias) + TINY
        return middle - radius, middle + radius


def _with_products(coefficients: Floats, factor: Floats, dim: int) -> Floats:
    """``factor`` times the polynomials, with room for all terms."""
    result = np.empty((count_terms(dim), *coefficients.shape[1:]))
    np.multiply(factor, coefficients, out=result[: len(coefficients)])
    result[len(coefficients) :] = 0.0
    return result


def product(first: Measured, second: Measured, rounding: float) -> Step:
    """With centres p and q, ``a b = q a + p b − p q + (a − p)(b − q)``."""
    (a, p, a_linear, a_rest), (b, q, b_linear, b_rest), dim = first, second, len(first.models.axes)
    miss, flat = a_linear * b_rest + a_rest * (b_linear + b_rest), (a.high - a.low) * (b.high - b.low) / 4
    curved = miss < _WORTH * flat
    p, q = np.where(curved, p, (a.low + a.high) / 2), np.where(curved, q, (b.low + b.high) / 2)
    coefficients = _with_products(a.coefficients, q, dim)
    coefficients[: len(b.coefficients)] += p * b.coefficients
    coefficients[0] -= p * q
    add_product(coefficients, curved * 1.0, a.coefficients[1 : dim + 1], b.coefficients[1 : dim + 1])
    size = (np.abs(p) + a.size) * (np.abs(q) + b.size)
    local = np.where(curved, miss, flat) + rounding * size + FLOOR
    remainder = np.abs(q) * a.remainder + np.abs(p) * b.remainder + local

    left, right = np.stack([a.low, a.high])[:, None], np.stack([b.low, b.high])
    corners = left * right
    margin = (2 * EPS * np.abs(corners) + TINY) * (_grade(left) * _grade(right) >= _LONG)
    low, high = (corners - margin).min(axis=(0, 1)), (corners + margin).max(axis=(0, 1))
    return Step(Models(a.axes, coefficients, remainder, low, high, size + local), local, np.stack([q, p]))


def unary(node: Unary, given: Measured, rounding: float) -> Step:
    if node.function in KINKS:
        return _kinks(node, given, rounding)
    shape, uniform = given.centre.shape, (node.parameter == node.parameter[0]).all()
    parameter = node.parameter[:1] if uniform else np.repeat(node.parameter, shape[1])
    ends = given.models.low.ravel(), given.models.high.ravel()
    fit = around_curve(node.function, parameter, *ends, _keeps_square(given).ravel())
    return _composed(Parabola(*(part.reshape(shape) for part in fit)), given, rounding)


def _truncated(given: Measured) -> Floats:
    """(z − centre)² is the square of the linear part, plus rest²/2, to within this."""
    return given.rest * (2 * given.linear + given.rest / 2)


def _keeps_square(given: Measured) -> Bools:
    return _truncated(given) < _WORTH / 8 * np.square(given.models.high - given.models.low)


def _composed(fit: Parabola, given: Measured, rounding: float) -> Step:
    """The parabola of the argument, without its terms of degrees three and four."""
    z, centre, linear, rest = given
    dim, scale = len(z.axes), 2 / np.maximum(z.high - z.low, FLOOR)
    shift, bend = (centre - (z.low + z.high) / 2) * scale, fit.bend * scale * scale
    gain = (fit.slope + 2 * fit.bend * shift) * scale
    coefficients = _with_products(z.coefficients, gain, dim)
    coefficients[0] += fit.constant + (fit.slope + fit.bend * shift) * shift - gain * centre + bend * rest * rest / 2
    add_product(coefficients, bend, z.coefficients[1 : dim + 1], z.coefficients[1 : dim + 1])
    reach = z.size * scale
    size = np.abs(fit.constant) + 4 * reach * (np.abs(fit.slope) + 4 * np.abs(fit.bend) * (linear + rest) * scale)
    lost = 1e-320 * z.size * z.size  # where `bend` underflows
    local = fit.miss + np.abs(bend) * _truncated(given) + rounding * size + lost + FLOOR
    remainder = np.abs(gain) * z.remainder + local
    return Step(Models(z.axes, coefficients, remainder, fit.least, fit.most, size + local), local, gain[None])


def corners_of(node: Unary) -> tuple[Floats, Floats]:
    """Where each kink is, and its slope before that."""
    parameter = node.parameter[:, None]
    return (0 * parameter, parameter) if node.function == "leaky" else (parameter, 0 * parameter)


def _kinks(node: Unary, given: Measured, rounding: float) -> Step:
    """Most neurons are stable: a line is exact for them. The others are picked out, and get a parabola."""
    z, (corner, left) = given.models, corners_of(node)
    on = z.low >= corner
    gain, unstable = np.where(on, 1.0, left), np.flatnonzero(~on & (z.high > corner))
    coefficients = _with_products(z.coefficients, gain, len(z.axes)) if unstable.size else gain * z.coefficients
    coefficients[0] += corner * ~on
    size = np.abs(gain) * z.size + np.abs(corner)
    local = rounding * size + FLOOR
    low, high = np.maximum(z.low, corner), np.maximum(z.high, corner)
    if left.any():
        ends = left * z.low, left * z.high
        least, most = np.minimum(*ends), np.maximum(*ends)
        margin = (2 * EPS * np.maximum(-least, most) + TINY) * (np.abs(left) != 1)
        low, high = np.where(on, low, least - margin), np.where(on, high, most + margin)
    result = Models(z.axes, coefficients, np.abs(gain) * z.remainder + local, low, high, size)
    if unstable.size:

        def picked(array: Floats) -> Floats:
            return array.reshape(*array.shape[:-2], -1).take(unstable, axis=-1)

        part, neuron = Measured(Models(z.axes, *map(picked, z[1:])), *map(picked, given[1:])), unstable // on.shape[1]
        fit = around_kink(corner[neuron, 0], left[neuron, 0], part.models.low, part.models.high, _keeps_square(part))
        own = _composed(fit, part, rounding)
        for whole, new in zip((*result[1:], local, gain[None]), (*own.models[1:], *own[1:]), strict=True):
            whole[..., neuron, unstable % on.shape[1]] = new
    return Step(result, local, gain[None])
