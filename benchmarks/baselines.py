"""What the ratios are measured against: the same work in vectorised numpy, in HiGHS, and in two peer libraries."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import ndtr

from nnsbf.bounds import Inclusion, Kernel
from nnsbf.bounds.inclusion.inclusion import image_boxes
from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.graph.graph import Affine, Graph

Propagator = Callable[[Floats], tuple[Floats, Floats]]


def _sequential(graph: Graph) -> Any:
    """A chain of dense layers and ReLUs, as a float64 torch module."""
    import torch

    layers = []
    for node, first, stop in zip(graph.nodes, [0, *graph.starts], graph.starts, strict=False):
        if isinstance(node, Affine):
            weight = np.zeros((node.size, stop - first))
            weight[:, node.sources - first] = node.weight
            layers.append(torch.nn.Linear(stop - first, node.size))
            layers[-1].weight.data, layers[-1].bias.data = torch.tensor(weight), torch.tensor(node.bias)
        else:
            layers.append(torch.nn.ReLU())
    return torch.nn.Sequential(*layers).requires_grad_(False)


def auto_lirpa(graph: Graph) -> Propagator:
    import torch
    from auto_LiRPA import BoundedModule, BoundedTensor, PerturbationLpNorm

    torch.set_default_dtype(torch.float64)
    module = BoundedModule(_sequential(graph), torch.zeros(1, graph.inputs))
    source, result = module.input_name[0], module.output_name[0]

    def propagate(regions: Floats) -> tuple[Floats, Floats]:
        low, high = torch.tensor(regions[:, 0]), torch.tensor(regions[:, 1])
        cells = BoundedTensor((low + high) / 2, PerturbationLpNorm(x_L=low, x_U=high))
        with torch.no_grad():
            found = module.compute_bounds((cells,), method="CROWN", return_A=True, needed_A_dict={result: {source}})
        lines = found[2][result][source]
        return np.stack([lines["lA"], lines["uA"]], axis=1), np.stack([lines["lbias"], lines["ubias"]], axis=1)

    return propagate


def bound_propagation(graph: Graph) -> Propagator:
    import torch
    from bound_propagation import BoundModelFactory, HyperRectangle

    torch.set_default_dtype(torch.float64)
    module = BoundModelFactory(adaptive_relu=True).build(_sequential(graph))

    def propagate(regions: Floats) -> tuple[Floats, Floats]:
        with torch.no_grad():
            lines = module.crown(HyperRectangle(torch.tensor(regions[:, 0]), torch.tensor(regions[:, 1])))
        return np.stack([lines.lower[0], lines.upper[0]], axis=1), np.stack([lines.lower[1], lines.upper[1]], axis=1)

    return propagate


def dense_kernel(inclusion: Inclusion, std: Floats) -> tuple[Floats, Floats]:
    """All pairs of cells, by the closed form."""
    regions = inclusion.partition.regions
    least, most = image_boxes(inclusion.A, inclusion.b, regions)
    lower, upper = np.ones((2, len(regions), len(regions)))
    for d, scale in enumerate(std):
        low, high = regions[:, 0, d] / scale, regions[:, 1, d] / scale
        ends = least[:, d, None] / scale, most[:, d, None] / scale
        at_least, at_most, nearest = (
            ndtr(high - mean) - ndtr(low - mean) for mean in (*ends, np.clip((low + high) / 2, *ends))
        )
        lower *= np.minimum(at_least, at_most)
        upper *= nearest
    return lower, upper


def dense_rows(kernel: Kernel) -> tuple[Floats, Floats]:
    lower, upper = np.zeros((2, kernel.size, kernel.size + 1))
    lower[kernel.sources, kernel.targets], upper[kernel.sources, kernel.targets] = kernel.lower, kernel.upper
    return lower, upper


def dense_dual(kernel: Kernel, initial: Bools, horizon: int, time_limit: float) -> float | None:
    """The paper's program, with a multiplier for both bounds of every pair of cells; None past the time limit."""
    (lower, upper), cells = dense_rows(kernel), kernel.size
    pairs, ones = lower.size, np.ones((cells, 1))
    rows = sparse.kron(sparse.eye_array(cells), np.ones((1, cells + 1)))
    # The variables are b, η, β, a free multiplier for each row's sum, and those of the upper and lower bounds.
    inequalities = sparse.block_array(
        [
            [
                -sparse.eye_array(cells),
                None,
                -ones,
                sparse.eye_array(cells),
                rows * upper.ravel(),
                -rows * lower.ravel(),
            ],
            [sparse.eye_array(cells, format="csr")[initial], -ones[initial], None, None, None, None],
        ]
    )
    each = sparse.eye_array(pairs)
    values = sparse.kron(ones, sparse.eye_array(cells + 1, cells))
    equalities = sparse.hstack([-values, sparse.coo_array((pairs, 2)), rows.T, each, -each])
    cost, bounds = np.zeros(equalities.shape[1]), np.tile([0, np.inf], (equalities.shape[1], 1))
    cost[cells : cells + 2], bounds[cells + 2 : 2 * cells + 2, 0], bounds[:cells, 1] = (1, horizon), -np.inf, 1
    unsafe = np.tile(np.arange(cells + 1) == cells, cells).astype(float)
    limits = np.zeros(inequalities.shape[0])
    solution = linprog(cost, inequalities, limits, equalities, unsafe, bounds, options={"time_limit": time_limit})
    return solution.fun if solution.success else None


def descend(lower: Floats, upper: Floats, initial: Bools, horizon: int, iterations: int) -> Floats:
    """Softened gradient descent, with one sort of the values for all rows."""
    values, velocity = np.append(np.zeros(len(lower)), 1.0), np.zeros(len(lower))
    gaps, spare = upper - lower, 1 - lower.sum(axis=1, keepdims=True)
    for _ in range(iterations):
        order = np.argsort(-values)
        ordered, worst = gaps[:, order], lower.copy()
        worst[:, order] += np.clip(spare - ordered.cumsum(axis=1) + ordered, 0, ordered)
        excess, eta = worst @ values - values[:-1], values[:-1][initial].max()
        step = 0.01 * (eta / horizon + excess.max())
        weight = np.exp(np.maximum((excess - excess.max()) / step, -300))
        start = np.exp(np.clip((values[:-1] - eta) / (step * horizon), -300, 0)) * initial
        inflow = (weight @ worst)[:-1] + start * weight.sum() / (start.sum() * horizon)
        velocity = 0.9 * velocity + step * (weight - inflow) / (weight + inflow)
        values[:-1] = np.clip(values[:-1] + velocity, 0, 1)
    return values
