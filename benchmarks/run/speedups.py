"""What each of the CPU's speed-ups buys: the time without it, over the time with all of them.

Each time is from a process of its own. The two sides take turns, and a ratio is their median.
"""

import argparse
import functools
import os
import statistics
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import rpss_jax as rpss
from benchmarks.common import fastest, print_machine, print_table, timed
from benchmarks.fits import dose_response, fitting_problem, spots
from benchmarks.solvers.search import our_median, search
from rpss_jax import problems
from rpss_jax._jax import interfaces, native, xla
from rpss_jax._run.speedups import at_once, choice, compiler, in_turns


def _no_turns() -> None:
    choice._fits_one_function = lambda objective: False


def _no_native_functions() -> None:
    native.native = compiler.native = lambda function, in_place=False: function


def _no_skipping() -> None:
    _no_turns()
    choice.OneLane = choice.AtOnce
    del at_once.AtOnce.serve, at_once.AtOnce.repeat


def _no_packing() -> None:
    def compile_program(ways: list, arguments: tuple, around: object = None, **keywords) -> object:
        return packed(ways, arguments, around or (lambda same: same), **keywords)

    packed, compiler.compile_program = compiler.compile_program, compile_program


def _on_host() -> float:
    keywords = {"target": -np.inf, "max_evals": 3000, "host": True}
    return fastest(lambda: rpss.minimize(lambda x: x @ x, np.ones(6), **keywords))[0]


def _search() -> float:
    return our_median(functools.partial(search, problems.get("hartmann6")), [*range(25)] * 20)


def _one_fused_search(misfit) -> float:
    """Time a regression whose loss is `misfit` of the residuals."""
    random = np.random.default_rng(0)
    design, observed = random.normal(size=(40, 6)), random.normal(size=40)
    keywords = {"target": -np.inf, "max_evals": 100_000, "fuse": True}

    def loss(x):
        return misfit(design @ x - observed)

    return fastest(lambda: rpss.minimize(loss, np.ones(6), **keywords))[0]


def _fits(count: int, repeats: int) -> float:
    loss, spectra = fitting_problem.robust_loss, fitting_problem.make_spectra(count)[0]
    return fastest(lambda: fitting_problem.fit(loss, spectra, fuse=True), repeats)[0]


def _spots(repeats: int) -> float:
    counts, starts, _ = spots.make_spots(16_384)
    run = functools.partial(spots.least_squares, counts, starts)
    return (fastest(run, repeats) if repeats else timed(run))[0]


def _many_variables() -> float:
    problem = problems.get("rosenbrock", 70)
    box = {"lower": problem.lower, "upper": problem.upper}
    return timed(lambda: rpss.minimize(problem.fun, **box, max_evals=8000))[0]


def _curves() -> float:
    return fastest(functools.partial(dose_response.fit, dose_response.load()), 1)[0]


WORKLOADS = {
    "a search": _search,
    "a search with `host=True`": _on_host,
    "an L1 regression": functools.partial(_one_fused_search, lambda r: jnp.abs(r).sum()),
    "a trimmed regression": functools.partial(
        _one_fused_search, lambda r: jnp.sort(r**2)[:30].sum()
    ),
    "8 fits": functools.partial(_fits, 8, 200),
    "8,192 fits": functools.partial(_fits, 8192, 10),
    "16,384 spots": functools.partial(_spots, 60),
    "the spots' first call": functools.partial(_spots, 0),
    "a first search in 70 variables": _many_variables,
    "dose-response": _curves,
}
# For each, how to take it out, and the workload that it is for.
WITHOUT = {
    "native functions": (_no_native_functions, "a search"),
    "lanes in turns": (_no_turns, "8 fits"),
    "turns, and skipping idle work": (_no_skipping, "a search"),
    "packing": (_no_packing, "a search with `host=True`"),
    "strides": (lambda: setattr(choice, "_may_stride", lambda *_: False), "8,192 fits"),
    "threads": (lambda: setattr(choice, "cores", lambda: 1), "8,192 fits"),
    "lanes in step": (lambda: setattr(choice, "_may_go_in_step", lambda *_: False), "16,384 spots"),
    "wide vectors": (xla.WIDE_VECTORS.clear, "16,384 spots"),
    "one lane": (lambda: setattr(choice, "OneLane", choice.AtOnce), "a trimmed regression"),
    "small products as loops": (
        lambda: setattr(native, "without_small_products", lambda same: same),
        "an L1 regression",
    ),
    "a synchronous device": (
        lambda: setattr(interfaces, "synchronous_cpu", lambda: None),
        "a search with `host=True`",
    ),
    "a plain regroup of large matrices": (
        lambda: setattr(in_turns, "_SMALL_MATRIX", np.inf),
        "a first search in 70 variables",
    ),
    "the older emitters": (xla.OLDER_EMITTERS.clear, "the spots' first call"),
}


def seconds(without: str, workload: str) -> float:
    command = [sys.executable, "-m", "benchmarks.run.speedups", "--one", without, workload]
    return float(subprocess.check_output(command, env=os.environ | {"RPSS_JAX_CACHE": "0"}))


def ratio(without: str, workload: str, rounds: int) -> float:
    return statistics.median(
        seconds(without, workload) / _seconds_with_all(workload, turn) for turn in range(rounds)
    )


@functools.cache
def _seconds_with_all(workload: str, turn: int) -> float:
    return seconds("", workload)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WITHOUT), help="the speed-ups to time")
    parser.add_argument("--all", action="store_true", help="try each on every workload")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.one:
        without, workload = options.one
        if without:
            WITHOUT[without][0]()
        print(WORKLOADS[workload]())
        return
    print_machine()
    rows = [
        [name, workload, f"{ratio(name, workload, options.rounds):.2f}"]
        for name, (_, own) in WITHOUT.items()
        if name in options.names
        for workload in (WORKLOADS if options.all else [own])
    ]
    print_table("Time without a speed-up, over the time with all", ["without", "on", "ratio"], rows)


if __name__ == "__main__":
    main()
