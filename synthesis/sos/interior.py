"""A primal-dual interior-point method for a `Program`: Nesterov-Todd scaling, Mehrotra's corrector.

Two polynomials are matched by their values at as many points as they have coefficients. Each constraint matrix then
has rank one, and the Schur complement is an elementwise square. It has one block for each condition, and the blocks
meet only in z. With X for the Gram matrices, the pair of programs is

    min cost·z + δ tr X:  A(X) − C z = c,  X ⪰ 0           max −c·y:  Cᵀ y = cost,  Z = A*(y) + δ I ⪰ 0.

Without δ the central path runs through Gram matrices so large that rounding ruins them. δ shrinks with the gap,
to a floor that stands for what rounding will cost in verification.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats

from .cones import Block, Cone, Reflectors
from .program import Program, Solution

_MAX_ITERATIONS = 120
_PATIENCE = 6  # iterations without progress before giving up
_SHORT = 0.05  # a relative gap above this is worth a remark
_FEASIBLE = 1e-8
_LEAST_TRACE_COST = 1e-12
_GRAM_SIZE = 3.0  # δ is μ over this or X's mean eigenvalue, so X grows only where that lowers the cost

Parts = list[list[Floats]]
"""Scaled matrices, by cone and block."""


@dataclass
class _Step:
    z: Floats
    y: list[Floats]
    X: Parts
    Z: Parts


def solve(program: Program, execution: Execution) -> Solution:
    """The iterate with the least cost, counting what its residual will cost. It stops early at the deadline."""
    cones = [*map(Cone.of_group, program.groups), *([Cone.of_rows(program.rows)] if len(program.rows) else [])]
    z, degree = np.zeros(len(program.cost)), sum(block.spectrum.size for block in _blocks(cones))
    unit = float(program.cost.max())  # the dual side works in this unit, which suits its start at Z = I
    best, best_merit, least_distance, idle = (z, _roots(cones)), np.inf, np.inf, 0
    for _ in range(_MAX_ITERATIONS):
        primal = [cone.residual(z) for cone in cones]
        dual = program.cost / unit - sum(cone.pull(cone.y) for cone in cones)
        gap = sum(float((block.spectrum**2).sum()) for block in _blocks(cones))
        trace = sum(float((block.root**2).sum()) for block in _blocks(cones))
        cost, error = float(program.cost @ z), _largest(primal)
        merit = cost + program.error_cost * error
        usual = max(_GRAM_SIZE, trace / degree)
        distance = unit * (gap * (1 + trace / (degree * usual)) + abs(float(dual @ z)))
        enough = program.enough is not None and program.enough(z, merit - cost)
        progress = distance < 0.9 * least_distance and merit < best_merit + distance
        idle = 0 if progress or merit < best_merit - 0.002 * abs(merit) else idle + 1
        idle += 2 * (merit > best_merit + distance and cost < best_merit)  # errors now outweigh what is left to gain
        least_distance = distance if progress else least_distance
        if merit < best_merit or enough:
            best, best_merit = (z, _roots(cones)), merit
        solved = distance < program.gap * abs(cost) + program.tolerance and error < _FEASIBLE
        if solved or enough or idle > _PATIENCE or not np.isfinite(distance) or execution.seconds_left < 0:
            break
        try:
            z = z + _iterate(cones, _Newton(cones, primal, dual), gap, degree, usual)
        except np.linalg.LinAlgError:
            break
    best_cost = float(program.cost @ best[0])
    doubt = least_distance + best_merit - best_cost
    short = not doubt < _SHORT * abs(best_cost) + 100 * program.tolerance
    squares = [group.shape.squares(roots) for group, roots in zip(program.groups, best[1], strict=False)]
    remark = f"up to {doubt:.1g} short of the optimum" if np.isfinite(doubt) else "on an overflow"
    return Solution(best[0], squares, remark if short else "")


def _blocks(cones: Sequence[Cone]) -> Iterator[Block]:
    return (block for cone in cones for block in cone.blocks)


def _roots(cones: Sequence[Cone]) -> Parts:
    return [[block.root for block in cone.blocks] for cone in cones]


def _flat(nested: Parts) -> list[Floats]:
    return [part for parts in nested for part in parts]


def _largest(parts: Sequence[Floats]) -> float:
    return float(np.max([np.abs(part).max() for part in parts]))


def _iterate(cones: Sequence[Cone], newton: _Newton, gap: float, degree: int, usual: float) -> Floats:
    """Moves the cones, and returns the move of z."""
    blocks = list(_blocks(cones))
    guess = newton.step([[-block.diagonal for block in cone.blocks] for cone in cones], _LEAST_TRACE_COST)
    forward, backward = (min(1.0, length) for length in _lengths(blocks, guess))
    reached = sum(
        float(((block.diagonal + forward * X) * (block.diagonal + backward * Z)).sum())
        for block, X, Z in zip(blocks, _flat(guess.X), _flat(guess.Z), strict=True)
    )
    target = gap / degree * min(1.0, max(reached / gap, 0.0)) ** max(1.0, 3 * min(forward, backward) ** 2)
    sums = [
        [block.corrector(target, X, Z) for block, X, Z in zip(cone.blocks, Xs, Zs, strict=True)]
        for cone, Xs, Zs in zip(cones, guess.X, guess.Z, strict=True)
    ]
    step = newton.step(sums, _LEAST_TRACE_COST + target / usual, refinements=2)
    caution = 0.9 + 0.08 * min(forward, backward)
    forward, backward = (min(1.0, caution * length) for length in _lengths(blocks, step))
    for block, X, Z in zip(blocks, _flat(step.X), _flat(step.Z), strict=True):
        block.move(forward * X, backward * Z)
    for cone, y in zip(cones, step.y, strict=True):
        cone.y = cone.y + backward * y
    return forward * step.z


def _lengths(blocks: Sequence[Block], step: _Step) -> tuple[float, float]:
    """How far the primal and the dual step may go before they leave the cone."""
    primal, dual = (min(map(Block.room, blocks, _flat(moves))) for moves in (step.X, step.Z))
    return primal, dual


class _Newton:
    """The factored equations of a step.

    ``A(ΔX) − C Δz = primal``, ``Cᵀ Δy = dual``, ``Z + ΔZ = A*(y + Δy) + δ I``, and ``ΔX + ΔZ`` is a given sum.
    """

    def __init__(self, cones: Sequence[Cone], primal: list[Floats], dual: Floats) -> None:
        self.cones, self.primal, self.dual = cones, primal, dual
        self.drift = [[block.adjoint(cone.y) - block.diagonal for block in cone.blocks] for cone in cones]
        for cone in cones:
            cone.factor()
        self.whitened = [cone.divide(cone.linear).reshape(-1, dual.size) for cone in cones]
        self.outer = Reflectors(np.vstack(self.whitened))

    def step(self, sums: Parts, trace_cost: float, refinements: int = 0) -> _Step:
        """Solved, then refined against the unfactored system for as long as that helps."""
        Z = [
            [drift + trace_cost * block.identity for block, drift in zip(cone.blocks, drifts, strict=True)]
            for cone, drifts in zip(self.cones, self.drift, strict=True)
        ]
        X = [list(map(np.subtract, *pair)) for pair in zip(sums, Z, strict=True)]
        step = _Step(np.zeros(self.dual.size), [np.zeros_like(cone.y) for cone in self.cones], X, Z)
        step = self._corrected(step, self._excess(step))
        excess = self._excess(step) if refinements else []
        for _ in range(refinements):
            if (size := _largest(excess)) < 1e-14 + 1e-4 * _largest(self.primal):
                break
            refined = self._corrected(step, excess)
            excess = self._excess(refined)
            if not _largest(excess) < 0.7 * size:
                break
            step = refined
        return step

    def _excess(self, step: _Step) -> list[Floats]:
        return [
            sum(map(Block.apply, cone.blocks, X)) - cone.linear @ step.z - wanted
            for cone, X, wanted in zip(self.cones, step.X, self.primal, strict=True)
        ]

    def _corrected(self, step: _Step, excess: list[Floats]) -> _Step:
        halves = [cone.divide(part[..., None]).ravel() for cone, part in zip(self.cones, excess, strict=True)]
        unmet = sum(map(Cone.pull, self.cones, step.y)) - self.dual
        z = solve_triangular(self.outer.upper, unmet, trans="T", check_finite=False)
        z = solve_triangular(self.outer.upper, z + self.outer.project(np.concatenate(halves)), check_finite=False)
        new = _Step(step.z + z, [], [], [])
        for index, cone in enumerate(self.cones):
            y, moves = cone.lift((halves[index] - self.whitened[index] @ z).reshape(cone.y.shape))
            new.y.append(step.y[index] + y)
            new.X.append(list(map(np.subtract, step.X[index], moves)))
            new.Z.append(list(map(np.add, step.Z[index], moves)))
        return new
