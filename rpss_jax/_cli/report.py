"""The command's output, as text or JSON.

This module also measures the compile time and the run time, and keeps whatever the user's code
prints out of the JSON.
"""

import contextlib
import ctypes
import dataclasses
import json
import math
import os
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from rpss_jax import Result, Status, problems
from rpss_jax._jax.interfaces import compile_spans


@dataclasses.dataclass
class Times:
    """The compile time and the run time in seconds, which add up to the elapsed time."""

    compiling: float = 0.0  # tracing, lowering and compiling, or loading from JAX's cache
    running: float = 0.0


@contextlib.contextmanager
def stopwatch() -> Iterator[Times]:
    """Time a `with` block, and fill in the yielded `Times` when it ends.

    Both times come from one run, because a costly objective must not be searched twice.
    """
    times = Times()
    began = time.time()
    with compile_spans() as spans:
        yield times
    times.compiling = covered(spans)
    times.running = max(0.0, time.time() - began - times.compiling)


def covered(spans: list[tuple[float, float]]) -> float:
    """Return the total time that the (start, end) `spans` cover.

    Spans can overlap, because traces nest and threads compile side by side.
    """
    total = 0.0
    reached = -float("inf")
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


_OUTPUT, _ERRORS = 1, 2  # file descriptors


@contextlib.contextmanager
def output_to_errors() -> Iterator[None]:
    """Redirect standard output to standard error within a `with` block.

    The file descriptor is redirected too, because subprocesses and compiled libraries write to it
    without going through `sys.stdout`.
    """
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
    """Flush Python's and C's buffers, so that their text goes where the descriptor points now."""
    for stream in filter(None, (sys.stdout, sys.__stdout__)):
        stream.flush()
    with contextlib.suppress(OSError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)


def as_json(problem: str, method: str, result: Result, times: Times) -> str:
    """Format the result as one JSON object."""

    def number(value: Any) -> float | None:
        """Return a float, or None if it is not finite, since JSON has no infinity or NaN."""
        return float(value) if math.isfinite(value) else None

    report = {
        "problem": problem,
        "method": method,
        "starts": len(result.runs.fun),
        "x": [number(value) for value in np.asarray(result.x)],
        "fun": number(result.fun),
        "nfev": int(result.nfev),
        "nit": int(result.nit),
        "success": bool(result.success),
        "status": Status(result.status).name,
        "message": result.message,
        "compile_seconds": times.compiling,
        "run_seconds": times.running,
    }
    return json.dumps(report, allow_nan=False)


def as_text(problem: str, method: str, result: Result, times: Times) -> str:
    """Format the result as a table of two columns."""
    x = np.asarray(result.x)
    starts = len(result.runs.fun)
    rows = {
        "problem": f"{problem}, {_counted(x.size, 'variable')}",
        "method": f"{method}, {_counted(starts, 'start')}",
        "x": " ".join(f"{value:.{np.finfo(x.dtype).precision * 2 // 3 + 1}g}" for value in x),
        "value": f"{float(result.fun):.{np.finfo(x.dtype).precision}g}",
        "evaluations": f"{int(result.nfev):,}",
        "compile time": f"{times.compiling:.3g} s",
        "run time": f"{times.running:.3g} s",
        "success": "yes" if result.success else "no",
        "stopped": f"{Status(result.status).name}: {result.message}",
    }
    return "\n".join(f"{name:<14}{text}" for name, text in rows.items())


def catalogue() -> str:
    """Format the table of built-in problems."""
    lines = [f"{'name':<17}{'size':>4}  {'box':<20}minimum"]
    for problem in map(problems.get, problems.NAMES):
        pairs = zip(problem.lower, problem.upper, strict=True)
        box = " x ".join(dict.fromkeys(f"[{low:g}, {high:g}]" for low, high in pairs))
        lines.append(f"{problem.name:<17}{len(problem.lower):>4}  {box:<20}{problem.minimum:.10g}")
    return "\n".join(lines)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
