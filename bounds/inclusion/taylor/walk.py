"""One pass forward over a graph for the polynomials, and passes backward for their remainders (Lemma 4)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.graph.graph import Affine, Jump, Node, Product, Unary

from . import rules
from .jumps import Outcomes, jump, options_taken, outcomes_of
from .plan import Link, Plan
from .polynomials import count_terms, places
from .rules import CEILING, FLOOR, Measured, Models, Step

_WORTH_A_PASS = 0.0713  # an argument's remainder is narrowed by a backward pass if it is this share of its range


class Walk:
    """Taylor models of all values of a graph, in the variables t of ``regions[region, dir, x]``.

    They hold at the points of ``boxes``, which lie in the regions, where each jump has the outcome that
    ``fixed[block][value, region]`` gives it (NaN for any). A value that may be undefined is taken for 0, and noted in
    ``undefined``; a result holds only if it `needs` no such value.
    """

    def __init__(self, plan: Plan, regions: Floats, boxes: Floats, fixed: dict[int, Floats]) -> None:
        self.plan, self.count, self._fixed = plan, len(regions), fixed
        self.outcomes: dict[int, Outcomes] = {}
        self.undefined: dict[int, Bools] = {}
        self.steps: list[Step] = []
        self._arguments: dict[int, Models] = {}
        for axis, (low, high) in enumerate(regions.transpose(2, 1, 0)[:, :, None]):
            size = np.maximum(-low, high)
            local, line = plan.rounding * size + FLOOR, np.stack([(low + high) / 2, (high - low) / 2])
            self._record(Step(Models((axis,), line, local, *boxes.T[axis, :, None].copy(), size), local))
        for block, node in plan.nodes.items():
            self._record(self._step(block, node))

    def _record(self, step: Step) -> None:
        models = step.models
        sizes = models.size + models.remainder + (models.high - models.low)
        if not sizes.max() < CEILING:
            self.undefined[len(self.steps)] = bad = ~(sizes < CEILING)
            cleared = (part if part is None else np.where(bad, 0.0, part) for part in (*models[1:], *step[1:]))
            *facts, local, gains = cleared
            step = Step(Models(models.axes, *facts), local, gains)  # type: ignore[arg-type]
        self.steps.append(step)

    def _step(self, block: int, node: Node) -> Step:
        rounding, given = self.plan.rounding, self.gather(self.plan.links[block], node.sources.size)
        if isinstance(node, Affine):
            return self.plan.affine[block](given, rounding)
        measured = self._narrowed(node, rules.measure(given, rounding))
        self._arguments[block] = given = measured.models
        if isinstance(node, Unary):
            return rules.unary(node, measured, rounding)
        if isinstance(node, Product):
            left, right = (_rows(measured, half) for half in (slice(node.size), slice(node.size, None)))
            return rules.product(left, right, rounding)
        outcomes = outcomes_of(node, given)
        if (fixed := self._fixed.get(block)) is not None:
            least, most = (np.where(np.isnan(fixed), end, fixed) for end in outcomes[:2])
            outcomes = outcomes._replace(least=least, most=most)
        self.outcomes[block] = outcomes
        return jump(node, given, outcomes, rounding)

    def gather(self, links: list[Link], size: int) -> Models:
        """The models of some values, in the terms that any of them has."""
        blocks = [self.steps[link.block].models for link in links]
        if len(links) == 1 and isinstance(links[0].places, slice):
            return Models(blocks[0].axes, *(part[..., links[0].rows, :] for part in blocks[0][1:]))
        axes = tuple(sorted({axis for models in blocks for axis in models.axes}))
        curved = any(len(models.coefficients) > 1 + len(models.axes) for models in blocks)
        coefficients = np.zeros((count_terms(len(axes)) if curved else 1 + len(axes), size, self.count))
        facts = np.empty((4, size, self.count))
        for link, models in zip(links, blocks, strict=True):
            terms = places(models.axes, axes)[: len(models.coefficients)]
            terms = terms if isinstance(link.places, slice) else terms[:, None]
            coefficients[terms, link.places] = models.coefficients[:, link.rows]
            for fact, own in zip(facts, models[2:], strict=True):
                fact[link.places] = own[link.rows]
        return Models(axes, coefficients, *facts)

    def _narrowed(self, node: Node, measured: Measured) -> Measured:
        """With remainders from a backward pass, for the arguments where that is likely to matter."""
        z, loose = measured.models, self.plan.loose[node.sources, None]
        if not loose.any():
            return measured
        wanted = loose & (z.remainder > _WORTH_A_PASS * (z.high - z.low) + 1e-9 * z.size)
        if isinstance(node, Unary) and node.function in rules.KINKS:
            corner = rules.corners_of(node)[0]
            wanted &= (z.low < corner) & (corner < z.high)
        if not wanted.any():
            return measured
        row, region = np.nonzero(wanted)
        remainder = z.remainder.copy()
        remainder[row, region] = np.fmin(remainder[row, region], self.remainders(node.sources[row], region))
        return rules.measure(z._replace(remainder=remainder), self.plan.rounding)

    def remainders(self, values: Ints, regions: Ints) -> Floats:
        """A bound on the error of each value in its region: the sum of |sensitivity| × local error."""
        total, batch = np.zeros(values.size), max(64, (1 << 18) // int(np.diff(self.plan.starts).max()))
        for first in range(0, values.size, batch):
            own = slice(first, first + batch)
            for _, parts in self._backward(values[None, own], regions[own]):
                total[own] += parts[0].sum(axis=0)
        return total * (1 + 1e-9) + FLOOR

    def conclude(self) -> tuple[Floats, Floats]:
        """The outputs' remainders ``[y, region]``, and how much of their sum is due to each input ``[x, region]``."""
        graph = self.plan.graph
        total, scores = np.zeros((graph.outputs.size, self.count)), np.zeros((graph.inputs, self.count))
        for block, parts in self._backward(graph.outputs[:, None], slice(None)):
            total += parts.sum(axis=1)
            if block in self._arguments:
                scores += self.shares(block, parts.sum(axis=0))
        return total * (1 + 1e-9) + FLOOR, scores

    def shares(self, block: int, amounts: Floats) -> Floats:
        """``[x, region]``: each value's amount, shared among the inputs as they move its arguments."""
        z, result = self._arguments[block], np.zeros((self.plan.graph.inputs, self.count))
        slopes = np.abs(z.coefficients[1 : len(z.axes) + 1])
        widths = slopes.sum(axis=0).reshape(-1, *amounts.shape)
        weights = amounts / ((widths + FLOOR) * len(widths))
        result[list(z.axes)] = np.einsum("xvr,vr->xr", slopes, weights.reshape(z.low.shape))
        return result

    def _backward(self, values: Ints, regions: Ints | slice) -> Iterator[tuple[int, Floats]]:
        """For each block, ``[k, value, region]``: what its local errors add to that of ``values[k, region]``."""
        plan, count = self.plan, np.arange(self.count)[regions].size
        sensitivities: dict[int, Floats] = {}

        def of(block: int) -> Floats:
            if block not in sensitivities:
                sensitivities[block] = np.zeros((len(values), len(self.steps[block].local), count))
            return sensitivities[block]

        blocks = np.unique(np.searchsorted(plan.starts, values, side="right") - 1).tolist()
        for block in blocks:
            of(block)[:] = values[:, None] == np.arange(*plan.starts[block : block + 2])[:, None]
        for block in range(blocks[-1], -1, -1):
            if (own := sensitivities.pop(block, None)) is None:
                continue
            step, node = self.steps[block], plan.nodes.get(block)
            yield block, np.abs(own) * step.local[:, regions]
            if isinstance(node, Affine):
                passed = node.weight.T @ own
            elif step.gains is not None:
                passed = (own[:, None] * step.gains[..., regions]).reshape(len(values), -1, count)
            else:
                continue
            for link in plan.links[block]:
                of(link.block)[:, link.rows] += passed[:, link.places]

    def needs(self, regions: Ints) -> Bools:
        """``[value, region]``: whether an output depends on the value, which it does not on an option not taken."""
        plan = self.plan
        needed = np.zeros((plan.starts[-1], regions.size), dtype=bool)
        needed[plan.graph.outputs] = True
        for block, node in reversed(plan.nodes.items()):
            own = needed[plan.starts[block] : plan.starts[block + 1]]
            if isinstance(node, Affine):
                passed = 1.0 * (node.weight.T != 0) @ own > 0
            else:
                passed = np.tile(own, (node.sources.size // node.size, 1))
            if isinstance(node, Jump) and node.function == "select":
                taken = options_taken(node, *(end[:, regions] for end in self.outcomes[block][:2]))
                passed[node.size :] &= taken[1:].reshape(-1, regions.size)
            for link in plan.links[block]:
                needed[plan.starts[link.block] :][link.rows] |= passed[link.places]
        return needed


def _rows(measured: Measured, rows: slice) -> Measured:
    models = Models(measured.models.axes, *(part[..., rows, :] for part in measured.models[1:]))
    return Measured(models, *(part[rows] for part in measured[1:]))
