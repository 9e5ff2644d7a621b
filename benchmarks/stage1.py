"""How soon stage 1 reaches a given total gap: Taylor models beside CROWN, which is that of release e98e701.

    python benchmarks/stage1.py FILE ...

Each problem's dynamics are bounded on boxes about the states of simulated runs, of 1/100 of the safe set's width, with
each disturbance within one standard deviation. A box's gap is the mean distance between the bounds, summed over the
outputs; a Taylor model's is twice its remainder. Every box is then halved, on one axis after another, until the
mean gap is a tenth of CROWN's first. One random half stands for both, and its time counts twice.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from measure import print_table

from nnsbf.bounds import Execution, System
from nnsbf.bounds.inclusion.inclusion import mean_gaps
from nnsbf.bounds.inclusion.pieces import Map, bound_pieces
from nnsbf.bounds.inclusion.taylor import bound_taylor
from nnsbf.models.arrays import Floats
from nnsbf.pipeline import Problem, load_problem

_BOXES, _STEPS, _MOST_HALVINGS = 256, 30, 30
_ONE = Execution(threads=1)


def crown_gap(function: Map, boxes: Floats) -> float:
    pieces = bound_pieces(function, boxes, "crown", _ONE)
    return float(mean_gaps(pieces.A, pieces.b, pieces.boxes).sum(axis=1).mean())


def taylor_gap(function: Map, boxes: Floats) -> float:
    return float(2 * bound_taylor(function, boxes, _ONE).remainder.sum(axis=1).mean())


def boxes_of(problem: Problem) -> Floats:
    rng, spec, system = np.random.default_rng(0), problem.spec, System(problem.dynamics, problem.noise)
    states, ends = rng.uniform(*spec.initial[0].corners, (_BOXES, spec.dim)), rng.integers(_STEPS, size=(_BOXES, 1))
    for step in range(_STEPS):
        states = np.where(step < ends, system.step(states, system.noise.draw(rng, _BOXES)), states)
    count, widths = len(problem.dynamics.disturbances), spec.safe.high - spec.safe.low
    draws = system.noise.draw(rng, _BOXES)[:, :count]
    middle = np.hstack([states, np.tile(draws.mean(axis=0), (_BOXES, 1))])
    half = np.append(np.where(np.isfinite(widths), widths, 2 * np.pi) / 200, draws.std(axis=0))
    return np.stack([middle - half, middle + half], axis=1)


def levels(gap: Callable[[Floats], float], boxes: Floats) -> Iterator[tuple[float, float]]:
    """The gap, and the CPU seconds for each first box, after each halving."""
    rng, boxes = np.random.default_rng(1), boxes.copy()
    gap(boxes[:2])
    for level in range(_MOST_HALVINGS):
        began = time.process_time()
        yield gap(boxes), (time.process_time() - began) * 2**level / _BOXES
        axis = level % boxes.shape[2]
        boxes[np.arange(_BOXES), rng.integers(2, size=_BOXES), axis] = boxes[..., axis].mean(axis=1)


def rows(files: list[Path]) -> Iterator[list[str]]:
    for file in files:
        problem = load_problem(file)
        function, boxes = Map(problem.dynamics.modes), boxes_of(problem)
        gaps = [partial(gap, function) for gap in (crown_gap, taylor_gap)]
        firsts = [next(levels(gap, boxes)) for gap in gaps]
        crown, taylor = (
            next((seconds for width, seconds in levels(gap, boxes) if width <= firsts[0][0] / 10), np.inf)
            for gap in gaps
        )
        each = [f"{gap:.2g} in {seconds * 1e6:.0f} µs" for gap, seconds in firsts]
        yield [file.stem, str(function.inputs), *each, f"{crown / taylor:.2g}"]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    header = ["Problem", "Inputs", "CROWN's gap", "Taylor model's gap", "Times sooner at a tenth"]
    print_table(header, rows([Path(name) for name in sys.argv[1:]]))
