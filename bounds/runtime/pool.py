"""Calls whose arguments may be earlier calls' results: on this machine's threads here, on a cluster in `cluster`."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

from .watchdog import as_part

Handle = Any
"""A result, which may be unfinished or on another machine. As an argument of a call, it stands for that result."""


class Pool(Protocol):
    """A call may be run twice, so it must not change its arguments. A result is kept as long as its handle."""

    threads: int
    remote: bool

    def put(self, value: Any) -> Handle:
        """Send a value once, for many calls."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Handle: ...

    def result(self, handle: Handle) -> Any: ...

    def close(self) -> None:
        """No more is to be submitted. The results stay, and can be read at any time."""


class ThreadPool:
    """Calls start in the order given, so those that one waits for are under way already."""

    remote = False

    def __init__(self, threads: int, check_time: Callable[[], None]) -> None:
        self.threads, self._check_time = threads, check_time
        self._executor = ThreadPoolExecutor(threads) if threads > 1 else None

    def put(self, value: Any) -> Handle:
        return value

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Handle:
        if self._executor is None:
            return self._call(function, *arguments)
        return self._executor.submit(as_part(self._call), function, *arguments)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self._check_time()
        return function(*map(self.result, arguments))

    def result(self, handle: Handle) -> Any:
        return handle.result() if isinstance(handle, Future) else handle

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(cancel_futures=True)
