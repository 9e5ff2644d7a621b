"""The semidefinite program, in the form that every solver here takes:

    minimise cost · z   such that   rows · (z, 1) ≥ 0,   and for each condition
    linear · z + constant = vᵀ Q₀ v + Σ_h weight_h · uᵀ Q_h u,   all Q ⪰ 0.

v is the basis up to the condition's order, and u up to one less. The equality is between coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints

from . import basis, symmetry
from .conditions import Conditions, Family


@dataclass(frozen=True, eq=False)
class Squares:
    """Evidence for one condition: lower triangular factors of ``Q₀`` and of ``Q[h]``."""

    order: int
    main: Floats
    multipliers: Floats

    def map(self, function: Callable[[Floats], Floats]) -> Squares:
        return Squares(self.order, function(self.main), function(self.multipliers))


@dataclass(frozen=True, eq=False)
class Shape:
    """What conditions share when their Gram matrices are laid out alike."""

    variables: int
    order: int
    reflections: symmetry.Reflections = ()

    @cached_property
    def terms(self) -> Ints:
        """The coefficients that are matched; by symmetry the others are zero on both sides."""
        return symmetry.classes(self.reflections, self.variables, 2 * self.order)[0]

    @cached_property
    def blocks(self) -> list[tuple[bool, Ints]]:
        """Each diagonal block: whether it belongs to the multipliers, and its basis functions."""
        return [
            (weighted, members)
            for weighted in (False, True)
            for members in symmetry.classes(self.reflections, self.variables, self.order - weighted)
        ]

    def squares(self, roots: Sequence[Floats]) -> list[Squares]:
        """From any ``R[condition, h]`` with ``Q = R Rᵀ`` for each block."""
        sizes = [basis.count(self.variables, self.order - weighted) for weighted in (0, 1)]
        main, multipliers = (np.zeros((*roots[-k].shape[:2], size, size)) for k, size in enumerate(sizes))
        for (weighted, members), root in zip(self.blocks, roots, strict=True):
            upper = np.asarray(np.linalg.qr(root.mT, mode="r"))
            (multipliers if weighted else main)[:, :, members[:, None], members] = upper.mT
        return [Squares(self.order, *pair) for pair in zip(main[:, 0], multipliers, strict=True)]


@dataclass(frozen=True, eq=False)
class Group:
    """``weights[condition, h, basis]``, ``linear[condition, term, z]`` and ``constant[condition, term]``."""

    shape: Shape
    weights: Floats
    linear: Floats
    constant: Floats


@dataclass(frozen=True, eq=False)
class Program:
    """A solver may stop within ``gap · |cost| + tolerance`` of the least cost, or once ``enough(z, charge)``.

    ``error_cost`` estimates verification's charge for each unit of error in the equalities.
    """

    cost: Floats
    groups: Sequence[Group]
    rows: Floats
    error_cost: float
    gap: float = 1e-4
    tolerance: float = 1e-10
    enough: Callable[[Floats, float], bool] | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's claim, trusted in nothing. ``squares[group][condition]``; ``remark`` says how it stopped short."""

    z: Floats
    squares: Sequence[Sequence[Squares]]
    remark: str = ""


Solver = Callable[[Program, Execution], Solution]


def assemble(conditions: Conditions, families: Sequence[Family], rows: Floats) -> tuple[Program, Ints]:
    """The program in ``z = (coefficients of B, η, β)``, and the positions in that of the unknowns that symmetry leaves.

    ``rows`` are further linear conditions on all of ``(z, 1)``.
    """
    size, reflections = len(conditions.smoothing), symmetry.of_problem(conditions)
    free = np.r_[symmetry.classes(reflections, conditions.dim, conditions.degree)[0], size, size + 1]
    groups = []
    for family in families:
        shape = Shape(family.variables, conditions.order(family), symmetry.of_family(reflections, family))
        affine = np.concatenate(
            [_affine(conditions, family[batch])[:, shape.terms] for batch in conditions.batches(family)]
        )
        groups.append(Group(shape, family.weights, affine[:, :, free], affine[:, :, -1].copy()))
    cost = np.r_[np.zeros(size), 1, conditions.horizon]
    rows = np.vstack([np.eye(2, size + 3, size), rows])[:, np.r_[free, -1]]
    # An error on a half-space is absorbed by a margin on B, and the other conditions pay for that.
    margin = np.r_[basis.sum_of_squares(conditions.dim, np.ones(conditions.degree // 2 + 1)), 0, 0][free]
    charges = [np.abs(group.linear @ margin).sum(axis=1).max() for group in groups]
    error_cost = 10 * conditions.horizon * max(*charges, np.abs(rows[:, :-1] @ margin).max())
    return Program(cost[free], groups, rows, float(error_cost)), free


def _affine(conditions: Conditions, family: Family) -> Floats:
    """``[condition, basis, (z, 1)]``: the polynomials that must be nonnegative."""
    size, variables = len(conditions.smoothing), family.variables
    affine = np.zeros((len(family), basis.count(variables, 2 * conditions.order(family)), size + 3))
    here = np.eye(size) if family.here is None else basis.compose(family.here, variables, 1, conditions.degree)[0].T
    affine[:, : here.shape[-2], :size] = family.sign * here
    if family.image is not None:
        image = basis.compose(family.image, variables, family.growth, conditions.degree)[0]
        affine[:, : image.shape[1], :size] -= np.tensordot(conditions.smoothing, image, (0, 0)).T
    affine[:, 0, size:] = family.level
    return affine
