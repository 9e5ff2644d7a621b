"""One step of a system as a chain of simple moves, so that noise costs as few axes as it can.

Any step is `Draw` for each source of noise, then one `Map`. Most have the form ``h(g(x) + S w) + S' w'``, where each
source is added to one axis. That form is found in exact arithmetic. Each coefficient of g and h is then rounded once,
which stage 1 allows for.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nnsbf.models.dynamics import Mode
from nnsbf.models.graph.graph import Graph
from nnsbf.models.noise.laws import Law, point
from nnsbf.models.noise.noise import Noise

from .inclusion import Inclusion, System
from .pieces import Map


@dataclass(frozen=True)
class Add:
    """``y[axis] += scale · w + shift``. ``source`` is the place of w in `Noise.sources`; None for a constant."""

    axis: int
    law: Law
    scale: float = 1.0
    shift: float = 0.0
    source: int | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Draw:
    """w becomes a new last axis. ``source`` is its place in `Noise.sources`."""

    law: Law
    source: int | None = field(default=None, compare=False)


Move = Map | Add | Draw


def moves_of(system: System, precautions: bool = True) -> tuple[Move, ...]:
    """In the order in which they act. An adversary comes before the draws that it does not know, where it can.

    The chain is exact either way. Release e98e701 made its certificates without the ``precautions`` of `factor`.
    """
    dynamics, noise = system.dynamics, system.noise
    laws = list(noise.disturbances.values())
    if isinstance(dynamics, Inclusion):
        step_moves: list[Move] = [Map(dynamics)]
    elif len(dynamics.modes) > 1 or dynamics.modes[0].where is not None:
        step_moves = [*(Draw(law, source) for source, law in enumerate(laws)), Map(dynamics.modes)]
    else:
        step_moves = _factored(dynamics.modes[0].graph, laws, 0, precautions)
    moves = _tidied([*step_moves, *_added(noise, precautions)])
    for axis in np.flatnonzero(noise.mean).tolist():
        moves = _shifted(moves, axis, float(noise.mean[axis]))
    return tuple(moves)


def _added(noise: Noise, precautions: bool) -> Sequence[Move]:
    first = len(noise.disturbances)
    if noise.factor is None:
        return [Add(axis, law, source=first + axis) for axis, law in enumerate(noise.laws)]
    from nnsbf.models.graph.builder import Builder

    builder = Builder(noise.dim + len(noise.laws))
    graph = builder.finish(builder.inputs.affine(np.c_[np.eye(noise.dim), noise.factor]))
    return _factored(graph, noise.laws, first, precautions)


def _factored(graph: Graph, laws: Sequence[Law], first: int, precautions: bool) -> list[Move]:
    """``laws`` are those of the sources from ``first`` on."""
    if not laws:
        return [Map.of(graph)]
    from .factoring import factor

    form = factor(graph, [not law.random for law in laws], precautions)
    inner = [Add(axis, laws[source], scale, source=first + source) for source, axis, scale in form.inner]
    return [
        *([] if form.before is None else [Map.of(form.before)]),
        *(move for move in inner if not move.law.random),
        *(Draw(laws[source], first + source) for source in form.drawn),
        *(move for move in inner if move.law.random),
        Map.of(form.after),
        *(Add(axis, laws[source], scale, source=first + source) for source, axis, scale in form.outer),
    ]


def _tidied(moves: Sequence[Move]) -> list[Move]:
    """Without noise that is always 0, with neighbouring graphs joined, and with adversaries before other sums."""
    kept: list[Move] = []
    for move in moves:
        last = kept[-1] if kept else None
        if isinstance(move, Add) and move.law == point(0.0):
            continue
        if isinstance(move, Map) and isinstance(last, Map) and not isinstance(last.source, Inclusion):
            [then] = move.graphs
            kept[-1] = Map(tuple(Mode(_composed(mode.graph, then), mode.where) for mode in last.source))
            continue
        place = len(kept)
        while isinstance(move, Add) and not move.law.random and isinstance(kept[place - 1], Add):
            place -= 1
        kept.insert(place, move)
    return kept


def _composed(first: Graph, then: Graph) -> Graph:
    from nnsbf.models.graph.builder import Builder

    builder = Builder(first.inputs)
    return builder.finish(builder.inline(then, builder.inline(first, builder.inputs)))


def _shifted(moves: list[Move], axis: int, shift: float) -> list[Move]:
    """The mean rides on a last sum along its axis, if there is one."""
    for place in reversed(range(len(moves))):
        if not isinstance(move := moves[place], Add):
            break
        if move.axis == axis:
            return [*moves[:place], dataclasses.replace(move, shift=shift), *moves[place + 1 :]]
    return [*moves, Add(axis, point(shift))]
