"""Write a graph of states and noise sources as ``h(g(x) + S w) + S' w'``, in exact arithmetic.

A value is *plain* if no source reaches it, and *bent* if one reaches it through a nonlinear node. Any value is then
a sum over plain values, sources and bent values. The parts of those sums without bent values that the rest of the graph
reads span a space. A basis of it in which each source occurs once gives the axes between g and h.

Two precautions keep the form useful. A value that may be undefined stays in h if h selects whether to use it. And a
source gets an axis of its own if eliminating it would make the basis ill-conditioned.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import Bools, Ints
from nnsbf.models.graph.builder import Builder, Tensor, restricted
from nnsbf.models.graph.graph import Affine, Graph, Jump, Node, Unary

Sum = dict[int, Fraction]
"""A coefficient for each value of the graph, and under `_ONE` the constant."""
Entry = tuple[int, int, float]
"""A source, the axis that it is added to, and its factor."""

_ONE = -1
_SHORT = 40  # a plain sum of more terms, such as a network's last layer, stays one value; 32 states fit
_MOST_TERMS = 300_000  # in all sums; exact arithmetic on more takes seconds, for a form too wide to be of use
_MOST_GROWTH = (
    32  # of a row in one elimination. Its axis needs that many more cells, which is about the cost of an axis.
)


class Factored(NamedTuple):
    """``before`` (None is the identity), a new axis for each source ``drawn``, ``inner``, ``after``, ``outer``."""

    before: Graph | None
    drawn: Sequence[int]
    inner: Sequence[Entry]
    after: Graph
    outer: Sequence[Entry]


class _NoFormError(Exception):
    """The form is too wide to be of use, or cannot be rounded safely. Each source then gets an axis."""


def factor(graph: Graph, adversarial: Sequence[bool], precautions: bool = True) -> Factored:
    """The form of a graph whose last inputs are noise sources, one for each entry of ``adversarial``.

    An adversarial source stays before the draws. The form is exact with or without the ``precautions``.
    """
    count = len(adversarial)
    try:
        return _Analysis(graph, graph.inputs - count, precautions).factored(adversarial)
    except _NoFormError:
        return Factored(None, range(count), (), graph, ())


class _Analysis:
    def __init__(self, graph: Graph, states: int, precautions: bool) -> None:
        self.graph, self.states, self.sources = graph, states, range(states, graph.inputs)
        self.most_growth = _MOST_GROWTH if precautions else math.inf
        self.noisy, self.bent = np.zeros((2, graph.starts[-1]), dtype=bool)
        self.noisy[self.sources] = True
        self._mark()
        while precautions and graph.has_jumps and (guarded := self._guarded()).any():
            self.noisy |= guarded
            self._mark()
        self.sums = self._sums()

    def _mark(self) -> None:
        """Passes `noisy` and `bent` on from the values that have them."""
        for node, start in self._nodes():
            span = slice(start, start + node.size)
            if isinstance(node, Affine):
                self.noisy[span] = (node.weight[:, self.noisy[node.sources]] != 0).any(axis=1)
                self.bent[span] = self.noisy[span] & ~(node.weight[:, ~self.bent[node.sources]] != 0).any(axis=1)
            else:
                self.noisy[span] |= self.noisy[node.sources].reshape(-1, node.size).any(axis=0)
                self.bent[span] = self.noisy[span]

    def _guarded(self) -> Bools:
        """The plain values that may be undefined, and on which an option of a noisy selection depends."""
        optional, partial = np.zeros((2, self.noisy.size), dtype=bool)
        for node, start in reversed(list(self._nodes())):
            span = slice(start, start + node.size)
            partial[span] = _may_be_undefined(node)
            if optional[span].any():
                optional[restricted(node, optional[span]).sources] = True
            if isinstance(node, Jump) and node.function == "select":
                optional[node.sources.reshape(-1, node.size)[1:, self.noisy[span]]] = True
        return np.asarray(optional & partial & ~self.noisy)

    def _nodes(self) -> Iterator[tuple[Node, int]]:
        return zip(self.graph.nodes, self.graph.starts.tolist(), strict=False)

    def _sums(self) -> dict[int, Sum]:
        """Of the affine values that the noisy part reads, down to inputs, long plain sums and nonlinear values."""
        wanted = np.zeros(self.noisy.size, dtype=bool)
        wanted[[*self._arguments(), *self.graph.outputs]] = True
        opened = []
        for node, start in reversed(list(self._nodes())):
            for row in (
                np.flatnonzero(wanted[start : start + node.size])[::-1].tolist() if isinstance(node, Affine) else ()
            ):
                assert isinstance(node, Affine)
                used = np.flatnonzero(node.weight[row])
                if used.size <= _SHORT or (self.noisy[start + row] and not self.bent[start + row]):
                    wanted[node.sources[used]] = True
                    opened.append((start + row, node.sources[used], node.weight[row, used], node.bias[row]))
        sums: dict[int, Sum] = {}
        terms = 0
        for value, reads, weights, bias in reversed(opened):
            sums[value] = {_ONE: Fraction(bias)} if bias else {}
            for read, weight in zip(reads.tolist(), weights.tolist(), strict=True):
                sums[value] = _plus(sums[value], Fraction(weight), sums.get(read, {read: Fraction(1)}))
                if (terms := terms + len(sums.get(read, "1"))) > _MOST_TERMS:
                    raise _NoFormError
        return sums

    def _arguments(self) -> list[int]:
        """What the noisy nonlinear values read."""
        return [
            value
            for node, start in self._nodes()
            if not isinstance(node, Affine)
            for value in node.sources.reshape(-1, node.size)[:, self.noisy[start : start + node.size]].ravel().tolist()
        ]

    def _sum(self, value: int) -> Sum:
        return self.sums.get(value, {value: Fraction(1)})

    def _unbent(self, whole: Sum) -> Sum:
        return {term: weight for term, weight in whole.items() if term != _ONE and not self.bent[term]}

    def factored(self, adversarial: Sequence[bool]) -> Factored:
        arguments = [self._unbent(self._sum(value)) for value in dict.fromkeys(self._arguments())]
        outputs = [self._sum(value) for value in self.graph.outputs.tolist()]
        outer = self._outer(arguments, outputs, adversarial)
        gone = {self.states + source for source, _, _ in outer}
        outputs = [{term: weight for term, weight in row.items() if term not in gone} for row in outputs]
        rows = [row for row in (*map(self._unbent, outputs), *arguments) if row]
        inner = [source for source in self.sources if any(source in row for row in rows)]
        inner.sort(key=lambda source: not adversarial[source - self.states])
        axes = _axes(rows, inner, self.states + len(inner), self.most_growth) if inner else None
        if axes is None or all(set(axis) <= set(inner) for axis in axes):
            return Factored(None, [s - self.states for s in inner], (), self._narrowed(outputs, inner), outer)
        alone = [axis for axis in axes if len(axis) == 1 and set(axis) <= set(inner)]
        shared = sorted((axis for axis in axes if axis not in alone), key=self._main_state)
        drawn = [source for axis in alone for source in axis]
        entries = [
            (source - self.states, number, float(axis[source]))
            for number, axis in enumerate(shared)
            for source in inner
            if source in axis
        ]
        plain = [{term: weight for term, weight in axis.items() if term not in inner} for axis in shared]
        after = self._after([*shared, *({source: Fraction(1)} for source in drawn)], outputs)
        return Factored(self._narrowed(plain, []), [s - self.states for s in drawn], entries, after, outer)

    def _outer(self, arguments: list[Sum], outputs: list[Sum], adversarial: Sequence[bool]) -> list[Entry]:
        """The sources that do nothing but add to one output."""
        entries, hidden = [], False
        for number, source in enumerate(self.sources):
            places = [axis for axis, row in enumerate(outputs) if source in row]
            inside = any(source in row for row in arguments)
            if len(places) == 1 and not inside and _is_float(weight := outputs[places[0]][source]):
                entries.append((number, places[0], float(weight)))
            elif places or inside:
                hidden |= not adversarial[number]
        return [entry for entry in entries if not (hidden and adversarial[entry[0]])]

    def _main_state(self, axis: Sum) -> int:
        """Axes in the order of the states keep the maps near the identity, and memory access in order."""
        return max(range(self.states), key=lambda state: abs(float(axis.get(state, 0))))

    def _narrowed(self, rows: list[Sum], sources: list[int]) -> Graph:
        """The graph of these sums, from the states and the given sources; no other source reaches them."""
        builder = Builder(self.states + len(sources))
        given = np.full(self.graph.inputs, builder.tensor(0.0).slots.item())
        given[[*range(self.states), *sources]] = builder.inputs.slots
        everything = dataclasses.replace(self.graph, outputs=np.arange(self.noisy.size))
        slots = builder.inline(everything, Tensor(builder, given)).slots
        return builder.finish(_emit(builder, [_renamed(row, slots) for row in rows]))

    def _after(self, axes: list[Sum], outputs: list[Sum]) -> Graph:
        builder, span = Builder(len(axes)), _Span()
        for axis in axes:
            span.add(axis)
        slots, seen = np.full(self.noisy.size, -1), dict[frozenset[tuple[int, float]], Sum]()

        def rewritten(whole: Sum) -> Sum:
            rest = {term: weight for term, weight in whole.items() if term == _ONE or self.bent[term]}
            return _renamed(rest, slots) | span.coordinates(self._unbent(whole))

        for node, start in self._nodes():
            rows = self.bent[start : start + node.size]
            if rows.any():
                part = restricted(node, rows)
                reads, others = slots[part.sources], ~self.bent[part.sources]
                sums = [rewritten(self._sum(value)) for value in part.sources[others].tolist()]
                _require_distinct(sums, seen, len(axes))
                reads[others] = _emit(builder, sums).slots
                slots[start + np.flatnonzero(rows)] = builder.emit(
                    dataclasses.replace(part, sources=reads), (part.size,)
                ).slots
        return builder.finish(_emit(builder, [rewritten(row) for row in outputs]))


def _may_be_undefined(node: Node) -> Bools | bool:
    if isinstance(node, Unary) and node.function == "power":
        return np.asarray((node.parameter < 0) | (node.parameter % 1 != 0))
    return isinstance(node, Unary | Jump) and node.function in ("log", "tan", "quotient")


def _axes(rows: list[Sum], sources: list[int], most: int, most_growth: float) -> list[Sum] | None:
    """A basis for the rows in which each source occurs once, with a float for its factor; None if it has ``most``."""

    def with_own_axis(source: int) -> list[Sum] | None:
        others = [other for other in sources if other != source]
        without = _axes([{t: w for t, w in row.items() if t != source} for row in rows], others, most - 1, most_growth)
        return None if without is None else [*without, {source: Fraction(1)}]

    rest, axes = list(rows), list[Sum]()
    for source in sources:
        pivot = max(rest, key=lambda row: abs(float(row.get(source, 0))), default={})
        if source in pivot:
            shares = [abs(row[source] / pivot[source]) / _norm(row) for row in (*rest, *axes) if source in row]
            if max(shares) * _norm(pivot) > most_growth:
                return with_own_axis(source)
            rest, axes = (
                [_plus(row, -row.get(source, Fraction(0)) / pivot[source], pivot) for row in part]
                for part in (rest, axes)
            )
            axes.append(pivot)
    for number, axis in enumerate(axes):
        first = next(axis[source] for source in sources if source in axis)
        axes[number] = _plus({}, Fraction(float(first)) / first, axis)
    for source in sources:
        weights = [axis[source] for axis in axes if source in axis]
        if len(weights) > 1 or not all(map(_is_float, weights)):
            return with_own_axis(source)
    span = _Span()
    for row in rest:
        if span.add(row):
            axes.append(row)
        if len(axes) >= most:
            return None
    return axes if len(axes) < most else None


class _Span:
    """Independent rows, and the coordinates of any row that they span."""

    def __init__(self) -> None:
        self._reduced: list[tuple[int, Sum, Sum]] = []  # a pivot, a row, and that row's coordinates

    def _reduce(self, row: Sum) -> tuple[Sum, Sum]:
        coordinates: Sum = {}
        for pivot, other, combination in self._reduced:
            if pivot in row:
                share = row[pivot] / other[pivot]
                row, coordinates = _plus(row, -share, other), _plus(coordinates, share, combination)
        return row, coordinates

    def add(self, row: Sum) -> bool:
        rest, coordinates = self._reduce(row)
        if rest:
            combination = _plus({len(self._reduced): Fraction(1)}, Fraction(-1), coordinates)
            self._reduced.append((min(rest), rest, combination))
        return bool(rest)

    def coordinates(self, row: Sum) -> Sum:
        rest, coordinates = self._reduce(row)
        if rest:
            raise AssertionError("a sum is not in the span of the axes")
        return coordinates


def _plus(first: Sum, weight: Fraction, second: Sum) -> Sum:
    total = first | {term: first.get(term, 0) + weight * coefficient for term, coefficient in second.items()}
    return {term: coefficient for term, coefficient in total.items() if coefficient}


def _norm(row: Sum) -> Fraction:
    return max(map(abs, row.values()))


def _is_float(value: Fraction) -> bool:
    return Fraction(float(value)) == value


def _renamed(row: Sum, slots: Ints) -> Sum:
    return {_ONE if term == _ONE else int(slots[term]): weight for term, weight in row.items()}


def _require_distinct(rows: list[Sum], seen: dict[frozenset[tuple[int, float]], Sum], axes: int) -> None:
    """Stage 1 takes nodes that look alike for one, so no row may be rounded into another.

    That other may have been ``seen``, or, if the row reads none of the ``axes``, be one of the graph's own.
    """
    for row in rows:
        _require_digits(row)
        rounded = {term: _rounded(weight) for term, weight in row.items()}
        like_own = rounded != row and not any(0 <= term < axes for term in row)
        if like_own or seen.setdefault(frozenset(rounded.items()), row) != row:
            raise _NoFormError


def _require_digits(row: Sum) -> None:
    if not all(1e-290 < abs(weight) < 1e290 for weight in row.values()):
        raise _NoFormError  # a coefficient would lose its digits


def _emit(builder: Builder, rows: list[Sum]) -> Tensor:
    """One affine node for sums over the builder's values."""
    reads = sorted({term for row in rows for term in row} - {_ONE})
    weights = np.zeros((len(rows), len(reads) + 1))
    for coefficients, row in zip(weights, rows, strict=True):
        _require_digits(row)
        if row.keys() == {_ONE} and not _is_float(row[_ONE]):
            raise _NoFormError  # stage 1 takes any constant as exact
        coefficients[:] = [_rounded(row[term]) if term in row else 0.0 for term in (_ONE, *reads)]
    return Tensor(builder, np.array(reads, dtype=np.int64)).affine(weights[:, 1:], weights[:, 0])


def _rounded(exact: Fraction) -> float:
    """To the neighbour whose last bit is 1. Stage 1 takes no margin on numbers of few bits, so that clipping stays on
    its limit and whole numbers stay whole. A product such as 0.1 × 10, which is above 1, must not pass for one.
    """
    near = float(exact)
    if near == exact or near / math.ulp(near) % 2:
        return near
    return math.nextafter(near, math.inf if exact > near else -math.inf)
