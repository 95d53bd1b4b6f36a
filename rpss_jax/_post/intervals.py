"""Compute profile-likelihood intervals as a stage after the search, for any kind of problem.

The module also gives the number of standard errors that a confidence level spans, from Student's t
or the normal distribution. `_post/profile.py` traces the profiles themselves.
"""

import dataclasses
import functools
import numbers
import statistics
from typing import Any, NamedTuple

import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._base.warn import warn
from rpss_jax._post import profile
from rpss_jax._post.quadratic import Box, Surface
from rpss_jax._problem.batch import Batch
from rpss_jax._result import Result, charged
from rpss_jax._result.fit import Fit
from rpss_jax._run.evaluator import Evaluator
from rpss_jax._run.runner import Runner, Stage
from rpss_jax._status import Status

_TABLED = 100  # Student's quantile is tabulated up to this many degrees of freedom
_NODES = 64  # Gauss-Legendre nodes for the integral of its density
_ITERATIONS = 100  # the most Newton steps to invert that integral


def read_level(intervals: Any) -> float | None:
    """Return the confidence level that the `intervals` keyword asks for, or None for none."""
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
    """Return the two-sided quantile of the normal distribution at a confidence `level`."""
    return -statistics.NormalDist().inv_cdf((1 - level) / 2)


def student(level: float, dof: AnyArray) -> AnyArray:
    """Return the two-sided quantile of Student's t with `dof` degrees of freedom.

    Beyond the table it uses Fisher's expansion in 1 / dof.
    """
    module = array_module([dof])
    z = normal(level)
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
    """Return Student's two-sided quantiles for 1 to `_TABLED` degrees of freedom.

    With t = √dof · cot θ, the density is proportional to sin θ to the power dof - 1, and the tail
    is its integral from θ = 0.
    """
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


_TICKS_FOR_AN_END = 12  # the steps that are budgeted for each end of an interval
_BUDGET_SHARE = 4  # at most 1 / this of the budget is reserved for the intervals
_LEAST_FACTOR = 1e-12  # a logarithmic variable at this fraction of its best value stands for 0
_MOST_EVALUATIONS = 2**30  # a cap, so that a stage can count evaluations in 32 bits


class Limits(NamedTuple):
    """The bounds of each problem's variables, and their typical steps near the start."""

    lower: AnyArray
    upper: AnyArray
    fine: AnyArray

    @classmethod
    def of(cls, batch: Batch) -> "Limits":
        space = batch.region.space
        return cls(space.lower, space.upper, space.fine)


class Centre(NamedTuple):
    """The answer from which each problem's profiles start."""

    x: AnyArray
    stderr: AnyArray
    limits: Limits
    # The square root of the rise that defines the interval's ends. It is +inf where the scatter of
    # the data is unknown, and 0 where the data are exact.
    quantile: AnyArray
    budget: AnyArray  # the most evaluations that may be used
    more: Any  # whatever else a subclass of `Intervals` needs


class Ends(NamedTuple):
    """The intervals of each problem, and what else its profiles found."""

    low: AnyArray
    high: AnyArray
    points: AnyArray  # the points along the profiles, as a `Fit` holds them
    lower: AnyArray  # a point with a lower value than the answer, or NaN
    spent: AnyArray  # the evaluations taken

    @classmethod
    def unknown(cls, batch: Batch, dtype: np.dtype) -> "Ends":
        """Return the ends of problems that get no profile: NaN, but for fixed parameters."""
        space = batch.region.space
        size = batch.layout.size
        ends = array_module([space.free]).where(space.free, np.nan, space.lower).astype(dtype)
        points = np.full((1, size, 2, profile.POINTS, 2), np.nan, dtype)
        return cls(ends, ends, points, points[:, :, 0, 0, 0], np.zeros(1, np.int32))


@dataclasses.dataclass(frozen=True)
class Intervals(Stage):
    """The stage that finds both ends of each parameter's interval.

    A subclass says which function is profiled.
    """

    log: tuple[bool, ...]  # which variables were searched in their logarithm

    name = "intervals"
    break_even = 2**16
    needs_float64 = True

    def surface(self, evaluate: Evaluator, centre: Centre) -> tuple[Surface, Centre, int]:
        """Return the function to profile, the centre in its terms, and the evaluations taken."""
        raise NotImplementedError

    def numbers(self, size: int, evaluated: int) -> int:
        return profile.numbers_held(size, evaluated)

    def __call__(self, evaluate: Evaluator, given: Centre) -> Ends:
        surface, centre, spent = self.surface(evaluate, given)
        x, stderr, limits, quantile = centre[:4]
        module = array_module([x])
        log = np.array(self.log)
        steps, box = surroundings(x, stderr, limits, log, evaluate.dtype)
        wanted = (box.lower < box.upper) & ((quantile > 0) & (quantile < np.inf))[:, None]
        start = profile.Start(x, steps, box, wanted, quantile, centre.budget - spent)
        problems = module.arange(len(x), dtype=np.int32)
        found = profile.profiled(surface, start, problems, evaluate.repeat)
        is_exact = (quantile == 0)[:, None] & (stderr < np.inf)
        ends = ends_of(found.points, box, limits.lower, log, ~wanted)
        low, high = (module.where(is_exact, x, end) for end in ends)
        return Ends(low, high, found.points, found.lower, found.spent + spent)


