"""A cloud as wide as the spare candidates, which drifts beside the descents all the time.

It is an evolution strategy with Hansen's learning rates, in the form of Beyer and Sendhoff (2017),
which adapts a factor of the covariance and so needs no factorization. With a thousand points it
learns a new shape at every step.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.algebra import product, relative
from rpss_jax._base.operations import order
from rpss_jax._base.shapes import Flag, Integer, PerPoint, Points, Scalar, Vector
from rpss_jax._base.trees import select
from rpss_jax._problem.space import Space
from rpss_jax._solvers.descent.tolerances import step_tolerance, value_tolerance

_PATIENCE = 20  # steps without a lower median
_MOST_STRETCH = 2.0  # of the covariance in one step, up to which the series of its root holds
_SMALLER = 0.03  # every other swarm begins at the best point, and down to so much smaller


class Swarm(NamedTuple):
    """Its points are `centre + draws @ edges`, in open space."""

    centre: Vector
    edges: Array  # (n, n)
    path: Vector  # the recent moves of the centre, in draws
    median: Scalar  # its lowest so far
    idle: Integer  # steps since then
    ended: Integer  # how many swarms have gone before

    @classmethod
    def at(cls, centre: Vector, steps: Vector, ended: Integer) -> "Swarm":
        unknown = jnp.full((), jnp.inf, centre.dtype)
        return cls(centre, jnp.diag(steps), jnp.zeros_like(centre), unknown, jnp.int32(0), ended)

    def points(self, key: Array, count: int) -> Points:
        return self.centre[None, :] + product(self._draws(key, count), self.edges)

    def told(self, values: PerPoint, key: Array, space: Space) -> tuple["Swarm", Scalar, Scalar]:
        """After one step, with its lowest and its median value."""
        count, size, dtype = len(values), self.centre.size, self.centre.dtype
        rates, ranked, draws = (
            _Rates.of(count, size),
            values[order(values)],
            self._draws(key, count),
        )
        if space.bounded:
            # Open space is full of the box's mirror images, among which a wide swarm would hover.
            spread = jnp.sqrt(jnp.sum(self.edges * self.edges, axis=0))
            beyond = relative(space.beyond(self.points(key, count)), spread[None, :])
            typical = jnp.nan_to_num(ranked[count // 2] - ranked[0], posinf=0)
            values += typical * jnp.sum(beyond * beyond, axis=1)
        draws = draws[order(values)]
        move = product(jnp.asarray(rates.weights.clip(0), dtype)[None, :], draws)[0]
        path = (1 - rates.path) * self.path + rates.path_gain * move
        # A bad point counts at a fixed length, or a long one could leave no spread along it.
        squares = jnp.maximum(jnp.sum(draws * draws, axis=1), 1e-6)
        weights = rates.weights.astype(dtype) * jnp.where(rates.weights < 0, size / squares, 1)
        unit = jnp.eye(size, dtype=dtype)
        change = product((weights[:, None] * draws).T, draws) - float(rates.weights.sum()) * unit
        change = rates.shape * change + rates.line * (path[:, None] * path[None, :] - unit)
        squared = product(change, change)
        cut = jnp.minimum(1, _MOST_STRETCH / jnp.sum(squared * squared) ** 0.25)
        root = unit + cut * change / 2 - cut * cut * squared / 8
        pace = jnp.sqrt(jnp.sum(path * path) / (size - 0.5))
        edges = product(root, self.edges) * jnp.exp(jnp.minimum(1, rates.size * (pace - 1)))
        median = ranked[count // 2]
        idle = jnp.where(median < self.median, 0, self.idle + 1)
        centre = self.centre + product(move[None, :], self.edges)[0]
        swarm = Swarm(centre, edges, path, jnp.minimum(median, self.median), idle, self.ended)
        return swarm, ranked[0], median

    def _draws(self, key: Array, count: int) -> Points:
        return random.normal(key, 4, (count, self.centre.size), self.centre.dtype)


class Bearings(NamedTuple):
    """What a swarm knows of the search around it."""

    best: Vector  # in open space
    record: Scalar
    steps: Vector  # of a first swarm
    give_up: Scalar


def stepped(swarm: Swarm, values: PerPoint, key: Array, space: Space, known: Bearings) -> Swarm:
    """The swarm after a step or, if it is spent, the next one."""
    swarm, lowest, median = swarm.told(values, key, space)
    gap = 10 * known.give_up * (lowest - known.record)
    least = jnp.maximum(value_tolerance(lowest, jnp.inf, space), gap)
    extent = jnp.max(jnp.abs(swarm.edges), axis=0)
    resolved = jnp.any(extent > step_tolerance(swarm.centre, known.steps, space))
    goes_on: Flag = (median - lowest > least) & resolved & (swarm.idle < _PATIENCE)

    dtype, is_near = swarm.centre.dtype, swarm.ended % 2 == 1
    anywhere = space.spread(known.best, random.uniform(key, 5, extent.shape, dtype))
    share = jnp.where(is_near, _SMALLER ** random.uniform(key, 6, (), dtype), 1)
    fresh = Swarm.at(jnp.where(is_near, known.best, anywhere), share * known.steps, swarm.ended + 1)
    return select(goes_on & jnp.isfinite(swarm.centre + extent).all(), swarm, fresh)


class _Rates(NamedTuple):
    """From Hansen, "The CMA Evolution Strategy: A Tutorial" (2016), Table 1."""

    weights: np.ndarray  # by rank; those of the worse half are negative
    path: float
    path_gain: float
    line: float
    shape: float
    size: float

    @classmethod
    def of(cls, count: int, size: int) -> "_Rates":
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
