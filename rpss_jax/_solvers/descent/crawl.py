"""The crawl: the parametric simplex search, which only compares values."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import operations, random
from rpss_jax._base.shapes import Flag, PerPoint, Points, Scalar, Vector
from rpss_jax._base.trees import select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers import streams
from rpss_jax._solvers.descent import verdict
from rpss_jax._solvers.descent.simplex import PENDING, Focus, Simplex, known, lowest_trial
from rpss_jax._solvers.descent.state import (
    CRAWL,
    EXPAND,
    FILL,
    INSIDE,
    OUTSIDE,
    REFLECT,
    SHRINK,
    Context,
    Crawl,
    Descent,
    Judged,
    Told,
)
from rpss_jax._solvers.descent.tolerances import noise_slack
from rpss_jax._solvers.lane import code
from rpss_jax._status import Status

# In pauses, which come about every 2n ticks. A crawl that has gained is rebuilt once it has been
# idle or has used its allowance; one that has not must run until it collapses.
_IDLE_PAUSES, _STALLED_PAUSES = 15, 1000
_IDLE_PAUSES_IN_NOISE = 5


class Trials(NamedTuple):
    """The points that a crawl tries on its line, one entry for each candidate."""

    moves: PerPoint
    g: PerPoint
    focus: Focus
    centroid: Vector

    @property
    def edges(self) -> Points:
        return operations.points_on_line(self.centroid, self.focus.edges[0], self.g)


def begin(descent: Descent, context: Context) -> Descent:
    """Crawl with the model's simplex, grown to the length of its last move."""
    crawl = descent.crawl._replace(ticks_left=jnp.int32(context.ticks))
    simplex = descent.simplex.resized(descent.model.reach)
    stall = descent.stall._replace(lowest=simplex.values[0])
    return descent._replace(crawl=crawl, stall=stall).filling(CRAWL, simplex)


def trials(descent: Descent, key: Array, jitter: Array) -> Trials:
    simplex, focus = descent.simplex, descent.simplex.focus
    # Spare candidates try the points that the reflection may call for, the likeliest first.
    ahead = np.concatenate([[REFLECT], np.resize([INSIDE, EXPAND, OUTSIDE], len(focus.rows) - 1)])
    moves = jnp.where(descent.move == REFLECT, ahead.astype(np.int32), descent.move)
    size = simplex.size.astype(simplex.origin.dtype)
    g = _coefficients(moves, jnp.maximum(size, 2), key, jitter)
    return Trials(moves, g, focus, (focus.total - focus.edges[0]) / size)


def _coefficients(moves: Array, size: Array, key: Array, jitter: Array) -> Array:
    """Gao and Han's coefficients for g, each times a random factor."""
    contract = 0.75 - 0.5 / size
    g = jnp.where(moves == EXPAND, 1 + 2 / size, jnp.where(moves == INSIDE, -contract, contract))
    g *= size + jitter * (2 * random.uniform(key, streams.JITTER, moves.shape, size.dtype) - 1)
    # A random reflection would change the simplex's volume at every step, and does real harm.
    return jnp.where(moves == REFLECT, size, g) / size