def reserve(batch: Batch, cost: int) -> int:
    """Return how many evaluations to reserve for intervals, if one model takes `cost` of them."""
    wanted = 2 * batch.layout.size * _TICKS_FOR_AN_END * cost
    return min(wanted, batch.sizes.max_evals // _BUDGET_SHARE)


def budget_left(flat: Result, batch: Batch) -> AnyArray:
    """Return how many more evaluations each problem may have, as 32-bit integers."""
    left = min(batch.sizes.max_evals, np.iinfo(flat.nfev.dtype).max) - flat.nfev
    return array_module([left]).minimum(left, _MOST_EVALUATIONS).astype(np.int32)


def surroundings(
    x: AnyArray, stderr: AnyArray, limits: Limits, log: np.ndarray, dtype: np.dtype
) -> tuple[AnyArray, Box]:
    """Return the first finite-difference steps around `x` (problems, n), and the box to stay in.

    `log` marks the variables that must stay positive, and `dtype` is that of the user's function.
    """
    module = array_module([x])
    lower, upper, fine = limits
    is_known = (stderr > 0) & (stderr < np.inf)
    least = module.maximum(_LEAST_FACTOR * x, float(np.finfo(dtype).tiny))
    least = least.astype(dtype).astype(x.dtype)
    sizes = module.maximum(module.where(fine > 0, 4 * fine, 1), module.where(is_known, stderr, 0))
    box = Box(
        module.where(log[None, :], module.maximum(lower, least), lower),
        upper,
        module.where(log[None, :], least, sizes),
    )
    return module.fmin(module.where(is_known, stderr / 30, np.inf), box.sizes_at(x) / 1000), box


def with_intervals(
    flat: Fit,
    batch: Batch,
    runner: Runner,
    stages: list[tuple[Intervals, AnyArray]],
    level: float,
    quantile: AnyArray,
    more: Any = None,
) -> Fit:
    """Add profile intervals to the problems of a fit that succeeded.

    Args:
        flat: The fit, with a leading axis of problems.
        batch: The problems.
        runner: The runner of the stages.
        stages: Pairs of a stage and a mask of the problems that it serves.
        level: The confidence level, which is recorded in the fit.
        quantile: The square root of the rise at the ends, as in `Centre`.
        more: Any further inputs of the stages, as in `Centre`.

    Returns:
        The fit with its intervals, and with the status `LOWER_MINIMUM` wherever a profile found a
        lower point than the answer.
    """
    module = array_module([flat.fun, flat.success])
    budget = budget_left(flat, batch)
    is_sound = flat.success & (flat.status != np.int32(Status.INTERRUPTED)) & (budget > 0)
    centre = Centre(flat.x, flat.stderr, Limits.of(batch), module.ravel(quantile), budget, more)
    ends = Ends.unknown(batch, flat.x.dtype)
    status = flat.status
    for stage, serves in stages:
        ends, unfinished = runner.run(stage, batch, centre, is_sound & serves, ends)
        status = runner.status(status, unfinished)
    module = array_module([ends.lower, flat.success])
    is_beaten = ~module.isnan(ends.lower[:, 0])
    if not is_traced(is_beaten) and is_beaten.any():
        _warn_of_lower(batch, np.asarray(ends.lower))
    return dataclasses.replace(
        charged(flat, ends.spent),
        status=module.where(is_beaten, np.int32(Status.LOWER_MINIMUM), status),
        success=flat.success & ~is_beaten,
        interval=(ends.low, ends.high),
        _profile=ends.points,
        _level=level,
    )


def ends_of(
    points: AnyArray, box: Box, lower: AnyArray, log: np.ndarray, unlimited: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return the lower and the upper ends. Those of the `unlimited` parameters are the bounds.

    `lower` is the user's own bound, which for a `log` variable lies below that of the `box`.
    """
    module = array_module([points])
    low = module.where(unlimited, box.lower, points[:, :, 0, -1, 0])
    high = module.where(unlimited, box.upper, points[:, :, 1, -1, 0])
    return module.where(log[None, :] & (low <= box.lower), module.maximum(lower, 0), low), high


def _warn_of_lower(batch: Batch, lower: np.ndarray) -> None:
    (rows,) = np.nonzero(~np.isnan(lower[:, 0]))
    which = f" in {len(rows):,} of the problems, first in number {rows[0]}" * (len(lower) > 1)
    pairs = zip(batch.layout.names, lower[rows[0]], strict=True)
    point = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
    warn(
        f"A profile found a lower minimum{which}, near {point}. So the fit is not the best, and "
        'its status is `LOWER_MINIMUM`. Start from there, or pass `method="rpss"`.'
    )
