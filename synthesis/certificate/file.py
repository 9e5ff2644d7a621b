"""Writes a certificate's NetCDF file."""

from __future__ import annotations

import json
import math
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.storage import netcdf
from nnsbf.bounds.storage.packing import packed
from nnsbf.models.arrays import Arrays, nest
from nnsbf.models.noise.laws import Error
from nnsbf.models.properties.specification import STORED_FOREVER
from nnsbf.synthesis.barriers.result import BarrierResult, safety_from_risk
from nnsbf.synthesis.engine.features import features_of

from .certificate import Certificate
from .reading import FORMAT

_COMPRESSED = 1024  # entries from which a variable is compressed
_CHUNK = 1 << 20
_NUMBERED = re.compile(r"(problem|dynamics)/[a-z]+_\d+/")  # the arrays of one mode, or of one set's constraints
_MOST_UNPACKED = 300


def save_certificate(certificate: Certificate, path: str | Path) -> None:
    attributes, arrays = to_stored(certificate)
    many = {name: values for name, values in arrays.items() if _NUMBERED.match(name)}
    if len(many) > _MOST_UNPACKED:
        arrays = {name: values for name, values in arrays.items() if name not in many} | nest("packed", packed(many))
        attributes["format_version"] = max(attributes["format_version"], 3)
    with netcdf.writing(path) as dataset:
        dataset.setncatts(attributes)
        for name, values in arrays.items():
            _write(dataset, name, values)


def to_stored(certificate: Certificate) -> tuple[dict[str, Any], Arrays]:
    """The attributes and arrays of the certificate's file."""
    result = certificate.result
    arrays = nest("problem", certificate.spec.to_arrays()) | nest("barrier", result.barrier.to_arrays())
    for name in ("dynamics", "inclusion", "kernel"):
        if (part := getattr(certificate, name)) is not None:
            arrays |= nest(name, part.to_arrays())
    if certificate.noise is not None:
        arrays |= nest("problem", certificate.noise.to_arrays())
    optional = {
        "claim/risk_by_horizon": result.risk_by_horizon,
        "claim/cell_beta": result.cell_beta,
        "claim/cell_risk": None if _is_first_step(result) else result.cell_risk,
    }
    about = {
        "name": certificate.name,
        "states": certificate.states,
        "caveat": certificate.dynamics.caveat if certificate.dynamics else "",
        "disturbances": certificate.dynamics.disturbances if certificate.dynamics else (),
        "hidden": [(state.name, state.constant) for state in certificate.dynamics.hidden]
        if certificate.dynamics
        else (),
        "notes": result.notes,
        "seconds": result.seconds,
        "record": certificate.record,
        "networks": [asdict(network) for network in certificate.networks],
    }
    attributes = {
        "format": FORMAT,
        "format_version": _version(certificate),
        "risk_bound": result.risk_bound,
        "safety_bound": safety_from_risk(result.risk_bound) if math.isfinite(result.risk_bound) else math.nan,
        "horizon": STORED_FOREVER if result.forever else result.horizon,
        "method": result.method,
        "barrier_kind": result.barrier.kind,
        **({} if result.eta is None else {"eta": result.eta, "beta": result.beta}),
        "imported": certificate.imported or "nothing",
        "propagator": certificate.propagator,
        "kernel_splits": certificate.kernel_splits,
        **certificate.hashes,
        "about": json.dumps(about),
    }
    given = {name: values for name, values in (arrays | optional).items() if values is not None}
    return attributes, {name: np.asarray(values) for name, values in given.items()}


def _version(certificate: Certificate) -> int:
    """The least whose readers know all that it says. An older one would check a claim about another system."""
    dynamics, inclusion = certificate.dynamics, certificate.inclusion
    errors = certificate.noise is not None and any(isinstance(law, Error) for law in certificate.noise.sources)
    if (
        errors
        or certificate.result.barrier.kind == "values"
        or certificate.spec.hidden
        or certificate.spec.start != "worst"
    ):
        return 3
    newer = (
        features_of(certificate.noise, certificate.spec)
        or certificate.result.barrier.kind in ("nodes", "tube")
        or (dynamics is not None and any(mode.graph.has_jumps for mode in dynamics.modes))
        or (inclusion is not None and inclusion.branches is not None)
    )
    return 2 if newer else 1


def _write(dataset: netcdf.Dataset, name: str, values: NDArray[Any]) -> None:
    folder, _, leaf = name.rpartition("/")
    group = dataset.createGroup(folder)
    values = values.astype(np.uint8) if values.dtype == bool else values
    axes = [group.createDimension(f"{leaf}_axis_{number}", size).name for number, size in enumerate(values.shape)]
    packing: dict[str, Any] = {}
    if values.size >= _COMPRESSED:
        rows = min(len(values), max(1, _CHUNK // values[0].size))
        packing = {"compression": "zlib", "complevel": 1, "chunksizes": (rows, *values.shape[1:])}
    variable = group.createVariable(leaf, values.dtype, axes, fill_value=False, **packing)
    if values.size:
        variable[...] = values


def _is_first_step(result: BarrierResult) -> bool:
    """Whether ``cell_risk`` only repeats the barrier, and need not be stored."""
    first = result.barrier.cell_risks()
    return first is not None and result.cell_risk is not None and np.array_equal(first, result.cell_risk)
