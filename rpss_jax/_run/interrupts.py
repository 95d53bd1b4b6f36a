"""The handling of Ctrl-C.

One Ctrl-C ends a call, which returns its results so far. A second one soon after ends the program.
"""

import contextlib
import contextvars
import dataclasses
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_SECONDS_TO_INSIST = 2.0  # a second Ctrl-C within this time is raised to the caller

_passes_on = contextvars.ContextVar("whether Ctrl-C is left to the caller", default=False)
_last_signal = -math.inf  # the `time.monotonic()` of the last Ctrl-C that was caught


@dataclasses.dataclass
class Interrupt:
    """A record of whether the code inside `catching` was interrupted."""

    was_caught: bool = False  # whether a `KeyboardInterrupt` was suppressed
    was_signalled: bool = False  # whether it came from the keyboard, not from a `raise` in `fun`


@contextlib.contextmanager
def catching(has_results: Callable[[], bool] = lambda: True) -> Iterator[Interrupt]:
    """Suppress a `KeyboardInterrupt` in the `with` block, and note it in the yielded record.

    The interrupt is re-raised inside `passing_on`, if there are no results to return yet, or if the
    user pressed Ctrl-C just before. Without that last rule, a loop over many calls could never be
    broken.
    """
    global _last_signal
    interrupt = Interrupt()
    try:
        with _noting_signals(interrupt):
            yield interrupt
    except KeyboardInterrupt:
        if _passes_on.get() or not has_results():
            raise
        if interrupt.was_signalled:
            previous, _last_signal = _last_signal, time.monotonic()
            if _last_signal - previous < _SECONDS_TO_INSIST:
                raise
            message = "The search was interrupted. To stop the program, press Ctrl-C twice."
            print("\n" + message, file=sys.stderr)
        interrupt.was_caught = True


@contextlib.contextmanager
def passing_on() -> Iterator[None]:
    """Let every `KeyboardInterrupt` through to the caller, as SciPy's optimizers do."""
    token = _passes_on.set(True)
    try:
        yield
    finally:
        _passes_on.reset(token)


@contextlib.contextmanager
def _noting_signals(interrupt: Interrupt) -> Iterator[None]:
    """Record each SIGINT, and pass it to the program's handler, which is restored on exit."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(*arguments: Any) -> None:
        interrupt.was_signalled = True
        handler(*arguments)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is note:  # `fun` may have installed one of its own
            signal.signal(signal.SIGINT, handler)
