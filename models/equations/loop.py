"""Equations with all that they name: parameters, disturbances, named values, a controller and other networks."""

from __future__ import annotations

import graphlib
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nnsbf.models.dynamics import Dynamics, HiddenState, Mode, Rounding
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.graph.builder import Builder, Tensor
from nnsbf.models.graph.flow import Flow
from nnsbf.models.graph.graph import Graph
from nnsbf.models.limits import MAX_DIMENSION, MAX_DISTURBANCES
from nnsbf.models.networks.network import Network, NetworkUse
from nnsbf.models.networks.wiring import default_states

from .algebra import Algebra, Form, forms_of, number
from .blocks import Block, Controller, connect, connect_plant
from .ensembles import connect_members
from .evaluation import (
    Budget,
    Names,
    Parameters,
    Place,
    Scope,
    Value,
    constant,
    evaluate,
    listed,
    placed,
    require_defined,
    require_unambiguous,
    sort_parameters,
    state_scope,
)
from .expressions import Expression, Memory, variable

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


Advance = Callable[["Pass", Sequence[Form]], Sequence[Form]]
"""One step from a state."""


class Loop:
    """The right-hand sides, from ``equations`` or from a model of the states and controls.

    ``states`` are the user's. ``updates`` has the next value of each ``hidden`` state.
    """

    def __init__(self, equations: Sequence[str] | Controller, context: Context, evaluations: int = 1) -> None:
        names, budget, named = Names(), Budget(evaluations), bool(context.states)
        plant = equations if isinstance(equations, Controller) else None
        plants = plant.graphs(None) if plant else []
        self.results = [] if isinstance(equations, Controller) else _parsed(listed(equations), budget)
        dim = len(self.results)
        if plants:
            dim = len(listed(context.states)) if context.states else plants[0].outputs.size
        if not 1 <= dim <= MAX_DIMENSION:
            raise InputError(f"there are {dim} equations: give one for each state, and at most {MAX_DIMENSION}")
        self.states = [names.claim(state, "state") for state in listed(context.states or default_states(dim))]
        if len(self.states) != dim:
            raise InputError(f"there are {dim} equations but {len(self.states)} states: give one for each state")
        self.parameters, ranges, derived = sort_parameters(context.parameters, names)
        disturbances = _disturbances(context.disturbances, names)
        values = [Value(name, expression, ("parameters", name)) for name, expression in derived.items()]
        values += _let(context.let, names, budget)
        self.blocks: list[Block] = []
        for place, given in _networks(context):
            wire = partial(connect, given, place, self.states, named)
            values += self._add_members(given.graphs(dim), given, place, names, wire)
        if plant:
            controls = list(self.blocks[0].shown.values()) if context.controller else []
            values += self._add_members(
                plants, plant, (), names, lambda graph, _: connect_plant(graph, self.states, named, controls)
            )
            self.results = [Value(state, variable(f"{state}'"), ("model",)) for state in self.states]
        written = [(value.place, value.expression) for value in (*values, *self.results)]
        written += [((*block.place, "inputs"), given) for block in self.blocks for given in block.inputs if given]
        for place, expression in written:
            with placed(*place):
                require_unambiguous(expression, names.roles)
        self.laws = {name: law for block in self.blocks for name, law in block.laws.items()}
        errors = dict.fromkeys(name for block in self.blocks for name in block.errors)
        self.disturbances = [*disturbances, *self.laws, *errors]
        if len(self.disturbances) > MAX_DISTURBANCES:
            raise InputError(
                f"with those of rounding, sampling and ensembles there are {len(self.disturbances):,} disturbances, "
                f"past the limit of {MAX_DISTURBANCES}: use networks with fewer outputs, or leave precision out"
            )
        self.order = _in_order(values, self.blocks)
        self._add_hidden(ranges, written)
        self._written = {**(context.parameters or {}), **(context.let or {})}, ranges

    def listing(self, side: str = "{}'") -> tuple[str, ...]:
        """The equations as the user wrote them. ``side`` makes the left side of an equation from its state's name."""
        values, ranges = self._written
        lines = [f"{name} ∈ {list(ranges[name])}" if name in ranges else f"{name} = {x}" for name, x in values.items()]
        results = zip(self.states, self.results, strict=True)
        return (
            *lines,
            *(f"{side.format(state)} = {x.expression.text}" for state, x in results if x.place != ("model",)),
        )

    def _add_members(
        self, graphs: Sequence[Graph], given: Controller, place: Place, names: Names, wire: Callable[..., Block]
    ) -> list[Value]:
        blocks, selections = connect_members(graphs, given.member, place, names, wire)
        with placed(*place, "precision"):
            self.blocks += [block.in_precision(given.precision) for block in blocks]
        return selections

    def _add_hidden(
        self, ranges: Mapping[str, tuple[float, float]], written: Sequence[tuple[Place, Expression]]
    ) -> None:
        """A state for each ``previous``, and for each parameter with a range that reaches the next state."""
        remembered: dict[HiddenState, Value] = {}
        for place, expression in written:
            for memory in expression.memories:
                with placed(*place):
                    first = self._first_value(memory)
                remembered.setdefault(HiddenState(memory.name, first, first), Value(memory.name, memory.value, place))
        read = self._names_read([*self.results, *remembered.values()])
        self.parameters |= {name: number(low) for name, (low, _) in ranges.items() if name not in read}
        unknown = {
            HiddenState(name, *ends, constant=True): Value(name, variable(name), ("parameters", name))
            for name, ends in ranges.items()
            if name in read
        }
        self.hidden, self.updates = (*unknown, *remembered), [*unknown.values(), *remembered.values()]
        require_room(len(self.states), self.hidden)

    def _first_value(self, memory: Memory) -> float:
        if varying := sorted(memory.first.names - {*self.parameters, "pi", "π"}):
            raise InputError(f"the first value of {memory.name} uses {varying[0]}: give a constant that is known")
        return constant(memory.first, self.parameters)

    def _names_read(self, results: Sequence[Value]) -> set[str]:
        """With a warning for each network that the results do not use."""
        read = {name for result in results for name in result.names}
        for part in reversed(self.order):
            if not read.isdisjoint(_defined(part)):
                read |= part.names
            elif isinstance(part, Block):
                outputs = ", ".join(part.shown.values())
                logging.getLogger("nnsbf").warning(f"A set of equations uses no output of its {part.role} ({outputs}).")
        return read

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
        used = [name for name, read in zip(names, graph.reads_input[graph.outputs.size :], strict=True) if read]
        dynamics = Dynamics((Mode(graph),), caveat, tuple(uses), names, self.hidden, self.laws, self.listing())
        roundings = (
            Rounding(
                part.rounded,
                part.role,
                part.errors,
                whole.algebra.builder.finish(whole.feeds[part]),
                any(law.random for law in part.laws.values()),
            )
            for part in self.order
            if isinstance(part, Block) and part.rounded and not set(part.errors).isdisjoint(used)
        )
        return replace(dynamics, roundings=tuple(roundings), states=tuple(self.states)).with_disturbances(used)

    def flow(self, period: float, pieces: int, disturbances: Sequence[str]) -> Flow:
        """The equations as an ODE. The ``disturbances`` are those that the flow's ``hold`` takes, in order."""
        dim, stages = len(self.states), Pass(self, free=len(self.states))

        def derivatives(rates: Pass, state: Sequence[Form]) -> Sequence[Form]:
            rates.at(state)
            return rates.at(rates.free)

        graph, start = stages.step(derivatives), dim + len(self.hidden)
        builder = Builder(start + len(disturbances) + dim)
        places = [start + disturbances.index(name) if name in disturbances else 0 for name in self.disturbances]
        given = builder.inputs[[*range(start), *places, *range(-dim, 0)]]
        flow = Flow.split(builder.finish(builder.inline(graph, given)), dim, period, pieces)
        if flow.jumping.any():
            with placed(*(result := self.results[int(flow.jumping.argmax())]).place):
                raise InputError(
                    f"the right side {result.expression} is discontinuous in the state, so integrator: exact cannot "
                    "enclose its flow: smooth the jump, as tanh(k*x) does for sign(x), or use integrator: rk4"
                )
        return flow


