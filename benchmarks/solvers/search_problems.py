"""The search race's objectives as a user of SciPy or NLopt would write them, and a costly one."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from rpss_jax.problems import Problem

_WEIGHTS = np.array([1, 1.2, 3, 3.2])
_SHARPNESS_3 = np.array([[3, 10, 30], [0.1, 10, 35]] * 2)
_CENTRES_3 = np.array(
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381.5, 5743, 8828]]
)
_SHARPNESS_6 = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_CENTRES_6 = np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
_WELLS = np.array([[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7, 3, 7]], float)
_WELL_WIDTHS = np.array([0.1, 0.2, 0.2, 0.4, 0.4])
_WAVES = np.arange(1.0, 6)


def _branin(x):
    a, b = x
    return (
        (b - 5.1 / (4 * math.pi**2) * a**2 + 5 / math.pi * a - 6) ** 2
        + 10 * (1 - 1 / (8 * math.pi)) * math.cos(a)
        + 10
    )


def _goldstein_price(x):
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    return first * (
        30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2)
    )


def _hartmann(sharpness, centres):
    return lambda x: -_WEIGHTS @ np.exp(-(sharpness * (x - centres) ** 2).sum(axis=1))


IN_NUMPY: dict[str, Callable] = {
    "branin": _branin,
    "goldstein-price": _goldstein_price,
    "hartmann3": _hartmann(_SHARPNESS_3, _CENTRES_3 / 1e4),
    "hartmann6": _hartmann(_SHARPNESS_6, _CENTRES_6 / 1e4),
    "shubert": lambda x: (np.cos((_WAVES + 1) * x[:, None] + _WAVES) @ _WAVES).prod(),
    "rosenbrock": lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2).sum(),
    "shekel5": lambda x: -(1 / (((x - _WELLS) ** 2).sum(axis=1) + _WELL_WIDTHS)).sum(),
}


def _populations(rates):
    """Predator and prey, by 400 steps of the classical Runge-Kutta method."""

    def slope(y):
        return y * jnp.stack([rates[0] - rates[1] * y[1], rates[2] * y[0] - rates[3]])

    def step(y, _):
        a = slope(y)
        b = slope(y + 0.0125 * a)
        c = slope(y + 0.0125 * b)
        y = y + 0.025 / 6 * (a + 2 * b + 2 * c + slope(y + 0.025 * c))
        return y, y

    return lax.scan(step, jnp.ones(2, rates.dtype), length=400)[1]


def _misfit(observed, rates):
    return jnp.mean((_populations(rates) - observed) ** 2)


def predator_and_prey() -> Problem:
    """Find an ODE's four rates from its solution. A wrong period is a false minimum."""
    truth = np.array([1.5, 1.0, 1.0, 3.0])
    fun = Partial(_misfit, np.asarray(_populations(truth)))
    return Problem("predator and prey", fun, np.full(4, 0.2), np.full(4, 5.0), 0.0, truth)
