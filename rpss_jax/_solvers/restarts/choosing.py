"""The step between two restarts: record how one ended, and draw the samples of the next.

This is also where the search stops, once enough descents have found no better minimum.
"""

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

# The fruitless descents after which the `REVISIT` restart is due: with a target, and without.
_REVISIT_AFTER = (6, 1)
_CONFIRM_AFTER = (20, 2)  # the same for a `CONFIRM` restart
_STEPS_IN_A_RANGE = 4  # the range of a variable that has no box, in typical steps
_WIDEST_RANGE = 1e8  # the largest range in typical steps, however wide the box is
# The standard deviation of the first samples, as a fraction of the range. They favour its middle.
_FIRST_SPREAD = 0.22
_CONFIRMING_STEP = 0.01  # a confirming descent's first step, as a fraction of the usual one
_BLUR = 3  # a dropped descent may be this many times further above its minimum than it predicted
# The number of samples in an independent restart, and in any other. A descent along a gradient is
# cheap, so it gets few.
_SAMPLES_WITH_A_GRADIENT = 2, 6
# If more descents than this preceded the last improvement, the patience grows in proportion.
_USUAL_PATIENCE = 30
# A gradient makes descents n times cheaper, so the patience is multiplied by n, up to this factor.
_MOST_PATIENT = 32
_MOST_WORK = 6400  # the cap on that factor times n, since each call costs more in more variables
_LEAST_PATIENT = 6  # the least such factor, which applies in few variables
_SURE_HITS = 10  # after this many independent hits of the best minimum, that factor is dropped
_REASSURING_HITS = 3  # after this many independent hits, fewer independent descents are required
# The fraction of `patience` that must be independent descents: with `_REASSURING_HITS`, and
# without.
_INDEPENDENT_PATIENCE = 0.2, 0.5


def next_restart(lane: Lane, space: Space, parts: Parts) -> Lane:
    """Record the outcome of the last descent, then set up the next restart or stop the search."""
    search: Search = lane.search
    searched = space.searched
    record = jnp.minimum(lane.leader_fun, lane.best_fun)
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
    if search.swarm is not None:
        # Wait for one whole CMA-ES run, which is slower than descents but finds what they cannot.
        may_stop &= search.swarm.ended > 0
    status = jnp.where(judged, search.verdict.status, code(Status.STALLED))
    return lane.finish(may_stop & _is_out_of_patience(lane, parts), status)


def _resolution(value: Scalar, space: Space) -> Scalar:
    """Return the difference from `value` within which two minima count as the same."""
    return value_tolerance(value, jnp.inf, space, SAME_MINIMUM)


def _ending(lane: Lane, gained: Flag, space: Space, parts: Parts) -> Ending:
    """Return the outcome of the last restart, for the scheduler."""
    search: Search = lane.search
    value = search.local.best_fun
    moved_all = search.moves_all(space)
    is_independent = parts._is_independent(search.scheduler.kind) & (search.stage != BEGIN)
    found_another = ~_fell_back(lane, lane.best_fun, space, parts)
    if search.walker is not None:
        found_another &= ~_fell_back(lane, search.walker.value, space, parts)
    found_another = gained | (moved_all & found_another)
    if search.pace is not None:
        # While a descent is paused, a lower point near it is usually just its continuation.
        found_another &= is_independent | (search.pace.wait == 0)
    return Ending(gained, moved_all, is_independent, found_another, value)


def _fell_back(lane: Lane, known: Scalar, space: Space, parts: Parts) -> Flag:
    """Return whether the last descent came back to its centre, or to a minimum of `known` value."""
    search: Search = lane.search
    gap = jnp.maximum(search.local.best_fun - search.incumbent.record, 0)
    blur = _resolution(known, space) + _BLUR * parts.give_up * gap
    return search.has_returned | (jnp.abs(search.local.best_fun - known) < blur)


