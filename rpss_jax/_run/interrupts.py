"""Ctrl-C, which ends a call with its results so far. A second one soon after ends the program."""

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

_SECONDS_TO_INSIST = 2.0

_passes_on = contextvars.ContextVar("whether Ctrl-C is left to the caller", default=False)
_last_signal = -math.inf


@dataclasses.dataclass
class Interrupt:
    """What became of a block that `catching` guards."""

    was_caught: bool = False
    was_signalled: bool = False  # whether it came from the keyboard, not from a `raise` in `fun`


@contextlib.contextmanager
def catching(has_results: Callable[[], bool] = lambda: True) -> Iterator[Interrupt]:
    """Leave the block quietly at a `KeyboardInterrupt`, and note that in the yielded record.

    It is raised again if there are no results to return yet, or if the user pressed Ctrl-C just
    before. Without that rule, a loop over many calls could never be broken.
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
    """Note each SIGINT on its way to the program's own handler, which is put back afterwards."""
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
