"""Where and within which limits the work runs: threads, time, memory, progress and other machines."""

from __future__ import annotations

import operator
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from nnsbf.models.arrays import Arrays
from nnsbf.models.errors import InputError, ResourceError, TimeLimitError

from . import machine, watchdog
from .blas import single_threaded_blas as single_threaded_blas
from .clock import CLOCK

if TYPE_CHECKING:
    from .pool import Pool

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Job = Callable[[], Arrays]
"""One chunk of stage 1 or 2. It can be pickled, and carries all that it needs."""

_MEMORY_SHARE = 0.8  # the rest is for the interpreter, its libraries and other programs
_GRACE = 1.5  # seconds past the deadline, in which work that heeds the clock can hand over what it has
STARTING_GRACE = 3.0
"""The same for loading a problem and comparing its networks, without which a short limit would give nothing."""


class ChunkStore(Protocol):
    """Keeps the finished chunks of one stage, so that a killed run can resume."""

    def load(self, index: int) -> Arrays | None: ...

    def save(self, index: int, arrays: Arrays) -> None: ...


@dataclass(frozen=True)
class Execution:
    """How to run. No field changes a result, except that a limit may end a search early.

    ``deadline`` is a reading of ``time.monotonic()``; time spent compiling after it was set is added to it. To derive
    one deadline from another, use `within` and `seconds_left`. ``memory_limit`` is in bytes. ``progress`` is called
    with a label, the work done and the total. ``client`` is a ``distributed.Client``.
    """

    threads: int = field(default_factory=machine.cores)
    deadline: float | None = None
    memory_limit: float | None = None
    progress: Callable[[str, int, int], None] | None = None
    client: Any = None
    store: ChunkStore | None = None
    # The deadline, and the clock's excused seconds when it was set. A field, so that `replace` carries it along.
    _origin: tuple[float | None, float] = field(default=(None, 0.0), repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.threads < 1:
            raise InputError(f"threads is {self.threads}: give at least 1")
        if self._origin[0] != self.deadline:
            object.__setattr__(self, "_origin", (self.deadline, CLOCK.excused()))

    def within(self, seconds: float | None) -> Execution:
        """The same, with this much time from now, or with no limit."""
        return replace(self, deadline=None if seconds is None else time.monotonic() + seconds)

    @property
    def seconds_left(self) -> float:
        return float("inf") if self.deadline is None else self.deadline - self._origin[1] - CLOCK.now()

    def check_time(self) -> None:
        watchdog.check_not_ended()
        if self.seconds_left < 0:
            raise TimeLimitError("the time limit passed: raise --time-limit, or use fewer cells")

    def enforce(self, work: Callable[[], Outcome], grace: float = _GRACE) -> Outcome:
        """The result of ``work``, which is ended wherever it is: by Ctrl-C, or ``grace`` seconds past the deadline.

        It raises `TimeLimitError` then, and `ResourceError` if the process grows by more than ``memory_limit``. The
        work runs on another thread, so a Ctrl-C that is to keep a result must be caught outside it.
        """
        return watchdog.watched(work, max(self.seconds_left, 0.0) + grace, self.memory_limit)

    @property
    def memory(self) -> float:
        """Bytes that one piece of work may use."""
        return _MEMORY_SHARE * machine.memory() if self.memory_limit is None else self.memory_limit

    def require_memory(self, needed: float, work: str, fix: str = "use fewer cells", *, room: float = 0.0) -> None:
        """``room`` stands in for `memory`."""
        if needed > (room := room or self.memory):
            raise ResourceError(
                f"{work} needs about {needed / 1e9:.3g} GB of memory, past the limit of {room / 1e9:.3g} GB: {fix}"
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
                    waiting.append(pool.submit(watchdog.as_part(function), item))
                    if len(waiting) > 2 * self.threads:
                        yield waiting.popleft().result()
                while waiting:
                    yield waiting.popleft().result()
            finally:
                pool.shutdown(cancel_futures=True)

    def each(self, function: Callable[[Item], object], items: Iterable[Item]) -> None:
        """`map`, for a function that writes its results in place."""
        deque(self.map(function, items), maxlen=0)

    @contextmanager
    def pool(self) -> Iterator[Pool]:
        """The cluster if there is one, else this machine's threads."""
        pool: Pool
        if self.client is None:
            from .pool import ThreadPool

            pool = ThreadPool(self.threads, self.check_time)
        else:
            from .cluster import ClusterPool

            pool = ClusterPool(self.client, None if self.deadline is None else self.check_time)
        with single_threaded_blas(), closing(pool):
            yield pool

    def spread(self, jobs: Iterable[Callable[[], Outcome]]) -> Iterator[Outcome]:
        """The results in order of jobs that can be pickled: from the cluster if there is one, else as by `map`."""
        if self.client is None:
            return self.map(operator.call, jobs)
        from .cluster import map_on_cluster

        return map_on_cluster(self.client, jobs, None if self.deadline is None else self.check_time)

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
        return self.spread(map(make_job, indices))
