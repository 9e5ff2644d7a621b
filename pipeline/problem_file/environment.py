"""The keys ``environment`` and ``transitions``. The code behind them is imported only for a file that has them."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.equations.algebra import Algebra, forms_of
from nnsbf.models.equations.evaluation import Budget, evaluate, state_scope
from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Builder
from nnsbf.models.graph.graph import Graph
from nnsbf.models.importers.model_files import split_python_source
from nnsbf.models.networks.wiring import outputs_by_name
from nnsbf.pipeline.problem import Problem

from .document import Document, Settings
from .fields import validate
from .noise import read_noise
from .overrides import typed
from .paths import resolve
from .schema import ENVIRONMENT


def with_environment(problem: Problem, settings: Settings, document: Document) -> Problem:
    """The problem with what it is to be compared with."""
    changes: Settings = {}
    if "environment" in settings:
        changes["environment"] = _environment(problem, settings, document)
    if (given := settings.get("transitions")) is not None:
        from nnsbf.pipeline.environment.transitions import log_of

        with document.at("transitions"):
            changes["transitions"] = log_of(
                problem, resolve(document.folder, given) if isinstance(given, str) else given
            )
    if changes and settings.get("noise_scale", 1) != 1:
        changes["unscaled_noise"] = read_noise(settings | {"noise_scale": 1}, len(problem.states), document)
    return dataclasses.replace(problem, **changes) if changes else problem


def _environment(problem: Problem, settings: Settings, document: Document) -> Any:
    from nnsbf.pipeline.environment.description import Environment

    if isinstance(given := settings["environment"], Environment):
        return given
    given = validate(ENVIRONMENT, given if isinstance(given, dict) else {"make": given}, document, ("environment",))
    make = given["make"]
    if isinstance(make, str) and split_python_source(make):
        make = resolve(document.folder, make).absolute()
    with document.at("environment", "action"):
        action = _Action(_action_graph(given["action"], problem, settings, document)) if "action" in given else None
    return Environment(make, typed(given.get("arguments", {})), given.get("state", ()), action)


@dataclasses.dataclass(frozen=True)
class _Action:
    graph: Graph

    def __call__(self, state: Floats, outputs: Floats) -> Floats:
        return self.graph(np.concatenate([state, outputs]))


def _action_graph(texts: list[str], problem: Problem, settings: Settings, document: Document) -> Graph:
    """From the states and the controller's outputs, with the entries of ``let`` that need nothing else."""
    uses = problem.dynamics.networks if isinstance(problem.dynamics, Dynamics) else ()
    network = next((use.network for use in uses if use.role == "controller"), None)
    dim, count = len(problem.states), network.outputs.size if network else 0
    names = settings["dynamics"].get("controller", {}).get("outputs") or [f"u{k + 1}" for k in range(count)]
    places = (network and outputs_by_name(network, names, None)) or range(count)
    algebra, budget = Algebra(Builder(dim + count)), Budget()
    inputs = forms_of(algebra.builder.inputs)
    scope = ({"u": inputs[-1]} if count == 1 else {}) | state_scope(problem.states, inputs[:dim]) | document.parameters
    scope |= {name: inputs[dim + place] for name, place in zip(names, places, strict=False)}
    for name, text in settings["dynamics"].get("let", {}).items():
        if (expression := budget.parse(text)).names <= scope.keys():
            scope[name] = evaluate(expression, scope, algebra)
    expressions = [budget.parse(text) for text in texts]
    if any(expression.memories for expression in expressions):
        raise InputError("it has a previous value: give the action that the agent hands over at this step")
    return algebra.builder.finish(algebra.vector([evaluate(expression, scope, algebra) for expression in expressions]))
