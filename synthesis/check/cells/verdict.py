"""Checks a barrier that is constant on the cells of one partition, and 1 off them: stationary, or one for each step.

A cell's value bounds the risk from each of its safe states. An unsafe state is counted in a cell whose value is 1.
"""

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

from .. import laws
from ..failure import CheckFailed
from . import sets
from .rows import Rows, computed_rows, stays_within, stored_rows, worst_expectation


def check_stationary(certificate: Certificate, source: Inclusion | Kernel, execution: Execution) -> tuple[float, float]:
    """The η and β with ``B ≤ η`` on the initial set and ``E[B(x')] ≤ B(x) + β`` on every cell."""
    barrier, claimed = certificate.result.barrier, certificate.result.cell_beta
    assert isinstance(barrier, StationaryBarrier)
    partition, values = barrier.partition, barrier.values[None]
    _require_values(partition, values, _unsafe(certificate, source, partition))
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
    """Confirms ``B_k(x) ≥ E[B_{k+1}(x')]`` wherever a run goes on.

    Returns the largest value on the initial set of each ``B_k``, and of the ``B_N`` that the goal implies: 0 on the
    cells where a run succeeds by ending, and 1 on the others. A run that has succeeded for good needs no condition.
    """
    barrier, spec = certificate.result.barrier, certificate.spec
    assert isinstance(barrier, StepBarrier)
    partition, values = barrier.partition, barrier.values
    unsafe = _unsafe(certificate, source, partition)
    _require_values(partition, values, unsafe)
    succeeds = ~unsafe
    if spec.target or spec.final:
        succeeds &= np.any([sets.inside(box, partition) for box in (*spec.target, *spec.final)], axis=0)
    elif spec.forever:
        succeeds = (values == 0).all(axis=0)
        _require_invariant(certificate, source, partition, succeeds, execution)
    every = np.vstack([values, ~succeeds])
    over = succeeds & (bool(spec.target) or spec.forever)
    needed = _expectations(certificate, source, partition, np.where(over, 1.0, values), every[1:], execution)
    needed[:, over] = 0.0
    if not (holds := needed <= values).all():
        step, cell = divmod(int(holds.argmin()), partition.size)
        raise CheckFailed(
            f"the expectation condition fails at step {step} on {_name(partition, cell)}: the barrier is "
            f"{values[step, cell]:.9g}, but its next value may average {needed[step, cell]:.9g}"
        )
    return _on_initial(partition, every, spec)


def _unsafe(certificate: Certificate, source: Inclusion | Kernel, partition: Partition) -> Bools:
    atoms = certificate.noise is not None and any(map(laws.has_atoms, certificate.noise.laws))
    return sets.unsafe_cells(certificate.spec, partition, atoms or (isinstance(source, Kernel) and source.atoms))


def _require_values(partition: Partition, values: Floats, unsafe: Bools) -> None:
    """``values[step, cell]`` lies in [0, 1], and is 1 on the unsafe cells."""
    if not (valid := (values >= unsafe) & (values <= 1)).all():
        step, cell = divmod(int(valid.argmin()), partition.size)
        wanted = "1, as the cell has unsafe states" if unsafe[cell] else "from 0 to 1"
        raise CheckFailed(f"the barrier is {values[step, cell]:.9g} on {_name(partition, cell)}: it must be {wanted}")


def _require_invariant(
    certificate: Certificate, source: Inclusion | Kernel, partition: Partition, cells: Bools, execution: Execution
) -> None:
    """No step leaves these safe cells, so a run in them is safe for ever."""

    def confirm(batch: Ints, rows: Rows) -> None:
        if not (stays := stays_within(rows, cells)).all():
            raise CheckFailed(
                f"the barrier is 0 for ever on {_name(partition, int(batch[stays.argmin()]))}, "
                "but a step from there may leave the cells on which it is 0"
            )

    _each_batch(certificate, source, partition, np.flatnonzero(cells), confirm, execution)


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

    def bound(batch: Ints, rows: Rows) -> None:
        needed[:, batch] = [worst_expectation(rows, step) for step in later]

    _each_batch(certificate, source, partition, cells, bound, execution)
    return needed


def _each_batch(
    certificate: Certificate,
    source: Inclusion | Kernel,
    partition: Partition,
    cells: Ints,
    use: Callable[[Ints, Rows], None],
    execution: Execution,
) -> None:
    if isinstance(source, Kernel):
        work = stored_rows(source, partition, cells)
    else:
        assert certificate.noise is not None
        work = computed_rows(source, certificate.noise, certificate.kernel_splits, partition, cells, execution)

    @np.errstate(all="ignore")
    def task(batch: tuple[Ints, Callable[[], Rows]]) -> int:
        use(batch[0], batch[1]())
        return batch[0].size

    done = 0
    for count in execution.map(task, work):
        execution.report("Checking the barrier", done := done + count, cells.size)


def _on_initial(partition: Partition, values: Floats, spec: Specification) -> Floats:
    met = np.zeros(partition.size, dtype=bool)
    for box in spec.initial:
        if not partition.box.encloses(box):
            return np.ones(len(values))
        met |= sets.met(box, partition)
    return np.asarray(values[:, met].max(axis=1, initial=0.0))


def _name(partition: Partition, cell: int) -> str:
    return f"cell {cell + 1}, {Box(*partition.regions[cell])}"
