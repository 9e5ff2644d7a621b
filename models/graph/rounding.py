"""A network in floating point, as the exact network with a few bounded errors added.

An error is added to each output, and to each argument by which a jump decides, so that every branch which rounding
can choose is covered. The bounds are a forward error analysis, as in Higham's *Accuracy and Stability of Numerical
Algorithms*, chapter 3; docs/problem-file.md states the model of the arithmetic.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.errors import InputError

from .builder import Builder, Tensor
from .graph import Affine, Graph, Jump, Node, Product, Unary
from .intervals import derivative_bounds, magnitude, node_range, times, weighted


class Format(NamedTuple):
    """One rounding moves x by at most ``roundoff · |x| + underflow``."""

    roundoff: float
    underflow: float
    largest: float


PRECISIONS = {
    "float32": Format(2.0**-24, 2.0**-126, 3.4e38),  # subnormal numbers may be flushed to 0
    "float16": Format(2.0**-11, 2.0**-25, 65504.0),
}

_LIBRARY_ROUNDINGS = 8  # that a runtime's tanh, exp or other function may be off by
_EXTRA_ROUNDINGS = (
    5  # of a term of a sum, beside those of adding: its product, its weight, and constants folded into it
)
_RELATIVE = ("power", "exp")  # other functions may be computed to an absolute error
_FEW_ERRORS = 8  # above which rounding to whole numbers is a quantised layer, and not a decision


@dataclass(frozen=True, eq=False)
class RoundedGraph:
    """``exact`` as it runs in ``precision``.

    ``sites`` marks what gets an error: first among the jumps' deciding arguments, then among the outputs. If
    ``quantised``, a rounding to whole numbers is no jump, but an error of up to a half.
    """

    exact: Graph
    precision: str
    quantised: bool
    sites: Bools

    @classmethod
    def of(cls, graph: Graph, precision: str) -> RoundedGraph:
        if not isinstance(precision, str) or precision not in PRECISIONS:
            raise InputError(f"precision is {precision!r}: give {' or '.join(PRECISIONS)}")
        anywhere = np.full((graph.inputs, 1), np.inf)
        for quantised in (False, True):
            sites = _Analysis(graph, precision, quantised, -anywhere, anywhere).errors[:, 0] != 0
            if sites.sum() <= _FEW_ERRORS:
                break
        return cls(graph, precision, quantised, sites)

    @property
    def perturbed(self) -> Graph:
        """From the inputs and then the errors, to the outputs."""
        graph, builder = self.exact, Builder(self.exact.inputs + int(self.sites.sum()))
        slots, sites = np.arange(graph.starts[-1]), iter(self.sites.tolist())
        errors = iter(range(graph.inputs, graph.inputs + self.sites.size))

        def with_errors(values: Ints) -> Ints:
            chosen = [place for place in range(values.size) if next(sites)]
            added, values = builder.inputs[[next(errors) for _ in chosen]], values.copy()
            values[chosen] = (Tensor(builder, values[chosen]) + added).slots
            return values

        for node, start in zip(graph.nodes, graph.starts, strict=False):
            reads = slots[node.sources]
            if not _is_quantiser(node, self.quantised):
                reads[: _deciding(node)] = with_errors(reads[: _deciding(node)])
                reads = builder.emit(dataclasses.replace(node, sources=reads), (node.size,)).slots
            slots[start : start + node.size] = reads
        return builder.finish(Tensor(builder, with_errors(slots[graph.outputs])))

    def bounds(self, low: Floats, high: Floats) -> Floats:
        """On the size of each error, for inputs in any of the boxes ``[input, box]``; infinite if it may overflow."""
        analysis = _Analysis(self.exact, self.precision, self.quantised, low, high)
        errors = analysis.errors.max(axis=1) * (1 + 1e-9)  # which covers float64's own rounding in the analysis
        return np.where(analysis.overflows | errors[~self.sites].any(), np.inf, errors[self.sites])


def _is_quantiser(node: Node, quantised: bool) -> bool:
    return quantised and isinstance(node, Jump) and node.function == "round"


def _deciding(node: Node) -> int:
    """How many of its first sources decide a jump."""
    if not isinstance(node, Jump):
        return 0
    return node.size if node.function == "select" else node.sources.size


class _Analysis:
    """For each value: a range that holds both the exact and the computed one, and a bound on their distance.

    ``errors[candidate site, box]`` are those distances. Past a jump, the exact value is that of the branch taken.
    """

    @np.errstate(all="ignore")
    def __init__(self, graph: Graph, precision: str, quantised: bool, low: Floats, high: Floats) -> None:
        self._format, self._precision = PRECISIONS[precision], precision
        self._low, self._high, self._error = np.zeros((3, graph.starts[-1], low.shape[1]))
        self._whole, found = np.zeros(graph.starts[-1], dtype=bool), []
        self.overflows = False
        self._store(slice(graph.inputs), low, high, np.zeros_like(low), self._one_rounding(magnitude(low, high)))
        for node, start in zip(graph.nodes, graph.starts, strict=False):
            span = slice(start, start + node.size)
            low, high, error = self._low[node.sources], self._high[node.sources], self._error[node.sources]
            if _is_quantiser(node, quantised):
                self._store(span, low, high, error, np.full_like(error, 0.5))
                continue
            if isinstance(node, Jump) and node.function == "quotient":  # the division is rounded before the floor
                inexact = np.where(self._whole[node.sources, None], 0.0, 2 * self._one_rounding(magnitude(low, high)))
                low, high, error = low - inexact, high + inexact, error + inexact
            least, most = node_range(node, low, high)
            found.append(error[: _deciding(node)])
            self._store(span, least, most, *self._errors(node, span, low, high, error, magnitude(least, most)))
        self.errors = np.vstack([*found, self._error[graph.outputs]])

    def _store(self, span: slice, low: Floats, high: Floats, inherited: Floats, fresh: Floats) -> None:
        self._low[span], self._high[span] = low - fresh, high + fresh
        self._error[span] = np.nan_to_num(inherited + fresh, nan=np.inf, posinf=np.inf)
        self.overflows |= not (magnitude(self._low[span], self._high[span]) < self._format.largest).all()

    def _one_rounding(self, size: Floats) -> Floats:
        return self._format.roundoff * size + self._format.underflow

    def _stored(self, constants: Floats) -> Floats:
        """The error of holding constants in the format."""
        return np.abs(constants - constants.astype(self._precision))

    def _errors(
        self, node: Node, span: slice, low: Floats, high: Floats, error: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        """What the node passes on of its sources' errors, and what it adds. ``size`` is that of its results."""
        given = magnitude(low, high)
        if isinstance(node, Affine):
            return weighted(node.weight, error), self._sum_error(node, span, given)
        if isinstance(node, Product):
            crossed = times(np.roll(given, node.size, axis=0), error)
            return crossed[: node.size] + crossed[node.size :], 2 * self._one_rounding(size)
        if isinstance(node, Unary):
            return times(derivative_bounds(node, low, high)[0], error), self._function_error(node, given, size)
        options = slice(_deciding(node), None)
        self._whole[span] = self._whole[node.sources[options]].reshape(-1, node.size).all(axis=0)
        inherited = error[options].reshape(-1, *size.shape).max(axis=0, initial=0.0)
        return inherited, np.zeros_like(size)

    def _sum_error(self, node: Affine, span: slice, given: Floats) -> Floats:
        """In any order, a term of a sum meets no more additions than there are terms."""
        unit, used = self._format.roundoff, node.weight != 0
        terms, size = used.sum(axis=1)[:, None], weighted(node.weight, given) + np.abs(node.bias)[:, None]
        growth = np.expm1((terms + _EXTRA_ROUNDINGS) * unit)
        error = growth * size + (1 + growth) * self._format.underflow * (weighted(used * 1.0, given + 2) + 1)
        self.overflows |= not (
            (size + error < self._format.largest).all() and np.isfinite(self._stored(node.weight)).all()
        )
        whole = (~used | (self._whole[node.sources] & (node.weight % 1 == 0))).all(axis=1) & (node.bias % 1 == 0)
        self._whole[span] = whole & (size <= 1 / unit).all(axis=1)
        copies = (terms[:, 0] == 1) & (np.abs(node.weight).sum(axis=1) == 1) & (node.bias == 0)
        error = np.where(terms == 0, self._stored(node.bias)[:, None], error)
        return np.where((self._whole[span] | copies)[:, None], 0.0, error)

    def _function_error(self, node: Unary, given: Floats, size: Floats) -> Floats:
        parameter = node.parameter[:, None]
        if node.function == "at_least":  # a limit that is out of the way may be stored as infinity
            return np.where(-parameter > given, 0.0, self._stored(parameter))
        if node.function == "leaky":
            return np.where(
                np.isin(parameter, (0, -1)), 0.0, 2 * self._one_rounding(size) + self._format.underflow * given
            )
        if node.function == "power" and self._stored(parameter).any():  # then y moves by δ y ln y
            size = size * (1 + np.log(np.maximum(size, 1.0))) + 1
        scale = 0.0 if node.function in _RELATIVE else given if node.function in ("silu", "gelu") else 1.0
        return _LIBRARY_ROUNDINGS * self._one_rounding(size + scale)
