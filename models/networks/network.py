"""A loaded model: its graph, its tensors' names, the way back to the original, and its place in the dynamics."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from nnsbf.models.arrays import Arrays, Bools, Ints
from nnsbf.models.graph.builder import Builder
from nnsbf.models.graph.graph import Graph
from nnsbf.models.noise.laws import LAWS, Law
from nnsbf.models.properties.sets import Box

from .samples import CannotRunError, Lowered, Shape


class Port(NamedTuple):
    """One of a model's tensors, with its number of entries in one sample. The name is empty if there is none."""

    name: str
    size: int


class Store(Protocol):
    """Keeps arrays from one process to the next, as the cache does."""

    def load_arrays(self, kind: str, key: str) -> Arrays | None: ...

    def save_arrays(self, kind: str, key: str, arrays: Arrays) -> None: ...


class Original:
    """The model that a graph was lowered from. It is opened only when a comparison is not among ``findings``.

    ``identity`` stands for its content in ``store``. A pickle holds the findings alone, so a worker needs no model.
    """

    def __init__(self, source: Lowered | Callable[[], Lowered] | None, store: Store | None = None, identity: str = ""):
        self._source, self.store, self.identity = source, store, identity
        self.findings: dict[str, str] = {}

    def open(self) -> Lowered:
        if self._source is None:
            raise CannotRunError("the original is in another process")
        if not isinstance(self._source, Lowered):
            self._source = self._source()
        return self._source

    def __reduce__(self) -> tuple[Any, ...]:
        return Original, (None,), {"findings": self.findings}

    def __deepcopy__(self, memo: object) -> Original:
        return self


@dataclass(frozen=True, eq=False)
class Network(Graph):
    """A graph that came from a model. The ports lie side by side in its inputs and in its outputs.

    Attributes:
        remark: Ends the words for its wiring, which every account of a result keeps.
        assumptions: What the model's file could not settle, each as a clause. A claim lists them as taken on trust.
        draws: For a policy that samples, the laws of its last inputs, which are drawn afresh at each step.
        padding: For a policy of stacked frames, the frame that stands for the time before the start. Empty means zeros.
        memory: For each entry of a hidden state, the input that takes it and the output that gives its next value.
            That is −1 if it is not among the chosen outputs.
    """

    input_ports: tuple[Port, ...] = ()
    output_ports: tuple[Port, ...] = ()
    original: Original = field(default_factory=lambda: Original(None), repr=False)
    remark: str = ""
    assumptions: tuple[str, ...] = ()
    draws: tuple[Law, ...] = ()
    padding: tuple[float, ...] = ()
    memory: tuple[tuple[int, int], ...] = ()

    @classmethod
    def from_lowered(cls, lowered: Lowered) -> Network:
        graph = lowered.graph
        return cls(
            graph.inputs,
            graph.nodes,
            graph.outputs,
            input_ports=_ports(lowered.input_names, lowered.shapes, lowered.reads[0]),
            output_ports=_ports(lowered.output_names, lowered.output_shapes, lowered.writes[0]),
            original=Original(lowered),
            remark=lowered.remark,
            assumptions=lowered.assumptions,
            draws=lowered.draws,
            padding=lowered.padding,
            memory=lowered.memory,
        )

    def stored(self) -> Arrays:
        """All but the original, as arrays from which `restored` builds it again."""
        names = ("input_ports", "output_ports", "remark", "assumptions", "padding", "memory")
        facts = {name: getattr(self, name) for name in names}
        facts["draws"] = [(law.kind, law.parameters.tolist()) for law in self.draws]
        return {**self.to_arrays(), "facts": np.array(json.dumps(facts))}

    @classmethod
    def restored(cls, arrays: Arrays, original: Original) -> Network:
        graph, facts = Graph.from_arrays(arrays), json.loads(arrays["facts"].item())
        return cls(
            graph.inputs,
            graph.nodes,
            graph.outputs,
            input_ports=tuple(Port(*port) for port in facts["input_ports"]),
            output_ports=tuple(Port(*port) for port in facts["output_ports"]),
            original=original,
            remark=facts["remark"],
            assumptions=tuple(facts["assumptions"]),
            draws=tuple(LAWS[kind].from_parameters(np.array(parameters)) for kind, parameters in facts["draws"]),
            padding=tuple(facts["padding"]),
            memory=tuple((taken, given) for taken, given in facts["memory"]),
        )


@dataclass(frozen=True, eq=False)
class NetworkUse:
    """One place where the dynamics call a network, in the box ``where`` (``None`` means everywhere).

    ``feed`` maps the states and ``disturbances`` to the network's inputs, and ``effect`` maps them and then the
    network's outputs to the next state; in an ODE, those of the first stage stand for every stage's.
    ``idle`` marks the inputs that were given nothing. ``wiring`` says all that in words.
    ``awaits_names`` is set if it was wired to the states before they had names.
    """

    network: Network
    role: str
    feed: Graph
    effect: Graph
    idle: Bools
    wiring: str
    awaits_names: bool = False
    where: Box | None = None
    disturbances: tuple[str, ...] = ()


def ports_of(graph: Graph) -> tuple[tuple[Port, ...], tuple[Port, ...]]:
    """The ports of the inputs and of the outputs. A plain graph has one nameless port for each."""
    if isinstance(graph, Network):
        return graph.input_ports, graph.output_ports
    return (Port("", graph.inputs),), (Port("", graph.outputs.size),)


def draws_of(graph: Graph) -> tuple[Law, ...]:
    """The laws of the last inputs, if it is a policy that samples."""
    return graph.draws if isinstance(graph, Network) else ()


def without_draws(graph: Graph) -> Graph:
    """With the inputs that a user wires, which a sampling policy's draws are not. Those are set to 0."""
    if not (isinstance(graph, Network) and graph.draws):
        return graph
    builder = Builder(graph.inputs - len(graph.draws))
    rest = builder.finish(builder.inline(graph, builder.join([builder.inputs, np.zeros(len(graph.draws))])))
    ports = graph.input_ports[:-1]
    return replace(graph, inputs=rest.inputs, nodes=rest.nodes, outputs=rest.outputs, input_ports=ports, draws=())


def _ports(names: Sequence[str], shapes: Sequence[Shape], entries: Ints) -> tuple[Port, ...]:
    tensors = np.searchsorted(np.cumsum([math.prod(shape) for shape in shapes]), entries, side="right")
    sizes = np.bincount(tensors, minlength=len(shapes)).tolist()
    return tuple(Port(name, size) for name, size in zip(names or [""] * len(shapes), sizes, strict=True))
