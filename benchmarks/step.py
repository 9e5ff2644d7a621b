"""A step of value iteration on a given grid: on two cores against one, and beside the checker's.

    python benchmarks/step.py [--scale 1]

`--scale` multiplies the cells on each axis. Times are the mean over the steps, in the best of three runs, and leave out
planning and stage 1. The checker takes whole steps side by side, so it is timed on one core.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial

from cases import Settings, box
from measure import print_table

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

    def note(own: str, done: int, total: int) -> None:
        if own.startswith(label):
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=float, default=1.0)
    scale = parser.parse_args().scale
    header = ["Case", "Cells", "One core (s)", "Two (s)", "Times faster (goal 1.8)", "Checker (s)", "Times one core's"]
    print_table(header, (row(name, scale) for name in CASES))


if __name__ == "__main__":
    main()
