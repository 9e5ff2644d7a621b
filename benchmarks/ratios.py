"""Speed beside baselines, as ratios measured side by side in one run.

    python benchmarks/ratios.py [stage1] [stage2] [optimum] [descent] [cores] [startup]

Needs NNSBF_REFERENCE_DATA. auto_LiRPA and bound_propagation are measured where they can be imported.
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial

import baselines
import numpy as np
from cases import NO_REFERENCE, REFERENCE, network, stored
from measure import NNSBF, best_time, print_table

from nnsbf.bounds import Execution, Grid, System, compute_bounds, compute_kernel, load_kernel
from nnsbf.bounds.inclusion.inclusion import mean_gaps
from nnsbf.bounds.inclusion.propagation import bound_regions
from nnsbf.models import Box, Specification
from nnsbf.pipeline import load_problem
from nnsbf.synthesis import Cegis, GradientDescent, synthesize_barrier
from nnsbf.synthesis.pwc.chain import Chain

Rows = Iterator[list[str]]

_LP_SECONDS = 300


def row(work: str, baseline: str, ours: float, theirs: float, goal: str, note: str = "") -> list[str]:
    return [work, baseline, f"{ours:.3g}", f"{theirs:.3g}", f"{theirs / ours:.3g}×", goal, note]


def cells_of(name: str, count: int = 8192) -> tuple:
    """A model, and a sample of the cells of a grid that is fine enough to be of use for it."""
    problem = load_problem(network(name))
    grid = Grid.uniform(problem.spec.safe, [192, 40] if problem.spec.dim == 2 else 64)
    return problem.dynamics, grid.regions(np.random.default_rng(0).integers(grid.size, size=count))


def in_batches(propagate: baselines.Propagator, regions: np.ndarray, size: int) -> list:
    return [propagate(regions[first : first + size]) for first in range(0, len(regions), size)]


def stage1() -> Rows:
    for name in ("pendulum_3layer", "cartpole_2layer"):
        dynamics, regions = cells_of(name)
        propagate = partial(bound_regions, dynamics, regions, "crown", Execution())
        ours, width = best_time(propagate), mean_gaps(*propagate(), regions).mean()
        for peer, goal in ((baselines.auto_lirpa, "5×"), (baselines.bound_propagation, "20×")):
            try:
                theirs = peer(dynamics.modes[0].graph)
            except ImportError:
                yield [f"Stage 1, {name}", peer.__name__, "", "", "", goal, "skipped: not installed"]
                continue
            sample = regions[:2048]
            size = min((16, 64, 256, 1024, 2048), key=lambda n: best_time(partial(in_batches, theirs, sample, n), 1))
            A, b = map(np.concatenate, zip(*in_batches(theirs, regions, size), strict=True))
            note = f"batches of {size}; our width is {width / mean_gaps(A, b, regions).mean():.3f} of theirs"
            yield row(
                f"Stage 1, {name}",
                peer.__name__,
                ours,
                best_time(partial(in_batches, theirs, regions, size), 2),
                goal,
                note,
            )


def stage2() -> Rows:
    problem = load_problem(stored("unicycle", 1800))
    ours = best_time(partial(compute_kernel, System(problem.dynamics, problem.noise)))
    theirs = best_time(partial(baselines.dense_kernel, problem.dynamics, problem.noise.std))
    yield row("Stage 2, unicycle, 1,800 cells", "dense numpy", ours, theirs, "10×")


def pendulum_chain() -> Chain:
    kernel = load_kernel(f"{REFERENCE}/kernels/pendulum_480.nc")
    return Chain.of(kernel, Specification(kernel.partition.box, Box([0.001] * 2, [0.01] * 2), horizon=10), "")


def optimum() -> Rows:
    chain = pendulum_chain()
    solve = partial(synthesize_barrier, Cegis(), chain.kernel, chain.spec)
    ours, began = best_time(solve), time.perf_counter()
    risk = baselines.dense_dual(chain.kernel, chain.initial, 10, _LP_SECONDS)
    theirs = time.perf_counter() - began
    note = (
        "the LP did not finish, so the ratio is larger"
        if risk is None
        else f"optima differ by {abs(risk - solve().risk_bound):.1g}"
    )
    yield row("Stationary optimum, 480 cells, `cegis`", "dense dual LP in HiGHS", ours, theirs, "20×", note)


def descent() -> Rows:
    chain, count = pendulum_chain(), 10_000
    ours = best_time(partial(synthesize_barrier, GradientDescent(count), chain.kernel, chain.spec)) / count
    theirs = best_time(partial(baselines.descend, *baselines.dense_rows(chain.kernel), chain.initial, 10, 200)) / 200
    yield row("`gd`, one iteration, 480 cells", "dense numpy", ours, theirs, "10×")


def cores() -> Rows:
    dynamics, regions = cells_of("cartpole_2layer", 65536)
    problem = load_problem(network("pendulum_1layer"))
    system = System(compute_bounds(problem.dynamics, Grid.uniform(problem.spec.safe, [100, 300])), problem.noise)
    works: dict[str, Callable[[Execution], object]] = {
        "Stage 1": partial(bound_regions, dynamics, regions, "crown"),
        "Stage 2": partial(compute_kernel, system, None, 1),
        "Hashing, as a control": lambda execution: execution.each(hashlib.sha256, [bytes(1 << 24)] * 24),
    }
    for name, work in works.items():
        pairs = [[best_time(partial(work, Execution(threads)), 1) for threads in (2, 1)] for _ in range(9)]
        yield row(f"{name}, two cores", "one core", *np.median(pairs, axis=0), "" if "control" in name else "1.7×")


def startup() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NNSBF_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}  # as in any install
        start = partial(subprocess.run, check=True, capture_output=True, cwd=folder, env=environment)
        ours = best_time(partial(start, [NNSBF, "run", "pendulum"]), 7)
        theirs = best_time(partial(start, [sys.executable, "-c", "import numpy, netCDF4, click"]), 7)
    yield row("A cached `nnsbf run pendulum`", "importing numpy, netCDF4 and click", ours, theirs, "0.33×")


def main(chosen: list[str]) -> None:
    known = {measure.__name__: measure for measure in (stage2, optimum, descent, cores, startup, stage1)}
    if REFERENCE is None or set(chosen) - set(known):
        sys.exit(NO_REFERENCE if REFERENCE is None else __doc__)
    rows = (line for name in chosen or known for line in known[name]())
    print_table(["Work", "Baseline", "Ours (s)", "Baseline (s)", "Ratio", "Goal", "Note"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
