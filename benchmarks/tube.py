"""The tube engine on closed loops.

    python benchmarks/tube.py margins FOLDER [WORD ...]   the largest noise_scale at which 0.999 is proved in 60 s
    python benchmarks/tube.py stage1 FOLDER [WORD ...]    stage 1's width and time on a section of each loop
    python benchmarks/tube.py horizons                    100 steps against 1,000

FOLDER holds problem files; only those whose name has one of the words are run. auto_LiRPA is measured where it can be
imported.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from measure import best_time, print_table, run_command

from nnsbf.bounds import Execution
from nnsbf.bounds.inclusion.sections.residuals import ResidualBounds
from nnsbf.models import Box, InputError, Noise, Specification, from_equations
from nnsbf.pipeline import load_problem
from nnsbf.synthesis.tube.cutting import cut
from nnsbf.synthesis.tube.fitting import fit
from nnsbf.synthesis.tube.spread import Spread, diagonal
from nnsbf.synthesis.tube.tracing import Attempt, Course, trace

Rows = Iterator[list[str]]

_SCALES = (0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.14, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7, 1.0)
_ONE = Execution(threads=1)


def margins(files: list[Path]) -> Rows:
    """By bisection among the scales."""
    for file in files:
        low, high, best = -1, len(_SCALES), ["none", "", "", ""]
        while high - low > 1:
            middle = (low + high) // 2
            options = "--method", "tube", "--require", "0.999", "--set", f"noise_scale={_SCALES[middle]}"
            found = run_command(str(file), *options)
            if found.get("risk_bound", 1.0) <= 1e-3:
                figures = _SCALES[middle], found["seconds"], found["megabytes"], found["certificate_megabytes"]
                low, best = middle, [f"{figure:.3g}" for figure in figures]
            else:
                high = middle
        yield [file.stem, *best]


def stage1(files: list[Path]) -> Rows:
    """On the ellipsoid of 5 σ of a third of the noise, about the initial set's middle. Widths are over the samples'."""
    for file in files:
        problem = load_problem(file)
        course = Course(problem.dynamics, problem.noise.fitted(problem.spec.dim), problem.spec, "crown", 1)
        if problem.dynamics.disturbances:
            continue
        middle = problem.spec.initial[0].corners.mean(axis=0)
        spread = Spread.of_boxes(np.array([[middle, middle]]))
        spread = spread._replace(covariance=diagonal((course.noise.std[None] / 3) ** 2))
        fitted = fit(course.dynamics, spread, np.array([5.0]), 25 * spread.covariance, course.domain, 512, None)
        row = [file.stem]
        for method, curved, cells in (
            ("auto_lirpa", False, 1),
            ("crown", False, 1),
            ("crown", True, 1),
            ("crown", True, 256),
        ):
            work = partial(
                cut,
                ResidualBounds(course.dynamics.modes, course.domain, method, curved),
                fitted,
                np.array([cells]),
                _ONE,
            )
            try:
                width, sampled = (
                    (np.diff(ends, axis=1) * fitted.weights).sum() for ends in (work().residuals, fitted.sampled)
                )
                row.append(f"{width / sampled:.3g} in {1e3 * best_time(work):.3g} ms")
            except InputError:
                row.append("not available")
        yield row


def horizons() -> Rows:
    """A ring of coupled, damped pendulums."""
    for count in (2, 6):
        equations = []
        for i in range(count):
            angle, speed, neighbour = f"x{2 * i + 1}", f"x{2 * i + 2}", f"x{2 * ((i + 1) % count) + 1}"
            equations += [
                f"{angle} + 0.1*{speed}",
                f"0.85*{speed} - 0.2*sin({angle}) + 0.05*sin({neighbour} - {angle})",
            ]
        dim, row = 2 * count, []
        for steps in (100, 1000):
            spec = Specification(Box([-1] * dim, [1] * dim), Box([0.2] * dim, [0.25] * dim), horizon=steps)
            course = Course(from_equations(equations), Noise(std=0.005).fitted(dim), spec, "crown", steps)
            work = partial(trace, course, [Attempt(spec.initial[0].corners, 1e-6, False, 1)], True, _ONE)
            work()
            began = time.process_time()
            [tube] = work()
            row.append(f"{time.process_time() - began:.2f} s, risk {tube['curve'][-1]:.2g}")
        yield [str(dim), *row]


def main(arguments: list[str]) -> None:
    if arguments == ["horizons"]:
        print_table(["States", "100 steps", "1,000 steps"], horizons())
        return
    if len(arguments) < 2 or arguments[0] not in ("margins", "stage1"):
        sys.exit(__doc__)
    words = arguments[2:] or [""]
    files = [file for file in sorted(Path(arguments[1]).resolve().glob("*.yaml")) if any(w in file.stem for w in words)]
    if arguments[0] == "margins":
        print_table(["Loop", "noise_scale", "Seconds", "Memory (MB)", "Certificate (MB)"], margins(files))
    else:
        with np.errstate(invalid="ignore"):  # a dropped cell's bounds are infinite
            print_table(["Loop", "auto_LiRPA, box", "CROWN, box", "Forms", "Forms, 256 cells"], stage1(files))


if __name__ == "__main__":
    main(sys.argv[1:])
