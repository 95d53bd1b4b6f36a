"""The BBOB score sheet, and the peers that are run against it."""

import contextlib
import warnings

import cma
import cocoex
import numpy as np
from scipy import optimize

GAPS = 10.0 ** np.linspace(2, -8, 51)
EVALUATIONS_PER_VARIABLE = 10_000
HALF_WIDTH = 5.0


class Finished(Exception):
    """The last target is reached, or the budget is spent."""


class Scored:
    """A BBOB problem that notes the evaluation at which each target is first reached."""

    def __init__(self, size: int, function: int, instance: int) -> None:
        self.problem = cocoex.BareProblem("bbob", function, size, instance)
        self.size = size
        self.budget = EVALUATIONS_PER_VARIABLE * size
        self.targets = (self.problem.best_value() + GAPS).tolist()
        self.hits: list[int] = []
        self.count = 0

    def value(self, x: np.ndarray) -> float:
        value = self.problem(x)
        self.count += 1
        while len(self.hits) < len(GAPS) and value <= self.targets[len(self.hits)]:
            self.hits.append(self.count)
        return value

    def __call__(self, x: np.ndarray) -> float:
        """The value, for a peer that has to be stopped from outside."""
        value = self.value(x)
        if len(self.hits) == len(GAPS) or self.count >= self.budget:
            raise Finished
        return value

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(-HALF_WIDTH, HALF_WIDTH)] * self.size


def bipop(problem: Scored, random: np.random.Generator) -> None:
    # Hansen's own BBOB setting: starts in [-4, 4], a step of 2, and no bounds.
    options = {"seed": int(random.integers(1, 2**31)), "verbose": -9, "verb_log": 0}
    cma.fmin2(
        problem, lambda: random.uniform(-4, 4, problem.size), 2.0, options, restarts=9, bipop=True
    )


def nelder_mead(problem: Scored, random: np.random.Generator) -> None:
    start = random.uniform(-4, 4, problem.size)
    simplex = np.vstack([start, start + 2 * np.eye(problem.size)])
    options = {"adaptive": True, "initial_simplex": simplex, "xatol": 1e-11, "fatol": 1e-11}
    options["maxfev"] = problem.budget // 5
    optimize.minimize(problem, start, method="Nelder-Mead", options=options)


def dual_annealing(problem: Scored, random: np.random.Generator) -> None:
    optimize.dual_annealing(problem, problem.bounds, maxiter=10**6, rng=random)


def differential_evolution(problem: Scored, random: np.random.Generator) -> None:
    optimize.differential_evolution(
        problem, problem.bounds, maxiter=10**6, tol=0, atol=1e-11, polish=False, rng=random
    )


PEERS = {
    "pycma BIPOP": bipop,
    "SciPy Nelder-Mead": nelder_mead,
    "SciPy dual_annealing": dual_annealing,
    "SciPy differential_evolution": differential_evolution,
}


def run_peer(name: str, size: int, function: int, instance: int) -> list[int]:
    """Restart a peer until it is `Finished`; return the evaluations to each target it reached."""
    problem = Scored(size, function, instance)
    random = np.random.default_rng([size, function, instance])
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        while True:
            PEERS[name](problem, random)
    return problem.hits
