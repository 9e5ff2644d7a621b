"""Jobs on a dask.distributed cluster. A job carries its inputs and returns its result, so no disk is shared.

Each job also carries the digest of this machine's source, so a worker with other code is refused whenever it joins.
"""

from __future__ import annotations

import asyncio
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from nnsbf.models.errors import ClusterError, InputError, ResourceError

from . import worker
from .clock import CLOCK
from .pool import Handle
from .source import running_code

Outcome = TypeVar("Outcome")

_CONNECT_SECONDS = 4
_WORKERLESS_SECONDS = 30


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A ``distributed.Client`` for a running scheduler."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs dask.distributed: install nnsbf with the extra [cluster]") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ClusterError(
            f"no scheduler answered at {address} within {_CONNECT_SECONDS} s: check the address, or start one with "
            "`dask scheduler`"
        ) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{address} is not a scheduler's address ({error}): give one like tcp://host:8786") from None
    with client:
        with _explained():
            _require_same_code(client)
        yield client


class ClusterPool:
    """A `Pool` of dask's futures. The scheduler keeps each call, and repeats those whose results are lost."""

    remote = True

    def __init__(self, client: Any, check_time: Callable[[], None] | None) -> None:
        self._client, self._check_time, self._run_job = client, check_time, _remote("run_job")
        _require_open(client)
        with _explained():
            self._code = _require_same_code(client)
            self.threads = max(1, sum(client.nthreads().values()))

    def put(self, value: Any) -> Handle:
        """As a call, since data that is scattered is lost with its worker."""
        return self.submit(_given, value)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Handle:
        import cloudpickle
        from distributed import Future

        _require_open(self._client)
        earlier = {position: given for position, given in enumerate(arguments) if isinstance(given, Future)}
        plain = [None if position in earlier else given for position, given in enumerate(arguments)]
        job = cloudpickle.dumps((function, plain, list(earlier)))
        # The scheduler learns how long calls take by the first part of their keys.
        key = f"nnsbf_{getattr(function, '__name__', 'job').strip('_')}-{uuid.uuid4().hex}"
        with _explained(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(self._run_job, self._code, job, *earlier.values(), key=key)

    def result(self, handle: Handle) -> Any:
        with _explained():
            return _result(self._client, handle, self._check_time)

    def close(self) -> None:
        """The scheduler cancels a call that no future refers to."""
        self._check_time = None


def _given(value: Any) -> Any:
    return value


def map_on_cluster(
    client: Any, jobs: Iterable[Callable[[], Outcome]], check_time: Callable[[], None] | None
) -> Iterator[Outcome]:
    """Results in order, with only a few jobs under way for each thread."""
    waiting: deque[Handle] = deque()
    try:
        pool = ClusterPool(client, check_time)
        for job in jobs:
            waiting.append(pool.submit(job))
            if len(waiting) >= 4 * max(2, pool.threads):
                yield pool.result(waiting.popleft())
        while waiting:
            yield pool.result(waiting.popleft())
    finally:
        waiting.clear()


@contextmanager
def _explained() -> Iterator[None]:
    from distributed.client import ClosedClientError

    try:
        yield
    except (OSError, CancelledError, ClosedClientError) as error:
        raise _lost(str(error) or "its scheduler no longer answers") from None


def _lost(cause: str) -> ClusterError:
    return ClusterError(f"the cluster was lost ({cause}): start it again, or leave out --scheduler")


def _require_open(client: Any) -> None:
    if client.status != "running":
        raise _lost("the connection to its scheduler is closed")


def _remote(name: str) -> Callable[..., Any]:
    """A function of `worker`. The closure travels by value, so a worker that lacks the module can still answer."""
    module = worker.__name__

    def nnsbf_job(*arguments: Any) -> Any:
        import importlib

        return getattr(importlib.import_module(module), name)(*arguments)

    return nnsbf_job


def _require_same_code(client: Any) -> str:
    """Ask the workers that are there already, so that no work is done in vain. Returns this machine's digest."""
    code = running_code()
    if code is None:
        raise ClusterError("nnsbf's files have changed since this process loaded it: start it again")
    for answer in client.run(_remote("require_code"), code, on_error="return").values():
        if isinstance(answer, ResourceError):
            raise answer
        if isinstance(answer, ImportError):
            raise _other_code(answer)
    return code


def _other_code(error: ImportError) -> ClusterError:
    return ClusterError(f"a worker has other nnsbf code than this machine, or none ({error}): {worker.FIX}")


def _result(client: Any, future: Any, check_time: Callable[[], None] | None) -> Any:
    """One download, however long it takes. ``future.result(timeout)`` would begin it anew after each timeout."""
    from distributed import KilledWorker

    async def download() -> Any:
        return await client.gather(future, asynchronous=True)

    _require_open(client)
    arrival = asyncio.run_coroutine_threadsafe(download(), client.loop.asyncio_loop)
    try:
        _await(client, arrival, check_time)
        return arrival.result()
    except KilledWorker:
        raise ResourceError("a job killed several workers, most likely for memory: give them more") from None
    except ImportError as error:
        raise _other_code(error) from None
    finally:
        with suppress(RuntimeError):  # the client's loop has been closed
            arrival.cancel()


def _await(client: Any, arrival: Any, check_time: Callable[[], None] | None) -> None:
    idle = 0
    while idle < _WORKERLESS_SECONDS:
        if check_time is not None:
            check_time()
        began = time.monotonic()
        if wait([arrival], timeout=1).done:
            return
        _require_open(client)
        idle = 0 if client.nthreads() else idle + 1
        if check_time is not None and True in client.run(_remote("is_compiling"), on_error="return").values():
            CLOCK.excuse(time.monotonic() - began)
    raise ClusterError(f"the cluster had no worker for {_WORKERLESS_SECONDS} s: start one with `dask worker ADDRESS`")
