"""The Taylor models that are known for one composition, by their boxes, so that no region is bounded twice."""

from __future__ import annotations

import itertools
import math
from functools import partial

import numpy as np

from nnsbf.bounds.inclusion.operators import Bounder, Compose, box_keys
from nnsbf.bounds.inclusion.taylor import TaylorModels, bound_taylor
from nnsbf.bounds.inclusion.taylor.stored import counted
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats, Ints, digest
from nnsbf.synthesis.engine.request import Stages

_MOST_BYTES = 48e6  # of one map's stored polynomials


class _Table:
    """An *entry* is the number of a box. Entry −1 has one piece, with no bound.

    ``computed`` counts the boxes that it has bounded, and ``reused`` the stored ones that it was asked for.
    """

    def __init__(self, bound: Bounder, axes: int, inputs: int, outputs: int) -> None:
        self._bound, self.computed, self.reused, self.seconds = bound, 0, 0, 0.0
        self._entries: dict[bytes, int] = {}
        self._pieces = np.zeros((1, outputs, (axes + 1) * (axes + 2) // 2 + 1))
        self._pieces[0, :, -1] = np.inf
        self._starts, self._scores = np.array([0, 1]), np.zeros((1, inputs))
        self._unused, self._stored_seconds = np.zeros(0, bool), 1e-4

    @property
    def seconds_each(self) -> float:
        """Of a new box."""
        return self.seconds / self.computed if self.computed else self._stored_seconds

    @property
    def piece_bytes(self) -> int:
        return int(self._pieces[0].nbytes)

    def restore(self, stored: Arrays) -> None:
        """Adds those that it lacks. It must not have computed any yet."""
        keys = box_keys(stored["boxes"]).tolist()
        new = np.flatnonzero([key not in self._entries for key in keys])
        self._append(TaylorModels(*(stored[name] for name in TaylorModels._fields)).of(new))
        self._entries.update(zip([keys[k] for k in new.tolist()], itertools.count(len(self._entries))))
        self._unused, self._stored_seconds = np.ones(len(self._entries), bool), float(stored["seconds"])

    def stored(self) -> Arrays:
        """As many as there is room for. Those that this run asked for come first, in the order of their entries."""
        order = np.argsort(np.append(self._unused, np.zeros(self.computed, bool)), kind="stable")
        order = order[np.cumsum(np.diff(self._starts)[order + 1]) * self.piece_bytes <= _MOST_BYTES]
        boxes = np.frombuffer(b"".join(self._entries)).reshape(len(self._entries), 2, -1)
        return {"boxes": boxes[order], "seconds": np.array(self.seconds_each), **self.models(order)._asdict()}

    def entries(self, boxes: Floats, execution: Execution) -> Ints:
        """Bounds those that are new."""
        keys, count, new = box_keys(boxes).tolist(), len(self._entries), dict[bytes, int]()
        entries = np.fromiter(map(self._entries.get, keys, itertools.repeat(-1)), np.int64, len(keys))
        if (missing := np.flatnonzero(entries < 0)).size:
            began = CLOCK.now()
            entries[missing] = [new.setdefault(keys[k], count + len(new)) for k in missing.tolist()]
            self._append(self._bound(boxes[missing[np.unique(entries[missing], return_index=True)[1]]], execution))
            self._entries.update(new)
            self.seconds += CLOCK.now() - began
        self._unused[entries[entries < self._unused.size]] = False
        self.computed, self.reused = self.computed + len(new), int(np.count_nonzero(~self._unused))
        return entries

    def _append(self, models: TaylorModels) -> None:
        """As the entries after those that have a key."""
        entry, count = len(self._entries) + 1, len(models.scores)
        first = self._starts[entry]
        last = first + len(models.region)
        self._pieces = _with_room(self._pieces, first, last)
        self._starts = _with_room(self._starts, entry + 1, entry + 1 + count)
        self._scores = _with_room(self._scores, entry, entry + count)
        self._pieces[first:last, :, :-1], self._pieces[first:last, :, -1] = models.coefficients, models.remainder
        self._starts[entry + 1 : entry + 1 + count] = first + np.cumsum(np.bincount(models.region))
        self._scores[entry : entry + count] = models.scores

    def models(self, entries: Ints) -> TaylorModels:
        first = self._starts[entries + 1]
        region, offset = counted(self._starts[entries + 2] - first)
        pieces = self._pieces[first[region] + offset]
        return TaylorModels(region, pieces[..., :-1], pieces[..., -1], self._scores[entries + 1])

    def __call__(self, boxes: Floats, execution: Execution) -> TaylorModels:
        return self.models(self.entries(boxes, execution))


def _with_room(rows: np.ndarray, filled: int, needed: int) -> np.ndarray:
    """Spare rows take no memory until they are written."""
    if needed <= len(rows):
        return rows
    larger = np.empty((2 * needed, *rows.shape[1:]), rows.dtype)
    larger[:filled] = rows[:filled]
    return larger


class KnownBounds:
    """The regions of a composition. What they cost outlives the run, in the cache or the bounds file of the ``stages``.

    That is the models of its networks, which hold for any noise and plant; or its own, if it has no `Compose.loop`.
    ``computed`` and ``reused`` count those.
    """

    def __init__(self, operator: Compose, parts: tuple[int, ...], stages: Stages | None = None) -> None:
        self.operator, self.parts, self.cuts = operator, parts, math.prod(parts)
        function, loop, dim = operator.function, operator.loop, operator.dim
        networks = loop and _Table(partial(bound_taylor, loop.networks), dim, dim, loop.networks.outputs)
        self._regions = _Table(
            lambda boxes, execution: operator.bound(boxes, parts, execution, networks),
            dim + len(operator.draws),
            function.inputs,
            function.outputs,
        )
        self.entries, self.models = self._regions.entries, self._regions.models
        self._lasting, self._stages, self._kept = networks or self._regions, stages if function.graphs else None, 0
        if self._stages is not None:
            choices = np.array([law.support for law in operator.choices])
            self._key = loop.networks.hash if loop else digest(function.hash, operator.offset(), choices, parts)
            for stored in self._stages.recall_models(self._key):
                self._lasting.restore(stored)

    @property
    def computed(self) -> int:
        return self._lasting.computed

    @property
    def reused(self) -> int:
        return self._lasting.reused

    def keep(self) -> None:
        """Stores the models, if there are new ones and the last time left room."""
        used = self.computed + self.reused
        if self._stages is not None and self.computed and self._kept < min(used, self._room):
            self._stages.keep_models(self._key, self._lasting.stored)
            self._kept = used

    @property
    def _room(self) -> float:
        return _MOST_BYTES / self._lasting.piece_bytes

    @property
    def seconds_each(self) -> float:
        """Of a new region, had nothing been stored."""
        regions, networks = self._regions, self._lasting
        if regions is networks or not regions.computed:
            return networks.seconds_each
        return (regions.seconds + networks.reused * networks.seconds_each) / regions.computed

    @property
    def bytes_each(self) -> float:
        """Of a region: here, in the trees, and in the kernels' tables."""
        return 3.0 * self._regions.piece_bytes * self.cuts + 500
