"""The theorem of docs/method.md: each layer is 1 at unsafe states, and above one step from the next layer."""

from __future__ import annotations

import dataclasses
import itertools
import math
from functools import partial

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.inclusion.moves import Add, moves_of
from nnsbf.bounds.inclusion.operators import Compose, Operator, operators_of, rotated
from nnsbf.bounds.partition.lattice import shape_of
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Bools
from nnsbf.models.errors import InputError
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.plan import MOST_AXES, Discretisation, Phase, Plan
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.barriers.stencil import Stencil
from nnsbf.synthesis.barriers.values import ValueBarrier
from nnsbf.synthesis.check.failure import CheckFailed
from nnsbf.synthesis.check.samples import require_chain

from .composition import Regions, bounded_regions, composed
from .convolution import convolved
from .risks import drift_holds, require_risks
from .samples import require_step
from .sets import Sets, as_mask, largest_corner, nodes_of, without_rim
from .weights import require_quadrature, require_rotation, require_stencil

_BYTES = 48  # for each node of a step that is under way


@np.errstate(all="ignore")
def check(
    result: BarrierResult, system: System, spec: Specification, method: str, execution: Execution
) -> tuple[str, ...]:
    """Sentences on what was checked. Raises `CheckFailed` if a claim does not follow."""
    try:
        barrier = ValueBarrier.from_arrays(result.barrier.to_arrays(), spec)
    except InputError as error:
        raise CheckFailed(str(error)) from None
    plan, count, execution = barrier.plan, len(barrier.layers), dataclasses.replace(execution, store=None)
    if isinstance(stored := system.dynamics, Inclusion) and not stored.partition.box.encloses(spec.safe):
        raise CheckFailed(f"the affine bounds cover {stored.partition.box}, not all of the safe set")
    operators = _operators(barrier, system)
    _require_room(plan, operators, execution)
    require_risks(result, barrier)
    samples = require_chain(moves_of(system), system, plan.lattice(0).points(plan.window(0)))

    # Time −1 stands for the drift: one more step from the first layer.
    times, regions = [*[-1] * (barrier.drift is not None), *range(count * (not barrier.settled))], 0
    firsts = {step.phase: time for time, step in enumerate(plan.steps)}
    sets = {phase: Sets(spec, plan.lattice(time), plan.span(phase)) for phase, time in firsts.items()}
    for phase, group in itertools.groupby(times, lambda time: plan.step(time).phase):
        bounds = {}
        for place, (operator, entry) in enumerate(zip(operators, plan.phases[phase], strict=True)):
            if isinstance(operator, Compose) and isinstance(entry, Discretisation):
                bounds[place], guarded = bounded_regions(operator, entry, execution)
                samples, regions = samples + guarded, regions + len(bounds[place].windows)
        for time in execution.map(partial(_require_step, barrier, operators, bounds, sets), list(group)):
            execution.report("Checking the barrier", time - times[0] + 1, len(times))
    if barrier.drift is not None:
        samples += require_step(barrier, system, 0, 0, barrier.drift)
    samples += sum(require_step(barrier, system, time, time + 1) for time in {0, count // 2} if time + 1 < count)
    return _sentences(barrier, regions, samples, not isinstance(system.dynamics, Inclusion))


def _operators(barrier: ValueBarrier, system: System) -> tuple[Operator, ...]:
    """The operators of the system's step, with the plan's rotations. Fails unless the plan's weights fit their laws."""
    plan, plain = barrier.plan, operators_of(system)
    if any(list(map(_outline, phase)) != list(map(_outline, plain)) for phase in plan.phases):
        raise CheckFailed("the barrier's plan does not have the operators of this system's step")
    if (barrier.drift is not None and (not plan.is_stationary or barrier.spec.goal.ends_early)) or (
        barrier.settled and (barrier.drift is None or barrier.spec.goal.key or len(barrier.layers) > 1)
    ):
        raise CheckFailed("a drift needs one domain for all steps and no target, and alone it proves only safety")
    places = [place for place, operator in enumerate(plain) if isinstance(operator, Compose)]
    for phase, (place, rotation) in itertools.product(plan.phases, zip(places, plan.rotations, strict=True)):
        operator, entry = plain[place], phase[place]
        assert isinstance(operator, Compose)
        assert isinstance(entry, Discretisation)
        require_rotation(
            rotation, operator.normal_inputs.size, [entry.draws[k] for k in operator.normal_inputs - operator.dim]
        )
    operators = rotated(plain, plan.rotations)
    for phase in plan.phases:
        _require_weights(operators, phase, plan.power)
    return operators


def _outline(entry: Operator | Discretisation | Stencil) -> tuple[int, ...]:
    """The numbers of axes, draws and adversary's choices of a composition, or of its plan; empty for a convolution."""
    if isinstance(entry, Compose):
        return entry.dim, len(entry.draws), len(entry.choices)
    return (entry.lattice.dim, len(entry.draws), len(entry.parts)) if isinstance(entry, Discretisation) else ()


def _require_weights(operators: tuple[Operator, ...], phase: Phase, power: int) -> None:
    """Confirms the weights of one phase against the laws.

    A convolution is on the lattice of the composition that follows it, or else on that of the states.
    """
    following = phase[0]
    for operator, entry in zip(operators[::-1], phase[::-1], strict=True):
        if isinstance(operator, Compose) and isinstance(entry, Discretisation):
            following = entry
            for law, draw in zip(operator.draws, entry.draws, strict=True):
                require_quadrature(law, draw, power)
        elif isinstance(operator, Add) and isinstance(entry, Stencil) and isinstance(following, Discretisation):
            require_stencil(operator, float(following.lattice.spacing[operator.axis]), entry, power)


def _require_room(plan: Plan, operators: tuple[Operator, ...], execution: Execution) -> None:
    """Refuses a plan whose largest step would not fit in memory."""
    pads = np.zeros(MOST_AXES, object)
    for phase, (place, add) in itertools.product(plan.phases, enumerate(operators)):
        if isinstance(add, Add) and isinstance(stencil := phase[place], Stencil):
            pads[add.axis] = max(pads[add.axis], sum(stencil.pads))
    nodes = max(
        math.prod(shape_of(domain.window) + pads[: domain.window.shape[1]])
        for step in plan.steps
        for domain in step.domains
    )
    execution.require_memory(_BYTES * nodes, "checking a step of the barrier", "use a machine with more")


@np.errstate(all="ignore")
def _require_step(
    barrier: ValueBarrier, operators: tuple[Operator, ...], bounds: dict[int, Regions], sets: dict[int, Sets], time: int
) -> int:
    """The theorem's two conditions for the layer of this ``time``, or for −1 the drift condition. Returns the time.

    It starts from the next layer, and takes the step's operators in reverse order. ``bounds`` has stage 1 for each
    composition, by its place among the operators, and ``sets`` has the property's sets for each phase.
    """
    plan, layer = barrier.plan, max(time, 0)
    step, window, claimed = plan.step(time), plan.window(time), barrier.nodes(layer).astype(np.float64)
    if not (holds := (claimed >= 1) | ~sets[step.phase].unsafe(window)).all():
        raise CheckFailed(f"the barrier is below 1 {_place(plan, layer, holds)}, beside unsafe states")
    # A cell needs no step if it is 1 throughout, or if its runs have arrived.
    cells = as_mask(largest_corner(claimed < 1)) & ~sets[step.phase].arrived(window)
    is_last = time + 1 == len(barrier.layers)
    later = sets[plan.step(time + 1).phase].last(plan.window(time + 1)) if is_last else barrier.nodes(time + 1)
    values, lattice, extent = later.astype(np.float64), plan.lattice(time + 1), plan.window(time + 1)
    phase, domains = plan.phases[plan.step(time + 1).phase], list(step.domains)
    for place, operator in reversed(list(enumerate(operators))):
        if isinstance(operator, Add):
            stencil, extent = phase[place], extent.copy()
            assert isinstance(stencil, Stencil)
            values = convolved(values, operator.axis, stencil, plan.power)
            extent[:, operator.axis] += [-stencil.pads[0], stencil.pads[1]]
            continue
        phase, domain = plan.phases[step.phase], domains.pop()
        entry, computed = phase[place], as_mask(without_rim(domain.cells())) if place else cells
        assert isinstance(entry, Discretisation)
        ranges = operator.ranges(entry.lattice.boxes(domain.window))
        values = composed((values, lattice, extent), ranges, entry, bounds[place], domain.window, computed, plan)
        values, lattice, extent = (
            np.maximum(values, nodes_of(~computed) if place else 0.0),
            entry.lattice,
            domain.window,
        )
    if time < 0:
        assert barrier.drift is not None
        if not drift_holds(claimed, values, plan.power, barrier.drift):
            raise CheckFailed(f"one more step raises the risk by more than the drift, which is {barrier.drift:.3g}")
    elif not (holds := claimed >= values).all():
        allowed, needed = (nodes.flat[holds.argmin()] for nodes in (claimed, values))
        raise CheckFailed(
            f"the expectation condition fails {_place(plan, time, holds)}: "
            f"the barrier's root is {allowed:.9g}, but a step needs {needed:.9g}"
        )
    return time


def _place(plan: Plan, time: int, holds: Bools) -> str:
    """The first node at which a condition does not hold, in words."""
    node = plan.window(time)[0] + np.unravel_index(holds.argmin(), holds.shape)
    return f"in layer {time + 1} at ({', '.join(f'{value:.10g}' for value in plan.lattice(time).points(node))})"


def _sentences(barrier: ValueBarrier, regions: int, samples: int, propagated: bool) -> tuple[str, ...]:
    layers, origin = len(barrier.layers), "propagated again" if propagated else "taken from the stored ones"
    sentences = [
        f"the bounds on {regions:,} region{'s' * (regions != 1)}, {origin}",
        f"the bounds and the barrier agree with the model at {samples:,} samples",
        "the barrier is at least 1 on the unsafe set, and nowhere below 0",
    ]
    if not barrier.settled:
        values = f"{barrier.size:,} barrier values in {layers:,} layer{'s' * (layers > 1)}"
        sentences.append(f"the expectation condition for {values}, with the noise's masses computed again")
    if barrier.drift is not None:
        sentences.append(
            f"one more step raises the risk {f'by at most {barrier.drift:.3g}' if barrier.drift else 'nowhere'}"
        )
    return tuple(sentences)
