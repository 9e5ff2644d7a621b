"""Kernel files in the layouts of StochasticBarrier.jl: sparse (read and written) and dense (read)."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.partition.grids import Partition
from nnsbf.bounds.partition.snapping import check_regions, snapped_partition
from nnsbf.bounds.storage import netcdf, variables
from nnsbf.models.arrays import Arrays, Floats, Ints
from nnsbf.models.errors import InputError

from .kernel import Kernel
from .rows import Entries, check_rows, merge_entries, repair_rows

_PARTS = {"values": "val", "row_indices": "val", "col_indices": "col"}
"""The variables of one compressed matrix, and the prefix of each one's axis."""
_MADE_FOR = ("dynamics_hash", "noise_hash")


def save_kernel(kernel: Kernel, path: str | Path) -> None:
    """Write a sparse kernel file. An existing file is replaced only by a complete one."""
    arrays: dict[str, NDArray[Any]] = {"regions": np.asarray(kernel.partition.regions, np.float64)}
    rows, columns = kernel.targets.astype(np.int32) + 1, kernel.starts.astype(np.int64) + 1
    for side, values in zip(variables.DIRECTIONS, (kernel.lower, kernel.upper), strict=True):
        parts: list[NDArray[Any]] = [np.asarray(values, np.float64), rows, columns]
        arrays |= {f"{side}_{name}": part for name, part in zip(_PARTS, parts, strict=True)}
    with netcdf.writing(path) as dataset:
        dataset.setncatts({"format": "sparse", "num_regions": kernel.size, "dim": kernel.dim})
        dataset.setncattr_string("axes", ["to", "from"])
        sealed = {name: getattr(kernel, name) for name in _MADE_FOR}
        variables.seal(dataset, arrays, sealed | ({"atoms": "yes"} if kernel.atoms else {}))
        variables.write_variable(dataset, "regions", ("dim", "dir", "region"), arrays["regions"].T)
        for side in variables.DIRECTIONS:
            for name, axis in _PARTS.items():
                variables.write_variable(dataset, f"{side}_{name}", [f"{axis}_{side}"], arrays[f"{side}_{name}"])


def load_kernel(path: str | Path) -> Kernel:
    """Read a sparse or dense kernel file. Ours come back bit for bit; others are validated and repaired first."""
    with netcdf.reading(path) as dataset:
        if "nominal_dynamics_A" in dataset.variables:
            raise InputError("this is a bounds file, not a kernel file: give it as `bounds`")
        variables.require_room(dataset, path)
        regions, _ = variables.as_float64(variables.read_variable(dataset, "regions", ("region", "dir", "dim")))
        check_regions(regions)
        hashes, size, atoms = None, len(regions), "atoms" in dataset.ncattrs()
        if "prob" in dataset.variables:
            lower, upper = _dense_entries(dataset, size)
        else:
            names = [f"{side}_{name}" for side in variables.DIRECTIONS for name in _PARTS]
            arrays = {"regions": regions, **{name: variables.read_variable(dataset, name) for name in names}}
            by_target = _has_target_columns(dataset)
            if not by_target:
                hashes = variables.sealed_hashes(dataset, arrays, [*_MADE_FOR, *["atoms"] * atoms], path)
            if not hashes:
                for axis in sorted({"region", *(dataset[name].dimensions[0] for name in names if arrays[name].ndim)}):
                    variables.require_rising(dataset, axis)
            lower, upper = (_sparse_entries(arrays, side, size, by_target) for side in variables.DIRECTIONS)
        partition = Partition.from_regions(regions) if hashes else snapped_partition(regions)
        starts, targets, least, most = merge_entries(lower, upper, size)
        dynamics_hash, noise_hash = (hashes[name] if hashes else "" for name in _MADE_FOR)
        kernel = Kernel(partition, starts, targets, least, most, dynamics_hash, noise_hash, atoms)
        check_rows(kernel)
        return kernel if hashes else repair_rows(kernel)


def _has_target_columns(dataset: netcdf.Dataset) -> bool:
    axes = str(netcdf.attribute(dataset, "axes", "to from"))
    if "to" not in axes or "from" not in axes:
        raise InputError(f"the attribute axes is {axes[:40]}: give to and from, for the rows and the columns")
    return axes.index("from") < axes.index("to")


def _dense_entries(dataset: netcdf.Dataset, size: int) -> list[Entries]:
    between = variables.read_variable(dataset, "prob", ("dir", "from", "to"))
    unsafe = variables.read_variable(dataset, "prob_unsafe", ("dir", "from"))
    if between.shape[1:] != (size, size):
        raise InputError(f"prob is {between.shape[1]} × {between.shape[2]}: give {size} × {size}, one for each region")
    variables.require_alike(dataset, ("region", "from", "to"))
    matrices = [np.column_stack([_outward(between[s], s), _outward(unsafe[s], s)]).ravel() for s in range(2)]
    return [Entries(keys := np.flatnonzero(matrix), matrix[keys]) for matrix in matrices]


def _sparse_entries(arrays: Arrays, side: str, size: int, by_target: bool) -> Entries:
    values, row_name, column_name = arrays[f"{side}_values"], f"{side}_row_indices", f"{side}_col_indices"
    if values.ndim != 1 or arrays[row_name].shape != values.shape:
        raise InputError(f"{side}_values and {row_name} differ in shape: give two lists of one length")
    row_count, column_count = (size, size + 1) if by_target else (size + 1, size)
    rows, starts = _indices(arrays, row_name, row_count), _indices(arrays, column_name, values.size + 1)
    if starts.shape != (column_count + 1,) or starts[0] or starts[-1] != values.size or (np.diff(starts) < 0).any():
        raise InputError(
            f"{column_name} has bad indices: give {column_count + 1} column starts that rise from 1 to "
            f"{values.size + 1}"
        )
    columns = np.repeat(np.arange(column_count), np.diff(starts))
    keys = rows * (size + 1) + columns if by_target else columns * (size + 1) + rows
    if not (keys[1:] > keys[:-1]).all():
        order = np.argsort(keys)
        keys, values = keys[order], values[order]
        if (keys[1:] == keys[:-1]).any():
            raise InputError(f"{row_name} has bad indices: a column names a row twice; store each entry once")
    return Entries(keys, _outward(values, variables.DIRECTIONS.index(side)))


def _indices(arrays: Arrays, name: str, most: int) -> Ints:
    """Counted from zero."""
    stored = arrays[name]
    whole = stored.dtype.kind != "f" or (stored == np.floor(stored)).all()
    if stored.size and not (whole and 1 <= stored.min() <= stored.max() <= most):
        raise InputError(
            f"{name} has bad indices, from {stored.min()} to {stored.max()}: give whole numbers from 1 to {most}"
        )
    return stored.astype(np.int64) - 1


def _outward(stored: NDArray[Any], side: int) -> Floats:
    """Lower (side 0) or upper bounds in float64, widened by what a narrower type may have rounded away."""
    values, error = variables.as_float64(stored)
    return values * (1 + error if side else 1 - error) if error else values
