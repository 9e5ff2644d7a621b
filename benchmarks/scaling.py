"""Time and memory of the matrix-free recursion at one and ten million cells.

    python benchmarks/scaling.py

The larger problem has ten times the safe set's volume with the same cells and noise, so the band is the same. The
time is that of the recursion alone, and the memory that of `nnsbf run`. The exit status is 1 if the larger one takes
over twelve times as long, or over 2 GB.
"""

from __future__ import annotations

import sys
from functools import partial

from cases import box
from measure import best_time, print_table, run_command

from nnsbf.bounds import Execution, Grid, compute_bounds
from nnsbf.pipeline import load_problem
from nnsbf.synthesis.recursion.constant import recursion


def measure(cells: list[int]) -> dict:
    settings = {
        "dynamics": {"linear": {"A": [[0.97, 0.02, 0], [-0.02, 0.97, 0], [0, 0, 0.98]]}},
        "noise": {"std": 0.04},
        "safe": box([count / 100 for count in cells]),
        "initial": box([0.5] * 3),
        "horizon": 10,
        "grid": {"cells": cells},
    }
    result, problem = run_command(settings), load_problem(settings)
    inclusion = compute_bounds(problem.dynamics, Grid.uniform(problem.spec.safe, 1))
    solve = partial(recursion.solve, inclusion, problem.noise, problem.spec, [problem.grid] * 11, Execution())
    return result | {"seconds": best_time(solve)}


def main() -> int:
    small, large = measure([100, 100, 100]), measure([200, 200, 250])
    columns = {"cells": ",", "seconds": ".2f", "megabytes": ".0f", "certificate_megabytes": ".0f"}
    print_table(
        ["Cells", "Ten steps (s)", "Peak memory (MB)", "Certificate (MB)"],
        ([format(result[name], style) for name, style in columns.items()] for result in (small, large)),
    )
    print(f"\nTen times the cells took {large['seconds'] / small['seconds']:.1f} times as long.")
    return int(large["seconds"] > 12 * small["seconds"] or large["megabytes"] > 2000)


if __name__ == "__main__":
    sys.exit(main())
