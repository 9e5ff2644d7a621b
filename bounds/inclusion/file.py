"""Bounds files: inclusions in the NetCDF and MATLAB layouts of StochasticBarrier.jl."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np

from nnsbf.bounds.partition.grids import Partition
from nnsbf.bounds.partition.snapping import SINGLE_ROUNDING, check_regions, snap_to_box, snapped_partition
from nnsbf.bounds.storage import netcdf, variables
from nnsbf.models.arrays import Arrays, Floats
from nnsbf.models.errors import InputError
from nnsbf.models.files import file_head
from nnsbf.models.properties.sets import Box

from .inclusion import Inclusion, Pieces, checked_branches

_AXES = {
    "safe_set": ("dir", "x"),
    "regions": ("region", "dir", "x"),
    "nominal_dynamics_A": ("region", "dir", "y", "x"),
    "nominal_dynamics_b": ("region", "dir", "y"),
}
_BRANCH_AXES = {
    "branch_region": ("branch",),  # counted from 1, as the axis region is
    "branch_boxes": ("branch", "dir", "x"),
    "branch_A": ("branch", "dir", "y", "x"),
    "branch_b": ("branch", "dir", "y"),
}
_WITH_BRANCHES = 2  # the format version of a file that has them
SEARCH_GROUP, SEARCH_ONLY = "search", 3
"""The group that holds what a search computed, and the format version of a file that has nothing else."""
NO_AFFINE_BOUNDS = (
    "the bounds file has Taylor models but no affine bounds, as its dynamics have disturbances or its safe set an "
    "infinite face: keep the model in the problem, and give the file to the method auto with --bounds"
)


def save_inclusion(inclusion: Inclusion, path: str | Path) -> None:
    """Write a bounds file. An existing file is replaced only by a complete one."""
    with netcdf.writing(path) as dataset:
        write_inclusion(dataset, inclusion)


def write_inclusion(dataset: netcdf.Dataset, inclusion: Inclusion) -> None:
    parts = (inclusion.partition.box.corners, inclusion.partition.regions, inclusion.A, inclusion.b)
    arrays: dict[str, np.ndarray] = {
        name: np.asarray(part, np.float64) for name, part in zip(_AXES, parts, strict=True)
    }
    if (branches := inclusion.branches) is not None:
        arrays |= zip(_BRANCH_AXES, branches._replace(region=branches.region + 1), strict=True)
        dataset.format_version = _WITH_BRANCHES
    dataset.num_regions = inclusion.partition.size
    variables.seal(dataset, arrays, {"dynamics_hash": inclusion.dynamics_hash})
    for name, values in arrays.items():
        variables.write_variable(dataset, name, (_AXES | _BRANCH_AXES)[name], values)


def load_inclusion(path: str | Path) -> Inclusion:
    """Read a ``.nc`` or ``.mat`` bounds file. Ours come back bit for bit; others are validated first.

    Of a file that has changed since we wrote it, the branches are dropped: its bounds enclose them.
    """
    if file_head(path).startswith(b"MATLAB") or Path(path).suffix.lower() == ".mat":
        from .matlab import read_bounds

        try:
            return _imported(read_bounds(path))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    with netcdf.reading(path, SEARCH_ONLY) as dataset:
        if SEARCH_GROUP in dataset.groups and not dataset.variables:
            raise InputError(NO_AFFINE_BOUNDS)
        if {"prob", "upper_values"} & dataset.variables.keys():
            raise InputError("this is a kernel file, not a bounds file: give it as `kernel`")
        variables.require_room(dataset, path)
        names = [name for name in _AXES if name != "safe_set" or name in dataset.variables]
        arrays = {name: variables.read_variable(dataset, name, _AXES[name]) for name in names}
        stored = {
            name: variables.read_variable(dataset, name, axes)
            for name, axes in _BRANCH_AXES.items()
            if name in dataset.variables
        }
        hashes = variables.sealed_hashes(dataset, arrays | stored, ["dynamics_hash"], path)
        if hashes is None:
            return _imported(arrays)
        regions, A, b = (arrays[name] for name in names[-3:])
        _check(regions, A, b)
        _crossing(regions, A, b)
        branches = _branches(stored, regions) if stored else None
        return Inclusion(Partition.from_regions(regions), A, b, hashes["dynamics_hash"], branches)


def _branches(stored: Arrays, regions: Floats) -> Pieces:
    parts = {
        name.removeprefix("branch_"): part - 1 if name == "branch_region" else part for name, part in stored.items()
    }
    return checked_branches(parts, regions)


def _imported(arrays: Arrays) -> Inclusion:
    regions, _ = variables.as_float64(arrays["regions"])
    (A, slope_error), (b, offset_error) = (variables.as_float64(arrays[f"nominal_dynamics_{part}"]) for part in "Ab")
    _check(regions, A, b)
    A = np.where(np.isfinite(b)[..., None], A, 0.0)
    margin = 2 * _crossing(regions, A, b) + max(slope_error, offset_error) * _sizes(regions, A, b)
    b = b + np.stack([-margin, margin], axis=1)
    if "safe_set" in arrays:
        regions = _within(regions, arrays["safe_set"])
    kept = (regions[:, 0] < regions[:, 1]).all(axis=1)
    return Inclusion(snapped_partition(regions[kept]), A[kept], b[kept])


def _within(regions: Floats, safe_set: Floats) -> Floats:
    """The regions, ending exactly at the safe set. An affine bound still holds on a part of its region."""
    if not (safe_set[0] < safe_set[1]).all():
        raise InputError("safe_set is empty or has its corners reversed: it needs lower < upper")
    box = Box(*safe_set)
    regions = snap_to_box(regions, box)
    covered = Box(regions[:, 0].min(axis=0), regions[:, 1].max(axis=0))
    inside = np.clip(regions, box.low, box.high)
    kept = inside[(inside[:, 0] < inside[:, 1]).all(axis=1)]
    if not len(kept) or Box(kept[:, 0].min(axis=0), kept[:, 1].max(axis=0)) != box:
        raise InputError(f"the regions span {covered} and leave a gap in safe_set, {box}: they must tile it")
    if covered != box:
        logging.getLogger("nnsbf").warning("The stored regions run past their safe set, %s, and are cut to it.", box)
    return inside


def _check(regions: Floats, A: Floats, b: Floats) -> None:
    check_regions(regions)
    if A.shape[2] != A.shape[3]:
        raise InputError(f"the bounds map {A.shape[3]} states to {A.shape[2]}: the axes x and y need the same length")
    if not (np.abs(A) <= 1e200).all():
        raise InputError("a slope is infinite or huge: where nothing is known, store zero slopes and infinite offsets")
    if np.isposinf(b[:, 0]).any() or np.isneginf(b[:, 1]).any():
        raise InputError("the bounds are crossed: a lower offset is +∞ or an upper one −∞; swap them")


def _sizes(regions: Floats, A: Floats, b: Floats) -> Floats:
    """``[region, y]``: the size of the terms of each pair of bounds."""
    reach = np.abs(regions).max(axis=1)
    return np.asarray((np.einsum("kdyx,kx->kdy", np.abs(A), reach) + np.where(np.isinf(b), 0, np.abs(b))).max(axis=1))


def _crossing(regions: Floats, A: Floats, b: Floats) -> Floats:
    """``[region, y]``: how far the lower bound rises above the upper one. More than rounding is refused."""
    slope = A[:, 0] - A[:, 1]
    with np.errstate(over="ignore"):
        rise = np.maximum(slope * regions[:, None, 0], slope * regions[:, None, 1]).sum(axis=2) + (b[:, 0] - b[:, 1])
        crossed = rise > SINGLE_ROUNDING * _sizes(regions, A, b)
    if crossed.any():
        region, output = np.argwhere(crossed)[0]
        raise InputError(
            f"the bounds are crossed in region {region + 1}: the lower bound of output {output + 1} is up to "
            f"{rise[region, output]:.3g} above the upper one; check the order of dir, or make the file again"
        )
    return np.asarray(np.maximum(rise, 0.0))
