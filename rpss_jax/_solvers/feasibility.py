"""Which of two points is the better under constraints: the feasible, the lower, the less violating.

A lane then notes what was found at its best point: the value, and then each constraint.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rpss_jax._base.operations import lowest_row
from rpss_jax._base.shapes import Flag, Scalar, Vector
from rpss_jax._base.trees import AnyArray
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.space import Space


class Best(NamedTuple):
    x: Vector
    fun: Scalar  # +inf unless it is feasible
    notes: AnyArray

    def beats(self, other: "Best", is_equality: np.ndarray) -> Flag:
        if not len(is_equality):
            return self.fun < other.fun
        mine, theirs = (violation(each.notes, is_equality) for each in (self, other))
        return (self.fun < other.fun) | ((other.fun == jnp.inf) & (mine < theirs))


def noted(value: AnyArray, constraints: AnyArray) -> AnyArray:
    return jnp.concatenate([value[..., None], constraints], axis=-1)


def value(notes: AnyArray) -> AnyArray:
    return notes[..., 0]


def constraints(notes: AnyArray) -> AnyArray:
    return notes[..., 1:]


def violation(notes: AnyArray, is_equality: np.ndarray) -> AnyArray:
    """The largest. It is +inf where `fun` has no value, since such a point is no answer."""
    module = np if isinstance(notes, np.ndarray) else jnp
    largest = violations(constraints(notes), is_equality).max(axis=-1)
    return module.where(value(notes) < np.inf, largest, np.inf)


def rounding(dtype: np.dtype) -> float:
    """Without `ctol`, a constraint holds if it is broken by this share of its terms at most."""
    return max(1e-10, 8 * float(jnp.finfo(dtype).eps))


def best_of(told: Evaluation, known: Best, space: Space) -> Best:
    """The best of a tick's points.

    Without `ctol` only a descent can tell rounding from a violation, as that needs gradients. But
    a point is feasible if it breaks no constraint more than the `known` one does, for its size.
    """
    assert told.points is not None
    notes, is_equality = noted(told.value, told.constraints), told.is_equality
    if space.ctol is None:
        allowed = violations(constraints(known.notes), is_equality)
        size = jnp.where(space.whole, 0, jnp.abs(known.x))[None, :]
        shrinkage = jnp.where(jnp.abs(told.points) < size, jnp.abs(told.points) / size, 1)
        allowed = (
            jnp.where(known.fun < jnp.inf, allowed, 0)[None, :] * shrinkage.min(axis=1)[:, None]
        )
    else:
        allowed = space.ctol
    is_feasible = jnp.all(violations(told.constraints, is_equality) <= allowed, axis=1)
    values = jnp.where(is_feasible, told.value, jnp.inf)
    merits = jnp.where(values.min() < jnp.inf, values, violation(notes, is_equality))
    return Best(lowest_row(told.points, merits), values.min(), lowest_row(notes, merits))
