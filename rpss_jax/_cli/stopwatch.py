"""Compile time and run time, from one run: a costly objective must not be searched twice."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator

from rpss_jax._jax.interfaces import compile_spans


@dataclasses.dataclass
class Times:
    """In seconds. Together they make up the time on the clock."""

    compiling: float = 0.0  # tracing, lowering and compiling, or loading from JAX's cache
    running: float = 0.0


@contextlib.contextmanager
def stopwatch() -> Iterator[Times]:
    """The times are filled in when the block ends."""
    times = Times()
    began = time.time()
    with compile_spans() as spans:
        yield times
    times.compiling = covered(spans)
    times.running = max(0.0, time.time() - began - times.compiling)


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of the spans' union: traces nest, and threads compile side by side."""
    total, reached = 0.0, -float("inf")
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total
