"""A fit's last stage: it measures the covariance where the search's own is not accurate enough."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.trees import AnyArray, array_module, is_traced
from rpss_jax._fitting import covariance
from rpss_jax._fitting.differences import (
    Jacobian,
    Place,
    Residuals,
    by_differences,
    finds_lower,
    least_evaluations,
)
from rpss_jax._fitting.robust import Loss
from rpss_jax._inference.evaluator import Evaluator
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._result.fit import FIXED, FREE, ON_A_BOUND, UNDETERMINED
from rpss_jax._saving.watch import insists

_NUMBERS_AT_ONCE, _MOST_PROBLEMS_AT_ONCE = 2**22, 256
_NEAR_A_BOUND = 1e-3  # standard errors


class Wanted(NamedTuple):
    """With an axis of problems."""

    place: Place
    allowed: AnyArray  # evaluations; 0 for a problem that needs none
    points: AnyArray
    dof: AnyArray
    f_scale: AnyArray
    sigma: AnyArray  # of a residual, or NaN if it is to be estimated
    to_beat: AnyArray  # a sum that would show the answer to be no minimum; 0 if none is sought


class Measured(NamedTuple):
    spread: AnyArray  # NaN where it is not known. With a robust loss it includes the variance.
    spent: AnyArray
    beaten: AnyArray
    interrupted: AnyArray


def measure(batch: Batch, wanted: Wanted, loss: str, spread: AnyArray) -> Measured:
    """`spread`, with those that are `wanted` measured again."""
    objective, size = batch.objective, batch.layout.size
    is_exact = objective.shapes.jacobian is not None and loss == "linear"
    is_due = wanted.allowed >= (1 if is_exact else least_evaluations(size))
    if is_traced(is_due) or is_traced(spread):
        assert isinstance(objective, Objective)
        found, spent, beaten = lax.cond(
            is_due.any(),
            lambda: _of_all(objective, loss, is_exact, wanted, batch.operands),
            lambda: (spread, jnp.zeros_like(wanted.allowed), jnp.zeros_like(is_due)),
        )
        return Measured(jnp.where(is_due[:, None, None], found, spread), spent, beaten, False)
    evaluate, (problems,), beaten = Evaluator(batch), is_due.nonzero(), np.zeros_like(is_due)
    residuals: Any = objective.shapes.residuals
    # One by one on the host, so that an interrupt loses little.
    at_once = max(1, _NUMBERS_AT_ONCE // (2 * size * max(len(residuals), size * size)))
    at_once = at_once if isinstance(objective, Objective) else 1
    try:
        for first in range(0, len(problems), at_once):
            rows = problems[first : first + at_once]
            part = jax.tree.map(lambda leaf, rows=rows: leaf[rows], wanted)
            spread[rows], _, beaten[rows] = _of_some(
                evaluate, rows, len(residuals), loss, is_exact, part
            )
            is_due[rows] = False
    except KeyboardInterrupt as interrupt:
        if insists(interrupt):
            raise
    return Measured(spread, evaluate.spent, beaten, is_due)


class Errors(NamedTuple):
    stderr: AnyArray
    covariance: AnyArray
    correlation: AnyArray  # None if the covariance is known to hold it
    marks: AnyArray


def marked(
    spread: AnyArray, deviation: AnyArray, place: Place, flat: AnyArray, is_bounded: bool
) -> Errors:
    """`deviation` is that of a residual, and the search did not feel the `flat` variables."""
    module, (x, lower, upper, _) = array_module([spread, deviation, *place]), place
    identity, limits = np.eye(x.shape[1], dtype=bool)[None], np.finfo(x.dtype)
    own = module.diagonal(spread, axis1=1, axis2=2)
    errors = own * deviation[:, None]
    marks = np.int8(UNDETERMINED) * (flat | (own == np.inf) | (errors == np.inf))
    if is_bounded:
        room = module.minimum(x - lower, upper - x)
        on_a_bound = place.held | ((room < _NEAR_A_BOUND * errors) & (marks == FREE))
        marks = module.where(on_a_bound, module.where(lower < upper, ON_A_BOUND, FIXED), marks)
    if (
        is_traced(errors) or not errors.all()
    ):  # a perfect fit knows a parameter only to its rounding
        errors = module.where(errors == 0, module.maximum(limits.eps * abs(x), limits.tiny), errors)
    correlation = module.where(identity.ravel()[None], 1, spread.reshape(len(x), -1)).reshape(
        spread.shape
    )
    if is_traced(marks) or marks.any():
        is_free = marks == FREE
        errors = module.where(is_free, errors, module.where(marks == UNDETERMINED, np.inf, np.nan))
        is_kept = (is_free[:, :, None] & is_free[:, None, :]) | (
            identity & (errors == np.inf)[:, None, :]
        )
        correlation = module.where(is_kept, correlation, np.nan)
    # As whole rows, since NumPy is slow along a short last axis.
    size = x.shape[1]
    matrix = module.repeat(errors, size, axis=1)
    matrix *= correlation.reshape(len(x), -1)
    matrix *= module.take(errors, np.tile(np.arange(size), size), axis=1)
    matrix = matrix.reshape(correlation.shape)
    is_lost = (errors < (limits.tiny / limits.eps) ** 0.5) | (
        (errors > limits.max**0.5) & (marks == FREE)
    )
    needed = correlation.astype(x.dtype) if is_traced(is_lost) or is_lost.any() else None
    return Errors(
        errors.astype(x.dtype), module.asarray(matrix, x.dtype), needed, marks.astype(np.int8)
    )


def _measured(
    residuals_at: Residuals, jacobian_at: Callable | None, loss: str, wanted: Wanted
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The spread, the evaluations that it took, and whether a lower point was met."""
    place, allowed, robust = wanted.place, wanted.allowed, Loss(loss, wanted.f_scale)
    module, exact = array_module([*place, allowed]), None
    if jacobian_at is not None:
        # JAX's derivative is NaN at many harmless points, such as that of a power at zero.
        exact = module.where(
            place.held[..., None], 0, jacobian_at(place.x[:, None], allowed > 0)[:, 0]
        )
        is_sound = module.isfinite(exact).all(axis=(1, 2))
        allowed = module.where(is_sound, 0, allowed - 1)

    def unweighted(points: AnyArray, are_wanted: AnyArray) -> AnyArray:
        found = residuals_at(points, are_wanted)
        return found if loss == "linear" else robust.unweighted(found)

    jacobian, residuals, spent = by_differences(unweighted, place, allowed)
    if exact is not None:
        rows = module.where(is_sound[:, None, None], exact, jacobian.rows)
        errors = module.where(is_sound[:, None], 0, jacobian.errors)
        jacobian = Jacobian(rows, errors, jacobian.is_jagged & ~is_sound)
    spread = covariance.from_jacobian(jacobian, place.held, place.eps)
    if exact is not None:
        spread = module.where((is_sound | (spent > 0))[:, None, None], spread, np.nan)
        spent += wanted.allowed > 0
    if loss != "linear":
        deviation = robust.deviation(residuals, wanted.points, wanted.dof, wanted.sigma)
        spread = covariance.scaled(spread, deviation)
    # Where a variable has no slope to measure, no model has vouched for the minimum.
    is_rough = (~(jacobian.errors < covariance.MOST_ERROR) & ~place.held).any(axis=1)
    left = module.where(is_rough, wanted.allowed - spent, 0)
    is_beaten, more = finds_lower(residuals_at, place, wanted.to_beat, left)
    return spread.astype(place.x.dtype), spent + more, is_beaten


