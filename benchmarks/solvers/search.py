"""The search race: median time to the target on Table 6's functions, compiled beforehand."""

import argparse
import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np

import rpss_jax as rpss
from benchmarks.common import geometric_mean, print_machine, print_table, timed
from benchmarks.solvers.instances import TABLE_6
from benchmarks.solvers.search_peers import PEERS, seconds_to_target
from benchmarks.solvers.search_problems import IN_NUMPY, predator_and_prey
from rpss_jax import problems
from rpss_jax.problems import Problem

PATIENCE = 10  # a peer is stopped at so many times the best peer's median so far
PASSES = 20


def search(problem: Problem, seed: int, **keywords) -> rpss.Result:
    box = {"lower": problem.lower, "upper": problem.upper}
    return rpss.minimize(
        problem.fun, **box, target=problem.target, seed=seed, fuse=True, **keywords
    )


def our_median(run: Callable, seeds: Iterable[int]) -> float:
    run(0)
    # All of a result is ready when one field is, and waiting on each would add a tenth.
    trials = [timed(lambda seed=seed: run(seed).success) for seed in seeds]
    return float(np.median([seconds if reached else np.inf for seconds, reached in trials]))


def best_peer(fun: Callable, problem: Problem, seeds: range) -> tuple[str, float]:
    middle = (problem.lower + 2 * problem.upper) / 3
    np.testing.assert_allclose(fun(middle), problem.fun(middle), rtol=1e-9)
    medians: dict[str, float] = {}
    for name, peer in PEERS.items():
        limit = min(0.5, PATIENCE * min(medians.values(), default=np.inf))
        times = [
            seconds_to_target(peer, fun, problem, problem.target, seed, limit) for seed in seeds
        ]
        medians[name] = float(np.median(times))
    return min(medians.items(), key=lambda pair: pair[1])


def race(seeds: range) -> None:
    costly = predator_and_prey()
    compiled = jax.jit(costly.fun)
    entries = [(label, problem, IN_NUMPY[problem.name]) for label, problem in TABLE_6]
    rows, ratios = [], []
    for label, problem, fun in [*entries, ("ODE", costly, lambda x: float(compiled(x)))]:
        run = functools.partial(search, problem)
        # One pass over the seeds is so short that a hiccup of the machine would decide it.
        ours = [our_median(form, [*seeds] * PASSES) for form in (run, jax.jit(run))]
        name, theirs = best_peer(fun, problem, seeds)
        ratios.append([theirs / seconds for seconds in ours])
        times = [f"{1e3 * seconds:.2f}" for seconds in (theirs, *ours)]
        rows.append([label, name, *times, *(f"{ratio:.1f}" for ratio in ratios[-1])])
    means = (f"{geometric_mean(column):.1f}" for column in zip(*ratios[:-1], strict=True))
    rows.insert(-1, ["geometric mean", "", "", "", "", *means])
    header = ["", "best peer", "its ms", "plain call, ms", "under `jit`, ms", "× plain", "× `jit`"]
    print_table(f"Median time to the target, {len(seeds)} seeds", header, rows)


def widths(seeds: range) -> None:
    """What more starts and more candidates do to the time to the target."""
    cases = [problems.get("shekel5"), problems.get("rastrigin", 20).moved(0), predator_and_prey()]
    rows = []
    for starts, candidates in [(1, 1), (1, 4), (8, 1), (1024, 1)]:
        keywords = {"starts": starts, "method": rpss.RPSS(candidates=candidates)}
        medians = [our_median(functools.partial(search, case, **keywords), seeds) for case in cases]
        rows.append([starts, candidates, *(f"{1e3 * seconds:.1f}" for seconds in medians)])
    header = ["starts", "candidates", "Shekel 5", "Rastrigin, n = 20", "ODE"]
    print_table("Median ms to the target", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=25)
    seeds = range(1, parser.parse_args().seeds + 1)
    jax.config.update("jax_enable_x64", True)
    print_machine()
    race(seeds)
    widths(seeds)


if __name__ == "__main__":
    main()
