"""One suite for every propagator: sampled outputs lie within the inclusion."""

import importlib.util
from fractions import Fraction

import numpy as np
import pytest
from systems import points_in, random_network

from nnsbf.bounds import Execution, Grid, compute_bounds
from nnsbf.bounds.inclusion.propagation import PROPAGATORS
from nnsbf.models import Box, Dynamics, InputError, ResourceError, load_model
from nnsbf.models.dynamics import Mode
from nnsbf.models.equations.plant import from_equations
from nnsbf.models.graph.builder import Builder, apply, maximum, minimum

SQUARE = Box([-1, -1], [1, 1])
HAS_LIRPA = importlib.util.find_spec("auto_LiRPA") is not None


@pytest.fixture(params=PROPAGATORS)
def method(request):
    if request.param == "auto_lirpa" and not HAS_LIRPA:
        pytest.skip("auto_LiRPA is not installed")
    return request.param


def traced(function):
    builder = Builder(2)
    return builder.finish(function(builder.inputs))


def gaps(function, regions, A, b):
    """Asserts the enclosure, and returns the widths [cell, point, y]."""
    points = points_in(regions, 60)
    lower, upper = (np.einsum("kyx,kpx->kpy", A[:, side], points) + b[:, None, side] for side in (0, 1))
    values = function(points)
    assert (lower <= values).all()
    assert (values <= upper).all()
    return upper - lower


def widths(dynamics, cells, method, box=SQUARE):
    inclusion = compute_bounds(dynamics, Grid.uniform(box, cells), method)
    return gaps(dynamics, inclusion.partition.regions, inclusion.A, inclusion.b)


@pytest.mark.parametrize("function", ["leaky", "tanh", "sigmoid", "elu", "softplus", "silu", "gelu", "sin"])
def test_random_networks_are_enclosed_ever_more_tightly(method, function):
    for seed in range(2):
        dynamics = random_network(seed, widths=(10, 9, 8), function=function, gain=2)
        assert widths(dynamics, 24, method).mean() < widths(dynamics, 3, method).mean() / 16


TRAPS = {
    "the same input twice": lambda x: x[[0, 0]] * x[[0, 1]] - x[[1, 1]],
    "nested clip": lambda x: minimum(maximum(3 * x, -0.5), 0.8),
    "one-sided clip": lambda x: minimum(x * x[::-1], 0.1),
    "two-variable max": lambda x: maximum(x, apply("cos", 4 * x[::-1])),
    "residual": lambda x: x + apply("leaky", x - apply("leaky", x[::-1] - 0.2, 0.1)),
    "quotient": lambda x: x[::-1] / (1.2 + apply("sin", 3 * x)),
    "dead neuron as an output": lambda x: apply("leaky", x - 5) * x,
    "absolute value": lambda x: apply("leaky", x - 0.3, -1.0) ** 3.0,
}


@pytest.mark.parametrize("trap", TRAPS)
def test_branching_graphs_are_enclosed(method, trap):
    for cells in (1, 7):
        assert np.isfinite(widths(Dynamics.from_graph(traced(TRAPS[trap])), cells, method)).all()


def test_a_norm_is_bounded_at_the_origin():
    norm = traced(lambda x: (x * x + (x * x)[::-1]) ** 0.5)
    assert np.isfinite(widths(Dynamics.from_graph(norm), 5, "crown")).all()


def test_only_cells_where_a_divisor_may_vanish_are_unbounded(method, caplog):
    inclusion = compute_bounds(
        Dynamics.from_graph(traced(lambda x: x[::-1] / x[[0, 0]])), Grid.uniform(SQUARE, [5, 1]), method
    )
    assert inclusion.bounded.tolist() == [True, True, False, True, True]
    assert "1 of 5 cells" in caplog.text


def test_margins_cover_cancellation_in_exact_arithmetic():
    graph = traced(lambda x: (x * 0.1 + 1e9).affine([[3.3, -3.3], [0.7, 0.1]]) - [0.0, 8e8])
    inclusion = compute_bounds(Dynamics.from_graph(graph), Grid.uniform(SQUARE, 3))
    exact = np.vectorize(Fraction)
    for region, A, b in zip(*map(exact, (inclusion.partition.regions, inclusion.A, inclusion.b)), strict=True):
        for x in region:
            y = exact([[3.3, -3.3], [0.7, 0.1]]) @ (x * Fraction(0.1) + 10**9) - [0, 8 * 10**8]
            assert (A[0] @ x + b[0] <= y).all()
            assert (y <= A[1] @ x + b[1]).all()


