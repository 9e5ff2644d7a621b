"""The proof of a tube, piece by piece. docs/tube.md has the argument."""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from nnsbf.bounds.inclusion.flow.added import remainders_added
from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.inclusion.sections.residuals import ResidualBounds
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.barriers.tube import DRAWN, TubeBarrier
from nnsbf.synthesis.check.failure import CheckFailed

from .cells import Steps, needed_pieces, reachable_sets, require_residuals
from .noise import split
from .reachable import following, inputs_of, start
from .risks import Stretch
from .samples import require_sampled_residuals

_MOST_STEPS, _MOST_NODES = 128, 8192  # in one batch
_SUMS = 1 + 1e-9  # more than rounding does to a sum over all faces, sets and steps


def check(
    result: BarrierResult, system: System, spec: Specification, method: str, execution: Execution
) -> tuple[str, ...]:
    system = remainders_added(system)
    barrier, dynamics = result.barrier, system.dynamics
    assert isinstance(barrier, TubeBarrier)
    if not isinstance(dynamics, Dynamics):
        raise CheckFailed("a tube needs the model, and the certificate has only affine bounds")
    if (spec.forever and not spec.target) or barrier.spec.initial != spec.initial:
        raise CheckFailed("the tube is not about this property")
    if len(barrier.slopes) and barrier.slopes.shape[2] != dynamics.modes[0].graph.inputs:
        raise CheckFailed("the tube's fits do not have a slope for each state and disturbance")
    needed, curves = needed_pieces(barrier), []
    spec = spec.unfenced
    domain = np.hstack([spec.safe.corners, np.tile([[-np.inf], [np.inf]], len(dynamics.disturbances))])
    bounds = {
        curved: ResidualBounds(dynamics.modes, domain, method, bool(curved)) for curved in set(barrier.curved.tolist())
    }

    def batches() -> Iterator[Steps]:
        trees, firsts = np.split(barrier.trees, np.cumsum(barrier.tree_sizes)), np.cumsum(barrier.steps) - barrier.steps
        for piece, first in enumerate(firsts.tolist()):
            curves.append((yield from _follow(barrier, piece, first, trees, system, spec)))
            execution.report("Checking the tubes", piece + 1, barrier.cells)

    @np.errstate(all="ignore")
    def confirm(steps: Steps) -> tuple[int, int]:
        sets, stored = reachable_sets(barrier, steps), barrier.residuals[steps.places]
        cells = require_residuals(steps, sets, stored, bounds[barrier.curved[steps.piece]])
        return cells, require_sampled_residuals(dynamics, domain, sets, stored)

    with np.errstate(all="ignore"):
        cells, samples = np.sum([(0, 0), *execution.map(confirm, batches())], axis=0)
    _require_claims(result, barrier, spec, curves, needed)
    return (
        f"the initial set is covered by {barrier.cells:,} piece{'s' * (barrier.cells != 1)}",
        f"each fit's residuals, over {len(barrier.slopes):,} reachable sets built again and bounded on {cells:,} cells",
        f"the model is within those bounds at {samples:,} samples",
        "the chance that the noise leaves a tube, and that a tube's runs are unsafe or miss the goal, at every step",
    )


def _follow(
    barrier: TubeBarrier, piece: int, first: int, trees: list[np.ndarray], system: System, spec: Specification
) -> Generator[Steps, None, Floats]:
    """Yields the steps whose residuals are assumed, and returns the risk for each horizon that the tube reaches."""
    noise, total, box = system.noise, int(barrier.steps[piece]), barrier.boxes[piece]
    parts = split(noise, float(barrier.radii[piece]), float(barrier.cuts[piece]), bool(barrier.averaged[piece]))
    reached, time, unsafe, missed = start(box), 0, list[Floats](), list[Floats]()
    while time < total or not unsafe:
        steps, sets, nodes = Steps(piece, time, first + time, [], []), [reached], 0
        while time < total and len(steps.inputs) < _MOST_STEPS and nodes < _MOST_NODES:
            at, inputs = first + time, inputs_of(reached, parts, len(noise.disturbances))
            reached = following(inputs, barrier.slopes[at], barrier.rows[at], barrier.residuals[at], noise, parts)
            if not (np.abs(reached.centre) + reached.bounded + reached.upper.diagonal() < 1e100).all():
                raise CheckFailed(f"the tube of piece {piece + 1} is unbounded at step {time + 1}")
            steps.inputs.append(inputs)
            steps.trees.append(trees[at])
            sets.append(reached)
            time, nodes = time + 1, nodes + len(trees[at])
        stretch, new = Stretch(sets, parts, None if steps.time else box), slice(bool(steps.time), None)
        places = slice(steps.first, first + time)
        unsafe.append(stretch.unsafe(spec, barrier.slopes[places], barrier.normals[places])[new])
        missed.append(stretch.missed(spec)[new])
        drawn, hulls = stretch.around(min(parts.radius, DRAWN)), barrier.hulls[steps.time : time + 1]
        if not ((hulls[:, 0] <= drawn[:, 0]) & (drawn[:, 1] <= hulls[:, 1])).all():
            raise CheckFailed(f"the tube of piece {piece + 1} leaves the stored envelope")
        if steps.inputs:
            yield steps
    escaped = np.arange(total + 1) * (parts.past_radius + parts.past_cut)
    if any(box.constraints for box in (spec.safe, *spec.obstacles, *spec.goal.sets)):
        escaped += parts.past_radius
    risks = np.fmin((escaped + np.cumsum(np.concatenate(unsafe)) + np.concatenate(missed)) * _SUMS, 1.0)
    return np.minimum.accumulate(risks) if spec.target else risks


def _require_claims(
    result: BarrierResult, barrier: TubeBarrier, spec: Specification, curves: list[Floats], needed: np.ndarray
) -> None:
    """Past a tube's end nothing is known, unless a target has been reached by then."""
    claimed = result.risk_by_horizon
    if result.forever != spec.forever or (not spec.forever and claimed.size != spec.steps + 1):
        raise CheckFailed("risk_by_horizon does not match the horizon")
    for piece, curve in enumerate(curves):
        proved = np.full(claimed.size, curve[-1] if spec.target else 1.0)
        known = min(len(curve), claimed.size - spec.forever)
        proved[:known] = curve[:known]
        if not barrier.risks[piece] >= proved[-1]:
            raise CheckFailed(
                f"piece {piece + 1} has the risk {barrier.risks[piece]}, but its tube proves {proved[-1]}"
            )
        if needed[piece] and not (holds := claimed >= proved).all():
            entry = len(holds) - 1 - int(holds[::-1].argmin())
            raise CheckFailed(
                f"risk_by_horizon[{entry}] is {claimed[entry]}, but piece {piece + 1} proves {proved[entry]}"
            )
