"""A network among equations: what goes to each of its inputs, and what its outputs are called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph
from nnsbf.models.graph.rounding import RoundedGraph
from nnsbf.models.importers.loading import load_model
from nnsbf.models.limits import MAX_DIMENSION
from nnsbf.models.networks.network import Network, draws_of, ports_of, without_draws
from nnsbf.models.networks.wiring import (
    Sources,
    inputs_from_expressions,
    inputs_from_states,
    inputs_in_order,
    inputs_of_plant,
    needed_inputs,
    outputs_by_name,
    refuse_swapped_roles,
    wiring_text,
)
from nnsbf.models.noise.laws import Law

from .evaluation import Budget, Names, Place, listed, placed
from .expressions import Expression, delayed, variable

if TYPE_CHECKING:
    import torch

    Model: TypeAlias = str | Path | Graph | torch.nn.Module


@dataclass(frozen=True, eq=False)
class Controller:
    """A policy, or an entry of ``networks``, whose ``outputs`` the equations use by name.

    ``model`` is a file, a torch module or a loaded model. ``inputs`` are expressions, by default the states
    themselves. A controller's ``outputs`` default to u1, u2, …, and to u for a single one. Where the model's tensors
    have the names of the states or of ``outputs``, they are matched by name. ``normalization`` is
    Stable-Baselines3's VecNormalize file, or ``"none"``.

    With ``frames``, the model gets the last so many values of ``inputs``, oldest first, and zeros before the start.
    A list of models is an ensemble, whose ``member`` is "any" that an adversary picks at each step, or a "random" one.
    With ``deterministic`` off, a Stable-Baselines3 policy samples its action, as ``predict(deterministic=False)`` does.
    With a ``precision``, "float32" or "float16", the claim covers the rounding of the model's inputs and arithmetic.
    """

    model: Model | Sequence[Model]
    outputs: Sequence[str] | None = None
    inputs: Sequence[str] | None = None
    normalization: str | Path | None = None
    _: KW_ONLY
    frames: int = 1
    member: str | None = None
    deterministic: bool = True
    precision: str | None = None

    def __post_init__(self) -> None:
        require_frames(self.frames)

    def graphs(self, dim: int | None) -> list[Graph]:
        """One for each member, for a system of ``dim`` states if that is known."""
        count = dim if self.inputs is None else len(listed(self.inputs))
        members: Sequence[Any] = self.model if isinstance(self.model, list | tuple) else [self.model]
        return [self._loaded(model, count and count * self.frames) for model in members]

    def _loaded(self, model: Model, inputs: int | None) -> Graph:
        if not isinstance(model, Graph):
            options: dict[str, Any] = {} if self.normalization is None else {"normalization": self.normalization}
            return load_model(model, inputs=inputs, frames=self.frames, deterministic=self.deterministic, **options)
        if self.normalization is not None:
            raise InputError("the model is already loaded, so normalization comes too late: give it to load_model")
        if not self.deterministic and not draws_of(model):
            raise InputError("the model is already loaded, so deterministic comes too late: give it to load_model")
        return model


def require_frames(frames: int) -> None:
    if isinstance(frames, bool) or not isinstance(frames, Integral) or not 1 <= frames <= MAX_DIMENSION:
        raise InputError(f"frames is {frames!r}: give a whole number from 1 to {MAX_DIMENSION}")


@dataclass(frozen=True, eq=False)
class Block:
    """``inputs`` has None where the graph needs nothing. ``outputs`` has the output that each name means.

    ``laws`` are those of the disturbances that the block brings itself. ``errors`` names those of ``rounded``.
    """

    graph: Graph
    role: str
    place: Place
    inputs: list[Expression | None]
    outputs: dict[str, int]
    shown: dict[int, str]
    awaits_names: bool
    laws: Mapping[str, Law] = field(default_factory=dict)
    remark: str = ""
    rounded: RoundedGraph | None = None
    errors: tuple[str, ...] = ()

    def in_precision(self, precision: str | None) -> Block:
        if precision is None:
            return self
        rounded, first = RoundedGraph.of(self.graph, precision), next(iter(self.shown.values()))
        outputs = [self.shown.get(k, f"output {k + 1} beside {first}") for k in range(self.graph.outputs.size)]
        sites = [*(f"score {k + 1} for {first}" for k in range(rounded.sites.size - len(outputs))), *outputs]
        errors = tuple(f"rounding of {site}" for site, used in zip(sites, rounded.sites, strict=True) if used)
        return replace(self, rounded=rounded, errors=errors, remark=f"{self.remark}; in {precision}")

    @property
    def wiring(self) -> str:
        return wiring_text(self.graph, [given and given.text for given in self.inputs], self.shown) + self.remark

    @property
    def names(self) -> set[str]:
        """The names that the network's inputs read."""
        return {name for given in self.inputs if given for name in given.names}


