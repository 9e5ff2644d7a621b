"""The Taylor models that are known for one composition, by their boxes, so that no region is bounded twice."""

from __future__ import annotations

import math

import numpy as np

from nnsbf.bounds.inclusion.operators import Compose
from nnsbf.bounds.inclusion.taylor import TaylorModels
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints


class KnownBounds:
    """An *entry* is the number of a box. Entry −1 has one piece, with no bound."""

    def __init__(self, operator: Compose, parts: tuple[int, ...]) -> None:
        self.operator, self.parts, self.cuts = operator, parts, math.prod(parts)
        self.computed, self.reused, self.seconds = 0, 0, 0.0
        inputs, outputs = operator.dim + len(operator.draws), operator.function.outputs
        self._entries: dict[bytes, int] = {}
        self._pieces = np.zeros((1, outputs, (inputs + 1) * (inputs + 2) // 2 + 1))
        self._pieces[0, :, -1] = np.inf
        self._starts, self._scores = np.array([0, 1]), np.zeros((1, operator.function.inputs))

    @property
    def seconds_each(self) -> float:
        return self.seconds / self.computed if self.computed else 1e-4

    @property
    def bytes_each(self) -> float:
        """Of a region: here, in the trees, and in the kernels' tables."""
        return 3.0 * self._pieces[0].nbytes * self.cuts + 500

    def entries(self, boxes: Floats, execution: Execution) -> Ints:
        """Bounds those that are new."""
        keys = np.ascontiguousarray(boxes).ravel().view(f"V{8 * 2 * boxes.shape[2]}").tolist()
        entries = np.array([self._entries.get(key, -1) for key in keys], np.int64)
        missing = np.flatnonzero(entries < 0)
        new = np.array(list({keys[k]: k for k in missing.tolist()}.values()), np.int64)
        if new.size:
            began = CLOCK.now()
            self._append(self.operator.bound(boxes[new], self.parts, execution))
            entries[new] = len(self._scores) - 1 - new.size + np.arange(new.size)
            self._entries.update(zip([keys[k] for k in new.tolist()], entries[new].tolist(), strict=True))
            entries[missing] = [self._entries[keys[k]] for k in missing.tolist()]
            self.seconds += CLOCK.now() - began
        self.computed, self.reused = self.computed + new.size, self.reused + len(boxes) - new.size
        return entries

    def _append(self, models: TaylorModels) -> None:
        filled = self._starts[-1]
        if filled + len(models.region) > len(self._pieces):
            self._pieces = np.resize(self._pieces, (int(1.5 * (filled + len(models.region))), *self._pieces.shape[1:]))
        own = self._pieces[filled : filled + len(models.region)]
        own[..., :-1], own[..., -1] = models.coefficients, models.remainder
        self._starts = np.append(self._starts, filled + np.cumsum(np.bincount(models.region)))
        self._scores = np.concatenate([self._scores, models.scores])

    def models(self, entries: Ints) -> TaylorModels:
        first, counts = self._starts[entries + 1], self._starts[entries + 2] - self._starts[entries + 1]
        region = np.repeat(np.arange(entries.size), counts)
        pieces = self._pieces[np.arange(region.size) + (first - np.cumsum(counts) + counts)[region]]
        return TaylorModels(region, pieces[..., :-1], pieces[..., -1], self._scores[entries + 1])
