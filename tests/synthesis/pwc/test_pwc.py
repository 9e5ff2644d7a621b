"""One suite for the four engines on a kernel."""

import itertools
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog
from systems import contraction, least_plausible_risk, points_in, random_problem

from nnsbf.bounds import Grid, Kernel, System, compute_kernel, load_kernel
from nnsbf.bounds.partition.grids import Partition
from nnsbf.models import Box, Dynamics, GaussianNoise, InputError, Specification
from nnsbf.synthesis import Cegis, Dual, DynamicProgramming, GradientDescent, synthesize_barrier
from nnsbf.synthesis.pwc.chain import Chain

STATIONARY = [Dual(), Cegis(), GradientDescent()]
ENGINES = [DynamicProgramming(), *STATIONARY]


def by_name(engine):
    return engine.name


def assert_optimal(engine, kernel, spec, stationary, stepwise):
    risk = synthesize_barrier(engine, kernel, spec).risk_bound
    if engine.name == "dp":
        assert risk == pytest.approx(stepwise, abs=1e-8)
    elif engine.name == "gd":
        assert stationary - 1e-8 <= risk <= 1.02 * stationary
    else:
        assert risk == pytest.approx(stationary, abs=1e-6)


@pytest.mark.parametrize("engine", ENGINES, ids=by_name)
@pytest.mark.parametrize(
    ("cells", "stationary", "stepwise"),
    [(8, 0.00902523, 0.00673256), (15, 0.00158037, 0.00118696), (19, 0.00102028, 0.00077477)],
)
def test_known_optima_of_the_contraction(engine, cells, stationary, stepwise):
    system, spec = contraction()
    assert_optimal(engine, compute_kernel(system, Grid.uniform(spec.safe, cells)), spec, stationary, stepwise)


@pytest.mark.parametrize("engine", ENGINES, ids=by_name)
@pytest.mark.parametrize(
    ("cells", "one_step", "ten_steps", "stepwise"),
    [
        (120, 0.11730817, 1, 0.85877106),
        (240, 0.05753579, 0.57535793, 0.02402914),
        (480, 0.03183266, 0.31832663, 0.00021881),
    ],
)
def test_known_optima_of_the_stored_pendulum(reference, engine, cells, one_step, ten_steps, stepwise):
    kernel = load_kernel(reference / f"kernels/pendulum_{cells}.nc")
    sets = kernel.partition.box, Box([0.001] * 2, [0.01] * 2)
    assert_optimal(engine, kernel, Specification(*sets, horizon=10), ten_steps, stepwise)
    if engine.name != "dp":
        assert_optimal(engine, kernel, Specification(*sets, horizon=1), one_step, None)


def random_kernel(seed, cells=4):
    rng = np.random.default_rng(seed)
    centre = rng.dirichlet([1] * cells + [0.05], cells)
    lower, upper = centre * rng.uniform(0.6, 1, centre.shape), np.minimum(centre * rng.uniform(1, 1.5, centre.shape), 1)
    partition = Partition.from_grid(Grid.uniform(Box(0, cells), cells))
    targets = np.tile(np.arange(cells + 1, dtype=np.int32), cells)
    return Kernel(partition, np.arange(cells + 1) * (cells + 1), targets, lower.ravel(), upper.ravel())


def vertices(kernel, cell):
    """Every order of filling a row, in exact arithmetic."""
    lower, upper = (
        [Fraction(p) for p in side[slice(*kernel.starts[cell : cell + 2])]] for side in (kernel.lower, kernel.upper)
    )
    for order in itertools.permutations(range(len(lower))):
        masses = list(lower)
        for target in order:
            masses[target] += min(upper[target] - lower[target], 1 - sum(masses))
        yield masses


@pytest.mark.parametrize("seed", range(4))
def test_the_worst_expectation_is_just_above_that_of_every_vertex(seed):
    kernel, values = random_kernel(seed), np.random.default_rng(seed).choice([0, 1e-9, 0.3, 0.7, 1], 4)
    bounds = Chain.of(kernel, Specification(Box(0, 4), Box(0.5, 0.5)), "dp").expectations(values)
    for cell, bound in enumerate(bounds):
        worst = max(
            sum(p * Fraction(b) for p, b in zip(masses, [*values, 1], strict=True)) for masses in vertices(kernel, cell)
        )
        assert worst <= bound <= worst + 1e-9


