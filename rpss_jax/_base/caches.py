"""Bounded in-memory caches, and a digest of the package's source code.

The digest tags compiled programs and solver states on disk with the code that wrote them.
"""

import collections
import hashlib
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

from rpss_jax._jax import interfaces

Built = TypeVar("Built")


class Cache:
    """A thread-safe least-recently-used cache of at most `most` entries.

    `jax.clear_caches()` empties it, where JAX allows a cache to be registered.
    """

    def __init__(self, name: str, most: int = 64) -> None:
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._most = most
        self._lock = threading.Lock()
        interfaces.clear_with_jaxs_caches(self, f"rpss-jax {name}")

    def get(self, key: Hashable, build: Callable[[], Built]) -> Built:
        """Return the entry for `key`. If there is none, call `build` and store its result."""
        found = self.find(key)
        return self.keep(key, build()) if found is None else found

    def find(self, key: Hashable) -> Any:
        """Return the entry for `key` and mark it as recently used, or return None."""
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key]

    def keep(self, key: Hashable, entry: Built) -> Built:
        """Store and return `entry`, evicting the least recently used one if the cache is full."""
        with self._lock:
            self._entries[key] = entry
            if len(self._entries) > self._most:
                self._entries.popitem(last=False)
        return entry

    # JAX requires these three methods of a registered cache.

    def cache_clear(self) -> None:
        with self._lock:
            self._entries.clear()

    def cache_keys(self) -> list[Hashable]:
        return list(self._entries)

    def cache_info(self) -> tuple[int, int]:
        return len(self._entries), self._most


def _digest() -> str:
    """Return a hash of all the package's Python files, or "" if there are none."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    state = hashlib.sha256()
    for file in files:
        state.update(file.read_bytes())
    return state.hexdigest()[:32] if files else ""


# This is computed at import, since an upgrade may replace the files while this code still runs.
# It is empty if the package was installed without its source.
CODE_TAG = _digest()