def _of_some(
    evaluate: Evaluator, problems: np.ndarray, count: int, loss: str, is_exact: bool, wanted: Wanted
) -> tuple:
    """In NumPy, for problems with so many residuals."""

    def at(part: str, shape: tuple, points: np.ndarray, are_wanted: np.ndarray) -> np.ndarray:
        found, each = np.zeros((*points.shape[:2], *shape)), points.shape[1]
        if are_wanted.any():
            flat = points[are_wanted].reshape(-1, points.shape[2])
            with np.errstate(**outside):
                values = evaluate(flat, np.repeat(problems[are_wanted], each), part)
            found[are_wanted] = values.reshape(-1, each, *shape)
        return found

    size, outside = wanted.place.x.shape[1], np.geterr()
    jacobian_at = functools.partial(at, "jacobian", (size, count)) if is_exact else None
    with np.errstate(all="ignore"):
        return _measured(functools.partial(at, "residuals", (count,)), jacobian_at, loss, wanted)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _of_all(
    objective: Objective, loss: str, is_exact: bool, wanted: Wanted, operands: tuple
) -> tuple:
    def of_one(problem: Array) -> tuple:
        own = objective.of_problem(operands, problem)

        def at(part: str, points: Array, are_wanted: Array) -> Array:
            def one(x: Array) -> Array:
                return getattr(objective.evaluate(x, own), part)

            if not objective.observable:
                return jax.vmap(one)(points[0])[None]
            blank = jnp.zeros(
                (len(points[0]), *getattr(objective.shapes, part).shape), points.dtype
            )
            return lax.cond(are_wanted[0], lambda: lax.map(one, points[0]), lambda: blank)[None]

        jacobian_at = functools.partial(at, "jacobian") if is_exact else None
        alone = jax.tree.map(lambda leaf: leaf[problem][None], wanted)
        found = _measured(functools.partial(at, "residuals"), jacobian_at, loss, alone)
        return tuple(part[0] for part in found)

    count, size = wanted.place.x.shape
    fitting = _NUMBERS_AT_ONCE // (2 * size * max(objective.largest_array, size * size))
    at_once = 1 if objective.observable else max(1, min(_MOST_PROBLEMS_AT_ONCE, fitting, count))
    # Whole blocks, since a remainder would be compiled again.
    problems = np.resize(np.arange(count, dtype=np.int32), -(-count // at_once) * at_once)
    found = lax.map(of_one, problems, batch_size=None if at_once == 1 else at_once)
    return tuple(part[:count] for part in found)
