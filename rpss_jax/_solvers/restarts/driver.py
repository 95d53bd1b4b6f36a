"""The solver that restarts a local method, without knowing anything of that method's state.

Each restart evaluates some samples, may run CMA-ES from the best, and then descends. The driver
reads the descent's `Outlook` to decide whether to let it go on, drop it, hand it over to CMA-ES, or
adopt its termination status. The restarts around the best point follow the paper, and the several
neighbourhoods are the variable neighbourhood search that it proposes as a sequel.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from rpss_jax._base import random
from rpss_jax._base.algebra import relative
from rpss_jax._base.arrays import Flag, Integer, PerPoint, Points, Scalar, Vector, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers import nesting, starts
from rpss_jax._solvers.evolution import Strategy
from rpss_jax._solvers.lane import (
    NEED_NOTHING,
    NEED_REGROUP,
    NEED_RESTART,
    NEED_VALUES,
    Lane,
    Outlook,
    Start,
    code,
)
from rpss_jax._solvers.nesting import Logarithmic
from rpss_jax._solvers.restarts.choosing import next_restart
from rpss_jax._solvers.restarts.hopping import Walker
from rpss_jax._solvers.restarts.pacing import Pace
from rpss_jax._solvers.restarts.scheduler import CONFIRM, FIRST, REVISIT, Scheduler
from rpss_jax._solvers.restarts.state import (
    BEGIN,
    DESCEND,
    DRIFT,
    RESCUE,
    Cloud,
    Incumbent,
    Parts,
    Samples,
    Search,
    Verdict,
    same_numbers,
)
from rpss_jax._solvers.restarts.swarm import Bearings, Swarm
from rpss_jax._solvers.solver import Solver, Traits
from rpss_jax._solvers.tolerances import SAME_MINIMUM, value_tolerance
from rpss_jax._status import Status

# A descent within this fraction of its first steps of a known minimum is taken to be returning to
# it.
_NEAR = 0.1
_LAST_RESORT = 8  # while nothing is feasible, one descent in this many runs to its end


def judged(lane: Lane, space: Space, parts: Parts) -> Lane:
    """Decide what becomes of the current descent, after the local method's regroup.

    It goes on, is dropped, is handed over to CMA-ES, or has ended. If it ended at the best value,
    its termination status is recorded.
    """
    search: Search = lane.search
    local = search.local
    own = parts._descent_space(search, space)
    descent = parts._descent(lane.best_x.size)
    outlook = descent._outlook(local, own)
    ended = local.need == NEED_NOTHING
    is_back = has_returned(search, space)
    is_over = ended | is_futile(lane, outlook, is_back, space, parts)

    floor = local.best_fun - outlook.margin
    if descent._is_public:
        # Such a method need not evaluate its first point, so it may never match that value. It
        # confirms the best point by coming back to it.
        confirms = (search.scheduler.kind == CONFIRM) & is_back
        floor = jnp.where(confirms, lane.best_fun - outlook.margin, floor)
    is_best = (floor <= lane.best_fun) & (floor < jnp.inf)
    is_best &= same_numbers(local.best_x, lane.best_x, space)
    is_conclusive = outlook.is_conclusive & (own is space or search.moves_all(space))
    judges = fusion_barrier(ended & is_conclusive & is_best)
    verdict = Verdict(local.status, floor, None if search.verdict.x is None else local.best_x)
    search = search._replace(verdict=select(judges, verdict, search.verdict), has_returned=is_back)

    if search.cloud is not None and outlook.spread is not None:
        # A slow descent suggests a rugged function, on which CMA-ES does better. Keep handing over
        # for as long as that lowers the value.
        rescues = fusion_barrier(
            _may_be_rescued(search, outlook, parts) & ~is_over & (search.scheduler.kind != CONFIRM)
        )
        rescued = jnp.where(rescues, outlook.value, search.cloud.rescued)
        search = search._replace(
            stage=jnp.where(rescues, RESCUE, DESCEND),
            steps=jnp.where(rescues, outlook.spread, search.steps),
            cloud=search.cloud._replace(rescued=rescued),
        )
        is_over |= rescues
    lane = lane._replace(
        need=jnp.where(is_over, NEED_RESTART, nesting.need_for(local)),
        converged=jnp.where(judges, local.status == code(Status.CONVERGED), lane.converged),
        flat=jnp.where(judges, local.flat, lane.flat),
        search=search,
    )
    # With a target, convergence does not end the search. Only a failure that the next solver stage
    # must deal with does.
    is_final = judges & outlook.is_final & ~(search.persist & local.converged)
    is_final |= local.status == code(Status.UNBOUNDED)
    return lane.finish(is_best & is_final, local.status)


def has_returned(search: Search, space: Space) -> Flag:
    """Return whether the descent is near the point around which its restart sampled."""
    x = search.local.best_x
    centre = search.incumbent.x
    away = relative(space.encoded(x) - space.encoded(centre), _NEAR * search.steps)
    is_near = (jnp.sum(away * away) < 1) & same_numbers(x, centre, space)
    return is_near & (search.local.best_fun < jnp.inf)


def is_futile(lane: Lane, outlook: Outlook, is_back: Flag, space: Space, parts: Parts) -> Flag:
    """Return whether to drop or pause the current descent.

    `is_back` is the result of `has_returned`.
    """
    search: Search = lane.search
    scheduler = search.scheduler
    found = search.local.best_fun
    size = jnp.where(outlook.value < jnp.inf, outlook.value, 0)
    to_beat = search.incumbent.value - value_tolerance(size, jnp.inf, space, SAME_MINIMUM)
    is_behind = found > to_beat
    may_drop = scheduler.kind != CONFIRM
    # A convergence check that costs as much as a descent is left to the confirming restart: always
    # under constraints, and otherwise if there is a target to reach.
    waits = outlook.is_surveying & search.persist
    if parts._is_constrained:
        is_behind = found >= to_beat
        waits = outlook.is_checking & (not parts.traits.whole)
        is_last_resort = scheduler.fruitless % _LAST_RESORT == _LAST_RESORT - 1
        may_drop &= ~(is_last_resort & (lane.best_fun == jnp.inf))
    is_hopeless = outlook.reduction < parts.give_up * (outlook.value - to_beat)
    if search.pace is not None:
        # In a long valley, one step's predicted reduction says little of all that is left to gain.
        least = search.pace.leniency * parts.give_up * (outlook.value - to_beat)
        is_hopeless = outlook.reduction < least
    is_stuck = outlook.is_slow & ~_may_be_rescued(search, outlook, parts)
    # Only a descent that may hold the best point is worth a convergence check.
    is_lost = is_behind & (is_hopeless | is_stuck | is_back | outlook.is_checking)
    is_partial = outlook.is_checking & jnp.logical_not(outlook.is_conclusive)
    is_dropped = may_drop & (is_lost | is_partial | waits)
    if (pace := search.pace) is None:
        return is_dropped
    is_dropped |= may_drop & pace.cannot_catch_up(found - to_beat)
    pauses = pace.should_pause(scheduler.cost, ~may_drop, lane.best_x.size)
    return is_dropped | (pauses & ~outlook.is_checking)


def _may_be_rescued(search: Search, outlook: Outlook, parts: Parts) -> Flag:
    """Return whether the descent is slow, and has improved since it last handed over to CMA-ES."""
    if search.cloud is None:
        return jnp.asarray(False)
    is_gaining = outlook.value < search.cloud.rescued - outlook.margin
    return outlook.is_slow & is_gaining & (parts.cloud_share > 0)


_CLOUD_PATIENCE = 10  # a CMA-ES run ends after this many generations without a lower median
_LEAST_SPREAD = 0.5  # the least spread of the CMA-ES population in an integer variable


def cloud_size(variables: int) -> int:
    """Return the population size of a CMA-ES run that precedes a descent."""
    return int(10 * variables**0.5)


def after_sampling(lane: Lane, space: Space, parts: Parts) -> Lane:
    """Go on from the evaluated samples: draw a CMA-ES generation, or descend from the best."""
    search: Search = lane.search
    merits = search.samples.merits(parts._is_equality)
    x = search.samples.best(merits)
    lowest = jnp.min(merits)
    if search.cloud is None:
        return _descending(lane, x, lowest, None, space, parts)

    # A new CMA-ES run takes its shape from the restart's steps. So does a descent without one.
    rescues = search.stage == RESCUE
    centre = space.encoded(jnp.where(rescues, search.local.best_x, x))
    fresh = Strategy.at(space.searched.from_user(centre), search.steps)
    begins = rescues | (search.scheduler.is_cloud & (lowest < jnp.inf))
    strategy, drifts = lax.cond(
        search.stage == DRIFT,
        lambda: _drifted(search, merits, space, parts),
        lambda: (fresh, begins),
    )
    return lax.cond(
        fusion_barrier(drifts),
        lambda lane: _drifting(lane, strategy, space),
        lambda lane: _descending(lane, x, lowest, strategy.edges, space, parts),
        lane,
    )


def _drifted(search: Search, merits: PerPoint, space: Space, parts: Parts) -> tuple[Strategy, Flag]:
    """Return the CMA-ES state after a generation, and whether the run goes on."""
    assert search.cloud is not None
    (old, key, _) = search.cloud
    searched = space.searched
    new, lowest, median = old.told(merits[: cloud_size(old.centre.size)], key, searched)
    if parts.traits.whole:
        new = new._replace(edges=space.with_least_spread(new.edges, new.centre, _LEAST_SPREAD))
    slight = parts.give_up * (lowest - search.incumbent.value)
    goes_on = new.may_gain(lowest, median, slight, search.scale, searched)
    goes_on &= new.idle < _CLOUD_PATIENCE
    return new._replace(edges=select(goes_on, new.edges, old.edges)), goes_on


def _drifting(lane: Lane, strategy: Strategy, space: Space) -> Lane:
    """Return the lane with the next CMA-ES generation as its samples."""
    search: Search = lane.search
    assert search.cloud is not None
    points = strategy.points(lane.key, cloud_size(strategy.centre.size))
    search = search._replace(
        stage=jnp.asarray(DRIFT),
        samples=search.samples.replaced(space.decoded(space.searched.to_user(points))),
        cloud=Cloud(strategy, lane.key, search.cloud.rescued),
    )
    return lane._replace(need=jnp.asarray(NEED_VALUES), search=search)


def _descending(
    lane: Lane, x: Vector, value: Scalar, edges: Array | None, space: Space, parts: Parts
) -> Lane:
    """Return the lane with a descent begun at `x`, whose merit is `value`.

    `edges` (n, n), if given, are the first steps as rows, which CMA-ES may have adapted.
    """
    search: Search = lane.search
    kind = search.scheduler.kind
    descent = parts._descent(x.size)
    # Most descents need no care: they are many, and their long first step is meant to leave the
    # nearest local minimum. Without a box the first step is a guess, so the first descent must
    # learn the scales.
    is_careful = (kind == CONFIRM) | (kind == REVISIT) | ((kind == FIRST) & ~space.boxed.all())
    known = jnp.full_like(value, jnp.inf) if parts._is_constrained else value
    start = Start(known, search.steps, edges, search.scale, is_careful, kind == CONFIRM)
    local = nesting.set_out(descent, x, start, parts._descent_space(search, space), lane.key)
    is_barren = (value == jnp.inf) & ~search.scheduler.is_extra
    return lane._replace(
        need=jnp.where(is_barren, NEED_RESTART, nesting.need_for(local)),
        search=search._replace(stage=jnp.asarray(DESCEND), local=local),
    )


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
        """Return the solver for these traits, wrapped in `Logarithmic` if `log` is the only one.

        Any other trait is a matter for `local`, which must already be built to suit it.
        """
        is_log = traits.keywords == ["log"]
        return Logarithmic(inner=self) if is_log else super()._adapted(traits)

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Search:
        """Return a state whose only sample is `x`. The first restart draws the others."""
        unknown = jnp.full((), jnp.inf, x.dtype)
        descent = self._descent(x.size)
        scale = space.searched.steps_at(space.encoded(x))
        rows = self.samples
        is_drawn = starts.drawn_variables(space.encoded(x), space.searched)
        # Give randomly drawn variables a range of two standard deviations to each side.
        scale = jnp.where(is_drawn, starts.root_mean_square(space.encoded(x), is_drawn), scale)
        cloud = swarm = None
        if self.cloud_share is not None:
            cloud = Cloud(Strategy.at(x, scale), jnp.uint32(0), unknown)
            rows = max(rows, cloud_size(x.size))
        if descent._width < self._width:
            strategy = Strategy.at(space.from_user(x), self._swarm_steps(scale, space))
            swarm = Swarm(strategy, jnp.int32(0))
        hop_delay = 1 if self.traits.gradient else x.size
        return Search(
            stage=jnp.asarray(BEGIN),
            local=nesting.begun(descent, x, space),
            steps=jnp.zeros_like(x),
            samples=Samples.of(x[None], rows, len(self._is_equality)),
            scheduler=Scheduler.opened(len(self.neighbourhoods), hop_delay, x.size, x.dtype),
            incumbent=Incumbent(x, unknown, x, unknown),
            has_returned=jnp.asarray(False),
            verdict=Verdict(
                jnp.asarray(code(Status.STALLED)), unknown, x if self.traits.whole else None
            ),
            level=unknown,
            scale=scale,
            first=x,
            is_drawn=is_drawn,
            persist=persist,
            walker=None if self.hop_share is None else Walker.at(x),
            cloud=cloud,
            swarm=swarm,
            pace=Pace.opened(unknown, x.size) if self._races else None,
        )

    def _propose(self, lane: Lane, space: Space) -> Points:
        search = lane.search
        descent = self._descent(lane.best_x.size)
        descending = descent._propose(search.local, self._descent_space(search, space))
        sampling = search.samples.next_points(descent._width)
        points = jnp.where(search.stage == DESCEND, descending, sampling)
        if search.swarm is None:
            return points
        spare = search.swarm.strategy.points(lane.key, self._width - descent._width)
        return jnp.concatenate([points, space.to_user(spare)])

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        search = lane.search
        samples = lane.search.samples
        wanted = self.local._wanted(search.local, self._descent_space(search, space))
        if wanted is None:
            return None
        return jnp.where(search.stage == DESCEND, wanted, samples.total - samples.done)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        search = lane.search
        descent = self._descent(lane.best_x.size)
        live = lane.need == NEED_VALUES
        width = descent._width
        if search.swarm is not None:
            steps = self._swarm_steps(search.scale, space)
            known = Bearings(space.from_user(lane.best_x), lane.best_fun, steps, self.give_up)
            swarm = search.swarm.told(told.value[width:], lane.key, space, known)
            search = search._replace(swarm=select(live, swarm, search.swarm))
            told = jax.tree.map(lambda part: part[:width], told)
        descends = search.stage == DESCEND
        own = self._descent_space(search, space)
        local, lane = nesting.told(descent, search.local, lane, told, own, descends)
        samples = search.samples.told(told, live & ~descends)
        cost = search.scheduler.cost + jnp.where(live, width, 0)
        lane = lane._replace(
            need=jnp.where(live & ~descends & samples.finished, NEED_RESTART, lane.need),
            search=search._replace(
                local=local, samples=samples, scheduler=search.scheduler._replace(cost=cost)
            ),
        )
        if search.pace is not None:
            pace = search.pace.told(local.best_fun, cost, lane.best_x.size, live & descends)
            lane = lane._replace(search=lane.search._replace(pace=pace))
        if self.watches:
            is_back = has_returned(lane.search, space)
            futile = is_futile(lane, descent._outlook(local, own), is_back, space, self)
            lane = lane._replace(need=jnp.where(live & descends & futile, NEED_REGROUP, lane.need))
        return _up_to_date(lane, space)

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        search = lane.search
        descent = self._descent(lane.best_x.size)
        local = nesting.served(descent, search.local, self._descent_space(search, space))
        lane = self._adopting(lane._replace(search=search._replace(local=local)), local)
        return judged(_up_to_date(lane, space), space, self)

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
        """Return the initial steps of a full-sized CMA-ES run on the spare candidates."""
        return jnp.where(space.free, 4 * self.radius * jnp.maximum(scale, space.scale), 0)


def _up_to_date(lane: Lane, space: Space) -> Lane:
    """Reset what is known of the best minimum once it has changed.

    Convergence and the counts of hits lapse when the best value falls to a new minimum. Convergence
    also lapses when an integer variable of the best point moves.
    """
    search = lane.search
    verdict = lane.search.verdict
    if verdict.x is not None:
        floor = jnp.where(same_numbers(lane.best_x, verdict.x, space), verdict.floor, jnp.inf)
        verdict = verdict._replace(floor=floor)
    return lane._replace(
        converged=lane.converged & (lane.best_fun >= verdict.floor),
        hits=jnp.where(lane.best_fun < search.level, 1, lane.hits),
        independent_hits=jnp.where(lane.best_fun < search.level, 0, lane.independent_hits),
        search=search._replace(verdict=verdict),
    )
