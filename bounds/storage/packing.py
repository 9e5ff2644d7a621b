"""Many small arrays as a few flat ones. The netCDF library needs milliseconds for each variable, and more if many."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.models.arrays import Arrays


def packed(arrays: Arrays) -> dict[str, NDArray[Any]]:
    """``index`` is UTF-8 JSON with each array's name, type and shape. The values follow each other, by type."""
    index = [(name, array.dtype.name, array.shape) for name, array in arrays.items()]
    flat = {
        kind: np.concatenate([array.ravel() for array in arrays.values() if array.dtype.name == kind])
        for kind in sorted({kind for _, kind, _ in index})
    }
    return {"index": np.frombuffer(json.dumps(index).encode(), np.uint8), **flat}


def unpacked(flat: Arrays) -> dict[str, NDArray[Any]]:
    """The inverse of `packed`. Damage raises what `netcdf.reading` explains."""
    rest, arrays = dict(flat), {}
    for name, kind, shape in json.loads(rest.pop("index").tobytes()):
        size = math.prod(map(int, shape))
        arrays[str(name)], rest[kind] = rest[kind][:size].reshape(shape), rest[kind][size:]
    if any(values.size for values in rest.values()):
        raise ValueError("packed values are left over")
    return arrays
