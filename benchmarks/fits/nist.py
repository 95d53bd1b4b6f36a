"""NIST's 27 nonlinear regressions from both published starts, with nothing set but the start.

The data are NIST's Statistical Reference Datasets. Put their `.dat` files in a folder, and name it
in NIST_STRD_DIR.
"""

import argparse
import dataclasses
import os
import re
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy import pi

import rpss_jax as rpss
from benchmarks.common import print_table

FOLDER = Path(os.environ.get("NIST_STRD_DIR", Path(__file__).parents[3] / "shared" / "nist"))


def _in_either_library(name: str) -> Callable:
    return lambda *given: getattr(
        jnp if any(isinstance(each, jax.Array) for each in given) else np, name
    )(*given)


arctan, cos, exp, polyval, sin = map(_in_either_library, ("arctan", "cos", "exp", "polyval", "sin"))


def _rise(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _peaks(b, x):
    peaks = sum(b[at] * exp(-(((x - b[at + 1]) / b[at + 2]) ** 2)) for at in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def _decays(b, x):
    return sum(b[at] * exp(-b[at + 1] * x) for at in (0, 2, 4))


def _rational(b, x):
    degree = len(b) // 2
    return polyval(b[degree::-1], x) / (1 + x * polyval(b[:degree:-1], x))


def _enso(b, x):
    cycles = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in cycles)


MODELS: dict[str, Callable] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _rise,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _peaks,
    "Gauss2": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _decays,
    "Lanczos2": _decays,
    "Lanczos3": _decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _rise,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    name: str
    starts: np.ndarray  # (2, n)
    certified: np.ndarray
    deviations: np.ndarray  # the certified standard deviations
    certified_sum: float
    response: np.ndarray
    predictors: np.ndarray

    def residuals(self, b):
        return self.response - MODELS[self.name](b, *self.predictors)

    def loss(self, b):
        return (self.residuals(b) ** 2).sum()

    def is_solved(self, value: float) -> bool:
        if self.name == "Lanczos1":  # its certified sum is rounding noise
            return value <= 1e-20
        return abs(value - self.certified_sum) <= 1e-6 * self.certified_sum


def load(name: str) -> Regression:
    text = (FOLDER / f"{name}.dat").read_text()
    rows = re.findall(r"^\s*b\d+ =(.*)", text, re.MULTILINE)
    table = np.array([row.split() for row in rows], float).T
    certified = float(re.findall(r"Residual Sum of Squares:\s+(\S+)", text)[0])
    response, *predictors = np.loadtxt(text.splitlines()[60:]).T
    response = np.log(response) if name == "Nelson" else response
    return Regression(name, table[:2], *table[2:], certified, response, np.array(predictors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="seeds to try, from the default 0")
    parser.add_argument("--method", default="rpss")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows, solved = [], []
    for regression in map(load, MODELS):
        cells = []
        for start in regression.starts:
            results = [
                rpss.minimize(regression.loss, start, seed=seed, method=options.method)
                for seed in range(options.seeds)
            ]
            solved.append([regression.is_solved(float(result.fun)) for result in results])
            cells += [sum(solved[-1]), f"{np.mean([result.nfev for result in results]):,.0f}"]
        rows.append([regression.name, *cells])
    header = ["problem", "start 1: solved", "evaluations", "start 2: solved", "evaluations"]
    print_table(f"NIST, {options.seeds} seeds", header, rows)
    print(f"\nWith the default seed: {np.sum(solved, axis=0)[0]} of {len(solved)}.")
    print(f"Over all seeds: {np.sum(solved)} of {np.size(solved)}.")


if __name__ == "__main__":
    main()
