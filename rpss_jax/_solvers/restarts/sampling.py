"""When the sampled points have their values: drift on as a cloud, or descend from the best."""

import jax.numpy as jnp
from jax import Array, lax

from rpss_jax._base.shapes import Flag, PerPoint, Scalar, Vector
from rpss_jax._base.trees import select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers import nesting
from rpss_jax._solvers.evolution import Strategy
from rpss_jax._solvers.lane import NEED_RESTART, NEED_VALUES, Lane, Start
from rpss_jax._solvers.restarts.scheduler import CONFIRM, FIRST, REVISIT
from rpss_jax._solvers.restarts.state import DESCEND, DRIFT, RESCUE, Cloud, Parts, Search

_CLOUD_PATIENCE = 10  # generations without a lower median
_LEAST_SPREAD = 0.5  # of a cloud, in whole numbers


def cloud_size(variables: int) -> int:
    return int(10 * variables**0.5)


def after_sampling(lane: Lane, space: Space, parts: Parts) -> Lane:
    search: Search = lane.search
    merits = search.samples.merits(parts._is_equality)
    x, lowest = search.samples.best(merits), jnp.min(merits)
    if search.cloud is None:
        return _descending(lane, x, lowest, None, space, parts)

    # A cloud that only now begins has the shape of the restart's steps, and so has a descent.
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
    """The cloud after a generation, and whether it goes on."""
    assert search.cloud is not None
    (old, key, _), searched = search.cloud, space.searched
    new, lowest, median = old.told(merits[: cloud_size(old.centre.size)], key, searched)
    if parts.traits.whole:
        new = new._replace(edges=space.with_least_spread(new.edges, new.centre, _LEAST_SPREAD))
    slight = parts.give_up * (lowest - search.incumbent.value)
    goes_on = new.may_gain(lowest, median, slight, search.scale, searched)
    goes_on &= new.idle < _CLOUD_PATIENCE
    return new._replace(edges=select(goes_on, new.edges, old.edges)), goes_on


def _drifting(lane: Lane, strategy: Strategy, space: Space) -> Lane:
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
    search: Search = lane.search
    kind, descent = search.scheduler.kind, parts._descent(x.size)
    # A restart is one of many, and its long first step is meant to leave the nearest hollow.
    # Without a box the first step is a guess, so the first descent must learn the scales.
    is_careful = (kind == CONFIRM) | (kind == REVISIT) | ((kind == FIRST) & ~space.boxed.all())
    known = jnp.full_like(value, jnp.inf) if parts._is_constrained else value
    start = Start(known, search.steps, edges, search.scale, is_careful, kind == CONFIRM)
    local = nesting.set_out(descent, x, start, parts._descent_space(search, space), lane.key)
    is_barren = (value == jnp.inf) & ~search.scheduler.is_extra
    return lane._replace(
        need=jnp.where(is_barren, NEED_RESTART, nesting.need_for(local)),
        search=search._replace(stage=jnp.asarray(DESCEND), local=local),
    )
