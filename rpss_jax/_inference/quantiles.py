"""How many standard errors a confidence level spans: Student's t, or the normal quantile."""

import functools
import numbers
import statistics
from typing import Any

import numpy as np

from rpss_jax._base.trees import AnyArray, array_module

_TABLED = 100  # degrees of freedom
_NODES, _ITERATIONS = 64, 100


def read_level(intervals: Any) -> float | None:
    if intervals is None or intervals is False:
        return None
    if isinstance(intervals, bool) or not (
        isinstance(intervals, numbers.Real) and 0 < float(intervals) < 1
    ):
        raise ValueError(
            "`intervals` must be a confidence level between 0 and 1, such as 0.95, "
            f"but it is {intervals!r}."
        )
    return float(intervals)


def normal(level: float) -> float:
    return -statistics.NormalDist().inv_cdf((1 - level) / 2)


def student(level: float, dof: AnyArray) -> AnyArray:
    """Two-sided. Beyond the table it is Fisher's expansion in 1 / dof."""
    module, z = array_module([dof]), normal(level)
    inverse = 1 / module.maximum(dof, 1).astype(float)
    terms = (
        (z**2 + 1) / 4,
        (5 * z**4 + 16 * z**2 + 3) / 96,
        (3 * z**6 + 19 * z**4 + 17 * z**2 - 15) / 384,
    )
    series = z * (1 + inverse * (terms[0] + inverse * (terms[1] + inverse * terms[2])))
    tabled = module.asarray(_table(level))[module.clip(dof, 1, _TABLED) - 1]
    return module.where(dof > _TABLED, series, tabled)


@functools.cache
def _table(level: float) -> np.ndarray:
    """With t = √dof · cot θ the density is sin θ to the power dof - 1, and a tail begins at 0."""
    dof = np.arange(1, _TABLED + 1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)

    def tail(angles: np.ndarray) -> np.ndarray:
        return np.sin(np.outer(angles, nodes + 1) / 2) ** (dof - 1)[:, None] @ weights * angles / 2

    angles = np.full(_TABLED, np.pi / 2)
    wanted = (1 - level) * tail(angles)
    for _ in range(_ITERATIONS):  # the tail is convex, so Newton's steps never overshoot
        steps = (tail(angles) - wanted) / np.sin(angles) ** (dof - 1)
        angles -= steps
        if np.all(abs(steps) < 1e-10 * angles):
            break
    return np.sqrt(dof) / np.tan(angles)
