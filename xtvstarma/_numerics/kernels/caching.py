"""A cache of compiled code that is rebuilt if it is damaged, and done without if it is full."""

from __future__ import annotations

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from typing import Any

from numba.core import caching, serialize


class _CheckedFiles:
    """Numba's files, with a checksum on each entry, since damaged machine code would crash."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def flush(self) -> None:
        with contextlib.suppress(OSError):
            self._files.flush()

    def load(self, key: Any) -> Any:
        try:
            entry = self._files.load(key)
            if entry is None:
                return None
            checksum, content = entry
            if hashlib.sha256(content).digest() != checksum:
                return None
            own_key, code = pickle.loads(content)
        except Exception:  # Unpickling damaged bytes can raise anything.
            self.flush()
            return None
        # After a write that failed half way, the index may point to another entry's file.
        return code if own_key == key else None

    def save(self, key: Any, code: Any) -> None:
        content = serialize.dumps((key, code))
        # The disk may be full, or the index damaged where it cannot be replaced.
        with contextlib.suppress(Exception):
            self._files.save(key, (hashlib.sha256(content).digest(), content))


class ForgivingCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # The folder may have become unwritable.
            super().save_overload(sig, data)
