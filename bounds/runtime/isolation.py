"""An object in a process of its own, so that a library which never looks at the clock still ends at the deadline."""

from __future__ import annotations

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

from nnsbf.models.errors import ResourceError

_POLL_SECONDS = 0.05  # the most by which a call passes its deadline
_CHILD = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Isolated:
    """Holds a copy of ``subject``, which keeps its state from one call to the next.

    It is a plain subprocess: ``multiprocessing`` would run the user's script again, and dask's workers may not use it.
    """

    def __init__(self, subject: Callable[..., Any]) -> None:
        self._unsent: list[Any] = [subject]
        self._thread = ThreadPoolExecutor(1)
        command = [sys.executable, "-P", "-c", _CHILD, *map(str, sys.path)]
        self._process: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def call(self, check_time: Callable[[], None], *arguments: Any) -> Any:
        """What the subject returns or raises. After ``check_time`` has raised, only `close` may follow."""
        answer = self._thread.submit(self._exchange, arguments)
        while not wait([answer], _POLL_SECONDS).done:
            check_time()
        try:
            error, result = answer.result()
        except (OSError, EOFError, pickle.UnpicklingError):
            raise ResourceError(
                f"the solver's process ended with status {self._process.wait()}, from a crash or for lack of memory: "
                "use fewer cells, or another solver"
            ) from None
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._thread.shutdown()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe.close()

    def _exchange(self, arguments: tuple[Any, ...]) -> Any:
        messages, self._unsent = [*self._unsent, arguments], []
        for message in messages:
            pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)


def serve() -> None:
    """The child's side. It ends when its input does, even within a call, so it does not outlive a killed parent."""
    for sent_to_both in (signal.SIGINT, signal.SIGTERM):  # these are for the parent to act on
        signal.signal(sent_to_both, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not mix with the answers
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            with suppress(EOFError):
                while True:
                    messages.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    subject = messages.get()
    while True:
        try:
            pickle.dump((None, subject(*messages.get())), answers)
        except Exception as error:  # the parent raises it
            pickle.dump((error, None), answers)
        answers.flush()
