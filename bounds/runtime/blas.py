"""Control of the threads that BLAS starts by itself."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Our threads each call BLAS; its own threads would compete with them for the cores."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
