"""A cloud of points that drifts downhill before a descent.

A simplex falls into the nearest hollow. The weighted centroid of a wide cloud does not feel
hollows smaller than the cloud, and so finds the funnel that they lie in. The weights and the
update of the shape are those of evolution strategies, applied to the edges directly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.algebra import product

_SHAPE_RATE, _SIZE_RATE = 0.25, 0.25


def cloud_size(variables: int) -> int:
    return int(10 * variables**0.5)


class Cloud(NamedTuple):
    """Its points are `centre + draws @ edges`. The draws are not kept: `key` gives them again."""

    centre: Array  # (n,)
    edges: Array  # (n + 1, n), laid out like a simplex's
    size: Array  # how many edges are in use
    key: Array

    def points(self, count: int) -> Array:
        return self.centre[None, :] + product(self._draws(count), self.edges)

    def drifted(self, points: Array, places: Array, key: Array) -> "Cloud":
        """Move to the better half, and stretch towards good points and away from bad ones."""
        count, size = len(points), self.size.astype(points.dtype)
        by_place = np.maximum(0, np.log((count + 1) / 2 / np.arange(1, count + 1)))
        by_place /= by_place.sum()
        weights, contrasts = (
            jnp.asarray(table, points.dtype).at[places].get(mode="promise_in_bounds")[:, None]
            for table in (by_place, by_place - by_place[::-1])
        )
        draws, offsets = self._draws(count), points - self.centre[None, :]
        stretch = product((contrasts * draws).T, offsets)
        edges = self.edges + _SHAPE_RATE * count / ((size + 2) ** 2 + count) * stretch
        # Grow if the centroid moved further than it would have by chance; else shrink.
        by_chance = (size - 0.5) * float(np.sum(by_place**2))
        pace = jnp.sqrt(jnp.sum(jnp.sum(weights * draws, axis=0) ** 2) / by_chance)
        centre = self.centre + jnp.sum(weights * offsets, axis=0)
        return Cloud(centre, edges * jnp.exp(_SIZE_RATE * (pace - 1)), self.size, key)

    def _draws(self, count: int) -> Array:
        row = jnp.arange(len(self.edges), dtype=np.int32)
        draws = random.normal(self.key, 0, (count, len(row)), self.edges.dtype)
        return jnp.where(((row > 0) & (row <= self.size))[None, :], draws, 0)
