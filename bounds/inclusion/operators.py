"""One step of a system as a chain of compositions and convolutions, which value iteration takes in reverse order."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import EPS, TINY, Floats, Ints
from nnsbf.models.dynamics import Dynamics, Mode
from nnsbf.models.graph.graph import Affine, Graph
from nnsbf.models.noise.laws import Error, Law, Normal

from .inclusion import Inclusion, System
from .moves import Add, Draw, Move, moves_of
from .pieces import Map
from .ranges import output_ranges
from .taylor import TaylorModels, bound_taylor

if TYPE_CHECKING:  # these load only for a system with disturbances, which keeps the trusted core small
    from nnsbf.models.graph.builder import Builder

    from .networks import Loop

Bounder = Callable[[Floats, Execution], TaylorModels]


def box_keys(boxes: Floats) -> np.ndarray:
    """Each box's bytes, as one item."""
    return np.ascontiguousarray(boxes).ravel().view(f"V{8 * 2 * boxes.shape[2]}")


@dataclass(frozen=True, eq=False)
class Compose:
    """``y = function(x, draws, choices) + offset``.

    The ``draws`` are random. An adversary picks the ``choices``, and for each of the ``offsets`` a number to add to one
    output, and may know the draws.
    """

    function: Map
    draws: tuple[Law, ...] = ()
    choices: tuple[Law, ...] = ()
    offsets: tuple[Add, ...] = ()

    @property
    def dim(self) -> int:
        """The number of axes of x."""
        return self.function.inputs - len(self.draws) - len(self.choices)

    @property
    def normal_inputs(self) -> Ints:
        return self.dim + np.flatnonzero([isinstance(law, Normal) for law in self.draws])

    def rotated(self, rotation: Floats) -> Compose:
        """With standard normal draws z in place of the normal ones, which are ``mean + std · (rotation @ z)``."""
        laws = [law for law in self.draws if isinstance(law, Normal)]
        if len(laws) < 2:
            return self
        weight, bias = rotation * [[law.std] for law in laws], np.array([law.mean for law in laws])

        def arguments(builder: Builder) -> Ints:
            slots, normal = builder.inputs.slots.copy(), self.normal_inputs
            slots[normal] = builder.emit(Affine(normal, weight, bias), normal.shape).slots
            return slots

        draws = tuple(Normal(1.0) if isinstance(law, Normal) else law for law in self.draws)
        return dataclasses.replace(self, function=_wrapped(self.function, arguments), draws=draws)

    def offset(self) -> Floats:
        """``[dir, y]``: the range of the offset, rounded outward; exactly 0 where there is none."""
        ends, size = np.zeros((2, 2, self.function.outputs))
        for add in self.offsets:
            support = np.sort(np.multiply(add.law.support, add.scale))
            ends[:, add.axis] += support + add.shift
            size[:, add.axis] += 4 * len(self.offsets) * EPS * (np.abs(support) + abs(add.shift)) + TINY
        return np.asarray(ends + size * [[-1], [1]])

    def ranges(self, box: Floats) -> Floats:
        """``[dir, y]``: exact limits of the outputs for x in the box, such as those of a clip; else infinite."""
        return np.where(self.offset().any(axis=0), [[-np.inf], [np.inf]], output_ranges(self.function, box))

    @cached_property
    def loop(self) -> Loop | None:
        if not (self.draws or self.choices):
            return None
        from .networks import loop_of

        return loop_of(self.function, self.dim)

    def bound(
        self, regions: Floats, parts: Sequence[int], execution: Execution, known: Bounder | None = None
    ) -> TaylorModels:
        """Stage 1 on boxes of x and the draws. The adversary's range is cut into ``parts`` for each of its choices,
        and each part gives pieces whose remainders hold all that it can do. ``scores`` cover the choices too.

        ``known`` stands in for `bound_taylor` on the networks of its `loop`.
        """
        edges = [np.linspace(*law.support, count + 1) for law, count in zip(self.choices, parts, strict=True)]
        cuts = np.array(list(itertools.product(*map(itertools.pairwise, edges))))
        cuts, inputs = cuts.reshape(len(cuts), len(edges), 2).transpose(0, 2, 1), regions.shape[2]
        boxes = np.concatenate([np.repeat(regions, len(cuts), axis=0), np.tile(cuts, (len(regions), 1, 1))], axis=2)
        if self.loop is None or not len(regions):
            models = bound_taylor(self.function, boxes, execution)
        else:
            _, first, place = np.unique(box_keys(regions[..., : self.dim]), return_index=True, return_inverse=True)
            networks = (known or partial(bound_taylor, self.loop.networks))(regions[first, :, : self.dim], execution)
            models = bound_taylor(self.loop.plant, boxes, execution, networks.of(np.repeat(place, len(cuts))))
        coefficients, remainder, (low, high) = models.coefficients, models.remainder, self.offset()
        if self.choices:
            products = 1 + self.function.inputs + np.arange(inputs * (inputs + 1) // 2)
            kept = np.concatenate([np.arange(1 + inputs), products])
            remainder = remainder + np.abs(np.delete(coefficients, kept, axis=2)).sum(axis=2)
            coefficients = coefficients[..., kept]
        coefficients[..., 0] += (low + high) / 2
        rounding = 4 * EPS * (np.abs(coefficients[..., 0]) + np.abs(low) + np.abs(high))
        remainder = (remainder + (high - low) / 2 + rounding) * (1 + 4 * models.coefficients.shape[2] * EPS)
        scores = models.scores.reshape(len(regions), len(cuts), -1).max(axis=1)
        return TaylorModels(models.region // len(cuts), coefficients, remainder, scores)


Operator = Compose | Add
"""An `Add` of random noise is a convolution."""


def operators_of(system: System) -> tuple[Operator, ...]:
    """The operators of the system's step, in the order in which they act. The first is a composition."""
    chain: list[Operator] = []
    drawn: list[Law] = []
    for move in _moves(system):
        if isinstance(move, Draw):
            drawn.append(move.law)
        elif isinstance(move, Map):
            chain += _composed(move, drawn)
            drawn = []
        elif move.law.random and move.law.spread:
            chain.append(move)
        else:  # sums commute, and an adversary that acts before them does not know their draws
            place = max(number for number, operator in enumerate(chain) if isinstance(operator, Compose))
            last = chain[place]
            assert isinstance(last, Compose)
            chain[place] = dataclasses.replace(last, offsets=(*last.offsets, move))
    return tuple(chain)


def rotated(operators: tuple[Operator, ...], rotations: Sequence[Floats]) -> tuple[Operator, ...]:
    """The operators with each composition's normal draws turned by its entry of ``rotations`` (Lemma 7)."""
    each = iter(rotations)
    return tuple(operator.rotated(next(each)) if isinstance(operator, Compose) else operator for operator in operators)


def _moves(system: System) -> Sequence[Move]:
    """An error that depends on this step's draws must be chosen in the composition that has those."""
    noise, dynamics = system.noise, system.dynamics
    if isinstance(dynamics, Inclusion) or not _has_hindsight(noise.sources):
        return moves_of(system)
    identity = Dynamics.from_graph(Graph(system.dim, (), np.arange(system.dim)))
    added = list(moves_of(System(identity, noise)))
    if noise.factor is None:
        del added[0]
    return [*map(Draw, noise.disturbances.values()), Map(dynamics.modes), *added]


def _has_hindsight(laws: Sequence[Law]) -> bool:
    return any(isinstance(law, Error) and law.hindsight for law in laws)


def _composed(function: Map, laws: list[Law]) -> list[Operator]:
    """A draw that is only added to one of as many axes as there are outputs becomes a convolution."""
    chosen, chain = list[int](), _split(function, laws, [])
    for number, law in enumerate(laws if _is_plain(function) and len(laws) > 1 and not _has_hindsight(laws) else ()):
        if law.random and (tried := _split(function, laws, [*chosen, number])):
            chosen, chain = [*chosen, number], tried
    return chain


def _is_plain(function: Map) -> bool:
    return isinstance(function.source, tuple) and [mode.where for mode in function.source] == [None]


def _split(function: Map, laws: list[Law], added: list[int]) -> list[Operator]:
    """The chain in which just these draws are convolutions; empty if there is none."""
    dim = function.inputs - len(laws)
    kept = sorted((number for number in range(len(laws)) if number not in added), key=lambda k: not laws[k].random)
    order = np.argsort([*range(dim), *(dim + k for k in (*kept, *added))])
    if (order != np.arange(order.size)).any():
        function = _wrapped(function, lambda _: order)
    draws, choices = (tuple(laws[k] for k in kept if laws[k].random == random) for random in (True, False))
    if not added:
        return [Compose(function, draws, choices)]
    from .factoring import factor

    form = factor(function.graphs[0], [False] * len(added))
    if form.drawn or (form.before is not None and form.after.inputs > function.outputs):
        return []
    inner, outer = (
        [Add(axis, laws[added[k]], scale) for k, axis, scale in entries] for entries in (form.inner, form.outer)
    )
    if form.before is None:
        return [Compose(Map.of(form.after), draws, choices), *outer]
    return [Compose(Map.of(form.before), draws, choices), *inner, Compose(Map.of(form.after)), *outer]


def _wrapped(function: Map, arguments: Callable[[Builder], Ints]) -> Map:
    """The function of other inputs, as many, of which the first are still the states."""
    from nnsbf.models.graph.builder import Builder, Tensor

    assert isinstance(function.source, tuple)
    builders = [Builder(function.inputs) for _ in function.source]
    return Map(
        tuple(
            Mode(builder.finish(builder.inline(mode.graph, Tensor(builder, arguments(builder)))), mode.where)
            for builder, mode in zip(builders, function.source, strict=True)
        )
    )
