"""Basin hopping (Wales and Doye, 1997): a walk from minimum to minimum, which may go uphill.

It has no setting, but two feedbacks after Goedecker (2004). Its step grows when a descent falls
back, and shrinks when one leaves. The rise that it allows shrinks when it accepts a minimum, and
grows when it refuses one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.arrays import Flag, Points, Scalar, Vector
from rpss_jax._solvers import starts

_FIRST_STEP, _SHORTEST_STEP, _LONGEST_STEP = 0.1, 1e-3, 1.0  # of each variable's range
_STEP_GROWTH, _STEP_DECAY = 1.05, 0.975
_RISE_GROWTH, _RISE_DECAY = 1.05, 0.9


class Walker(NamedTuple):
    x: Vector  # the minimum at which it stands
    value: Scalar
    step: Scalar
    rise: Scalar  # the most that it accepts; 0 until it has met one

    @classmethod
    def at(cls, x: Vector) -> "Walker":
        zero = jnp.zeros((), x.dtype)
        return cls(x, zero + jnp.inf, zero + _FIRST_STEP, zero)

    def around(self, centre: Vector, width: Vector, key: Array, count: int) -> Points:
        draws = random.uniform(key, starts.HOP, (count, centre.size), centre.dtype)
        return centre[None, :] + (self.step * width)[None, :] * (2 * draws - 1)

    def told(self, x: Vector, value: Scalar, fell_back: Flag) -> "Walker":
        """After a hop whose descent ended at `x`."""
        climb = value - self.value
        accepts = ~fell_back & (climb <= self.rise)
        step = self.step * jnp.where(fell_back, _STEP_GROWTH, _STEP_DECAY)
        refused = jnp.where(self.rise > 0, _RISE_GROWTH * self.rise, climb / 2)
        rise = jnp.where(accepts, _RISE_DECAY * self.rise, refused)
        return self.moved(accepts, x, value)._replace(
            step=jnp.clip(step, _SHORTEST_STEP, _LONGEST_STEP),
            rise=jnp.where(fell_back | ~jnp.isfinite(climb), self.rise, rise),
        )

    def moved(self, condition: Flag, x: Vector, value: Scalar) -> "Walker":
        x, value = jnp.where(condition, x, self.x), jnp.where(condition, value, self.value)
        return self._replace(x=x, value=value)
