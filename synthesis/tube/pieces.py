"""The pieces of the initial set, how one is refined, and the result that they make together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnsbf.bounds.inclusion.membership import decide
from nnsbf.models.arrays import Arrays, Floats
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.barriers.tube import LEAF, TubeBarrier

from .fitting import CELL_ORDER
from .sensitivities import CELLS, NOISE
from .tracing import BY_STEP

_USELESS = 0.002  # a refinement that is worth less than this share of the noise is not made
_MOST_CELLS = 1 << 18
_BY_PIECE = ("boxes", "steps", "radii", "cuts", "averaged", "curved")


@dataclass(frozen=True)
class Piece:
    """``opened`` has the axes of the halvings whose first leaf it is. ``tube`` is its best; ``last`` its latest."""

    initial: Box
    box: Floats
    opened: tuple[int, ...] = ()
    cells: int = 1
    tube: Arrays | None = None
    last: Arrays | None = None
    outside: bool = False
    """Whether the initial set's constraints rule it out."""

    def curve(self, spec: Specification, length: int) -> Floats:
        """The risk by horizon."""
        curve = np.ones(1) if self.tube is None else self.tube["curve"]
        return np.append(curve, np.full(length - len(curve), curve[-1] if spec.target else 1.0))

    def risk(self, spec: Specification) -> float:
        return 0.0 if self.outside else 1.0 if self.tube is None else risk_of(self.tube, spec)

    def given(self, tube: Arrays, spec: Specification) -> Piece:
        kept = self.tube is not None and _rank(self.tube, spec) < _rank(tube, spec)
        return replace(self, tube=self.tube if kept else tube, last=tube)

    def halves(self, axis: int) -> list[Piece]:
        lower, upper = self.box.copy(), self.box.copy()
        lower[1, axis] = upper[0, axis] = self.box[0, axis] / 2 + self.box[1, axis] / 2
        constraints, boxes = self.initial.constraints, np.array([lower, upper])
        outside = [False, False] if constraints is None else decide(constraints, boxes)[1].tolist()
        return [
            replace(self, box=box, opened=opened, outside=out)
            for box, opened, out in zip(boxes, ((*self.opened, axis), ()), outside, strict=True)
        ]


def risk_of(tube: Arrays, spec: Specification) -> float:
    return float(tube["curve"][-1]) if spec.target or tube["steps"] == spec.steps else 1.0


def _rank(tube: Arrays, spec: Specification) -> tuple[float, int]:
    """Of two that prove nothing, the longer one proves more of the shorter horizons."""
    return risk_of(tube, spec), -int(tube["steps"])


def overhead(inputs: int) -> float:
    """A step's fit takes about as long as stage 1 on so many cells."""
    return 2 + 800 / inputs**2


def refined(piece: Piece, inputs: int, growth: float) -> list[Piece]:
    """With about ``growth`` times the work, spent where the tube is most sensitive; empty if nothing would help."""
    assert piece.last is not None
    sensitivities, parts, cells, work = piece.last["sensitivities"], [piece], piece.cells, 1.0
    gains = np.append(sensitivities[:CELLS] / 2, sensitivities[CELLS] * (1 - 2 ** (-CELL_ORDER / inputs)))
    middle = piece.box[0] / 2 + piece.box[1] / 2
    gains[:-1] *= (piece.box[0] < middle) & (middle < piece.box[1])
    while work < growth:
        dearer = (overhead(inputs) + 4 * cells) / (overhead(inputs) + 2 * cells)
        worth = np.append(gains[:-1], gains[-1] / math.log2(dearer) * (cells < _MOST_CELLS))
        if not worth[factor := int(worth.argmax())] > _USELESS * sensitivities[NOISE]:
            break
        if factor == len(gains) - 1:
            cells, work, gains[factor] = 2 * cells, work * dearer, gains[factor] * 2 ** (-CELL_ORDER / inputs)
        else:
            parts = [half for part in parts for half in ([part] if part.outside else part.halves(factor))]
            work, gains[factor] = 2 * work, gains[factor] / 2
    return [replace(part, cells=cells) for part in parts] if work > 1 else []


def result_of(pieces: Sequence[Piece], spec: Specification) -> BarrierResult:
    """A half that has no better tube than its parent's keeps that one, and so is stored with the parent's box."""
    tubes = [piece.tube for piece in pieces if piece.tube is not None]
    assert len(tubes) == len(pieces)
    longest = max(int(tube["steps"]) for tube in tubes)
    length = longest + 2 if spec.forever else spec.steps + 1
    curve, hulls = np.zeros(length), np.tile([[np.inf], [-np.inf]], (longest + 1, 1, spec.dim))
    for piece, tube in zip(pieces, tubes, strict=True):
        if not piece.outside:
            curve = np.maximum(curve, piece.curve(spec, length))
        covered = hulls[: len(tube["hulls"])]
        covered[:, 0], covered[:, 1] = (
            np.minimum(covered[:, 0], tube["hulls"][:, 0]),
            np.maximum(covered[:, 1], tube["hulls"][:, 1]),
        )
    stepped = [tube for tube in tubes if tube["steps"]]
    barrier = TubeBarrier.from_arrays(
        {
            "splits": np.array([node for piece in pieces for node in (*piece.opened, LEAF)]),
            "risks": np.array([risk_of(tube, spec) for tube in tubes]),
            "hulls": hulls,
            **{name: np.array([tube[name] for tube in tubes]) for name in _BY_PIECE},
            **{name: np.concatenate([tube[name] for tube in stepped]) for name in BY_STEP if stepped},
        },
        spec,
    )
    return BarrierResult("tube", barrier, curve, forever=spec.forever)
