"""How time and memory grow. Fresh processes measure what they must."""

import argparse
import functools
import json
import resource
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import rpss_jax as rpss
from benchmarks.common import fastest, print_machine, print_table, timed
from benchmarks.fits.fitting_problem import (
    START,
    STEP,
    fit,
    make_spectra,
    robust_loss,
    share_right,
)
from rpss_jax import problems

SHUBERT = problems.get("shubert")


def search(fun=SHUBERT.fun, **keywords) -> rpss.Result:
    return rpss.minimize(fun, lower=SHUBERT.lower, upper=SHUBERT.upper, **keywords)


def peak_mebibytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # there `getrusage` counts the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # macOS counts bytes


def memory(case: str) -> list[float]:
    """Peak MiB of the process, MiB of inputs and results, fits a second, and the share right."""
    spectra, truth = make_spectra(int(case))
    fit(robust_loss, spectra[:8192])
    seconds, result = timed(lambda: fit(robust_loss, spectra))
    peak = peak_mebibytes()
    held = (
        sum(np.asarray(leaf).nbytes for leaf in [spectra, truth, *jax.tree.leaves(result)]) / 2**20
    )
    informed = rpss.minimize_batch(
        robust_loss, truth, args=(spectra,), in_axes={"x0": 0}, method="pss", scale=0.1
    )
    right = share_right(np.asarray(result.fun), np.minimum(informed.fun, result.fun))
    return [peak, held, len(spectra) / seconds, right]


def descent(case: str) -> list[float]:
    """Seconds for a call of `fun`, and the peak MiB of the process, in L-BFGS on a chain."""
    size, calls = int(case), 300
    stiffness = np.geomspace(1, 1e4, size)

    def chain(x: jax.Array) -> jax.Array:
        return (stiffness * (x - 1) ** 2).sum() + ((x[1:] - x[:-1]) ** 4).sum()

    keywords = {"jac": True, "method": "pss", "max_evals": calls, "fuse": True}
    seconds, found = fastest(lambda: rpss.minimize(chain, np.zeros(size), lower=-5, **keywords))
    return [seconds / int(found.nfev), peak_mebibytes()]


def in_fresh_process(part: str, case: int) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.run.scaling", "--only", part, str(case)]
    return json.loads(subprocess.check_output(command))


def compiled_calls() -> None:
    """What a plain call adds: each start evaluates one point."""
    spectra = make_spectra(128)[0]
    calls = {
        "1 start": lambda: search(max_evals=1).fun,
        "32 starts": lambda: search(starts=32, max_evals=32).fun,
        "8 problems": lambda: fit(robust_loss, spectra[:8], max_evals=1).fun,
        "128 problems": lambda: fit(robust_loss, spectra, max_evals=1).fun,
    }
    cells = [
        f"{1e3 * np.median([timed(call)[0] for _ in range(2000)]):.2f}" for call in calls.values()
    ]
    print_table("A compiled call", ["", *calls], [["ms", *cells]])


def transformed() -> None:
    spectra, problem = make_spectra(8192)[0], problems.get("rosenbrock", 20)

    def fit_one(spectrum: jax.Array) -> jax.Array:
        return rpss.minimize(robust_loss, START, args=(spectrum,), method="pss", scale=STEP).fun

    def find(seed: jax.Array) -> jax.Array:
        return rpss.minimize(problem.fun, lower=problem.lower, upper=problem.upper, seed=seed).fun

    def find_all(seeds: jax.Array) -> jax.Array:
        box = {"lower": problem.lower, "upper": problem.upper}
        return rpss.minimize_batch(problem.fun, **box, seed=seeds, in_axes={"seed": 0}).fun

    rows = []
    for name, batch, one, given in [
        ("8,192 fits", lambda rows: fit(robust_loss, rows).fun, fit_one, spectra),
        ("32 searches, Rosenbrock, n = 20", find_all, find, np.arange(32)),
    ]:
        forms = (batch, jax.jit(batch), jax.jit(jax.vmap(one)))
        times = [fastest(functools.partial(form, given), 5)[0] for form in forms]
        rows.append([name, *(f"{1e3 * seconds:.0f}" for seconds in times)])
    header = ["", "`minimize_batch`", "under `jit`", "`jit(vmap(minimize))`"]
    print_table("Inside JAX, in ms", header, rows)


def by_starts(method: str, counts: tuple[int, ...]) -> np.ndarray:
    """Mean seconds, over equal work: the best of a few short calls would catch a quiet moment."""

    def mean(count: int) -> float:
        repeats = max(counts) // count
        return np.mean(
            [
                timed(lambda: search(method=method, starts=count, fuse=True))[0]
                for _ in range(repeats)
            ]
        )

    for count in counts:
        search(method=method, starts=count, fuse=True)
    return np.median([list(map(mean, counts)) for _ in range(3)], axis=0)


def growth() -> None:
    from benchmarks.fits.fitting_peers import scipy_nelder_mead

    spectra = make_spectra(500)[0]
    loop = len(spectra) / timed(lambda: scipy_nelder_mead(spectra, 1e-4))[0]
    rows = []
    for count in (10**4, 10**5, 10**6):
        peak, held, rate, right = in_fresh_process("memory", count)
        cells = [
            f"{count / rate:.2f}",
            f"{rate / loop:.0f}",
            f"{right:.2%}",
            f"{peak:.0f}",
            f"{held:.0f}",
        ]
        rows.append([f"{count:,}", *cells])
    header = ["fits", "seconds", "× a SciPy loop", "right", "peak MiB", "of which data and results"]
    print_table("More problems", header, rows)


def growth_of_a_search() -> None:
    rows = []
    for method, counts in {"pss": (10**4, 10**5, 10**6), "rpss": (16, 160, 1600)}.items():
        times = by_starts(method, counts)
        rows.append(
            [
                f'"{method}"',
                " / ".join(f"{count:,}" for count in counts),
                " / ".join(f"{each:.3f}" for each in times),
            ]
        )
    print_table("More starts, on Shubert's function", ["method", "starts", "seconds"], rows)

    sizes, ticks, cells = (12, 25, 50, 100, 200), 200_000, []
    for size in sizes:
        problem = problems.get("rosenbrock", size)
        keywords = {
            "lower": problem.lower,
            "upper": problem.upper,
            "target": -np.inf,
            "max_evals": ticks,
            "fuse": True,
        }
        seconds, _ = fastest(lambda p=problem, k=keywords: rpss.minimize(p.fun, **k), 2)
        cells.append(f"{1e9 * seconds / ticks / size:.0f}")
    print_table('A step of "rpss" on Rosenbrock\'s function', ["n", *sizes], [["ns / n", *cells]])


def growth_with_a_gradient() -> None:
    sizes = 1000, 10_000, 100_000
    seconds, peaks = np.transpose([in_fresh_process("descent", size) for size in sizes])
    rows = [
        ["ns / n", *(f"{each:.0f}" for each in 1e9 * seconds / sizes)],
        ["peak MiB", *(f"{each:.0f}" for each in peaks)],
    ]
    print_table("A step with `jac=True`", ["n", *(f"{size:,}" for size in sizes)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.only:
        part, case = options.only
        print(json.dumps({"memory": memory, "descent": descent}[part](case)))
        return
    print_machine()
    compiled_calls()
    transformed()
    growth()
    growth_of_a_search()
    growth_with_a_gradient()


if __name__ == "__main__":
    main()
