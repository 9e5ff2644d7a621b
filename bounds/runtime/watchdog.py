"""Work that ends at a limit or at Ctrl-C, even if it never looks at the clock.

The work runs on a thread of its own while the caller watches. To end it, an exception is raised in its threads, as
Ctrl-C does in a program's main thread. A thread that is deep in compiled code or in the compiler is not waited for: it
ends when that call returns.
"""

from __future__ import annotations

import contextvars
import ctypes
import math
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

from nnsbf.models.errors import ResourceError, TimeLimitError

from .clock import CLOCK

Outcome = TypeVar("Outcome")

_POLL_SECONDS = 0.05
_UNWINDING_SECONDS = 0.5  # for which ended work is waited for
_SPARE_BYTES = 1e8  # past the memory limit, for machine code and the allocator's own needs


class _Ended(BaseException):
    """No `Exception`, so that no library takes it for a fault of its own."""


class _Work:
    """The threads that are busy with one watched call."""

    def __init__(self, seconds: float) -> None:
        self.deadline = CLOCK.now() + seconds
        self._lock, self._threads, self.ended = threading.Lock(), set[int](), False
        self.over = threading.Event()  # `Thread.join` takes a thread for finished if Ctrl-C arrives in it

    def run(self, function: Callable[..., Outcome], *arguments: Any) -> Outcome:
        _WORK.set(self)
        self.join()
        try:
            return function(*arguments)
        finally:
            self.leave()

    def join(self) -> None:
        """From now on, this thread is ended with the work."""
        with self._lock:
            check_not_ended()
            self._threads.add(threading.get_ident())

    def leave(self) -> None:
        with self._lock:
            self._threads.discard(threading.get_ident())
            check_not_ended()  # a call, so that an exception on its way arrives here and not in a pool's own loop

    def is_importing(self) -> bool:
        with self._lock:
            frames = [frame for thread, frame in sys._current_frames().items() if thread in self._threads]
        return any(own.f_code.co_name == "_find_and_load" for top in frames for own, _ in traceback.walk_stack(top))

    def end(self) -> None:
        with self._lock:
            self.ended = True
            while self._threads:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(self._threads.pop()), ctypes.py_object(_Ended)
                )


_WORK: contextvars.ContextVar[_Work | None] = contextvars.ContextVar("work", default=None)
_UNDER_WAY: set[_Work] = set()


def check_not_ended() -> None:
    """A second chance, since an exception is lost if it arrives in a finaliser."""
    if (work := _WORK.get()) is not None and work.ended:
        raise _Ended


@contextmanager
def uninterrupted() -> Iterator[None]:
    """For code that an exception would leave broken. If its work is ended meanwhile, the thread ends after it."""
    if (work := _WORK.get()) is None:
        yield
        return
    work.leave()
    token = _WORK.set(None)
    try:
        yield
    finally:
        _WORK.reset(token)
        work.join()


def seconds_left() -> float:
    """For watched work that can choose to do less; infinite for any other."""
    work = _WORK.get()
    return math.inf if work is None else work.deadline - CLOCK.now()


def as_part(function: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """The function, for another thread to call as a part of the watched work that this thread is doing, if any."""
    work = _WORK.get()
    return function if work is None else lambda *arguments: work.run(function, *arguments)


def watched(function: Callable[[], Outcome], seconds: float, memory: float | None) -> Outcome:
    """What ``function`` returns or raises, unless it takes more ``seconds`` or more new bytes of ``memory``.

    Importing and compiling count toward neither, and only Ctrl-C ends the wait for them: half an import cannot be
    repeated.
    """
    if sys.getprofile() is not None:  # a profiler sees only this thread
        return function()
    work, outcome = _Work(seconds), Future[Outcome]()

    def run() -> None:
        _UNDER_WAY.add(work)
        try:
            outcome.set_result(work.run(function))
        except BaseException as error:  # the caller raises it
            if not work.ended:
                outcome.set_exception(error)
        finally:
            _UNDER_WAY.discard(work)
            work.over.set()

    thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), name="nnsbf", daemon=True)
    try:
        _start_and_watch(thread, work.over, seconds, memory)
    except BaseException:
        work.end()
        work.over.wait(_UNWINDING_SECONDS)
        raise
    return outcome.result()


def _start_and_watch(thread: threading.Thread, over: threading.Event, seconds: float, memory: float | None) -> None:
    resident = _resident_bytes if memory is not None else float
    spent, grown, time, size = 0.0, 0.0, CLOCK.now(), resident()
    thread.start()
    while not over.wait(_POLL_SECONDS):
        before, (time, size) = (time, size), (CLOCK.now(), resident())
        if CLOCK.paused or any(work.is_importing() for work in list(_UNDER_WAY)):
            continue
        spent, grown = spent + time - before[0], grown + size - before[1]
        if spent > seconds:
            raise TimeLimitError("the time limit passed: raise --time-limit, or make the problem smaller")
        if memory is not None and grown > memory + _SPARE_BYTES:
            raise ResourceError(
                f"the work passed the memory limit of {memory / 1e9:.3g} GB: raise --memory-limit, or make the "
                "problem smaller"
            )


def _resident_bytes() -> float:
    import psutil

    return float(psutil.Process().memory_info().rss)


def work_is_left() -> bool:
    """Whether work that was ended is still in compiled code. A program need not wait for it."""
    return bool(_UNDER_WAY)
