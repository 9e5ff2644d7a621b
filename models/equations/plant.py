"""Dynamics from equations: a next-state map, a discretised ODE or a switched system, each maybe with a controller."""

from __future__ import annotations

import logging
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nnsbf.models.arrays import finite_array
from nnsbf.models.dynamics import Dynamics, Mode
from nnsbf.models.errors import InputError, ResourceError, require_type
from nnsbf.models.graph.builder import Builder
from nnsbf.models.graph.graph import Graph
from nnsbf.models.hints import hint
from nnsbf.models.importers.loading import load_model
from nnsbf.models.limits import MAX_DIMENSION
from nnsbf.models.networks.network import Network, NetworkUse
from nnsbf.models.networks.wiring import (
    default_states,
    inputs_from_expressions,
    inputs_from_states,
    needed_inputs,
    outputs_by_name,
    wiring_text,
)
from nnsbf.models.properties.sets import Box, stack_boxes

from .algebra import ARITY, Algebra, Form, forms_of, number, scaled, total
from .expressions import NAME, Expression, parse

if TYPE_CHECKING:
    import torch

MAX_MODES = 1000
MAX_SUBSTEPS = 1000
MAX_OPERATIONS = 300_000
"""Most numbers, names and operators in a system's equations, counting each stage of an integrator."""

_STAGES = {"euler": 1, "rk4": 4}
_JUMPS = ("sign", "sgn", "step", "heaviside", "floor", "ceil", "round", "mod", "if", "ifelse", "where")
Scope = dict[str, Form]


@dataclass(frozen=True, eq=False)
class Controller:
    """A policy whose ``outputs`` the equations use by name.

    ``model`` is a file, a torch module or a loaded model. ``inputs`` are expressions in the states, by default the
    states themselves. ``outputs`` default to u1, u2, …, and to u for a single one. Where the model's tensors have the
    names of the states or of ``outputs``, they are matched by name.
    """

    model: str | Path | Graph | torch.nn.Module
    outputs: Sequence[str] | None = None
    inputs: Sequence[str] | None = None


def from_equations(
    equations: Sequence[str],
    *,
    states: Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    controller: Controller | None = None,
) -> Dynamics:
    """The map with one expression for each entry of the next state. States default to x1, x2, …"""
    plant = _Plant(equations, states, parameters, controller, evaluations=1)
    return plant.dynamics(plant.at)


def from_ode(
    derivatives: Sequence[str],
    *,
    period: float,
    integrator: str = "rk4",
    substeps: int = 1,
    states: Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    controller: Controller | None = None,
) -> Dynamics:
    """One period of an ODE by ``euler`` or ``rk4``, with the control held. Claims are about this discrete map."""
    integrator = str(integrator).lower()
    if integrator not in _STAGES:
        raise InputError(f"integrator is {integrator!r}: give euler or rk4")
    if isinstance(substeps, bool) or not isinstance(substeps, Integral) or not 1 <= substeps <= MAX_SUBSTEPS:
        raise InputError(f"substeps is {substeps!r}: give a whole number from 1 to {MAX_SUBSTEPS:,}")
    if (duration := _exact(period, "period")) <= 0:
        raise InputError(f"period is {period}: give a positive time")
    plant = _Plant(derivatives, states, parameters, controller, _STAGES[integrator] * int(substeps))
    step = duration / int(substeps)

    def advance(state: Sequence[Form]) -> Sequence[Form]:
        for _ in range(substeps):
            slope = plant.at(state) if integrator == "euler" else _rk4_slope(plant, state, step)
            state = forms_of(plant.algebra.vector(_moved(state, slope, step)))
        return state

    caveat = (
        f"The claim is about the ODE as discretised by {integrator}, with period {float(duration):g} in {substeps} "
        f"substep{'s' * (substeps > 1)}{' and the control held' * (controller is not None)}, not about its exact flow."
    )
    return plant.dynamics(advance, caveat)


