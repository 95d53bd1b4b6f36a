"""The one driver of restarts. It knows nothing of the state of its local method."""

import jax
import jax.numpy as jnp
from jax import lax

from rpss_jax._base import random
from rpss_jax._base.shapes import Flag, Integer, Points, Vector
from rpss_jax._base.trees import select
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers import nesting
from rpss_jax._solvers.evolution import Strategy
from rpss_jax._solvers.lane import NEED_REGROUP, NEED_RESTART, NEED_VALUES, Lane, code
from rpss_jax._solvers.logarithmic import Logarithmic
from rpss_jax._solvers.restarts import judging
from rpss_jax._solvers.restarts.choosing import next_restart
from rpss_jax._solvers.restarts.hopping import Walker
from rpss_jax._solvers.restarts.samples import Samples
from rpss_jax._solvers.restarts.sampling import after_sampling, cloud_size
from rpss_jax._solvers.restarts.scheduler import Scheduler
from rpss_jax._solvers.restarts.state import (
    BEGIN,
    DESCEND,
    Cloud,
    Incumbent,
    Parts,
    Search,
    Verdict,
)
from rpss_jax._solvers.restarts.swarm import Bearings, Swarm
from rpss_jax._solvers.restarts.whole import same_numbers
from rpss_jax._solvers.solver import Solver
from rpss_jax._solvers.traits import Traits
from rpss_jax._status import Status


class Restarts(nesting.Wrapper, Parts):
    """A global search made of the restarts of "rpss" and any `local` method, such as your own.

    Each descent begins at the best of a few samples, and goes on while it may reach a new lowest
    value. The other settings are those of `RPSS`.

    >>> import rpss_jax as rpss
    >>> isinstance(rpss.Restarts(local=rpss.NelderMead()), rpss.Solver)
    True
    """

    _restarts = True
    _shares = True

    @property
    def _inner(self) -> Solver:
        return self.local

    def _adapted(self, traits: Traits) -> Solver:
        """Logarithms go around it. Any other trait is for `local`, which is built to suit."""
        is_log = traits.keywords == ["log"]
        return Logarithmic(inner=self) if is_log else super()._adapted(traits)

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Search:
        """Only `x` is sampled at first. The rest is laid out by the first restart."""
        unknown, descent = jnp.full((), jnp.inf, x.dtype), self._descent(x.size)
        scale, rows = space.searched.steps_at(space.encoded(x)), self.samples
        cloud = swarm = None
        if self.cloud_share is not None:
            cloud = Cloud(Strategy.at(x, scale), jnp.uint32(0), unknown)
            rows = max(rows, cloud_size(x.size))
        if descent._width < self._width:
            strategy = Strategy.at(space.from_user(x), self._swarm_steps(scale, space))
            swarm = Swarm(strategy, jnp.int32(0))
        delay = 1 if self.traits.gradient else x.size
        return Search(
            stage=jnp.asarray(BEGIN),
            local=nesting.begun(descent, x, space),
            steps=jnp.zeros_like(x),
            samples=Samples.of(x[None], rows, len(self._is_equality)),
            scheduler=Scheduler.opened(len(self.neighbourhoods), delay, x.dtype),
            incumbent=Incumbent(x, unknown, x, unknown),
            has_returned=jnp.asarray(False),
            verdict=Verdict(
                jnp.asarray(code(Status.STALLED)), unknown, x if self.traits.whole else None
            ),
            level=unknown,
            scale=scale,
            first=x,
            persist=persist,
            walker=None if self.hop_share is None else Walker.at(x),
            cloud=cloud,
            swarm=swarm,
        )

    def _propose(self, lane: Lane, space: Space) -> Points:
        search, descent = lane.search, self._descent(lane.best_x.size)
        descending = descent._propose(search.local, self._descent_space(search, space))
        sampling = search.samples.next_points(descent._width)
        points = jnp.where(search.stage == DESCEND, descending, sampling)
        if search.swarm is None:
            return points
        spare = search.swarm.strategy.points(lane.key, self._width - descent._width)
        return jnp.concatenate([points, space.to_user(spare)])

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        search, samples = lane.search, lane.search.samples
        wanted = self.local._wanted(search.local, self._descent_space(search, space))
        if wanted is None:
            return None
        return jnp.where(search.stage == DESCEND, wanted, samples.total - samples.done)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        search, descent = lane.search, self._descent(lane.best_x.size)
        live, width = lane.need == NEED_VALUES, descent._width
        if search.swarm is not None:
            steps = self._swarm_steps(search.scale, space)
            known = Bearings(space.from_user(lane.best_x), lane.best_fun, steps, self.give_up)
            swarm = search.swarm.told(told.value[width:], lane.key, space, known)
            search = search._replace(swarm=select(live, swarm, search.swarm))
            told = jax.tree.map(lambda part: part[:width], told)
        descends, own = search.stage == DESCEND, self._descent_space(search, space)
        local, lane = nesting.told(descent, search.local, lane, told, own, descends)
        samples = search.samples.told(told, live & ~descends)
        cost = search.scheduler.cost + jnp.where(live, width, 0)
        lane = lane._replace(
            need=jnp.where(live & ~descends & samples.finished, NEED_RESTART, lane.need),
            search=search._replace(
                local=local, samples=samples, scheduler=search.scheduler._replace(cost=cost)
            ),
        )
        if self.watches:
            is_back = judging.has_returned(lane.search, space)
            futile = judging.is_futile(lane, descent._outlook(local, own), is_back, space, self)
            lane = lane._replace(need=jnp.where(live & descends & futile, NEED_REGROUP, lane.need))
        return _up_to_date(lane, space)

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        search, descent = lane.search, self._descent(lane.best_x.size)
        local = nesting.served(descent, search.local, self._descent_space(search, space))
        lane = self._adopting(lane._replace(search=search._replace(local=local)), local)
        return judging.judged(_up_to_date(lane, space), space, self)

    def _restart(self, lane: Lane, space: Space) -> Lane:
        lane = lax.cond(
            (lane.search.stage == BEGIN) | (lane.search.stage == DESCEND),
            lambda lane: next_restart(lane, space, self),
            lambda lane: after_sampling(lane, space, self),
            lane,
        )
        # A restart can follow another with no tick between them, and must not repeat its draws.
        return lane._replace(key=random.following(lane.key))

    def _swarm_steps(self, scale: Vector, space: Space) -> Vector:
        return jnp.where(space.free, 4 * self.radius * jnp.maximum(scale, space.scale), 0)


def _up_to_date(lane: Lane, space: Space) -> Lane:
    """A verdict and the hits lapse when the best value falls, or a whole number moves."""
    search, verdict = lane.search, lane.search.verdict
    if verdict.x is not None:
        floor = jnp.where(same_numbers(lane.best_x, verdict.x, space), verdict.floor, jnp.inf)
        verdict = verdict._replace(floor=floor)
    return lane._replace(
        converged=lane.converged & (lane.best_fun >= verdict.floor),
        hits=jnp.where(lane.best_fun < search.level, 1, lane.hits),
        search=search._replace(verdict=verdict),
    )