def require_room(dim: int, hidden: Sequence[HiddenState]) -> None:
    if dim + len(hidden) > MAX_DIMENSION:
        raise InputError(
            f"previous, frames and range add {len(hidden)} states to the system's {dim}, past the limit of "
            f"{MAX_DIMENSION} in all: remember fewer values, or use a policy with a smaller memory"
        )


class Pass:
    """Builds one graph of a step. Its last inputs are the ``opened`` network's outputs, or ``free`` values."""

    def __init__(self, loop: Loop, opened: Block | None = None, free: int = 0) -> None:
        self._loop, dim = loop, len(loop.states)
        held = [*(state.name for state in loop.hidden), *loop.disturbances]
        count = dim + len(held)
        self.algebra = Algebra(Builder(count + (opened.graph.outputs.size if opened else free)))
        inputs = forms_of(self.algebra.builder.inputs)
        self._start, self.free = inputs[:dim], inputs[count:]
        self._fixed = loop.parameters | dict(zip(held, inputs[dim:count], strict=True))
        self._held = {opened: inputs[count:]} if opened else {}
        self._next_hidden: list[Form] | None = None
        self.feeds: dict[Block, Tensor] = {}
        self._rounded_again: list[tuple[Block, Tensor]] = []

    def step(self, advance: Advance) -> Graph:
        state = advance(self, self._start)
        result = self.algebra.vector([*state, *(self._next_hidden or ())])
        needed = self.algebra.builder.needed(result) if self._rounded_again else np.empty(0)
        for block, values in self._rounded_again:
            if needed[values.slots].any():
                with placed(*block.place, "precision"):
                    raise InputError(
                        "the network is part of the ODE's right side, where each stage would round it anew: "
                        "leave precision out, or give the network as the controller, whose output is held"
                    )
        return self.algebra.builder.finish(result)

    def at(self, state: Sequence[Form]) -> list[Form]:
        """The right-hand sides, under the control that was chosen at the first state, which is also remembered."""
        scope = state_scope(self._loop.states, state) | self._fixed
        for part in self._loop.order:
            if isinstance(part, Block):
                values = self._held.get(part) or self._call(part, scope)
                scope |= {name: values[output] for name, output in part.outputs.items()}
            else:
                scope[part.name] = self._value(part, scope)
        if self._next_hidden is None:
            self._next_hidden = [self._value(update, scope) for update in self._loop.updates]
        return [self._value(result, scope) for result in self._loop.results]

    def _value(self, value: Value, scope: Scope) -> Form:
        with placed(*value.place):
            return evaluate(value.expression, scope, self.algebra)

    def _call(self, block: Block, scope: Scope) -> list[Form]:
        with placed(*block.place, "inputs"):
            forms = [evaluate(given, scope, self.algebra) if given else number(0) for given in block.inputs]
        arguments = self.algebra.vector(forms)
        first = self.feeds.setdefault(block, arguments)
        if block.rounded is None:
            result = self.algebra.builder.inline(block.graph, arguments)
        else:
            errors = self.algebra.vector([scope[name] for name in block.errors])
            result = self.algebra.builder.inline(
                block.rounded.perturbed, self.algebra.builder.join([arguments, errors])
            )
            if not np.array_equal(first.slots, arguments.slots):
                self._rounded_again.append((block, result))
        if block.role == "controller":
            self._held[block] = forms_of(result)
        return forms_of(result)


def _parsed(texts: Sequence[str], budget: Budget) -> list[Value]:
    results = []
    for index, text in enumerate(texts):
        with placed("equations", index):
            results.append(Value("", budget.parse(text), ("equations", index)))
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


def _let(let: Mapping[str, str] | None, names: Names, budget: Budget) -> list[Value]:
    require_type(let, Mapping | None, "let", "a mapping from names to expressions")
    values = []
    for name, text in (let or {}).items():
        with placed("let", name):
            values.append(Value(names.claim(name, "value of let"), budget.parse(str(text)), ("let", name)))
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
    found = others if context.controller is None else [(("controller",), context.controller), *others]
    for place, given in found:
        require_type(given, Controller, "controller" if place == ("controller",) else "network", "Controller(model)")
    return found


def _defined(part: Value | Block) -> Collection[str]:
    return part.outputs if isinstance(part, Block) else [part.name]


def _in_order(values: Sequence[Value], blocks: Sequence[Block]) -> list[Value | Block]:
    """Orders the parts so that each follows those that it reads. That fixes the hash, so it must be repeatable."""
    parts: list[Value | Block] = [*blocks, *values]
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
        raise InputError(f"there is a circle, as {steps}: take a value of the last step, as previous(x, 0)")
