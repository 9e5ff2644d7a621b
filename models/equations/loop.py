"""Equations with all that they name: parameters, disturbances, named values, a controller and other networks."""

from __future__ import annotations

import graphlib
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nnsbf.models.dynamics import Dynamics, Mode
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.graph.builder import Builder, Tensor
from nnsbf.models.graph.graph import Graph
from nnsbf.models.limits import MAX_DIMENSION, MAX_DISTURBANCES
from nnsbf.models.networks.network import Network, NetworkUse
from nnsbf.models.networks.wiring import default_states

from .algebra import Algebra, Form, forms_of, number
from .blocks import Block, Controller, connect, connect_plant
from .evaluation import (
    Budget,
    Names,
    Parameters,
    Place,
    Scope,
    constants,
    evaluate,
    listed,
    placed,
    require_defined,
    require_unambiguous,
    state_scope,
)
from .expressions import Expression, variable

MAX_NETWORKS = 32


@dataclass(frozen=True)
class Context:
    """What stands beside the equations."""

    states: Sequence[str] | None
    parameters: Parameters | None
    controller: Controller | None
    let: Mapping[str, str] | None
    networks: Sequence[Controller]
    disturbances: Collection[str]


@dataclass(frozen=True, eq=False)
class _Value:
    """An entry of ``let``, or an equation."""

    name: str
    expression: Expression
    place: Place

    @property
    def names(self) -> set[str]:
        return self.expression.names


Advance = Callable[["Pass", Sequence[Form]], Sequence[Form]]
"""One step from a state."""


class Loop:
    """The right-hand sides, from ``equations`` or from a model of the states and controls."""

    def __init__(self, equations: Sequence[str] | Graph, context: Context, evaluations: int = 1) -> None:
        names, budget, named = Names(), Budget(evaluations), bool(context.states)
        self.results = [] if isinstance(equations, Graph) else _parsed(listed(equations), budget)
        dim = len(self.results)
        if isinstance(equations, Graph):
            dim = len(listed(context.states)) if context.states else equations.outputs.size
        if not 1 <= dim <= MAX_DIMENSION:
            raise InputError(f"there are {dim} equations: give one for each state, and at most {MAX_DIMENSION}")
        self.states = [names.claim(state, "state") for state in listed(context.states or default_states(dim))]
        if len(self.states) != dim:
            raise InputError(f"there are {dim} equations but {len(self.states)} states: give one for each state")
        self.parameters = constants(context.parameters, names)
        self.disturbances = _disturbances(context.disturbances, names)
        values = _let(context.let, names, budget)
        self.blocks = [connect(given, place, self.states, named, names) for place, given in _networks(context)]
        if isinstance(equations, Graph):
            self.blocks.append(connect_plant(equations, self.states, named, self.blocks[0]))
            self.results = [_Value(name, variable(name), ("model",)) for name in self.blocks[-1].outputs]
        for value in (*values, *self.results):
            with placed(*value.place):
                require_unambiguous(value.expression, names.roles)
        for block in self.blocks:
            with placed(*block.place, "inputs"):
                for given in filter(None, block.inputs):
                    require_unambiguous(given, names.roles)
        self.order = _in_order(values, self.blocks)
        self._note_unused_networks()

    def _note_unused_networks(self) -> None:
        read = {name for result in self.results for name in result.names}
        for part in reversed(self.order):
            if not read.isdisjoint(_defined(part)):
                read |= part.names
            elif isinstance(part, Block):
                outputs = ", ".join(name for name in part.outputs if "[" not in name)
                logging.getLogger("nnsbf").warning(f"A set of equations uses no output of its {part.role} ({outputs}).")

    def dynamics(self, advance: Advance, caveat: str = "") -> Dynamics:
        """With those of the disturbances that reach the next state."""
        whole, names, uses = Pass(self), tuple(self.disturbances), []
        graph = whole.step(advance)
        for block in self.blocks:
            if isinstance(block.graph, Network):
                feed, effect = whole.algebra.builder.finish(whole.feeds[block]), Pass(self, block).step(advance)
                idle = np.array([given is None for given in block.inputs])
                wired = (block.graph, block.role, feed, effect, idle, block.wiring, block.awaits_names)
                uses.append(NetworkUse(*wired, disturbances=names))
        used = [name for name, read in zip(names, graph.reads_input[len(self.states) :], strict=True) if read]
        return Dynamics((Mode(graph),), caveat, tuple(uses), names).with_disturbances(used)


