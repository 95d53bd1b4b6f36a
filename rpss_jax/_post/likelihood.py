"""Model twice a negative log-likelihood by its Hessian, from JAX or from finite differences.

The module also checks the resulting covariance against the function itself.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._base.derivatives import value_slope_and_hessian
from rpss_jax._post.quadratic import Box, Errors, Quadratic, diagonal, times
from rpss_jax._problem.objective import Objective
from rpss_jax._run.evaluator import Evaluator

_GROWTH = 100  # the most by which a finite-difference step may grow from one point to the next
_LEAST_SHARE = 0.01  # the shortest finite-difference step, as a fraction of a standard error


@dataclasses.dataclass(frozen=True)
class ByDerivatives:
    """A `Surface` whose models come from JAX's gradient and Hessian."""

    evaluate: Evaluator

    cost = 1
    convex: ClassVar[bool] = False

    @property
    def dtype(self) -> np.dtype:
        return self.evaluate.dtype

    def measure(self, x: AnyArray, steps: AnyArray, box: Box, problems: AnyArray) -> Quadratic:
        module = array_module([x])
        given = (x, steps)
        points = module.concatenate(given, axis=1)[:, None]
        found = self.evaluate(points, problems, with_derivatives)[:, 0].astype(x.dtype)
        value = found[:, 0, 0]
        gradient = found[:, 1]
        hessian = found[:, 2:]
        eps = _resolution(value, self.evaluate)
        is_free = box.lower < box.upper  # at a fixed value there need be no derivative
        hessian = (hessian + hessian.swapaxes(1, 2)) / 2
        raw = Quadratic(
            value=2 * value,
            gradient=module.where(is_free, gradient, 0),
            curvature=module.where(is_free[:, :, None] & is_free[:, None, :], hessian, 0),
            lengths=steps,
            steps=steps,
            rounding=8 * eps * module.maximum(abs(value), 1),
            floor=module.full_like(x, max(100 * eps, 1e-12)),
        )
        model = Quadratic.normalized(raw, box.sizes_at(x))
        return model._replace(steps=module.minimum(model.lengths, box.sizes_at(x)))


@dataclasses.dataclass(frozen=True)
class ByDifferences:
    """A `Surface` whose models come from central differences of the function's values."""

    evaluate: Evaluator

    convex: ClassVar[bool] = False

    @property
    def dtype(self) -> np.dtype:
        return self.evaluate.dtype

    @property
    def cost(self) -> int:
        return cost_of_differences(self.evaluate.size)

    def measure(self, x: AnyArray, steps: AnyArray, box: Box, problems: AnyArray) -> Quadratic:
        module = array_module([x])
        size = x.shape[1]
        sizes = box.sizes_at(x)
        is_free = box.lower < box.upper
        steps = module.maximum(steps, 4 * float(np.finfo(self.dtype).eps) * abs(x))
        steps = module.minimum(steps, box.upper / 2 - box.lower / 2)
        # Near a bound the whole stencil moves inside, and the gradient is carried back to `x`.
        centre = box.clip(module.clip(x, box.lower + steps, box.upper - steps), self.dtype)
        steps = box.clip(centre + steps, self.dtype) - centre
        points = centre[:, None, :] + steps[:, None, :] * _stencil(size).astype(x.dtype)[None]
        points = module.clip(points, box.lower[:, None, :], box.upper[:, None, :])
        points = module.concatenate([x[:, None, :], points], axis=1)
        found = self.evaluate(points, problems, "value").astype(x.dtype)

        value = found[:, 0]
        ahead, behind = module.split(found[:, 2:] - found[:, 1:2], 2, axis=1)
        bends, first, second = ahead + behind, *np.triu_indices(size, 1)
        crossed = (bends[:, size:] - bends[:, first] - bends[:, second]) / 2
        places = np.diag(np.arange(size))
        places[first, second] = places[second, first] = size + np.arange(len(first))
        hessian = module.concatenate([bends[:, :size], crossed], axis=1)[:, places]
        steps = module.where(is_free, steps, sizes)
        gradient = (ahead - behind)[:, :size] / 2 + times(hessian, (x - centre) / steps)

        noise = 4 * _resolution(found, self.evaluate) * module.maximum(abs(value), 1)
        share = module.clip(2 * noise**0.25, _LEAST_SHARE, 1)[:, None]
        own = abs(diagonal(hessian))
        factors = module.where(own > 0, share / module.sqrt(own), _GROWTH)
        # After a value that is not finite, the next finite-difference step is shorter.
        factors = module.where(module.isfinite(own), module.minimum(factors, _GROWTH), 0.1)
        is_above_noise = own > noise[:, None]
        hessian = module.where(
            is_above_noise[:, :, None] & is_above_noise[:, None, :], hessian, 0 * hessian
        )
        raw = Quadratic(
            value=2 * value,
            gradient=module.where(abs(gradient) > noise[:, None], gradient, 0 * gradient),
            curvature=hessian,
            lengths=steps,
            steps=module.minimum(steps * factors, sizes / 4),
            rounding=2 * noise,
            floor=3 * noise[:, None] / module.where(is_above_noise, own, np.inf),
        )
        return Quadratic.normalized(raw, sizes)


