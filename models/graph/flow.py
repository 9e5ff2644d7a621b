"""An ODE whose exact flow a claim is about, and the numbers that fix its enclosure."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import Arrays, Bools, Floats, nest, section
from nnsbf.models.errors import InputError

from .builder import Builder
from .graph import Affine, Graph, Jump

MAX_SUBSTEPS = 1000


class Enclosure(NamedTuple):
    """So many ``substeps`` of RK4, in ``pieces`` of equal length, from states and held values in ``domain[dir, :]``.

    For each state, the last substep ends within ``remainder`` of the flow, and in each piece the flow is within
    ``slack`` of the hull of four points.
    """

    substeps: int
    pieces: int
    domain: Floats
    remainder: Floats
    slack: Floats


@dataclass(frozen=True, eq=False)
class Flow:
    """``dx/dt = field(x, c)`` for one ``period``, in which the values c, such as the control, are held.

    ``hold`` maps the whole state and the disturbances to c, and then to the next hidden states. The path is to be
    checked in at least ``pieces`` parts. `Problem` adds the ``enclosure``, which depends on the sets and the noise.
    """

    hold: Graph
    field: Graph
    period: float
    pieces: int = 1
    enclosure: Enclosure | None = None

    @property
    def dim(self) -> int:
        return self.field.outputs.size

    @property
    def held(self) -> int:
        return self.field.inputs - self.dim

    @property
    def claim(self) -> str:
        return (
            f"The claim is about the ODE's exact flow, with any control and disturbance held for periods of "
            f"{self.period:g}. The safe set and the obstacles count at all times: in a simulated run, an undefined "
            "state marks a period in which the path was unsafe, or too near to tell."
        )

    @classmethod
    def split(cls, graph: Graph, dim: int, period: float, pieces: int) -> Flow:
        """From a graph whose last ``dim`` inputs are x within the period, and whose first ``dim`` outputs are dx/dt."""
        fixed = graph.inputs - dim
        moving = depending(graph, np.arange(graph.inputs) >= fixed)
        read = np.zeros_like(moving)
        read[graph.outputs[:dim]] = True
        for node, start in zip(graph.nodes, graph.starts, strict=False):
            rows = moving[start : start + node.size]
            used = node.weight[rows].any(axis=0) if isinstance(node, Affine) else np.resize(rows, node.sources.size)
            read[node.sources[used]] = True
        held = np.flatnonzero(read & ~moving & depending(graph, np.ones(graph.inputs, dtype=bool)))
        everything = dataclasses.replace(graph, outputs=np.arange(moving.size))
        builder, before = Builder(graph.inputs), Builder(fixed)
        values = builder.inline(everything, builder.inputs)
        field = builder.section(values[[*range(fixed, graph.inputs), *held]], values[graph.outputs[:dim]])
        assert field is not None
        values = before.inline(everything, before.inputs[np.arange(graph.inputs) % fixed])
        return cls(before.finish(values[np.append(held, graph.outputs[dim:])]), field, period, pieces)

    @property
    def jumping(self) -> Bools:
        """For each derivative, whether it has a jump that the state decides."""
        moving = depending(self.field, np.arange(self.field.inputs) < self.dim)
        jumps = np.zeros_like(moving)
        for node, start in zip(self.field.nodes, self.field.starts, strict=False):
            if isinstance(node, Jump):
                deciding = moving[node.sources].reshape(-1, node.size)[: 1 if node.function == "select" else None]
                jumps[start : start + node.size] = deciding.any(axis=0)
        return np.asarray(depending(self.field, jumps)[self.field.outputs])

    def to_arrays(self) -> Arrays:
        arrays = nest("hold", self.hold.to_arrays()) | nest("field", self.field.to_arrays())
        if self.enclosure is not None:
            arrays |= {name: np.asarray(value) for name, value in self.enclosure._asdict().items()}
        return arrays | {"period": np.array(self.period)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Flow:
        hold, field = (Graph.from_arrays(section(name, arrays)) for name in ("hold", "field"))
        substeps, pieces, period = int(arrays["substeps"].item()), int(arrays["pieces"].item()), arrays["period"].item()
        found = Enclosure(substeps, pieces, arrays["domain"], arrays["remainder"], arrays["slack"])
        shapes = found.domain.shape, found.remainder.shape, found.slack.shape
        fitting = shapes == ((2, field.inputs), *[field.outputs.shape] * 2) and field.inputs >= field.outputs.size
        if not (fitting and period > 0 and 1 <= pieces <= substeps <= MAX_SUBSTEPS and substeps % pieces == 0):
            raise InputError("the stored enclosure of the flow is damaged: make the file again")
        return cls(hold, field, period, pieces, found)


def depending(graph: Graph, marked: Bools) -> Bools:
    """For each value, whether it is among the first ones that are ``marked``, or reads one at any remove."""
    found = np.pad(marked, (0, graph.starts[-1] - marked.size))
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        given = found[node.sources]
        reached = node.weight[:, given].T if isinstance(node, Affine) else given.reshape(-1, node.size)
        found[start : start + node.size] |= reached.any(axis=0)
    return found
