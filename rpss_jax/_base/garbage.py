"""Python's collector of cycles, held back for a while."""

import contextlib
import gc
import threading
from collections.abc import Iterator


class _Pause:
    """All threads share the collector: the first to come stops it, and the last starts it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders = 0
        self._was_enabled = False

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._was_enabled = gc.isenabled()
                gc.disable()
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders and self._was_enabled:
                gc.enable()


_PAUSE = _Pause()


def no_collections() -> contextlib.AbstractContextManager[None]:
    return _PAUSE


@contextlib.contextmanager
def leaving_no_cycles() -> Iterator[None]:
    """With no collection meanwhile all its objects are young, and those are quick to collect."""
    with no_collections():
        yield
        gc.collect(0)
