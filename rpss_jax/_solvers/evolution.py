"""The evolution strategy, from a dozen points a generation to thousands.

A descent falls into the nearest hollow. The weighted mean of a generation does not feel hollows
smaller than its spread, and so finds the funnel that they lie in. This is CMA-ES with Hansen's
learning rates, in the form of Beyer and Sendhoff (2017), which adapts a factor of the covariance
and so needs no factorization.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.algebra import combined, product, relative
from rpss_jax._base.arrays import Flag, Integer, PerPoint, Points, Scalar, Vector
from rpss_jax._base.operations import ranks
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers import starts
from rpss_jax._solvers.tolerances import step_tolerance, value_tolerance

_MOST_STRETCH = 2.0  # of the covariance in one generation, up to which the series of its root holds
_SORTED_FROM = 64  # points
_SHORTEST_DRAW = 1e-6  # squared
# A generation's spread of values overstates what it can gain so much less than a simplex's does.
_SPREAD_PER_GAIN = 10


class Strategy(NamedTuple):
    """Its points are `centre + draws @ edges`, in open space. A key gives the draws again."""

    centre: Vector
    edges: Array  # (n, n); a held variable's row and column are zero
    path: Vector  # the recent moves of the centre, in draws
    median: Scalar  # its lowest so far
    idle: Integer  # generations since then

    @classmethod
    def at(cls, centre: Vector, steps: Vector) -> "Strategy":
        unknown = jnp.full((), jnp.inf, centre.dtype)
        edges = jnp.where(jnp.eye(centre.size, dtype=bool), steps[None, :], 0)
        return cls(centre, edges, jnp.zeros_like(centre), unknown, jnp.int32(0))

    def points(self, key: Array, count: int) -> Points:
        return self.centre[None, :] + product(self._draws(key, count), self.edges)

    def told(self, values: PerPoint, key: Array, space: Space) -> tuple["Strategy", Scalar, Scalar]:
        """After the generation that `key` drew, with its lowest and its median value."""
        count, dtype = len(values), self.centre.dtype
        rates, draws = Rates.of(count, self.centre.size), self._draws(key, count)
        lowest, places = jnp.min(values), places_of(values)
        median = jnp.max(jnp.where(places == count // 2, values, -jnp.inf))
        if space.bounded:
            # Open space is full of the box's mirror images, among which wide draws would hover.
            spread = jnp.sqrt(jnp.sum(self.edges * self.edges, axis=0))
            points = self.centre[None, :] + product(draws, self.edges)
            beyond = relative(space.beyond(points), spread[None, :])
            typical = jnp.where(median < jnp.inf, median - lowest, 0)
            places = places_of(fusion_barrier(values + typical * jnp.sum(beyond * beyond, axis=1)))
        weights = jnp.asarray(rates.weights, dtype).at[places].get(mode="promise_in_bounds")
        move = combined(jnp.maximum(weights, 0), draws)
        path = (1 - rates.path) * self.path + rates.path_gain * move
        # It grows if the centre has moved further than it would have by chance.
        by_chance = jnp.sum(self._is_moving, dtype=dtype) - 0.5
        pace = jnp.sqrt(jnp.sum(path * path) / by_chance)
        growth = jnp.exp(jnp.minimum(1, rates.size * (pace - 1)))
        strategy = Strategy(
            centre=self.centre + combined(move, self.edges),
            edges=growth * product(_stretch(draws, weights, path, rates), self.edges),
            path=path,
            median=jnp.minimum(median, self.median),
            idle=jnp.where(median < self.median, 0, self.idle + 1),
        )
        return strategy, lowest, median

    def may_gain(
        self, lowest: Scalar, median: Scalar, slight: Scalar, scale: Vector, space: Space
    ) -> Flag:
        """Whether it has not collapsed, and may still gain more than a `slight` amount."""
        least = jnp.maximum(value_tolerance(lowest, jnp.inf, space), _SPREAD_PER_GAIN * slight)
        extent = jnp.max(jnp.abs(self.edges), axis=0)
        is_resolved = jnp.any(extent > step_tolerance(self.centre, scale, space))
        return (median - lowest > least) & is_resolved & jnp.isfinite(self.centre + extent).all()

    @property
    def _is_moving(self) -> Array:
        return jnp.any(self.edges != 0, axis=1)

    def _draws(self, key: Array, count: int) -> Points:
        shape, dtype = (count, self.centre.size), self.centre.dtype
        draws = random.normal(key, starts.GENERATION, shape, dtype)
        return fusion_barrier(jnp.where(self._is_moving[None, :], draws, 0))


def places_of(values: PerPoint) -> PerPoint:
    """Each value's rank. A few are ranked by comparisons, which fuse."""
    if len(values) < _SORTED_FROM:
        return fusion_barrier(ranks(values))
    return jnp.argsort(jnp.argsort(values))


def _stretch(draws: Points, weights: PerPoint, path: Vector, rates: "Rates") -> Array:
    """The root of the change in the covariance: towards the good draws, and away from the bad."""
    size, dtype = path.size, path.dtype
    # A bad draw counts at a fixed length, or a long one could leave no spread along it.
    squares = jnp.maximum(jnp.sum(draws * draws, axis=1), _SHORTEST_DRAW)
    weights = fusion_barrier(weights * jnp.where(weights < 0, size / squares, 1))
    unit = jnp.eye(size, dtype=dtype)
    change = product((weights[:, None] * draws).T, draws) - float(rates.weights.sum()) * unit
    change = rates.shape * change + rates.line * (path[:, None] * path[None, :] - unit)
    squared = product(change, change)
    cut = jnp.minimum(1, _MOST_STRETCH / jnp.sum(squared * squared) ** 0.25)
    return unit + cut * change / 2 - cut * cut * squared / 8


class Rates(NamedTuple):
    """From Hansen, "The CMA Evolution Strategy: A Tutorial" (2016), Table 1."""

    weights: np.ndarray  # by rank; those of the worse half are negative
    path: float
    path_gain: float
    line: float
    shape: float
    size: float

    @classmethod
    def of(cls, count: int, size: int) -> "Rates":
        weights = np.log((count + 1) / 2 / np.arange(1, count + 1))
        good, bad = weights.clip(0), -weights.clip(None, 0)
        effective = float(good.sum() ** 2 / np.sum(good**2))
        path = (effective + 2) / (size + effective + 5)
        line = 2 / ((size + 1.3) ** 2 + effective)
        shape = min(
            1 - line, 2 * (effective - 1.75 + 1 / effective) / ((size + 2) ** 2 + effective)
        )
        against = min(1 + line / shape, (1 - line - shape) / (size * shape))
        damping = 1 + 2 * max(0, ((effective - 1) / (size + 1)) ** 0.5 - 1) + path
        weights = good / good.sum() - against * bad / bad.sum()
        return cls(
            weights, path, (path * (2 - path) * effective) ** 0.5, line, shape, path / damping
        )
