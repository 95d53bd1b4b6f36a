"""A fit's error bars: from the search's last Jacobian or, where that is too rough, a new one."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from rpss_jax._base.trees import AnyArray, array_module, is_traced
from rpss_jax._fitting import covariance
from rpss_jax._fitting.differences import Jacobian, Place, by_differences, finds_lower
from rpss_jax._fitting.robust import Loss
from rpss_jax._inference.quadratic import Errors, marked_errors
from rpss_jax._result.fit import FIXED, FREE, ON_A_BOUND, UNDETERMINED
from rpss_jax._running.evaluator import Evaluator
from rpss_jax._running.runner import Stage

_NEAR_A_BOUND = 1e-3  # standard errors


class Answer(NamedTuple):
    """What the search found for each problem."""

    place: Place
    flat: AnyArray  # the variables that the residuals were found not to depend on
    deviation: AnyArray  # of a residual, by which the errors are scaled


class Request(NamedTuple):
    """What is needed to measure a problem's Jacobian again."""

    answer: Answer
    allowed: AnyArray  # evaluations
    dof: AnyArray
    f_scale: AnyArray
    sigma: AnyArray  # of a residual, or NaN if it is to be estimated
    to_beat: AnyArray  # a sum that would show the answer to be no minimum; 0 if none is sought


class Measured(NamedTuple):
    """Each problem's errors, and what measuring them showed."""

    errors: Errors
    is_beaten: AnyArray  # whether a point below `to_beat` was met
    has_failed: AnyArray  # whether JAX's Jacobian was not finite
    spent: AnyArray


def from_the_search(is_bounded: bool, given: tuple[Answer, AnyArray, AnyArray]) -> tuple:
    """Return the errors that the search's own spreads give, and which problems have none.

    `given` holds the answers, their flat spreads, and which of those are not to be trusted.
    """
    answer, spread, is_doubted = given
    count, size = answer.place.x.shape
    if is_traced(is_doubted) or is_doubted.any():
        spread = array_module([spread]).where(is_doubted[:, None], np.nan, spread)
    errors = _scaled_errors(spread.reshape(count, size, size), answer, is_bounded)
    return errors, spread[:, 0] != spread[:, 0]


@dataclasses.dataclass(frozen=True)
class FromJaxsJacobian(Stage):
    """Takes the covariance from the Jacobian that each evaluation has, with `jac=True`."""

    is_bounded: bool

    name = "error bars"
    factorizes = True

    def __call__(self, evaluate: Evaluator, given: Request) -> Measured:
        place = given.answer.place
        module = array_module([place.x])
        problems = module.arange(len(place.x), dtype=np.int32)
        rows = _widened(evaluate(place.x[:, None], problems, "jacobian")[:, 0])
        rows = module.where(place.held[..., None], 0, rows)
        # JAX's derivative is NaN at many harmless points, such as that of a power at zero.
        has_failed = ~module.isfinite(rows).all(axis=(1, 2))
        nowhere = module.zeros_like(has_failed)
        jacobian = Jacobian(rows, module.zeros_like(rows[..., 0]), nowhere)
        spread = covariance.from_jacobian(jacobian, place.held, place.eps)
        spread = module.where(has_failed[:, None, None], np.nan, spread).astype(place.x.dtype)
        errors = _scaled_errors(spread, given.answer, self.is_bounded)
        return Measured(errors, nowhere, has_failed, module.ones_like(given.allowed))


@dataclasses.dataclass(frozen=True)
class FromDifferences(Stage):
    """Takes the covariance from a Jacobian by central differences."""

    is_bounded: bool
    loss: str

    name = "error bars"
    factorizes = True

    def __call__(self, evaluate: Evaluator, given: Request) -> Measured:
        place, robust = given.answer.place, Loss(self.loss, given.f_scale)
        module = array_module([place.x])
        repeat = functools.partial(evaluate.repeat, evenly=True)

        def rescaled(points: AnyArray, problems: AnyArray) -> AnyArray:
            return _widened(evaluate(points, problems))

        def unweighted(points: AnyArray, problems: AnyArray) -> AnyArray:
            found = rescaled(points, problems)
            if self.loss == "linear":
                return found
            return Loss(self.loss, given.f_scale[problems]).unweighted(found)

        jacobian, residuals, spent = by_differences(unweighted, place, given.allowed, repeat)
        spread = covariance.from_jacobian(jacobian, place.held, place.eps)
        if self.loss != "linear":
            points = given.dof + (place.lower < place.upper).sum(axis=1)
            points, dof = (each.astype(place.x.dtype) for each in (points, given.dof))
            deviation = robust.deviation(residuals, points, dof, given.sigma)
            spread = covariance.scaled(spread, deviation)
        # Where a variable has no slope to measure, no model has vouched for the minimum.
        is_rough = (~(jacobian.errors < covariance.MOST_ERROR) & ~place.held).any(axis=1)
        left = module.where(is_rough, given.allowed - spent, 0)
        is_beaten, more = finds_lower(rescaled, place, given.to_beat, left, repeat)
        errors = _scaled_errors(spread.astype(place.x.dtype), given.answer, self.is_bounded)
        return Measured(errors, is_beaten, module.zeros_like(is_beaten), spent + more)


def _widened(values: AnyArray) -> AnyArray:
    """Return NumPy's arrays in float64, which costs it little. Traced ones keep their dtype."""
    return values if is_traced(values) else values.astype(float)


def _scaled_errors(spread: AnyArray, answer: Answer, is_bounded: bool) -> Errors:
    """Return the errors for a `spread` (problems, n, n) that is of residuals with variance 1."""
    place, flat, deviation = answer
    module, (x, lower, upper, _) = array_module([spread, deviation, *place]), place
    own = spread.reshape(len(spread), -1)[:, :: spread.shape[1] + 1]
    limits = np.finfo(x.dtype)
    errors = own * deviation[:, None]
    marks = np.int8(UNDETERMINED) * (flat | (own == np.inf) | (errors == np.inf))
    if is_bounded:
        room = module.minimum(x - lower, upper - x)
        on_a_bound = place.held | ((room < _NEAR_A_BOUND * errors) & (marks == FREE))
        marks = module.where(on_a_bound, module.where(lower < upper, ON_A_BOUND, FIXED), marks)
    if is_traced(errors) or not errors.all():
        # A perfect fit knows a parameter only to its rounding.
        errors = module.where(errors == 0, module.maximum(limits.eps * abs(x), limits.tiny), errors)
    return marked_errors(errors.astype(x.dtype), spread, marks.astype(np.int8))
