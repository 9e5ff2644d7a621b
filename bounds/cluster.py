"""Jobs on a dask.distributed cluster. A job carries its inputs and returns its result, so no disk is shared."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, TypeVar

from nnsbf.models.errors import InputError, ResourceError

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
        yield client


def map_on_cluster(
    client: Any, jobs: Iterable[Callable[[], Outcome]], check_time: Callable[[], None]
) -> Iterator[Outcome]:
    """Results in order. The scheduler gives a lost worker's jobs to the others."""
    waiting: deque[Any] = deque()
    try:
        window = 4 * max(2, sum(client.nthreads().values()))
        for job in jobs:
            waiting.append(client.submit(_call, job, pure=False))
            if len(waiting) >= window:
                yield _result(client, waiting.popleft(), check_time)
        while waiting:
            yield _result(client, waiting.popleft(), check_time)
    except (OSError, CancelledError) as error:
        raise ResourceError(f"the cluster was lost ({error}): start it again, or leave out --scheduler") from None
    finally:
        waiting.clear()  # the scheduler cancels a job that no future refers to


def _call(job: Callable[[], Outcome]) -> Outcome:
    from .execution import single_threaded_blas

    with single_threaded_blas():
        return job()


def _result(client: Any, future: Any, check_time: Callable[[], None]) -> Any:
    from distributed import KilledWorker

    idle = 0
    while idle < _WORKERLESS_SECONDS:
        check_time()
        try:
            return future.result(timeout=1)
        except TimeoutError:
            idle = 0 if client.nthreads() else idle + 1
        except KilledWorker:
            raise ResourceError("a job killed several workers, most likely for memory: give them more") from None
        except ImportError as error:
            raise ResourceError(f"a worker cannot run the job ({error}): install the same nnsbf on it") from None
    raise ResourceError(f"the cluster had no worker for {_WORKERLESS_SECONDS} s: start one with `dask worker ADDRESS`")
