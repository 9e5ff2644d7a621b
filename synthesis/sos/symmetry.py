"""Reflections that leave the problem unchanged.

The average of a barrier over them is as good a barrier. So B needs only the terms that they keep, and the Gram
matrix of a symmetric condition splits into one block for each way in which a basis function changes sign.
A reflection is a bit mask of the axes that it reverses; a group is a tuple of generators.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from nnsbf.models.arrays import Ints

from . import basis
from .conditions import Conditions, Family, Kind

Reflections = tuple[int, ...]


def of_problem(conditions: Conditions) -> Reflections:
    """Those that keep the noise and every box in place, and commute with the dynamics; none for an inclusion."""
    dim = conditions.dim
    group: Reflections = tuple(1 << axis for axis in range(dim))
    parity = np.array(_odd_axes(basis.exponents(dim, conditions.degree)))
    into, out_of = np.nonzero(conditions.smoothing)
    group = _even_on(group, np.unique(parity[into] ^ parity[out_of]))
    for family in conditions.families:
        if family.variables != dim:
            return ()
        if family.kind is not Kind.FACE:
            group = of_family(group, family)
        if family.image is not None:
            odd = _odd_axes(basis.exponents(dim, family.growth))
            group = _even_on(group, (odd[term] ^ (1 << axis) for axis, term in np.argwhere(family.image.any(axis=0))))
    return group


def of_family(group: Reflections, family: Family) -> Reflections:
    """The part of the group that keeps each of the family's sets in place."""
    if family.kind is Kind.FACE:
        moved = np.unique(family.keys[:, 0])
    else:
        moved = np.flatnonzero([] if family.here is None else family.here[:, :, 0].any(axis=0))
    return _even_on(group, (1 << int(axis) for axis in moved))


def classes(group: Reflections, variables: int, degree: int) -> list[Ints]:
    """The basis functions, grouped by the reflections that change their sign. No reflection changes the first group."""
    labels = np.array(
        [
            sum(((odd & mask).bit_count() % 2) << bit for bit, mask in enumerate(group))
            for odd in _odd_axes(basis.exponents(variables, degree))
        ]
    )
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _odd_axes(alphas: Ints) -> list[int]:
    return [sum((k % 2) << axis for axis, k in enumerate(alpha)) for alpha in alphas.tolist()]


def _even_on(group: Reflections, masks: Iterable[int]) -> Reflections:
    """The subgroup that reverses an even number of the axes in each mask: elimination over GF(2)."""
    for mask in masks:
        odd = [member for member in group if (member & int(mask)).bit_count() % 2]
        group = (*(member for member in group if member not in odd), *(member ^ odd[0] for member in odd[1:]))
    return group
