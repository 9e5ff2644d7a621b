"""The step of value iteration: on two cores against one, beside the checker's, and beside another release.

    python benchmarks/step.py [--scale 1] [--beside OTHER/bin/nnsbf] [--cases CASE ...] [--time-limit 60]

The first table times a step on a given grid, whose cells on each axis `--scale` multiplies. Times are the mean over the
steps, in the best of three runs, and leave out planning and stage 1. The checker is timed on one core.

With `--beside`, a second table runs cases of targets.py with both releases. It takes the best bound that both reach,
and gives the time from the start of each search to the first refinement that proves it.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial

from cases import Settings, box
from measure import NNSBF, print_table, run_command
from targets import TARGETS

from nnsbf.bounds import Execution
from nnsbf.pipeline import load_problem, run
from nnsbf.synthesis import check_certificate

CASES = {"2 states, added noise": (2, 1000, False), "3 states, added noise": (3, 100, False)}
CASES |= {"3 states, and a draw": (3, 60, True), "4 states, added noise": (4, 28, False)}


def ring(states: int, side: int, drawn: bool, steps: int = 6) -> Settings:
    """Damped states, each pushed by the next, whose runs fill the grid. The noise is a cell or two wide."""
    gain = "(1 + gain)" if drawn else "1"
    equations = [f"0.8*x{k + 1} + 0.1*{gain}*sin(x{(k + 1) % states + 1})" for k in range(states)]
    return {
        "dynamics": {"equations": equations},
        "noise": {"std": 3 / side},
        **({"disturbances": {"gain": {"uniform": [-0.5, 0.5]}}} if drawn else {}),
        "safe": box([1] * states),
        "initial": box([0.95] * states),
        "horizon": steps,
        "grid": {"cells": [side] * states},
    }


def step_seconds(work: Callable[..., object], label: str, threads: int) -> float:
    """From the progress that the work reports under this label."""
    means, ends = [], []

    def note(phase: str, done: int, total: int) -> None:
        if phase.startswith(label):
            ends.append(time.perf_counter())

    for _ in range(3):
        ends.clear()
        work(execution=Execution(threads, progress=note))
        means.append((ends[-1] - ends[0]) / (len(ends) - 1))
    return min(means)


def row(name: str, scale: float) -> list[str]:
    states, side, drawn = CASES[name]
    prove = partial(run, load_problem(ring(states, round(side * scale), drawn)), cache=False)
    certificate = prove().certificate  # this compiles
    one, two = (step_seconds(prove, "Value iteration", threads) for threads in (1, 2))
    checker = step_seconds(partial(check_certificate, certificate), "Checking the barrier", 1)
    figures = (one, two, one / two, checker, checker / one)
    return [name, f"{certificate.result.barrier.cells:,}", *(f"{figure:.3g}" for figure in figures)]


def race(case: str, other: str, seconds: str) -> list[str]:
    problem = TARGETS[case][0]
    results = [run_command(problem, "--time-limit", seconds, program=program) for program in (NNSBF, other)]
    if errors := [result["error"] for result in results if "error" in result]:
        return [case, *[""] * 5, " ".join(errors[0].split())]
    bounds = [f"{result['risk_bound']:.4g}" for result in results]
    if (goal := max(result["risk_bound"] for result in results)) >= 1:
        return [case, *bounds, "", "", "", "one of them proves nothing"]
    ours, theirs = (
        min(level["seconds"] for level in result["levels"] if level["risk_bound"] <= goal) for result in results
    )
    return [case, *bounds, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.3g}", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--beside", metavar="PROGRAM", help="another release's nnsbf")
    parser.add_argument("--cases", nargs="+", default=["arch-tora", "gym-pendulum-sensor"], metavar="CASE")
    parser.add_argument("--time-limit", default="60", metavar="SECONDS", help="for each run of the second table")
    given = parser.parse_args()
    if unknown := [case for case in given.cases if case not in TARGETS]:
        parser.error(f"there is no case {unknown[0]!r}: `targets.py --list` prints their names")
    header = ["Case", "Cells", "One core (s)", "Two (s)", "Times faster (goal 1.8)", "Checker (s)", "Times one core's"]
    print_table(header, (row(name, given.scale) for name in CASES))
    if given.beside:
        print()
        header = ["Case", "Our bound", "The other's", "Ours to the worse (s)", "The other (s)", "Times sooner", "Note"]
        print_table(header, (race(case, given.beside, given.time_limit) for case in given.cases))


if __name__ == "__main__":
    main()
