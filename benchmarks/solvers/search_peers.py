"""The peers of the search race. Each runs on a Python function until that raises `Reached`."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable

import cma
import nlopt
import numpy as np
from scipy import optimize

from rpss_jax.problems import Problem


class Reached(Exception):
    """The target is reached, or the time is up."""


def _nlopt(algorithm: int) -> Callable:
    def descend(fun: Callable, problem: Problem, random: np.random.Generator) -> None:
        solver = nlopt.opt(algorithm, len(problem.lower))
        solver.set_min_objective(lambda x, _: fun(x))
        solver.set_lower_bounds(problem.lower)
        solver.set_upper_bounds(problem.upper)
        solver.set_ftol_rel(1e-6)  # enough for the target, so that a false minimum is left early
        solver.set_xtol_rel(1e-7)
        with contextlib.suppress(nlopt.RoundoffLimited):
            solver.optimize(random.uniform(problem.lower, problem.upper))

    return descend


def _dual_annealing(fun: Callable, problem: Problem, random: np.random.Generator) -> None:
    optimize.dual_annealing(fun, optimize.Bounds(problem.lower, problem.upper), rng=random)


def _differential_evolution(fun: Callable, problem: Problem, random: np.random.Generator) -> None:
    optimize.differential_evolution(fun, optimize.Bounds(problem.lower, problem.upper), rng=random)


def _pycma(fun: Callable, problem: Problem, random: np.random.Generator) -> None:
    options = {"bounds": [problem.lower, problem.upper], "verbose": -9, "verb_log": 0}
    options |= {"seed": int(random.integers(1, 2**31)), "tolfun": 1e-8}
    start = random.uniform(problem.lower, problem.upper)
    cma.fmin2(fun, start, np.max(problem.upper - problem.lower) / 4, options)


PEERS = {
    "NLopt Nelder-Mead": _nlopt(nlopt.LN_NELDERMEAD),
    "NLopt BOBYQA": _nlopt(nlopt.LN_BOBYQA),
    "SciPy dual_annealing": _dual_annealing,
    "SciPy differential_evolution": _differential_evolution,
    "pycma": _pycma,
}


def seconds_to_target(
    peer: Callable, fun: Callable, problem: Problem, target: float, seed: int, limit: float
) -> float:
    """Restart `peer` from random points until it reaches `target`; inf after `limit` seconds."""
    random, seconds, began = np.random.default_rng(seed), math.inf, time.perf_counter()

    def watched(x: np.ndarray) -> float:
        nonlocal seconds
        value = fun(x)
        if value <= target:
            seconds = min(seconds, time.perf_counter() - began)
            raise Reached
        return value

    # NLopt may turn the exception into one of its own.
    with contextlib.suppress(Reached, nlopt.ForcedStop), warnings.catch_warnings(action="ignore"):
        while time.perf_counter() - began < limit:
            peer(watched, problem, random)
    return seconds
