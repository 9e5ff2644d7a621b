"""The clock that time limits run on. It stands still during compiling, which only a first run has to do."""

import threading
import time


class Clock:
    """Pauses may nest and may overlap between threads. The time that they share counts once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pauses = 0
        self._since = self._excused = 0.0

    def pause(self) -> None:
        with self._lock:
            if not self._pauses:
                self._since = time.monotonic()
            self._pauses += 1

    def resume(self) -> None:
        with self._lock:
            self._pauses -= 1
            if not self._pauses:
                self._excused += time.monotonic() - self._since

    def excuse(self, seconds: float) -> None:
        """Take back time that went into waiting for another machine's compiler."""
        with self._lock:
            if not self._pauses:
                self._excused += seconds

    @property
    def paused(self) -> bool:
        return self._pauses > 0

    def excused(self) -> float:
        """The seconds for which the clock has stood still, up to this moment."""
        with self._lock:
            return self._excused + (time.monotonic() - self._since if self._pauses else 0.0)

    def now(self) -> float:
        """Like ``time.monotonic()``, for measuring work."""
        return time.monotonic() - self.excused()


CLOCK = Clock()
