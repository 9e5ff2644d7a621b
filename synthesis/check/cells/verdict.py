"""Checks a barrier that is constant on the cells of one partition, and 1 off them: stationary, or one for each step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.partition.grids import Partition
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.constant import StationaryBarrier, StepBarrier
from nnsbf.synthesis.certificate.certificate import Certificate

from ..failure import CheckFailed
from .rows import Rows, computed_rows, stored_rows, worst_expectation


def check_stationary(certificate: Certificate, source: Inclusion | Kernel, execution: Execution) -> tuple[float, float]:
    """The η and β with ``B ≤ η`` on the initial set and ``E[B(x')] ≤ B(x) + β`` on every cell."""
    barrier, claimed = certificate.result.barrier, certificate.result.cell_beta
    assert isinstance(barrier, StationaryBarrier)
    partition, values = barrier.partition, barrier.values[None]
    _require_values(partition, values, certificate.spec)
    growth = (_expectations(certificate, source, partition, values, values, execution) - values)[0]
    growth = np.where(growth > 0, np.nextafter(growth, np.inf), 0.0)
    for name, allowed in (("beta", certificate.result.beta), ("cell_beta", claimed)):
        if allowed is not None and not (holds := growth <= allowed).all():
            cell = int(holds.argmin())
            raise CheckFailed(
                f"the expectation condition fails on {_name(partition, cell)}: the barrier may grow by "
                f"{growth[cell]:.9g}, but {name} is {np.broadcast_to(allowed, growth.shape)[cell]:.9g}"
            )
    return float(_on_initial(partition, values, certificate.spec)[0]), float(growth.max())


def check_steps(certificate: Certificate, source: Inclusion | Kernel, execution: Execution) -> Floats:
    """Confirms ``B_k(x) ≥ E[B_{k+1}(x')]``, and returns the largest value of each ``B_k`` on the initial set."""
    barrier = certificate.result.barrier
    assert isinstance(barrier, StepBarrier)
    partition, values = barrier.partition, barrier.values
    later = np.vstack([values[1:], _require_values(partition, values, certificate.spec)])
    needed = _expectations(certificate, source, partition, values, later, execution)
    if not (holds := needed <= values).all():
        step, cell = divmod(int(holds.argmin()), partition.size)
        raise CheckFailed(
            f"the expectation condition fails at step {step} on {_name(partition, cell)}: the barrier is "
            f"{values[step, cell]:.9g}, but its next value may average {needed[step, cell]:.9g}"
        )
    return _on_initial(partition, values, certificate.spec)


def _require_values(partition: Partition, values: Floats, spec: Specification) -> Bools:
    """``values[step, cell]`` lies in [0, 1], and is 1 on the cells that this returns.

    Those have unsafe points inside. The faces of the cells have probability 0 after any step.
    """
    low, high = partition.regions[:, 0], partition.regions[:, 1]
    unsafe = np.asarray(((low < spec.safe.low) | (high > spec.safe.high)).any(axis=1))
    for obstacle in spec.obstacles:
        unsafe |= ((low < obstacle.high) & (high > obstacle.low)).all(axis=1)
    if not (valid := (values >= unsafe) & (values <= 1)).all():
        step, cell = divmod(int(valid.argmin()), partition.size)
        wanted = "1, as the cell has unsafe states" if unsafe[cell] else "from 0 to 1"
        raise CheckFailed(f"the barrier is {values[step, cell]:.9g} on {_name(partition, cell)}: it must be {wanted}")
    return unsafe


def _expectations(
    certificate: Certificate,
    source: Inclusion | Kernel,
    partition: Partition,
    values: Floats,
    later: Floats,
    execution: Execution,
) -> Floats:
    """``[step, cell]``: at least the expectation of ``later[step]``. Where ``values`` is always 1, 1 will do."""
    cells, needed = np.flatnonzero((values < 1).any(axis=0)), np.ones(values.shape)
    later = np.c_[later, np.ones(len(later))]
    if isinstance(source, Kernel):
        work = stored_rows(source, partition, cells)
    else:
        assert certificate.noise is not None
        work = computed_rows(source, certificate.noise.std, certificate.kernel_splits, partition, cells, execution)

    @np.errstate(all="ignore")
    def task(batch: tuple[Ints, Callable[[], Rows]]) -> int:
        rows = batch[1]()
        needed[:, batch[0]] = [worst_expectation(rows, step) for step in later]
        return batch[0].size

    done = 0
    for count in execution.map(task, work):
        execution.report("Checking the barrier", done := done + count, cells.size)
    return needed


def _on_initial(partition: Partition, values: Floats, spec: Specification) -> Floats:
    low, high = partition.regions[:, 0], partition.regions[:, 1]
    met = np.zeros(partition.size, dtype=bool)
    for box in spec.initial:
        if not partition.box.encloses(box):
            return np.ones(len(values))
        met |= ((low <= box.high) & (high >= box.low)).all(axis=1)
    return np.asarray(values[:, met].max(axis=1))


def _name(partition: Partition, cell: int) -> str:
    return f"cell {cell + 1}, {Box(*partition.regions[cell])}"
