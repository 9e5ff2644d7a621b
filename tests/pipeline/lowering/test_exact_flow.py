"""``integrator: exact``, against mpmath's solver and flows in closed form."""

import dataclasses

import mpmath
import numpy as np
import pytest
from scipy.stats import norm

from nnsbf.bounds import System
from nnsbf.bounds.inclusion.flow.remainder import error_bounds
from nnsbf.bounds.inclusion.flow.step import step_graph
from nnsbf.models import Box, InputError, Noise, SoundnessError, from_ode
from nnsbf.models.dynamics import Mode
from nnsbf.models.noise.laws import Error
from nnsbf.pipeline import load_problem, run, simulate
from nnsbf.synthesis import CheckFailed, Tube, check_certificate, synthesize_barrier


def problem(ode, period, **changes):
    stated = {
        "states": ["x", "v"],
        "dynamics": {"ode": ode, "period": period, "integrator": "exact"} | changes.pop("dynamics", {}),
        "noise": {"std": 0.01},
        "safe": {"low": [-2, -2], "high": [2, 2]},
        "initial": {"low": [1, 0], "high": [1, 0]},
        "synthesis": {"method": "tube", "target_risk": 1e-3},
    }
    return load_problem(stated | changes)


def step(lowered, points):
    """Without the remainders."""
    return lowered.dynamics(np.pad(points, ((0, 0), (0, 2))))


@pytest.mark.parametrize(
    ("ode", "truth"),
    [
        (["v", "-3*sin(x) - v/2"], lambda x, v: [v, -3 * mpmath.sin(x) - v / 2]),
        (
            ["x*v - x^3", "exp(-x^2) - tanh(v)/(3 + x)"],
            lambda x, v: [x * v - x**3, mpmath.exp(-x * x) - mpmath.tanh(v) / (3 + x)],
        ),
    ],
)
def test_the_remainder_covers_mpmath(ode, truth):
    lowered = problem(ode, 0.25, initial={"low": [-1, -1], "high": [1, 1]}, noise={"std": 0.1})
    flow, starts = lowered.dynamics.flow, np.array([[1, 1], [-0.9, 0.3]])
    exact = np.array(
        [mpmath.odefun(lambda _, y: truth(*y), 0, start.tolist(), 1e-9, 7)(0.25) for start in starts], dtype=float
    )
    assert (np.abs(step(lowered, starts) - exact) <= flow.enclosure.remainder).all()
    # With one substep and a small domain, the bound is near enough to the error for a wrong one to show.
    for start, end in zip(starts, exact, strict=True):
        domain = np.array([np.minimum(start, end) - 0.3, np.maximum(start, end) + 0.3])
        enclosure = flow.enclosure._replace(substeps=3, pieces=1, domain=domain)
        error = np.abs(step_graph(flow, enclosure, lowered.spec)([*start, 0, 0]) - end)
        assert (error <= error_bounds(flow, domain, 3, 1)[0]).all()


def test_the_bounds_are_nearly_attained_by_a_polynomial_flow():
    """RK4 is Simpson's rule here, and the cubic misses x⁴ by a known amount."""
    domain, simpson = np.array([[0.0, 0], [1, 9]]), 0.5**5 * 24 / 2880 / 4**4
    flow = from_ode(["1", "x^4"], states=["x", "v"], period=0.5, integrator="exact").flow
    assert simpson <= error_bounds(flow, domain, 4, 1)[0][1] <= 60 * simpson
    flow = from_ode(["1", "4*x^3"], states=["x", "v"], period=0.5, integrator="exact").flow
    gap = 0.5**4 / 16  # which the two inner points, of weight 3/4 together, must cover
    assert gap <= 0.75 * error_bounds(flow, domain, 32, 1)[1][1] <= 1.01 * gap


def test_a_kink_is_enclosed_to_first_order():
    lowered = problem(["v", "-v*abs(v)"], 0.2, initial={"low": [0, -1], "high": [0, 1]})
    speeds = np.array([-1, -0.3, 0.8])
    exact = np.column_stack([np.sign(speeds) * np.log1p(0.2 * abs(speeds)), speeds / (1 + 0.2 * abs(speeds))])
    remainder = lowered.dynamics.flow.enclosure.remainder
    assert (np.abs(step(lowered, np.column_stack([0 * speeds, speeds])) - exact) <= remainder).all()
    assert remainder.max() < 0.01


def test_held_values_and_memory():
    dynamics = {"parameters": {"k": {"range": [1, 2]}}, "let": {"push": "previous(sign(x), 1) + e"}}
    lowered = problem(["push - k*x", "0"], 0.3, dynamics=dynamics, disturbances={"e": {"uniform": [-0.2, 0.2]}})
    level = (1 + 0.1) / 1.5
    after = lowered.dynamics([1, 0, 1.5, 1, 0.1, 0, 0])
    assert after == pytest.approx(
        [level + (1 - level) * np.exp(-0.45), 0, 1.5, 1], abs=lowered.dynamics.flow.enclosure.remainder[0]
    )
    assert lowered.noise.disturbances["remainder of x"].hindsight


