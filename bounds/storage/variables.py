"""The variables of bounds and kernel files, whose axes have names and may come in any order, and their hashes."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats, Ints, digest
from nnsbf.models.errors import InputError
from nnsbf.models.files import file_head

from .netcdf import Dataset, attribute, guarded
from .netcdf_access import opened

DIRECTIONS = ("lower", "upper")
_STATE_AXES = ("x", "y", "dim")


def read_variable(
    dataset: Dataset, name: str, axes: Sequence[str] | None = None, execution: Execution | None = None
) -> NDArray[Any]:
    """A numeric variable without masked values or NaN, with the named axes in the given order, or as stored.

    ``dir`` comes as lower, upper, and the state axes in the order of their numbers. Where they have names instead,
    ``y`` comes in the order of ``x``.
    """
    if name not in dataset.variables:
        raise InputError(f"the variable {name} is missing: check that this is the right kind of file")
    variable = dataset.variables[name]
    if axes is not None and sorted(variable.dimensions) != sorted(axes):
        raise InputError(f"{name} has the axes ({', '.join(variable.dimensions)}): give it ({', '.join(axes)})")
    if not isinstance(variable.datatype, np.dtype) or variable.dtype.kind not in "fiu":
        raise InputError(f"{name} does not hold numbers: store it as integers or floating point")
    if lossy := [key for key in variable.ncattrs() if _loses_digits(key, variable.dtype)]:
        raise InputError(
            f"{name} was rounded when it was saved, as its {lossy[0]} shows, so its numbers are no bounds: "
            "save it as plain floating point"
        )
    needed = 2.0 * (variable.dtype.itemsize + 1) * math.prod(variable.shape)  # values and mask, and one copy of each
    (execution or Execution()).require_memory(needed, f"reading {name}")
    stored = variable[...]
    values = np.asarray(np.ma.getdata(stored))
    if np.ma.is_masked(stored) or (values.dtype.kind == "f" and np.isnan(values).any()):
        raise InputError(f"{name} has masked (missing) or NaN values: give a number for every entry")
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if axes is None:
        return values
    values = values.transpose([variable.dimensions.index(axis) for axis in axes])
    for position, axis in enumerate(axes):
        if (order := _axis_order(dataset, axis)) is not None:
            values = values.take(order, axis=position)
    return np.asarray(values, order="C")


def _loses_digits(key: str, kind: np.dtype[Any]) -> bool:
    """Whether an attribute marks packing into integers, or one of the library's lossy compressions."""
    return (
        key == "least_significant_digit" or key.startswith("_Quantize") or (key == "scale_factor" and kind.kind != "f")
    )


def require_state_order(path: str | Path, states: Sequence[str]) -> None:
    """Refuses a file, which has been loaded, if it has the name of one of the states in the place of another."""
    if not file_head(path).startswith((b"CDF", b"\x89HDF")):
        return
    with guarded(path), opened(Path(path), "r") as dataset:
        labels = next((own for axis in ("x", "dim") if (own := _labels(dataset, axis)) is not None), np.empty(0))
        names = [str(label) for label in labels.tolist()]
        if any(name in states and name != state for name, state in zip(names, states, strict=False)):
            fix = "list `states`, and write the sets, in its order"
            raise InputError(f"its states are ({', '.join(names)}), but yours ({', '.join(states)}): {fix}")


def require_room(dataset: Dataset, path: str | Path) -> None:
    """Refuse a file whose variables, with the copies that validating them makes, do not fit in memory together."""
    values = sum(math.prod(variable.shape) for variable in dataset.variables.values())
    Execution().require_memory(20.0 * values, f"reading {path}")


def as_float64(values: NDArray[Any]) -> tuple[Floats, float]:
    """The values, and the relative error that storing them in fewer than 64 bits may have caused."""
    narrow = values.dtype.kind == "f" and values.itemsize < 8
    return values.astype(np.float64, copy=False), float(np.finfo(values.dtype).eps) if narrow else 0.0


