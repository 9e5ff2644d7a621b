"""Build a `Problem` from a file, a built-in example or a mapping."""

from __future__ import annotations

import dataclasses
import logging
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.partition.grids import Grid
from nnsbf.models import examples
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.graph.graph import Graph
from nnsbf.models.importers.loading import load_model as default_loader
from nnsbf.models.limits import MAX_DIMENSION
from nnsbf.models.properties.sets import Box
from nnsbf.pipeline.comparing import compare_networks, compare_plant
from nnsbf.pipeline.problem import Problem, require_griddable

from . import peer
from .decoding import read_text
from .document import Document, Settings, plain
from .dynamics import DynamicsReader, with_parameters
from .environment import with_environment
from .fields import suggestion, validate
from .methods import build_method
from .noise import read_noise
from .overrides import apply_overrides
from .schema import PROBLEM
from .sets import expected_dim, read_specification, visible_dim
from .usage import refuse_idle_overrides
from .yaml_reader import read_yaml


def load_problem(
    source: str | Path | Mapping[str, Any],
    overrides: Mapping[str, object] = MappingProxyType({}),
    *,
    allow_pickle: bool = False,
    load_model: Callable[..., Graph] = default_loader,
) -> Problem:
    """Read a problem file (ours or StochasticBarrier.jl's), a built-in example's name, or a mapping like a file.

    ``overrides`` has dotted keys, such as ``"noise.std"``. Paths in it, and in a mapping, start from the working
    folder. ``allow_pickle`` admits model files that can run code when read. Raises `SoundnessError` if a
    network differs from its original on the safe set, or the closed loop from its ``environment``, whose
    code this runs.
    """
    require_type(source, str | os.PathLike | Mapping, "the source", "a path, an example's name, or a mapping")
    document, name = _open(source)
    if not isinstance(document.data, dict):
        cause = "the file is empty" if document.data is None else "this is not a list of `key: value` lines"
        raise document.error((), f"{cause}: `nnsbf init MODEL` writes a problem file to start from")
    if peer.is_peer_format(document.data):
        document = peer.translate(document)
    apply_overrides(document, overrides)
    document = with_parameters(document, document.data.get("dynamics"), ("dynamics",), {})
    settings = validate(PROBLEM, document.data, document)
    _refuse_repeated_states(settings.get("states", []), document)
    method = build_method(settings.get("synthesis", {}), document)
    dim, disturbances = expected_dim(settings, document), list(settings.get("disturbances", ()))
    loader = partial(load_model, allow_pickle=allow_pickle)
    dynamics = DynamicsReader(document, settings.get("states"), dim, disturbances, loader).read(settings["dynamics"])
    refuse_idle_overrides(document, overrides, dynamics.disturbances if isinstance(dynamics, Dynamics) else ())
    noise = read_noise(settings, visible_dim(dynamics), document)
    if isinstance(dynamics, Kernel) and settings.get("noise_scale", 1) != 1 and not (noise and dynamics.noise_hash):
        cause = "noise_scale cannot change the noise of a stored kernel"
        raise document.error(("noise_scale",), f"{cause}: leave it out, or give the dynamics")
    spec = read_specification(settings, dynamics, document)
    grid = _grid(settings.get("grid", {}), dynamics, spec.safe, document)
    propagator = settings.get("bounds", {}).get("method", "crown")
    splits = settings.get("kernel", {}).get("splits", 1)
    with document.at():
        states = tuple(settings.get("states", ()))
        problem = Problem(dynamics, noise, spec, grid, method, propagator, splits, states, name)
    problem = with_environment(problem, settings, document)
    compare_networks(problem)  # here, where the user's files are: the problem may be run on another machine
    compare_plant(problem)
    return problem


def _open(source: str | Path | Mapping[str, Any]) -> tuple[Document, str]:
    """A file wins over an example of the same name, and an example over a folder."""
    if isinstance(source, Mapping):
        return Document(plain(source)), "problem"
    path, label = Path(source), str(source)
    if not os.path.exists(path) or os.path.isdir(path):
        if examples.is_example(label):
            path = examples.example_path(label)
        elif os.path.isdir(path):
            raise InputError(f"{path} is a folder: give the problem file inside it")
        elif path.suffix or len(path.parts) > 1:
            raise InputError(f"{path} does not exist: check the path")
        else:
            fix = suggestion(label, examples.example_names())
            raise InputError(f"{label} is neither a file nor a built-in example: {fix}")
    return dataclasses.replace(read_yaml(read_text(path), label), folder=path.parent), path.stem


def _refuse_repeated_states(states: list[str], document: Document) -> None:
    for index, name in enumerate(states[: MAX_DIMENSION + 1]):
        if name in states[:index]:
            raise document.error(("states", index), f"the name {name} is used twice in states: give each its own")


def _grid(settings: Settings, dynamics: Dynamics | Inclusion | Kernel, safe: Box, document: Document) -> Grid | None:
    if not settings:
        return None
    if isinstance(dynamics, Kernel):
        logging.getLogger("nnsbf").warning("The grid is left out: a stored kernel has its own cells.")
        return None
    with document.at("grid"):
        if len(settings) > 1:
            raise InputError("grid has both cells and half_width: keep one")
        require_griddable(safe)
        if "half_width" in settings:
            return Grid.from_half_width(safe, settings["half_width"])
        return Grid.uniform(safe, cells[0] if len(cells := settings["cells"]) == 1 else cells)
