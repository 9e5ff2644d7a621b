"""The time to a given bound, beside another installed release of nnsbf, in one run.

    python benchmarks/releases.py OTHER/bin/nnsbf [CASE ...] [--time-limit 60]

A case is one of targets.py, by its whole name. The bound is the best that both releases reach. A time is that of the
first refinement that proves it, from the start of the search.
"""

from __future__ import annotations

import argparse

from measure import NNSBF, print_table, run_command
from targets import TARGETS


def row(case: str, other: str, seconds: str) -> list[str]:
    results = [run_command(TARGETS[case][0], "--time-limit", seconds, program=own) for own in (NNSBF, other)]
    if errors := [result["error"] for result in results if "error" in result]:
        return [case, *[""] * 5, errors[0]]
    bounds = [result["risk_bound"] for result in results]
    if (goal := max(bounds)) >= 1:
        return [case, *(f"{bound:.4g}" for bound in bounds), "", "", "", "one of them proves nothing"]
    ours, theirs = (min(own["seconds"] for own in result["levels"] if own["risk_bound"] <= goal) for result in results)
    return [case, *(f"{bound:.4g}" for bound in bounds), f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.3g}", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", help="the other release's nnsbf program")
    parser.add_argument("cases", nargs="*", default=["arch-tora", "gym-pendulum-sensor"])
    parser.add_argument("--time-limit", default="60")
    options = parser.parse_args()
    if unknown := [case for case in options.cases if case not in TARGETS]:
        parser.error(f"there is no case {unknown[0]!r}: give one of {', '.join(TARGETS)}")
    print_table(
        ["Case", "Our bound", "The other's", "Ours to the worse one (s)", "The other (s)", "Times sooner", "Note"],
        (row(case, options.other, options.time_limit) for case in options.cases),
    )


if __name__ == "__main__":
    main()
