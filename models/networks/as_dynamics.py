"""A loaded network as the map from the states to the next states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Builder
from nnsbf.models.graph.graph import Graph

from .network import Network, NetworkUse, ports_of
from .wiring import bare_name, default_states, inputs_from_states, outputs_by_name, wiring_text


def as_dynamics(network: Network, states: Sequence[str] | None) -> tuple[Graph, NetworkUse]:
    """The map from the states to the next states, both in the states' order."""
    names = states or default_states(network.outputs.size)
    dim, fix = len(names), "list `states` in the model's order"
    sources = inputs_from_states(network, states, dim, fix)
    outputs = outputs_by_name(network, names, "the states" if states else None)
    if sources is None or (outputs is None and network.outputs.size != dim):
        if network.inputs == network.outputs.size:
            raise InputError(f"states has {dim} entries but the model has {network.inputs} states: give one for each")
        raise not_a_map(network)
    fed = [source for source in sources if source is not None]
    if outputs is None:  # they may still be named after the inputs
        ports = ports_of(network)[0]
        labels = [bare_name(port.name) if port.size == 1 else "" for port in ports for _ in range(port.size)]
        label_of = dict(zip(sources, labels, strict=True))
        outputs = outputs_by_name(network, [label_of.get(state, "") for state in range(dim)], None)
    if outputs is None and fed != sorted(fed):
        raise InputError(
            "the model's inputs are named after the states in another order, and its outputs are not named, so "
            f"their order is in doubt: {fix}, or name them like next_{names[0]}"
        )
    outputs = outputs or list(range(dim))

    builder = Builder(dim)
    arguments = builder.join([np.zeros(1) if source is None else builder.inputs[[source]] for source in sources])
    if sources == outputs == list(range(network.outputs.size)):
        graph = Graph(network.inputs, network.nodes, network.outputs)
    else:
        graph = builder.finish(builder.inline(network, arguments)[outputs])
    effect = Graph(dim + network.outputs.size, (), dim + np.array(outputs))
    given = [None if source is None else names[source] for source in sources]
    words = wiring_text(network, given, {output: f"{name}'" for output, name in zip(outputs, names, strict=True)})
    idle = np.array([source is None for source in sources])
    return graph, NetworkUse(network, "model", builder.finish(arguments), effect, idle, words, not states)


def not_a_map(graph: Graph) -> InputError:
    return InputError(
        f"the model maps {graph.inputs} inputs to {graph.outputs.size} outputs, but dynamics map a state to the next "
        "state: if it is a policy, give it as `controller` beside the plant's `equations`; if it is a plant that "
        "takes controls, add a `controller`"
    )
