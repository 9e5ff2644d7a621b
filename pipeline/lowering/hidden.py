"""The sets and the grid, extended by the states that ``previous``, ``frames`` and ``range`` add."""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.bounds.inclusion.ranges import output_ranges
from nnsbf.bounds.partition.grids import Grid
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification


def lowered_specification(dynamics: Dynamics, spec: Specification) -> Specification:
    """The same property of the longer state: no safe run crosses the faces that the hidden states get."""
    if not dynamics.hidden:
        return spec
    first = Box([state.low for state in dynamics.hidden], [state.high for state in dynamics.hidden])
    free = np.tile([[-np.inf], [np.inf]], len(dynamics.disturbances))
    faces, settled = first.corners, False
    while not settled:  # the ends come from a finite set, as `output_ranges` does no arithmetic
        after = output_ranges(Map(dynamics.modes), np.hstack([spec.safe.corners, faces, free]))[:, spec.dim :]
        wider = np.stack([np.minimum(faces[0], after[0]), np.maximum(faces[1], after[1])])
        faces, settled = wider, np.array_equal(wider, faces)
    return spec.with_hidden(first, Box(*np.where(faces[0] == faces[1], [[-np.inf], [np.inf]], faces)))


def lowered_grid(grid: Grid, spec: Specification) -> Grid:
    """A grid on the user's states gets, on each hidden one, as many cells as its coarsest axis has."""
    if not spec.hidden or grid.dim != spec.visible_dim:
        return grid
    faces = spec.safe.corners[:, grid.dim :]
    if not np.isfinite(faces).all():
        raise InputError("a grid cannot cover a remembered value that has no bounds: leave grid out, or clip the value")
    return Grid((*grid.edges, *Grid.uniform(Box(*faces), min(grid.shape)).edges))
