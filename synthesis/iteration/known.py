"""The Taylor models that are known for one composition, by their boxes, so that no region is bounded twice."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np

from nnsbf.bounds.inclusion.operators import Compose
from nnsbf.bounds.inclusion.taylor import TaylorModels
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats, Ints, digest
from nnsbf.synthesis.engine.request import Stages

_MOST_BYTES = 48e6  # in the cache. The regions that were asked for first, which every run needs, are the ones kept.


class KnownBounds:
    """An *entry* is the number of a box. Entry −1 has one piece, with no bound.

    It starts with what the cache of the ``stages`` has for the same map. ``reused`` counts the boxes of use.
    """

    def __init__(self, operator: Compose, parts: tuple[int, ...], stages: Stages | None = None) -> None:
        self.operator, self.parts, self.cuts = operator, parts, math.prod(parts)
        self.computed, self.reused, self.seconds = 0, 0, 0.0
        inputs, outputs = operator.dim + len(operator.draws), operator.function.outputs
        self._entries: dict[bytes, int] = {}
        self._pieces = np.zeros((1, outputs, (inputs + 1) * (inputs + 2) // 2 + 1))
        self._pieces[0, :, -1] = np.inf
        self._starts, self._scores = np.array([0, 1]), np.zeros((1, operator.function.inputs))
        self._stages = stages if stages is not None and stages.keeps and operator.function.graphs else None
        self._unused, self._kept, self._stored_seconds = np.zeros(0, bool), 0, 1e-4
        if self._stages is not None and (stored := self._stages.recall_models(self._key)) is not None:
            self._pieces, self._starts, self._scores = stored["pieces"], stored["starts"], stored["scores"]
            self._entries = dict(zip(_keys(stored["boxes"]), itertools.count()))
            self._unused, self._stored_seconds = np.ones(len(self._entries), bool), float(stored["seconds"])

    @cached_property
    def _key(self) -> str:
        """All that `Compose.bound` depends on, besides the boxes."""
        own = self.operator
        return digest(own.function.hash, own.offset(), np.array([law.support for law in own.choices]), self.parts)

    def keep(self) -> None:
        """Stores the models in the cache, if there are new ones and room for them."""
        count = int(np.searchsorted(self._starts, _MOST_BYTES / self._pieces[0].nbytes, "right")) - 2
        if self._stages is None or count <= max(self._kept, self._unused.size):
            return
        boxes = np.frombuffer(b"".join(itertools.islice(self._entries, count))).reshape(count, 2, -1)
        starts, scores, self._kept = self._starts[: count + 2], self._scores[: count + 1], count
        arrays: Arrays = {"boxes": boxes, "pieces": self._pieces[: starts[-1]], "starts": starts, "scores": scores}
        self._stages.keep_models(self._key, {**arrays, "seconds": np.array(self.seconds_each)})

    @property
    def seconds_each(self) -> float:
        return self.seconds / self.computed if self.computed else self._stored_seconds

    @property
    def bytes_each(self) -> float:
        """Of a region: here, in the trees, and in the kernels' tables."""
        return 3.0 * self._pieces[0].nbytes * self.cuts + 500

    def entries(self, boxes: Floats, execution: Execution) -> Ints:
        """Bounds those that are new."""
        keys = _keys(boxes)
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
        self._unused[entries[entries < self._unused.size]] = False
        self.computed, self.reused = self.computed + new.size, int(np.count_nonzero(~self._unused))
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


def _keys(boxes: Floats) -> list[bytes]:
    return list(np.ascontiguousarray(boxes).ravel().view(f"V{8 * 2 * boxes.shape[2]}").tolist())
