"""Bounded caches, and the digest of the package's source that names what is kept on disk."""

import collections
import hashlib
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

from rpss_jax._jax import interfaces

# Bounded caches, which `jax.clear_caches()` empties.


Built = TypeVar("Built")


class Cache:
    """It keeps the entries that were used last."""

    def __init__(self, name: str, most: int = 64) -> None:
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._most, self._lock = most, threading.Lock()
        interfaces.clear_with_jaxs_caches(self, f"rpss-jax {name}")

    def get(self, key: Hashable, build: Callable[[], Built]) -> Built:
        """What is kept under `key`, or else `build()`."""
        found = self.find(key)
        return self.keep(key, build()) if found is None else found

    def find(self, key: Hashable) -> Any:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key]

    def keep(self, key: Hashable, entry: Built) -> Built:
        with self._lock:
            self._entries[key] = entry
            if len(self._entries) > self._most:
                self._entries.popitem(last=False)
        return entry

    # What JAX asks of a cache.

    def cache_clear(self) -> None:
        with self._lock:
            self._entries.clear()

    def cache_keys(self) -> list[Hashable]:
        return list(self._entries)

    def cache_info(self) -> tuple[int, int]:
        return len(self._entries), self._most


# A digest of the package's source, which names its compiled programs and working states.


def _digest() -> str:
    files, state = sorted(Path(__file__).parents[1].rglob("*.py")), hashlib.sha256()
    for file in files:
        state.update(file.read_bytes())
    return state.hexdigest()[:32] if files else ""


# Read at the import, since an upgrade may replace the files while this code still runs.
# It is empty where the package comes without its source.
CODE_TAG = _digest()