@pytest.mark.parametrize("engine", [Dual(), Cegis(), Dual("clarabel"), Cegis("scipy")], ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_that_of_the_program_over_all_vertices(engine, seed):
    kernel, rows, limits = random_kernel(seed), [[1, 0, 0, 0, -1, 0]], [0]
    for cell in range(4):
        for masses in np.array(list(vertices(kernel, cell)), dtype=float):
            rows.append([*(masses[:4] - np.eye(4)[cell]), 0, -1])
            limits.append(-masses[4])
    optimum = linprog([0, 0, 0, 0, 1, 3], rows, limits).fun
    result = synthesize_barrier(engine, kernel, Specification(Box(0, 4), Box(0.5, 0.5), horizon=3))
    assert result.risk_bound == pytest.approx(optimum, abs=1e-6)


@cache
def solved(seed):
    system, spec = random_problem(seed)
    system = System(system.dynamics, GaussianNoise(system.noise.std / 1.5))
    kernel = compute_kernel(system, Grid.uniform(spec.safe, 12))
    return system, spec, [synthesize_barrier(engine, kernel, spec) for engine in ENGINES]


@pytest.mark.parametrize("seed", range(4))
def test_bounds_are_ordered_and_above_the_simulation(seed):
    system, spec, results = solved(seed)
    dp, dual, cegis, gd = (result.risk_bound for result in results)
    assert least_plausible_risk(system, spec) <= dp <= dual * (1 + 1e-8)
    assert dual == pytest.approx(cegis, abs=1e-6)
    assert dual <= gd + 1e-7


@pytest.mark.parametrize("engine", range(1, 4))
def test_the_barrier_meets_its_conditions_on_the_true_system(engine):
    system, spec, results = solved(1)
    result, rng = results[engine], np.random.default_rng(0)
    assert result.risk_bound < 1
    assert Fraction(result.risk_bound) >= Fraction(result.eta) + spec.horizon * Fraction(result.beta)
    assert Fraction(result.safety_bound) + Fraction(result.risk_bound) <= 1
    assert result.beta == result.cell_beta.max()
    assert result.barrier(points_in(np.array([box.corners for box in spec.initial]), 50)).max() <= result.eta
    assert (result.barrier(points_in(spec.obstacles[0].corners[None], 50)) == 1).all()
    assert result.barrier([[0.81, 0], [np.nan, 0]]).tolist() == [1, 1]
    points = rng.uniform(-0.8, 0.8, (60, 2))
    following = result.barrier(system.dynamics(points)[:, None] + rng.normal(size=(20_000, 2)) * system.noise.std)
    assert (following.mean(axis=1) <= result.barrier(points) + result.beta + 5 * following.std(axis=1) / 140).all()


def test_pruning_never_lowers_an_expectation():
    system, spec = contraction()
    chain = Chain.of(compute_kernel(system, Grid.uniform(spec.safe, 10)), spec, "dp")
    values, thin = np.random.default_rng(0).random(100), chain.thinned()
    assert thin.kernel.targets.size < chain.kernel.targets.size
    assert (thin.expectations(values) >= chain.expectations(values) - 1e-14).all()


def test_a_solver_that_drops_tiny_coefficients_cannot_hide_their_risk():
    system = System(Dynamics.linear([[0.0]]), GaussianNoise(1 / 7.5))  # leaves with probability 6.4e-14
    spec = Specification(Box(-1, 1), Box(0, 0), horizon=10)
    for engine in STATIONARY:
        assert synthesize_barrier(engine, compute_kernel(system, Grid.uniform(spec.safe, 4)), spec).risk_bound > 6.3e-13


def test_a_proposal_with_nan_or_negative_values_proves_nothing_false():
    system, spec = contraction()
    chain = Chain.of(compute_kernel(system, Grid.uniform(spec.safe, 8)), spec, "dual")
    assert chain.certify("dual", np.full(64, np.nan)).risk_bound == 1
    assert chain.certify("dual", np.full(64, -5.0)).risk_bound >= 0.00902523


@pytest.mark.parametrize("engine", ENGINES, ids=by_name)
def test_an_initial_set_that_no_cell_covers_is_refused(engine):
    with pytest.raises(InputError, match="initial set"):
        synthesize_barrier(engine, random_kernel(0), Specification(Box(0, 9), Box(5, 6)))


@pytest.mark.parametrize("engine", ENGINES, ids=by_name)
def test_a_start_in_a_cell_with_an_obstacle_or_outside_the_safe_set_proves_nothing(engine):
    kernel = random_kernel(0)
    for spec in (
        Specification(Box(0, 4), Box(0.1, 0.2), Box(0.8, 0.9)),
        Specification(Box(0, 3.5), Box(3.2, 3.3)),
        Specification(Box(0, 4), Box(0, 1), Box(0, 4)),
    ):
        assert synthesize_barrier(engine, kernel, spec).safety_bound == 0


def test_options_are_validated():
    for make in (
        lambda: Cegis(num_iterations=0),
        lambda: GradientDescent(momentum=1),
        lambda: GradientDescent(decay=np.nan),
    ):
        with pytest.raises(InputError, match=r"synthesis\."):
            make()
    with pytest.raises(InputError, match="not installed"):
        synthesize_barrier(Dual("nothing"), random_kernel(0), Specification(Box(0, 4), Box(1, 1)))
