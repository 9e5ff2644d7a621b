"""Find how a module with recurrent layers takes its hidden state, so that the state becomes inputs of the graph."""

from __future__ import annotations

import collections
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from nnsbf.models.errors import InputError
from nnsbf.models.limits import MAX_DIMENSION
from nnsbf.models.networks.samples import Shape

from ..hidden_state import WEIGHT
from .outputs import parts_of
from .recurrence import possible_memories
from .source import Source, module_tensors

_LSTM_GATES = 4


@dataclass(frozen=True)
class Stateful:
    """``shapes`` are those of the observation and then of the state's tensors.

    ``counts`` has the number of those tensors that each further argument of ``forward`` takes. Several are a tuple.
    """

    shapes: list[Shape]
    counts: dict[str, int]

    @property
    def names(self) -> list[str]:
        return [f"{name}.{k}" if count > 1 else name for name, count in self.counts.items() for k in range(count)]

    def call(self, module: Callable[..., Any], tensors: Sequence[torch.Tensor]) -> Any:
        states = iter(tensors[1:])
        given = {name: tuple(itertools.islice(states, count)) for name, count in self.counts.items()}
        return module(
            tensors[0], **{name: tensors if len(tensors) > 1 else tensors[0] for name, tensors in given.items()}
        )


def stateful(source: Source, inputs: int | None, lengths: Sequence[int], kind: torch.dtype) -> Stateful | None:
    """The first usual form of call on which the module runs, and gives back tensors of its state's shapes.

    ``inputs`` counts the observation and the state. ``lengths`` are those of the weights' axes.
    """
    layers = _layers(module_tensors(source.module))
    names = _state_arguments(source.module) if layers else []
    if not names:
        return None
    size, module = sum(count * max(depth, 1) * units for count, depth, units in layers), source.copy()
    widths = [inputs - size] if inputs and inputs > size else []
    for width in dict.fromkeys([*widths, *sorted(lengths)]):
        found = next((form for form in _forms(width, layers, names) if _fits(form, module, kind)), None)
        if found and inputs not in (None, width + size):
            fix = "train a smaller one" if size >= MAX_DIMENSION else "give each back as previous(h, 0)"
            raise InputError(
                f"the model's forward takes an observation of size {width}, and a recurrent state of size {size:,} in "
                f"{', '.join(map(repr, names))}, but is given {inputs} in all. Each hidden value is one of the "
                f"problem's at most {MAX_DIMENSION} states: {fix}"
            )
        if found:
            return found
    return None


def _layers(tensors: Mapping[str, torch.Tensor]) -> list[tuple[int, int, int]]:
    """For each recurrent module: its number of state tensors, its depth (0 for a cell) and its number of units."""
    levels = collections.defaultdict(list)
    for name, weight in tensors.items():
        if (match := WEIGHT.fullmatch(name)) and (match["part"], match["side"], weight.dim()) == ("weight", "hh", 2):
            levels[match["layer"], bool(match["level"])].append(weight.shape)
    return [
        (1 + (shapes[0][0] == _LSTM_GATES * shapes[0][1]), len(shapes) * is_stack, shapes[0][1])
        for (_, is_stack), shapes in levels.items()
    ]


def _state_arguments(module: torch.nn.Module) -> list[str]:
    """Those after the first that are required, or that may be a memory."""
    if isinstance(module, torch.jit.ScriptModule) and hasattr(module.forward, "schema"):
        arguments = [(a.name, not a.has_default_value()) for a in module.forward.schema.arguments[2:]]
    else:
        parameters = list(inspect.signature(module.forward).parameters.values())[1:]
        named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
        arguments = [(p.name, p.default is p.empty) for p in named]
    optional = set(possible_memories(module))
    return [name for name, is_required in arguments if is_required or name in optional]


def _forms(width: int, layers: list[tuple[int, int, int]], names: list[str]) -> Iterator[Stateful]:
    batched = [(depth, 1, units) if depth else (1, units) for count, depth, units in layers for _ in range(count)]
    rows = [(math.prod(shape[:-1]), shape[-1]) for shape in batched]
    single = [(*shape[:-2], shape[-1]) for shape in batched]
    joined = [(1, sum(map(math.prod, batched)))]
    for states, observation in itertools.product(
        (batched, rows, single, joined), ((1, width), (1, 1, width), (width,))
    ):
        for counts in ([1] * len(states), [count for count, _, _ in layers], [len(states)]):
            if len(counts) == len(names) and sum(counts) == len(states):
                yield Stateful([observation, *states], dict(zip(names, counts, strict=True)))


def _fits(form: Stateful, module: torch.nn.Module, kind: torch.dtype) -> bool:
    """Whether the module runs so, heeds the state, and returns tensors of its shapes."""
    results = []
    for state in (0.0, 0.5):
        torch.default_generator.manual_seed(0)  # so that a sample does not pass for an effect of the state
        given = [torch.full(shape, state if k else 0.5, dtype=kind) for k, shape in enumerate(form.shapes)]
        try:
            results.append([x for _, x in parts_of(form.call(module, given)) if isinstance(x, torch.Tensor)])
        except (Exception, SystemExit):  # the user's code may raise anything
            return False
    returned = collections.Counter(tuple(part.shape) for part in results[0])
    return collections.Counter(form.shapes[1:]) <= returned and not all(map(torch.equal, *results))
