"""When a descent is over: settle its account, and lay out the points of the next restart."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base import random
from rpss_jax._base.arrays import Flag, Integer, Points, Scalar, Vector, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers import starts
from rpss_jax._solvers.lane import NEED_NOTHING, NEED_RESTART, NEED_VALUES, Lane, code
from rpss_jax._solvers.restarts import state
from rpss_jax._solvers.restarts.hopping import Walker
from rpss_jax._solvers.restarts.scheduler import CONFIRM, FIRST, REVISIT, Ending, Scheduler
from rpss_jax._solvers.restarts.state import BEGIN, SAMPLE, Incumbent, Parts, Search
from rpss_jax._solvers.tolerances import SAME_MINIMUM, step_tolerance, value_tolerance
from rpss_jax._status import Status
from rpss_jax.neighbourhoods import Neighbourhood, Site, anywhere

# After how many fruitless descents the extra ones fall due, with a target and without.
_REVISIT_AFTER, _CONFIRM_AFTER = (6, 1), (20, 2)
_STEPS_IN_A_RANGE = 4  # typical ones, where there is no box
_WIDEST_RANGE = 1e8  # typical steps, however wide the box is
_FIRST_SPREAD = 0.22  # of the range: the first points favour its middle
_CONFIRMING_STEP = 0.01  # of a usual first one
_BLUR = (
    3  # a descent that was dropped may be so many times further from its minimum than it thought
)
# A descent along a gradient is cheap, so it gets few samples: when independent, and otherwise.
_SAMPLES_WITH_A_GRADIENT = 2, 6
_USUAL_PATIENCE = 30
_MOST_PATIENT = 32  # times, for descents that are n times cheaper for having a gradient
_MOST_WORK = 6400  # that factor times the variables, since every call is dearer with more
_LEAST_PATIENT = 6  # the same factor in few variables
_SURE_HITS = 10  # independent ones, after which the usual patience is enough
_REASSURING_HITS = 3  # independent ones
# The shares of `patience` that must be independent descents, with so many hits and without.
_INDEPENDENT_PATIENCE = 0.2, 0.5


def next_restart(lane: Lane, space: Space, parts: Parts) -> Lane:
    search: Search = lane.search
    searched, record = space.searched, jnp.minimum(lane.leader_fun, lane.best_fun)
    best = jnp.where(lane.leader_fun < lane.best_fun, lane.leader_x, lane.best_x)
    moved = jnp.abs(space.encoded(best) - space.encoded(search.incumbent.best))
    gained = fusion_barrier(
        jnp.any(moved > step_tolerance(space.encoded(best), search.scale, searched, SAME_MINIMUM))
        & (search.incumbent.record - record > _resolution(record, space))
    )
    ending = _ending(lane, gained, space, parts)
    scheduler = search.scheduler.settled(ending, parts._shares_of_kinds, parts._races)
    judged = (lane.best_fun >= search.verdict.floor) | (lane.best_fun == jnp.inf)
    is_paused = jnp.asarray(False)
    if (pace := search.pace) is not None:
        was_paused = (scheduler.kind == CONFIRM) & (search.local.need != NEED_NOTHING)
        pace = pace.settled(scheduler.cost, was_paused)
        is_paused = ~judged & (pace.wait > 0)
    scheduler = scheduler.begun(_next_kind(search, scheduler, judged | is_paused, parts))
    lane = _counted(lane, ending.is_independent, space)
    search = lane.search._replace(
        scheduler=scheduler,
        pace=pace,
        scale=jnp.maximum(search.scale, jnp.where(gained, moved / _STEPS_IN_A_RANGE, 0)),
        walker=search.walker and _walked(lane, gained, space, parts),
    )
    search = _laid_out(lane._replace(search=search), best, record, space, parts)
    lane = lane._replace(
        search=search, need=jnp.where(search.samples.finished, NEED_RESTART, NEED_VALUES)
    )

    # Even with a target there is no point in going on where nothing is finite.
    may_stop = ~scheduler.is_extra & ~is_paused & (~search.persist | (record == jnp.inf))
    if search.swarm is not None:  # which is slower than descents, and sees what they cannot
        may_stop &= search.swarm.ended > 0
    status = jnp.where(judged, search.verdict.status, code(Status.STALLED))
    return lane.finish(may_stop & _is_out_of_patience(lane, parts), status)


def _resolution(value: Scalar, space: Space) -> Scalar:
    return value_tolerance(value, jnp.inf, space, SAME_MINIMUM)


def _ending(lane: Lane, gained: Flag, space: Space, parts: Parts) -> Ending:
    search: Search = lane.search
    value, moved_all = search.local.best_fun, search.moves_all(space)
    is_independent = parts._is_independent(search.scheduler.kind) & (search.stage != BEGIN)
    found_another = ~_fell_back(lane, lane.best_fun, space, parts)
    if search.walker is not None:
        found_another &= ~_fell_back(lane, search.walker.value, space, parts)
    found_another = gained | (moved_all & found_another)
    if search.pace is not None:  # Below a paused descent, a lower point is usually just its sequel.
        found_another &= is_independent | (search.pace.wait == 0)
    return Ending(gained, moved_all, is_independent, found_another, value)


def _fell_back(lane: Lane, known: Scalar, space: Space, parts: Parts) -> Flag:
    """Return whether the last descent came back to its centre, or to a minimum of `known` value."""
    search: Search = lane.search
    gap = jnp.maximum(search.local.best_fun - search.incumbent.record, 0)
    blur = _resolution(known, space) + _BLUR * parts.give_up * gap
    return search.has_returned | (jnp.abs(search.local.best_fun - known) < blur)


def _counted(lane: Lane, is_independent: Flag, space: Space) -> Lane:
    """With the last descent among the `hits`, if it ended at the lane's best minimum."""
    search: Search = lane.search
    value, resolution = search.local.best_fun, _resolution(lane.best_fun, space)
    counts = search.moves_all(space) & (search.scheduler.kind != CONFIRM) & (value < jnp.inf)
    is_hit = (value <= lane.best_fun + resolution) | (
        search.has_returned & jnp.all(search.incumbent.x == lane.best_x)
    )
    is_new = lane.best_fun < search.level  # and then the tick that found it has counted it
    return lane._replace(
        hits=lane.hits + (counts & is_hit & ~is_new).astype(np.int32),
        descents=lane.descents + counts.astype(np.int32),
        independent_hits=lane.independent_hits + (counts & is_independent & is_hit),
        independent_descents=lane.independent_descents + (counts & is_independent),
        search=search._replace(level=jnp.where(is_new, lane.best_fun - resolution, search.level)),
    )


