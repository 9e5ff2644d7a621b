"""Plain facts about any file that nnsbf reads."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nnsbf.bounds.inclusion.file import SEARCH_GROUP
from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.file import load_kernel
from nnsbf.bounds.partition.grids import Partition
from nnsbf.bounds.storage import netcdf
from nnsbf.models.errors import InputError
from nnsbf.models.examples import is_example
from nnsbf.models.files import file_head
from nnsbf.models.importers import foreign
from nnsbf.models.importers.loading import describe_model
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification
from nnsbf.pipeline.problem_file import load_problem
from nnsbf.pipeline.storage.bounds_file import StoredBounds, load_bounds
from nnsbf.synthesis.certificate.reading import FORMAT, NEWEST, load_certificate

from .agent import PolicyFacts, action_words, fitting_environments


def describe(path: str | Path, *, weights: str | None = None, allow_pickle: bool = False) -> dict[str, Any]:
    """``kind`` is model, problem, bounds, kernel or certificate; the other facts depend on it."""
    suffix = Path(path).suffix.lower()
    if suffix in (".yaml", ".yml", ".json") or (is_example(str(path)) and not Path(path).is_file()):
        problem = load_problem(path, allow_pickle=allow_pickle)
        cells = None if problem.grid is None else list(problem.grid.shape)
        facts = {"kind": "problem", "states": list(problem.states), **_specification(problem.spec)}
        return facts | _noise(problem.noise, problem.spec.hidden) | {"grid": cells, "method": problem.method.name}
    if suffix == ".mat":
        return _matlab(Path(path))
    if suffix != ".nc" and not _is_netcdf(Path(path)):
        return {"kind": "model", **describe_model(path, weights=weights, allow_pickle=allow_pickle)}
    with netcdf.reading(path, NEWEST) as dataset:
        is_certificate, is_bounds = (
            str(netcdf.attribute(dataset, "format")) == FORMAT,
            "nominal_dynamics_A" in dataset.variables or SEARCH_GROUP in dataset.groups,
        )
    return _certificate(path) if is_certificate else _bounds(path) if is_bounds else _kernel(path)


def facts_text(facts: Mapping[str, Any]) -> list[tuple[str, str]]:
    facts = {**facts, "policy": None, **_policy_words(facts["policy"])} if "policy" in facts else facts

    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return ", ".join(f"{key} {text(item)}" for key, item in value.items())
        if isinstance(value, list) and any(isinstance(item, Mapping | str) for item in value):
            return ("; " if isinstance(value[0], Mapping) or "," in value[0] else ", ").join(map(text, value))
        return str(value)

    return [(name.replace("_", " "), text(value)) for name, value in facts.items() if value not in (None, "", [])]


def _policy_words(policy: PolicyFacts) -> dict[str, str]:
    training = {
        True: "trained under VecNormalize: give its file as `normalization`",
        False: "none",
        None: "the archive does not say; none is assumed unless `normalization` is given",
    }
    return {
        "algorithm": policy["algorithm"] + ", with gSDE" * policy["gsde"],
        "action": action_words(policy["action"]) + ", squashed by tanh" * policy["squashed"],
        "normalisation": training[policy["normalised"]],
        "fits": ", ".join([env.name for env in fitting_environments(policy)]),
    }


def _is_netcdf(path: Path) -> bool:
    """Keras's files are HDF5 too."""
    is_container = path.is_file() and file_head(path).startswith((b"CDF", b"\x89HDF"))
    return is_container and not foreign.by_suffix(path) and not foreign.by_content(path)


def _matlab(path: Path) -> dict[str, Any]:
    file_head(path)
    try:
        return _bounds(path)
    except InputError as error:
        raise InputError(f"{error}. If it holds a network, {foreign.MATLAB.error(path)}") from None


def _specification(spec: Specification) -> dict[str, Any]:
    spec = spec.visible
    unions = {"initial": spec.initial, "obstacles": spec.obstacles}
    unions |= {spec.goal.key: spec.goal.sets} if spec.goal.key else {}
    texts = {name: list(map(str, sets)) for name, sets in unions.items()}
    return {"safe": str(spec.safe), **texts, "horizon": spec.horizon, "start": spec.start}


def _noise(noise: Noise | None, hidden: int = 0) -> dict[str, Any]:
    """``noise_std`` is given only where it says all that there is to say."""
    if noise is None or noise.is_plain:
        return {"noise_std": noise and noise.std.tolist()}
    return {"noise_std": None, "noise": [f"{name} {text}" for name, text in noise.facts(hidden)]}


def _partition(partition: Partition) -> dict[str, Any]:
    return {
        "dim": partition.dim,
        "cells": partition.size,
        "grid": list(partition.grid.shape),
        "safe": str(partition.box),
    }


def _bounds(path: str | Path) -> dict[str, Any]:
    stored = load_bounds(path)
    if not isinstance(stored, StoredBounds):
        return _affine_bounds(stored)
    facts = {"kind": "bounds", "dim": stored.safe.dim, "safe": str(stored.safe), "dynamics_hash": stored.dynamics_hash}
    return (_affine_bounds(stored.inclusion) if stored.inclusion else facts) | {"taylor_models": stored.regions}


def _affine_bounds(inclusion: Inclusion) -> dict[str, Any]:
    gaps = inclusion.gaps[inclusion.bounded]
    return {
        "kind": "bounds",
        **_partition(inclusion.partition),
        "mean_width": [float(f"{gap:.4g}") for gap in gaps.mean(axis=0)] if len(gaps) else None,
        "unbounded_cells": inclusion.partition.size - len(gaps),
        "dynamics_hash": inclusion.dynamics_hash,
    }


def _kernel(path: str | Path) -> dict[str, Any]:
    kernel = load_kernel(path)
    hashes = {"dynamics_hash": kernel.dynamics_hash, "noise_hash": kernel.noise_hash}
    return {"kind": "kernel", **_partition(kernel.partition), "entries": kernel.targets.size, **hashes}


def _certificate(path: str | Path) -> dict[str, Any]:
    certificate = load_certificate(path)
    result = certificate.result
    facts = {"kind": "certificate", "risk_bound": result.risk_bound, "safety_bound": result.safety_bound}
    facts |= {"method": result.method, "cells": result.barrier.cells, "eta": result.eta, "beta": result.beta}
    facts |= {"states": list(certificate.states), **_specification(certificate.spec), "imported": certificate.imported}
    facts |= _noise(certificate.noise, certificate.spec.hidden)
    facts["networks"] = [{"wiring": network.wiring, "comparison": network.finding} for network in certificate.networks]
    facts["caveats"] = list(certificate.caveats)
    if (as_text := getattr(result.barrier, "format", None)) is not None:
        facts["barrier"] = as_text(certificate.axes)
    return facts | certificate.hashes | {"note": "the claim is shown as stored; `nnsbf check` verifies it"}
