"""The decorator for hot loops: compiled once, cached on disk, and free to run on several threads."""

import logging
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.registry import CPUDispatcher

from .clock import CLOCK
from .machine_code import MachineCodeCache
from .source import fingerprint
from .watchdog import uninterrupted

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Sums may be reordered by hand or fused with products, which every rounding margin allows for.

    No other fast-math licence is given: NaN and infinity keep their meaning. The function cannot allocate,
    which spares it the reference counts that threads would contend for; the caller passes its work space.
    """
    original: Any = function
    twin = FunctionType(original.__code__, original.__globals__, None, original.__defaults__, original.__closure__)
    twin.__qualname__ = f"{original.__qualname__}_callee"
    entry = _dispatcher(function, no_cpython_wrapper=False)
    entry.__class__, entry.callee = _Entry, _dispatcher(twin, no_cpython_wrapper=True)
    return cast(Function, entry)


class _Entry(CPUDispatcher):
    """Compiled code calls its twin, which Python cannot call. Code to unpack arguments is a fifth of all compiling."""

    callee: Any

    @property
    def _numba_type_(self) -> Any:
        return self.callee._numba_type_

    def _compile_for_args(self, *arguments: Any, **named: Any) -> Any:
        """It also loads cached code, and first fills numba's tables, which stay half empty if that is interrupted."""
        with uninterrupted():
            return super()._compile_for_args(*arguments, **named)


def _dispatcher(function: Callable[..., Any], **wrappers: bool) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
    dispatcher = numba.njit(**options, **wrappers, no_cfunc_wrapper=True)(function)
    if (source := fingerprint(function.__module__)) is not None:
        with suppress(RuntimeError, OSError):  # no folder for the cache is writable
            dispatcher._cache = MachineCodeCache(function, source)
    return dispatcher


class _Compiling(event.Listener):
    """Stops the clock of the time limit, and says once why there is a wait."""

    said = False

    def on_start(self, started: Any) -> None:
        CLOCK.pause()
        if not self.said and str(started.data["dispatcher"].py_func.__module__).startswith("nnsbf."):
            self.said = True
            logging.getLogger("nnsbf").info("Compiling numerical kernels; later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        CLOCK.resume()


event.register("numba:compile", _Compiling())
