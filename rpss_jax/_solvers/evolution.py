"""CMA-ES with a full covariance, for populations from a dozen points to thousands.

A descent falls into the nearest local minimum. The weighted mean of a population is insensitive to
basins smaller than its spread, and so finds the funnel that they lie in.

This is CMA-ES with the learning rates of Hansen (2016), in the form of Beyer and Sendhoff (2017),
which adapts a factor of the covariance and so needs no factorization. Ours takes the square root of
each update by a series, and penalizes points outside the box.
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

# The limit on the norm of the covariance's relative change in one generation, up to which the
# series for its square root holds.
_MOST_STRETCH = 2.0
_SORTED_FROM = 64  # a population of at least this size is ranked by sorting
_SHORTEST_DRAW = 1e-6  # the floor on the squared length of a draw
# A population's spread of values must exceed this many times a negligible improvement. The spread
# of a simplex is compared with such an improvement directly.
_SPREAD_PER_GAIN = 10


class Strategy(NamedTuple):
    """The search distribution of CMA-ES, whose points are `centre + draws @ edges`.

    The points are in open space, before they are folded into the box. The standard normal draws are
    not stored, since the same key gives them again.
    """

    centre: Vector
    edges: Array  # (n, n): a factor of the covariance; a held variable's row and column are zero
    path: Vector  # the evolution path: the recent moves of the centre, in the units of the draws
    median: Scalar  # the lowest median value of any generation so far
    idle: Integer  # the generations since that median

    @classmethod
    def at(cls, centre: Vector, steps: Vector) -> "Strategy":
        """Return a distribution around `centre` with independent standard deviations `steps`."""
        unknown = jnp.full((), jnp.inf, centre.dtype)
        edges = jnp.where(jnp.eye(centre.size, dtype=bool), steps[None, :], 0)
        return cls(centre, edges, jnp.zeros_like(centre), unknown, jnp.int32(0))

    def points(self, key: Array, count: int) -> Points:
        """Return the `count` points of the generation that `key` draws."""
        return self.centre[None, :] + product(self._draws(key, count), self.edges)

    def told(self, values: PerPoint, key: Array, space: Space) -> tuple["Strategy", Scalar, Scalar]:
        """Update the distribution with the `values` of the generation that `key` drew.

        Return the new strategy, and the generation's lowest and median values.
        """
        count = len(values)
        dtype = self.centre.dtype
        rates = Rates.of(count, self.centre.size)
        draws = self._draws(key, count)
        lowest = jnp.min(values)
        places = places_of(values)
        median = jnp.max(jnp.where(places == count // 2, values, -jnp.inf))
        if space.bounded:
            # Penalize points outside the box. Open space is full of the box's mirror images, among
            # which a wide population would otherwise hover.
            spread = jnp.sqrt(jnp.sum(self.edges * self.edges, axis=0))
            points = self.centre[None, :] + product(draws, self.edges)
            beyond = relative(space.beyond(points), spread[None, :])
            typical = jnp.where(median < jnp.inf, median - lowest, 0)
            places = places_of(fusion_barrier(values + typical * jnp.sum(beyond * beyond, axis=1)))
        weights = jnp.asarray(rates.weights, dtype).at[places].get(mode="promise_in_bounds")
        move = combined(jnp.maximum(weights, 0), draws)
        path = (1 - rates.path) * self.path + rates.path_gain * move
        # The step size grows if the centre has moved further than it would have by chance.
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
        """Return whether the population has not collapsed, and may improve by over `slight`."""
        least = jnp.maximum(value_tolerance(lowest, jnp.inf, space), _SPREAD_PER_GAIN * slight)
        extent = jnp.max(jnp.abs(self.edges), axis=0)
        is_resolved = jnp.any(extent > step_tolerance(self.centre, scale, space))
        return (median - lowest > least) & is_resolved & jnp.isfinite(self.centre + extent).all()

    @property
    def _is_moving(self) -> Array:
        """Return a mask of the variables that are not held."""
        return jnp.any(self.edges != 0, axis=1)

    def _draws(self, key: Array, count: int) -> Points:
        """Return a generation's standard normal draws (count, n), with 0 for held variables."""
        shape = (count, self.centre.size)
        dtype = self.centre.dtype
        draws = random.normal(key, starts.GENERATION, shape, dtype)
        return fusion_barrier(jnp.where(self._is_moving[None, :], draws, 0))


def places_of(values: PerPoint) -> PerPoint:
    """Return each value's rank, from 0 for the lowest.

    A small array is ranked by pairwise comparisons, which XLA can fuse, unlike a sort.
    """
    if len(values) < _SORTED_FROM:
        return fusion_barrier(ranks(values))
    return jnp.argsort(jnp.argsort(values))


def _stretch(draws: Points, weights: PerPoint, path: Vector, rates: "Rates") -> Array:
    """Return the square root of the covariance's update, as a matrix to multiply the edges by.

    The update widens the distribution along the good draws, and narrows it along the bad ones.
    """
    size = path.size
    dtype = path.dtype
    # A bad draw is normalized to a fixed length, or a long one could leave no variance along it.
    squares = jnp.maximum(jnp.sum(draws * draws, axis=1), _SHORTEST_DRAW)
    weights = fusion_barrier(weights * jnp.where(weights < 0, size / squares, 1))
    unit = jnp.eye(size, dtype=dtype)
    change = product((weights[:, None] * draws).T, draws) - float(rates.weights.sum()) * unit
    change = rates.shape * change + rates.line * (path[:, None] * path[None, :] - unit)
    squared = product(change, change)
    cut = jnp.minimum(1, _MOST_STRETCH / jnp.sum(squared * squared) ** 0.25)
    return unit + cut * change / 2 - cut * cut * squared / 8


class Rates(NamedTuple):
    """The weights and learning rates of CMA-ES.

    They are from Table 1 of Hansen, "The CMA Evolution Strategy: A Tutorial" (2016).
    """

    weights: np.ndarray  # the recombination weights by rank; those of the worse half are negative
    path: float  # c_σ, the learning rate of the evolution path
    path_gain: float  # √(c_σ (2 - c_σ) μ_eff), the weight of a new move in the path
    line: float  # c_1, the learning rate of the rank-one update
    shape: float  # c_μ, the learning rate of the rank-μ update
    size: float  # c_σ / d_σ, the learning rate of the step size

    @classmethod
    def of(cls, count: int, size: int) -> "Rates":
        """Return the rates for a population of `count` points in `size` variables."""
        weights = np.log((count + 1) / 2 / np.arange(1, count + 1))
        good = weights.clip(0)
        bad = -weights.clip(None, 0)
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
