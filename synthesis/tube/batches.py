"""Shares tubes out among threads or machines."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nnsbf.bounds.runtime.execution import Execution, Job
from nnsbf.models.arrays import Arrays, nest

from .tracing import Attempt, Course, trace

_TOGETHER, _FEW = 16, 4  # pieces in one job, at most; with fewer than the second, the threads share a piece's cells


def trace_all(course: Course, attempts: Sequence[Attempt], curved: bool | None, execution: Execution) -> list[Arrays]:
    """A tube for each attempt. They are traced in batches that depend on the attempts alone."""
    cells = sum(attempt.cells for attempt in attempts)
    if len(attempts) < _FEW or (len(attempts) <= _TOGETHER and cells == len(attempts)):
        return trace(course, attempts, curved, execution) if attempts else []
    count = 2 * math.ceil(len(attempts) / (2 * _TOGETHER))
    inner = Execution(threads=1) if execution.client else replace(execution, threads=1, progress=None, store=None)

    def job(index: int) -> Job:
        return partial(_job, course, attempts[index::count], curved, inner)

    tubes: list[dict[str, np.ndarray]] = [{} for _ in attempts]
    for index, arrays in enumerate(replace(execution, store=None).chunks("Following the tubes", job, count)):
        for key, array in arrays.items():
            number, _, name = key.partition("/")
            tubes[index + count * int(number)][name] = array
    return list(tubes)


def _job(course: Course, attempts: Sequence[Attempt], curved: bool | None, execution: Execution) -> Arrays:
    tubes = trace(course, attempts, curved, execution)
    return {key: array for number, tube in enumerate(tubes) for key, array in nest(str(number), tube).items()}
