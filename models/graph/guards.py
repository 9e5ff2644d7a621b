"""Make a map undefined, which every method counts as a failure, where a condition does not hold."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nnsbf.models.arrays import Floats

from .builder import Tensor
from .jumps import lookup
from .layers import relu

_SHARPNESS = 2.0**40  # a gap fails from about minus its inverse on


def guarded(values: Tensor, gaps: Sequence[Tensor]) -> Tensor:
    """The vector ``values``, whose first entry is undefined if an entry of ``gaps`` is 0 or more."""
    builder, gaps = values.builder, [gap.rearrange(np.ravel) for gap in gaps if gap.slots.size]
    if not gaps:
        return values
    excess = relu(builder.join(gaps) * _SHARPNESS + 1.0)
    return builder.join([lookup([values[:1]], excess.affine(np.ones((1, excess.slots.size)))), values[1:]])


def outside(points: Tensor, faces: Floats) -> list[Tensor]:
    """The gaps by which ``points[..., x]`` lie beyond those of the ``faces[dir, x]`` that are finite."""
    below, above = np.isfinite(faces)
    return [faces[0, below] - points[..., below], points[..., above] - faces[1, above]]
