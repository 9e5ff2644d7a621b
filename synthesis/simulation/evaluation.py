"""A system's copy for simulation: quick to evaluate, and light enough to travel with a batch."""

from __future__ import annotations

import dataclasses

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.models.arrays import Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.graph.graph import Graph, Unary
from nnsbf.models.noise.laws import Error, point

_WIDE = 16  # units of a layer, from which the compiled tanh repays the time that it takes to load


class _QuickTanh(Unary):
    """numpy's float64 tanh takes most of the time of a typical policy."""

    def evaluate(self, given: Floats, result: Floats) -> None:
        from .tanh import tanh

        tanh(np.ascontiguousarray(given).reshape(-1), result.reshape(-1))


def for_simulation(system: System) -> System:
    """The same map to within rounding, without the original models, and without the bounds on numerical errors."""
    if not isinstance(dynamics := system.dynamics, Dynamics):
        return system
    modes = tuple(dataclasses.replace(mode, graph=_quick(mode.graph)) for mode in dynamics.modes)
    exact = {name: point(0.0) for name, law in system.noise.disturbances.items() if isinstance(law, Error)}
    return System(
        dataclasses.replace(
            dynamics, modes=modes, networks=(), roundings=(), stated=None, laws={**dynamics.laws, **exact}
        ),
        system.noise,
    )


def _quick(graph: Graph) -> Graph:
    nodes = (
        _QuickTanh(node.sources, node.function, node.parameter)
        if isinstance(node, Unary) and node.function == "tanh" and node.size >= _WIDE
        else node
        for node in graph.nodes
    )
    return Graph(graph.inputs, tuple(nodes), graph.outputs)
