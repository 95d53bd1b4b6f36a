"""The calls of one step, in two halves, whose agreement tells how much of a ranking is noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.shapes import Flag, Integer, PerPoint, Points, Scalar
from rpss_jax._jax.xla import fusion_barrier


class Generation(NamedTuple):
    """Call t is made at point t % rows, and each pass over the points goes to the other half."""

    points: Points  # the answer so far, then the cloud
    first: Array  # (rows, 1 + m): the value and constraints at each point's first call
    sums: Array  # (2 rows, 1 + m): of the differences from those, which float32 can add up
    done: Integer
    total: Integer

    @classmethod
    def at(cls, points: Points, columns: int, repeats: Scalar, width: int) -> "Generation":
        sums = jnp.zeros((2 * len(points), columns), points.dtype)
        ticks = jnp.ceil(repeats * len(points) / width).astype(np.int32)
        return cls(points, sums[: len(points)], sums, jnp.int32(0), ticks * width)

    def next_points(self, width: int) -> Points:
        return self.points.take(self._calls(width) % len(self.points), axis=0, mode="clip")

    def told(self, values: Array, live: Flag) -> "Generation":
        """`values` (width, 1 + m) were found at the `next_points`."""
        calls, rows = self._calls(len(values)), len(self.points)
        places = np.arange(2 * rows, dtype=np.int32)
        ahead = places[:rows] - self.done
        is_new = (live & (ahead >= 0) & (ahead < len(values)))[:, None]
        first = jnp.where(is_new, values.take(ahead, axis=0, mode="clip"), self.first)
        changes = values - first.take(calls % rows, axis=0, mode="clip")
        lands = live & (places[:, None] == (calls % (2 * rows))[None, :])
        sums = self.sums + jnp.sum(jnp.where(lands[:, :, None], changes[None], 0), axis=1)
        return self._replace(
            first=first, sums=sums, done=self.done + jnp.where(live, len(values), 0)
        )

    @property
    def counts(self) -> Array:
        """(2, rows): the calls in each half."""
        both = len(self.sums)
        counts = (self.done + both - 1 - np.arange(both, dtype=np.int32)) // both
        return counts.reshape(2, -1).astype(self.sums.dtype)

    @property
    def means(self) -> Array:
        """(rows, 1 + m); +inf where a call gave no number."""
        sums = self.sums.reshape(2, *self.first.shape).sum(axis=0)
        means = self.first + sums / self.counts.sum(axis=0)[:, None]
        return fusion_barrier(jnp.where(jnp.isfinite(means), means, jnp.inf))

    @property
    def halves(self) -> Array:
        """(2, rows, 1 + m): the means of each; NaN where it has no call."""
        return fusion_barrier(
            self.first[None] + self.sums.reshape(2, *self.first.shape) / self.counts[:, :, None]
        )

    @property
    def deviations(self) -> Array:
        """(1 + m,): the standard deviation of one call."""
        (one, other), counts = self.halves, self.counts
        squares = (one - other) ** 2 * (counts[0] * counts[1] / counts.sum(axis=0))[:, None]
        known = jnp.isfinite(squares)
        count = jnp.maximum(jnp.sum(known, axis=0, dtype=squares.dtype), 1)
        return jnp.sqrt(jnp.sum(jnp.where(known, squares, 0), axis=0) / count)

    def _calls(self, width: int) -> Array:
        return self.done + np.arange(width, dtype=np.int32)


def rank_correlation(one: PerPoint, other: PerPoint) -> Scalar:
    """Outliers do not sway it. `other` is NaN where unknown."""
    counted, known = jnp.isfinite(one), jnp.isfinite(one) & jnp.isfinite(other)

    def places(values: PerPoint) -> PerPoint:
        """Around 0. Equal values share theirs, as outcomes of 0 and 1 must."""
        signs = jnp.where(counted[None, :], jnp.sign(values[:, None] - one[None, :]), 0)
        return fusion_barrier(jnp.sum(signs, axis=1))

    def mean_square(terms: PerPoint, where: PerPoint) -> Scalar:
        count = jnp.maximum(jnp.sum(where, dtype=one.dtype), 1)
        return jnp.sum(jnp.where(where, terms * terms, 0)) / count

    first = places(one)
    apart, by_chance = mean_square(first - places(other), known), 2 * mean_square(first, counted)
    return jnp.maximum(1 - apart / jnp.maximum(by_chance, 1), -1)
