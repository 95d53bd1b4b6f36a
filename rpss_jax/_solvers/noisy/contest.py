"""Restarts in noise: challengers set out from anywhere, with as many calls as the champion gets.

In noise a run never ends, so it cannot wait for its turn as a descent does.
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

_SURE = 3  # standard errors
_ROUNDINGS = 8
_CAUGHT_UP = 0.25  # of the champion's repeats: a challenger at rest with so many is spent
_SMALLEST_START = 0.2  # of a typical step
_HOPELESS, _LEAST_STEPS = 8, 8  # a challenger so many of its spreads behind, after so many steps
_STEPS_ALONE = 50  # for each variable: a champion that is not yet at rest is then challenged anyway


class Standing(NamedTuple):
    """What is known after a step."""

    is_feasible: Flag  # the mean of the run that has stepped
    has_answer: Flag  # the lane
    generation: Generation
    is_equality: np.ndarray

    @property
    def touches(self) -> Flag:
        """Whether each constraint holds somewhere within the cloud."""
        constraints = self.generation.means[:, 1:]
        crosses = ~self.is_equality | (constraints.max(axis=0) >= 0)
        return jnp.all((constraints.min(axis=0) <= 0) & crosses)


class Contest(NamedTuple):
    resting: Run  # the one that is not at work
    is_challenged: Flag  # whether the one at work is the challenger
    lead: Scalar  # the champion's calls, less the challengers'
    fruitless: Integer

    def after(
        self, stepped: Run, news: Standing, key: Array, space: Space
    ) -> tuple[Flag, Run, "Contest"]:
        """Whether the run that has `stepped` is now the champion, and the one to step next."""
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
    error = jnp.sqrt(challenger.variance + champion.variance)
    margin = _SURE * error + _ROUNDINGS * jnp.finfo(error.dtype).eps * jnp.abs(challenger.value)
    if not len(news.is_equality):
        return challenger.value + margin < champion.value
    # A cloud's mean may lie just outside a constraint, and be the lower for it.
    is_there = news.is_feasible | (news.touches & (challenger.is_settled | challenger.ended))
    is_lower = challenger.value + margin + challenger.spread < champion.value
    return is_there & (is_lower | ~news.has_answer)


def _anywhere(champion: Run, key: Array, space: Space) -> Run:
    mean = champion.mean
    centre = space.spread(mean, random.uniform(key, starts.FRESH_CENTRE, mean.shape, mean.dtype))
    steps = space.scale * _SMALLEST_START ** random.uniform(key, starts.FRESH_SIZE, (), mean.dtype)
    return Run.at(centre, jnp.where(space.free, steps, 0), len(champion.multipliers))
