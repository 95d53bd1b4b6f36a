"""The restarts of "rpss" around another local search: under constraints, or with whole numbers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpss_jax._base import random
from rpss_jax._base.algebra import relative
from rpss_jax._base.operations import spread_of
from rpss_jax._base.shapes import Flag, Integer, PerPoint, Points, Vector
from rpss_jax._base.trees import fusion_barrier, select
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.space import Space
from rpss_jax._solvers import nesting
from rpss_jax._solvers.lane import NEED_NOTHING, NEED_REGROUP, NEED_RESTART, NEED_VALUES, Lane, code
from rpss_jax._solvers.nesting import Extension
from rpss_jax._solvers.restarts import state
from rpss_jax._solvers.restarts.scheduler import CONFIRM
from rpss_jax._solvers.restarts.state import DESCEND, DRIFT, SAMPLE, Verdict
from rpss_jax._solvers.solver import Solver
from rpss_jax._status import Status

_PENALTY = 3  # for a violation as large as a constraint's spread, in spreads of the value
_LEAST_SPREAD = 0.5
_JOLTED = 2  # about so many whole numbers step up, and as many down
_LAST_RESORT = 8  # while nothing is feasible, one descent in so many is followed to its end


class Search(NamedTuple):
    restarts: state.Search  # in the space of logarithms, and of numbers before they are rounded
    constraints: Array  # at its samples
    local: Lane
    start: Vector  # of that
    judged: Vector  # the point of the last verdict


class Restarted(Extension):
    local: Solver
    method: Solver  # an `RPSS` of one candidate, whose own descent is never run
    give_up: Array | float

    _restarts = True
    _shares = True

    @property
    def _width(self) -> int:
        return self.local._width

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Search:
        restarts = self.method._begin(space.encoded(x), space.searched, persist)
        constraints = jnp.zeros((len(restarts.samples.values), len(self._is_equality)), x.dtype)
        return Search(restarts, constraints, nesting.begun(self.local, x, space), x, x)

    def _propose(self, lane: Lane, space: Space) -> Points:
        search, restarts = lane.search, lane.search.restarts

        def sampled() -> Points:
            points = space.decoded(
                space.searched.to_user(restarts.samples.next_points(self._width))
            )
            return jnp.where(restarts.stage == state.BEGIN, lane.best_x[None, :], points)

        own = self._own_space(search, space)
        return lax.cond(
            restarts.stage == DESCEND, lambda: self.local._propose(search.local, own), sampled
        )

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        if self._width == 1:
            return None
        search, samples = lane.search, lane.search.restarts.samples
        local = nesting.wanted(self.local, search.local, self._own_space(search, space))
        return jnp.where(search.restarts.stage == DESCEND, local, samples.total - samples.done)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        live, restarts = lane.need == NEED_VALUES, lane.search.restarts

        def sampled(lane: Lane) -> Lane:
            search, samples = lane.search, restarts.samples.told(told.value, live)
            if self._is_constrained:
                search = search._replace(
                    constraints=restarts.samples.entered(search.constraints, told.constraints, live)
                )
            need = jnp.where(live & samples.finished, NEED_RESTART, lane.need)
            return lane._replace(
                need=need, search=search._replace(restarts=restarts._replace(samples=samples))
            )

        def descended(lane: Lane) -> Lane:
            own = self._own_space(lane.search, space)
            local, lane = nesting.told(self.local, lane.search.local, lane, told, own)
            return lane._replace(search=lane.search._replace(local=local))

        lane = lax.cond(restarts.stage == DESCEND, descended, sampled, lane)
        restarts = lane.search.restarts
        cost = restarts.scheduler.cost + jnp.where(live, self._width, 0)
        restarts = restarts._replace(scheduler=restarts.scheduler._replace(cost=cost))
        return self._doubted(lane._replace(search=lane.search._replace(restarts=restarts)), space)

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        search, restarts = lane.search, lane.search.restarts
        own, incumbent = self._own_space(search, space), restarts.incumbent
        local = nesting.served(self.local, search.local, own)
        lane, outlook = (
            self._doubted(self._adopting(lane, local), space),
            self.local._outlook(local, own),
        )
        ended, is_whole = local.need == NEED_NOTHING, jnp.all(own.free == space.free)

        away = relative(
            space.searched.from_user(space.encoded(local.best_x)) - incumbent.x, incumbent.near
        )
        is_same = jnp.all(~space.whole | (local.best_x == space.decoded(incumbent.best)))
        is_back = is_same & (jnp.sum(away * away) < 1) & (local.best_fun < jnp.inf)
        is_futile = outlook.is_futile(local.best_fun, incumbent.value, self.give_up)
        is_futile |= is_back & (local.best_fun >= incumbent.value - outlook.margin)
        persists = (lane.best_fun == jnp.inf) & (
            restarts.scheduler.fruitless % _LAST_RESORT == _LAST_RESORT - 1
        )
        if not self.traits.whole:  # a check is dear, so it waits for the restart that confirms
            is_futile |= outlook.is_checking
        is_futile &= ~persists & (restarts.scheduler.kind != CONFIRM)

        floor = local.best_fun - outlook.margin
        is_best = (
            (floor <= lane.best_fun)
            & (floor < jnp.inf)
            & jnp.all(~space.whole | (local.best_x == lane.best_x))
        )
        judges = fusion_barrier(ended & is_whole & is_best)
        verdict = select(judges, Verdict(local.status, floor), lane.search.restarts.verdict)
        lane = lane._replace(
            need=jnp.where(ended | is_futile, NEED_RESTART, nesting.need_for(local)),
            converged=jnp.where(judges, local.status == code(Status.CONVERGED), lane.converged),
            flat=jnp.where(judges, local.flat, lane.flat),
            search=search._replace(
                restarts=restarts._replace(verdict=verdict),
                local=local,
                judged=jnp.where(judges, local.best_x, search.judged),
            ),
        )
        return lane.finish(is_best & (local.status == code(Status.UNBOUNDED)), local.status)

    def _restart(self, lane: Lane, space: Space) -> Lane:
        search, restarts = lane.search, lane.search.restarts
        if self._is_constrained:
            restarts = restarts._replace(
                samples=restarts.samples._replace(values=self._merits(search))
            )
        if self.traits.whole:
            restarts = _with_least_spread(restarts, space)
        seen = lane._replace(
            best_x=space.encoded(lane.best_x),
            leader_x=space.encoded(lane.leader_x),
            search=restarts,
        )
        seen = self.method._restart(seen, space.searched)
        restarts = seen.search
        if self.traits.whole:
            restarts = self._jolted(restarts, lane.key, space)
        x = space.decoded(space.searched.to_user(restarts.descent.simplex.origin))
        x = jnp.where(restarts.scheduler.kind == CONFIRM, lane.best_x, x)
        search = search._replace(
            restarts=restarts,
            start=fusion_barrier(x),
            constraints=jnp.zeros_like(search.constraints),
        )
        local = nesting.begun(self.local, search.start, self._own_space(search, space), lane.key)
        return lane._replace(
            need=jnp.where(seen.need == NEED_REGROUP, NEED_VALUES, seen.need),
            status=seen.status,
            # A restart can follow another with no tick between them, and must not repeat its draws.
            key=random.following(lane.key),
            search=search._replace(local=local),
        )

    def _phase(self, lane: Lane) -> str:
        if lane.search.restarts.stage == DESCEND:
            return self.local._phase(lane.search.local)
        return "restart"

    def _own_space(self, search: Search, space: Space) -> Space:
        """A neighbourhood may hold variables, but a constraint may need them all to move."""
        if self._is_constrained:
            return space
        return space.holding(search.restarts.descent.scale == 0, search.start)

    def _jolted(self, restarts: state.Search, key: Array, space: Space) -> state.Search:
        """Samples near the best point round back to it, so a few whole numbers get a step."""
        samples, searched = restarts.samples, space.searched
        x = space.decoded(searched.to_user(samples.points))
        is_same = jnp.all(
            ~space.whole[None, :] | (x == space.decoded(restarts.incumbent.best)[None, :]), axis=1
        )
        jolts = (restarts.stage == SAMPLE) & (restarts.scheduler.kind >= 0) & is_same
        # Every other restart leaves them be, to look for another hollow of the other variables.
        jolts &= space.whole.all() | (random.uniform(key, 8, (), x.dtype) < 0.5)
        moves = space.whole & (self._is_constrained | (restarts.descent.scale > 0))
        draws = random.uniform(key, 9, x.shape, x.dtype) * max(int(space.whole.sum()), 2 * _JOLTED)
        steps = jnp.where(draws < _JOLTED, 1, jnp.where(draws < 2 * _JOLTED, -1, 0)).astype(x.dtype)
        moved = jax.vmap(searched.from_user)(
            space.encoded(
                jax.vmap(space.clip)(
                    jnp.where(space.log[None, :], jnp.maximum(x + steps, 1), x + steps)
                )
            )
        )
        points = jnp.where(jolts[:, None] & moves[None, :], moved, samples.points)
        return restarts._replace(samples=samples._replace(points=points))

    def _doubted(self, lane: Lane, space: Space) -> Lane:
        """A verdict lapses when the best value falls below it, or a whole number moves."""
        search, verdict = lane.search, lane.search.restarts.verdict
        if self.traits.whole:
            moved = jnp.any(space.whole & (lane.best_x != search.judged))
            verdict = verdict._replace(floor=jnp.where(moved, jnp.inf, verdict.floor))
        search = search._replace(restarts=search.restarts._replace(verdict=verdict))
        return lane._replace(
            converged=lane.converged & (lane.best_fun >= verdict.floor), search=search
        )

    def _merits(self, search: Search) -> PerPoint:
        """The samples' values with a penalty, which measures each constraint by its spread."""
        values = search.restarts.samples.values
        broken = violations(search.constraints, self._is_equality)
        sound = (values < jnp.inf) & jnp.all(broken < jnp.inf, axis=1)
        spreads = spread_of(jnp.concatenate([values[:, None], search.constraints], axis=1), sound)
        height = jnp.where(spreads[0] > 0, spreads[0], 1)
        penalty = _PENALTY * height * jnp.sum(relative(broken, spreads[None, 1:]), axis=1)
        return fusion_barrier(jnp.where(sound, values + penalty, jnp.inf))


def _with_least_spread(restarts: state.Search, space: Space) -> state.Search:
    """A cloud must go on reaching each whole number's neighbours."""
    simplex = restarts.descent.simplex
    edges = space.with_least_spread(simplex.edges, simplex.origin, _LEAST_SPREAD)
    simplex = simplex._replace(edges=jnp.where(restarts.stage == DRIFT, edges, simplex.edges))
    return restarts._replace(descent=restarts.descent._replace(simplex=simplex))