def connect(given: Controller, place: Place, states: Sequence[str], named: bool, graph: Graph, names: Names) -> Block:
    """Wires one graph of the ``given`` network into the loop. ``named`` says if the states have the user's names."""
    role = "controller" if place == ("controller",) else "network"
    whole, graph, fix = graph, without_draws(graph), f"list one expression for each in {role}.inputs"
    with placed(*place, "inputs"):
        if given.frames > 1:
            latest = list(map(Budget().parse, listed(states if given.inputs is None else given.inputs)))
            expressions = _stacked(latest, given.frames, graph)
            sources = inputs_in_order(graph, len(expressions))
            fix = f"list the {role}.inputs of one frame, which are then given {given.frames} times"
        elif given.inputs is None:
            expressions = [variable(state) for state in states]
            sources = inputs_from_states(graph, states if named else None, len(states), fix)
        else:
            expressions = list(map(Budget().parse, listed(given.inputs)))
            sources = inputs_from_expressions(graph, listed(given.inputs), role)
        inputs = _picked(expressions, sources, graph, role, _memory_fix(graph, role) or fix)
        texts = [expression and expression.text for expression in inputs]
        controls = [name for name, kind in names.roles.items() if kind == "controller output"]
        refuse_swapped_roles(graph, texts, states, controls, f"list {role}.inputs in the model's order")
    with placed(*place, "outputs"):
        outputs = _outputs(graph, given.outputs, role, names)
    shown = {output: name for name, output in outputs.items()}
    if role == "controller":
        outputs |= {f"u[{k}]": output for k, output in enumerate(outputs.values(), 1)}
        if given.outputs is None and graph.outputs.size == 1 and "u" not in names.roles:
            outputs[names.claim("u", "controller output")], shown[0] = 0, "u"
    with placed(*place, "inputs"):
        _require_memory(graph, inputs, shown, role)
    laws = {f"draw for {shown.get(k, k + 1)}": law for k, law in enumerate(draws_of(whole))}
    awaits_names = given.inputs is None and not named and given.frames == 1
    return Block(whole, role, place, [*inputs, *map(variable, laws)], outputs, shown, awaits_names, laws)


def _require_memory(graph: Graph, inputs: Sequence[Expression | None], shown: Mapping[int, str], role: str) -> None:
    """Refuses a hidden state that gets a constant, or the last value of another one."""
    pairs = dict(graph.memory) if isinstance(graph, Network) else {}
    for taken, output in pairs.items():
        if (given := inputs[taken]) is None:
            continue
        if not given.names:
            raise InputError(f"the {role} would forget at each step, as it gets {given}: {_memory_fix(graph, role)}")
        kept = [memory.value.text.strip() for memory in given.memories if {memory.name} == given.names]
        if kept and output in shown and kept[0] in {shown.get(other) for other in pairs.values()} - {shown[output]}:
            raise InputError(
                f"the {role}'s input {taken + 1} is for the last value of {shown[output]}, but gets that of {kept[0]}: "
                f"list {role}.inputs in the model's order, or write previous(({kept[0]}), 0) if that is meant"
            )


