"""What an augmented Lagrangian adds to `fun`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.arrays import Scalar


class Penalty(NamedTuple):
    multipliers: Array
    units: Array  # how much each constraint changes over a typical step
    stiffness: Scalar  # the penalty for a violation of one unit, doubled

    def of(self, constraints: Array, is_equality: np.ndarray) -> Scalar:
        """Rockafellar's: an inequality adds a constant where it holds by enough."""
        levels, forces = constraints / self.units, self.multipliers * self.units
        levels = jnp.where(is_equality, levels, jnp.maximum(levels, -forces / self.stiffness))
        return jnp.sum(levels * (forces + self.stiffness * levels / 2))

    def updated_multipliers(self, constraints: Array, is_equality: np.ndarray) -> Array:
        """Those that would make a point with these `constraints` stationary."""
        new = self.multipliers + self.stiffness * (constraints / self.units) / self.units
        return jnp.where(is_equality, new, jnp.maximum(new, 0))
