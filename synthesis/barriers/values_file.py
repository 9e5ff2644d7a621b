"""The arrays that store a `ValueBarrier`; docs/formats.md lists them. Reading refuses arrays that do not fit together.

It also refuses numbers outside the ranges for which the checker's rounding margins hold, so it is part of the proof.
Whether the arrays fit the system, and prove anything, is left to the checker.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.partition.lattice import Lattice, shape_of
from nnsbf.models.arrays import Arrays, Floats
from nnsbf.models.errors import InputError

from .plan import MOST_AXES, MOST_INPUTS, Discretisation, Domain, Layer, Phase, Plan, RegionTree, Step
from .stencil import Quadrature, Stencil

_FARTHEST = 2**44  # of a node or a count, so that sums and halves of them are exact in float64
_LARGEST_SIZE = 1e120  # of a lattice's lengths and their inverses
_LARGEST_VALUE = 100.0  # of a value or a weight. A useful one is a few at most, and margins allow for this one.
_LEAST_VALUE = 1e-12  # of a value that is not 0, so that no power underflows
_TYPES = {"whole": np.int64, "real": np.float64, "bits": np.int8, "values": np.float32}


def to_arrays(plan: Plan, layers: tuple[Layer, ...], drift: float | None, settled: bool) -> Arrays:
    """Four streams, one for each type of number, in the order in which `from_arrays` reads them."""
    streams: dict[str, list[Any]] = {name: [np.empty(0, kind)] for name, kind in _TYPES.items()}

    def put(name: str, *parts: Any) -> None:
        streams[name] += [np.asarray(part, _TYPES[name]).ravel() for part in parts]

    put("whole", plan.power, plan.most_reads, plan.start_parts, drift is not None, settled, len(plan.rotations))
    put("real", plan.overshoot, drift or 0.0, *plan.rotations)
    put("whole", [len(rotation) for rotation in plan.rotations], len(plan.phases), len(plan.phases[0]))
    for entry in (entry for phase in plan.phases for entry in phase):
        if isinstance(entry, Stencil):
            put("whole", 0, entry.first, entry.weights.size, entry.reach, entry.samples, entry.pads)
            put("real", entry.weights, entry.rest, entry.leaving)
            continue
        put(
            "whole",
            entry.lattice.dim,
            len(entry.draws),
            len(entry.parts),
            len(entry.tree.nodes),
            entry.parts,
            *entry.tree,
        )
        put("real", entry.lattice.low, entry.lattice.high, entry.lattice.counts)
        for draw in entry.draws:
            put("whole", len(draw.ends), draw.samples)
            put("real", draw.ends, draw.weights, draw.outside)
    put("whole", len(plan.steps), len(layers))
    for step in plan.steps:
        put("whole", step.phase, *(domain.window for domain in step.domains))
        put("bits", *(domain.bits.view(np.int8) for domain in step.domains))
    for layer in layers:
        put("bits", layer.bits.view(np.int8))
        put("values", layer.values)
    return {name: np.concatenate(parts) for name, parts in streams.items()}


class _Reader:
    def __init__(self, arrays: Arrays) -> None:
        for name, kind in _TYPES.items():
            _require(name in arrays and arrays[name].dtype == kind and arrays[name].ndim == 1, f"{name} is missing")
        self.left = {name: arrays[name] for name in _TYPES}
        whole, values = self.left["whole"], self.left["values"]
        _require(((whole > -_FARTHEST) & (whole < _FARTHEST)).all(), "a whole number is too large")
        _require(np.isfinite(self.left["real"]).all(), "a number is not finite")
        in_range = (values == 0) | ((values >= _LEAST_VALUE) & (values <= _LARGEST_VALUE))
        _require(in_range.all(), f"a value is neither 0 nor from {_LEAST_VALUE:g} to {_LARGEST_VALUE:g}")

    def take(self, name: str, *shape: int) -> NDArray[Any]:
        _require(min(shape) >= 0 and (size := math.prod(shape)) <= self.left[name].size, f"{name} is too short")
        part, self.left[name] = self.left[name][:size], self.left[name][size:]
        return part.reshape(shape)

    def whole(self, count: int) -> list[int]:
        return list(self.take("whole", count).tolist())

    def weights(self, *shape: int) -> NDArray[Any]:
        weights = self.take("real", *shape)
        _require(((weights == 0) | ((weights >= 1e-120) & (weights <= _LARGEST_VALUE))).all(), "a weight is no mass")
        return weights

    def bits(self, size: int) -> NDArray[np.uint8]:
        return self.take("bits", -(-size // 8)).view(np.uint8)


def from_arrays(arrays: Arrays, dim: int) -> tuple[Plan, tuple[Layer, ...], float | None, bool]:
    read = _Reader(arrays)
    power, most_reads, start_parts, drifts, settled, maps = read.whole(6)
    overshoot, drift = read.take("real", 2).tolist()
    _require(
        power in (2, 4, 8, 16) and 0 <= overshoot <= 8 and 0 <= drift <= 1, "the scheme's numbers are out of range"
    )
    _require(
        2**MOST_AXES <= most_reads <= 1 << 16 and start_parts.bit_count() == 1 and start_parts > 0,
        "the scheme's counts are out of range",
    )
    rotations = tuple(read.take("real", size, size) for size in read.whole(maps))
    count, operators = read.whole(2)
    _require(count > 0 and operators > 0, "there is no phase")
    phases = tuple(tuple(_entry(read, power) for _ in range(operators)) for _ in range(count))
    kinds = {
        tuple(entry.lattice.dim if isinstance(entry, Discretisation) else 0 for entry in phase) for phase in phases
    }
    _require(len(kinds) == 1 and min(kinds)[0] == dim, "the phases differ in their axes, or from the states")
    _require(np.count_nonzero(min(kinds)) == maps, "there is not one rotation for each composition")
    steps, layers = read.whole(2)
    _require(layers > 0 and steps in (1, layers + 1), "there is not one layer for each step")
    steps_read = tuple(_step(read, phases) for _ in range(steps))
    plan = Plan(power, overshoot, most_reads, start_parts, rotations, phases, steps_read)
    stored = tuple(_layers(read, plan, layers))
    _require(not any(left.size for left in read.left.values()), "numbers are left over")
    return plan, stored, drift if drifts else None, bool(settled)


def edges_from(arrays: Arrays, plan: Plan) -> tuple[Floats, ...]:
    """The edges of a user's uneven grid, if stored. Each axis has as many as the first window has nodes."""
    if "edges" not in arrays:
        return ()
    flat, ends = arrays["edges"], np.cumsum(shape_of(plan.window(0)))
    _require(flat.dtype == np.float64 and flat.shape == (ends[-1],) and np.isfinite(flat).all(), "edges are missing")
    return tuple(np.split(flat, ends[:-1]))


