"""Where and within which limits the work runs: threads, time, memory, progress and other machines."""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Protocol, TypeVar

from nnsbf.models.arrays import Arrays
from nnsbf.models.errors import InputError, ResourceError, TimeLimitError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Job = Callable[[], Arrays]
"""One chunk of stage 1 or 2. It can be pickled, and carries all that it needs."""


class ChunkStore(Protocol):
    """Keeps the finished chunks of one stage, so that a killed run can resume."""

    def load(self, index: int) -> Arrays | None: ...

    def save(self, index: int, arrays: Arrays) -> None: ...


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Execution:
    """How to run. No field changes a result, except that a limit may end a search early.

    ``deadline`` is a reading of ``time.monotonic()``, and ``memory_limit`` is in bytes. ``progress`` is called
    with a label, the work done and the total. ``client`` is a ``distributed.Client``.
    """

    threads: int = field(default_factory=_cores)
    deadline: float | None = None
    memory_limit: float | None = None
    progress: Callable[[str, int, int], None] | None = None
    client: Any = None
    store: ChunkStore | None = None

    def __post_init__(self) -> None:
        if self.threads < 1:
            raise InputError(f"threads is {self.threads}: give at least 1")

    @property
    def seconds_left(self) -> float:
        return float("inf") if self.deadline is None else self.deadline - time.monotonic()

    def check_time(self) -> None:
        if self.seconds_left < 0:
            raise TimeLimitError("the time limit passed: raise --time-limit, or use fewer cells")

    @property
    def memory(self) -> float:
        """Bytes that one piece of work may use."""
        return 0.8 * _machine_memory() if self.memory_limit is None else self.memory_limit

    def require_memory(self, needed: float, work: str, fix: str = "use fewer cells") -> None:
        if needed > self.memory:
            raise ResourceError(
                f"{work} needs about {needed / 1e9:.3g} GB of memory, past the limit of "
                f"{self.memory / 1e9:.3g} GB: {fix}"
            )

    def report(self, label: str, done: int, total: int) -> None:
        if self.progress is not None:
            self.progress(label, done, total)

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """Results in order, from this machine's threads, with only a few items under way at a time."""
        with single_threaded_blas():
            if self.threads > 1 and not (isinstance(items, Sized) and len(items) < 2):
                yield from self._on_threads(function, items)
                return
            for item in items:
                self.check_time()
                yield function(item)

    def _on_threads(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        waiting: deque[Future[Outcome]] = deque()
        with ThreadPoolExecutor(self.threads) as pool:
            try:
                for item in items:
                    self.check_time()
                    waiting.append(pool.submit(function, item))
                    if len(waiting) > 2 * self.threads:
                        yield waiting.popleft().result()
                while waiting:
                    yield waiting.popleft().result()
            finally:
                pool.shutdown(cancel_futures=True)

    def each(self, function: Callable[[Item], object], items: Iterable[Item]) -> None:
        """`map`, for a function that writes its results in place."""
        deque(self.map(function, items), maxlen=0)

    def chunks(self, label: str, make_job: Callable[[int], Job], count: int) -> Iterator[Arrays]:
        """The result of each job in order: from the store, else from the cluster or the threads."""
        kept = {} if self.store is None else {i: a for i in range(count) if (a := self.store.load(i)) is not None}
        fresh = self._run(make_job, [index for index in range(count) if index not in kept])
        for index in range(count):
            arrays = kept.pop(index, None)
            if arrays is None:
                arrays = next(fresh)
                if self.store is not None:
                    self.store.save(index, arrays)
            self.report(label, index + 1, count)
            yield arrays
        deque(fresh, maxlen=0)

    def _run(self, make_job: Callable[[int], Job], indices: Sequence[int]) -> Iterator[Arrays]:
        if self.client is None:
            return self.map(lambda index: make_job(index)(), indices)
        from .cluster import map_on_cluster

        return map_on_cluster(self.client, map(make_job, indices), self.check_time)


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Our threads each call BLAS; its own threads would compete with them for the cores."""
    return _blas_controller().limit(limits=1, user_api="blas")


@cache
def _blas_controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _machine_memory() -> float:
    import psutil

    total = float(psutil.virtual_memory().total)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, float(Path(limit).read_text()))
    return total
