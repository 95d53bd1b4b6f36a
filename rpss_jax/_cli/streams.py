"""Keeping what the user's code prints out of the JSON."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator

_OUTPUT, _ERRORS = 1, 2  # file descriptors


@contextlib.contextmanager
def output_to_errors() -> Iterator[None]:
    """Subprocesses and compiled libraries write to the descriptor, past `sys.stdout`."""
    with contextlib.ExitStack() as undo:
        _flush()
        with contextlib.suppress(OSError):  # a descriptor that is closed
            original = os.dup(_OUTPUT)
            undo.callback(os.close, original)
            os.dup2(_ERRORS, _OUTPUT)
            undo.callback(os.dup2, original, _OUTPUT)
        undo.callback(_flush)
        with contextlib.redirect_stdout(sys.stderr):
            yield


def _flush() -> None:
    """Python's buffers and C's, so that their text goes where the descriptor points now."""
    for stream in filter(None, (sys.stdout, sys.__stdout__)):
        stream.flush()
    with contextlib.suppress(OSError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
