"""COCO's bbob-mixint and bbob-noisy: the share of 51 targets that each solver's answer reaches."""

import argparse
import contextlib
import functools
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import cma
import cocoex
import numpy as np
from scipy import optimize

import rpss_jax as rpss
from benchmarks.common import print_table
from benchmarks.solvers.bbob_peers import GAPS

SIZES = {"mixint": (5, 10, 20), "noisy": (5, 10)}


@functools.cache  # a problem must not outlive its suite
def _suite(suite: str, size: int, instances: int) -> cocoex.Suite:
    return cocoex.Suite(f"bbob-{suite}", f"instances: 1-{instances}", f"dimensions: {size}")


def problems_of(suite: str, size: int, instances: int) -> list:
    whole = _suite(suite, size, instances)
    return [whole.get_problem(index) for index in range(len(whole))]


def gaps(suite: str, size: int, instances: int, answers: list[np.ndarray]) -> np.ndarray:
    """COCO tells a value's distance from the optimum, without noise, only to its logger."""
    found = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for index, (problem, x) in enumerate(
            zip(problems_of(suite, size, instances), answers, strict=True)
        ):
            observer = cocoex.Observer("bbob", f"result_folder: {index}")
            problem.observe_with(observer)
            problem(x)
            problem.free()
            (log,) = Path("exdata", str(index)).glob("*/*.dat")
            found.append(float(log.read_text().splitlines()[-1].split()[2]))
    return np.array(found)


def ours(problems: list, budget: int, noisy: bool, method: object = "rpss") -> list[np.ndarray]:
    first = problems[0]
    result = rpss.minimize_batch(
        lambda x, index: problems[index](x),
        args=(np.arange(len(problems)),),
        lower=first.lower_bounds,
        upper=first.upper_bounds,
        integrality=np.arange(first.dimension) < first.number_of_integer_variables,
        noisy=noisy,
        method=method,
        max_evals=budget,
        target=-np.inf,
        host=True,
    )
    return list(result.x)


def pycma_on_integers(
    problem: cocoex.Problem, budget: int, random: np.random.Generator
) -> np.ndarray:
    """With its own handling of integers, restarted with twice the population."""
    lower, upper = problem.lower_bounds, problem.upper_bounds
    whole = np.arange(problem.dimension) < problem.number_of_integer_variables
    best = [np.inf, None]

    def value(x: np.ndarray) -> float:
        x = np.clip(np.where(whole, np.round(x), x), lower, upper)
        found = problem(x)
        if found < best[0] and problem.evaluations <= budget:
            best[:] = found, x
        return found

    options = {"bounds": [lower, upper], "CMA_stds": (upper - lower) / 5, "maxfevals": budget}
    options |= {"integer_variables": np.flatnonzero(whole).tolist(), **_quiet(random)}
    cma.fmin2(value, lambda: random.uniform(lower, upper), 1, options, restarts=9)
    return best[1]


def evolution(problem: cocoex.Problem, budget: int, random: np.random.Generator) -> np.ndarray:
    """With five members for each variable, since the default of 15 leaves few generations."""
    size, best = problem.dimension, None
    while (left := (budget - problem.evaluations) // (5 * size) - 1) > 0:
        found = optimize.differential_evolution(
            problem,
            optimize.Bounds(problem.lower_bounds, problem.upper_bounds),
            integrality=np.arange(size) < problem.number_of_integer_variables,
            popsize=5,
            maxiter=left,
            tol=0,
            atol=1e-9,
            polish=False,
            rng=random,
        )
        best = found if best is None or found.fun < best.fun else best
    return best.x


def pycma_in_noise(larger: int) -> Callable:
    def run(problem: cocoex.Problem, budget: int, random: np.random.Generator) -> np.ndarray:
        size = problem.dimension
        options = {"maxfevals": budget, "popsize": larger * (4 + int(3 * np.log(size)))}
        options |= {"tolfun": 1e-11, "tolstagnation": 10**9, "bounds": [-5, 5], **_quiet(random)}
        handler = cma.NoiseHandler(size, maxevals=[1, 1, 100])
        return cma.fmin2(problem, np.zeros(size), 2.0, options, noise_handler=handler)[
            1
        ].result.xfavorite

    return run


def _quiet(random: np.random.Generator) -> dict:
    return {"seed": int(random.integers(1, 2**31)), "verbose": -9, "verb_log": 0}


PEERS = {
    "mixint": {"pycma": pycma_on_integers, "SciPy differential_evolution": evolution},
    "noisy": {
        "pycma, `NoiseHandler`": pycma_in_noise(1),
        "the same, 4 times the population": pycma_in_noise(4),
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SIZES)
    parser.add_argument("--instances", type=int, default=2)
    parser.add_argument("--budget", type=int, default=1000, help="evaluations for each variable")
    parser.add_argument("--only", choices=["ours", "peers"])
    given = parser.parse_args()
    suite, instances = given.suite, given.instances
    cocoex.log_level("error")
    warnings.simplefilter("ignore")
    rows = []
    for name, peer in {"rpss-jax": None, **PEERS[suite]}.items():
        if given.only == ("peers" if peer is None else "ours"):
            continue
        rows.append([name])
        for size in SIZES[suite]:
            problems, budget = problems_of(suite, size, instances), given.budget * size
            if peer is None:
                answers = ours(problems, budget, noisy=suite == "noisy")
            else:
                answers = [
                    peer(each, budget, np.random.default_rng(at))
                    for at, each in enumerate(problems)
                ]
            reached = (gaps(suite, size, instances, answers)[:, None] <= GAPS).mean(axis=1)
            print(
                name,
                size,
                (100 * reached).reshape(-1, instances).mean(axis=1).astype(int),
                flush=True,
            )
            rows[-1].append(f"{reached.mean():.1%}")
    print_table(
        f"bbob-{suite}, {given.budget:,}n evaluations",
        ["", *(f"n = {size}" for size in SIZES[suite])],
        rows,
    )


if __name__ == "__main__":
    main()
