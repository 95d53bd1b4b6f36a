"""The evolution strategy on the spare candidates, which runs beside the descents all the time."""

from typing import NamedTuple

from jax import Array

from rpss_jax._base import random
from rpss_jax._base.arrays import Flag, Integer, PerPoint, Scalar, Vector, select
from rpss_jax._problem.space import Space
from rpss_jax._solvers import starts
from rpss_jax._solvers.evolution import Strategy

_MOST_ON_A_LINE, _LEAST_SWARM = 16, 16  # candidates
_PATIENCE = 20  # generations without a lower median
_SMALLER = 0.03  # every other swarm begins at the best point, and down to so much smaller


def descent_width(candidates: int, size: int) -> int:
    """How many candidates go to descents: enough for all the probes, or a line, at once."""
    enough = max(size + 2, min(candidates // 4, _MOST_ON_A_LINE))
    return enough if candidates - enough >= _LEAST_SWARM else candidates


class Bearings(NamedTuple):
    """What a swarm knows of the search around it."""

    best: Vector  # in open space
    record: Scalar
    steps: Vector  # of a first swarm
    give_up: Scalar


class Swarm(NamedTuple):
    strategy: Strategy
    ended: Integer  # how many have gone before

    def told(self, values: PerPoint, key: Array, space: Space, known: Bearings) -> "Swarm":
        """After a generation or, if that was its last, the next swarm."""
        strategy, lowest, median = self.strategy.told(values, key, space)
        slight = known.give_up * (lowest - known.record)
        goes_on: Flag = strategy.may_gain(lowest, median, slight, known.steps, space)
        goes_on &= strategy.idle < _PATIENCE
        return select(goes_on, Swarm(strategy, self.ended), self._next(key, space, known))

    def _next(self, key: Array, space: Space, known: Bearings) -> "Swarm":
        shape, dtype, is_near = known.best.shape, known.best.dtype, self.ended % 2 == 1
        anywhere = space.spread(known.best, random.uniform(key, starts.FRESH_CENTRE, shape, dtype))
        share = _SMALLER ** random.uniform(key, starts.FRESH_SIZE, (), dtype)
        centre, steps = select(is_near, (known.best, share * known.steps), (anywhere, known.steps))
        return Swarm(Strategy.at(centre, steps), self.ended + 1)