def from_modes(
    modes: Sequence[tuple[Box, Sequence[str] | Dynamics]],
    *,
    states: Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    controller: Controller | None = None,
) -> Dynamics:
    """A switched system from pairs of a box and the equations or dynamics in it. The boxes must tile the safe set."""
    if not 1 <= len(modes) <= MAX_MODES:
        raise InputError(f"there are {len(modes):,} modes: give from 1 to {MAX_MODES:,}")
    for pair in modes:
        if not (isinstance(pair, Sequence) and len(pair) == 2 and isinstance(pair[0], Box)):
            raise InputError("a mode is not a pair: give (Box(low, high), equations) for each")
    parts = [
        (part.named(_listed(states)) if states else part)
        if isinstance(part, Dynamics)
        else from_equations(part, states=states, parameters=parameters, controller=controller)
        for _, part in modes
    ]
    if any(part.modes[0].where is not None for part in parts):
        raise InputError("a mode has modes of its own: give them all in one list")
    if len({part.dim for part in parts}) > 1:
        raise InputError("the modes differ in their number of equations: give each mode one for each state")
    dynamics = Dynamics(
        tuple(Mode(part.modes[0].graph, box) for (box, _), part in zip(modes, parts, strict=True)),
        " ".join(dict.fromkeys(part.caveat for part in parts if part.caveat)),
        tuple(replace(use, where=box) for (box, _), part in zip(modes, parts, strict=True) for use in part.networks),
    )
    _refuse_overlaps([box for box, _ in modes])
    return dynamics


def _refuse_overlaps(boxes: Sequence[Box]) -> None:
    corners = stack_boxes(boxes, boxes[0].dim)
    for index, box in enumerate(boxes):
        if (box.low == box.high).any():
            raise InputError(f"the box of mode {index + 1} has no width: make high larger than low")
        if (earlier := box.overlaps(corners[:index, 0], corners[:index, 1])).any():
            raise InputError(f"modes {earlier.argmax() + 1} and {index + 1} overlap: their boxes may share only faces")


def _moved(state: Sequence[Form], slope: Sequence[Form], step: Fraction) -> list[Form]:
    return [total(x, scaled(rate, step)) for x, rate in zip(state, slope, strict=True)]


def _rk4_slope(plant: _Plant, state: Sequence[Form], step: Fraction) -> list[Form]:
    slopes = [plant.at(state)]
    for reach in (step / 2, step / 2, step):
        slopes.append(plant.at(_moved(state, slopes[-1], reach)))
    return [scaled(total(a, b, b, c, c, d), Fraction(1, 6)) for a, b, c, d in zip(*slopes, strict=True)]


@dataclass(frozen=True)
class _Control:
    """A controller in a plant: its outputs' ``values``, the output that each name means, and how it is fed."""

    graph: Graph
    values: list[Form]
    names: dict[str, int]
    feed: Graph
    given: list[str | None]
    wiring: str
    awaits_names: bool

    def scope(self, values: Sequence[Form]) -> Scope:
        return {name: values[output] for name, output in self.names.items()}


