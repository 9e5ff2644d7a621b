"""Recognise a learned plant: a network from a state and an action to the next state, or to its change."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.importers.action_output import is_action
from nnsbf.models.networks.network import Network

from .agent import numbered, warn
from .model import Model, indented, listed

_CHANGE = re.compile(r"delta|diff|change|increment|residual|^d_?(x|s|state|obs)$", re.IGNORECASE)
_NEXT = re.compile(r"next|new|pred|prime|plus", re.IGNORECASE)
_SPREAD = re.compile(r"std|sigma|var|scale", re.IGNORECASE)


@dataclass(frozen=True)
class LearnedPlant:
    """It has ``dim`` states, and takes the action at the inputs ``acting``.

    ``spread`` is the name of its second output, if that is the spread of the first.
    """

    model: Model
    dim: int
    acting: list[int]
    gives_change: bool
    spread: str

    def lines(self, folder: str, states: list[str], controls: list[str]) -> list[str]:
        """The keys ``networks`` and ``equations``."""
        inputs = list(states)
        for place, control in zip(self.acting, controls, strict=True):
            inputs.insert(place, control)
        means = [f"{'change' if self.gives_change else 'mean'}_{state}" for state in states]
        spreads = [f"spread_{state}" for state in states] * bool(self.spread)
        equations = [f"{state} + " * self.gives_change + mean for state, mean in zip(states, means, strict=True)]
        if self.spread:
            is_log, is_variance = "log" in self.spread.lower(), "var" in self.spread.lower()
            form = ("exp({}/2)" if is_variance else "exp({})") if is_log else "sqrt({})" if is_variance else "{}"
            draws = zip(equations, spreads, numbered("z", self.dim), strict=True)
            equations = [f"{mean} + {form.format(spread)}*{draw}" for mean, spread, draw in draws]
        block = [*self.model.lines(folder), f"inputs: {listed(inputs)}", f"outputs: {listed(means + spreads)}"]
        return [
            f"# The network gives the {'change of the' if self.gives_change else 'next'} state. Make sure of that.",
            "networks:",
            f"  - {block[0]}",
            *indented(block[1:], 2),
            "equations:",
            *(f"  - {equation}" for equation in equations),
        ]


def learned_plant(model: Model, surely: bool = False) -> LearnedPlant | None:
    """Unless it ``surely`` is one, its tensors must show it: by an input for the action, or by an output's name."""
    outputs = [entry["name"] for entry in model.facts["outputs"]]
    if not surely and (model.policy or model.is_controller or model.facts.get("memory") or "problem" in model.facts):
        return None
    inputs = [entry["name"] for entry in model.facts["inputs"]]
    is_named = any(map(_is_control, inputs)) and not all(map(_is_control, inputs))
    if not (surely or is_named or _CHANGE.search(outputs[0]) or (_NEXT.search(outputs[0]) and len(outputs) == 1)):
        return None
    graph = (model := replace(model, wish=model.wish or "all")).load()
    ports = graph.output_ports
    has_spread = len(ports) == 2 and ports[0].size == ports[1].size and bool(_SPREAD.search(ports[1].name))
    dim = graph.outputs.size // (1 + has_spread)
    names = [port.name for port in graph.input_ports for _ in range(port.size)]
    acting = [k for k, name in enumerate(names) if _is_control(name)] if is_named else list(range(dim, graph.inputs))
    if graph.inputs - len(acting) != dim or any(is_action(port.name) for port in ports):
        if not surely:
            return None
        raise InputError(
            f"{model.path} maps {graph.inputs} inputs to {graph.outputs.size} outputs, so it is no plant from a "
            "state and an action to a state: write it under `networks` yourself"
        )
    if not (acting or has_spread or _CHANGE.search(ports[0].name)):
        return None  # it is the dynamics as it stands
    return LearnedPlant(model, dim, acting, _gives_change(graph, dim, acting), ports[1].name if has_spread else "")


def _is_control(name: str) -> bool:
    return is_action(name) or bool(re.fullmatch(r"u_?\d*", name))


def _gives_change(graph: Network, dim: int, acting: list[int]) -> bool:
    """Whether a learned plant gives the change of the state, and not the next state.

    Its output's name tells, or else its slope: a next state follows the state, and a change hardly does.
    """
    name = graph.output_ports[0].name
    if _CHANGE.search(name) or _NEXT.search(name):
        return bool(_CHANGE.search(name))
    steps = 0.05 * np.delete(np.eye(graph.inputs), acting, axis=0)
    gives_change = bool(np.trace((graph(steps) - graph(-steps))[:, :dim]) / 0.1 < dim / 2)
    meaning = "change of the state" if gives_change else "next state"
    warn(f"From its slope, the plant's output is taken to be the {meaning}. If it is not, edit the equations.")
    return gives_change
