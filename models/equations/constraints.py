"""Inequalities in the states, which cut a box."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Builder
from nnsbf.models.limits import MAX_CONSTRAINTS
from nnsbf.models.properties.sets import Constraints

from .algebra import Algebra, forms_of, scaled, total
from .evaluation import (
    Budget,
    Names,
    Parameters,
    Scope,
    constant,
    constants,
    evaluate_sides,
    listed,
    placed,
    require_unambiguous,
    state_scope,
)
from .expressions import Expression


def inequalities(texts: Sequence[str], states: Sequence[str], parameters: Parameters | None = None) -> Constraints:
    """The constraints of a `Box`, from ``texts`` in the ``states`` and ``parameters``, such as "1 <= x^2 + y^2 <= 4".

    All of them must hold. Sets are closed, so ``<`` means ``<=``.
    """
    names = Names()
    states = [names.claim(state, "state") for state in listed(states)]
    return constraints_of(listed(texts), states, constants(parameters, names))


def constraints_of(texts: Sequence[str], states: Sequence[str], parameters: Scope) -> Constraints:
    if not 1 <= len(texts) <= MAX_CONSTRAINTS:
        raise InputError(f"there are {len(texts):,} constraints: give from 1 to {MAX_CONSTRAINTS:,}")
    if not states:
        raise InputError("states is empty: name each state")
    algebra, budget, gaps, shown = Algebra(Builder(len(states))), Budget(), [], []
    scope = state_scope(states, forms_of(algebra.builder.inputs)) | parameters
    for index, text in enumerate(texts):
        with placed("constraints", index):
            require_unambiguous(expression := budget.parse(text, inequality=True), scope)
            sides = evaluate_sides(expression, scope, algebra)
            for relation, (left, right) in zip(expression.relations, pairwise(sides), strict=True):
                gaps.append(scaled(total(left, scaled(right, -1)), 1 if "<" in relation else -1))
        shown.append(_shown(expression, parameters))
    return Constraints(algebra.builder.finish(algebra.vector(gaps)), tuple(shown))


def _shown(expression: Expression, parameters: Scope) -> str:
    """With the values of its parameters, which a certificate keeps nowhere else."""
    used = [name for name in parameters if name in expression.names]
    values = ", ".join(f"{name} = {constant(name, parameters):.10g}" for name in used)
    return " ".join(expression.text.split()) + (f" ({values})" if values else "")
