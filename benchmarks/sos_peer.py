"""Degree 8 on contraction-1: nnsbf against the same program in the SumOfSquares package, on PICOS and CVXOPT.

    pip install SumOfSquares picos cvxopt
    python benchmarks/sos_peer.py

Both run here on one thread, and are timed in processor seconds after their imports. Our time includes verification;
the peer's answer is not verified. The exit status is 1 unless we are at least 10 times faster, with the same bound.
"""

from __future__ import annotations

import math
import sys
import time
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import nnsbf.synthesis.sos.engine  # noqa: F401  (imported before the clock starts, as the peer is)
from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.runtime.execution import single_threaded_blas
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.noise.noise import GaussianNoise
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.algorithms import SumOfSquares, synthesize_barrier

DEGREE, HORIZON, GAIN, STD, SAFE, INITIAL = 8, 10, 0.95, 0.1, (-1.0, 2.0), (-0.05, 0.05)


def ours() -> float:
    safe, initial = (Box([low] * 2, [high] * 2) for low, high in (SAFE, INITIAL))
    system = System(Dynamics.linear([[GAIN, 0], [0, GAIN]]), GaussianNoise(STD))
    return synthesize_barrier(SumOfSquares(DEGREE), system, Specification(safe, initial, horizon=HORIZON)).risk_bound


def peer_program() -> Any:
    """The conditions of docs/sos.md with the same degrees, and with the safe set scaled to [−1, 1]² as there."""
    import sympy
    from SumOfSquares import SOSProblem, poly_variable

    centre, radius = (SAFE[0] + SAFE[1]) / 2, (SAFE[1] - SAFE[0]) / 2
    states, (eta, beta), problem = list(sympy.symbols("u v")), sympy.symbols("eta beta"), SOSProblem()
    barrier = poly_variable("b", states, DEGREE)

    def noisy_power(state: Any, power: int) -> Any:
        mean = GAIN * state + (GAIN - 1) * centre / radius
        moments = {k: math.prod(range(1, k, 2)) * (STD / radius) ** k for k in range(0, power + 1, 2)}
        return sympy.expand(sum(math.comb(power, k) * moment * mean ** (power - k) for k, moment in moments.items()))

    terms = sympy.Poly(barrier, *states).terms()
    expected = sum(value * sympy.expand(math.prod(map(noisy_power, states, powers))) for powers, value in terms)
    low, high = ((end - centre) / radius for end in INITIAL)
    square = [1 - state**2 for state in states]
    conditions = [
        (barrier, square),
        *((barrier - 1, [side * state - 1]) for state in states for side in (-1, 1)),
        (eta - barrier, [(state - low) * (high - state) for state in states]),
        (barrier - expected + beta, square),
    ]
    for number, (polynomial, weights) in enumerate(conditions):
        for index, weight in enumerate(weights):
            multiplier = poly_variable(f"s{number}_{index}", states, DEGREE - 2)
            problem.add_sos_constraint(multiplier, states)
            polynomial -= multiplier * weight
        problem.add_sos_constraint(sympy.expand(polynomial), states)
    problem.set_objective("min", problem[eta] + HORIZON * problem[beta])
    return problem


def main() -> int:
    if missing := [name for name in ("SumOfSquares", "picos", "cvxopt", "sympy") if find_spec(name) is None]:
        print(f"Skipped: this needs `pip install {' '.join(missing)}`.")
        return 0
    for name in ("SumOfSquares", "cvxopt"):
        __import__(name)
    with single_threaded_blas():
        times = [time.process_time()]
        risk = ours()
        times.append(time.process_time())
        problem = peer_program()
        times.append(time.process_time())
        status = problem.solve(solver="cvxopt", primals=None).claimedStatus
        times.append(time.process_time())
    total, building, solving = (after - before for before, after in pairwise(times))
    ratio = (building + solving) / total
    print(f"nnsbf         risk {risk:.6g}, verified: {total:.2f} s")
    print(f"SumOfSquares  risk {problem.value:.6g}, {status}: {building:.2f} s to build, {solving:.2f} s to solve")
    print(f"ratio         {ratio:.0f}")
    return 0 if ratio >= 10 and math.isclose(risk, problem.value, rel_tol=0.01) else 1


if __name__ == "__main__":
    sys.exit(main())