class _Plant:
    """Right-hand sides that can be evaluated at any state, under the control chosen at the first."""

    def __init__(
        self,
        equations: Sequence[str],
        states: Sequence[str] | None,
        parameters: Mapping[str, float] | None,
        controller: Controller | None,
        evaluations: int,
    ) -> None:
        self._expressions = _parsed(equations, evaluations)
        dim = len(self._expressions)
        if not 1 <= dim <= MAX_DIMENSION:
            raise InputError(f"there are {dim} equations: give one for each state, and at most {MAX_DIMENSION}")
        self._taken: set[str] = set()
        self._states = self._claim(_listed(states) if states else default_states(dim), "state")
        self._named = bool(states)
        if len(self._states) != dim:
            raise InputError(f"there are {dim} equations but {len(self._states)} states: give one for each state")
        self.algebra = Algebra(Builder(dim))
        self.start = forms_of(self.algebra.builder.inputs)
        values = [number(_exact(value, f"the parameter {name}")) for name, value in (parameters or {}).items()]
        self._fixed = dict(zip(self._claim(list(parameters or {}), "parameter"), values, strict=True))
        self._control: _Control | None = None
        if controller is not None:
            require_type(controller, Controller, "controller", "Controller(model)")
            self._control = self._connect(controller)
            controls = self._control.scope(self._control.values)
            self._fixed |= controls
            if not any(value in controls for expression in self._expressions for _, value, _ in expression.steps):
                names = ", ".join(name for name in controls if "[" not in name)
                logging.getLogger("nnsbf").warning(f"A set of equations uses no output of its controller ({names}).")

    def at(self, state: Sequence[Form]) -> list[Form]:
        scope = self._scope(state)
        return [_evaluate(expression, scope, self.algebra) for expression in self._expressions]

    def dynamics(self, advance: Callable[[Sequence[Form]], Sequence[Form]], caveat: str = "") -> Dynamics:
        """``advance`` takes one step. This is the last use of the plant."""
        modes, control = (Mode(self._finish(advance(self.start))),), self._control
        if control is None or not isinstance(control.graph, Network):
            return Dynamics(modes, caveat)
        # The same step again, with the controls as further inputs.
        dim = len(self.start)
        self.algebra = Algebra(Builder(dim + len(control.values)))
        inputs = forms_of(self.algebra.builder.inputs)
        self._fixed |= control.scope(inputs[dim:])
        effect, idle = self._finish(advance(inputs[:dim])), np.array([text is None for text in control.given])
        use = NetworkUse(control.graph, "controller", control.feed, effect, idle, control.wiring, control.awaits_names)
        return Dynamics(modes, caveat, (use,))

    def _finish(self, state: Sequence[Form]) -> Graph:
        return self.algebra.builder.finish(self.algebra.vector(state))

    def _scope(self, state: Sequence[Form]) -> Scope:
        """The user's names, over ours: pi, x[1] and, unless the user's states are numbered too, x1."""
        scope = {"pi": number(math.pi), "π": number(math.pi), **{f"x[{d}]": x for d, x in enumerate(state, 1)}}
        if not any(re.fullmatch(r"x\d+", name) for name in self._states):
            scope |= {f"x{d}": x for d, x in enumerate(state, 1)}
        if len(state) == 1:
            scope["x"] = state[0]
        return scope | dict(zip(self._states, state, strict=True)) | self._fixed

    def _connect(self, controller: Controller) -> _Control:
        forms, texts, scope = self.start, self._states, self._scope(self.start)
        if controller.inputs is not None:
            texts = _listed(controller.inputs)
            forms = [_evaluate(expression, scope, self.algebra) for expression in _parsed(texts, 1)]
        model, fix = controller.model, "list one expression for each in controller.inputs"
        graph = model if isinstance(model, Graph) else load_model(model, inputs=len(forms))
        if controller.inputs is None:
            sources = inputs_from_states(graph, texts if self._named else None, len(texts), fix)
        else:
            sources = inputs_from_expressions(graph, texts)
        if sources is None:
            needed = len(needed_inputs(graph))
            some = f", of which {needed} reach its output," * (needed < graph.inputs)
            raise InputError(f"the controller takes {graph.inputs} inputs{some} but is given {len(forms)}: {fix}")
        arguments = self.algebra.vector([number(0) if source is None else forms[source] for source in sources])
        values = forms_of(self.algebra.builder.inline(graph, arguments))

        outputs = self._outputs(graph, controller.outputs)
        names = {f"u[{k}]": output for k, output in enumerate(outputs.values(), 1)}
        shown = {output: name for name, output in outputs.items()}
        if controller.outputs is None and len(values) == 1 and "u" not in self._taken:
            names["u"], shown[0] = 0, "u"
        given = [None if source is None else texts[source] for source in sources]
        feed, awaits_names = self.algebra.builder.finish(arguments), controller.inputs is None and not self._named
        return _Control(graph, values, names | outputs, feed, given, wiring_text(graph, given, shown), awaits_names)

    def _outputs(self, graph: Graph, listed: Sequence[str] | None) -> dict[str, int]:
        count = graph.outputs.size
        names = [f"u{k + 1}" for k in range(count)] if listed is None else _listed(listed)
        outputs = outputs_by_name(graph, names, None if listed is None else "controller.outputs") or range(count)
        if len(names) != len(outputs):
            raise InputError(
                f"the controller has {count} outputs but controller.outputs names {len(names)}: name each "
                "one, or choose one of the model's outputs with controller.output"
            )
        return dict(zip(self._claim(names, "controller output"), outputs, strict=True))

    def _claim(self, names: Sequence[str], role: str) -> list[str]:
        claimed = [unicodedata.normalize("NFC", str(name)) for name in names]
        for name in claimed:
            if not re.fullmatch(NAME, name):
                raise InputError(f"the {role} {name!r} cannot stand in an equation: use letters, digits and _")
            if name in self._taken:
                raise InputError(f"the name {name} is used twice: give each state, parameter and output its own")
            self._taken.add(name)
        return claimed


