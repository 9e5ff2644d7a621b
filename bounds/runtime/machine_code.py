"""numba's cache of machine code, made safe: a fault in it can cost a compilation, and nothing else.

numba itself stops at an index that it cannot read or a file that it cannot write, and runs whatever a data file holds.
"""

import hashlib
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

from .atomic import require_writable


class _CheckedFiles(caching.IndexDataCacheFile):
    """Data carries a checksum and its own key, since two processes can give one file name to different keys."""

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps(((self._source_stamp, key), data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # unpickling damaged bytes can raise anything
            checksum, content = super().load(key) or (None, b"")
            if checksum == hashlib.sha256(content).digest():
                stored_key, data = pickle.loads(content)
                return data if stored_key == (self._source_stamp, key) else None
        return None

    def _load_index(self) -> dict[Any, str]:
        """A damaged index counts as empty, so the next save replaces it."""
        with suppress(Exception):
            index = super()._load_index()
            return {key: name for key, name in index.items() if name in map(self._data_name, range(len(index) + 1))}
        return {}


class _ProbingLocator:
    """Replaces numba's test of a folder, which uses ``TemporaryFile``; see `require_writable`."""

    def ensure_cache_path(self: Any) -> None:
        require_writable(Path(self.get_cache_path()))


class _Layout(caching.CompileResultCacheImpl):
    _locator_classes = tuple(
        type(locator.__name__, (_ProbingLocator, locator), {})
        for locator in caching.CompileResultCacheImpl._locator_classes
    )


class MachineCodeCache(caching.FunctionCache):
    """numba watches only a function's own file, though it compiles in other files' functions and constants.

    ``fingerprint`` stands for those files: code that was cached under another one is compiled again, and replaced.
    """

    _impl_class = _Layout

    def __init__(self, function: Any, fingerprint: str) -> None:
        super().__init__(function)
        stamp = (self._impl.locator.get_source_stamp(), fingerprint)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
