"""CMA-ES on the candidates that descents have no use for, run beside them at every tick.

One such run is called a *swarm*. When it ends the next begins, in turn at a random point and with
smaller steps at the best point.
"""

from typing import NamedTuple

from jax import Array

from rpss_jax._base import random
from rpss_jax._base.arrays import Flag, Integer, PerPoint, Scalar, Vector, select
from rpss_jax._problem.space import Space
from rpss_jax._solvers import starts
from rpss_jax._solvers.evolution import Strategy

_MOST_ON_A_LINE = 16  # the most candidates that are set aside for a line search
_LEAST_SWARM = 16  # the smallest population for which CMA-ES is run
_PATIENCE = 20  # a run ends after this many generations without a lower median
# A run that begins at the best point scales its steps by a random factor between this and 1.
_SMALLER = 0.03


def descent_width(candidates: int, size: int) -> int:
    """Return how many of the `candidates` go to descents in `size` variables.

    They get enough for all their finite differences, or a line search, in one tick. If too few
    would be left for CMA-ES, they get all.
    """
    enough = max(size + 2, min(candidates // 4, _MOST_ON_A_LINE))
    return enough if candidates - enough >= _LEAST_SWARM else candidates


class Bearings(NamedTuple):
    """What the CMA-ES run needs to know about the search around it."""

    best: Vector  # the best point, in the unbounded coordinates of `Space.from_user`
    record: Scalar  # its value
    steps: Vector  # the initial steps of a full-sized run
    give_up: Scalar  # a run ends when it can gain less than this fraction of its gap to `record`


class Swarm(NamedTuple):
    """The CMA-ES run on the spare candidates."""

    strategy: Strategy
    ended: Integer  # the number of earlier runs

    def told(self, values: PerPoint, key: Array, space: Space, known: Bearings) -> "Swarm":
        """Update the run with a generation's `values`, and begin the next run if it is over."""
        strategy, lowest, median = self.strategy.told(values, key, space)
        slight = known.give_up * (lowest - known.record)
        goes_on: Flag = strategy.may_gain(lowest, median, slight, known.steps, space)
        goes_on &= strategy.idle < _PATIENCE
        return select(goes_on, Swarm(strategy, self.ended), self._next(key, space, known))

    def _next(self, key: Array, space: Space, known: Bearings) -> "Swarm":
        """Return a new run, in turn at a random point and near the best one."""
        shape = known.best.shape
        dtype = known.best.dtype
        is_near = self.ended % 2 == 1
        anywhere = space.spread(known.best, random.uniform(key, starts.FRESH_CENTRE, shape, dtype))
        share = _SMALLER ** random.uniform(key, starts.FRESH_SIZE, (), dtype)
        centre, steps = select(is_near, (known.best, share * known.steps), (anywhere, known.steps))
        return Swarm(Strategy.at(centre, steps), self.ended + 1)
