"""What an engine estimates about its own bound: where it is lost, and what a better one would cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple


class Cause(StrEnum):
    CELLS = "cells"  # the interpolation error along one axis
    BOUNDS = "bounds"  # the relaxation error of stage 1
    DOMAIN = "domain"  # safe runs leave the domain, and count as failed


class Loss(NamedTuple):
    """One ``cause`` of the distance between the bound and the true risk, and its estimated ``share`` of that.

    Most of it arises in the ``steps`` from the first to the last, and the most at the state ``place``. ``axis`` is
    the number of the state, from 0, along which cells are too wide; other causes have none.
    """

    cause: Cause
    steps: tuple[int, int]
    place: tuple[float, ...]
    axis: int | None
    share: float

    def to_json(self, names: Sequence[str]) -> dict[str, Any]:
        """With the axis by its name."""
        axis = None if self.axis is None else names[self.axis]
        steps, place = list(self.steps), list(self.place)
        return {"cause": str(self.cause), "steps": steps, "place": place, "axis": axis, "share": self.share}

    @classmethod
    def from_record(cls, stored: Mapping[str, Any]) -> Loss:
        (first, last), axis = map(int, stored["steps"]), None if stored["axis"] is None else int(stored["axis"])
        return cls(
            Cause(stored["cause"]), (first, last), tuple(map(float, stored["place"])), axis, float(stored["share"])
        )


class Needs(NamedTuple):
    """About what a refinement takes."""

    seconds: float
    gigabytes: float
