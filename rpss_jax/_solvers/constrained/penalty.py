"""The multiplier and penalty terms that an augmented Lagrangian adds to `fun`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.arrays import Scalar


class Penalty(NamedTuple):
    """The parameters of an augmented Lagrangian, with each constraint measured in its own unit."""

    multipliers: Array  # the Lagrange multiplier of each constraint
    units: Array  # how much each constraint changes over a typical step
    stiffness: Scalar  # the penalty parameter: twice the penalty for a violation of one unit

    def of(self, constraints: Array, is_equality: np.ndarray) -> Scalar:
        """Return the amount to add to `fun` at a point with these constraint values.

        This is Rockafellar's form, in which an inequality that holds by enough adds a constant.
        """
        levels = constraints / self.units
        forces = self.multipliers * self.units
        levels = jnp.where(is_equality, levels, jnp.maximum(levels, -forces / self.stiffness))
        return jnp.sum(levels * (forces + self.stiffness * levels / 2))

    def updated_multipliers(self, constraints: Array, is_equality: np.ndarray) -> Array:
        """Return the first-order update of the multipliers, given the constraint values.

        If the point minimizes the augmented Lagrangian, they make the plain one stationary there.
        """
        new = self.multipliers + self.stiffness * (constraints / self.units) / self.units
        return jnp.where(is_equality, new, jnp.maximum(new, 0))
