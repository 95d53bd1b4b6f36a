"""The comparison of points under constraints.

A feasible point beats an infeasible one. Of two feasible points the lower wins, and of two
infeasible points the one with the smaller violation. In this module a point's `values` are the
value of `fun`, followed by each constraint's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import AnyArray, Flag, Scalar, Vector
from rpss_jax._base.operations import lowest_row
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.space import Space


class Best(NamedTuple):
    """A candidate for the best point of a search."""

    x: Vector
    fun: Scalar  # the value of `fun`; +inf unless the point is feasible
    values: AnyArray  # the value of `fun`, feasible or not, followed by each constraint's

    def beats(self, other: "Best", is_equality: np.ndarray) -> Flag:
        """Return whether this point is strictly better than `other`."""
        if not len(is_equality):
            return self.fun < other.fun
        mine, theirs = (violation(each.values, is_equality) for each in (self, other))
        return (self.fun < other.fun) | ((other.fun == jnp.inf) & (mine < theirs))


def joined(value: AnyArray, constraints: AnyArray) -> AnyArray:
    """Return the `values` array made of the value of `fun` and the constraints' values."""
    return jnp.concatenate([value[..., None], constraints], axis=-1)


def value(values: AnyArray) -> AnyArray:
    """Return the value of `fun` from a `values` array."""
    return values[..., 0]


def constraints(values: AnyArray) -> AnyArray:
    """Return the constraints' values from a `values` array."""
    return values[..., 1:]


def violation(values: AnyArray, is_equality: np.ndarray) -> AnyArray:
    """Return the largest constraint violation.

    It is +inf where `fun` is +inf or NaN, since such a point cannot be an answer.
    """
    module = np if isinstance(values, np.ndarray) else jnp
    largest = violations(constraints(values), is_equality).max(axis=-1)
    return module.where(value(values) < np.inf, largest, np.inf)


def rounding(dtype: np.dtype) -> float:
    """Return the violation allowed without `ctol`, as a fraction of a constraint's terms."""
    return max(1e-10, 8 * float(jnp.finfo(dtype).eps))


def best_of(told: Evaluation, known: Best, space: Space) -> Best:
    """Return the best of a tick's points.

    Without `ctol`, only a descent can tell rounding from a violation, since that needs gradients.
    But a point also counts as feasible if it violates no constraint more than the `known` feasible
    point does. That allowance shrinks in proportion if a variable's magnitude has shrunk.
    """
    assert told.points is not None
    values = joined(told.value, told.constraints)
    is_equality = told.is_equality
    if space.ctol is None:
        allowed = violations(constraints(known.values), is_equality)
        size = jnp.where(space.whole, 0, jnp.abs(known.x))[None, :]
        shrinkage = jnp.where(jnp.abs(told.points) < size, jnp.abs(told.points) / size, 1)
        allowed = (
            jnp.where(known.fun < jnp.inf, allowed, 0)[None, :] * shrinkage.min(axis=1)[:, None]
        )
    else:
        allowed = space.ctol
    is_feasible = jnp.all(violations(told.constraints, is_equality) <= allowed, axis=1)
    feasible = jnp.where(is_feasible, told.value, jnp.inf)
    merits = jnp.where(feasible.min() < jnp.inf, feasible, violation(values, is_equality))
    return Best(lowest_row(told.points, merits), feasible.min(), lowest_row(values, merits))
