"""Let torch's restricted loader read the numpy arrays and the `argparse` settings that checkpoints often hold.

numpy's own constructors can make arrays of objects from raw bytes, so these stand in for them, and admit numbers only.
"""

from __future__ import annotations

import argparse
import contextlib
import pickle
import re
from typing import Any

import numpy as np
import torch


class _Type:
    def __init__(self, code: Any, *_: Any) -> None:
        if not (isinstance(code, str) and re.fullmatch(r"[biuf][1248]", code)):
            raise pickle.UnpicklingError("an array does not hold numbers")
        self.numpy = np.dtype(code)

    def __setstate__(self, state: Any) -> None:
        self.numpy = self.numpy.newbyteorder(state[1])


class _Array(np.ndarray):
    def __new__(cls, *_: Any) -> _Array:
        return super().__new__(cls, 0)

    def __setstate__(self, state: Any) -> None:
        version, shape, kind, is_fortran, data = state
        super().__setstate__((version, shape, _checked(kind), is_fortran, data))


def _scalar(kind: Any, data: bytes) -> Any:
    return np.frombuffer(data, _checked(kind)).item()


def _checked(kind: Any) -> np.dtype[Any]:
    if not isinstance(kind, _Type):
        raise pickle.UnpicklingError("an array does not hold numbers")
    return kind.numpy


def admitted() -> contextlib.AbstractContextManager[Any]:
    """Within this, ``torch.load(weights_only=True)`` reads them."""
    stand_ins: list[Any] = [
        (_Type, "numpy.dtype"),
        (_Array, "numpy.ndarray"),
        (argparse.Namespace, "argparse.Namespace"),
    ]
    for module in ("numpy.core.multiarray", "numpy._core.multiarray"):
        stand_ins += [(_Array, f"{module}._reconstruct"), (_scalar, f"{module}.scalar")]
    return torch.serialization.safe_globals(stand_ins)
