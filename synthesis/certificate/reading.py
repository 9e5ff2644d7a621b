"""Reads a certificate's NetCDF file."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.bounds.storage import netcdf
from nnsbf.models.arrays import Arrays, section
from nnsbf.models.dynamics import Dynamics, HiddenState
from nnsbf.models.errors import InputError
from nnsbf.models.networks.comparison import Comparison
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.result import BarrierResult

from .certificate import Certificate
from .kinds import barrier_type
from .layout import require_shapes, require_types

if TYPE_CHECKING:
    from nnsbf.bounds.kernel.kernel import Kernel

FORMAT, NEWEST = "nnsbf-certificate", 3


def read_stored(path: str | Path) -> tuple[dict[str, Any], Arrays]:
    """A certificate file's attributes and arrays, as they are. A folder means its certificate.nc."""
    path = Path(path, "certificate.nc") if os.path.isdir(path) else path
    with netcdf.reading(path, NEWEST) as dataset:
        if str(netcdf.attribute(dataset, "format")) != FORMAT:
            raise InputError("this is not an nnsbf certificate: give the file that `nnsbf run` wrote")
        variables: dict[str, Any] = {}
        groups = [dataset]
        for group in groups:
            groups += group.groups.values()
            variables |= {f"{group.path}/{name}".lstrip("/"): variable for name, variable in group.variables.items()}
        needed = sum(np.prod(v.shape, dtype=float) * np.dtype(v.dtype).itemsize for v in variables.values())
        Execution().require_memory(1.5 * needed, "reading the certificate", "use a machine with more")
        dataset.set_auto_maskandscale(False)
        arrays = {name: np.asarray(variable[...]) for name, variable in variables.items()}
        arrays = {name: array.astype(array.dtype.newbyteorder("="), copy=False) for name, array in arrays.items()}
        if flat := section("packed", arrays):
            from nnsbf.bounds.storage.packing import unpacked

            arrays = unpacked(flat) | {name: array for name, array in arrays.items() if not name.startswith("packed/")}
        return {name: dataset.getncattr(name) for name in dataset.ncattrs()}, arrays


def load_certificate(path: str | Path) -> Certificate:
    """Reads a certificate and does not check it: that is `check_certificate`."""
    attributes, arrays = read_stored(path)
    try:
        return from_stored(attributes, arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def from_stored(attributes: Mapping[str, Any], arrays: Arrays) -> Certificate:
    """Refuses contents whose types and shapes do not fit together. Whether they prove anything is left open."""
    try:
        require_types(attributes, arrays)
        with np.errstate(all="ignore"):
            certificate = _from_stored(attributes, arrays)
        require_shapes(certificate)
        return certificate
    except InputError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError, StopIteration, RuntimeError, OverflowError) as error:
        raise InputError(f"the certificate is incomplete or damaged ({error!r}): make it again") from None


def _from_stored(attributes: Mapping[str, Any], arrays: Arrays) -> Certificate:
    about, spec = json.loads(attributes["about"]), Specification.from_arrays(section("problem", arrays))
    disturbances = tuple(map(str, about.get("disturbances", ())))
    stored = {name: section(name, arrays) for name in ("dynamics", "inclusion", "kernel", "barrier")}
    barrier = barrier_type(attributes["barrier_kind"]).from_arrays(stored["barrier"], spec)
    eta, beta = (float(attributes[name]) if name in attributes else None for name in ("eta", "beta"))
    result = BarrierResult(
        str(attributes["method"]),
        barrier,
        np.append(arrays["claim/risk_by_horizon"][:-1], float(attributes["risk_bound"])),
        eta,
        beta,
        arrays.get("claim/cell_beta"),
        arrays.get("claim/cell_risk"),
        notes=tuple(map(str, about["notes"])),
        seconds=float(about["seconds"]),
        forever=spec.forever,
    )
    return Certificate(
        spec,
        Noise.from_arrays(section("problem", arrays), disturbances),
        result,
        _dynamics(stored["dynamics"], about, spec) if stored["dynamics"] else None,
        Inclusion.from_arrays(stored["inclusion"]) if stored["inclusion"] else None,
        _kernel(stored["kernel"]) if stored["kernel"] else None,
        str(attributes["imported"]).replace("nothing", ""),
        str(attributes["propagator"]),
        int(attributes["kernel_splits"]),
        tuple(map(str, about["states"])) or tuple(f"x{d + 1}" for d in range(spec.visible_dim)),
        str(about["name"]),
        dict(about["record"]),
        tuple(map(Comparison.from_json, about.get("networks", ()))),
    )


def _dynamics(arrays: Arrays, about: Mapping[str, Any], spec: Specification) -> Dynamics:
    """The first values of hidden states are read from the initial set, which is what the proof is about."""
    dynamics = Dynamics.from_arrays(arrays, str(about["caveat"]), tuple(map(str, about.get("disturbances", ()))))
    firsts = spec.initial[0].corners[:, spec.visible_dim :].T.tolist()
    listed = zip(about.get("hidden", ()), firsts, strict=True)
    hidden = (HiddenState(str(name), low, high, bool(constant)) for (name, constant), (low, high) in listed)
    return replace(dynamics, hidden=tuple(hidden))


def _kernel(arrays: Arrays) -> Kernel:
    from nnsbf.bounds.kernel.kernel import Kernel

    return Kernel.from_arrays(arrays)
