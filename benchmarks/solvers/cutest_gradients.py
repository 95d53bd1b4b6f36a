"""One descent with `jac` on CUTEst's small smooth problems, in float32, beside L-BFGS-B.

They have no constraints, or only bounds. S2MPJ evaluates them in Python. We get its values rounded
to float32, at points in float32, and SciPy has float64 and its default tolerances.
"""

import argparse
import csv
import warnings
from importlib import resources

import jax
import numpy as np
from optiprofiler.problem_libs import s2mpj
from scipy import optimize

import rpss_jax as rpss
from benchmarks.common import print_table

BUDGET, SHARE_LEFT, ROUNDING = 1000, 1e-5, 2e-6


def names(most_variables: int) -> list[str]:
    with (resources.files(s2mpj) / "probinfo_python.csv").open() as file:
        return [
            row["problem_name"]
            for row in csv.DictReader(file)
            if row["ptype"] in "ub"
            and row["isfeasibility"] == "0"
            and int(row["dim"]) <= most_variables
            # These fit thousands of points, and take seconds for a call.
            and not row["problem_name"].startswith(("VESUV", "MUON", "SPECAN", "FBRAIN", "GAUSS"))
        ]


def ours(problem, x0: np.ndarray, values: list[float]) -> bool:
    def value(x: jax.Array) -> np.float32:
        values.append(problem.fun(np.asarray(x, float)))
        return np.float32(values[-1])

    def gradient(x: jax.Array) -> np.ndarray:
        return np.float32(problem.grad(np.asarray(x, float)))

    result = rpss.minimize(
        lambda x: jax.pure_callback(value, jax.ShapeDtypeStruct((), x.dtype), x),
        np.float32(x0),
        jac=lambda x: jax.pure_callback(gradient, x, x),
        lower=problem.xl,
        upper=problem.xu,
        method="pss",
        max_evals=BUDGET,
        fuse=False,
    )
    return bool(result.success)


def theirs(problem, x0: np.ndarray, values: list[float]) -> bool:
    def both(x: np.ndarray) -> tuple:
        values.append(problem.fun(x))
        return values[-1], problem.grad(x)

    settings = {"bounds": optimize.Bounds(problem.xl, problem.xu), "options": {"maxfun": BUDGET}}
    return optimize.minimize(both, x0, jac=True, method="L-BFGS-B", **settings).success


def run(name: str) -> list[tuple[float, int, bool]]:
    """For each solver: its calls to the goal, all its calls, and its `success`."""
    problem, seen = s2mpj.s2mpj_load(name), ([], [])
    x0 = np.clip(problem.x0, problem.xl, problem.xu)
    claims = [
        solver(problem, x0, values) for solver, values in zip((ours, theirs), seen, strict=True)
    ]
    lowest = np.nanmin(np.concatenate(seen))
    goal = lowest + SHARE_LEFT * (seen[1][0] - lowest) + ROUNDING * abs(lowest)
    needed = [next((at for at, each in enumerate(one, 1) if each <= goal), np.inf) for one in seen]
    return list(zip(needed, map(len, seen), claims, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=20, help="at most")
    parser.add_argument("--every", type=int, default=1, help="take one problem in so many")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    found = np.array([run(name) for name in names(options.variables)[:: options.every]], float)
    solved = np.isfinite(found[..., 0])
    both = found[solved.all(axis=1)]
    rows = [
        [
            solver,
            solved[:, at].sum(),
            *(f"{each:.2f}" for each in np.median(both[:, at, :2] / both[:, 1, :2], axis=0)),
            np.sum(~solved[:, at] & (found[:, at, 2] > 0)),
        ]
        for at, solver in enumerate(["rpss-jax", "L-BFGS-B"])
    ]
    header = ["", "solved", "calls to the goal", "all calls", "success above the goal"]
    print_table(f"{len(found)} problems; calls are median ratios to L-BFGS-B's", header, rows)


if __name__ == "__main__":
    main()
