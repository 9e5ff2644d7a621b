"""Small systems that many tests share, and plain oracles for them."""

import numpy as np
from scipy import stats

from nnsbf.bounds import System
from nnsbf.models import Box, Dynamics, GaussianNoise, Specification
from nnsbf.models.graph.builder import Builder, apply

PENDULUM_SAFE = Box([-0.20943952, -1], [0.20943952, 1])


def random_network(seed, dim=2, widths=(12, 12), function="leaky", gain=0.5):
    """A contraction plus a random network, joined by a residual connection."""
    rng = np.random.default_rng(seed)
    builder = Builder(dim)
    layer = builder.inputs
    for width in widths:
        weight = rng.normal(size=(width, layer.shape[0])) / np.sqrt(layer.shape[0])
        layer = apply(function, layer.affine(weight, rng.normal(size=width) * 0.3))
    residual = layer.affine(rng.normal(size=(dim, widths[-1])) * gain / np.sqrt(widths[-1]))
    return Dynamics.from_graph(builder.finish(0.6 * builder.inputs + residual))


def random_problem(seed, dim=2, horizon=4):
    """A random network with an obstacle and two initial boxes."""
    rng = np.random.default_rng(seed)
    system = System(
        random_network(seed, dim, function=("leaky", "tanh")[seed % 2]), GaussianNoise(rng.uniform(0.1, 0.2, dim))
    )
    corner = rng.uniform(0.25, 0.5, dim) * rng.choice([-1, 1], dim)
    obstacle = Box(np.minimum(corner, 1.7 * corner), np.maximum(corner, 1.7 * corner))
    initial = [Box([-0.1] * dim, [0.0] * dim), Box([0.05] * dim, [0.1] * dim)]
    return system, Specification(Box([-0.8] * dim, [0.8] * dim), initial, [obstacle], horizon)


def contraction(horizon=10):
    system = System(Dynamics.linear(0.5 * np.eye(2)), GaussianNoise(0.1))
    return system, Specification(Box([-1, -1], [0.5, 0.5]), Box([-0.05] * 2, [0.05] * 2), horizon=horizon)


def points_in(regions, count, seed=0):
    """[cell, point, x]: the two extreme corners, some other corners, and uniform points."""
    shares = np.random.default_rng(seed).random((len(regions), count, regions.shape[2]))
    shares[:, : count // 4] = shares[:, : count // 4].round()
    shares[:, 0], shares[:, 1] = 0, 1
    low, high = regions[:, None, 0], regions[:, None, 1]
    return np.clip(low + shares * (high - low), low, high)


def least_plausible_risk(system, spec, runs=20_000):
    """The highest lower confidence limit of plain simulations from the initial boxes' extreme corners."""
    rng, failures = np.random.default_rng(1), 0
    for start in (corner for box in spec.initial for corner in box.corners):
        state, safe = np.tile(start, (runs, 1)), np.ones(runs, dtype=bool)
        for _ in range(spec.horizon):
            state = system.dynamics(state) + rng.normal(size=state.shape) * system.noise.std
            safe &= spec.is_safe(state)
        failures = max(failures, int((~safe).sum()))
    return stats.binomtest(failures, runs).proportion_ci(0.9999).low
