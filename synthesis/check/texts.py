"""Ties the texts of a set's constraints, which a reader sees, to their graph, which is what the proof is about."""

from __future__ import annotations

import operator
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from nnsbf.models.equations.constraints import inequalities
from nnsbf.models.errors import NnsbfError
from nnsbf.models.graph.graph import Graph
from nnsbf.models.properties.sets import Box, Constraints
from nnsbf.models.properties.specification import Specification

from .failure import CheckFailed

_WITH_PARAMETERS = re.compile(r"(.*) \((\w+ = [-+.\de]+(?:, \w+ = [-+.\de]+)*)\)")
_SHOWN_DIGITS = 1e-8  # relative: a parameter is shown to ten digits, and a coefficient may be a product of several
_SAMPLES, _DIFFERENT = 256, 1e-6  # values that differ by this share of their range are those of another function


def with_confirmed_texts(spec: Specification, states: Sequence[str]) -> tuple[Specification, bool]:
    """The property with only those texts that compile to their graphs, and whether all do.

    Raises `CheckFailed` if a text states another function. One that does not compile with these ``states``, as when it
    uses other names, says nothing either way.
    """
    unions = (spec.safe,), spec.initial, spec.obstacles, spec.target, spec.final
    confirmed = [[_confirmed(box, states) for box in union] for union in unions]
    [safe], initial, obstacles, target, final = confirmed
    shown = replace(spec, safe=safe, initial=(*initial,), obstacles=(*obstacles,), target=(*target,), final=(*final,))
    return shown, all(map(operator.is_, chain(*unions), chain(*confirmed)))


def _confirmed(box: Box, states: Sequence[str]) -> Box:
    """The box itself, or a copy without its texts."""
    if box.constraints is None or not box.constraints.texts:
        return box
    stored = box.constraints.on_axes(len(states)).graph
    stated, has_parameters = _compiled(box.constraints.texts, states)
    if stated is not None and _same_graph(stated, stored, _SHOWN_DIGITS if has_parameters else 1e-14):
        return box
    if stated is not None and _differ_at_samples(stated, stored, box):
        raise CheckFailed(
            f"the certificate shows the constraints {box.constraints}, in the states {', '.join(states)}, but holds "
            "others: it was edited, or they were written for the states in another order"
        )
    return Box(box.low, box.high, Constraints(box.constraints.graph))


def _compiled(texts: Sequence[str], states: Sequence[str]) -> tuple[Graph | None, bool]:
    """A text may end in the values of its parameters, as in ``x^2 <= r (r = 2)``. Also returns whether any does."""
    bare, parameters = [], dict[str, str]()
    for text in texts:
        match = _WITH_PARAMETERS.fullmatch(text)
        bare.append(match[1] if match else text)
        for name, value in re.findall(r"(\w+) = ([^,]+)", match[2] if match else ""):
            if parameters.setdefault(name, value) != value:
                return None, True
    try:
        return inequalities(bare, states, parameters).graph, bool(parameters)
    except NnsbfError:
        return None, bool(parameters)


def _same_graph(first: Graph, second: Graph, tolerance: float) -> bool:
    ours, theirs = dict(first.to_arrays()), dict(second.to_arrays())
    weights = ours.pop("weights"), theirs.pop("weights")
    return all(np.array_equal(ours[name], theirs[name]) for name in ours) and np.allclose(*weights, tolerance, 0.0)


def _differ_at_samples(first: Graph, second: Graph, box: Box) -> bool:
    if first.outputs.size != second.outputs.size:
        return True
    low, high = box.corners[:, : first.inputs]
    low = np.where(np.isfinite(low), low, np.minimum(high, 1.0) - 2)
    points = np.random.default_rng(0).uniform(low, np.where(np.isfinite(high), high, low + 2), (_SAMPLES, low.size))
    ours, theirs = first(points), second(points)
    sizes = np.abs(theirs).max(axis=0, where=np.isfinite(theirs), initial=0.0)
    return not np.isclose(ours, theirs, _DIFFERENT, _DIFFERENT * sizes, equal_nan=True).all()
