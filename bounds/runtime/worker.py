"""A cluster worker's side of a job: it computes only with the very code that the client has."""

import pickle
import socket
from typing import Any

from nnsbf.models.errors import ResourceError

from .blas import single_threaded_blas
from .clock import CLOCK
from .source import running_code

FIX = "install the same nnsbf on every machine, and start the workers again"


def require_code(expected: str) -> None:
    if running_code() != expected:
        raise ResourceError(f"a worker on {socket.gethostname()} runs other nnsbf code than this machine: {FIX}")


def run_job(expected: str, job: bytes) -> Any:
    """The job is unpacked only once the code is known, and its result is withheld if the code changed meanwhile."""
    require_code(expected)
    with single_threaded_blas():
        result = pickle.loads(job)()
    require_code(expected)
    return result


def is_compiling() -> bool:
    return CLOCK.paused
