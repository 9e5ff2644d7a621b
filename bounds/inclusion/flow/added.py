"""The remainders of a flow as added noise, for a method in which each disturbance costs an axis."""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.models.dynamics import Dynamics, Mode


def remainders_added(system: System) -> System:
    """The same system. `step_graph` does nothing with a remainder but add it to its state."""
    dynamics = system.dynamics
    if not isinstance(dynamics, Dynamics) or dynamics.flow is None:
        return system
    count, [mode] = dynamics.flow.dim, dynamics.modes
    from nnsbf.models.graph.builder import Builder

    builder = Builder(mode.graph.inputs - count)
    graph = builder.finish(builder.inline(mode.graph, builder.join([builder.inputs, np.zeros(count)])))
    names = dynamics.disturbances
    noise = system.noise.with_added(names[-count:], np.eye(dynamics.dim, count))
    return System(Dynamics((Mode(graph),), disturbances=names[:-count]), noise)
