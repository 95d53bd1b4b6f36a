"""Basin hopping (Wales and Doye, 1997): a walk from minimum to minimum, which may go uphill.

Ours has no settings. Two feedbacks after Goedecker (2004) take their place. The step grows when a
descent falls back to the same minimum, and shrinks when it leaves. The allowed rise in value
shrinks when a minimum is accepted, and grows when one is refused.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.arrays import Flag, Points, Scalar, Vector
from rpss_jax._solvers import starts

_FIRST_STEP = 0.1  # the hop's initial size, as a fraction of each variable's range
_SHORTEST_STEP = 1e-3
_LONGEST_STEP = 1.0  # of each variable's range
_STEP_GROWTH = 1.05  # the factor on the step when a descent falls back
_STEP_DECAY = 0.975  # the factor on the step when it leaves
_RISE_GROWTH = 1.05  # the factor on the allowed rise when a minimum is refused
_RISE_DECAY = 0.9  # the factor on the allowed rise when one is accepted


class Walker(NamedTuple):
    """The state of the basin-hopping walk."""

    x: Vector  # the current local minimum
    value: Scalar  # its value; +inf until there is one
    step: Scalar  # the largest move of a hop, as a fraction of each variable's range
    rise: Scalar  # the largest increase in value that is accepted; 0 until one has been refused

    @classmethod
    def at(cls, x: Vector) -> "Walker":
        zero = jnp.zeros((), x.dtype)
        return cls(x, zero + jnp.inf, zero + _FIRST_STEP, zero)

    def around(self, centre: Vector, width: Vector, key: Array, count: int) -> Points:
        """Return `count` uniform points within one hop of `centre`. `width` is the range."""
        draws = random.uniform(key, starts.HOP, (count, centre.size), centre.dtype)
        return centre[None, :] + (self.step * width)[None, :] * (2 * draws - 1)

    def told(self, x: Vector, value: Scalar, fell_back: Flag) -> "Walker":
        """Accept or refuse the minimum `x` that a hop reached, and adapt the step and the rise."""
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
        """Return the walker at `x` if `condition` holds, and otherwise unchanged."""
        x = jnp.where(condition, x, self.x)
        value = jnp.where(condition, value, self.value)
        return self._replace(x=x, value=value)
