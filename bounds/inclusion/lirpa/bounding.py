"""The ``auto_lirpa`` propagator: CROWN as the user's own auto_LiRPA computes it, widened to cover rounding."""

from __future__ import annotations

import contextlib
import functools
import logging
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph

_HOW_TO_GET = (
    "install it from its source with `pip install --no-deps git+https://github.com/Verified-Intelligence/auto_LiRPA "
    "appdirs tqdm graphviz` (it pins an old torch, and its release on PyPI is too old), or use the method crown"
)
_BATCH_NUMBERS = 1 << 22  # the size of one batch's coefficient tensor
_lock = threading.Lock()  # the library keeps its state in the module, and takes its precision from a global


def bound_cells(graph: Graph, regions: Floats) -> tuple[Floats, Floats]:
    """``A[cell, dir, y, x]`` and ``b[cell, dir, y]`` on ``regions[cell, dir, x]``, as an `Inclusion` holds them."""
    A = np.zeros((len(regions), 2, graph.outputs.size, graph.inputs))
    b = np.zeros(A.shape[:-1])
    widest = max(graph.inputs, graph.outputs.size, *(node.size for node in graph.nodes))
    batch = max(1, min(4096, _BATCH_NUMBERS // widest**2))
    with _library():
        for first in range(0, len(regions), batch):
            cells = slice(first, first + batch)
            try:
                A[cells], b[cells] = _propagator(graph).bound(regions[cells])
            except Exception as error:  # the library has no error type of its own
                _propagator.cache_clear()
                raise InputError(
                    f"auto_LiRPA cannot bound this model ({type(error).__name__}: {error}): "
                    f"if it is an old version, {_HOW_TO_GET}"
                ) from error
    unbounded = ~(np.isfinite(b) & np.isfinite(A).all(axis=-1))
    A[unbounded] = 0.0
    return A, np.where(unbounded, np.array([[-np.inf], [np.inf]]), b)


@functools.lru_cache(maxsize=8)
def _propagator(graph: Graph) -> Any:
    from .network import Propagator

    return Propagator(graph)


def _import_library() -> None:
    """Its import sends all logging to stdout, where results go, so that is undone."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    try:
        import auto_LiRPA  # noqa: F401
    except (ImportError, AttributeError) as error:  # the old release fails on numpy 2 with the latter
        raise InputError(f"auto_LiRPA cannot be imported ({error}): {_HOW_TO_GET}") from None
    finally:
        root.handlers[:] = handlers
        root.setLevel(level)


@contextlib.contextmanager
def _library() -> Iterator[None]:
    with _lock, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        _import_library()
        import torch

        precision = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        try:
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                yield
        finally:
            torch.set_default_dtype(precision)