def _walked(lane: Lane, gained: Flag, space: Space, parts: Parts) -> Walker:
    """The walker after the last descent. It also follows a gain that the lane made otherwise."""
    search: Search = lane.search
    walker, local = search.walker, search.local
    assert walker is not None
    fell_back = _fell_back(lane, walker.value, space, parts)
    walker = select(
        search.scheduler.is_hop, walker.told(local.best_x, local.best_fun, fell_back), walker
    )
    follows = (gained & (lane.best_fun <= lane.leader_fun)) | (walker.value == jnp.inf)
    return walker.moved(follows, lane.best_x, lane.best_fun)


def _is_out_of_patience(lane: Lane, parts: Parts) -> Flag:
    """Return whether enough descents, and enough independent ones, have gained nothing.

    A search whose gains came late waits as long again for the next. Restarts near the best point
    often return to it, so only the independent descents can shorten the wait.
    """
    scheduler, dtype = lane.search.scheduler, lane.best_x.dtype
    patience, hits = jnp.asarray(parts.patience, dtype), lane.independent_hits
    factor = jnp.maximum(scheduler.fruitful.astype(dtype) / _USUAL_PATIENCE, 1)
    if size := parts.traits.gradient:
        longer = max(1.0, min(max(size, _LEAST_PATIENT), _MOST_PATIENT, _MOST_WORK / size))
        factor = jnp.maximum(factor, jnp.where(hits >= _SURE_HITS, 1, longer).astype(dtype))
    is_over = scheduler.fruitless.astype(dtype) >= factor * patience
    if anywhere not in parts.neighbourhoods:
        return is_over
    share = jnp.where(hits >= _REASSURING_HITS, *_INDEPENDENT_PATIENCE).astype(dtype)
    return is_over & (scheduler.independent.astype(dtype) >= share * patience)


def _next_kind(search: Search, scheduler: Scheduler, judged: Flag, parts: Parts) -> Integer:
    def is_due(after: tuple[int, int]) -> Flag:
        return scheduler.fruitless >= jnp.minimum(parts.patience, jnp.where(search.persist, *after))

    confirms = ~judged & is_due(_CONFIRM_AFTER) & (scheduler.kind != CONFIRM)
    kind = jnp.where(confirms, CONFIRM, scheduler.least_indebted)
    kind = jnp.where(~scheduler.revisited & is_due(_REVISIT_AFTER), REVISIT, kind)
    return fusion_barrier(jnp.where(search.stage == BEGIN, FIRST, kind))


