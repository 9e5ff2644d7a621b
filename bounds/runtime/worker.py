"""A cluster worker's side of a job: it computes only with the very code that the client has."""

import ctypes
import pickle
import platform
import socket
from collections.abc import Callable
from functools import cache
from typing import Any

from nnsbf.models.errors import ClusterError

from .blas import single_threaded_blas
from .clock import CLOCK
from .source import loaded_code, running_code

FIX = "install the same nnsbf on every machine, and start the workers again"
_MALLOC_OPTIONS = {-1: 1 << 27, -3: 1 << 25}  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD: room for one job's work space


def require_code(expected: str, own: Callable[[], str | None] = running_code) -> None:
    if own() != expected:
        raise ClusterError(f"a worker on {socket.gethostname()} runs other nnsbf code than this machine: {FIX}")


def run_job(expected: str, job: bytes, *results: Any) -> Any:
    """The job is unpacked only once the code is known, and its result is withheld if the code changed meanwhile.

    It holds a function, its arguments, and the positions among them of the earlier ``results``.
    """
    require_code(expected, loaded_code)
    _reuse_memory()
    function, arguments, positions = pickle.loads(job)
    for position, earlier in zip(positions, results, strict=True):
        arguments[position] = earlier
    with single_threaded_blas():
        result = function(*arguments)
    require_code(expected, loaded_code)
    return result


@cache
def _reuse_memory() -> None:
    """dask tells glibc to give back all that is freed. Fetching those pages again takes as long as the work."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def is_compiling() -> bool:
    return CLOCK.paused
