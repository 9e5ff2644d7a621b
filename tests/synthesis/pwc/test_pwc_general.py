"""Every additive law, sets with constraints and each goal: against true risks, and through the checker."""

import dataclasses

import numpy as np
import pytest
from exact import ATOMS, DENSITIES, ball, chain_risk, distribution, random_law, random_problem, true_risk

from nnsbf.bounds import Execution, Grid, System, compute_bounds, compute_kernel, load_kernel, save_kernel
from nnsbf.bounds.kernel.axes import LawAxes
from nnsbf.models import (
    Box,
    Discrete,
    Dynamics,
    InputError,
    Interval,
    Noise,
    Normal,
    Specification,
    TruncatedNormal,
    Uniform,
    from_equations,
)
from nnsbf.synthesis import (
    Cegis,
    Certificate,
    CheckFailed,
    Dual,
    DynamicProgramming,
    GradientDescent,
    SumOfSquares,
    check_certificate,
    synthesize_barrier,
)
from nnsbf.synthesis.check.cells.masses import LawAxis

ONE_THREAD, DP = Execution(threads=1), DynamicProgramming()
KINDS = (*DENSITIES, *ATOMS)
PAIRS = [(kind, KINDS[(3 * number + 1) % len(KINDS)]) for number, kind in enumerate(KINDS)]
HALVING, LINE = Dynamics.linear([[0.5]]), Box(-1, 1)


def prove(system, spec, cells, method=DP, splits=1):
    inclusion = compute_bounds(system.dynamics, Grid.uniform(spec.safe, cells), execution=ONE_THREAD)
    kernel = compute_kernel(System(inclusion, system.noise), None, splits, ONE_THREAD)
    result = synthesize_barrier(method, kernel, spec, ONE_THREAD)
    return Certificate(spec, system.noise, result, system.dynamics, inclusion, kernel_splits=splits)


def checked(certificate):
    return check_certificate(certificate, execution=ONE_THREAD).certificate.risk_bound


def rejected(certificate, match, noise=None):
    noise = noise.fitted(certificate.spec.dim) if noise else certificate.noise
    with pytest.raises(CheckFailed, match=match):
        checked(dataclasses.replace(certificate, noise=noise))


def with_spec(certificate, **changes):
    return dataclasses.replace(certificate, spec=dataclasses.replace(certificate.spec, **changes))


def with_values(certificate, values, risks):
    result = certificate.result
    barrier = dataclasses.replace(result.barrier, values=values)
    result = dataclasses.replace(result, barrier=barrier, risk_by_horizon=risks, cell_risk=None)
    return dataclasses.replace(certificate, result=result)


@pytest.mark.parametrize("kind", [*DENSITIES, "discrete"])
def test_mass_ranges_are_the_extremes_over_the_means(kind):
    rng = np.random.default_rng(5)
    law, edges = random_law(kind, rng), np.unique(rng.integers(-48, 48, 12)) / 64
    for least, most in np.sort(rng.integers(-32, 32, (8, 2))) / 64:
        ends = edges - np.arange(least, most + 1e-9, 1 / 1024)[:, None] - 1 / 32
        if kind == "discrete":
            below, upto = (side(law.values, ends[..., None]) @ law.probabilities for side in (np.less, np.less_equal))
        else:
            below = upto = distribution(law).cdf(ends)
        opened, closed = (below[:, 1:] - upto[:, :-1]).min(axis=0), (upto[:, 1:] - below[:, :-1]).max(axis=0)
        means, engine, checker = np.array([[least], [most]]), LawAxes((law,), np.array([1 / 32])), LawAxis(law, 1 / 32)
        found = engine.mass_range(0, edges, *means), checker.masses(edges, *means)
        for lower, upper in found:
            assert ((opened - 1e-9 <= lower) & (lower <= opened + 1e-15)).all()
            assert ((closed - 1e-15 <= upper) & (upper <= closed + 1e-9)).all()
        assert ((found[0][0] <= found[1][0]) & (found[1][1] <= found[0][1])).all()
        leaves = (upto[:, 3] + 1 - below[:, -3]).max()
        for upper in (engine.escape_range(0, *edges[[3, -3]], *means)[1], checker.outside(*edges[[3, -3]], *means)):
            assert leaves - 1e-15 <= upper <= leaves + 1e-9


