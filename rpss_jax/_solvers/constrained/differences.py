"""The Jacobian by finite differences: one probe along each variable."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import operations
from rpss_jax._base.shapes import Flag, Integer, Points, Scalar, Vector
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers.constrained.linear import Linear
from rpss_jax._solvers.fitting.state import inwards


def usual_share(x: Vector) -> float:
    """Of a variable's size, for a function that has no noise but rounding."""
    return float(jnp.finfo(x.dtype).eps) ** 0.5


class Probes(NamedTuple):
    share: Scalar  # of each variable's size
    is_mirrored: Flag  # whether they go to the other side, or half as far if a bound is there
    done: Integer  # how many variables; -1 until the point itself is

    @classmethod
    def first(cls, x: Vector) -> "Probes":
        return cls(jnp.asarray(usual_share(x), x.dtype), jnp.asarray(False), jnp.int32(-1))

    def again(self) -> "Probes":
        return self._replace(done=jnp.int32(0))

    def left(self, space: Space) -> Integer:
        return jnp.sum(space.free, dtype=np.int32) - self.done

    def offsets(self, model: Linear, space: Space) -> Vector:
        x = model.x
        forward = inwards(x, self.share * model.sizes(space), space)
        fits = space.clip(x - forward) == x - forward
        mirrored = fusion_barrier(x + jnp.where(fits, -forward, forward / 2)) - x
        return jnp.where(self.is_mirrored, mirrored, forward)

    def moves(self, model: Linear, space: Space, width: int) -> Points:
        return jnp.where(self._probed(space, width), self.offsets(model, space)[None, :], 0)

    def told(self, model: Linear, values: Array, space: Space) -> tuple["Probes", Linear]:
        """`values` (width, 1 + m) were found at the `moves`."""
        centre = jnp.where(self.done < 0, values[0], model.values)
        probed, offsets = self._probed(space, len(values)), self.offsets(model, space)
        found = jnp.sum(jnp.where(probed[:, None, :], values[:, :, None], 0), axis=0)
        quotients = (found - centre[:, None]) / offsets[None, :]
        quotients = jnp.where(jnp.isfinite(quotients), quotients, 0)
        jacobian = jnp.where(probed.any(axis=0)[None, :], quotients, model.jacobian)
        model = model._replace(values=centre, jacobian=jacobian, offsets=offsets)
        return self._replace(done=self.done + len(values)), model

    def _probed(self, space: Space, width: int) -> Array:
        """(width, n): which variable each point of a tick probes. The point itself probes none."""
        turns = self.done + jnp.arange(1, width + 1, dtype=np.int32)
        places = operations.running_count(space.free)
        return space.free[None, :] & (places[None, :] == turns[:, None])
