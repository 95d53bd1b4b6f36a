"""When a descent is over: settle its account, and lay out the points of the next restart."""

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base import random
from rpss_jax._base.arrays import Flag, Integer, Points, Scalar, Vector, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers import starts
from rpss_jax._solvers.lane import NEED_RESTART, NEED_VALUES, Lane, code
from rpss_jax._solvers.restarts import state
from rpss_jax._solvers.restarts.hopping import Walker
from rpss_jax._solvers.restarts.scheduler import CONFIRM, FIRST, REVISIT, Scheduler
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
_USUAL_PATIENCE = 30
_MOST_PATIENT = 32  # times, for descents that are n times cheaper for having a gradient
_MOST_WORK = 6400  # that factor times the variables, since every call is dearer with more
_SURE_HITS = 0.5  # of all descents


def next_restart(lane: Lane, space: Space, parts: Parts) -> Lane:
    search: Search = lane.search
    searched, record = space.searched, jnp.minimum(lane.leader_fun, lane.best_fun)
    best = jnp.where(lane.leader_fun < lane.best_fun, lane.leader_x, lane.best_x)
    moved = jnp.abs(space.encoded(best) - space.encoded(search.incumbent.best))
    gained = fusion_barrier(
        jnp.any(moved > step_tolerance(space.encoded(best), search.scale, searched, SAME_MINIMUM))
        & (search.incumbent.record - record > _resolution(record, space))
    )
    scheduler = search.scheduler.settled(gained, search.moves_all(space), parts._shares_of_kinds)
    judged = (lane.best_fun >= search.verdict.floor) | (lane.best_fun == jnp.inf)
    scheduler = scheduler.begun(_next_kind(search, scheduler, judged, parts))
    lane = _counted(lane, space)
    search = lane.search._replace(
        scheduler=scheduler,
        scale=jnp.maximum(search.scale, jnp.where(gained, moved / _STEPS_IN_A_RANGE, 0)),
        walker=search.walker and _walked(lane, gained, space, parts),
    )
    search = _laid_out(lane._replace(search=search), best, record, space, parts)
    lane = lane._replace(
        search=search, need=jnp.where(search.samples.finished, NEED_RESTART, NEED_VALUES)
    )

    # Even with a target there is no point in going on where nothing is finite.
    may_stop = ~scheduler.is_extra & (~search.persist | (record == jnp.inf))
    if search.swarm is not None:  # which is slower than descents, and sees what they cannot
        may_stop &= search.swarm.ended > 0
    status = jnp.where(judged, search.verdict.status, code(Status.STALLED))
    return lane.finish(may_stop & _is_out_of_patience(lane, parts), status)


def _resolution(value: Scalar, space: Space) -> Scalar:
    return value_tolerance(value, jnp.inf, space, SAME_MINIMUM)


def _counted(lane: Lane, space: Space) -> Lane:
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
        search=search._replace(level=jnp.where(is_new, lane.best_fun - resolution, search.level)),
    )


def _walked(lane: Lane, gained: Flag, space: Space, parts: Parts) -> Walker:
    """The walker after the last descent. It also follows a gain that the lane made otherwise."""
    search: Search = lane.search
    walker, local = search.walker, search.local
    assert walker is not None
    gap = jnp.maximum(local.best_fun - search.incumbent.record, 0)
    blur = _resolution(walker.value, space) + _BLUR * parts.give_up * gap
    fell_back = search.has_returned | (jnp.abs(local.best_fun - walker.value) < blur)
    walker = select(
        search.scheduler.is_hop, walker.told(local.best_x, local.best_fun, fell_back), walker
    )
    follows = (gained & (lane.best_fun <= lane.leader_fun)) | (walker.value == jnp.inf)
    return walker.moved(follows, lane.best_x, lane.best_fun)


def _is_out_of_patience(lane: Lane, parts: Parts) -> Flag:
    """A search whose gains came late waits as long again for the next."""
    scheduler, dtype = lane.search.scheduler, lane.best_x.dtype
    factor = jnp.maximum(scheduler.fruitful.astype(dtype) / _USUAL_PATIENCE, 1)
    if size := parts.traits.gradient:
        is_sure = lane.hits.astype(dtype) >= _SURE_HITS * lane.descents.astype(dtype)
        cheaper = jnp.where(is_sure, 1, max(1.0, min(size, _MOST_PATIENT, _MOST_WORK / size)))
        factor = jnp.maximum(factor, cheaper.astype(dtype))
    return scheduler.fruitless.astype(dtype) >= factor * jnp.asarray(parts.patience, dtype)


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
    unknown = jnp.full_like(record, jnp.inf)
    return search._replace(
        stage=jnp.asarray(SAMPLE),
        steps=steps,
        samples=search.samples.replaced(points)._replace(
            values=jnp.where(known & (np.arange(rows) == 0), lane.best_fun, unknown),
            done=known.astype(np.int32),
            total=jnp.where(own & (kind != FIRST), 1, np.int32(parts.samples)),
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
