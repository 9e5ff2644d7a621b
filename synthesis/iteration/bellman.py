"""The Bellman operator of a plan: one step of the system, taken backward, operator by operator."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.inclusion.moves import Add
from nnsbf.bounds.inclusion.operators import Operator
from nnsbf.bounds.partition.lattice import Lattice, shape_of
from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.pool import Pool
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.synthesis.barriers.plan import Discretisation, Plan
from nnsbf.synthesis.barriers.stencil import Quadrature, Stencil

from .composition import Draws, Models, compose
from .convolution import convolve
from .majorant import Target
from .sets import to_nodes

RELATIVE_SLACK, ABSOLUTE_SLACK = 1e-6, 1e-8
"""Stored values are raised by these, so that a checker that rounds in another order still confirms them."""
_CORNERS_PER_JOB, _FEWEST_CORNERS = 1 << 20, 1 << 14  # about 30 ms, and the work that repays handing a job out
_NODES_PER_JOB = 1 << 19
FEWEST_REMOTE = 1 << 22
"""Corners in a composition. A smaller one is done here sooner than a cluster's scheduler hands it out."""


class Bellman:
    """``models`` has stage 1 for each phase and operator that is a composition."""

    def __init__(
        self,
        operators: tuple[Operator, ...],
        plan: Plan,
        models: Mapping[tuple[int, int], Models],
        pools: tuple[Pool, Pool],
    ) -> None:
        self._operators, self._plan, self._models, (self._threads, self._cluster) = operators, plan, models, pools
        self._sent: dict[tuple[int, int], Any] = {}

    def __call__(self, time: int, later: Floats) -> Floats:
        """From the node values at ``time + 1``, those that the cells of the domain at this time need; 0 at others."""
        plan, step = self._plan, self._plan.step(time)
        lattice, window, domains = plan.lattice(time + 1), plan.window(time + 1), list(step.domains)
        for number in reversed(range(len(self._operators))):
            operator, own = self._operators[number], plan.phases[step.phase][number]
            if isinstance(operator, Add):
                own = plan.phases[plan.step(time + 1).phase if len(domains) == len(step.domains) else step.phase][
                    number
                ]
                assert isinstance(own, Stencil)
                later, window = self._convolved(later, window, operator.axis, own)
                continue
            assert isinstance(own, Discretisation)
            domain = domains.pop()
            target = _target(later, lattice, window, operator.ranges(own.lattice.boxes(domain.window)))
            cells = domain.cells()
            later = self._composed(domain.window, (step.phase, number), target, cells, _draws(own.draws, plan.power))
            lattice, window = own.lattice, domain.window
            if number:
                np.maximum(later, to_nodes(~cells), out=later)
        return later

    def _convolved(self, values: Floats, window: Ints, axis: int, stencil: Stencil) -> tuple[Floats, Ints]:
        wider = window.copy()
        wider[:, axis] += [-stencil.pads[0], stencil.pads[1]]
        result = np.empty(shape_of(wider))
        lines = result.size // result.shape[axis]
        jobs = self._jobs(result.size, _NODES_PER_JOB, _NODES_PER_JOB // 64, self._threads)
        work = partial(convolve, values, axis, stencil, -stencil.pads[0], self._plan.power, result)
        _run(self._threads, work, [range(lines * k // jobs, lines * (k + 1) // jobs) for k in range(jobs)])
        return result, wider

    def _composed(self, window: Ints, key: tuple[int, int], target: Target, cells: Bools, draws: Draws) -> Floats:
        listed, nodes = np.flatnonzero(cells), np.zeros(cells.shape)
        corners = listed.size * math.prod((2 * np.diff(draws.starts)).tolist()) << cells.ndim
        pool = self._cluster if corners >= FEWEST_REMOTE else self._threads
        parts = np.array_split(listed, self._jobs(corners, _CORNERS_PER_JOB, _FEWEST_CORNERS, pool))
        parts = [part for part in parts if part.size]
        if pool.remote and key not in self._sent:
            self._sent[key] = pool.put(self._models[key])
        models, plan = self._sent[key] if pool.remote else self._models[key], self._plan
        shared = window, models, draws, pool.put(target), plan.overshoot, plan.most_reads
        for part, values in zip(parts, _run(pool, compose, parts, *shared), strict=True):
            flat = nodes.ravel()[part[0] : part[0] + values.size]
            np.maximum(flat, values, out=flat)
        return nodes

    @staticmethod
    def _jobs(work: int, most: int, fewest: int, pool: Pool) -> int:
        jobs = min(work // fewest, pool.threads * math.ceil(work / most / pool.threads))
        return max(jobs, 1)


def _run(pool: Pool, function: Callable[..., Any], parts: list[Any], *shared: Any) -> list[Any]:
    if len(parts) == 1 and not pool.remote:
        return [function(parts[0], *shared)]
    return [pool.result(handle) for handle in [pool.submit(function, part, *shared) for part in parts]]


def _draws(draws: tuple[Quadrature, ...], power: int) -> Draws:
    return Draws(
        np.cumsum([0, *(len(draw.ends) for draw in draws)]),
        np.concatenate([np.empty((0, 2)), *(draw.ends for draw in draws)]),
        np.concatenate([np.empty((0, power + 1)), *(draw.weights for draw in draws)]),
        np.array([draw.outside for draw in draws], np.float64),
    )


def _target(values: Floats, lattice: Lattice, window: Ints, ranges: Floats) -> Target:
    """Past a side of the window that the map cannot pass, the value function continues flat."""
    scale, beyond = 1 / lattice.spacing, np.ones(window.shape)
    for axis, (low, high) in enumerate(ranges.T.tolist()):
        first, last = window[:, axis].tolist()  # a fraction overflows if it is compared with a numpy integer
        beyond[:, axis] = lattice.position(axis, low) < first, lattice.position(axis, high) > last
    margin = 1e-9 + 1e-13 * (np.abs(lattice.low) * scale + np.abs(window).max(axis=0))
    return Target(values.ravel(), np.array(values.shape), scale, -lattice.low * scale - window[0], margin, beyond)


def stored(needed: Floats, ones: Bools) -> NDArray[np.float32]:
    """The values to keep: those ``needed`` with their slack, and at least 1 at the nodes marked ``ones``."""
    result = np.empty(needed.shape, np.float32)
    _store(needed.ravel(), ones.ravel(), result.ravel())
    return result


@compiled
def _store(needed: Floats, ones: Bools, result: NDArray[np.float32]) -> None:
    for k in range(needed.size):
        value = needed[k]
        value = value if value == 0 or value == 1 else value * (1 + RELATIVE_SLACK) + ABSOLUTE_SLACK
        result[k] = max(value, 1.0 if ones[k] else 0.0)
