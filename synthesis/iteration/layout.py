"""The domains of a refinement, from its levels and its pilots, and what they will cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.operators import Compose, Operator
from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.bounds.partition.lattice import Lattice, shape_of
from nnsbf.bounds.runtime.lanes import LANES
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.plan import Domain, Step
from nnsbf.synthesis.barriers.stencil import PARTS

from .domains import Neighbourhood, blocks_of
from .geometry import Geometry, compositions
from .pilots import Pilots
from .sets import Sets

_NODE_WORK = 40  # nanoseconds for a node of a window, in a convolution or in bookkeeping
_POINT_WORK = 0.25  # for each point of a stencil, which counts once that is wide
_STENCIL_SPREADS = 12
_BLOCK = 4  # cells on a side, of the blocks that tell stage 1 where the domains are


def cell_work(operator: Compose, draws: Sequence[float]) -> float:
    """About the nanoseconds that one cell takes. It reads some 4 nodes on each axis, and then has its corners."""
    outputs = operator.function.outputs
    return math.prod(draws) * (60 + 5 * 4**outputs + 2.0 ** (operator.dim + len(draws) + outputs))


def graph_work(function: Map) -> float:
    """About the nanoseconds of a map at one point."""
    return 500 + 0.3 * max((graph.cost for graph in function.graphs), default=2000)


def pilot_work(operators: tuple[Operator, ...]) -> float:
    return sum(graph_work(own.function) for own in compositions(operators))


class Steps(NamedTuple):
    """With the sets on each phase's lattice, and ``blocks[phase][composition]``, windows that cover its domains."""

    steps: tuple[Step, ...]
    sets: list[Sets]
    blocks: list[list[Ints]]


