"""Failing runs of a problem, and their file."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.bounds.runtime.atomic import atomic_path
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Floats
from nnsbf.models.errors import InputError
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.storage.output import csv_text, prepare_output, write_text
from nnsbf.pipeline.wording.text import count

from .simulating import simulator_for

MOST_FAILURES = 10_000
_SUFFIXES = (".csv", ".json", ".npz")


@dataclass(frozen=True, eq=False, repr=False)
class Failures:
    """Each of the ``runs`` is ``[step, state]``, from its start to the state at which it had failed.

    ``states`` names the columns: the problem's states, then its unknown constants. An undefined state is NaN.
    """

    states: tuple[str, ...]
    runs: tuple[Floats, ...]

    @property
    def starts(self) -> Floats:
        """``[run, state]``."""
        return np.array([run[0] for run in self.runs]).reshape(-1, len(self.states))

    def to_json(self) -> dict[str, Any]:
        runs = [[[x if math.isfinite(x) else None for x in state] for state in run.tolist()] for run in self.runs]
        return {"states": list(self.states), "starts": self.starts.tolist(), "runs": runs}

    def save(self, path: str | Path) -> None:
        """As CSV, JSON or numpy's arrays, by the name's ending."""
        path = failures_path(path)
        if path.suffix.lower() == ".json":
            write_text(path, json.dumps(self.to_json()) + "\n")
        elif path.suffix.lower() == ".csv":
            rows = ([n + 1, step, *x] for n, run in enumerate(self.runs) for step, x in enumerate(run.tolist()))
            write_text(path, csv_text([["run", "step", *self.states], *rows]))
        else:
            steps = np.array([len(run) - 1 for run in self.runs], dtype=np.int64)
            padded = np.full((len(steps), steps.max(initial=0) + 1, len(self.states)), np.nan)
            for row, run in zip(padded, self.runs, strict=True):
                row[: len(run)] = run
            with atomic_path(path) as temporary, open(temporary, "wb") as file:
                np.savez(file, states=np.array(self.states), starts=self.starts, runs=padded, steps=steps)

    def __repr__(self) -> str:
        return f"{count(len(self.runs), 'failing run')}, from {count(len(set(map(tuple, self.starts))), 'start')}"


def failures_path(path: str | Path) -> Path:
    """Refuses, before the work, a file that cannot be written."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path} does not say its format: end its name in one of {', '.join(_SUFFIXES)}")
    return prepare_output(path)


def find_failures(
    problem: Problem, most: int = 100, seed: int = 0, execution: Execution | None = None, *, effort: float = 1.0
) -> Failures:
    """Up to ``most`` failing runs, whose starts are spread over the part of the initial set that was seen to fail.

    There are fewer if the ``effort`` or the time runs out first. The same seed gives the same runs.
    """
    if not isinstance(most, Integral) or not 1 <= most <= MOST_FAILURES:
        raise InputError(f"the number of failures is {most!r}: give a whole number from 1 to {MOST_FAILURES:,}")
    paths = simulator_for(problem, seed, execution or Execution(), effort).failures(most)
    visible, hidden = problem.spec.visible_dim, getattr(problem.dynamics, "hidden", ())
    kept = [*range(visible), *(visible + number for number, state in enumerate(hidden) if state.constant)]
    return Failures(tuple(problem.axes[axis] for axis in kept), tuple(path[:, kept] for path in paths))