def _counted(lane: Lane, is_independent: Flag, space: Space) -> Lane:
    """Count the last descent, and count it as a hit if it ended at the lane's best minimum."""
    search: Search = lane.search
    value = search.local.best_fun
    resolution = _resolution(lane.best_fun, space)
    counts = search.moves_all(space) & (search.scheduler.kind != CONFIRM) & (value < jnp.inf)
    is_hit = (value <= lane.best_fun + resolution) | (
        search.has_returned & jnp.all(search.incumbent.x == lane.best_x)
    )
    is_new = lane.best_fun < search.level  # if so, the tick that found it has counted the hit
    return lane._replace(
        hits=lane.hits + (counts & is_hit & ~is_new).astype(np.int32),
        descents=lane.descents + counts.astype(np.int32),
        independent_hits=lane.independent_hits + (counts & is_independent & is_hit),
        independent_descents=lane.independent_descents + (counts & is_independent),
        search=search._replace(level=jnp.where(is_new, lane.best_fun - resolution, search.level)),
    )


def _walked(lane: Lane, gained: Flag, space: Space, parts: Parts) -> Walker:
    """Return the basin-hopping walker after the last descent.

    The walker also moves to a better minimum that its own lane found by another kind of restart.
    """
    search: Search = lane.search
    walker = search.walker
    local = search.local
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
    scheduler = lane.search.scheduler
    dtype = lane.best_x.dtype
    patience = jnp.asarray(parts.patience, dtype)
    hits = lane.independent_hits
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
    """Return the kind of the next restart: an extra one that is due, or the scheduler's choice.

    `judged` says that the best point needs no confirming descent for now.
    """

    def is_due(after: tuple[int, int]) -> Flag:
        return scheduler.fruitless >= jnp.minimum(parts.patience, jnp.where(search.persist, *after))

    confirms = ~judged & is_due(_CONFIRM_AFTER) & (scheduler.kind != CONFIRM)
    kind = jnp.where(confirms, CONFIRM, scheduler.least_indebted)
    kind = jnp.where(~scheduler.revisited & is_due(_REVISIT_AFTER), REVISIT, kind)
    return fusion_barrier(jnp.where(search.stage == BEGIN, FIRST, kind))


def _laid_out(lane: Lane, best: Vector, record: Scalar, space: Space, parts: Parts) -> Search:
    """Return the search with the samples and first steps of the scheduler's kind of restart.

    `best` and `record` are the team's best point and its value.
    """
    search: Search = lane.search
    kind = search.scheduler.kind
    rows = len(search.samples.values)
    # The extra kinds start from the lane's own point, not the team's, and need not beat any value.
    own = search.scheduler.is_extra
    known = (kind == FIRST) | (kind == CONFIRM)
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
    count = jnp.int32(parts.samples)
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
    """Return the samples and the descent's first steps for the scheduler's kind of restart.

    `centre` and the results are in the variables of `user.searched`.
    """
    search: Search = lane.search
    scheduler = search.scheduler
    scale = search.scale
    space = user.searched
    width = jnp.where(
        space.boxed,
        2 * jnp.minimum(space.half_width, _WIDEST_RANGE * jnp.maximum(scale, space.scale)),
        _STEPS_IN_A_RANGE * scale,
    )
    # If a variable has no box and its range includes zero, its start gives only an order of
    # magnitude.
    first = user.encoded(search.first)
    guess = jnp.where(~space.boxed & (jnp.abs(first) <= _STEPS_IN_A_RANGE * space.scale), first, 0)
    key = random.fold_in(lane.key, starts.NEIGHBOURHOOD)
    shape = (parts.samples, centre.size)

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
    """Return a site at which `anywhere` imitates the mean and spread of a random start."""
    mean = starts.mean_of(first, is_drawn)
    return dataclasses.replace(
        site,
        best=jnp.where(is_drawn, mean, site.best),
        width=jnp.where(is_drawn, starts.root_mean_square(first - mean, is_drawn), site.width),
        guess=jnp.where(is_drawn, 0, site.guess),
    )