@pytest.mark.parametrize("goal", ["safe", "target", "final"])
@pytest.mark.parametrize("kinds", [*((kind,) for kind in KINDS), *PAIRS], ids="-".join)
def test_dp_is_above_the_true_risk_and_checks(kinds, goal):
    seed = sum(map(ord, "".join(kinds) + goal))
    system, spec = random_problem(seed, kinds, goal, constraints=seed % 2)
    bound = checked(prove(system, spec, 256 if len(kinds) == 1 else 16, splits=1 + seed % 3 // 2))
    risk, error = true_risk(system, spec)
    assert bound >= risk - error
    if kinds[0] in DENSITIES and len(kinds) == 1:
        assert bound <= risk + 0.06


@pytest.mark.parametrize("kind", KINDS)
def test_stationary_barriers_are_above_dp_and_check(kind):
    system, spec = random_problem(3, [kind], constraints=True)
    methods = DP, Dual(), Cegis(), GradientDescent(num_iterations=30)
    dp, dual, cegis, gd = (checked(prove(system, spec, 64, method)) for method in methods)
    risk, error = true_risk(system, spec)
    assert risk - error <= dp <= dual + 1e-9
    assert dual == pytest.approx(cegis, abs=1e-5)
    assert dual <= gd + 1e-6


@pytest.mark.parametrize("kinds", [*((kind,) for kind in KINDS), ("uniform", "discrete"), ("laplace", "none")], ids=str)
def test_sos_takes_every_law_with_moments(kinds):
    system, spec = random_problem(1, kinds)
    if kinds[0] in ("truncated_normal", "interval"):
        with pytest.raises(InputError, match="--method auto"):
            synthesize_barrier(SumOfSquares(4), system, spec)
        return
    result = synthesize_barrier(SumOfSquares(8 if len(kinds) == 1 else 4), system, spec, ONE_THREAD)
    certificate, (risk, error) = Certificate(spec, system.noise, result, system.dynamics), true_risk(system, spec)
    assert risk - error <= checked(certificate) < 1
    towards_the_obstacle = system.noise.mean + spec.obstacles[0].corners.mean(axis=0) / 4
    rejected(certificate, "expectation", noise=Noise(laws=system.noise.laws, mean=towards_the_obstacle))
    rejected(certificate, "no exact moments", noise=Noise(laws=[TruncatedNormal(0.01, -1, 1)] * spec.dim))
    rejected(with_spec(certificate, target=spec.safe), "proves nothing about a target")


def test_sos_does_not_take_skewed_noise_for_symmetric():
    system = System(HALVING, Noise(laws=Discrete((-0.1, 0.4), (0.8, 0.2))))
    result = synthesize_barrier(SumOfSquares(6), system, Specification(Box(-0.6, 0.6), Box(0, 0), horizon=3))
    assert result.barrier.coefficients[1::2].any()
    assert not result.notes


@pytest.mark.parametrize("obstacle", [Box(0.5, 0.75), Box(0.5, 0.5), Box(1, 2), ball([0.625], 0.125)], ids=str)
@pytest.mark.parametrize("method", [DP, Dual()], ids=["dp", "dual"])
def test_an_atom_on_an_obstacles_face_is_unsafe(obstacle, method, tmp_path):
    system = System(Dynamics.linear([[0.0]]), Noise(laws=Discrete((0.1, obstacle.low[0]), (0.875, 0.125))))
    spec = Specification(LINE, Box(0, 0), obstacle)
    assert chain_risk(system, spec, [[0.0]]) == 0.125
    assert checked(prove(system, spec, 8, method)) == pytest.approx(0.125, rel=1e-6)
    save_kernel(compute_kernel(system, Grid.uniform(LINE, 8)), tmp_path / "kernel.nc")
    kernel = load_kernel(tmp_path / "kernel.nc")
    assert kernel.atoms
    assert kernel.noise_hash == system.noise.hash
    result = synthesize_barrier(method, kernel, spec)
    assert checked(Certificate(spec, None, result, kernel=kernel, imported="kernel")) >= 0.125


def test_a_flat_obstacle_between_cells_is_not_overlooked():
    system = System(Dynamics.linear([[0.0]]), Noise(laws=Discrete((0.1, 0.5), (0.875, 0.125))))
    spec = Specification(LINE, Box(0, 0))
    rejected(with_spec(prove(system, spec, 8), obstacles=Box(0.5, 0.5)), "must be 1")
    kernel = compute_kernel(system, Grid.uniform(LINE, 8))
    alone = Certificate(spec, None, synthesize_barrier(DP, kernel, spec), kernel=kernel, imported="kernel")
    rejected(with_spec(alone, obstacles=Box(0.5, 0.5)), "must be 1")


def test_an_unsafe_start_that_samples_miss_is_covered():
    system, speck = System(Dynamics.linear([[0.0]]), Noise(std=0.01)), ball([0.71], 1e-7)
    spec = Specification(LINE, Box(0.6, 0.9), Box(0.5, 1, speck.constraints), 2)
    assert spec.unsafe_start() is None
    certificate = prove(system, spec, 16)
    assert (checked(certificate), certificate.result.risk_by_horizon[0]) == (1, 1)
    rejected(with_spec(prove(system, dataclasses.replace(spec, obstacles=()), 16), obstacles=spec.obstacles), "be 1")


def test_a_run_that_is_safe_but_never_arrives_fails():
    system = System(HALVING, Noise(laws=Uniform(-0.1, 0.1)))
    safety = prove(system, Specification(LINE, Box(0, 0.1), horizon="forever"), 32)
    assert checked(safety) == 0
    certificate = prove(system, dataclasses.replace(safety.spec, target=Box(0.5, 0.75)), 32)
    assert checked(certificate) == 1
    fixed_point = np.repeat([[3e-9], [2e-9], [1e-9]], 32, axis=1)
    rejected(with_values(certificate, fixed_point, np.r_[1.0, [3e-9] * 4]), "expectation condition fails at step 2")


@pytest.mark.parametrize("kind", ["normal", "uniform", "laplace"])
def test_reaching_a_target_at_some_time(kind):
    system, spec = random_problem(2, [kind], "target", horizon="forever")
    certificate, (risk, error) = prove(system, spec, 128), true_risk(system, spec)
    assert risk - error <= checked(certificate) <= 1.5 * risk + 1e-4
    risks = certificate.result.risk_by_horizon
    assert (np.diff(risks) <= 1e-12).all()
    rejected(with_values(certificate, certificate.result.barrier.values, np.full(risks.size, risks[-1])), "by_horizon")


def test_safety_for_ever_needs_cells_that_cannot_be_left():
    spec = Specification(LINE, Box(-0.9, -0.9), Box(-0.625, -0.5), "forever")
    system = System(HALVING, Noise(laws=Uniform(-0.125, 0.125)))
    certificate = prove(system, spec, 256)
    assert 0.3 <= checked(certificate) <= 0.35  # only the first step can end in the obstacle: 0.075 of 0.25
    rejected(certificate, "may leave", noise=Noise(std=1e-3))
    rejected(certificate, "may leave", noise=Noise(laws=Discrete((0.0, 2.0), (1.0, 1e-200))))
    unbounded = prove(System(HALVING, Noise(std=1e-3)), spec, 32).result
    assert unbounded.risk_bound == 1
    assert "give a horizon" in unbounded.notes[0]


def test_the_risk_of_a_final_set_falls_and_rises():
    system = System(HALVING, Noise(laws=Uniform(-0.01, 0.01)))
    spec = Specification(LINE, Box(0.8, 0.8), horizon=4, final=Box(0.125, 0.25))
    certificate = prove(system, spec, 128)
    assert checked(certificate) == 1
    np.testing.assert_allclose(certificate.result.risk_by_horizon, [1, 1, 0, 1, 1], atol=1e-9)
    values, risks = certificate.result.barrier.values, certificate.result.risk_by_horizon
    rejected(with_values(certificate, values, np.minimum.accumulate(risks)), "risk_bound")
    rejected(with_values(certificate, values, np.where(np.arange(5) == 1, 0.5, risks)), "risk_by_horizon")
    reaching = prove(system, dataclasses.replace(spec, target=spec.final, final=()), 128)
    assert checked(reaching) < 1e-9
    rejected(with_spec(reaching, target=(), final=spec.final), "expectation")


@pytest.mark.parametrize("goal", ["target", "final"])
def test_a_smaller_set_or_more_noise_is_rejected(goal):
    system, spec = random_problem(4, ["triangular"], goal)
    certificate, [box] = prove(system, spec, 64), spec.goal.sets
    assert checked(certificate) < 0.9
    rejected(with_spec(certificate, **{goal: Box(box.low + 1e-9, box.high)}), "expectation")
    inner = ball(box.corners.mean(axis=0), 0.1).constraints
    rejected(with_spec(certificate, **{goal: Box(box.low, box.high, inner)}), "expectation")
    rejected(with_spec(certificate, safe=Box(-1, 1, ball([0.0], 0.9).constraints)), "must be 1")
    rejected(certificate, "expectation", noise=system.noise.scaled(1.05))
    rejected(certificate, "expectation", noise=Noise(laws=Interval(*system.noise.laws[0].support)))
    rejected(certificate, "expectation", noise=Noise(laws=system.noise.laws, mean=system.noise.mean + 0.01))


@pytest.mark.parametrize("law", [Normal(0.02), Uniform(-0.05, 0.05)], ids=str)
@pytest.mark.parametrize("splits", [1, 2])
def test_a_step_does_not_land_between_the_branches_of_a_jump(law, splits):
    system = System(from_equations(["where(x < 0.03, 0.6, -0.6)"], states=["x"]), Noise(laws=law))
    spec = Specification(LINE, Box(0, 0.06), Box(-0.375, -0.25), 2)
    assert checked(prove(system, spec, 16, splits=splits)) < 1e-9
    for side in (Box(0.625, 0.75), Box(-0.75, -0.625)):
        spec = dataclasses.replace(spec, obstacles=side, horizon=1)
        assert checked(prove(system, spec, 16, splits=splits)) == pytest.approx(distribution(law).sf(0.025))


def test_what_a_kernel_cannot_describe_is_refused():
    plane, correlated = Box([-1, -1], [1, 1]), Noise(covariance=[[0.02, 0.01], [0.01, 0.02]])
    system, spec = System(Dynamics.linear(np.eye(2) / 2), correlated), Specification(plane, Box([0, 0], [0, 0]))
    with pytest.raises(InputError, match=r"correlated noise.*auto"):
        compute_kernel(system, Grid.uniform(plane, 4))
    for method in (DP, Dual(), Cegis(), GradientDescent(), SumOfSquares()):
        with pytest.raises(InputError, match="correlated noise: use --method auto"):
            synthesize_barrier(method, system, spec)
    certificate = prove(System(system.dynamics, Noise(laws=Normal(0.1, 0.01))), spec, 4, Dual())
    rejected(certificate, "correlated noise", noise=correlated)
    rejected(with_spec(certificate, final=plane), "a final set")
    with pytest.raises(InputError, match="a target: use --method auto"):
        prove(System(HALVING, Noise(std=0.1)), Specification(LINE, LINE, target=LINE), 4, Dual())