def _entry(read: _Reader, power: int) -> Discretisation | Stencil:
    """Reads the plan of one operator of a phase."""
    [dim] = read.whole(1)
    if not dim:
        first, size, reach, samples, low, high = read.whole(6)
        _require(size >= 3 and samples >= 1 and reach * samples < 1 << 26 and min(low, high) >= 0, "a stencil is wrong")
        weights, rest = read.weights(size), read.weights(1).item()
        return Stencil(first, weights, rest, read.weights(2, 2 * reach + 1), samples, (low, high))
    count, choices, size = read.whole(3)
    _require(1 <= dim <= MOST_AXES and 0 <= count <= MOST_INPUTS - dim, "a lattice has too many axes")
    parts, root, nodes = read.whole(choices), read.take("whole", 2, dim + count), read.take("whole", size, 3)
    _require(min(parts, default=1) >= 1 and math.prod(parts) <= 1 << 12, "a choice has no parts, or too many")
    inner = nodes[:, 0] >= 0
    children = np.sort(np.concatenate([[0], nodes[inner, 2], nodes[inner, 2] + 1]))
    is_tree = np.array_equal(children, np.arange(size)) and (nodes[inner, 2] > np.flatnonzero(inner)).all()
    numbered = np.array_equal(nodes[~inner, 2], np.arange(np.count_nonzero(~inner)))
    _require(is_tree and numbered and (nodes[:, 0] < dim + count).all(), "the regions do not form a tree")
    low, high, counts = read.take("real", 3, dim)
    _require(((low < high) & (counts >= 1)).all(), "a lattice needs low below high, and a cell between them")
    sizes = np.array([high - low, counts, (high - low) / counts])
    _require(((sizes >= 1 / _LARGEST_SIZE) & (sizes <= _LARGEST_SIZE)).all(), "a lattice is too fine or too coarse")
    draws = []
    for _ in range(count):
        cells, samples = read.whole(2)
        ends = read.take("real", cells, 2)
        _require(0 < cells * samples < 1 << 24 and (np.diff(ends.ravel()) >= 0).all(), "a draw's cells do not rise")
        draws.append(Quadrature(ends, read.weights(cells, power + 1), read.weights(1).item(), samples))
    return Discretisation(Lattice(low, high, counts), tuple(draws), tuple(parts), RegionTree(root, nodes))


def _step(read: _Reader, phases: tuple[Phase, ...]) -> Step:
    [phase], domains = read.whole(1), []
    _require(0 <= phase < len(phases), "a step has no phase")
    for entry in phases[phase]:
        if isinstance(entry, Discretisation):
            window = read.take("whole", 2, entry.lattice.dim)
            _require((window[0] < window[1]).all(), "a window has no cell")
            domains.append(Domain(window, read.bits(math.prod((window[1] - window[0] + 1).tolist()))))
    return Step(phase, tuple(domains))


def _layers(read: _Reader, plan: Plan, count: int) -> Iterator[Layer]:
    for time in range(count):
        size = plan.step(time).domains[0].size
        bits = read.bits(size)
        _require(not bits[-1] & (1 << -size % 8) - 1, "a layer has values past its window")
        yield Layer(bits, read.take("values", int(np.bitwise_count(bits).sum())))


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise InputError(f"the certificate's barrier is damaged ({fault}): make it again")
