"""Gym's and Gymnasium's spaces, from their exact numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import check_size

from .pickles import attributes, name_of, numbers

_DISCRETE = {"Discrete": "n", "MultiDiscrete": "nvec", "MultiBinary": "n"}  # and the attribute that sizes each


@dataclass(frozen=True, eq=False)
class Space:
    """The range of each entry. Discrete entries count from 0: `predict` does not add a space's ``start``."""

    kind: str
    low: NDArray[Any]
    high: NDArray[Any]

    @property
    def counts(self) -> list[int]:
        """The number of choices for each discrete entry."""
        return [int(high) + 1 for high in self.high.ravel()]

    @property
    def scores(self) -> int:
        """The number of values from which a network makes an action."""
        return self.low.size if self.kind in ("Box", "MultiBinary") else sum(self.counts)

    def describe(self) -> dict[str, Any]:
        low, high = ([x if math.isfinite(x) else None for x in side.ravel().tolist()] for side in (self.low, self.high))
        return {"space": self.kind, "low": low, "high": high}


def action_space(space: Any) -> Space:
    kind = _kind(space)
    if kind == "Box":
        return _box(space)
    if kind not in _DISCRETE:
        raise InputError(f"the policy's actions are a {kind} space: use a Box, Discrete, MultiDiscrete or MultiBinary")
    given = attributes(space)[_DISCRETE[kind]]
    if isinstance(given, tuple) or (counts := numbers(given)).ndim > (kind == "MultiDiscrete"):
        raise InputError(f"the policy's actions are a {kind} space with several axes: flatten them")
    if counts.dtype.kind not in "iu" or not counts.size or counts.min() < 1:
        raise ValueError("its action space is empty")
    check_size([sum(counts.ravel().tolist())])
    high = np.ones(int(counts), np.int64) if kind == "MultiBinary" else counts.astype(np.int64).reshape(-1) - 1
    return Space(kind, np.zeros_like(high), high)


def observation_space(space: Any) -> Space:
    if (kind := _kind(space)) != "Box":
        fix = "train it on a flat Box, as gymnasium.wrappers.FlattenObservation gives"
        raise InputError(f"the policy's observations are a {kind} space, which is not supported: {fix}")
    box = _box(space)
    if box.low.ndim == 3 and box.low.dtype == np.uint8:
        raise InputError("the policy's observations are images, which are not supported: use a policy of the state")
    return box


def _kind(space: Any) -> str:
    name = name_of(space)
    return name.rpartition(".")[2] if name.startswith(("gym.spaces.", "gymnasium.spaces.")) else name


def _box(space: Any) -> Space:
    low, high = (numbers(attributes(space)[side]) for side in ("low", "high"))
    check_size(low.shape)
    if low.shape != high.shape or not low.size or not (low <= high).all():
        raise ValueError("a space's bounds do not fit each other")
    return Space("Box", low, high)
