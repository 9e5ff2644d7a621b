"""Lowered graphs in the cache, so that a repeated run need not import onnx or torch."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.models.arrays import Arrays, digest
from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph
from nnsbf.models.importers.leftovers import is_none
from nnsbf.models.importers.loading import is_self_contained, load_model, runtimes_at_hand
from nnsbf.models.limits import MAX_MODEL_BYTES
from nnsbf.models.networks.network import Network, Original
from nnsbf.models.networks.samples import Lowered

from . import versions
from .cache import Cache, chosen_cache


class Comparisons:
    """A `Store` of the networks' comparisons: ``texts`` has those of a bounds file, and gets those for a new one."""

    def __init__(self, cache: Cache | None, texts: Mapping[str, str]) -> None:
        self._cache, self.texts = cache, dict(texts)

    def load_arrays(self, kind: str, key: str) -> Arrays | None:
        if key not in self.texts and self._cache and (kept := self._cache.load_arrays(kind, key)):
            self.texts[key] = kept["json"].item()
        return {"json": np.array(self.texts[key])} if key in self.texts else None

    def save_arrays(self, kind: str, key: str, arrays: Arrays) -> None:
        self.texts[key] = arrays["json"].item()
        if self._cache:
            self._cache.save_arrays(kind, key, arrays)


def caching_loader(choice: Cache | bool, comparisons: Mapping[str, str] | None = None) -> Callable[..., Graph]:
    """`load_model`, through the cache if the graph depends on its file's and its normalisation's bytes alone.

    Such a model is not compared with its original again if the cache has the comparison, or ``comparisons`` do.
    """
    cache = chosen_cache(choice)

    def load(source: Any, **options: Any) -> Graph:
        key, store = _key(source, options), Comparisons(cache, comparisons or {})
        identity = key and digest(key, runtimes_at_hand())  # a comparison that lacked its runtime is made again
        if key and cache and (arrays := cache.load_arrays("model", key)) is not None:
            anchored = {**options, **{name: Path(options[name]).absolute() for name in _files(options)}}
            reopen = partial(_reopen, Path(source).absolute(), anchored, key)
            return Network.restored(arrays, Original(reopen, store, identity))
        network = load_model(source, **options)
        if key and is_self_contained(source) and key == _key(source, options):  # it did not change meanwhile
            if cache:
                cache.save_arrays("model", key, network.stored())
            return replace(network, original=Original(network.original.open(), store, identity))
        return network

    return load


def _reopen(path: Path, options: dict[str, Any], key: str) -> Lowered:
    lowered = load_model(path, **options).original.open()
    if _key(path, options) != key:
        raise InputError(f"{path} has changed since it was loaded: load it again")
    return lowered


def _files(options: dict[str, Any]) -> list[str]:
    """The options that stand for their content."""
    given = options.get("normalization")
    return [] if given is None or is_none(given) else ["normalization"]


def _key(source: Any, options: dict[str, Any]) -> str:
    """Empty for anything but readable files; the loader then has the last word."""
    try:
        contents = {name: _content(options[name]) for name in _files(options)}
        return digest("model", versions.MODEL, _content(source), options | contents)
    except (OSError, ValueError):
        return ""


def _content(path: Any) -> bytes:
    if not (isinstance(path, str | Path) and Path(path).is_file()) or Path(path).stat().st_size > MAX_MODEL_BYTES:
        raise ValueError("not a file of a usable size")
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