class Pass:
    """Builds one graph of a step. The outputs of the ``opened`` network are its last inputs."""

    def __init__(self, loop: Loop, opened: Block | None = None) -> None:
        self._loop, dim = loop, len(loop.states)
        count = dim + len(loop.disturbances)
        self.algebra = Algebra(Builder(count + (opened.graph.outputs.size if opened else 0)))
        inputs = forms_of(self.algebra.builder.inputs)
        self._start = inputs[:dim]
        self._fixed = loop.parameters | dict(zip(loop.disturbances, inputs[dim:count], strict=True))
        self._held = {opened: inputs[count:]} if opened else {}
        self.feeds: dict[Block, Tensor] = {}

    def step(self, advance: Advance) -> Graph:
        return self.algebra.builder.finish(self.algebra.vector(advance(self, self._start)))

    def at(self, state: Sequence[Form]) -> list[Form]:
        """The right-hand sides, under the control that was chosen at the first state."""
        scope = state_scope(self._loop.states, state) | self._fixed
        for part in self._loop.order:
            if isinstance(part, Block):
                values = self._held.get(part) or self._call(part, scope)
                scope |= {name: values[output] for name, output in part.outputs.items()}
            else:
                scope[part.name] = self._value(part, scope)
        return [self._value(result, scope) for result in self._loop.results]

    def _value(self, value: _Value, scope: Scope) -> Form:
        with placed(*value.place):
            return evaluate(value.expression, scope, self.algebra)

    def _call(self, block: Block, scope: Scope) -> list[Form]:
        with placed(*block.place, "inputs"):
            forms = [evaluate(given, scope, self.algebra) if given else number(0) for given in block.inputs]
        arguments = self.algebra.vector(forms)
        self.feeds.setdefault(block, arguments)
        values = forms_of(self.algebra.builder.inline(block.graph, arguments))
        if block.role == "controller":
            self._held[block] = values
        return values


def _parsed(texts: Sequence[str], budget: Budget) -> list[_Value]:
    results = []
    for index, text in enumerate(texts):
        with placed("equations", index):
            results.append(_Value("", budget.parse(text), ("equations", index)))
    return results


def _disturbances(given: Collection[str], names: Names) -> list[str]:
    require_type(given, Collection, "disturbances", "their names, or the mapping that Noise takes")
    if len(given := [given] if isinstance(given, str) else given) > MAX_DISTURBANCES:
        raise InputError(f"there are {len(given):,} disturbances, past the limit of {MAX_DISTURBANCES}: merge some")
    claimed = []
    for name in given:
        with placed("disturbances", name):
            claimed.append(names.claim(name, "disturbance"))
    return claimed


def _let(let: Mapping[str, str] | None, names: Names, budget: Budget) -> list[_Value]:
    require_type(let, Mapping | None, "let", "a mapping from names to expressions")
    values = []
    for name, text in (let or {}).items():
        with placed("let", name):
            values.append(_Value(names.claim(name, "value of let"), budget.parse(str(text)), ("let", name)))
    waiting = {value.name for value in values}
    for value in values:
        with placed(*value.place):
            require_defined(value.expression, waiting)
        waiting.remove(value.name)
    return values


def _networks(context: Context) -> list[tuple[Place, Controller]]:
    require_type(context.networks, list | tuple, "networks", "a list such as [Controller(model, outputs, inputs)]")
    if len(context.networks) > MAX_NETWORKS:
        raise InputError(f"there are {len(context.networks):,} networks, past the limit of {MAX_NETWORKS}: merge some")
    others: list[tuple[Place, Controller]] = [(("networks", k), given) for k, given in enumerate(context.networks)]
    return others if context.controller is None else [(("controller",), context.controller), *others]


def _defined(part: _Value | Block) -> Collection[str]:
    return part.outputs if isinstance(part, Block) else [part.name]


def _in_order(values: Sequence[_Value], blocks: Sequence[Block]) -> list[_Value | Block]:
    """Each after those that it reads. The order fixes the graph's hash, so it does not depend on that of a set."""
    parts: list[_Value | Block] = [*blocks, *values]
    owners = {name: part for part in parts for name in _defined(part)}
    needs = {part: [owners[name] for name in sorted(part.names) if name in owners] for part in parts}
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
    with placed(*next(part for part in circle if isinstance(part, Block)).place, "inputs"):
        steps = " needs ".join(
            next(iter(part.shown.values())) if isinstance(part, Block) else part.name for part in circle
        )
        raise InputError(f"there is a circle, as {steps}: make a value of the last step a state")
