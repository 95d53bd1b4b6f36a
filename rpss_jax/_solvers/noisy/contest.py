"""Restarts under noise, as a contest between the best run so far and new runs from random points.

In noise a run never ends, so restarts cannot follow one another as descents do. Instead the best
run, the *champion*, takes turns with a *challenger*, and each gets as many evaluations as the
other. A challenger that is significantly lower becomes the champion.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import random
from rpss_jax._base.arrays import Flag, Integer, Scalar, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers import starts
from rpss_jax._solvers.descent.tick import ran_away
from rpss_jax._solvers.noisy.run import Generation, Run

_SURE = 3  # a challenger must be lower by this many standard errors to win
_ROUNDINGS = 8  # it must be lower by this many rounding errors in addition
# A settled challenger is replaced once it has this fraction of the champion's repeats.
_CAUGHT_UP = 0.25
_SMALLEST_START = 0.2  # a challenger's least initial step, as a fraction of a typical step
_HOPELESS = 8  # a challenger is replaced if it is behind by this many times its `Run.spread`
_LEAST_STEPS = 8  # the generations before a running challenger can win, or be found hopeless
# After this many generations per variable, even a champion that has not settled is challenged.
_STEPS_ALONE = 50


class Standing(NamedTuple):
    """What the latest generation showed about feasibility."""

    is_feasible: Flag  # whether the mean of the run that just stepped is feasible
    has_answer: Flag  # whether the lane already has a feasible answer
    generation: Generation
    is_equality: np.ndarray

    @property
    def touches(self) -> Flag:
        """Return whether each constraint holds somewhere within the population's extent."""
        constraints = self.generation.means[:, 1:]
        crosses = ~self.is_equality | (constraints.max(axis=0) >= 0)
        return jnp.all((constraints.min(axis=0) <= 0) & crosses)


class Contest(NamedTuple):
    """The state of the contest, apart from the run that is being evaluated."""

    resting: Run  # the run that is waiting for its turn
    is_challenged: Flag  # whether the run being evaluated is the challenger
    lead: Scalar  # the champion's evaluations while at rest, less the challengers'
    fruitless: Integer  # the challengers that have failed since one last won

    def after(
        self, stepped: Run, news: Standing, key: Array, space: Space
    ) -> tuple[Flag, Run, "Contest"]:
        """Compare the two runs after a generation, and choose which one steps next.

        Args:
            stepped: The run that has just been updated.
            news: What its generation showed about feasibility.
            key: The random key for a new challenger.
            space: The box and the typical steps.

        Returns:
            Whether `stepped` is now the champion, the run to step next, and the new contest.
        """
        champion, challenger = select(
            self.is_challenged, (self.resting, stepped), (stepped, self.resting)
        )
        is_ripe = challenger.ended | (challenger.steps >= _LEAST_STEPS)
        wins = fusion_barrier(self.is_challenged & is_ripe & _beats(challenger, champion, news))
        has_caught_up = challenger.is_settled & (challenger.repeats > _CAUGHT_UP * champion.repeats)
        is_behind = is_ripe & ~(challenger.value - champion.value <= _HOPELESS * challenger.spread)
        is_spent = wins | challenger.ended | has_caught_up | is_behind
        is_spent |= ran_away(challenger.strategy.centre, space.searched)
        champion = select(wins, challenger, champion)
        challenger = select(is_spent, _anywhere(champion, key, space.searched), challenger)

        cost = news.generation.done.astype(self.lead.dtype)
        is_at_rest = champion.is_settled | (champion.steps > _STEPS_ALONE * champion.mean.size)
        lead = self.lead + jnp.where(self.is_challenged, -cost, jnp.where(is_at_rest, cost, 0))
        is_next = fusion_barrier(champion.ended | (lead > 0))
        run, resting = select(is_next, (challenger, champion), (champion, challenger))
        fruitless = jnp.where(
            wins, 0, self.fruitless + (self.is_challenged & is_spent).astype(np.int32)
        )
        contest = Contest(resting, is_next, jnp.where(champion.ended, 0, lead), fruitless)
        return ~self.is_challenged | wins, run, contest


def _beats(challenger: Run, champion: Run, news: Standing) -> Flag:
    """Return whether the challenger is significantly better than the champion."""
    error = jnp.sqrt(challenger.variance + champion.variance)
    margin = _SURE * error + _ROUNDINGS * jnp.finfo(error.dtype).eps * jnp.abs(challenger.value)
    if not len(news.is_equality):
        return challenger.value + margin < champion.value
    # A run's mean may lie just outside a constraint and be lower for that reason, so the margin
    # also includes the spread of its values.
    is_there = news.is_feasible | (news.touches & (challenger.is_settled | challenger.ended))
    is_lower = challenger.value + margin + challenger.spread < champion.value
    return is_there & (is_lower | ~news.has_answer)


def _anywhere(champion: Run, key: Array, space: Space) -> Run:
    """Return a new challenger at a random point, with steps of a random size."""
    mean = champion.mean
    centre = space.spread(mean, random.uniform(key, starts.FRESH_CENTRE, mean.shape, mean.dtype))
    steps = space.scale * _SMALLEST_START ** random.uniform(key, starts.FRESH_SIZE, (), mean.dtype)
    return Run.at(centre, jnp.where(space.free, steps, 0), len(champion.multipliers))
