"""Jobs on a dask.distributed cluster. A job carries its inputs and returns its result, so no disk is shared.

Each job also carries the digest of this machine's source, so a worker with other code is refused whenever it joins.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, TypeVar

from nnsbf.models.errors import InputError, ResourceError

from . import worker
from .clock import CLOCK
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
        raise ResourceError(
            f"no scheduler answered at {address} within {_CONNECT_SECONDS} s: check the address, or start one with "
            "`dask scheduler`"
        ) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{address} is not a scheduler's address ({error}): give one like tcp://host:8786") from None
    with client:
        with _explained():
            _require_same_code(client)
        yield client


def map_on_cluster(
    client: Any, jobs: Iterable[Callable[[], Outcome]], check_time: Callable[[], None] | None
) -> Iterator[Outcome]:
    """Results in order. The scheduler gives a lost worker's jobs to the others."""
    import cloudpickle

    waiting: deque[Any] = deque()
    try:
        with _explained():
            code, run_job = _require_same_code(client), _remote("run_job")
            window = 4 * max(2, sum(client.nthreads().values()))
            for job in jobs:
                waiting.append(client.submit(run_job, code, cloudpickle.dumps(job), pure=False))
                if len(waiting) >= window:
                    yield _result(client, waiting.popleft(), check_time)
            while waiting:
                yield _result(client, waiting.popleft(), check_time)
    finally:
        waiting.clear()  # the scheduler cancels a job that no future refers to


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (OSError, CancelledError) as error:
        raise ResourceError(f"the cluster was lost ({error}): start it again, or leave out --scheduler") from None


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
        raise ResourceError("nnsbf's files have changed since this process loaded it: start it again")
    for answer in client.run(_remote("require_code"), code, on_error="return").values():
        if isinstance(answer, ResourceError):
            raise answer
        if isinstance(answer, ImportError):
            raise _other_code(answer)
    return code


def _other_code(error: ImportError) -> ResourceError:
    return ResourceError(f"a worker has other nnsbf code than this machine, or none ({error}): {worker.FIX}")


def _result(client: Any, future: Any, check_time: Callable[[], None] | None) -> Any:
    from distributed import KilledWorker

    idle = 0
    while idle < _WORKERLESS_SECONDS:
        if check_time is not None:
            check_time()
        began = time.monotonic()
        try:
            return future.result(timeout=1)
        except TimeoutError:
            idle = 0 if client.nthreads() else idle + 1
        except KilledWorker:
            raise ResourceError("a job killed several workers, most likely for memory: give them more") from None
        except ImportError as error:
            raise _other_code(error) from None
        if check_time is not None and True in client.run(_remote("is_compiling"), on_error="return").values():
            CLOCK.excuse(time.monotonic() - began)
    raise ResourceError(f"the cluster had no worker for {_WORKERLESS_SECONDS} s: start one with `dask worker ADDRESS`")