class Check(NamedTuple):
    """The settings for comparing a covariance with the function."""

    distance: float  # how far each parameter is moved, in standard errors
    tolerance: float  # the allowed mismatch, relative to the rise that is predicted there


# Close to the answer, even a likelihood that is far from a parabola agrees with its true Hessian.
NEARBY = Check(0.25, 0.1)
AT_ONE_ERROR = Check(1.0, 0.2)


def disagrees(
    evaluate: Evaluator,
    x: AnyArray,
    model: Quadratic,
    errors: Errors,
    box: Box,
    wanted: AnyArray,
    check: Check,
) -> tuple[AnyArray, AnyArray]:
    """Return whether the function fails to rise as the `errors` say, and the evaluations taken.

    Each parameter is moved to both sides, and the others follow it as their correlations say. A
    move that leaves the box or meets a value that is not finite tells nothing.
    """
    module = array_module([x, *model])
    size = x.shape[1]
    moves = check.distance * errors.correlation * errors.stderr[:, None, :]
    moves = module.where(module.isfinite(moves), moves, 0)
    points = x[:, None, :] + module.concatenate([moves, -moves], axis=1)
    inside = module.clip(points, box.lower[:, None, :], box.upper[:, None, :])
    wanted = wanted & (moves != 0).any(axis=(1, 2))
    if is_traced(wanted):
        values = evaluate(inside, module.arange(len(x), dtype=np.int32), "value")
    else:
        values = np.full(points.shape[:2], np.nan)
        if wanted.any():
            values[wanted] = evaluate(inside[wanted], np.flatnonzero(wanted), "value")
    # The model's value is twice the function's, so it compares with the sum of both sides.
    rises = (values[:, :size] + values[:, size:] - model.value[:, None]) / check.distance**2
    is_inside = (inside == points).all(axis=2)
    is_telling = is_inside[:, :size] & is_inside[:, size:] & (moves != 0).any(axis=2)
    # A move is rounded to the function's dtype, which matters if its error is near that spacing.
    grain = module.where(
        moves != 0, np.finfo(evaluate.dtype).eps * abs(x)[:, None, :] / errors.stderr[:, None, :], 0
    )
    allowed = check.tolerance + 4 * model.rounding[:, None] / check.distance**2
    allowed = allowed + 4 * grain.max(axis=2) / check.distance
    is_off = is_telling & module.isfinite(rises) & (abs(rises - 1) > allowed)
    return wanted & is_off.any(axis=1), (2 * size * wanted).astype(np.int32)


def cost_of_differences(size: int) -> int:
    """Return the evaluations for one Hessian from differences, in `size` variables."""
    return size * size + size + 2


def _resolution(values: AnyArray, evaluate: Evaluator) -> float:
    """Return the machine epsilon of `values`. A float64 function may use float32 inside."""
    eps, single = (float(np.finfo(dtype).eps) for dtype in (evaluate.dtype, np.float32))
    if is_traced(values):
        assert isinstance(evaluate.objective, Objective)
        return single if evaluate.objective.precision >= single else eps
    values = values[np.isfinite(values)]
    is_round = values.astype(np.float16) == values  # such as 0, which any dtype may give
    return single if not is_round.all() and (values.astype(np.float32) == values).all() else eps


@functools.cache
def _stencil(size: int) -> np.ndarray:
    """Return the offsets: zero, a step along each axis and pair of axes, and their opposites."""
    axes = np.eye(size)
    first, second = np.triu_indices(size, 1)
    moves = np.concatenate([axes, axes[first] + axes[second]])
    return np.concatenate([np.zeros((1, size)), moves, -moves])


def with_derivatives(objective: Objective, given: Array, operands: list) -> Array:
    """Return a matrix whose rows are the value (repeated), the gradient and the Hessian.

    `given` is the point followed by a unit for each variable. The derivatives are taken per those
    units, which keeps them within the dtype's range.
    """

    x, units = jnp.split(given, 2)
    value, gradient, hessian = value_slope_and_hessian(objective, x, units, operands)
    return jnp.vstack([jnp.full_like(gradient, value), gradient, hessian])