# Half a turn of the unit circle, from (1, 0) through (0, −1). Each set stands in its way, and then just beside it.
@pytest.mark.parametrize(
    "sets",
    [
        lambda gap: {"safe": {"low": [-2, -1 - gap], "high": [2, 2]}},
        lambda gap: {"safe": {"low": [-2, -2], "high": [2, 2], "constraints": [f"x - v <= sqrt(2) + {gap}"]}},
        lambda gap: {"safe": {"low": [-2, -2], "high": [2, 2], "constraints": [f"x^2/4 + v^2 <= (1 + {gap})^2"]}},
        lambda gap: {"obstacles": {"low": [-0.3, -3], "high": [0.3, -1 - gap]}},
        lambda gap: {"obstacles": {"constraints": [f"v <= -1 - {gap}"]}},
        lambda gap: {"obstacles": {"constraints": [f"sqrt(x^2 + (v + 1.5)^2) <= 0.5 - {gap}"]}},
        lambda gap: {"obstacles": {"constraints": [f"abs(x)*v + v + sin(x/9)^2 <= -1.2991 - 3*{gap}"]}},
    ],
)
def test_the_sets_count_between_samples(sets):
    for gap, defined in ((-1e-3, False), (0.1, True)):
        lowered = problem(["v", "-x"], "pi", dynamics={"substeps": 24}, noise={"std": 0.1}, **sets(gap))
        assert lowered.spec.is_safe(np.array([[1.0, 0], [-1, 0]])).all()
        assert np.isfinite(step(lowered, [[1, 0]])).all() == defined


def test_a_run_that_is_safe_only_at_the_samples_is_unsafe():
    outcome = run(problem(["v", "-x"], "pi", safe={"low": [-2, -0.8], "high": [2, 2]}, noise={"std": 0.3}))
    assert (outcome.risk_bound, outcome.simulated.estimate) == (1, 1)
    unbounded = {"low": [-2, "-inf"], "high": [2, 2]}
    assert simulate(problem(["v", "-x"], "pi", noise={"std": 0.1}, safe=unbounded), 100, effort=0.01).failures == 0


@pytest.fixture(scope="module")
def decay():
    lowered = problem(["-x", "-v"], 0.2, noise={"std": 0.28})
    return lowered, run(lowered, cache=False, require=0.999).certificate


def test_a_proof_about_the_flow(decay):
    lowered, certificate = decay
    truth = norm.sf(2, np.exp(-0.2), 0.28)
    assert truth <= certificate.risk_bound <= 1e-3
    verdict = check_certificate(certificate, lowered)
    assert any("derived again from the ODE" in line for line in verdict.checked)
    assert "count at all times" in verdict.notes[0]


def test_the_checker_does_not_trust_the_lowering(decay):
    certificate, other = decay[1], from_ode(["x", "-v"], states=["x", "v"], period=0.2, integrator="exact").flow
    dynamics, flow, spec = certificate.dynamics, certificate.dynamics.flow, certificate.spec
    small = {name: Error(-1e-12, 1e-12) for name in dynamics.disturbances}
    thin = flow.enclosure._replace(slack=flow.enclosure.slack / 2)
    wider = dataclasses.replace(spec, safe=Box([-9, -9], [9, 9]))
    for changes, message in (
        ({"flow": dataclasses.replace(flow, field=other.field)}, "not the enclosure of the stored ODE"),
        ({"modes": (Mode(step_graph(flow, flow.enclosure, wider)),)}, "not the enclosure of the stored ODE"),
        ({"flow": dataclasses.replace(flow, enclosure=thin)}, "between samples"),
        ({"laws": small}, "remainder in state 1"),
    ):
        forged = dataclasses.replace(dynamics, **changes)
        with pytest.raises(CheckFailed, match=message):
            check_certificate(dataclasses.replace(certificate, dynamics=forged, noise=forged.fitted(certificate.noise)))


def test_an_enclosure_serves_only_its_own_sets(decay):
    lowered = decay[0]
    narrow = dataclasses.replace(lowered.spec, safe=Box([0.9, -1], [2, 1]))
    assert np.isnan(step(dataclasses.replace(lowered, spec=narrow), [[1, 0]])).any()
    with pytest.raises(InputError, match="build a Problem"):
        synthesize_barrier(Tube(), System(lowered.dynamics, lowered.noise), narrow)
    with pytest.raises(InputError, match="build a Problem"):
        System(lowered.dynamics.stated, Noise(std=0.1))


@pytest.mark.parametrize(
    ("ode", "changes", "message"),
    [
        (["v", "-sign(v)"], {}, r"dynamics.ode.2: the right side '-sign\(v\)' is discontinuous"),
        (["v", "-1e5*v - x"], {}, "the right side is stiff"),
        (["1/v", "-x"], {}, "may be undefined or infinite"),
        (["v", "-x"], {"obstacles": {"constraints": ["floor(x) >= 9"]}}, "a constraint has a jump"),
    ],
)
def test_refusals(ode, changes, message):
    with pytest.raises(InputError, match=message):
        problem(ode, 0.1, **changes)


def test_an_environment_may_differ_by_the_remainder_and_no_more():
    def turning(period):
        return lambda state: np.array([[np.cos(period), np.sin(period)], [-np.sin(period), np.cos(period)]]) @ state

    problem(["v", "-x"], 0.2, noise=None, environment=turning(0.2))
    with pytest.raises(SoundnessError, match="in the environment"):
        problem(["v", "-x"], 0.2, noise=None, environment=turning(0.201))


def test_modes_are_refused():
    mode = {"where": {"low": -9, "high": 9}, "ode": ["-x1"], "period": 1, "integrator": "exact"}
    with pytest.raises(InputError, match="with modes is discontinuous"):
        load_problem({"dynamics": {"modes": [mode]}, "safe": {"low": -1, "high": 1}, "initial": {"low": 0, "high": 0}})
