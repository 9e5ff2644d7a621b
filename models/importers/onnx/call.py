"""What a rule sees of its node."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnsbf.models.graph.builder import Tensor
from nnsbf.models.graph.layers import Value
from nnsbf.models.networks.samples import UnsupportedError


@dataclass(frozen=True)
class Call:
    """A node's inputs (None for one left out), its attributes, the standard's opset and its number of outputs.

    ``precision`` is the ONNX type in which a runtime holds its floats.
    """

    inputs: list[Value]
    attributes: dict[str, Any]
    opset: int
    outputs: int
    precision: int

    @property
    def x(self) -> Value:
        return self.inputs[0]

    def get(self, name: str, default: Any = None) -> Any:
        return self.attributes.get(name, default)

    @property
    def is_training(self) -> bool:
        """Before opset 7, training is the default, which ``is_test`` turns off."""
        return not self.get("is_test") if self.opset < 7 else bool(self.get("training_mode"))

    def option(self, index: int, name: str = "", default: Any = None) -> Any:
        """An input that may be left out, and that older opsets give as the attribute ``name``."""
        given = self.inputs[index] if index < len(self.inputs) else None
        return self.get(name, default) if given is None else given

    def constant(self, index: int, name: str = "", default: Any = None) -> Any:
        value = self.option(index, name, default)
        if isinstance(value, Tensor):
            raise UnsupportedError(f"whose {name or 'argument'} depends on the input")
        return value

    def integers(self, index: int, name: str, default: Any = None) -> Any:
        value = self.constant(index, name, default)
        return None if value is None else [int(entry) for entry in np.ravel(value)]


Rule = Callable[[Call], Any]
"""Returns the node's output, or a tuple of them."""
