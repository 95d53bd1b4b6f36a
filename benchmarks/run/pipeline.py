"""Large batches of fits from the data to the error bars, in float32, each in a fresh process.

With `--against`, the package in another checkout runs the same cases, in turns with this one.
Each figure is the least of all the turns.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import rpss_jax as rpss
from benchmarks.common import fastest, print_machine, print_table, timed
from benchmarks.fits import spots

TIMES = np.linspace(0, 4, 24, dtype=np.float32)
GUESS = {"height": 2.0, "rate": 1.0, "floor": 0.5}
HOST_WORK = {
    "a plain fit": {},
    "a robust loss": {"loss": "soft_l1", "f_scale": 0.05},
    "intervals": {"intervals": 0.95},
}


def decay(t, height, rate, floor, module=jnp):
    return height * module.exp(-rate * t) + floor


def decays(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return noisy curves (count, 24), and their true parameters (3, count, 1)."""
    random = np.random.default_rng(0)
    truth = random.uniform([2, 0.8, 0.2], [4, 1.6, 0.8], (count, 3)).T[..., None].astype(np.float32)
    noise = random.normal(0, 0.05, (count, len(TIMES))).astype(np.float32)
    return decay(TIMES, *truth, np) + noise, truth


def _checked(fits: rpss.Fit) -> rpss.Fit:
    assert np.mean(np.asarray(fits.success)) > 0.999, fits
    return fits


def _fit_spots(counts, starts) -> rpss.Fit:
    return rpss.curve_fit(spots.model, spots.PIXELS, counts, starts)


def spots_on_one_core() -> dict[str, float]:
    counts, starts, _ = spots.make_spots(2**18)
    calls = {"`curve_fit`": _fit_spots, "`least_squares_batch`": spots.least_squares}
    found = {}
    for name, fit in calls.items():
        seconds, fits = fastest(lambda fit=fit: fit(counts, starts), repeats=7)
        found[f"a spot on one core, {name}, µs"] = 1e6 * seconds / len(_checked(fits).fun)
    return found


def a_million_spots() -> dict[str, float]:
    counts, starts = map(jnp.asarray, spots.make_spots(10**6)[:2])
    seconds, fits = fastest(lambda: _fit_spots(counts, starts))
    _checked(fits)
    return {"a million spots from JAX arrays, on one core, s": seconds}


def work_on_the_host() -> dict[str, float]:
    """Return the calling thread's CPU time for a curve, in NumPy evaluations of the model."""
    curves, truth = decays(2**18)

    def thread_seconds(call, repeats: int) -> float:
        def once() -> float:
            began = time.thread_time()
            jax.block_until_ready(call())
            return time.thread_time() - began

        return min(once() for _ in range(repeats + 1))

    unit = thread_seconds(lambda: decay(TIMES, *truth, np), 20)
    return {
        f"host work with {name}, evaluations": thread_seconds(
            lambda more=more: _checked(rpss.curve_fit(decay, TIMES, curves, GUESS, **more)),
            2 if more else 8,
        )
        / unit
        for name, more in HOST_WORK.items()
    }


def many_fits() -> dict[str, float]:
    curves, _ = decays(100_000)
    seconds, fits = timed(lambda: rpss.curve_fit(decay, TIMES, curves, GUESS))
    _checked(fits)
    return {"100,000 fits, s": seconds}


CASES = {
    "spots": spots_on_one_core,
    "million": a_million_spots,
    "host": work_on_the_host,
    "disk": many_fits,
}


def in_fresh_process(case: str, checkout: Path, folder: str) -> dict[str, float]:
    """Run a case with the package in `checkout`, which keeps its compiled programs in `folder`."""
    environment = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
    environment |= {"RPSS_JAX_CACHE": folder, "RPSS_JAX_SPEEDUPS": str(int(case != "host"))}
    lines = ["import os, sys"]
    if case in ("spots", "million"):
        lines += ["os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"]
    lines += [f"sys.path.insert(0, {str(checkout)!r})", "import rpss_jax", "del sys.path[0]"]
    lines += ["from benchmarks.run import pipeline", f"pipeline.report({case!r})"]
    command = [sys.executable, "-c", "\n".join(lines)]
    return json.loads(subprocess.check_output(command, env=environment))


def report(case: str) -> None:
    jax.block_until_ready(jax.device_put(0.0))  # starting the back end is nobody's cost
    print(json.dumps(CASES[case]()))


def measured(case: str, checkout: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        found = in_fresh_process(case, checkout, folder)
        if case != "disk":
            return found
        (first,), (second,) = found.values(), in_fresh_process(case, checkout, folder).values()
    return {"100,000 fits, first process, s": first, "100,000 fits, second process, s": second}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--against", type=Path, help="another checkout of the project")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    print_machine()
    checkouts = [Path(__file__).parents[2], *filter(None, [options.against])]
    rows = []
    for case in options.cases:
        turns = [[measured(case, each) for each in checkouts] for _ in range(options.turns)]
        for name in turns[0][0]:
            least = [min(one[name] for one in side) for side in zip(*turns, strict=True)]
            ratios = [other / least[0] for other in least[1:]]
            rows.append([name, *(f"{number:.3g}" for number in least + ratios)])
    header = ["", "here", "the other checkout", "ratio"]
    print_table("From the data to the error bars", header[: len(rows[0])], rows)


if __name__ == "__main__":
    main()
