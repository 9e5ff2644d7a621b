"""Where a bound is lost: the local errors along the guided pilots, summed by cause. These are estimates, not proofs."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from nnsbf.bounds.inclusion.operators import Compose
from nnsbf.models.arrays import Floats, Ints
from nnsbf.synthesis.barriers.plan import Discretisation
from nnsbf.synthesis.engine.losses import Cause, Loss

from .composition import Models
from .errors import Errors
from .geometry import Geometry
from .settings import SETTINGS
from .solving import Prepared

_MOST_POINTS = 200  # of a step, at which stage 1's error is read
_LEAST_SHARE = 0.02  # of a loss that is listed
_MOST_EDGE = 0.999  # of the bound that is put down to the edge of the domain
_BULK = 0.1, 0.9  # the quantiles of a loss over time, between which its steps are named


def losses_of(geometry: Geometry, prepared: Prepared, errors: Errors, stuck: Floats) -> tuple[Errors, tuple[Loss, ...]]:
    """The largest first. Each error is measured as the logarithm of the factor by which it raises the bound.

    The shares ``stuck`` of stage 1's error count as those of the cells on each axis, in the errors returned too.
    """
    places, relaxation = _relaxation(geometry, prepared, errors)
    errors = errors._replace(interpolation=errors.interpolation + relaxation[:, None] * stuck)
    found = sorted(_by_time(errors, places, relaxation * (1 - stuck.sum())), key=lambda own: -own[-1].sum())
    total, losses = float(sum(own[-1].sum() for own in found)), []
    for cause, axis, places, sizes in found:
        if (size := float(sizes.sum())) > _LEAST_SHARE * total:
            first, last = np.searchsorted(np.cumsum(sizes), np.multiply(_BULK, size)).tolist()
            losses.append(Loss(cause, (first, last), tuple(places[sizes.argmax()].tolist()), axis, size / total))
    return errors, tuple(losses)


def _by_time(errors: Errors, places: Floats, relaxation: Floats) -> Iterator[tuple[Cause, int | None, Floats, Floats]]:
    """For each cause and axis, the places ``[time, x]`` and the sizes ``[time]``."""
    for axis, sizes in enumerate(errors.interpolation.T):
        yield Cause.CELLS, axis, errors.places, sizes
    yield Cause.BOUNDS, None, places, relaxation
    if errors.edge_share:
        size = -math.log1p(-min(errors.edge_share, _MOST_EDGE))
        yield Cause.DOMAIN, None, errors.exits, size * errors.edge / errors.edge.sum()


def _relaxation(geometry: Geometry, prepared: Prepared, errors: Errors) -> tuple[Floats, Floats]:
    """Stage 1's remainders, in cells of the lattice that is read, times what a shift by one cell costs."""
    plan, places, sizes = prepared.plan, np.zeros(errors.places.shape), np.zeros(len(errors.weights))
    numbered = [place for place, own in enumerate(geometry.operators) if isinstance(own, Compose)]
    for time, inputs in enumerate(errors.pilots.inputs):
        phase, stride = plan.step(time).phase, len(inputs[0]) // _MOST_POINTS + 1
        parts = [own for own in plan.phases[phase] if isinstance(own, Discretisation)]
        costs = np.zeros(len(inputs[0][::stride]))
        for number, (operator, place) in enumerate(zip(geometry.maps, numbered, strict=True)):
            points, following = inputs[number][::stride], (number + 1) % len(parts)
            widths = _widths(prepared.models[phase, place], _cells(parts[number], points))
            excess = np.maximum(widths - _adversary(operator, points), 0.0) / parts[following].lattice.spacing
            slopes = errors.slopes[time].mean() if following else errors.slopes[time]
            costs += (np.minimum(excess, SETTINGS.wide_remainder) * slopes).sum(axis=1)
        states = errors.pilots.states[time][::stride]
        sizes[time], places[time] = errors.weights[time] * costs.mean(), states[costs.argmax()]
    return places, sizes


def _cells(own: Discretisation, points: Floats) -> Ints:
    """The cells of the lattice and of the draws that hold the points, or else the nearest of the tree's."""
    lattice, (first, stop) = own.lattice, own.tree[0]
    drawn = (np.searchsorted(draw.ends[1:, 0], points[:, x], "right") for x, draw in enumerate(own.draws, lattice.dim))
    cells = np.column_stack([np.floor((points[:, : lattice.dim] - lattice.low) / lattice.spacing), *drawn])
    return np.asarray(np.nan_to_num(cells).clip(first, stop - 1), np.int64)


def _widths(models: Models, cells: Ints) -> Floats:
    """``[point, y]``: half the width of the enclosure, over all pieces of the region that holds each cell."""
    rows = np.zeros(len(cells), np.int64)
    while (inner := np.flatnonzero(models.tree[rows, 0] >= 0)).size:
        axis, cut, lower = models.tree[rows[inner]].T
        rows[inner] = lower + (cells[inner, axis] >= cut)
    first, count = models.leaves[models.tree[rows, 2], :2].astype(np.int64).T
    pieces = first + np.minimum(np.arange(count.max())[:, None], count - 1)
    middles, remainders = models.terms[pieces, :, 0], models.terms[pieces, :, -1]
    return np.asarray(((middles + remainders).max(axis=0) - (middles - remainders).min(axis=0)) / 2)


def _adversary(operator: Compose, points: Floats) -> Floats:
    """About the part of that width which the adversary can really cause, and which is therefore no loss."""
    reach = np.diff(operator.offset(), axis=0) / 2
    for number, law in enumerate(operator.choices):
        choices = np.tile([own.centre for own in operator.choices], (2, len(points), 1))
        choices[..., number] = np.array(law.support)[:, None]
        low, high = (operator.function(np.hstack([points, own])) for own in choices)
        reach = reach + np.nan_to_num(np.abs(high - low)) / 2
    return reach
