"""Choose the enclosure of an ODE's flow: the domain, and how many substeps make its errors small beside the noise."""

from __future__ import annotations

import dataclasses
from bisect import bisect_left
from functools import cache, partial

import numpy as np

from nnsbf.bounds.inclusion.flow.remainder import error_bounds
from nnsbf.bounds.inclusion.flow.step import step_graph
from nnsbf.models.arrays import Floats
from nnsbf.models.dynamics import Dynamics, Mode
from nnsbf.models.errors import InputError
from nnsbf.models.graph.flow import Enclosure, Flow
from nnsbf.models.graph.intervals import value_ranges
from nnsbf.models.noise.laws import Error
from nnsbf.models.properties.specification import Specification

from .pilot import Pilot, box_around, rounded_up

_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_FEW_SUBSTEPS = 4  # which are spent to cover the whole safe set, even if fewer would cover the runs
_MOST_VALUES = 40_000  # in the graph of a step, past which stage 1 is too slow to be of use
_REMAINDER, _SLACK = 0.04, 0.25  # of one step's noise. Remainders add up over the steps, and slacks do not.
_QUIET = 1e-4  # of the domain's width, which stands for the noise where there is less
_PILOT_PATHS, _PILOT_SUBSTEPS = 1024, 32
_MARGIN = 0.05  # of the width of a domain
_PIECES_FOR_HULLS = 4  # at least, where a box around a piece stands for it


def with_enclosure(dynamics: Dynamics, spec: Specification, pilot: Pilot) -> Dynamics:
    flow, spec = dynamics.flow, spec.visible
    assert flow is not None
    enclosure, fine = _enclosure(flow, _domain(flow, pilot.all_over, spec), spec, pilot.units)
    if enclosure is None or (
        pilot.sees_all_steps and not (fine and enclosure.substeps <= max(_FEW_SUBSTEPS, flow.pieces))
    ):
        local, _ = _enclosure(flow, near := _domain(flow, pilot.near_runs, spec), spec, pilot.units)
        if local is not None and (enclosure is None or not fine or local.substeps < enclosure.substeps):
            enclosure = local
        if enclosure is None:
            raise InputError(
                f"the exact flow cannot be enclosed, as {_obstruction(flow, near)}, or use integrator: rk4"
            )
    hindsight = float(pilot.reads_draws(flow.hold, slice(flow.held)))
    radii = zip(dynamics.disturbances[-flow.dim :], enclosure.remainder.tolist(), strict=True)
    return dataclasses.replace(
        dynamics,
        modes=(Mode(step_graph(flow, enclosure, spec)),),
        laws={**dynamics.laws, **{name: Error(-radius, radius, hindsight) for name, radius in radii}},
        flow=dataclasses.replace(flow, enclosure=enclosure),
    )


def _domain(flow: Flow, points: Floats, spec: Specification) -> Floats:
    """Around the points, and the paths from them. It ends at the safe set's faces, which paths must not cross."""
    values = np.hstack([points[:, : flow.dim], flow.hold(points[:, : flow.hold.inputs])[:, : flow.held]])
    seen, h, padding = [values], flow.period / _PILOT_SUBSTEPS, ((0, 0), (0, flow.held))
    values = np.random.default_rng(0).permutation(values)[:_PILOT_PATHS]
    with np.errstate(all="ignore"):
        for _ in range(_PILOT_SUBSTEPS):  # by the midpoint rule, until a path leaves the safe set's faces
            values = values[spec.safe.faces.contains(values[:, : flow.dim])]
            middle = values + np.pad(flow.field(values), padding) * h / 2
            seen.append(values := values + np.pad(flow.field(middle), padding) * h)
    domain = box_around(np.vstack(seen), _MARGIN)
    domain[:, : flow.dim] = domain[:, : flow.dim].clip(*spec.safe.corners)
    return domain


def _enclosure(flow: Flow, domain: Floats, spec: Specification, units: Floats) -> tuple[Enclosure | None, bool]:
    """The coarsest whose errors are small, or else the finest that there is room for; and whether they are small."""
    units = np.maximum(units[: flow.dim], _QUIET * (domain[1] - domain[0])[: flow.dim])
    hulls = spec.obstacles or (spec.safe.constraints and not spec.safe.constraints.graph.is_affine)
    least, most = max(flow.pieces, _PIECES_FOR_HULLS if hulls else 1), _MOST_VALUES // (4 * int(flow.field.starts[-1]))
    bounds = cache(partial(error_bounds, flow, domain))

    def is_fine(substeps: int, pieces: int) -> bool:
        remainder, slack = bounds(substeps, pieces)
        return bool((remainder <= _REMAINDER * units).all() and (slack <= _SLACK * units).all())

    counts = [least, *(count for count in _SUBSTEPS if least < count <= most)]
    substeps = counts[bisect_left(counts[:-1], True, key=lambda count: is_fine(count, count))]
    if not np.isfinite(bounds(substeps, substeps)).all():
        return None, False
    counts = [count for count in range(least, substeps + 1) if substeps % count == 0]
    if fine := is_fine(substeps, substeps):
        pieces = counts[bisect_left(counts[:-1], True, key=partial(is_fine, substeps))]
    else:  # no more than keep the slack near the remainder
        most_slack = 2 * bounds(substeps, substeps)[1]
        pieces = counts[bisect_left(counts[:-1], True, key=lambda count: all(bounds(substeps, count)[1] <= most_slack))]
    return Enclosure(substeps, pieces, domain, *map(rounded_up, bounds(substeps, pieces))), fine


def _obstruction(flow: Flow, domain: Floats) -> str:
    """Why there is no enclosure, and what to do."""
    if not np.isfinite(value_ranges(flow.field, domain[0, :, None], domain[1, :, None])).all():
        return "the right side may be undefined or infinite near the runs: keep the safe set away from there"
    return "the right side is stiff, or too steep near the runs: shorten the period, leave out the fastest states"
