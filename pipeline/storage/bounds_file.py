"""Bounds files with what a search computed, in a group that readers of the affine bounds pass over."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nnsbf.bounds.inclusion.file import SEARCH_GROUP, SEARCH_ONLY, load_inclusion, write_inclusion
from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.storage import netcdf, variables
from nnsbf.bounds.storage.packing import packed, unpacked
from nnsbf.models.arrays import Arrays, digest, nest, section
from nnsbf.models.errors import InputError
from nnsbf.models.files import file_head
from nnsbf.models.properties.sets import Box


@dataclass(frozen=True, eq=False)
class StoredBounds:
    """Stage 1 for one model and safe set.

    Attributes:
        inclusion: The affine bounds; None if the dynamics have disturbances, or the safe set an infinite face.
        models: Taylor models by the key of their map. A search uses those that it needs, and computes the others.
        comparisons: The networks' comparisons with their originals, by the key of the model's file and the problem.
    """

    dynamics_hash: str
    safe: Box
    inclusion: Inclusion | None
    models: Mapping[str, Arrays]
    comparisons: Mapping[str, str]

    @property
    def regions(self) -> int:
        """The number of boxes that have a Taylor model."""
        return sum(len(arrays["boxes"]) for arrays in self.models.values())


def save_bounds(bounds: StoredBounds, path: str | Path) -> None:
    about = json.dumps([bounds.dynamics_hash, list(bounds.models), dict(bounds.comparisons)])
    arrays: dict[str, np.ndarray] = {"about": np.frombuffer(about.encode(), np.uint8), "safe": bounds.safe.corners}
    for key, models in bounds.models.items():
        arrays |= nest(key, models)
    with netcdf.writing(path) as dataset:
        if bounds.inclusion is None:
            dataset.format_version = SEARCH_ONLY
        else:
            write_inclusion(dataset, bounds.inclusion)
        group, flat = dataset.createGroup(SEARCH_GROUP), packed(arrays)
        group.content_hash = digest(flat)
        for name, values in flat.items():
            group.createDimension(f"{name}_entry", values.size)
            group.createVariable(name, values.dtype, (f"{name}_entry",), fill_value=False)[:] = values


def load_bounds(path: str | Path) -> StoredBounds | Inclusion:
    """Read a bounds file, to be ``given`` to `run`.

    Another tool's file, or one whose affine bounds were edited, gives just an `Inclusion`.
    """
    if not file_head(path).startswith(b"\x89HDF"):
        return load_inclusion(path)
    with netcdf.reading(path, SEARCH_ONLY) as dataset:
        stored = _read_group(dataset.groups[SEARCH_GROUP], path) if SEARCH_GROUP in dataset.groups else None
        if stored is not None and not dataset.variables:
            return stored
    inclusion = load_inclusion(path)
    if stored is None or inclusion.dynamics_hash != stored.dynamics_hash:
        return inclusion
    return replace(stored, inclusion=inclusion)


def _read_group(group: netcdf.Dataset, path: str | Path) -> StoredBounds:
    variables.require_room(group, path)
    flat = {name: variables.read_variable(group, name) for name in group.variables}
    if digest(flat) != netcdf.attribute(group, "content_hash"):
        raise InputError("its Taylor models are damaged: copy the file again, or make it with `nnsbf bounds`")
    arrays = unpacked(flat)
    dynamics_hash, keys, comparisons = json.loads(arrays["about"].tobytes())
    models = {key: section(key, arrays) for key in keys}
    return StoredBounds(dynamics_hash, Box(*arrays["safe"]), None, models, comparisons)