@pytest.mark.parametrize("method", ["crown", "alpha-crown"])
@pytest.mark.parametrize(
    "equation",
    [
        "exp(x) / (1 + exp(x))",
        "1e200 * ((1e-200 * exp(x) + 1e-9) * (1e-200 * x + 1e-201))",
        "1e200 * leaky_relu(-1e-200 * exp(x), 1e-200)",
    ],
)
def test_margins_cover_a_coefficient_that_underflows_on_a_huge_value(method, equation):
    assert np.isfinite(widths(from_equations([equation]), 1, method, Box([460], [460.5]))).all()


@pytest.mark.parametrize("cells", [4, 5])
def test_a_cell_on_a_switch_is_covered_by_both_modes(method, cells):
    left = Mode(traced(lambda x: 0.5 * x), Box([-1, -1], [0, 1]))
    right = Mode(traced(lambda x: apply("sin", x) + 1), Box([0, -1], [1, 1]))
    for modes in ((left, right), (right, left)):
        width = widths(Dynamics(modes), cells, method)
        assert width.max() > 1
        assert width[0].max() < 1e-9


@pytest.mark.parametrize("cells", [1, 2, 3])
def test_a_cell_where_four_modes_meet_is_covered_by_all(method, cells):
    rng = np.random.default_rng(cells)
    quadrants = [Box(corner, np.add(corner, 1)) for corner in rng.permutation([[-1, -1], [0, 0], [-1, 0], [0, -1]])]
    modes = tuple(Mode(random_network(seed).modes[0].graph, box) for seed, box in enumerate(quadrants))
    for order in (modes, modes[::-1]):
        assert np.isfinite(widths(Dynamics(order), cells, method)).all()


def test_modes_must_cover_the_grid():
    with pytest.raises(InputError, match="leave a gap"):
        compute_bounds(Dynamics((Mode(traced(lambda x: 0.5 * x), Box([-1, -1], [0.01, 1])),)), Grid.uniform(SQUARE, 2))


def test_alpha_crown_is_never_looser_and_often_tighter():
    dynamics, grid = random_network(3, widths=(16, 16, 16), gain=2), Grid.uniform(SQUARE, 4)
    centres = grid.regions().mean(axis=1)
    plain, tuned = (
        np.einsum("kyx,kx->ky", bounds.A[:, 1] - bounds.A[:, 0], centres) + bounds.b[:, 1] - bounds.b[:, 0]
        for bounds in (compute_bounds(dynamics, grid, name) for name in ("crown", "alpha-crown"))
    )
    assert (tuned <= plain + 1e-12).all()
    assert tuned.mean() < 0.97 * plain.mean()


def test_threads_do_not_change_the_result():
    one, two = (
        compute_bounds(random_network(0), Grid.uniform(SQUARE, 40), execution=Execution(threads=n)) for n in (1, 2)
    )
    assert one.hash == two.hash


def test_a_grid_past_the_memory_limit_is_refused_before_allocating():
    with pytest.raises(ResourceError, match="GB of memory"):
        compute_bounds(random_network(0), Grid.uniform(SQUARE, 40_000), execution=Execution(memory_limit=1e9))


@pytest.mark.skipif(HAS_LIRPA, reason="auto_LiRPA is installed")
def test_an_absent_auto_lirpa_says_how_to_get_it():
    with pytest.raises(InputError, match="auto_LiRPA"):
        compute_bounds(random_network(0), Grid.uniform(SQUARE, 2), "auto_lirpa")


def test_every_reference_model_is_enclosed(reference, method):
    paths = sorted([*reference.rglob("*.onnx"), *reference.rglob("*.onnx.gz")])
    assert len(paths) >= 16
    for path in paths:
        graph = load_model(path)
        centres = np.random.default_rng(0).uniform(-0.5, 0.5, (6, 1, graph.inputs))
        regions = centres + np.geomspace(1e-3, 0.3, 6)[:, None, None] * [[-1], [1]]
        assert np.isfinite(gaps(graph, regions, *PROPAGATORS[method](graph, regions))).all(), path.name
