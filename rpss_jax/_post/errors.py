"""Compute a fit's error bars from the search's last Jacobian, or a new one if that is inaccurate.

The code runs on NumPy arrays and on traced ones, with a leading axis of problems.

A covariance is held as a *spread*: a matrix with the standard deviations on the diagonal, and the
correlations off it. The dtype can hold those even where it cannot hold their squares.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._post.differences import Jacobian, Place, by_differences, finds_lower, norms
from rpss_jax._post.quadratic import Errors, marked_errors
from rpss_jax._post.robust import Loss
from rpss_jax._result.fit import FIXED, FREE, ON_A_BOUND, UNDETERMINED
from rpss_jax._run.evaluator import Evaluator
from rpss_jax._run.runner import Stage

# A direction is determined if it changes the residuals by this many times the Jacobian's error.
_NOISE = 30
# A parameter is undetermined if it has a larger component than this in an undetermined direction.
_SHARE = 1e-3
MOST_ERROR = 1 / _NOISE  # the largest relative error of a derivative that still gives an error bar
# The same limit for a variable whose floating-point spacing exceeds its standard error.
_MOST_ERROR_IF_COARSE = 0.25
# A derivative with an error above `MOST_ERROR` adds this threshold for a determined direction, in
# place of `_NOISE` times its error.
_LEAST_ROUGH_CHANGE = 0.2


def from_jacobian(jacobian: Jacobian, held: AnyArray, eps: float) -> AnyArray:
    """Return the spread of the variables that are not `held`, for residuals of variance 1.

    The singular values show which variables the data do not determine, and those get a standard
    deviation of +inf.
    """
    rows, errors, is_jagged = jacobian
    module = array_module(jacobian)
    identity = np.eye(rows.shape[1], dtype=bool)[None]
    lengths = norms(rows)
    usable = ~held & (lengths > 0) & (lengths < np.inf)
    # A variable with an inaccurate derivative gets no error bar. But holding it fixed would make
    # the errors of the variables correlated with it too small, so it stays in the matrix.
    is_rough = ~(errors < MOST_ERROR)
    lengths = module.where(usable, lengths, 1)
    rows = module.where(usable[..., None], rows / lengths[..., None], 0)
    # Each unusable variable gets a direction of its own, which also pads too few residuals.
    padded = module.concatenate([rows, (identity & ~usable[:, None, :]).astype(rows.dtype)], axis=2)
    _, values, directions = module.linalg.svd(module.linalg.qr(padded.swapaxes(1, 2), mode="r"))
    errors = module.where(is_rough, _LEAST_ROUGH_CHANGE / _NOISE, errors)
    errors = module.where(usable, errors, 0) + eps
    is_null = values < _NOISE * norms(directions * errors[:, None, :])
    weighted = directions * module.where(is_null, 0, 1 / module.maximum(values, eps))[..., None]
    inverse = (weighted[:, :, :, None] * weighted[:, :, None, :]).sum(axis=1)
    deviations = module.sqrt(module.diagonal(inverse, axis1=1, axis2=2))
    correlations = inverse / deviations[:, :, None] / deviations[:, None, :]
    parts = norms(module.where(is_null[..., None], directions, 0).swapaxes(1, 2))
    most = module.maximum(_SHARE, module.minimum(_NOISE * errors.max(axis=1, keepdims=True), 0.1))
    undetermined = ~held & (~usable | is_rough | (parts > most))
    # If a variable has no consistent derivative, its correlation with the others is unknown.
    deviations = module.where(is_jagged[:, None], np.nan, deviations)
    deviations = module.where(undetermined, np.inf, module.where(held, 0, deviations / lengths))
    return module.where(identity, deviations[:, None, :], correlations)


def scaled(spread: AnyArray, factors: AnyArray) -> AnyArray:
    """Return `spread` with each problem's standard deviations multiplied by its factor."""
    identity = np.eye(spread.shape[1], dtype=bool)[None]
    return array_module([spread, factors]).where(identity, spread * factors[:, None, None], spread)


_NEAR_A_BOUND = 1e-3  # a parameter within this many standard errors of a bound counts as on it
_FEW_ROUNDINGS = 16  # a standard error below this many rounding errors of `x` is suspect
_MANY_ROUNDINGS = 1000  # one above this many is ordinary


class Answer(NamedTuple):
    """The point that the search found for each problem, and the scatter of its residuals."""

    place: Place
    flat: AnyArray  # the variables that the residuals were found not to depend on
    deviation: AnyArray  # the standard deviation of a residual, which scales the errors


class Request(NamedTuple):
    """The inputs for measuring each problem's Jacobian again."""

    answer: Answer
    allowed: AnyArray  # the most evaluations that may be used
    dof: AnyArray
    f_scale: AnyArray
    sigma: AnyArray  # the standard deviation of a residual, or NaN if it is to be estimated
    # A sum of squares that would show the answer not to be a minimum, or 0 to skip that check.
    to_beat: AnyArray