class Layout:
    """``levels`` has a row for each of the geometry's groups of steps. Groups in a row that agree form one phase.

    The domains hold the bold ``pilots``, the ``others``, and a margin that grows with ``edge_share``, the share of the
    bound that their edge is thought to cause. Only the first ``groups`` are laid out. What it has in common with
    another ``like`` it, of the same pilots, is not made again.
    """

    def __init__(
        self,
        geometry: Geometry,
        spec: Specification,
        levels: Floats,
        pilots: Pilots,
        others: Sequence[Pilots],
        edge_share: float,
        groups: int,
        like: Layout | None = None,
    ) -> None:
        self.geometry, self.spec, self.levels, self.pilots = geometry, spec, levels, pilots
        self.stationary, self.groups, self._others = geometry.stationary, groups, others
        first = np.append(True, np.diff(levels[:groups], axis=0).any(axis=1))
        self._phase_of_group = np.cumsum(first) - 1
        self.lattices = list(map(geometry.lattices, levels[:groups][first]))
        self.draws = list(map(geometry.draw_counts, levels[:groups][first]))
        steps = 0 if self.stationary else len(pilots.inputs) + 1 if spec.goal.ends_early else spec.steps
        steps = steps if spec.forever else min(steps, spec.steps)
        steps = sum(geometry.group(time) < groups for time in range(steps))
        self.phases = [self.phase(time) for time in range(steps + 1)]
        self.cells: list[list[Neighbourhood]] = []
        for time, phase in enumerate(self.phases):
            own = min(geometry.group(time), groups - 1)
            if like and time < len(like.cells) and (like.levels == levels)[own].all():
                self.cells.append(like.cells[time])
                continue
            sizes = zip(self.lattices[phase], geometry.margins(levels[own], edge_share), strict=True)
            self.cells.append([Neighbourhood(self._cloud(time, k), *on, size) for k, (on, size) in enumerate(sizes)])
        is_box = not self.stationary and len(spec.initial) == 1 and spec.initial[0].constraints is None
        for near in self.cells[0] if geometry.roomy else self.cells[0][: geometry.given or is_box]:
            near.fill()

    def phase(self, time: int) -> int:
        return int(self._phase_of_group[min(self.geometry.group(time), self.groups - 1)])

    def _cloud(self, time: int, number: int) -> Floats:
        dim = self.geometry.maps[number].dim
        found = [np.empty((0, dim))]
        for pilots in (self.pilots, *self._others):
            clouds = [inputs[number][:, :dim] for inputs in pilots.inputs] if number else pilots.states
            late = max(min(time, len(clouds) - 2), 0) if pilots is self.pilots else time
            found += clouds if self.stationary else clouds[late : time + 1]
            if self.geometry.stays and not self.stationary:
                found += [cloud[:: late // 2 + 1] for cloud in clouds[:late]]
        if not (number or time):
            found += [box.corners for box in self.spec.initial]
            found += [self.spec.safe.corners] * (self.geometry.given or self.geometry.roomy)
        return np.concatenate(found)

    def work(self) -> Floats:
        """For each group, about the nanoseconds of its steps; of a single step, if stationary."""
        work, maps = np.zeros(len(self.levels)), self.geometry.maps
        passes, wide = len(self.geometry.operators) - len(maps) + 1, list(map(self._wide_work, self.lattices))
        for time, cells in enumerate(self.cells):
            group, phase = self.geometry.group(time), self.phases[time]
            for own, near, draws, more in zip(maps, cells, self.draws[phase], wide[phase], strict=True):
                nodes = math.prod(shape_of(near.window))
                if not time or time + 1 < len(self.cells):
                    work[group] += near.count * cell_work(own, draws) + _NODE_WORK * passes * nodes
                work[group] += more * nodes
        return work

    def _wide_work(self, lattices: list[tuple[Lattice, Ints]]) -> Floats:
        """For a node of each composition's window, what wide stencils take beyond `_NODE_WORK`."""
        more, number = np.zeros(len(lattices)), 0
        for add in self.geometry.operators:
            if isinstance(add, Compose):
                number = (number + 1) % len(lattices)
            else:
                lattice, limits = lattices[number]
                cells = _STENCIL_SPREADS * abs(add.scale) * add.law.spread / lattice.spacing[add.axis]
                more[number] += max(_POINT_WORK * PARTS * min(cells, 2 * np.ptp(limits[:, add.axis])) - _NODE_WORK, 0)
        return more * [LANES if lattice.dim == 1 else 1 for lattice, _ in lattices]  # one line fills one lane

    def bytes(self, sweeps: int) -> float:
        """Those of the barrier, and of the arrays of the largest step."""
        nodes = np.array([[math.prod(shape_of(near.window)) for near in cells] for cells in self.cells], float)
        stored = 5 * sum(cells[0].count for cells in self.cells) + nodes.sum() / 4
        return float(2 * stored * (sweeps if self.stationary else 1) + 40 * nodes.max())

    def steps(self) -> Steps:
        result, steps = Steps((), [], []), []
        for phase, lattices in enumerate(self.lattices):
            members = [cells for own, cells in zip(self.phases, self.cells, strict=True) if own == phase]
            windows = np.array([cells[0].window for cells in members or self.cells[-1:]])
            span = np.stack([windows[:, 0].min(axis=0), windows[:, 1].max(axis=0)])
            result.sets.append(Sets(self.spec, lattices[0][0], span))
            found = [[near.window[:1] // _BLOCK] for near in (members or self.cells)[0]]
            for cells in members:
                masks = [near.cells() for near in cells]
                masks[0] &= ~result.sets[-1].decided(cells[0].window)
                steps.append(Step(phase, tuple(map(Domain.of, (near.window for near in cells), masks))))
                for own, near, mask in zip(found, cells, masks, strict=True):
                    own.append(blocks_of(near.window, mask, _BLOCK))
            result.blocks.append(
                [_windows(np.concatenate(own), on[1]) for own, on in zip(found, lattices, strict=True)]
            )
        return result._replace(steps=tuple(steps))


def _windows(blocks: Ints, limits: Ints) -> Ints:
    """Of the distinct blocks."""
    first, shape = blocks.min(axis=0), np.ptp(blocks, axis=0) + 1
    distinct = np.unravel_index(np.unique(np.ravel_multi_index(tuple((blocks - first).T), shape)), shape)
    first = np.clip((np.transpose(distinct) + first) * _BLOCK, limits[0], limits[1] - 1)
    return np.stack([first, np.minimum(first // _BLOCK * _BLOCK + _BLOCK, limits[1])], axis=1)
