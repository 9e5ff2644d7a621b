"""A map as a plant that is fed by networks, so that the networks are bounded on the states alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.models.graph.builder import Builder, Tensor
from nnsbf.models.graph.graph import Affine, Jump

from .pieces import Map
from .taylor.plan import MIXING


class Loop(NamedTuple):
    """``function(x, w) = plant(x, w, networks(x))``. No coefficient is changed."""

    networks: Map
    plant: Map


def loop_of(function: Map, dim: int) -> Loop | None:
    """For a function whose first ``dim`` inputs are the states. Its networks are the neurons that read only those.

    None where that gains nothing, as for a cheap network; and where an argmax may compare their outputs, since the
    errors of those largely cancel.
    """
    if function.inputs == dim or not isinstance(function.source, tuple) or function.source[0].where is not None:
        return None
    graph, builder = function.source[0].graph, Builder(function.inputs)
    outputs = builder.inline(graph, builder.inputs)
    noisy, neurons = np.arange(graph.starts[-1]) >= dim, np.zeros(graph.starts[-1], bool)
    for node, start in zip(graph.nodes, graph.starts.tolist(), strict=False):
        own = slice(start, start + node.size)
        if isinstance(node, Affine):
            noisy[own] = node.weight[:, noisy[node.sources]].any(axis=1)
            neurons[own] = ~noisy[own] & (np.count_nonzero(node.weight, axis=1) >= MIXING)
        else:
            noisy[own] = noisy[node.sources].reshape(-1, node.size).any(axis=0)
    given = np.append(builder.inputs.slots, np.flatnonzero(neurons))
    if len(function.source) > 1 or (whole := builder.section(Tensor(builder, given), outputs)) is None:
        return None
    read = np.flatnonzero(neurons)[whole.reads_input[function.inputs :]]
    plant = builder.section(Tensor(builder, np.append(builder.inputs.slots, read)), outputs)
    networks = builder.section(builder.inputs[:dim], Tensor(builder, read))
    if plant is None or networks is None or networks.cost < plant.cost or not 0 < read.size < MIXING:
        return None
    if any(isinstance(node, Jump) and node.function == "argmax" for node in plant.nodes):
        return None
    return Loop(Map.of(networks), Map.of(plant))
