"""Bound the rounding errors of the networks that have a ``precision``, on the inputs that they can get."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.dynamics import Dynamics, Rounding
from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Builder
from nnsbf.models.graph.graph import Graph
from nnsbf.models.graph.guards import guarded, outside
from nnsbf.models.graph.intervals import value_ranges
from nnsbf.models.noise.laws import Error, Law
from nnsbf.models.properties.specification import Specification

from .pilot import Pilot, box_around, rounded_up

_HALVINGS = 8  # of the inputs' box at most. In small boxes, fewer neurons count as active.
_MOST_WORK = 2e8  # multiply-adds for one pass over all boxes
_MARGIN = 1.0  # of the width of the runs' inputs. The error grows only in proportion to the domain.


def with_rounding(dynamics: Dynamics, spec: Specification, pilot: Pilot) -> Dynamics:
    """The networks come in the order of their use, so the errors that reach a network's inputs are known by then."""
    found: dict[str, Error] = {}
    for rounding in dynamics.roundings:
        feed = rounding.feed
        domain = _input_ranges(feed, spec, {**pilot.system.noise.disturbances, **found})
        if not np.isfinite(radii := _bounds(rounding, domain)).all():
            runs = box_around(feed(pilot.all_over), _MARGIN)
            tighter = np.stack([runs[0] > domain[0], runs[1] < domain[1]])
            radii = _bounds(rounding, np.where(tighter, runs, domain))
            dynamics = _guarded(dynamics, rounding.mode, feed, np.where(tighter, runs, [[-np.inf], [np.inf]]))
        if not np.isfinite(radii).all():
            raise InputError(
                f"the rounding of the {rounding.role} in {rounding.graph.precision} has no bound, as a value may "
                "overflow or be undefined: scale its inputs, make the safe set smaller, or leave precision out"
            )
        hindsight = float(rounding.drawn or pilot.reads_draws(feed, slice(None)))
        for name, radius in zip(rounding.errors, rounded_up(radii).tolist(), strict=True):
            earlier = found.get(name, Error(0, 0))  # from another mode or member
            found[name] = Error(
                -max(radius, earlier.high), max(radius, earlier.high), max(hindsight, earlier.hindsight)
            )
        found = {name: law for name, law in found.items() if name in dynamics.disturbances}
    return dataclasses.replace(dynamics, laws={**dynamics.laws, **found})


def _input_ranges(feed: Graph, spec: Specification, laws: Mapping[str, Law]) -> Floats:
    """``[dir, input]``, for any safe state and any draw."""
    low, high = np.column_stack([spec.safe.corners, *(law.support for law in laws.values())])
    return np.array(value_ranges(feed, low[:, None], high[:, None]))[:, feed.outputs, 0]


def _bounds(rounding: Rounding, domain: Floats) -> Floats:
    if not np.isfinite(domain).all():
        return np.full(len(rounding.errors), np.inf)
    low, high = domain[:, :, None]
    halvings = int(np.clip(np.log2(_MOST_WORK / rounding.graph.exact.cost), 0, _HALVINGS))
    for axis in np.resize(np.flatnonzero(domain[0] < domain[1]), halvings * bool((domain[0] < domain[1]).any())):
        middle_low, middle_high = low.copy(), high.copy()
        middle_low[axis] = middle_high[axis] = (low[axis] + high[axis]) / 2
        low, high = np.hstack([low, middle_low]), np.hstack([middle_high, high])
    return rounding.graph.bounds(low, high)


def _guarded(dynamics: Dynamics, mode: int, feed: Graph, faces: Floats) -> Dynamics:
    """Undefined where the network's inputs are not within the faces."""

    def checked(graph: Graph) -> Graph:
        builder = Builder(graph.inputs)
        given = builder.inputs[np.arange(feed.inputs) % graph.inputs]  # the feed reads none of a flow's remainders
        return builder.finish(
            guarded(builder.inline(graph, builder.inputs), outside(builder.inline(feed, given), faces))
        )

    if dynamics.flow is not None:
        return dataclasses.replace(dynamics, flow=dataclasses.replace(dynamics.flow, hold=checked(dynamics.flow.hold)))
    modes = [
        dataclasses.replace(branch, graph=checked(branch.graph)) if k == mode else branch
        for k, branch in enumerate(dynamics.modes)
    ]
    return dataclasses.replace(dynamics, modes=tuple(modes))
