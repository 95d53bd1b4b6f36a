"""Evaluations on CUTEst's small least-squares problems, beside DFO-LS and SciPy.

They are its systems of equations with no bounds, up to 8 variables, and up to 64 residuals.
"""

import contextlib
import csv
import warnings
from collections.abc import Callable
from importlib import resources

import dfols
import numpy as np
from optiprofiler.problem_libs import s2mpj
from scipy import optimize

import rpss_jax as rpss
from benchmarks.common import print_table

MOST_VARIABLES, MOST_RESIDUALS = 8, 64
BUDGETS = (10, 30, 100)  # times n + 1
SHARE_LEFT = 1e-5  # of the whole fall, as in Moré and Wild's data profiles


class _Spent(BaseException):
    pass


def names() -> list[str]:
    with (resources.files(s2mpj) / "probinfo_python.csv").open() as file:
        return [
            row["problem_name"]
            for row in csv.DictReader(file)
            if (row["isfeasibility"], row["mb"], row["m_ub"]) == ("1", "0", "0")
            and int(row["dim"]) <= min(MOST_VARIABLES, int(row["m_eq"]))
            and int(row["m_eq"]) <= MOST_RESIDUALS
        ]


def ours(residuals: Callable, x0: np.ndarray, budget: int) -> None:
    def padded(x: np.ndarray) -> np.ndarray:  # so that problems of one size share a program
        found = residuals(x)
        return np.pad(found, (0, MOST_RESIDUALS - len(found)))

    rpss.least_squares(padded, x0, host=True)


def scaled_dfols(residuals: Callable, x0: np.ndarray, budget: int) -> None:
    """Its trust region is round, so it gains from variables of one size."""
    units = np.where(x0 == 0, 1, np.abs(x0))
    dfols.solve(lambda z: residuals(z * units), x0 / units, maxfun=budget, rhoend=1e-12)


SOLVERS = {
    "`least_squares`": ours,
    "DFO-LS": lambda fun, x0, budget: dfols.solve(fun, x0, maxfun=budget, rhoend=1e-12),
    "DFO-LS, in units of the start": scaled_dfols,
    "SciPy's `least_squares`, with differences": lambda fun, x0, budget: optimize.least_squares(
        fun, x0, x_scale="jac", ftol=1e-12, xtol=1e-12, gtol=1e-12
    ),
}


def lowest_sums(solver: Callable, problem: object) -> np.ndarray:
    """The lowest sum of squares within each budget."""
    sums, budget = [], BUDGETS[-1] * (problem.n + 1)

    def residuals(x: np.ndarray) -> np.ndarray:
        if len(sums) == budget:
            raise _Spent
        found = np.hstack([problem.aeq @ x - problem.beq, problem.ceq(x)])
        sums.append(found @ found)
        return found

    with contextlib.suppress(_Spent, ValueError, np.linalg.LinAlgError):
        solver(residuals, problem.x0, budget)
    return np.array([np.nanmin(sums[: most * (problem.n + 1)]) for most in BUDGETS])


def solved(name: str) -> np.ndarray:
    problem = s2mpj.s2mpj_load(name)
    first = np.hstack([problem.aeq @ problem.x0 - problem.beq, problem.ceq(problem.x0)])
    sums = np.array([lowest_sums(solver, problem) for solver in SOLVERS.values()])
    found = sums <= sums.min() + SHARE_LEFT * (first @ first - sums.min())
    print(name, *found.astype(int), flush=True)
    return found


def main() -> None:
    warnings.simplefilter("ignore")
    found = np.array([solved(name) for name in names()])
    print_table(
        f"Solved, of {len(found)}",
        ["solver", *(f"{most}(n + 1)" for most in BUDGETS)],
        [[name, *counts] for name, counts in zip(SOLVERS, found.sum(axis=0), strict=True)],
    )


if __name__ == "__main__":
    main()