def write_variable(dataset: Dataset, name: str, axes: Sequence[str], values: NDArray[Any]) -> None:
    """Store an array. A new axis gets the peer's coordinate: lower and upper for ``dir``, else 1, 2, …"""
    for axis, length in zip(axes, values.shape, strict=True):
        if axis in dataset.dimensions:
            continue
        dataset.createDimension(axis, length)
        if axis == "dir":
            dataset.createVariable(axis, str, (axis,))[:] = np.array(DIRECTIONS, dtype=object)
        else:
            dataset.createVariable(axis, np.int64, (axis,), fill_value=False)[:] = np.arange(1, length + 1)
    dataset.createVariable(name, values.dtype, tuple(axes), fill_value=False)[...] = values


def seal(dataset: Dataset, arrays: Arrays, hashes: Mapping[str, str]) -> None:
    """Record what the arrays were made for, and a hash that any later change to either breaks."""
    dataset.setncatts({**hashes, "content_hash": digest(arrays, hashes)})


def sealed_hashes(dataset: Dataset, arrays: Arrays, names: Sequence[str], path: str | Path) -> dict[str, str] | None:
    """The hashes given to `seal`; None for another tool's file, or one that has changed since."""
    hashes = {name: str(attribute(dataset, name)) for name in names}
    content = str(attribute(dataset, "content_hash"))
    if content and content == digest(arrays, hashes):
        return hashes
    if content or any(hashes.values()):
        logging.getLogger("nnsbf").warning(
            "%s has changed since nnsbf wrote it, so it is read as another tool's file and taken on trust.", path
        )
    return None


def require_rising(dataset: Dataset, axis: str) -> None:
    """For an axis whose entries other variables refer to by position. Sorting it leaves those variables behind."""
    labels = _labels(dataset, axis)
    if labels is not None and not (_is_numeric(labels) and (labels[1:] > labels[:-1]).all()):
        raise InputError(
            f"the coordinate {axis} does not rise, so its entries may have been reordered apart from the indices that "
            f"count them: restore their order, as xarray's sortby('{axis}') does, or make the file again"
        )


def require_alike(dataset: Dataset, axes: Sequence[str]) -> None:
    """For axes that run over the same things, and are read by position. One without a coordinate counts as sorted."""
    orders = {_label_order(dataset, axis).tobytes() for axis in axes if axis in dataset.dimensions}
    if len(orders) > 1:
        raise InputError(f"the coordinates {', '.join(axes)} are in different orders: sort them all, or make it again")


def _label_order(dataset: Dataset, axis: str) -> Ints:
    labels = _labels(dataset, axis)
    return np.arange(len(dataset.dimensions[axis])) if labels is None else np.argsort(labels, kind="stable")


def _labels(dataset: Dataset, axis: str) -> NDArray[Any] | None:
    """The axis's coordinate, if it has one: numbers, or words."""
    coordinate = dataset.variables.get(axis)
    if coordinate is None or coordinate.dimensions[:1] != (axis,):
        return None
    Execution().require_memory(20.0 * math.prod(coordinate.shape), f"reading {axis}")
    labels = np.asarray(np.ma.getdata(coordinate[...]))
    if labels.ndim == 1 and _is_numeric(labels):
        return labels
    return np.array([(row.tobytes().decode() if labels.ndim > 1 else str(row)).strip("\0 ") for row in labels])


def _is_numeric(labels: NDArray[Any]) -> bool:
    return labels.dtype.kind in "fiu"


def _axis_order(dataset: Dataset, axis: str) -> Ints | None:
    """The positions that sort an axis whose coordinate says that it is stored in another order."""
    length = len(dataset.dimensions[axis])
    if axis == "dir" and length != 2:
        raise InputError(f"the axis dir has {length} entries: give two, lower and upper")
    if axis not in ("dir", *_STATE_AXES) or (labels := _labels(dataset, axis)) is None:
        return None
    if np.unique(labels).size < length:
        raise InputError(f"the coordinate {axis} repeats a label: give one for each entry")
    if _is_numeric(labels):
        order = np.argsort(labels)
    elif axis == "dir":
        words = [word.lower() for word in labels.tolist()]
        if sorted(words) != list(DIRECTIONS):
            raise InputError(f"the axis dir is labelled {words}: label it lower and upper")
        order = np.argsort(words)
    elif axis == "y" and (names := _labels(dataset, "x")) is not None and sorted(names.tolist()) == sorted(labels):
        order = np.array([labels.tolist().index(name) for name in names.tolist()])
    else:
        return None
    return None if (np.diff(order) > 0).all() else order