def tell(descent: Descent, tried: Trials, values: PerPoint, active: Flag) -> Told:
    """Accept in Nelder and Mead's order."""
    simplex, row, values = descent.simplex, tried.focus.rows[0], known(values)
    is_worst = jnp.arange(len(simplex.values), dtype=np.int32) == row
    worst, second = jnp.max(simplex.values), jnp.max(jnp.where(is_worst, -jnp.inf, simplex.values))
    reflected = jnp.where(active & (descent.move == REFLECT), values[0], descent.crawl.reflected)
    called_for = jnp.where(
        reflected < second,
        jnp.where(reflected < simplex.lowest, EXPAND, REFLECT),
        jnp.where(reflected < worst, OUTSIDE, INSIDE),
    )
    called_for = fusion_barrier(called_for)
    relevant = tried.moves == called_for
    value, g = lowest_trial(jnp.where(relevant, values, jnp.inf), tried.g)
    better = fusion_barrier(value < jnp.minimum(reflected, worst))
    accepted = fusion_barrier(active & relevant.any() & (better | (reflected < second)))

    old = tried.focus.edges[0]
    new = operations.points_on_line(tried.centroid, old, jnp.where(better, g, 1)[None])[0]
    new = jnp.where(accepted, new, old)
    simplex = simplex._replace(
        edges=operations.write_row(simplex.edges, row, new),
        values=jnp.where(is_worst & accepted, jnp.minimum(value, reflected), simplex.values),
        kept=simplex.kept and simplex.kept._replace(total=simplex.kept.total + (new - old)),
    )
    move = jnp.where(accepted, REFLECT, jnp.where(relevant.any(), SHRINK, called_for))
    crawl = Crawl(reflected, descent.crawl.ticks_left - active.astype(np.int32))
    shrinks, moved = active & (move == SHRINK), active & (move == REFLECT)
    move = jnp.where(active, move, descent.move)
    descent = descent._replace(simplex=simplex, move=move, crawl=crawl)
    return Told(descent, shrinks | (moved & (crawl.ticks_left <= 1)), shrinks | moved)


def regroup(descent: Descent, context: Context) -> Judged:
    """Go on until the simplex collapses or idles, and then survey again."""
    simplex, stall = descent.simplex.rebased(), descent.stall
    value, spread = simplex.values[0], jnp.max(simplex.values) - simplex.values[0]
    idle = jnp.where(value < stall.lowest, 0, stall.idle + 1)
    stall = stall._replace(pauses=stall.pauses + 1, idle=idle, lowest=value)
    model = descent.model._replace(reduction=spread)
    descent = descent._replace(simplex=simplex, stall=stall, model=model)

    # In the noise of `fun` a simplex can wander for ever without collapsing.
    slack = jnp.where(idle > _IDLE_PAUSES, noise_slack(value), 1)
    collapsed = fusion_barrier(descent.is_near(spread, simplex.extent, context.space, slack))
    level = descent.noise_level
    collapsed |= (
        (level > 0) & descent.noise.wide & ((spread <= level) | (idle > _IDLE_PAUSES_IN_NOISE))
    )
    blur = jnp.where(collapsed & (spread < jnp.abs(value)), spread, 0)
    gained = fusion_barrier(verdict.has_gained(descent, blur, context))
    is_spent = (idle > _IDLE_PAUSES) | (stall.pauses >= stall.allowance)
    over = fusion_barrier(collapsed | (gained & is_spent))
    surveying, status = verdict.conclude(descent, gained, blur, context)
    stalled = jnp.where(stall.pauses > _STALLED_PAUSES, code(Status.STALLED), code(Status.RUNNING))
    return select(over, surveying, _resumed(descent, context)), jnp.where(over, status, stalled)


def _resumed(descent: Descent, context: Context) -> Descent:
    shrinks = descent.move == SHRINK
    return descent._replace(
        simplex=_shrunk(descent.simplex, shrinks, context.key),
        move=jnp.where(shrinks, FILL, REFLECT),
        crawl=descent.crawl._replace(ticks_left=jnp.int32(context.ticks)),
    )


def _shrink_count(size: Scalar, key: Array) -> Scalar:
    return 1 + random.uniform(key, streams.SHRINK_COUNT, (), size.dtype) * jnp.maximum(1, size / 2)


def _shrunk(simplex: Simplex, shrinks: Flag, key: Array) -> Simplex:
    """Algorithm 4, line 7: move the q worst vertices towards the best, with q at random."""
    size = simplex.size.astype(simplex.values.dtype)
    q = _shrink_count(size, key)
    place = operations.ranks(jnp.where(simplex.used, simplex.values, jnp.inf))
    chosen = fusion_barrier(shrinks & simplex.used & (place > simplex.size - q.astype(np.int32)))
    factor = jnp.where(chosen, 1 - 1 / jnp.maximum(size, 2), 1)
    return simplex._replace(
        edges=factor[:, None] * simplex.edges, values=jnp.where(chosen, PENDING, simplex.values)
    )
