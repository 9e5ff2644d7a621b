"""The default method with default settings, beside the simulated risk and the bound that it is meant to reach.

    python benchmarks/targets.py [WORD ...]

Only cases whose name holds one of the words are run. The exit status is 1 if a target is missed.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator

from cases import NO_REFERENCE, REFERENCE, Settings, controlled_pendulum, network, stored
from deployed import DEPLOYED
from loops import LINEAR, LONG_HORIZONS, MANY_STATES, NOISE_SETS_AND_GOALS
from measure import print_table, run_command

from nnsbf.synthesis.barriers.digits import risk_text

TARGETS: dict[str, tuple[str | Settings, float]] = {
    "pendulum, 1 layer, σ = 0.01": (network("pendulum_1layer"), 1e-6),
    "pendulum, 1 layer, σ = 0.05": (network("pendulum_1layer", 0.05), 0.146),
    "pendulum, 3 layers, σ = 0.05": (network("pendulum_3layer", 0.05), 0.140),
    "pendulum, 120 stored cells": (stored("pendulum", 120), 1e-6),
    "unicycle, 1,250 stored cells": (stored("unicycle", 1250), 1e-4),
    "controlled pendulum, N = 20": (controlled_pendulum(), 0.036),
    "cartpole": (network("cartpole_2layer"), 1e-5),
    "husky": (network("husky_4d_1layer"), 0.45),
    "acrobot": (network("acrobot_1layer"), 1),
    **{
        f"`{name}`": (name, target)
        for name, target in {
            "unicycle": 1e-4,
            "contraction-1": 3.5e-4,
            "contraction-2": 1.6e-4,
            "two-tank": 1e-6,
            "room": 0.25,
            "pendulum-controller": 0.01,
            "unicycle-controller": 0.01,
            "robot": 1e-3,
        }.items()
    },
    **NOISE_SETS_AND_GOALS,
    **LONG_HORIZONS,
    **LINEAR,
    **DEPLOYED,
}
REQUIRED = {f"{name}, noise_scale {S}": (loop | {"noise_scale": S}, 1e-3) for name, (loop, S) in MANY_STATES.items()}
"""These are run with `--require 0.999`."""


def main(words: list[str]) -> int:
    missed = []

    def rows() -> Iterator[list[object]]:
        for name, (problem, target) in (TARGETS | REQUIRED).items():
            if words and not any(word in name for word in words):
                continue
            skipped = REFERENCE is None and "None/" in str(problem)
            options = ("--require", "0.999") * (name in REQUIRED)
            result = {"error": f"skipped: {NO_REFERENCE}"} if skipped else run_command(problem, *options, check=True)
            if not skipped and result.get("risk_bound", 2) > target:
                missed.append(name)
            if "error" in result:
                yield [name, "", "", target, "", "", "", result["error"]]
                continue
            simulated = result["simulated_risk"]
            estimate = f"{simulated['estimate']:.3g}" if simulated["estimate"] else f"0 in {simulated['runs']:,}"
            risk, cells = risk_text(result["risk_bound"]), f"{result['cells']:,}"
            times = f"{result['seconds']:.0f}; {result['check_seconds']:.0f}"
            sizes = f"{result['megabytes']:.0f}; {result['certificate_megabytes']:.1f}"
            yield [name, estimate, risk, f"{target:g}", cells, times, sizes, f"`{result['stop']}`"]

    print_table(
        ["Case", "Simulated", "Certified", "Target", "Cells", "Run; check (s)", "Memory; file (MB)", "Stop"], rows()
    )
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
