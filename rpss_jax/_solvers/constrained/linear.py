"""A linear model of `fun` and the constraints, and the step that it gives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.algebra import combined, norm, relative, times
from rpss_jax._base.shapes import Flag, Scalar, Vector
from rpss_jax._base.trees import fusion_barrier
from rpss_jax._problem.evaluation import violations
from rpss_jax._problem.space import Space
from rpss_jax._solvers import feasibility
from rpss_jax._solvers.constrained.quadratic import Nearest, Rows, nearest

_INSIDE = 4  # roundings: a step aims so far inside an inequality
# Where the model cannot be met, a step mends this share of each violation, or its square, or less.
_LESS, _LEAST_SHARE = 0.25, 1e-3


class Linear(NamedTuple):
    x: Vector
    notes: Array  # the value there, and then the constraints
    slopes: Array  # (1 + m, n), of each of those along each variable
    largest: Array  # the most that its `terms` have been

    @property
    def value(self) -> Scalar:
        return feasibility.value(self.notes)

    @property
    def constraints(self) -> Array:
        return feasibility.constraints(self.notes)

    def terms(self, space: Space) -> Array:
        """The size of what each constraint is a sum of, and so of its rounding."""
        sizes = jnp.abs(self.x) + space.steps_at(self.x) / 16
        return times(jnp.abs(self.slopes[1:]), sizes)

    def allowed(self, space: Space) -> Array:
        """The violation of each constraint that a descent may end with."""
        # Where a constraint has no slope it seems to have no terms, and is met only in the limit.
        terms = jnp.maximum(self.terms(space), jnp.minimum(self.largest / 100, 1))
        rounding = feasibility.rounding(self.x.dtype) * terms
        return rounding if space.ctol is None else jnp.minimum(rounding, space.ctol)

    def is_feasible(self, is_equality: np.ndarray, space: Space) -> Flag:
        return jnp.all(violations(self.constraints, is_equality) <= self.allowed(space))

    def changes(self, steps: Vector) -> Array:
        """How much the value and each constraint change over a step of this size."""
        return jax.vmap(norm)(self.slopes * steps[None, :])


class Step(NamedTuple):
    y: Vector  # in units of the edges
    multipliers: Array  # of the constraints
    share: Scalar  # of each violation that it mends
    correction: Array  # (m, n): the move, in edges, that lowers an active constraint by 1


def step(
    model: Linear, edges: Array, pull: Vector, reach: Vector, is_equality: np.ndarray, space: Space
) -> Step:
    """The minimum of |y - pull|² under the model's constraints, where x moves by y @ edges.

    No variable moves further than its `reach`, or out of the box.
    """
    count, eps = len(is_equality), float(jnp.finfo(edges.dtype).eps)
    normals = jnp.concatenate([lax.map(lambda row: times(edges, row), model.slopes[1:]), edges.T])
    lengths = fusion_barrier(jax.vmap(norm)(normals))
    normals = fusion_barrier(relative(normals, lengths[:, None]))
    low, high = (
        jnp.maximum(space.lower - model.x, -reach),
        jnp.minimum(space.upper - model.x, reach),
    )
    rounding = _INSIDE * eps * model.terms(space)
    slack = jnp.concatenate([jnp.where(is_equality, 1, 2) * rounding, eps * jnp.abs(model.x)])
    levels = model.constraints + jnp.where(is_equality, 0, rounding)
    levels = jnp.where(jnp.isfinite(levels), levels, 0)
    is_broken = is_equality | (levels > 0)
    # One constraint that is out of reach must not hold back the others.
    most = jnp.maximum(times(jnp.abs(model.slopes[1:]), reach) / 2, rounding)
    levels = fusion_barrier(jnp.where(is_broken, jnp.clip(levels, -most, most), levels))

    def solved(share: Scalar) -> Nearest:
        upper = -jnp.where(is_broken, share * levels, levels)
        lower = jnp.concatenate([jnp.where(is_equality, upper, -jnp.inf), low])
        sides = lower, jnp.concatenate([upper, high]), slack
        return nearest(pull, Rows(normals, *(relative(side, lengths) for side in sides)))

    def relaxed(carry: tuple[Scalar, Nearest]) -> tuple[Scalar, Nearest]:
        share = jnp.where(carry[0] > _LEAST_SHARE, _LESS * carry[0], 0)
        return share, solved(share)

    share = jnp.asarray(1 / _LESS, edges.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solved, share))
    share, found = lax.while_loop(
        lambda carry: ~carry[1].is_feasible & (carry[0] > 0), relaxed, (share, blank)
    )
    sound = found.is_feasible
    return Step(
        jnp.where(sound, found.y, 0),
        jnp.where(sound, relative(found.multipliers, lengths)[:count], 0),
        share,
        jnp.where(sound, -relative(found.inverse, lengths[:, None])[:count], 0),
    )


def lagrangian_slope(slopes: Array, multipliers: Array) -> Vector:
    return slopes[0] + combined(multipliers, slopes[1:])
