"""Time and memory of the matrix-free recursion at one and ten million cells.

    python benchmarks/scaling.py

The larger problem has ten times the safe set's volume with the same cells and noise, so the band is the same. The
exit status is 1 if it takes over twelve times as long, or over 2 GB.
"""

from __future__ import annotations

import sys

from cases import box
from measure import print_table, run_command


def measure(cells: list[int], horizon: int = 10) -> dict:
    problem = {
        "dynamics": {"linear": {"A": [[0.97, 0.02, 0], [-0.02, 0.97, 0], [0, 0, 0.98]]}},
        "noise": {"std": 0.04},
        "safe": box([count / 100 for count in cells]),
        "initial": box([0.5] * 3),
        "horizon": horizon,
        "grid": {"cells": cells},
    }
    return run_command(problem)


def main() -> int:
    measure([4, 4, 4], 1)  # compiles
    small, large = measure([100, 100, 100]), measure([200, 200, 250])
    times = [result["stages"]["synthesis"]["seconds"] for result in (small, large)]
    print_table(
        ["Cells", "Synthesis (s)", "Peak memory (MB)", "Certificate (MB)"],
        (
            [
                f"{result['cells']:,}",
                f"{seconds:.1f}",
                f"{result['megabytes']:.0f}",
                f"{result['certificate_megabytes']:.0f}",
            ]
            for result, seconds in zip((small, large), times, strict=True)
        ),
    )
    print(f"\nTen times the cells took {times[1] / times[0]:.1f} times as long.")
    return int(times[1] > 12 * times[0] or large["megabytes"] > 2000)


if __name__ == "__main__":
    sys.exit(main())
