"""The verified sum-of-squares bounds in docs/sos.md, each confirmed by the checker.

    python benchmarks/sos_values.py [--solver NAME] [--highest-degree D] [--peer-files] [WORD ...]

Only cases whose name holds one of the words are run. Stored bounds and `--peer-files`, which runs every SOS
configuration of StochasticBarrier.jl, need that project's files under NNSBF_REFERENCE_DATA. The exit status is 1 if a
bound is above its target: 5% + 1e-6 above a general solver's unverified optimum, or 25% past degree 12.
"""

from __future__ import annotations

import argparse
import dataclasses
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.models.errors import NnsbfError, ResourceError
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.problem_file import load_problem
from nnsbf.synthesis.algorithms import SumOfSquares, synthesize_barrier
from nnsbf.synthesis.check.polynomial.verdict import check_polynomial

OPTIMA = {
    "contraction-1": {4: 0.06069, 8: 0.01870, 12: 0.01417, 20: 0.01381, 30: 0.01314},
    "contraction-2": {8: 0.006248, 12: 0.001663, 20: 0.001065},
    "two-tank": {10: 0.1044, 14: 0.09298},
    "room": {6: 0.9797, 8: 0.9742},
    "quadrotor": {2: 0.0993, 4: 0.00072},
    "thermostat": {8: 1.6e-7},
    "van-der-pol": {4: 0.8086, 6: 0.5939},
}
STORED_OPTIMA = {
    "pendulum/SOS/sos_120.yaml": {2: 0.04892, 4: 0.003728},
    "pendulum/SOS/sos_480.yaml": {4: None},
    "unicycle/SOS/sos_1250.yaml": {4: None},
}

Case = tuple[str, Problem, float | None]


def table_cases(reference: Path | None) -> Iterator[Case]:
    sources = [(name, name, optima) for name, optima in OPTIMA.items()]
    if reference is None:
        print("Skipping the stored bounds: NNSBF_REFERENCE_DATA is not set.", file=sys.stderr)
    else:
        folder = reference / "benchmarks/nonlinear/systems"
        sources += [(name, str(folder / name), dict(optima)) for name, optima in STORED_OPTIMA.items()]
    for name, source, optima in sources:
        problem = load_problem(source)
        problem = dataclasses.replace(problem, spec=dataclasses.replace(problem.spec, horizon=10))
        for degree, optimum in optima.items():
            yield name, dataclasses.replace(problem, method=SumOfSquares(degree)), optimum


def peer_cases(reference: Path) -> Iterator[Case]:
    for path in sorted(reference.glob("benchmarks/*/systems/*/SOS/*.yaml")):
        yield "/".join(path.parts[-3:]), load_problem(path), None


def run(name: str, problem: Problem, method: SumOfSquares, optimum: float | None) -> bool:
    """Prints a row; false if the target was missed. Times are processor seconds."""
    assert problem.noise is not None
    assert not isinstance(problem.dynamics, Kernel)
    print(f"{name:36} {method.barrier_degree:6} {problem.spec.horizon:3}", end=" ", flush=True)
    started = time.process_time()
    try:
        result = synthesize_barrier(method, System(problem.dynamics, problem.noise), problem.spec)
    except NnsbfError as error:
        print(f"refused: {error}")
        return optimum is None and isinstance(error, ResourceError)
    solved = time.process_time()
    if result.barrier.kind == "polynomial":
        check_polynomial(result.barrier.to_arrays(), problem.spec, problem.noise, problem.dynamics)
    target = 1.0 if optimum is None else 1.05 * optimum + 1e-6 if method.barrier_degree <= 12 else 1.25 * optimum
    met = result.risk_bound <= target
    times = f"{solved - started:8.1f} {time.process_time() - solved:8.1f}"
    print(f"{result.risk_bound:12.6g} {optimum or '':>9} {times}", "" if met else "MISSED", *result.notes, flush=True)
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--solver")
    parser.add_argument("--highest-degree", type=int, default=30)
    parser.add_argument("--peer-files", action="store_true")
    options = parser.parse_args()
    reference = Path(folder) if (folder := os.environ.get("NNSBF_REFERENCE_DATA")) else None
    if options.peer_files and reference is None:
        parser.error("--peer-files needs NNSBF_REFERENCE_DATA")
    print(f"{'case':36} degree   N         risk   optimum  solve s  check s")
    met = True
    for name, problem, optimum in peer_cases(reference) if reference and options.peer_files else table_cases(reference):
        assert isinstance(problem.method, SumOfSquares)
        if problem.method.barrier_degree <= options.highest_degree and any(word in name for word in options.words):
            met &= run(name, problem, dataclasses.replace(problem.method, sdp_solver=options.solver), optimum)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
