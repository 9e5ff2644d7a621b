"""Lowered graphs in the cache, so that a repeated run need not import onnx or compare the model again."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nnsbf.models.arrays import digest
from nnsbf.models.graph import Graph
from nnsbf.models.limits import MAX_MODEL_BYTES
from nnsbf.models.loading import is_self_contained, load_model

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
            return Graph.from_arrays(arrays)
        graph = load_model(source, **options)
        if key and is_self_contained(source) and key == _key(source, options):  # it did not change meanwhile
            cache.save_arrays("model", key, graph.to_arrays())
        return graph

    return load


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
