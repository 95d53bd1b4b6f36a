"""Which of two points is the better under constraints: the feasible, the lower, the less violating.

A point's `values` are then that of `fun`, followed by each constraint's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import AnyArray, Flag, Scalar, Vector
from rpss_jax._base.operations import lowest_row
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.space import Space


class Best(NamedTuple):
    x: Vector
    fun: Scalar  # +inf unless it is feasible
    values: AnyArray

    def beats(self, other: "Best", is_equality: np.ndarray) -> Flag:
        if not len(is_equality):
            return self.fun < other.fun
        mine, theirs = (violation(each.values, is_equality) for each in (self, other))
        return (self.fun < other.fun) | ((other.fun == jnp.inf) & (mine < theirs))


def joined(value: AnyArray, constraints: AnyArray) -> AnyArray:
    return jnp.concatenate([value[..., None], constraints], axis=-1)


def value(values: AnyArray) -> AnyArray:
    return values[..., 0]


def constraints(values: AnyArray) -> AnyArray:
    return values[..., 1:]


def violation(values: AnyArray, is_equality: np.ndarray) -> AnyArray:
    """The largest. It is +inf where `fun` has no value, since such a point is no answer."""
    module = np if isinstance(values, np.ndarray) else jnp
    largest = violations(constraints(values), is_equality).max(axis=-1)
    return module.where(value(values) < np.inf, largest, np.inf)


def rounding(dtype: np.dtype) -> float:
    """Without `ctol`, a constraint holds if it is broken by this share of its terms at most."""
    return max(1e-10, 8 * float(jnp.finfo(dtype).eps))


def best_of(told: Evaluation, known: Best, space: Space) -> Best:
    """The best of a tick's points.

    Without `ctol` only a descent can tell rounding from a violation, as that needs gradients. But
    a point is feasible if it breaks no constraint more than the `known` one does, for its size.
    """
    assert told.points is not None
    values, is_equality = joined(told.value, told.constraints), told.is_equality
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
