"""Plain calls beside their peers, on whatever device JAX finds: `python -m benchmarks.gpu --time`.

Each row is printed as soon as it is known. Once the time is nearly spent, the rest are skipped.
"""

import functools
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rpss_jax as rpss
from benchmarks.common import print_machine, timed
from benchmarks.fits import least_squares, spots
from benchmarks.run import pipeline

_JUDGED = 4096  # spots, whose answers are compared with the lowest sums
_VARIABLES, _STARTS, _STEPS = 10, 4096, 1000
_SECONDS_FOR_A_ROW = 90  # none begins with less than this left


class Row(NamedTuple):
    work: str
    solver: str
    call: Callable[[], object]
    judge: Callable[[object], str]


def rastrigin(x, centre):
    return jnp.sum((x - centre) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - centre)))


def _fits_of_spots(count: int) -> Iterator[Row]:
    counts, starts, truth = spots.make_spots(count)
    lowest = spots.lowest_losses(counts[:_JUDGED], truth[:_JUDGED])

    def judge(x) -> str:
        losses = spots.exact_losses(x[:_JUDGED], counts[:_JUDGED])
        return f"{np.mean(losses < 1.001 * lowest):.2%} right"

    on_device, work = jax.device_put((counts, starts)), f"{count:,} spots"

    def ours(counts, starts):
        return rpss.curve_fit(spots.model, spots.PIXELS, counts, starts).x

    bare = jax.jit(lambda counts, starts: least_squares.bare_steps(counts.T, starts.T).T)
    # A card is quickest with all the problems at once, and a CPU with what fits in its cache.
    block = 1024 if jax.default_backend() == "cpu" else count
    peer = functools.partial(least_squares.by_optimistix, block=block)
    yield Row(work, "`curve_fit`, from device arrays", lambda: ours(*on_device), judge)
    yield Row(work, "`curve_fit`, from NumPy arrays", lambda: ours(counts, starts), judge)
    yield Row(work, "a bare Levenberg-Marquardt", lambda: bare(*on_device), judge)
    yield Row(work, "optimistix's Levenberg-Marquardt", lambda: peer(*on_device), judge)


def _intervals(count: int) -> Iterator[Row]:
    curves, truth = pipeline.decays(count)
    on_device = jnp.asarray(curves)

    def call():
        arguments = pipeline.decay, pipeline.TIMES, on_device, pipeline.GUESS
        return rpss.curve_fit(*arguments, intervals=0.95).interval

    def judge(interval) -> str:
        low, high = (end["rate"] for end in interval)
        return f"{np.mean((low < truth[1, :, 0]) & (truth[1, :, 0] < high)):.1%} hold the truth"

    yield Row(f"{count:,} decays, with 95% intervals", "`curve_fit`", call, judge)


def _multi_start_searches() -> Iterator[Row]:
    import optimistix

    centre = jnp.full(_VARIABLES, 1.3)
    starts = np.random.default_rng(0).uniform(-5, 5, (_STARTS, _VARIABLES)).astype(np.float32)

    def ours():
        box = {"lower": np.full(_VARIABLES, -5), "upper": 5}
        budget = {"starts": _STARTS, "max_evals": _STARTS * _STEPS}
        return rpss.minimize(rastrigin, args=(centre,), **box, **budget).fun

    @jax.jit
    @jax.vmap
    def descents(start):
        solver = optimistix.BFGS(rtol=1e-4, atol=1e-4)
        fun = lambda x, centre: rastrigin(x, centre)  # noqa: E731
        found = optimistix.minimise(fun, solver, start, centre, max_steps=_STEPS, throw=False)
        return rastrigin(found.value, centre)

    def judge(values) -> str:
        return f"lowest value {np.nanmin(values):.3g}"

    work = f"Rastrigin, n = {_VARIABLES}, {_STARTS:,} starts of up to {_STEPS:,} steps"
    yield Row(work, "`minimize`", ours, judge)
    yield Row(work, "optimistix's BFGS, with the gradient", lambda: descents(starts), judge)


def time_them(minutes: float, fits: int) -> None:
    deadline = time.monotonic() + 60 * minutes
    print_machine()
    rows = [*_fits_of_spots(fits), *_multi_start_searches(), *_intervals(fits // 8)]
    print("\n| work | solver | first call, s | repeated, s | answer |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RPSS_JAX_CACHE"] = folder  # so that a first call compiles
        for work, solver, call, judge in rows:
            cells = "skipped for lack of time | |"
            if time.monotonic() + _SECONDS_FOR_A_ROW < deadline:
                first, (again, answer) = timed(call)[0], timed(call)
                if again < 1:
                    again = min(again, *(timed(call)[0] for _ in range(3)))
                cells = f"{first:.3g} | {again:.3g} | {judge(answer)}"
            print(f"| {work} | {solver} | {cells} |", flush=True)