def _laid_out(lane: Lane, best: Vector, record: Scalar, space: Space, parts: Parts) -> Search:
    """The search, about to sample for the scheduler's kind of restart."""
    search: Search = lane.search
    kind, rows = search.scheduler.kind, len(search.samples.values)
    # The extra kinds set out from a point of the lane's own, and are followed to their end.
    own, known = search.scheduler.is_extra, (kind == FIRST) | (kind == CONFIRM)
    centre = jnp.where(kind == REVISIT, search.first, jnp.where(own, lane.best_x, best))
    if search.walker is not None:
        centre = jnp.where(search.scheduler.is_hop, search.walker.x, centre)
    centre = fusion_barrier(centre)
    points, steps = _sample(lane, space.encoded(centre), space, parts)
    points = space.decoded(space.searched.mirror(points))
    if parts.traits.whole:
        may_move = ~own & (parts._is_constrained | (steps > 0))
        points = state.stepped_apart(points, centre, may_move, lane.key, space)
    points = jnp.where(own & (np.arange(parts.samples) == 0)[:, None], centre[None, :], points)
    unknown, count = jnp.full_like(record, jnp.inf), jnp.int32(parts.samples)
    if parts._races:
        few = jnp.where(parts._is_independent(kind), *_SAMPLES_WITH_A_GRADIENT).astype(np.int32)
        count = jnp.where(own, count, jnp.minimum(count, few))
    return search._replace(
        stage=jnp.asarray(SAMPLE),
        steps=steps,
        samples=search.samples.replaced(points)._replace(
            values=jnp.where(known & (np.arange(rows) == 0), lane.best_fun, unknown),
            done=known.astype(np.int32),
            total=jnp.where(own & (kind != FIRST), 1, count),
        ),
        incumbent=Incumbent(centre, jnp.where(own, unknown, record), best, record),
        has_returned=jnp.asarray(False),
        cloud=search.cloud and search.cloud._replace(rescued=unknown),
    )


def _sample(lane: Lane, centre: Vector, user: Space, parts: Parts) -> tuple[Points, Vector]:
    """The points and the first steps of the scheduler's kind of restart."""
    search: Search = lane.search
    scheduler, scale, space = search.scheduler, search.scale, user.searched
    width = jnp.where(
        space.boxed,
        2 * jnp.minimum(space.half_width, _WIDEST_RANGE * jnp.maximum(scale, space.scale)),
        _STEPS_IN_A_RANGE * scale,
    )
    # With zero in reach and no box, the start tells no more than an order of magnitude.
    first = user.encoded(search.first)
    guess = jnp.where(~space.boxed & (jnp.abs(first) <= _STEPS_IN_A_RANGE * space.scale), first, 0)
    key, shape = random.fold_in(lane.key, starts.NEIGHBOURHOOD), (parts.samples, centre.size)

    def visit(index: int, neighbourhood: Neighbourhood) -> tuple[Points, Vector]:
        site = Site(centre, width, guess, parts.radius, parts.samples, scheduler.visits[index], key)
        if neighbourhood is anywhere:
            site = _like_the_first_point(site, first, search.is_drawn)
        points, steps = neighbourhood(site)
        if (jnp.shape(points), jnp.shape(steps)) != (shape, centre.shape):
            raise ValueError(
                f"`neighbourhoods[{index}]` must return points of shape {shape} and steps of "
                f"shape {centre.shape}, not {jnp.shape(points)} and {jnp.shape(steps)}."
            )
        return points.astype(centre.dtype), steps.astype(centre.dtype)

    bell = 0.5 + _FIRST_SPREAD * random.normal(key, starts.FIRST_SAMPLES, shape, centre.dtype)
    steps = _STEPS_IN_A_RANGE * parts.radius * scale
    steps = jnp.where(scheduler.kind == CONFIRM, _CONFIRMING_STEP * steps, steps)
    chosen = jax.vmap(space.spread, (None, 0))(centre, bell), steps
    for index, neighbourhood in enumerate(parts.neighbourhoods):
        chosen = select(scheduler.kind == index, visit(index, neighbourhood), chosen)
    if (walker := search.walker) is not None:
        points = walker.around(centre, width, lane.key, parts.samples)
        steps = jnp.minimum(walker.step, parts.radius) * width
        chosen = select(scheduler.is_hop, (points, steps), chosen)
    if search.cloud is not None:
        chosen = select(scheduler.is_cloud, visit(0, anywhere), chosen)
    return fusion_barrier(chosen[0]), fusion_barrier(jnp.where(space.free, chosen[1], 0))


def _like_the_first_point(site: Site, first: Vector, is_drawn: Flag) -> Site:
    """Return a site from which `anywhere` draws like the user did, where the start was random."""
    mean = starts.mean_of(first, is_drawn)
    return dataclasses.replace(
        site,
        best=jnp.where(is_drawn, mean, site.best),
        width=jnp.where(is_drawn, starts.root_mean_square(first - mean, is_drawn), site.width),
        guess=jnp.where(is_drawn, 0, site.guess),
    )