def _listed(texts: Sequence[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else [str(text) for text in texts]


def _parsed(texts: Sequence[str], evaluations: int) -> list[Expression]:
    expressions = []
    budget = MAX_OPERATIONS // evaluations
    for text in _listed(texts):
        if len(text) <= 30 * budget:
            expressions.append(parse(text))
        if len(text) > 30 * budget or (budget := budget - len(expressions[-1].steps)) < 0:
            raise ResourceError(
                f"the equations need more than the limit of {MAX_OPERATIONS:,} operations: "
                "shorten them, or use fewer substeps"
            )
    return expressions


def _exact(value: float, name: str) -> Fraction:
    """The decimal that the user wrote, so that a parameter and the same number in the text give one graph."""
    array = finite_array(value, name, 1)
    if array.size != 1:
        raise InputError(f"{name} has {array.size} entries: give one number")
    return Fraction(repr(array.item()))


def _evaluate(expression: Expression, scope: Scope, algebra: Algebra) -> Form:
    stack: list[Form] = []
    for kind, value, operands in expression.steps:
        if isinstance(value, Fraction):
            stack.append(number(value))
        elif kind == "name":
            if value not in scope:
                known = [name for name in scope if "[" not in name and name != "π"]
                raise _unknown("name", value, known, expression)
            stack.append(scope[value])
        else:
            _check_call(value, operands, scope, expression)
            try:
                stack[-operands:] = [algebra.call(value, stack[-operands:])]
            except InputError as error:
                raise InputError(f"{error} in {expression}: correct the expression") from None
    return stack[0]


def _check_call(function: str, operands: int, scope: Scope, expression: Expression) -> None:
    if function in ("+", "-", "*", "/", "^"):
        return
    if function not in ARITY:
        if function in scope:
            raise InputError(f"{function} is called like a function in {expression}: write {function}*(…)")
        raise _unknown("function", function, sorted(ARITY), expression)
    if operands != (ARITY[function] or max(operands, 2)):
        raise InputError(
            f"{function} is given {operands} argument{'s' * (operands > 1)} in {expression}: "
            f"give {ARITY[function] or 'two or more'}"
        )


def _unknown(kind: str, name: str, known: Sequence[str], expression: Expression) -> InputError:
    fix = hint(name, known, kind, chosen_by_user=kind == "name")
    if name.endswith("[0]"):
        fix = "indices count from 1"
    elif kind == "function" and name in _JUMPS:
        fix = "it has a jump, so give each side as one of the `modes`"
    elif kind == "name" and name in ARITY:
        fix = f"write {name}(…)"
    return InputError(f"unknown {kind} {name[:50]} in {expression}: {fix}")
