"""Affine bounds on each branch of a graph, and of a map with modes. They guarantee the inequality of `Pieces`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.dynamics import Mode
from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph

from .inclusion import Pieces, affine_range, joined

Bounds = tuple[Floats, Floats]
_SIGNS = np.array([-1.0, 1.0])[:, None]
_TUNING_STEPS = 16
_MOST_WORK = 1.5e10  # multiply-adds of a job at worst, which is a second or two


def _crown(graph: Graph, regions: Floats) -> Bounds:
    from .crown.walk import bound_cells

    return bound_cells(graph, regions)


def _alpha_crown(graph: Graph, regions: Floats) -> Bounds:
    """CROWN with tuned slopes. A tuned bound is taken only where both its mean and its extreme are no worse."""
    from .crown.walk import bound_cells

    centres = regions.mean(axis=1)[:, None, None, :]
    radii = (regions[:, 1] - regions[:, 0])[:, None, None, :] / 2

    def scores(A: Floats, b: Floats) -> Floats:
        mean = _SIGNS * ((A * centres).sum(axis=-1) + b)
        return np.stack([mean, mean + (np.abs(A) * radii).sum(axis=-1)])

    A, b = bound_cells(graph, regions)
    for lean in (0.0, 0.5):
        tuned_A, tuned_b = bound_cells(graph, regions, iterations=_TUNING_STEPS, lean=lean)
        better = (scores(tuned_A, tuned_b) <= scores(A, b)).all(axis=0)
        A[better], b[better] = tuned_A[better], tuned_b[better]
    return A, b


def _auto_lirpa(graph: Graph, regions: Floats) -> Bounds:
    from .lirpa.bounding import bound_cells

    return bound_cells(graph, regions)


PROPAGATORS: dict[str, Callable[[Graph, Floats], Bounds]] = {
    "crown": _crown,
    "alpha-crown": _alpha_crown,
    "auto_lirpa": _auto_lirpa,
}


def bound_branches(graph: Graph, regions: Floats, method: str) -> tuple[Ints, Floats, Floats]:
    """Each branch's region, in order, and its ``A`` and ``b``. Every region has a branch."""
    if not graph.has_jumps:
        return np.arange(len(regions)), *PROPAGATORS[method](graph, regions)
    if method == "auto_lirpa":
        raise InputError(
            "auto_LiRPA cannot bound a jump, such as an argmax, a where or a mod: use the method crown or alpha-crown"
        )
    from .crown import branching

    return branching.bound_branches(graph, regions, {"crown": 0, "alpha-crown": _TUNING_STEPS}[method])


def chunk_size(modes: tuple[Mode, ...], count: int) -> int:
    """Regions for one job. It depends on the problem alone, so that the number of threads changes no digit.

    A job cannot be stopped, so a large network gets few regions: each may take one pass over it for each neuron.
    """
    from .crown.walk import count_terms

    usual = np.clip(min(4e8 / max(mode.graph.cost for mode in modes), count / 8), 64, 16384)
    return int(np.clip(_MOST_WORK / max(mode.graph.cost * count_terms(mode.graph) for mode in modes), 1, usual))


def require_work_space(modes: tuple[Mode, ...], execution: Execution) -> None:
    from .crown.walk import work_space_bytes

    needed = execution.threads * max(work_space_bytes(mode.graph) for mode in modes)
    execution.require_memory(needed, "stage 1", "raise --memory-limit, or use fewer --threads or a smaller model")


def bound_modes(modes: tuple[Mode, ...], regions: Floats, method: str) -> Pieces:
    """The branches of each mode in turn, on its part of each region."""
    parts = []
    for mode in modes:
        met, boxes = np.arange(len(regions)), regions
        if mode.where is not None:
            states = slice(mode.where.dim)
            met = np.flatnonzero(mode.where.meets(regions[:, 0, states], regions[:, 1, states]))
            boxes = regions[met]
            boxes[..., states] = np.clip(boxes[..., states], mode.where.low, mode.where.high)
        region, A, b = bound_branches(mode.graph, boxes, method)
        parts.append(Pieces(met[region], boxes[region], A, b))
    return joined(parts)


def hull(pieces: Pieces, regions: Floats) -> Bounds:
    """One pair of bounds for each region, that holds wherever one of its pieces does. Without one it is unbounded."""
    A = np.zeros((len(regions), *pieces.A.shape[1:]))
    b = np.broadcast_to(_SIGNS * np.inf, A.shape[:-1]).copy()
    spans = np.empty(regions.shape)  # the box around each region's pieces so far
    order = np.argsort(pieces.region, kind="stable")
    turns = np.arange(order.size) - np.searchsorted(pieces.region[order], pieces.region[order])
    for turn in range(turns.max(initial=-1) + 1):
        met, boxes, new_A, new_b = pieces.chosen(order[turns == turn])
        if turn:
            new_A, new_b = _merged((A[met], b[met], spans[met]), (new_A, new_b, boxes), regions[met].mean(axis=1))
            boxes = np.stack([np.minimum(spans[met, 0], boxes[:, 0]), np.maximum(spans[met, 1], boxes[:, 1])], axis=1)
        A[met], b[met], spans[met] = new_A, new_b, boxes
    return A, b


def _merged(first: tuple[Floats, Floats, Floats], second: tuple[Floats, Floats, Floats], centres: Floats) -> Bounds:
    """From two sets of ``A``, ``b`` and boxes: each bound is the tighter of the two, once it encloses the other."""
    slopes, offsets = (
        np.stack([first[0], second[0]]),
        np.stack([_cover(*first[:2], *second), _cover(*second[:2], *first)]),
    )
    means = _SIGNS * (np.einsum("cksyx,kx->cksy", slopes, centres) + offsets)
    with np.errstate(invalid="ignore"):  # a tie must not hang on rounding, or machines would differ
        better = means[1] < means[0] - 1e-9 * np.abs(means[0]).sum(axis=1, keepdims=True)
    b = np.where(better, offsets[1], offsets[0])
    return np.where(better[..., None], slopes[1], slopes[0]), b


def _cover(A: Floats, b: Floats, inner_A: Floats, inner_b: Floats, regions: Floats) -> Floats:
    """``b``, moved outward where needed, so that ``A x + b`` encloses the inner bounds on the regions."""
    least, most = affine_range(inner_A - A, inner_b, regions[:, None])
    return np.stack([np.minimum(b[:, 0], least[:, 0]), np.maximum(b[:, 1], most[:, 1])], axis=1)
