"""The engine's barriers against dense samples and quadrature, and its refusals."""

import dataclasses
import itertools
import sys
import time

import cvxpy
import numpy as np
import pytest
from systems import contraction, least_plausible_risk, points_in, random_network

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.inclusion.propagation import compute_bounds
from nnsbf.bounds.kernel.transitions import compute_kernel
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.dynamics import Dynamics, Mode
from nnsbf.models.equations.plant import from_equations
from nnsbf.models.errors import InputError, ResourceError, SolverError, TimeLimitError
from nnsbf.models.noise.noise import GaussianNoise
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.algorithms import SumOfSquares, synthesize_barrier
from nnsbf.synthesis.check.polynomial.verdict import check_polynomial
from nnsbf.synthesis.sos import interior, is_polynomial, search, symmetry
from nnsbf.synthesis.sos.barrier import PolynomialBarrier

SQUARE, START = Box([-1, -1], [1, 1]), Box([-0.1, -0.1], [0.1, 0.1])


def equations(*texts):
    return from_equations(list(texts), states=["x", "y"][: len(texts)])


def coupled():
    dynamics = equations("0.5*x + 0.3*x*y - 0.1", "0.4*y - 0.3*x^2")
    initial = [Box([-0.2, -0.1], [0, 0.1]), Box([0.1, 0.1], [0.1, 0.2])]
    obstacles = [Box([0.6, 0.5], [1.5, 0.8]), Box([-0.9, 0.7], [-0.9, 0.9])]
    spec = Specification(Box([-1, -1.2], [1.1, 1]), initial, obstacles, 5)
    return System(dynamics, GaussianNoise([0.08, 0.05])), spec


def van_der_pol():
    system = System(equations("x + 0.1*y", "y + 0.1*(-x + (1 - x^2)*y)"), GaussianNoise(0.02))
    return system, Specification(Box([-3, -3], [3, 3]), SQUARE, horizon=10)


def thermostat():
    system = System(equations("4.32 + 0.7455988625*x + 0.0017422475*x^2"), GaussianNoise(0.1))
    return system, Specification(Box([1], [50]), Box([19.5], [20]), [Box([1], [17]), Box([23], [50])], 10)


def switched():
    left = Mode(equations("0.5*x + 0.2*y^2", "0.6*y").modes[0].graph, Box([-1, -1], [0.25, 1]))
    right = Mode(equations("0.3 - 0.7*x", "0.4*y + 0.2*x").modes[0].graph, Box([0.25, -1], [2, 1]))
    return System(Dynamics((left, right)), GaussianNoise(0.1)), Specification(SQUARE, START, horizon=3)


def network():
    """Its cells reach past the safe set, and one has no bounds."""
    inclusion = compute_bounds(random_network(0, gain=0.3), Grid.uniform(Box([-1.2, -1], [1, 1.1]), 6))
    A, b = inclusion.A.copy(), inclusion.b.copy()
    A[-1], b[-1, 0], b[-1, 1] = 0, -np.inf, np.inf
    spec = Specification(SQUARE, START, Box([-1, 0.8], [-0.7, 1]), 3)
    return System(Inclusion(inclusion.partition, A, b), GaussianNoise(0.05)), spec


def many_boxes():
    """More initial boxes, obstacles and pieces than enter the program at the start."""
    places = np.linspace(-0.9, 0.85, search.EAGER + 2)
    obstacles = [Box([x, 0.8 + 0.1 * x], [x + 0.05, 0.95]) for x in places]
    initial = [Box([x / 5, -0.1], [x / 5 + 0.01, x / 10]) for x in places]
    system = System(Dynamics.linear([[0.5, 0.2], [-0.1, 0.6]]), GaussianNoise(0.08))
    return system, Specification(SQUARE, initial, obstacles, 4)


