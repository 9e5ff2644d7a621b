"""Stage 1 for the regions that a search asks for, kept so that a run with other noise finds most of them again."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nnsbf.bounds.inclusion.pieces import Pieces, joined
from nnsbf.models.arrays import Arrays, Floats

from .cache import Cache

_MOST_BYTES = 32e6  # of one entry; the regions asked for first, which every run needs, are the ones kept


class PiecesMemo:
    """For one map and propagator. A region is found by its exact corners, so the memo changes no result."""

    def __init__(self, cache: Cache, key: str) -> None:
        self._cache, self._key = cache, key
        stored = cache.load_arrays("pieces", key, _restored)
        self._parts: list[tuple[Floats, Pieces]] = [stored] if stored else []
        self._known = _keys(self._parts[0][0]) if stored else None
        self.hits = self.misses = 0

    def bound(self, regions: Floats, compute: Callable[[Floats], Pieces]) -> Pieces:
        found, parts = np.zeros(len(regions), dtype=bool), []
        if self._known is not None:
            keys, stored = _keys(regions), self._parts[0][1]
            places = np.searchsorted(self._known, keys).clip(max=self._known.size - 1)
            found = self._known[places] == keys
            first, stop = (np.searchsorted(stored.region, places[found], side) for side in ("left", "right"))
            counts = stop - first
            rows = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
            parts.append(stored.chosen(rows)._replace(region=np.repeat(np.flatnonzero(found), counts)))
        if not (parts and found.all()):
            fresh = compute(regions[~found])
            if sum(own.A.nbytes + 2 * own.boxes.nbytes for _, own in self._parts) < _MOST_BYTES:
                self._parts.append((regions[~found], fresh))
            parts.append(fresh._replace(region=np.flatnonzero(~found)[fresh.region]))
        self.hits, self.misses = self.hits + int(found.sum()), self.misses + int((~found).sum())
        return joined(parts)

    def save(self) -> None:
        """Regions in the order of their keys, and pieces in the order of their regions."""
        if not self.misses:
            return
        starts = np.cumsum([0, *(len(regions) for regions, _ in self._parts)])
        regions = np.concatenate([regions for regions, _ in self._parts])
        pieces = joined(
            own._replace(region=own.region + start) for (_, own), start in zip(self._parts, starts, strict=False)
        )
        kept, numbers = np.unique(_keys(regions), return_index=True)[1], np.full(len(regions), -1)
        numbers[kept] = np.arange(kept.size)
        pieces = pieces._replace(region=numbers[pieces.region])
        order = np.argsort(pieces.region, kind="stable")[np.count_nonzero(pieces.region < 0) :]
        self._cache.save_arrays("pieces", self._key, {"regions": regions[kept], **pieces.chosen(order)._asdict()})


def _restored(arrays: Arrays) -> tuple[Floats, Pieces]:
    return arrays["regions"], Pieces(*(arrays[name] for name in Pieces._fields))


def _keys(regions: Floats) -> np.ndarray:
    rows = np.ascontiguousarray(regions).reshape(len(regions), 2 * regions.shape[2])
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()
