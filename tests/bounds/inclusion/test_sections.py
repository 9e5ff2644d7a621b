import itertools

import numpy as np
import pytest
from systems import random_network

from nnsbf.bounds.inclusion.sections.geometry import Sections
from nnsbf.bounds.inclusion.sections.residuals import ResidualBounds
from nnsbf.models import Dynamics, from_equations
from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import Builder, apply
from nnsbf.models.graph.functions import FUNCTIONS

PARAMETERS = {"leaky": (0.0, 0.1, -1.0, 2.0), "at_least": (0.3,), "power": (2.0, 3.0, 4.0, -1.0, 0.5, 2.5)}
EQUATIONS = [
    ["x1*x2*x3 + sin(x1*x2)", "x1/(3 + x2^2) - x3^2*x1", "exp(0.3*x1)*cos(x2 + x3^2)"],
    ["where(x1 > x2, x3^2, -x1)", "mod(x1 + x2, 1.5) + round(x3)", "max(x1, x2)*min(x2, x3) + floor(x1)"],
]


def require_enclosure(dynamics, rng, centre, size, curved, cuts):
    """On points of a random section, most of them extreme. Returns the bounds' width over the samples'."""
    dim, count = centre.size, 3000
    generators, roots = size * rng.normal(size=(dim, 5)) / 5, size * rng.normal(size=(2, dim, dim)) / 4
    normals = rng.normal(size=(count, dim))
    offsets = np.sign(normals @ generators) @ generators.T
    for root in roots:
        offsets += normals @ root / np.linalg.norm(normals @ root, axis=1, keepdims=True) @ root.T
    offsets *= np.where(rng.random((count, 1)) < 0.6, 1 - 1e-12, rng.random((count, 1)))
    images = dynamics(centre + offsets)
    known = np.isfinite(images).all(axis=1)
    slopes = np.linalg.lstsq(np.c_[offsets, np.ones(count)][known], images[known])[0][:-1].T
    frame = np.linalg.cholesky(np.cov(offsets.T).reshape(dim, dim)) @ np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    rows = np.eye(dim) + 0.3 * rng.normal(size=(dim, dim))
    parts = centre, generators, roots @ roots.transpose(0, 2, 1), frame, slopes, rows
    sections = Sections(*(part[None] for part in parts))

    bounds = ResidualBounds(dynamics.modes, np.tile([[-np.inf], [np.inf]], dim), "crown", curved)
    frames, low = bounds.prepare(sections), 2 * np.array(list(itertools.product(range(cuts), repeat=dim))) / cuts - 1
    found = bounds(sections, frames, np.zeros(len(low), np.int64), np.stack([low, low + 2 / cuts], axis=1)).bounds
    shares = np.linalg.solve(frame, offsets.T).T / frames.extent
    own = found[np.ravel_multi_index(((shares + 1) / 2 * cuts).astype(int).T, [cuts] * dim)]
    residuals = (images - offsets @ slopes.T) @ rows.T
    assert ((own[:, 0] <= residuals) & (residuals <= own[:, 1]))[known].all()
    assert np.isinf(own[~known]).all()
    with np.errstate(all="ignore"):
        return (found[:, 1].max(axis=0) - found[:, 0].min(axis=0)).sum() / np.ptp(residuals, axis=0).sum()


@pytest.mark.parametrize(("function", "p"), [(name, p) for name in FUNCTIONS for p in PARAMETERS.get(name, (0.0,))])
def test_each_function_is_enclosed_at_every_scale(function, p):
    builder, rng = Builder(1), np.random.default_rng(0)
    dynamics = Dynamics.from_graph(builder.finish(apply(function, builder.inputs, p)))
    least = 0.01 if (function in ("log", "power") and p % 1 != 0) or function == "log" else -3
    for size in (1e-12, 1e-4, 0.03, 0.1, 0.3, 0.6, 1, 4):
        for _ in range(4):
            require_enclosure(dynamics, rng, rng.uniform(least, 3, 1), size, True, 1)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_networks_products_and_jumps_are_enclosed_on_every_cell(seed, curved):
    rng = np.random.default_rng(seed)
    network = random_network(seed, 3, function=("leaky", "tanh", "gelu")[seed % 3])
    for dynamics in (network, from_equations(EQUATIONS[seed % 2])):
        for size, cuts in itertools.product((0.02, 0.2, 1), (1, 2, 8)):
            require_enclosure(dynamics, rng, rng.normal(size=3), size, curved, cuts)


def test_an_argmax_is_enclosed():
    builder, rng = Builder(2), np.random.default_rng(0)
    action = jumps.argmax(apply("tanh", builder.inputs.affine(rng.normal(size=(3, 2)))))
    dynamics = Dynamics.from_graph(builder.finish(builder.inputs + jumps.lookup(np.array([1.0, -2.0, 4.0]), action)))
    for size in (0.01, 0.1, 1):
        for _ in range(6):
            require_enclosure(dynamics, rng, rng.normal(size=2), size, True, 4)


@pytest.mark.parametrize("function", ["leaky", "tanh"])
def test_cells_bring_the_bounds_close_to_the_samples(function):
    dynamics = random_network(0, 2, function=function)
    boxes, forms, cells = (
        require_enclosure(dynamics, np.random.default_rng(0), np.zeros(2), 0.1, curved, cuts)
        for curved, cuts in ((False, 1), (True, 1), (True, 64))
    )
    assert min(boxes, forms) > cells
    assert cells < 1.05
