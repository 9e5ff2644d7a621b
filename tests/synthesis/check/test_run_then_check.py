"""`check` accepts what `run` writes, on seeded problems whose steps are hard to take apart."""

import numpy as np
import pytest

from nnsbf.bounds import Execution
from nnsbf.pipeline import load_problem, run
from nnsbf.synthesis import check_certificate

ONE_THREAD = Execution(threads=1)
ATOMS = {"discrete": {"values": [-0.1, 0, 0.1], "probabilities": [0.25, 0.5, 0.25]}}
LAWS = [{"normal": {"std": 0.1}}, {"uniform": [-0.1, 0.1]}, {"triangular": [-0.2, 0.1]}, {"interval": [-0.05, 0.05]}]
# p, q and r are decimals that no float holds.
EQUATIONS = {
    "shared disturbances": [
        "0.5*x + q*(p*a + b) + 0.1*tanh(x + r*(p*a + b))",
        "0.4*x + 0.2*sin(x + p*(a - q*b)) + r*(a - q*b)",
        "0.5*clip(x + p*a + q*b, -0.8, 0.8) + r*(p*a + q*b)",
    ],
    "guarded roots": [
        "where(x + a + b > 0.25, p*sqrt(x), 0.3)",
        "where(x + p*a > 0.4 + q*b, 0.2*log(x) + 0.4, r*x)",
        "where(abs(x + a) < 0.3 + b, p*x, 0.02*q/x)",
    ],
    "discrete ties": [
        "0.05*floor(10*(0.1*round(10*x) + a + b))",
        "where(p*a + p*b >= 0, q*x, 0.3) + 0.1*sign(r*a - r*b)",
        "q*x + 0.05*round((p*a + 0.5*p*b)*10/p)",
    ],
}


def problem_of(kind, seed):
    rng = np.random.default_rng(seed)
    laws = [ATOMS] * 2 if kind == "discrete ties" else [LAWS[k] for k in rng.integers(len(LAWS), size=2)]
    if kind == "guarded roots":  # bounded, so that the guard holds
        laws = [LAWS[1], LAWS[rng.choice([1, 3])]]
    parameters = dict(zip("pqr", rng.choice([0.1, 0.3, 0.6, 0.7], 3).tolist(), strict=True))
    settings = {
        "states": ["x"],
        "disturbances": dict(zip("ab", laws, strict=True)),
        "dynamics": {"equations": [EQUATIONS[kind][seed % 3]], "parameters": parameters},
        "noise": {"std": 0.12},
        "safe": {"low": [-0.7], "high": [0.9]},
        "initial": {"low": [0.5], "high": [0.6]},
        "horizon": 2,
    }
    # A grid gives one refinement of the value iteration, and a loose target stops the tube early.
    method = {"grid": {"cells": 32}} if seed % 6 < 3 else {"synthesis": {"method": "tube", "target_risk": 0.5}}
    return load_problem(settings | method)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", EQUATIONS)
def test_a_written_certificate_is_accepted(kind, seed, tmp_path, refinements):
    refinements(5)
    problem = problem_of(kind, seed)
    outcome = run(problem, tmp_path / "certificate.nc", cache=False, execution=ONE_THREAD)
    verdict = check_certificate(tmp_path / "certificate.nc", problem, ONE_THREAD)
    assert (verdict.certificate.risk_bound, verdict.trusted) == (outcome.risk_bound, ())
    assert outcome.simulated.low <= outcome.risk_bound
    assert outcome.risk_bound < 1 or problem.grid is None  # a tube may prove nothing with so much noise
