"""How often a fit's `success` is wrong, when the same curves come in disguises.

    python -m benchmarks.honesty.fits [float64]

The judge is SciPy in float64, on the plain curve. A success is false if SciPy, starting from our
answer, lowers the sum by a tenth of the variance: a third of a standard error. A failure is false
if our answer is that near to the minimum that SciPy finds from the truth.
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import rpss_jax as rpss
from benchmarks.common import print_machine, print_table

CURVES, POINTS, ALONE = 64, 30, 16
X = np.linspace(0.25, 7.5, POINTS)
GAIN = 0.1


class Model(NamedTuple):
    formula: object
    truth: list[float]
    powers: list[tuple[int, int]]  # of the units of x and of y, in each parameter's unit


def decay(x, height, rate, floor, module=jnp):
    return height * module.exp(-rate * x) + floor


def peak(x, height, centre, width, floor, module=jnp):
    return height * module.exp(-(((x - centre) / width) ** 2) / 2) + floor


def sigmoid(x, height, centre, width, floor, module=jnp):
    return height * module.tanh((x - centre) / width) + floor


MODELS = [
    Model(decay, [5, 0.7, 1], [(0, 1), (-1, 0), (0, 1)]),
    Model(peak, [5, 4, 1, 1], [(0, 1), (1, 0), (1, 0), (0, 1)]),
    Model(sigmoid, [3, 4, 1.2, 1], [(0, 1), (1, 0), (1, 0), (0, 1)]),
]
DISGUISES = ["none", "units of y", "units of x", "an offset of y", "a far start"]
DISGUISES += ["a wide box", "a table of integers", "one by one"]


def answers(model: Model, disguise: str, y: np.ndarray, start: np.ndarray, random) -> tuple:
    """In the plain units, and whether each is a success."""
    units, offset, keywords = np.ones((CURVES, 2)), np.zeros((CURVES, 1)), {}
    if disguise.startswith("units"):
        units[:, int(disguise.endswith("y"))] = 10 ** random.uniform(-30, 30, CURVES)
    elif disguise == "an offset of y":
        offset = 10 ** random.uniform(1, 4, (CURVES, 1))
    elif disguise == "a far start":
        start = start * 10 ** random.uniform(-1.5, 1.5, start.shape)
    elif disguise == "a wide box":
        keywords = {"bounds": (-1e9, 1e9)}
    elif disguise == "a table of integers":
        units *= [4, 1000]
    factors = np.prod(units[:, None, :] ** np.array(model.powers), axis=2)
    shift = offset * (np.arange(start.shape[1]) == start.shape[1] - 1)
    x, y, start = units[:, :1] * X, units[:, 1:] * y + offset, factors * start + shift
    if disguise == "a table of integers":
        x, y = pd.DataFrame(x.round().astype(np.uint8)), pd.DataFrame(y.round().astype(np.int16))
    if disguise == "one by one":
        fits = [
            rpss.curve_fit(model.formula, X, y[at], start[at], fuse=False) for at in range(ALONE)
        ]
        return np.array([each.x for each in fits]), [each.success for each in fits]
    fits = rpss.curve_fit(model.formula, x, y, start, x_per_curve=True, **keywords)
    return (np.asarray(fits.x, float) - shift) / factors, fits.success


def lowest(model: Model, y: np.ndarray, start: np.ndarray) -> tuple[float, float]:
    """The sum at `start`, and where SciPy goes from there."""

    def residuals(parameters):
        return model.formula(X, *parameters, np) - y

    first = np.sum(residuals(start) ** 2)
    if not np.isfinite(first):
        return np.inf, 0
    return first, 2 * optimize.least_squares(residuals, start, method="lm", max_nfev=400).cost


def main() -> None:
    jax.config.update("jax_enable_x64", "float64" in sys.argv)
    warnings.simplefilter("ignore")
    print_machine()
    random, counts = np.random.default_rng(0), {name: Counter() for name in DISGUISES}
    for model in MODELS:
        truth = model.truth * random.uniform(0.8, 1.2, (CURVES, len(model.truth)))
        curves = random.normal(model.formula(X, *truth.T[..., None], np), 0.2).round(3)
        start = truth * random.uniform(0.7, 1.3, truth.shape)
        best = [lowest(model, *pair)[1] for pair in zip(curves, truth, strict=True)]
        for name, count in counts.items():
            found = answers(model, name, curves, start, random)
            for x, success, y, least in zip(*found, curves, best, strict=False):
                value, below = lowest(model, y, x)
                slack = GAIN * min(value, 1e30) / (POINTS - len(x))
                count["fits"] += 1
                count["solved"] += value < least + slack
                count["false successes"] += success and below < value - slack
                count["false failures"] += not success and value < least + slack
    columns = ["fits", "solved", "false successes", "false failures"]
    rows = [[name, *(count[each] for each in columns)] for name, count in counts.items()]
    print_table("Fits in disguise", ["disguise", *columns], rows)


if __name__ == "__main__":
    main()
