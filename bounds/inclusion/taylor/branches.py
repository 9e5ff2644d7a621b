"""Taylor models of each branch of a graph. At each point of a region, those of the branch that it takes hold.

A walk encloses each jump that has several outcomes. Where an output needs such a jump, the region is walked again
for each outcome of the first one. So a jump in an option that is not taken splits nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import Bools, Floats, Ints

from .plan import Plan
from .polynomials import count_terms, places
from .rules import measure
from .walk import Walk

MAX_BRANCHES = 32
"""Of one region. A jump that would pass it stays enclosed."""


class Branches(NamedTuple):
    """``scores[branch, x]`` share the remainder among the inputs, and ``parting`` the blame for there being several."""

    region: Ints
    coefficients: Floats
    remainder: Floats
    scores: Floats
    parting: Floats


class _Open(NamedTuple):
    """Branches that are yet to be walked. Each may split into ``room`` more."""

    region: Ints
    room: Floats
    parting: Floats
    fixed: dict[int, Floats]

    def chosen(self, which: Ints | slice) -> _Open:
        fixed = {block: outcomes[:, which] for block, outcomes in self.fixed.items()}
        return _Open(self.region[which], self.room[which], self.parting[which], fixed)


def bound_branches(plan: Plan, regions: Floats, boxes: Floats) -> list[Branches]:
    """In the variables of the regions, for the points of the boxes. The order is not that of the regions."""
    count, found = len(regions), []
    waiting = [_Open(np.arange(count), np.full(count, float(MAX_BRANCHES)), np.zeros(regions[:, 0].shape), {})]
    with np.errstate(all="ignore"):
        while waiting:
            batch = waiting.pop()
            if batch.region.size > (most := max(count, 2 * MAX_BRANCHES)):
                waiting += [batch.chosen(slice(most, None)), batch.chosen(slice(most))]
            elif batch.region.size:
                walk = Walk(plan, regions[batch.region], boxes[batch.region], batch.fixed)
                finished, undefined, children = _split(walk, batch)
                found.append(Branches(*(part[finished] for part in _results(walk, batch, undefined))))
                waiting.append(children)
    return found


def _split(walk: Walk, batch: _Open) -> tuple[Bools, Bools, _Open]:
    """Which branches are finished, which may be undefined, and the children of the others."""
    finished, undefined = np.ones(walk.count, dtype=bool), np.zeros(walk.count, dtype=bool)
    numbers = {block: outcomes.number for block, outcomes in walk.outcomes.items()}
    splits = {block: (number > 1) & (number <= batch.room) for block, number in numbers.items()}
    doubtful = np.flatnonzero(np.vstack([undefined, *splits.values(), *walk.undefined.values()]).any(axis=0))
    if not doubtful.size:
        return finished, undefined, batch.chosen(doubtful)
    needed, starts = np.zeros((walk.plan.starts[-1], walk.count), dtype=bool), walk.plan.starts
    needed[:, doubtful] = walk.needs(doubtful)
    for block, bad in walk.undefined.items():
        undefined |= (bad & needed[starts[block] : starts[block + 1]]).any(axis=0)

    choices, parting, room = [], batch.parting.copy(), batch.room.copy()
    for block, (least, _, winners) in walk.outcomes.items():
        wanted = splits[block] & needed[starts[block] : starts[block + 1]] & finished
        if (parents := np.flatnonzero(wanted.any(axis=0))).size:
            values = wanted[:, parents].argmax(axis=0)
            finished[parents], number = False, numbers[block][values, parents]
            room[parents] //= number
            parting += walk.shares(block, 1.0 * wanted).T
            possible = np.arange(MAX_BRANCHES) < number[:, None] if winners is None else winners[:, values, parents].T
            own, outcome = np.nonzero(possible)
            first = least[values, parents][own] if winners is None else 0.0
            choices.append((np.full(own.size, block), values[own], parents[own], first + outcome))
    if not choices:
        return finished, undefined, batch.chosen(slice(0))
    blocks, values, parents, outcomes = map(np.concatenate, zip(*choices, strict=True))
    children = batch._replace(room=room, parting=parting).chosen(parents)
    for block in np.unique(blocks).tolist():
        fixed = children.fixed.setdefault(block, np.full((len(numbers[block]), parents.size), np.nan))
        fixed[values[blocks == block], blocks == block] = outcomes[blocks == block]
    return finished, undefined, children


def _results(walk: Walk, batch: _Open, undefined: Bools) -> Branches:
    graph, rounding = walk.plan.graph, walk.plan.rounding
    remainder, scores = walk.conclude()
    outputs = walk.gather(walk.plan.links_to(graph.outputs), graph.outputs.size)
    outputs = measure(outputs._replace(remainder=np.fmin(remainder, outputs.remainder * (1 + 1e-9))), rounding).models
    coefficients = np.zeros((count_terms(graph.inputs), *remainder.shape))
    coefficients[places(outputs.axes, tuple(range(graph.inputs)))[: len(outputs.coefficients)]] = outputs.coefficients
    # The range alone may say more: a constant has no remainder at all.
    low, high = outputs.low, outputs.high
    radius = (high - low) / 2 + rounding * np.maximum(-low, high) * (low < high)
    flat = radius < 0.937 * outputs.remainder
    coefficients[:, flat] = 0.0
    coefficients[0, flat], remainder = ((low + high) / 2)[flat], np.where(flat, radius, outputs.remainder)
    undefined = undefined | ~np.isfinite(coefficients.sum(axis=(0, 1)) + remainder.sum(axis=0))
    coefficients[..., undefined], remainder[:, undefined] = 0.0, np.inf
    return Branches(batch.region, coefficients.T, remainder.T, np.nan_to_num(scores.T), np.nan_to_num(batch.parting))
