"""Samples near a point round back to its whole numbers, so a few of those get a step of ±1."""

import jax
import jax.numpy as jnp
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.shapes import Flag, Points, Vector
from rpss_jax._problem.space import Space
from rpss_jax._solvers import streams

_STEPS_UP = 2  # about so many whole numbers step up, and as many down


def stepped_apart(
    points: Points, centre: Vector, may_move: Array, key: Array, space: Space
) -> Points:
    dtype = points.dtype
    is_same = jax.vmap(same_numbers, (0, None, None))(points, centre, space)
    # Every other restart leaves them be, to look for another hollow of the other variables.
    is_same &= space.whole.all() | (random.uniform(key, streams.WHOLE_STEP_TAKEN, (), dtype) < 0.5)
    draws = random.uniform(key, streams.WHOLE_STEPS, points.shape, dtype)
    draws *= max(int(space.whole.sum()), 2 * _STEPS_UP)
    steps = jnp.where(draws < _STEPS_UP, 1, jnp.where(draws < 2 * _STEPS_UP, -1, 0))
    moved = points + steps.astype(dtype)
    moved = jax.vmap(space.clip)(jnp.where(space.log[None, :], jnp.maximum(moved, 1), moved))
    return jnp.where(is_same[:, None] & (space.whole & may_move)[None, :], moved, points)


def same_numbers(x: Vector, other: Vector, space: Space) -> Flag:
    return jnp.all(~space.whole | (x == other)) if space.whole.any() else jnp.asarray(True)
