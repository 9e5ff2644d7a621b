"""Lowered graphs in the cache, so that a repeated run need not import onnx."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.models.arrays import Arrays, digest
from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph
from nnsbf.models.importers.loading import is_self_contained, load_model
from nnsbf.models.limits import MAX_MODEL_BYTES
from nnsbf.models.networks.network import Network, Original, Port
from nnsbf.models.networks.samples import Lowered

from . import versions
from .cache import Cache, chosen_cache


def caching_loader(choice: Cache | bool) -> Callable[..., Graph]:
    """`load_model`, through the cache for a model whose graph depends on its file's bytes alone."""
    cache = chosen_cache(choice)
    if cache is None:
        return load_model

    def load(source: Any, **options: Any) -> Graph:
        key = _key(source, options)
        if key and (arrays := cache.load_arrays("model", key)) is not None:
            return _restored(arrays, Original(partial(_reopen, Path(source).absolute(), options, key), cache, key))
        network = load_model(source, **options)
        if key and is_self_contained(source) and key == _key(source, options):  # it did not change meanwhile
            ports = np.array(json.dumps([network.input_ports, network.output_ports]))
            cache.save_arrays("model", key, {**network.to_arrays(), "ports": ports})
            return replace(network, original=Original(network.original.open(), cache, key))
        return network

    return load


def _restored(arrays: Arrays, original: Original) -> Network:
    graph = Graph.from_arrays(arrays)
    inputs, outputs = (tuple(Port(*port) for port in side) for side in json.loads(arrays["ports"].item()))
    return Network(graph.inputs, graph.nodes, graph.outputs, inputs, outputs, original)


def _reopen(path: Path, options: dict[str, Any], key: str) -> Lowered:
    lowered = load_model(path, **options).original.open()
    if _key(path, options) != key:
        raise InputError(f"{path} has changed since it was loaded: load it again")
    return lowered


def _key(source: Any, options: dict[str, Any]) -> str:
    """Empty for anything but a readable file; the loader then has the last word."""
    try:
        if (
            not (isinstance(source, str | Path) and Path(source).is_file())
            or Path(source).stat().st_size > MAX_MODEL_BYTES
        ):
            return ""
        with open(source, "rb") as file:
            return digest("model", versions.MODEL, hashlib.file_digest(file, "sha256").digest(), options)
    except (OSError, ValueError):
        return ""
