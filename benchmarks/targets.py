"""The default method on each case, and then `nnsbf check`, beside the simulated risk and the bound to be reached.

    python benchmarks/targets.py [CASE ...] [--time-limit SECONDS] [--threads N] [--list] [--write FOLDER]

A CASE is a name, a pattern such as 'gym-*', or a group: loops, deployed, paper, or noise. The last is run with
`--require 0.999`. The exit status is 1 if a target is missed or a certificate is rejected.
"""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from cases import NO_REFERENCE, REFERENCE, Settings, controlled_pendulum, network, stored
from deployed import DEPLOYED
from loops import LINEAR, LONG_HORIZONS, MANY_STATES, NOISE_SETS_AND_GOALS
from measure import print_table, run_command, write_problem

from nnsbf.synthesis.barriers.digits import risk_text

Cases = dict[str, tuple[str | Settings, float]]

PAPER: Cases = {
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
        }.items()
    },
}


def _scaled(name: str, share: float = 1.0, **dynamics: str) -> tuple[str, tuple[Settings, float]]:
    loop, scale = MANY_STATES[name]
    scale = round(share * scale, 6)
    label = " ".join([name, *dynamics.values()])
    return f"{label}, noise_scale {scale}", (
        loop | {"noise_scale": scale, "dynamics": loop["dynamics"] | dynamics},
        1e-3,
    )


GROUPS: dict[str, Cases] = {
    "loops": LONG_HORIZONS | NOISE_SETS_AND_GOALS | LINEAR,
    "deployed": {"`robot`": ("robot", 1e-3)} | DEPLOYED,
    "paper": PAPER,
    "noise": dict(
        [
            *map(_scaled, MANY_STATES),
            *(_scaled(f"arch-{name}", 0.8, integrator="exact") for name in ("unicycle", "attitude")),
        ]
    ),
}
TARGETS: Cases = {name: case for group in GROUPS.values() for name, case in group.items()}
HEADER = ["Case", "Simulated", "Certified", "Run; check (s)", "Memory; file (MB)", "Stop", "Cells", "Target", "Met"]


def matching(pattern: str) -> list[str]:
    return list(GROUPS.get(pattern) or [name for name in TARGETS if fnmatchcase(name.strip("`"), pattern)])


def row(name: str, options: list[str]) -> list[str]:
    problem, target = TARGETS[name]
    blank = [name, *[""] * 4]
    if REFERENCE is None and "None/" in str(problem):
        return [*blank, NO_REFERENCE, "", f"{target:g}", "skipped"]
    required = ["--require", "0.999"] if name in GROUPS["noise"] else []
    result = run_command(problem, *options, *required, check=True)
    if "error" in result:
        return [*blank, " ".join(result["error"].split()), "", f"{target:g}", "no"]
    simulated = result["simulated_risk"] or {"estimate": 0, "runs": 0}
    return [
        name,
        f"{simulated['estimate']:.3g}" if simulated["estimate"] else f"0 in {simulated['runs']:,}",
        risk_text(result["risk_bound"]),
        f"{result['seconds']:.0f}; {result['check_seconds']:.0f}",
        f"{result['megabytes']:,.0f}; {result['certificate_megabytes']:.1f}",
        f"`{result['stop']}`",
        f"{result['cells'] or 0:,}",
        f"{target:g}",
        "yes" if result["risk_bound"] <= target else "no",
    ]


def write(names: list[str], folder: Path) -> None:
    """Built-in examples are left out: `nnsbf examples` copies them."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        if not isinstance(problem := TARGETS[name][0], str):
            print(write_problem(problem, folder / (re.sub(r"[^A-Za-z0-9.]+", "-", name) + ".yaml")))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["*"], metavar="CASE")
    parser.add_argument("--time-limit", metavar="SECONDS", help="for each run")
    parser.add_argument("--threads", metavar="N")
    parser.add_argument("--list", action="store_true", help="print the cases' names, and run nothing")
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="write their problem files, and run nothing")
    given = parser.parse_args()
    if unknown := [pattern for pattern in given.cases if not matching(pattern)]:
        parser.error(f"no case matches {unknown[0]!r}: --list prints their names")
    names = list(dict.fromkeys(name for pattern in given.cases for name in matching(pattern)))
    if given.list:
        print("\n".join(names))
        return 0
    if given.write:
        write(names, given.write)
        return 0
    flags = {"--time-limit": given.time_limit, "--threads": given.threads}
    options, met = [f"{flag}={value}" for flag, value in flags.items() if value], []

    def rows() -> Iterator[list[str]]:
        for name in names:
            cells = row(name, options)
            met.append(cells[-1])
            yield cells

    print_table(HEADER, rows())
    return 1 if "no" in met else 0


if __name__ == "__main__":
    sys.exit(main())
