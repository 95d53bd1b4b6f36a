"""What share of the evaluations that a GPU would compute are used. It needs no GPU.

The reference loop runs here at a card's widths, and counts each step's points. Then it is timed
beside the CPU's own forms, on fits of which some are easy and some have nothing to find.
"""

import os
from collections.abc import Callable
from unittest import mock

import jax
import numpy as np

import rpss_jax as rpss
from benchmarks.common import fastest, print_table
from benchmarks.fits import dose_response, spots
from benchmarks.fits.intervals import DEVIATION, GUESS, X, numpy_peak, peak
from rpss_jax._run.loop import Loop


def share_used(call: Callable) -> list[str]:
    counts, evaluate = [], Loop.evaluate

    def counting(loop: Loop, asked: object, operands: tuple) -> object:
        jax.debug.callback(
            lambda used: counts.append((int(used), asked.wanted.size)), asked.wanted.sum()
        )
        return evaluate(loop, asked, operands)

    with mock.patch.object(Loop, "evaluate", counting):
        jax.block_until_ready(call())
    jax.effects_barrier()
    used, computed = np.sum(counts, axis=0)
    return [f"{len(counts):,}", f"{used / computed:.0%}"]


def fading_peaks(count: int = 5000) -> None:
    random = np.random.default_rng(0)
    heights = np.geomspace(300, 0.1, count) * (np.arange(count) < 0.9 * count)
    shapes = random.uniform([-1, 0.8, 5], [1, 1.2, 15], (count, 3))
    expected = numpy_peak(X, random.permutation(heights)[:, None], *shapes.T[..., None])
    curves, rows = random.normal(expected, DEVIATION), []
    for name, switch in ("the CPU's forms", "1"), ("the reference loop", "0"):
        with mock.patch.dict(os.environ, RPSS_JAX_SPEEDUPS=switch):
            seconds, fit = fastest(lambda: rpss.curve_fit(peak, X, curves, GUESS))
        rows.append([name, f"{seconds:.2f}", f"{np.mean(fit.success):.1%}"])
    print_table(f"{count:,} peaks, from strong to absent", ["", "seconds", "success"], rows)


def main() -> None:
    fading_peaks()
    os.environ["RPSS_JAX_SPEEDUPS"] = "0"
    counts, starts, _ = spots.make_spots(2**17)
    curves = dose_response.load()
    calls = {
        '131,072 spots, `"pss"`': lambda: spots.fit(counts, starts),
        "131,072 spots, least squares": lambda: spots.least_squares(counts, starts),
        '7,320 dose-response curves, `"pss"`': lambda: dose_response.fit(curves),
        "7,320 dose-response curves, least squares": lambda: dose_response.least_squares(curves),
    }
    rows = [[name, *share_used(call)] for name, call in calls.items()]
    print_table("In float32", ["", "steps", "used"], rows)


if __name__ == "__main__":
    main()