def expectation(barrier, means, std):
    """Gauss-Hermite quadrature, which is exact for the barrier's degree."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(barrier.degree // 2 + 1)
    picks = np.array(list(itertools.product(range(nodes.size), repeat=std.size)))
    return barrier(means[:, None] + nodes[picks] * std) @ (weights / weights.sum())[picks].prod(axis=1)


def steps(dynamics, spec):
    """States, each with a mean that the dynamics allow."""
    if isinstance(dynamics, Dynamics):
        states = points_in(spec.safe.corners[None], 4000)[0]
        return states, dynamics(states)
    known = dynamics.bounded
    states = points_in(dynamics.partition.regions[known], 200)
    lower, upper = (states @ dynamics.A[known, side].mT + dynamics.b[known, None, side] for side in (0, 1))
    shares = np.clip(np.random.default_rng(1).uniform(-1, 2, states.shape), 0, 1)
    return states.reshape(-1, spec.dim), (lower + shares * (upper - lower)).reshape(-1, spec.dim)


def assert_is_barrier(result, system, spec):
    barrier, (low, high) = result.barrier, spec.safe.corners
    scales = np.repeat([1, 1.05, 1.5, 4, 100, 1e4], 2000)[:, None]
    points = (low + high) / 2 + scales * (high - low) / 2 * np.random.default_rng(0).uniform(-1, 1, (12000, spec.dim))
    assert barrier(points).min() >= 0
    assert barrier(points[~spec.is_safe(points)]).min() >= 1
    for box in spec.obstacles:
        assert barrier(points_in(box.corners[None], 200)).min() >= 1 - 1e-12
    for box in spec.initial:
        assert barrier(points_in(box.corners[None], 200)).max() <= result.eta + 1e-12
    states, means = steps(system.dynamics, spec)
    growth = expectation(barrier, means, system.noise.std) - barrier(states)
    assert growth[spec.is_safe(states)].max() <= result.beta + 1e-12
    eta, beta = check_polynomial(barrier.to_arrays(), spec, system.noise, system.dynamics)
    assert eta <= result.eta
    assert beta <= result.beta
    assert result.risk_bound >= result.eta + spec.horizon * result.beta


@pytest.mark.parametrize(
    ("case", "degree"),
    [(contraction, 10), (coupled, 6), (van_der_pol, 4), (thermostat, 8), (switched, 4), (network, 4), (many_boxes, 4)],
)
def test_barrier_conditions_hold(case, degree):
    system, spec = case()
    result = synthesize_barrier(SumOfSquares(degree), system, spec)
    assert result.risk_bound < 0.9
    assert_is_barrier(result, system, spec)
    if isinstance(system.dynamics, Dynamics):
        assert result.risk_bound >= least_plausible_risk(system, spec, runs=1000)


@pytest.mark.parametrize(
    ("case", "degree", "optimum"), [(contraction, 8, 0.006248), (van_der_pol, 6, 0.5939), (thermostat, 8, 1.6e-7)]
)
def test_bound_is_near_the_known_optimum(case, degree, optimum):
    assert synthesize_barrier(SumOfSquares(degree), *case()).risk_bound <= 1.01 * optimum


@pytest.mark.parametrize("case", [network, many_boxes])
def test_adding_conditions_lazily_reaches_the_whole_programs_optimum(case, monkeypatch):
    lazily = synthesize_barrier(SumOfSquares(2), *case()).risk_bound
    monkeypatch.setattr(search, "EAGER", 1000)
    assert lazily == pytest.approx(synthesize_barrier(SumOfSquares(2), *case()).risk_bound, rel=0.02)
    assert lazily < 1


def test_symmetry_halves_the_terms_and_keeps_the_bound(monkeypatch):
    reduced = synthesize_barrier(SumOfSquares(4), *van_der_pol())
    assert np.count_nonzero(reduced.barrier.coefficients) == 9
    monkeypatch.setattr(symmetry, "of_problem", lambda conditions: ())
    assert reduced.risk_bound == pytest.approx(synthesize_barrier(SumOfSquares(4), *van_der_pol()).risk_bound, 1e-3)


@pytest.mark.parametrize("solver", ["Clarabel", "scs", "qics", "mosek"])
def test_other_solvers_agree(solver):
    pytest.importorskip(solver.lower())
    system, spec = contraction()
    result = synthesize_barrier(SumOfSquares(4, sdp_solver=solver), system, spec)
    assert_is_barrier(result, system, spec)
    assert result.risk_bound == pytest.approx(synthesize_barrier(SumOfSquares(4), system, spec).risk_bound, rel=0.01)


def spoil(monkeypatch, z=lambda z: z, factor=lambda factor: factor):
    honest = interior.solve

    def spoiled(program, execution):
        found = honest(program, execution)
        squares = [[one.map(factor) for one in group] for group in found.squares]
        return dataclasses.replace(found, z=z(found.z), squares=squares)

    monkeypatch.setattr(interior, "solve", spoiled)


@pytest.mark.parametrize(
    "change",
    [
        {"z": lambda z: 0.999 * z},
        {"z": lambda z: np.r_[z[:-2], 0, 0]},
        {"z": lambda z: z - 1e-4 * np.eye(z.size)[-3]},
        {"factor": lambda factor: 1.0001 * factor},
    ],
)
def test_a_spoiled_answer_is_charged_for(change, monkeypatch):
    system, spec = contraction()
    optimum = synthesize_barrier(SumOfSquares(4), system, spec).risk_bound
    spoil(monkeypatch, **change)
    result = synthesize_barrier(SumOfSquares(4), system, spec)
    assert optimum * (1 - 2e-4) <= result.risk_bound < 1
    assert_is_barrier(result, system, spec)


@pytest.mark.parametrize(
    "change",
    [{"z": np.zeros_like}, {"z": lambda z: z * np.nan}, {"factor": np.zeros_like}, {"factor": lambda L: L * np.nan}],
)
def test_a_ruined_answer_gives_the_trivial_bound(change, monkeypatch):
    spoil(monkeypatch, **change)
    result = synthesize_barrier(SumOfSquares(4), *contraction())
    assert (result.risk_bound, result.barrier.kind) == (1, "trivial")
    assert "solver" in result.notes[0]


@pytest.mark.parametrize(
    "dynamics", [("0.1*y + x", "1.1*y - 0.1*x + 0.1*y*x^2"), ("1e200*x^2", "y")], ids=["oscillator", "overflow"]
)
def test_an_unsafe_system_gets_safety_zero(dynamics):
    spec = Specification(Box([-6, -6], [6, 6]), Box([-5, -5], [5, 5]), horizon=10)
    result = synthesize_barrier(SumOfSquares(4), System(equations(*dynamics), GaussianNoise(0.02)), spec)
    assert result.safety_bound == 0
    assert "may be unsafe" in result.notes[0]


def line(std, horizon):
    system = System(Dynamics.linear([[0.5]]), GaussianNoise(std))
    return system, Specification(Box([-1], [1]), Box([0], [0]), horizon=horizon)


def test_a_degree_that_rounding_spoils_gives_way_to_a_lower_one():
    result = synthesize_barrier(SumOfSquares(48), *line(0.3, 10))
    assert result.risk_bound <= synthesize_barrier(SumOfSquares(12), *line(0.3, 10)).risk_bound
    assert "lost accuracy at degree 48" in result.notes[0]


def test_a_long_horizon():
    """x⁸ is a barrier with η = 0, and a β of about 1e-21."""
    assert synthesize_barrier(SumOfSquares(8), *line(1e-3, 100_000)).risk_bound < 1e-6


def test_lagrange_degree():
    low, plain, high = (synthesize_barrier(SumOfSquares(*d), *contraction()) for d in [(8, 2), (4,), (4, 6)])
    assert low.risk_bound == pytest.approx(plain.risk_bound)
    assert "above degree 4 must vanish" in low.notes[0]
    assert high.risk_bound <= plain.risk_bound * 1.001
    assert high.barrier.evidence["conditions"][:, 3].max() == 4
    assert_is_barrier(high, *contraction())


def test_barrier_prints_and_survives_storage():
    system, spec = coupled()
    barrier = synthesize_barrier(SumOfSquares(4), system, spec).barrier
    points = np.random.default_rng(0).uniform(-2, 2, (3, 20, 2))
    printed = from_equations([barrier.format(["theta", "omega"]), "omega"], states=["theta", "omega"])
    np.testing.assert_allclose(printed(points)[..., 0], barrier(points), rtol=1e-9)
    again = PolynomialBarrier.from_arrays(barrier.to_arrays(), spec)
    assert again.cells == barrier.cells > 1
    np.testing.assert_array_equal(again(points), barrier(points))
    with pytest.raises(InputError, match="last axis"):
        barrier([1.0])
    with pytest.raises(InputError, match="damaged"):
        PolynomialBarrier.from_arrays({**barrier.to_arrays(), "degree": np.array(6)}, spec)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("x*y^2 - x/3", True), ("2", True), ("sin(x)", False), ("1/x", False), ("x^1.5", False), ("(x^9)^9", False)],
)
def test_is_polynomial(text, expected):
    assert is_polynomial(equations(text, "y")) is expected


def test_memory_refusal_names_a_degree_that_fits():
    execution = Execution(memory_limit=2.1e8)
    with pytest.raises(ResourceError, match=r"GB.*use barrier_degree \d+") as refusal:
        synthesize_barrier(SumOfSquares(40), *contraction(), execution)
    degree = int(str(refusal.value).split()[-1])
    assert synthesize_barrier(SumOfSquares(degree), *contraction(), execution).risk_bound < 1
    with pytest.raises(ResourceError):
        synthesize_barrier(SumOfSquares(degree + 2), *contraction(), execution)
    with pytest.raises(ResourceError, match="past the limit of 60"):
        synthesize_barrier(SumOfSquares(10**9), *contraction())


def test_bad_input_is_explained(monkeypatch):
    system, spec = contraction()
    with pytest.raises(InputError, match="even degree"):
        SumOfSquares(5)
    with pytest.raises(InputError, match="give one of builtin"):
        synthesize_barrier(SumOfSquares(sdp_solver="simplex"), system, spec)
    with pytest.raises(InputError, match="not a polynomial"):
        synthesize_barrier(SumOfSquares(), System(random_network(0), system.noise), spec)
    with pytest.raises(InputError, match="must cover the safe set"):
        synthesize_barrier(SumOfSquares(), network()[0], Specification(Box([-2, -2], [2, 2]), START))
    kernel = compute_kernel(System(compute_bounds(system.dynamics, Grid.uniform(spec.safe, 2)), system.noise))
    with pytest.raises(InputError, match="not a kernel"):
        synthesize_barrier(SumOfSquares(), kernel, spec)
    with pytest.raises(TimeLimitError):
        synthesize_barrier(SumOfSquares(), system, spec, Execution(deadline=time.monotonic() - 1))
    monkeypatch.setitem(sys.modules, "mosek", None)
    with pytest.raises(InputError, match=r"pip install mosek"):
        synthesize_barrier(SumOfSquares(sdp_solver="mosek"), system, spec)


def test_a_solvers_crash_is_explained(monkeypatch):
    class Panic(BaseException):
        pass

    def crash(*_, **__):
        raise Panic("index out of bounds")

    monkeypatch.setattr(cvxpy.Problem, "solve", crash)
    with pytest.raises(SolverError, match=r"clarabel crashed .*index out of bounds"):
        synthesize_barrier(SumOfSquares(2, sdp_solver="clarabel"), *contraction())


def test_a_jump_is_no_polynomial():
    dynamics = from_equations(["0.5*x1 + where(x1 > 0.1, 0.8, 0)"])
    spec = Specification(Box(-1, 1), Box(0.2, 0.2), horizon=2)
    bounds = compute_bounds(dynamics, Grid.uniform(spec.safe, 8))
    assert not is_polynomial(dynamics)
    assert synthesize_barrier(SumOfSquares(), System(bounds, GaussianNoise(0.02)), spec).risk_bound == 1
