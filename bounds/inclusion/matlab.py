"""Read the ``.mat`` bounds of StochasticBarrier.jl. Their slopes are stored transposed, as ``[k, x, y]``."""

from __future__ import annotations

import io
import math
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays
from nnsbf.models.errors import InputError

_NAMES = ("partitions", "M_l", "M_h", "B_l", "B_h")
_CONVERTER = """
import io, sys, numpy, scipy.io
stored, result = scipy.io.loadmat(sys.stdin.buffer, variable_names=sys.argv[1:]), io.BytesIO()
numpy.savez(result, **{name: stored[name].astype(stored[name].dtype.str) for name in sys.argv[1:]})
sys.stdout.buffer.write(result.getvalue())
"""


def read_bounds(path: str | Path) -> Arrays:
    """The arrays under their NetCDF names, with the axes in NetCDF's order."""
    _check_listing(path)
    stored = _arrays(path)
    regions = stored["partitions"]
    regions = regions[..., None] if regions.ndim == 2 else regions  # MATLAB drops trailing axes of length one
    if regions.ndim != 3 or regions.shape[1] != 2:
        raise InputError(f"partitions has shape {regions.shape}: give [region, 2, state]")
    count, _, dim = regions.shape
    shapes = {"M": (count, dim, dim), "B": (count, dim)}
    for name in _NAMES[1:]:
        if [n for n in stored[name].shape if n != 1] != [n for n in shapes[name[0]] if n != 1]:
            raise InputError(f"{name} has shape {stored[name].shape}: give {shapes[name[0]]}, to match partitions")
    A, b = (np.stack([stored[f"{part}_{side}"].reshape(shapes[part]) for side in "lh"], axis=1) for part in "MB")
    return {"regions": regions, "nominal_dynamics_A": A.transpose(0, 1, 3, 2), "nominal_dynamics_b": b}


def _check_listing(path: str | Path) -> None:
    from scipy.io import matlab

    try:
        with open(path, "rb") as file:
            listed = {name: (shape, kind) for name, shape, kind in matlab.whosmat(file) if name in _NAMES}
    except NotImplementedError:
        raise InputError("MATLAB's format 7.3 is not supported: save the file with -v7") from None
    except (matlab.MatReadError, OSError, ValueError, TypeError, LookupError, ArithmeticError, zlib.error) as error:
        raise InputError(f"the file is cut short, damaged or not from MATLAB ({error}): copy it again") from None
    for name in _NAMES:
        if name not in listed or not listed[name][1].startswith(("double", "single", "int", "uint")):
            raise InputError(f"the numeric array {name} is missing: a bounds file needs {', '.join(_NAMES)}")
    Execution().require_memory(32.0 * sum(math.prod(shape) for shape, _ in listed.values()), f"reading {path}")


def _arrays(path: str | Path) -> Arrays:
    """Read in another process, because scipy crashes on a damaged type code."""
    with open(path, "rb") as file:
        done = subprocess.run([sys.executable, "-P", "-c", _CONVERTER, *_NAMES], stdin=file, capture_output=True)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200] or "its reader crashed"
        raise InputError(f"the file is cut short or damaged ({cause}): copy it again")
    with np.load(io.BytesIO(done.stdout)) as archive:
        stored = dict(archive)
    for name, values in stored.items():
        if values.dtype.kind not in "fiu" or np.isnan(values).any():
            raise InputError(f"{name} has NaN or complex values: give a real number for every entry")
    return stored