def _memory_fix(graph: Graph, role: str) -> str:
    """How to wire the hidden state of a recurrent model. Empty for any other."""
    if not (isinstance(graph, Network) and graph.memory):
        return ""
    count = len(graph.memory)
    if count >= MAX_DIMENSION:
        return f"its {count:,} hidden values are states, and past the limit of {MAX_DIMENSION}: train a smaller one"
    return (
        f"it is recurrent, with {count} hidden value{'s' * (count > 1)}: name them in {role}.outputs, such as h1, and "
        f'give each back in {role}.inputs, as "previous(h1, 0)"; `nnsbf init` writes these lines'
    )


def _stacked(latest: Sequence[Expression], frames: int, graph: Graph) -> list[Expression]:
    """The frames, oldest first."""
    if sum(port.size > 0 for port in ports_of(graph)[0]) > 1:
        raise InputError(
            "the model has several inputs, so the order of frames is in doubt: write each with previous(x, 0)"
        )
    stack, padding = [latest], getattr(graph, "padding", ()) or [0.0] * len(latest)
    if len(padding) != len(latest):
        raise InputError(f"a frame has {len(padding)} entries but is given {len(latest)}: list one expression for each")
    for _ in range(frames - 1):
        stack.insert(0, [delayed(entry, first) for entry, first in zip(stack[0], padding, strict=True)])
    return [entry for frame in stack for entry in frame]


def connect_plant(graph: Graph, states: Sequence[str], named: bool, controls: Sequence[str]) -> Block:
    """A model from the states and then the controls to the next states, whose outputs are called like ``x1'``."""
    given, fix = [*states, *controls], "give it under networks, with its inputs and outputs"
    sources = inputs_of_plant(graph, states, controls, fix)
    inputs = _picked(
        [variable(name) for name in given], sources, graph, "model", f"{fix}; it is given the states, then the controls"
    )
    sizes = [port.size for port in ports_of(graph)[0]]
    if sources == list(range(len(given))) and sizes == [len(controls), len(states)] != sizes[::-1] and len(states) > 1:
        raise InputError(f"the model seems to take the controls before the states: {fix}")
    order = outputs_by_name(graph, states, "the states")
    if order is None and graph.outputs.size != len(states):
        raise InputError(f"the model has {graph.outputs.size} outputs but there are {len(states)} states: {fix}")
    fed = [source for source in sources or () if source is not None and source < len(states)]
    if order is None and fed != sorted(fed):
        raise InputError(
            "the model's inputs are named after the states in another order, and its outputs are not named, so "
            f"their order is in doubt: list `states` in the model's order, or name them like next_{states[0]}"
        )
    outputs = {f"{state}'": output for state, output in zip(states, order or range(len(states)), strict=True)}
    return Block(graph, "plant", ("model",), inputs, outputs, {k: name for name, k in outputs.items()}, not named)


def _picked(
    given: Sequence[Expression], sources: Sources | None, graph: Graph, role: str, fix: str
) -> list[Expression | None]:
    if sources is None:
        needed = len(needed_inputs(graph))
        some = f", of which {needed} reach its output," * (needed < graph.inputs)
        raise InputError(f"the {role} takes {graph.inputs} inputs{some} but is given {len(given)}: {fix}")
    return [None if source is None else given[source] for source in sources]


def _outputs(graph: Graph, given: Sequence[str] | None, role: str, names: Names) -> dict[str, int]:
    count = graph.outputs.size
    if given is None and role != "controller":
        raise InputError(f"a network has no outputs: list names for its {count}, by which the equations use them")
    called = [f"u{k + 1}" for k in range(count)] if given is None else listed(given)
    outputs = outputs_by_name(graph, called, None if given is None else f"{role}.outputs") or range(count)
    if len(called) != len(outputs):
        raise InputError(
            f"the {role} has {count} outputs but {role}.outputs names {len(called)}: name each "
            f"one, or choose one of the model's outputs with {role}.output"
        )
    return {names.claim(name, f"{role} output"): output for name, output in zip(called, outputs, strict=True)}