class Measured(NamedTuple):
    """Each problem's errors, and what measuring them showed."""

    errors: Errors
    flat: AnyArray  # the variables that the residuals still seem not to depend on
    is_beaten: AnyArray  # whether a point below `to_beat` was met
    has_failed: AnyArray  # whether JAX's Jacobian was not finite
    spent: AnyArray  # the evaluations taken


def from_the_search(is_bounded: bool, given: tuple[Answer, AnyArray, AnyArray]) -> tuple:
    """Return the errors from the search's own spreads, and which problems need a new Jacobian.

    `given` holds the answers, their flattened spreads, and a mask of the spreads that are not to be
    trusted.
    """
    answer, spread, is_unreliable = given
    count, size = answer.place.x.shape
    if is_traced(is_unreliable) or is_unreliable.any():
        spread = array_module([spread]).where(is_unreliable[:, None], np.nan, spread)
    errors = _scaled_errors(spread.reshape(count, size, size), answer, is_bounded)
    # A difference across a jump in the model gives one parameter an error of a few roundings,
    # while the others have ordinary ones. Such a Jacobian is measured again.
    roundings = answer.place.eps * abs(answer.place.x)
    is_sharp = errors.stderr < _FEW_ROUNDINGS * roundings
    lacks = spread[:, 0] != spread[:, 0]
    if is_traced(is_sharp) or is_sharp.any():
        is_ordinary = (errors.stderr > _MANY_ROUNDINGS * roundings) & (
            errors.stderr < abs(answer.place.x)
        )
        lacks = lacks | (is_sharp.any(axis=1) & is_ordinary.any(axis=1))
    return errors, lacks


@dataclasses.dataclass(frozen=True)
class FromJaxsJacobian(Stage):
    """The stage that takes the covariance from JAX's Jacobian, for a fit with `jac=True`."""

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
        spread = from_jacobian(jacobian, place.held, place.eps)
        spread = module.where(has_failed[:, None, None], np.nan, spread).astype(place.x.dtype)
        answer = given.answer._replace(flat=given.answer.flat & ~(norms(rows) > 0))
        errors = _scaled_errors(spread, answer, self.is_bounded)
        return Measured(errors, answer.flat, nowhere, has_failed, module.ones_like(given.allowed))


@dataclasses.dataclass(frozen=True)
class FromDifferences(Stage):
    """The stage that takes the covariance from a Jacobian by central differences."""

    is_bounded: bool
    loss: str

    name = "error bars"
    factorizes = True

    def __call__(self, evaluate: Evaluator, given: Request) -> Measured:
        place = given.answer.place
        robust = Loss(self.loss, given.f_scale)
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
        slopes = norms(jacobian.rows)
        # Where the dtype's spacing exceeds a variable's error, no step can be short enough to give
        # a precise derivative. A rough one still shows this, and the printed fit then names the
        # cause.
        scatter = norms(residuals) / module.sqrt(module.maximum(given.dof, 1))
        is_coarse = place.eps * abs(place.x) * slopes > scatter[:, None]
        is_coarse &= jacobian.errors < _MOST_ERROR_IF_COARSE
        errors_of_slopes = module.minimum(jacobian.errors, module.where(is_coarse, _SHARE, np.inf))
        spread = from_jacobian(jacobian._replace(errors=errors_of_slopes), place.held, place.eps)
        if self.loss != "linear":
            points = given.dof + (place.lower < place.upper).sum(axis=1)
            points, dof = (each.astype(place.x.dtype) for each in (points, given.dof))
            deviation = robust.deviation(residuals, points, dof, given.sigma)
            spread = scaled(robust.sandwiched(spread, jacobian.rows, residuals, points), deviation)
        # Where a derivative could not be measured, no model has confirmed the minimum, so look for
        # a lower point along the axes.
        is_rough = (~(jacobian.errors < MOST_ERROR) & ~place.held).any(axis=1)
        left = module.where(is_rough, given.allowed - spent, 0)
        is_beaten, more = finds_lower(rescaled, place, given.to_beat, left, repeat)
        # The search's steps may have been too short to show a slope that these have found.
        answer = given.answer._replace(flat=given.answer.flat & ~(slopes > 0))
        errors = _scaled_errors(spread.astype(place.x.dtype), answer, self.is_bounded)
        return Measured(errors, answer.flat, is_beaten, module.zeros_like(is_beaten), spent + more)


def _widened(values: AnyArray) -> AnyArray:
    """Return NumPy's arrays in float64, which costs it little. Traced ones keep their dtype."""
    return values if is_traced(values) else values.astype(float)


def _scaled_errors(spread: AnyArray, answer: Answer, is_bounded: bool) -> Errors:
    """Return the errors, given a `spread` (problems, n, n) for residuals of variance 1."""
    place, flat, deviation = answer
    module = array_module([spread, deviation, *place])
    x, lower, upper, _ = place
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
