"""What each element of torch's memory stands for during a trace: a value of the graph, or a float64 constant.

The record follows storages rather than tensors, so views and in-place operators need no rules.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Builder, Tensor
from nnsbf.models.graph.layers import Value


@dataclass(frozen=True)
class _Record:
    owner: torch.Tensor  # keeps the storage alive, so that its address is not used again
    slots: Ints  # −1 for a constant
    constants: Floats


class Memory:
    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self._records: dict[int, _Record] = {}

    def knows(self, tensor: torch.Tensor) -> bool:
        """Whether the tensor's storage was made during the trace."""
        return storage_key(tensor) in self._records

    def is_variable(self, tensor: torch.Tensor) -> bool:
        record = self._records.get(storage_key(tensor))
        return record is not None and bool((record.slots[_positions(tensor)] >= 0).any())

    def holds_variables(self, tensor: torch.Tensor) -> bool:
        """Whether any of the storage is variable, also outside this view of it."""
        record = self._records.get(storage_key(tensor))
        return record is not None and bool((record.slots >= 0).any())

    def forget(self, tensor: torch.Tensor) -> None:
        """Treat a storage of constants like a weight's: it is read as it stands, and no operator may write to it."""
        self._records.pop(storage_key(tensor), None)

    def read(self, tensor: torch.Tensor) -> Value:
        record = self._records.get(storage_key(tensor))
        if record is None or not (tensor.is_floating_point() or self.is_variable(tensor)):
            return tensor.detach().to(torch.float64).numpy(force=True).copy()
        at = _positions(tensor)
        slots, constants = np.array(record.slots[at]), np.array(record.constants[at])
        fixed = slots < 0
        if fixed.all():
            return constants
        slots[fixed] = self.builder.tensor(constants[fixed]).slots
        return Tensor(self.builder, slots)

    def write(self, tensor: torch.Tensor, value: Value) -> None:
        size = tensor.untyped_storage().nbytes() // tensor.element_size()
        record = self._records.get(storage_key(tensor))
        if record is None or record.slots.size < size:
            record = self._records[storage_key(tensor)] = _Record(tensor, np.full(size, -1), np.full(size, np.nan))
        at = _positions(tensor)
        if isinstance(value, Tensor):
            record.slots[at] = value.slots.reshape(at.shape)
        else:
            record.slots[at], record.constants[at] = -1, np.reshape(value, at.shape)


def require_dense(tensor: torch.Tensor) -> None:
    if tensor.layout != torch.strided or tensor.is_nested:
        raise InputError("the model's forward uses a sparse or nested tensor: use dense ones, as to_dense() gives")


def storage_key(tensor: torch.Tensor) -> int:
    require_dense(tensor)
    return int(tensor.untyped_storage()._cdata)


def _positions(tensor: torch.Tensor) -> Ints:
    """The place of each element in the storage."""
    at = np.array(tensor.storage_offset())
    for length, stride in zip(tensor.shape, tensor.stride(), strict=True):
        at = at[..., None] + stride * np.arange(length)
    return at
